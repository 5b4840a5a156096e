"""Products with a matrix of a few dozen rows, such as group means, kept on lanes under `vmap`."""

import functools
import operator

import jax
from jax import Array

from jvarcomp.core.lanes import MAX_SIZE, stage, with_lanes
from jvarcomp.linalg import unrolled
from jvarcomp.linalg.factors import linear_matmul

_MOST_ROWS = 4 * MAX_SIZE


def _product(left: Array, right: Array) -> Array:
    terms = (left[:, k, None] * right[None, k] for k in range(len(right)))
    return functools.reduce(operator.add, terms)


def _stored_if_long(left: Array, right: Array) -> Array:
    """One or two terms cost less to compute again at each use than to store."""
    return (_product if len(right) <= 2 else unrolled.matmul)(left, right)


def _squares(rows: Array) -> Array:
    return functools.reduce(operator.add, (row[:, None] * row[None] for row in rows))


_matmul = jax.jit(with_lanes(linear_matmul, _stored_if_long))
_gram, _fused_gram = (
    jax.jit(with_lanes(lambda rows: linear_matmul(rows.T, rows), lanes))
    for lanes in (stage(_squares), _squares)
)


def matmul(left: Array, right: Array) -> Array:
    """The product of two matrices of one float type."""
    return (_matmul if _fits(left) and _fits(right) else linear_matmul)(left, right)


def gram(rows: Array, *, fuse: bool = False) -> Array:
    """The sums of squares and products of the columns. `fuse` pays when they are used once."""
    if not _fits(rows) or rows.shape[1] > MAX_SIZE:
        return linear_matmul(rows.T, rows)
    return (_fused_gram if fuse else _gram)(rows)


def _fits(matrix: Array) -> bool:
    return 0 < min(matrix.shape) <= MAX_SIZE and max(matrix.shape) <= _MOST_ROWS
