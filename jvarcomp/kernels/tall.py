"""Products with a matrix of a few dozen rows, such as group means, kept on lanes under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

from jvarcomp.kernels import columns
from jvarcomp.kernels.lanes import MAX_SIZE, with_lanes
from jvarcomp.kernels.linalg import linear_matmul

_MOST_ROWS = 4 * MAX_SIZE


def _product(left: Array, right: Array) -> Array:
    # One or two terms cost less to compute again at each use than to store.
    fused = len(right) <= 2
    return (columns.matmul.__wrapped__ if fused else columns.matmul)(left, right)  # type: ignore[attr-defined]


def _weighted_gram(rows: Array, weights: Array) -> Array:
    return linear_matmul(rows.T * weights[None], rows)


_matmul = jax.jit(with_lanes(linear_matmul, _product))
_gram = jax.jit(
    with_lanes(_weighted_gram, lambda x, w: columns.weighted_square(x.swapaxes(0, 1), w))
)


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices of one float type."""
    return (_matmul if _fits(left) and _fits(right) else linear_matmul)(left, right)


def gram(rows: Array, weights: Array | None = None) -> Array:
    """The sums of squares and products of the columns, with a weight for each row if given."""
    weights = (
        jnp.ones(len(rows), rows.dtype) if weights is None else jnp.asarray(weights, rows.dtype)
    )
    return (_gram if _fits(rows) and rows.shape[1] <= MAX_SIZE else _weighted_gram)(rows, weights)


def _fits(matrix: Array) -> bool:
    return 0 < min(matrix.shape) <= MAX_SIZE and max(matrix.shape) <= _MOST_ROWS
