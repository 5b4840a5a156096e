"""Products and sums.

By default a batch of small problems is turned into lanes, and each result is stored. With `fuse`
the arithmetic is unrolled where the batch lies, for XLA to merge with its neighbours. That pays
where the problems are so small that turning them would cost more than the arithmetic.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import floats, uses_numpy, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import MAX_SIZE, tuned, with_lanes
from jvarcomp.linalg import unrolled

# The longer side of a matrix, such as that of group means, that is still kept on lanes.
_MOST_ROWS = 4 * MAX_SIZE
# Float32 sums of more terms than this are taken in blocks, or their rounding would pile up.
_BLOCK_ROWS = 1024


def dense_product(*matrices: Array) -> Array:
    """The plain product. Unlike `matmul` it can be transposed, as a derivative rule needs."""
    if uses_numpy():
        return functools.reduce(np.matmul, matrices)
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


def _stored_if_long(left: Array, right: Array) -> Array:
    """The product on lanes. A sum of one or two terms costs less to recompute than to store."""
    return (unrolled.product if len(right) <= 2 else _stored_product)(left, right)


_stored_product = stage(unrolled.product)
_product = jax.jit(with_lanes(dense_product, _stored_if_long))
_total = jax.jit(with_lanes(lambda terms: terms.sum(0), stage(unrolled.total)))
_square = tuned(lambda x, weights: dense_product(x * weights[None], x.T), unrolled.weighted_square)
_diagonal = tuned(
    lambda x: lax.slice(x.ravel(), (0,), (x.size,), (len(x) + 1,)), unrolled.diagonal, np.diagonal
)
_gram = {
    fuse: jax.jit(with_lanes(lambda rows: dense_product(rows.T, rows), lanes))
    for fuse, lanes in ((True, unrolled.gram), (False, stage(unrolled.gram)))
}


def _suits_lanes(matrix: Array) -> bool:
    return matrix.ndim == 2 and 0 < min(matrix.shape) <= MAX_SIZE >= max(matrix.shape) / 4


def matmul(left: Array, *others: Array, fuse: bool = False) -> Array:
    """The product of matrices, or of stacks of them, from left to right, at full precision."""
    for right in others:
        if uses_numpy():
            left = left @ right
        elif fuse and 0 < len(right) <= MAX_SIZE:
            left = unrolled.product(left, right)
        elif _suits_lanes(left) and _suits_lanes(right):
            left = _product(*(jnp.asarray(x, floats(left, right)) for x in (left, right)))
        else:
            left = dense_product(left, right)
    return left


def square(matrix: Array, weights: Array | None = None) -> Array:
    """`matrix matrix'`, with the columns weighted if weights are given."""
    return _square(matrix, xp.ones(matrix.shape[1], matrix.dtype) if weights is None else weights)


def gram(rows: Array, *, fuse: bool = False) -> Array:
    """The sums of squares and products of the columns."""
    if not uses_numpy() and _suits_lanes(rows) and rows.shape[1] <= MAX_SIZE:
        return _gram[fuse](rows)
    if rows.dtype == np.float64 or len(rows) <= 4 * _BLOCK_ROWS:
        return dense_product(rows.T, rows)
    length = max(_BLOCK_ROWS, math.isqrt(len(rows)), rows.shape[1])
    blocks = xp.pad(rows, ((0, -len(rows) % length), (0, 0))).reshape(-1, length, rows.shape[1])
    return dense_product(blocks.mT, blocks).sum(0)


def total(array: Array, *, fuse: bool = False) -> Array:
    """The sum along the first axis, in a form that vectorises across a batch when it is short."""
    if uses_numpy() or not 0 < len(array) <= 2 * MAX_SIZE:
        return array.sum(0)
    return unrolled.total(array) if fuse or len(array) == 1 else _total(array)


def sum_of_squares(array: Array) -> Array:
    """The sum of the squares of all the entries, in a form that XLA can fuse."""
    if uses_numpy() or not 0 < array.size <= _MOST_ROWS:
        return xp.sum(array**2)
    entries = jnp.unstack(array.ravel())
    return unrolled.dot(entries, entries)


def diagonal(matrix: Array) -> Array:
    """The diagonal, by slices: `jnp.diagonal` is a gather or a masked sum."""
    return _diagonal(matrix)


def trace(matrix: Array, *, fuse: bool = False) -> Array:
    """The sum of a matrix's diagonal."""
    if fuse and not uses_numpy() and 0 < len(matrix) <= 2 * MAX_SIZE:
        return functools.reduce(jnp.add, (matrix[i, i] for i in range(len(matrix))))
    return total(diagonal(matrix))


def block_diagonal(*blocks: Array) -> Array:
    """The matrix with these blocks, square or not, along its diagonal."""
    ends = np.cumsum([x.shape[1] for x in blocks]).tolist()
    return xp.concatenate(
        [
            xp.pad(x, ((0, 0), (end - x.shape[1], ends[-1] - end)))
            for x, end in zip(blocks, ends, strict=True)
        ]
    )
