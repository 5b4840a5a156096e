"""Linear algebra on one problem, which turns to lanes under `vmap` when it is small."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jvarcomp.core.lanes import MAX_SIZE, stage, tuned, with_lanes
from jvarcomp.linalg import unrolled
from jvarcomp.linalg.elementary import log_product

_cholesky = tuned(jnp.linalg.cholesky, unrolled.cholesky)
_solve_lower = tuned(
    lambda factor, right: lax.linalg.triangular_solve(factor, right, left_side=True, lower=True),
    unrolled.solve_lower,
)


def linear_matmul(*matrices: Array) -> Array:
    """`matmul` without lanes, for the tangents in a derivative rule: it can be transposed."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


_total = jax.jit(with_lanes(lambda terms: terms.sum(0), stage(unrolled.total)))
_square = tuned(lambda x, weights: linear_matmul(x * weights[None], x.T), unrolled.weighted_square)
_diagonal = tuned(lambda x: lax.slice(x.ravel(), (0,), (x.size,), (len(x) + 1,)), unrolled.diagonal)
_matmul = tuned(linear_matmul, unrolled.matmul)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; it holds NaN if the matrix is not positive definite."""
    return _cholesky(matrix)


def solve_lower(factor: Array, right: Array) -> Array:
    """`factor^-1 right`, for a vector or a matrix on the right."""
    if right.ndim == 1:
        return _solve_lower(factor, right[:, None])[:, 0]
    return _solve_lower(factor, right)


def matmul(*matrices: Array) -> Array:
    """The product of matrices from left to right, at the highest precision."""
    return functools.reduce(_matmul, matrices)


def square(matrix: Array, weights: Array | None = None) -> Array:
    """`matrix matrix'`, with the columns weighted if weights are given."""
    return _square(matrix, jnp.ones(matrix.shape[1], matrix.dtype) if weights is None else weights)


def gram(rows: Array) -> Array:
    """The sums of squares and products of the columns."""
    return square(rows.T) if len(rows) <= MAX_SIZE else matmul(rows.T, rows)


def total(vector: Array) -> Array:
    """The sum of a vector, in a form that vectorises across a batch when it is short."""
    if not 0 < len(vector) <= 2 * MAX_SIZE:
        return vector.sum(0)
    return _total(vector) if len(vector) > 1 else vector[0]


def diagonal(matrix: Array) -> Array:
    """The diagonal, by slices: `jnp.diagonal` is a gather or a masked sum."""
    return _diagonal(matrix)


def log_det(factor: Array) -> Array:
    """The log-determinant of the matrix whose Cholesky factor this is."""
    return 2 * log_product(diagonal(factor))


def is_definite(matrix: Array, factor: Array) -> Array:
    """Whether each variable keeps more than rounding error, given those before it."""
    floor = 16 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal(matrix)
    return unrolled.total(jnp.where(diagonal(factor) ** 2 > floor, 0, 1)) == 0


def square_root(matrix: Array) -> Array:
    """A factor `R` with `R R' = matrix`, which may be singular, as boundary estimates are.

    This is Cholesky with pivots chosen on the correlation scale, so it is indifferent to
    units. It is NaN if the matrix is not positive semidefinite.
    """
    variances = diagonal(matrix)
    scale = jnp.where(variances > 0, variances, 1)
    eps = jnp.finfo(matrix.dtype).eps

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        shares = diagonal(rest) / scale
        # The first pivot near the largest: the choice must not flicker with rounding.
        pivot = jnp.argmax(shares >= 0.0099 * shares.max())
        live = shares[pivot] > 4 * len(matrix) * eps
        column = jnp.where(live, rest[pivot] / jnp.sqrt(jnp.where(live, rest[pivot, pivot], 1)), 0)
        return rest - jnp.outer(column, column), column

    if not matrix.size:
        return matrix
    rest, rows = lax.scan(eliminate, matrix, length=len(matrix))
    deviations = jnp.sqrt(lax.stop_gradient(jnp.maximum(variances, 0)))
    valid = jnp.all(jnp.abs(rest) <= jnp.sqrt(eps) * jnp.outer(deviations, deviations))
    return jnp.where(valid, rows.T, jnp.nan)
