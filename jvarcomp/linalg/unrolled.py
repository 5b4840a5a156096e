"""Matrix algebra on lanes: the matrix axes come first, and any axes after them are a batch.

These are unrolled into elementwise operations, so they suit small matrices only.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.batching import stage


def total(array: Array, axis: int = 0) -> Array:
    """A sum that fuses with its neighbours, which XLA's reduction does not."""
    first, *rest = jnp.unstack(array, axis=axis)
    return sum(rest, first)


def dot(first: Sequence[Array], second: Sequence[Array]) -> Array:
    """The inner product of vectors given entry by entry. XLA would store a whole product first."""
    if len(first) == 1:
        return first[0] * second[0]
    half = len(first) // 2  # Halving keeps the dependency chain short.
    return dot(first[:half], second[:half]) + dot(first[half:], second[half:])


def product(left: Array, right: Array) -> Array:
    """The product of two matrices."""
    terms = (left[:, k, None] * right[None, k] for k in range(1, len(right)))
    return sum(terms, left[:, 0, None] * right[None, 0])


def gram(rows: Array) -> Array:
    first, *rest = (row[:, None] * row[None] for row in rows)
    return sum(rest, first)


@stage
def weighted_square(matrix: Array, weights: Array) -> Array:
    """`matrix diag(weights) matrix'`, exactly symmetric."""
    products = (matrix[:, None, k] * matrix[None, :, k] for k in range(len(weights)))
    first, *rest = (x * weight[None, None] for x, weight in zip(products, weights, strict=True))
    return sum(rest, first)


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])


@stage
def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, with NaN where the matrix is not positive definite."""
    index = np.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))
    columns: list[Array] = []
    for j in range(len(matrix)):
        rest = matrix[:, j] - sum(column * column[j, None] for column in columns)
        columns.append(jnp.where(index >= j, rest, 0) / jnp.sqrt(rest[j, None]))
    return jnp.stack(columns, 1)


@stage
def solve_lower(factor: Array, right: Array) -> Array:
    """Forward substitution, for a matrix on the right."""
    rows: list[Array] = []
    for i in range(len(factor)):
        rest = right[i] - sum(factor[i, k, None] * row for k, row in enumerate(rows))
        rows.append(rest / factor[i, i, None])
    return jnp.stack(rows)


@stage
def solve_factored(factor: Array, right: Array) -> Array:
    """Forward and back substitution in one stage, with one division for each pivot."""
    rows, size, scales = list(right), len(factor), 1 / diagonal(factor)
    for i in range(size):
        rows[i] = (rows[i] - sum(factor[i, k, None] * rows[k] for k in range(i))) * scales[i, None]
    for i in reversed(range(size)):
        later = sum(factor[k, i, None] * rows[k] for k in range(i + 1, size))
        rows[i] = (rows[i] - later) * scales[i, None]
    return jnp.stack(rows)
