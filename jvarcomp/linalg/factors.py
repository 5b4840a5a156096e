"""Cholesky factors, and what is solved with them."""

import functools
from typing import Any

import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from jvarcomp.backend.arrays import Array, scan, stop_gradient, xp
from jvarcomp.backend.lanes import MAX_SIZE, tuned
from jvarcomp.backend.lapack import guarded
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.linalg import unrolled
from jvarcomp.linalg.elementary import log1p, log_product
from jvarcomp.linalg.products import diagonal, total


def _substitute(factor: Array, right: Array) -> Array:
    """Forward substitution on NumPy, which has none of its own."""
    # Importing SciPy's takes as long as a whole small report.
    if isinstance(factor, Batch) or isinstance(right, Batch) or len(factor) <= 24:
        rows = right[:0]
        for i in range(len(factor)):
            row = (right[i : i + 1] - factor[i : i + 1, :i] @ rows) / factor[i, i]
            rows = xp.concatenate([rows, row])
        return rows
    from scipy.linalg.blas import get_blas_funcs

    return get_blas_funcs("trsm", (factor, right))(1.0, factor, right, lower=True)


def _factorise(matrix: Any) -> Any:
    """On NumPy. LAPACK would refuse a whole batch for one member that is not definite."""
    if not (isinstance(matrix, Batch) and matrix.ndim == 2 and len(matrix) <= MAX_SIZE):
        return xp.linalg.cholesky(matrix)
    factor = np.zeros_like(matrix.values)
    for i in range(len(factor)):
        column = matrix.values[i:, i] - (factor[i:, :i] * factor[i, :i]).sum(1)
        factor[i:, i] = column / np.sqrt(column[0])
    return Batch(np.where(np.isnan(factor[-1:, -1:]), np.nan, factor))


triangular_solve = guarded(
    functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)
)
"""`solve_lower` by LAPACK, which also takes stacks. It is for JAX alone."""

_cholesky = tuned(lambda matrix: xp.linalg.cholesky(matrix), unrolled.cholesky, _factorise)
_solve_lower = tuned(triangular_solve, unrolled.solve_lower, _substitute)
_solve_factored = tuned(
    guarded(lambda factor, right: cho_solve((factor, True), right)),
    unrolled.solve_factored,
    lambda factor, right: _substitute(factor.T[::-1, ::-1], _substitute(factor, right)[::-1])[::-1],
)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; it holds NaN if the matrix is not positive definite."""
    return _cholesky(matrix)


def solve_lower(factor: Array, right: Array) -> Array:
    """`factor^-1 right`, for a vector or a matrix on the right."""
    if right.ndim == 1:
        return _solve_lower(factor, right[:, None])[:, 0]
    return _solve_lower(factor, right)


def solve_factored(factor: Array, right: Array) -> Array:
    """`(factor factor')^-1 right`, for a matrix on the right."""
    return _solve_factored(factor, right)


def solve(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for any square matrix, with no call to LAPACK for the smallest."""
    if len(matrix) < 2:
        return right / matrix.reshape(-1, 1) if len(matrix) else right
    if len(matrix) > 2:
        return xp.linalg.solve(matrix, right)
    (a, b), (c, d) = matrix
    return xp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)


def whiten(factor: Array, matrix: Array) -> Array:
    """A symmetric matrix, in the coordinates where `factor factor'` is the identity."""
    return solve_lower(factor, solve_lower(factor, matrix).T)


def log_det(factor: Array) -> Array:
    """The log-determinant of the matrix whose Cholesky factor this is."""
    return 2 * log_product(diagonal(factor))


def log_pivots1p(change: Array) -> Array:
    """The logs of the Cholesky pivots of the identity plus `change`, whose sum is its `log_det`.

    They keep their relative accuracy when the change is small, as a large sample's is.
    """
    if len(change) == 1:
        return log1p(change[0])
    identity = np.eye(len(change), dtype=bool)
    factor = cholesky(xp.where(identity, 1 + change, change))
    if change.dtype == np.float64:
        return log1p(diagonal(factor) ** 2 - 1)
    return log1p(diagonal(change) - total(xp.where(identity, 0, factor * factor).T))


def is_definite(matrix: Array, factor: Array) -> Array:
    """Whether each variable keeps more than rounding error, given those before it."""
    floor = 16 * len(matrix) * xp.finfo(matrix.dtype).eps * diagonal(matrix)
    return total(xp.where(diagonal(factor) ** 2 > floor, 0, 1), fuse=True) == 0


def square_root(matrix: Array) -> Array:
    """A factor `R` with `R R' = matrix`, which may be singular, as boundary estimates are.

    This is Cholesky with pivots chosen on the correlation scale, so it is indifferent to
    units. It is NaN if the matrix is not positive semidefinite.
    """
    variances = diagonal(matrix)
    scale = xp.where(variances > 0, variances, 1)
    eps = xp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        shares = diagonal(rest) / scale
        # The first pivot near the largest: the choice must not flicker with rounding.
        pivot = xp.argmax(shares >= 0.0099 * shares.max())
        live = shares[pivot] > 4 * len(matrix) * eps
        column = xp.where(live, rest[pivot] / xp.sqrt(xp.where(live, rest[pivot, pivot], 1)), 0)
        return rest - xp.outer(column, column), column

    if not matrix.size:
        return matrix
    rest, rows = scan(eliminate, matrix, length=len(matrix))
    deviations = xp.sqrt(stop_gradient(xp.maximum(variances, 0)))
    valid = xp.all(xp.abs(rest) <= xp.sqrt(eps) * xp.outer(deviations, deviations))
    return xp.where(valid, rows.T, xp.nan)
