"""Singular vectors of small matrices: one-sided Jacobi rotations on lanes, or LAPACK for one."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import either, while_loop, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import with_lanes
from jvarcomp.linalg.unrolled import dot

_MAX_SWEEPS = 40


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """The squared singular values, descending, and left vectors of a nonsingular matrix."""
    if len(matrix) == 1:
        return matrix[0] ** 2, xp.ones_like(matrix)
    return _left_singular(matrix)


def _by_lapack(matrix: Array) -> tuple[Array, Array]:
    finite = xp.isfinite(matrix).all()  # LAPACK's SVD may never return otherwise.
    vectors, values, _ = xp.linalg.svd(xp.where(finite, matrix, 0))
    return xp.where(finite, values * values, xp.nan), vectors


def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    columns = list(jnp.unstack(matrix, axis=1))
    if len(columns) == 2:
        columns = _sweep(columns)
    else:
        columns, _ = while_loop(_unfinished, lambda s: (_sweep(s[0]), s[1] + 1), (columns, 0))
    squares = [dot(x, x) for x in map(jnp.unstack, columns)]
    units = [x * lax.rsqrt(square)[None] for x, square in zip(columns, squares, strict=True)]
    return jnp.stack(squares), jnp.stack(units, 1)


_left_singular = either(_by_lapack, with_lanes(_by_lapack, _by_rotations))


def _sweep(columns: list[Array]) -> list[Array]:
    columns = list(columns)
    # In rounds of disjoint pairs, which converge a little sooner than row by row.
    for i, j in sorted(itertools.combinations(range(len(columns)), 2), key=lambda x: x[0] ^ x[1]):
        columns[i], columns[j] = _rotate(columns[i], columns[j])
    return columns


def _tangent(first: Array, second: Array) -> Array:
    """The rotation that makes two columns orthogonal with the longer first, so sweeps sort."""
    precision = jnp.finfo(first.dtype)
    left, right = jnp.unstack(first), jnp.unstack(second)
    cross = dot(left, right)
    half_gap = dot([*map(jnp.subtract, left, right)], [*map(jnp.add, left, right)]) / 2
    side = jnp.sqrt(half_gap * half_gap + cross * cross) + abs(half_gap) + np.sqrt(precision.tiny)
    least = side * precision.eps**2  # An exact swap would have an infinite tangent.
    divisor = jnp.where(half_gap < 0, jnp.where(abs(cross) < least, least, cross), side)
    return jnp.where(half_gap < 0, side, cross) / divisor


@stage
def _rotate(first: Array, second: Array) -> tuple[Array, Array]:
    tangent = _tangent(first, second)
    cosine, tangent = lax.rsqrt(1 + tangent * tangent)[None], tangent[None]
    return cosine * (first + tangent * second), cosine * (second - tangent * first)


def _unfinished(state: tuple[list[Array], int]) -> Array:
    columns, sweeps = state
    tolerance = 4 * len(columns) * jnp.finfo(columns[0].dtype).eps
    entries = [jnp.unstack(column) for column in columns]
    squares = [dot(x, x) for x in entries]
    wrong = jnp.zeros_like(squares[0], bool)
    for i, j in itertools.combinations(range(len(columns)), 2):
        cross = dot(entries[i], entries[j])
        wrong |= cross * cross > tolerance**2 * squares[i] * squares[j]
        if j == i + 1:
            wrong |= squares[j] > squares[i] * (1 + tolerance)
    return wrong.any() & (sweeps < _MAX_SWEEPS)
