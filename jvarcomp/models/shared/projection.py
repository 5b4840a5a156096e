"""The covariance-weighted projection on a design: the mean of an unstructured growth curve."""

from typing import Any, NamedTuple

from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.linalg import (
    cholesky,
    matmul,
    solve_factored,
    solve_lower,
)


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
    design = xp.asarray(design, rows.dtype)
    weights = solve_factored(factor, design)
    precision = matmul(design.T, weights)
    covariance = 1 / precision
    if len(precision) > 1:
        covariance = solve_factored(cholesky(precision), xp.eye(len(precision), dtype=rows.dtype))
    coefficients = matmul(rows, matmul(weights, covariance))
    fitted = matmul(coefficients, design.T)
    return Projection(coefficients, fitted, covariance, solve_lower(factor, (rows - fitted).T).T)
