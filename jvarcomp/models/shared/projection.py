"""The covariance-weighted projection on a design: the mean of an unstructured growth curve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jvarcomp.core.lanes import stage, tuned
from jvarcomp.linalg import tall, unrolled
from jvarcomp.linalg.factors import cholesky, solve_lower


class Projection(NamedTuple):
    """Generalised least squares for each row, on a design `X` in a metric `W`.

    Attributes:
        coefficients: (rows, terms).
        fitted: `coefficients @ X.T`.
        covariance: `(X' W^-1 X)^-1`, that of a row's coefficients if `W` is the row's own.
        residuals: `rows - fitted`, whitened by `W`: a row's sum of squares is its distance.
    """

    coefficients: Array
    fitted: Array
    covariance: Array
    residuals: Array


def project(rows: Array, design: Any, factor: Array) -> Projection:
    """Project `rows` (rows, size) on the columns of `design` (size, terms).

    `factor` is the Cholesky factor of the metric. With the scatter about unrestricted means
    as the metric, this is maximum likelihood under an unrestricted covariance. It solves the
    normal equations, so make a badly conditioned design orthonormal first.
    """
    design = jnp.asarray(design, rows.dtype)
    weights = _solve(factor, design)
    precision = tall.matmul(design.T, weights)
    covariance = 1 / precision
    if len(precision) > 1:
        covariance = _solve(cholesky(precision), jnp.eye(len(precision), dtype=rows.dtype))
    coefficients = tall.matmul(rows, tall.matmul(weights, covariance))
    fitted = tall.matmul(coefficients, design.T)
    return Projection(coefficients, fitted, covariance, solve_lower(factor, (rows - fitted).T).T)


@stage
def _solve_on_lanes(factor: Array, right: Array) -> Array:
    """Forward and back substitution in one stage, with one division for each pivot."""
    rows, size, scales = list(right), len(factor), 1 / unrolled.diagonal(factor)
    for i in range(size):
        rows[i] = (rows[i] - sum(factor[i, k, None] * rows[k] for k in range(i))) * scales[i, None]
    for i in reversed(range(size)):
        later = sum(factor[k, i, None] * rows[k] for k in range(i + 1, size))
        rows[i] = (rows[i] - later) * scales[i, None]
    return jnp.stack(rows)


_solve = tuned(lambda factor, right: cho_solve((factor, True), right), _solve_on_lanes)
