"""Algebra on stacks of matrices, along the first axis. The smallest have closed forms."""

from typing import Any

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, engine_settings, segment_sum, uses_numpy, xp
from jvarcomp.backend.lanes import MAX_SIZE
from jvarcomp.linalg.elementary import log
from jvarcomp.linalg.factors import cholesky, solve_factored, triangular_solve
from jvarcomp.linalg.products import dense_product

# Up to this many values, adding them in turn is quicker than building a sparse matrix.
_FEW_VALUES = 3000


def pool(values: Array, codes: Any, count: int) -> Array:
    """(count, ...), the sum of the rows of `values` that have each code."""
    if count == 1:
        return values.sum(0)[None]
    if type(values) is type(codes) is np.ndarray and values.size <= _FEW_VALUES:
        sums = np.zeros((count, *values.shape[1:]), values.dtype)
        np.add.at(sums, codes, values)
        return sums
    return segment_sum(values, codes, count)


def pick(values: Array, codes: Any) -> Array:
    """`values[codes]`, for codes that are known to be in range."""
    if uses_numpy():
        # On long arrays `take` is several times faster.
        return values.take(codes, 0) if type(values) is type(codes) is np.ndarray else values[codes]
    if len(values) == 1:
        return xp.broadcast_to(values, (len(codes), *values.shape[1:]))
    return xp.asarray(values).at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def product(left: Array, right: Array) -> Array:
    """The matrix products of two stacks."""
    inner = left.shape[-1]
    if inner == 1:
        return left * right
    if type(left) is type(right) is np.ndarray:
        return left @ right
    if uses_numpy() or not 0 < inner <= MAX_SIZE // 2:
        return dense_product(left, right)
    # XLA would spend longer transposing such stacks than multiplying them.
    first, *rest = (left[..., i : i + 1] * right[..., i : i + 1, :] for i in range(inner))
    return sum(rest, first)


def diagonals(stack: Array) -> Array:
    """(count, size), the diagonal of each matrix."""
    return stack.reshape(len(stack), -1)[:, :: stack.shape[-1] + 1]


def invert(stack: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of any square matrices with positive determinants."""
    if stack.shape[-1] == 1:
        return 1 / stack, log(stack[:, 0, 0])
    return _invert(stack) if uses_numpy() else _invert_traced(stack)


def _invert(stack: Array) -> tuple[Array, Array]:
    if stack.shape[-1] == 2:
        a, b, c, d = _entries(stack)
        determinant = a * d - b * c
        return _from_entries(d, -b, -c, a) / determinant[:, None, None], log(determinant)
    sign, logs = xp.linalg.slogdet(stack)
    return xp.linalg.inv(stack), xp.where(sign > 0, logs, np.nan)


def factorise(stack: Array) -> tuple[Array, Array]:
    """Lower Cholesky factors and their inverses, NaN for a matrix that is not definite."""
    if stack.shape[-1] == 1:
        root = stack**0.5
        return root, 1 / root
    return _factorise(stack) if uses_numpy() else _factorise_traced(stack)


def _factorise(stack: Array) -> tuple[Array, Array]:
    if stack.shape[-1] == 2:
        a, _, c, d = _entries(stack)
        first, slope = a**0.5, c / a
        last, zero = (d - slope * c) ** 0.5, xp.zeros_like(a)
        root = _from_entries(first, zero, slope * first, last)
        return root, _from_entries(1 / first, zero, -slope / last, 1 / last)
    root = xp.linalg.cholesky(stack)
    if not uses_numpy():
        identity = np.broadcast_to(np.eye(stack.shape[-1], dtype=stack.dtype), stack.shape)
        return root, triangular_solve(root, identity)
    # An upper triangle is inverted with no exchange of rows, which would depend on the units.
    return root, xp.linalg.inv(root.mT).mT


# The derivatives of these two are products of their results. Those of the steps that compute them
# would take several times as long to compile.
_invert_traced, _factorise_traced = (jax.custom_jvp(jax.jit(x)) for x in (_invert, _factorise))


@_invert_traced.defjvp
@engine_settings()
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (inverse, logs), (change,) = _invert_traced(*primals), tangents
    moved = -product(product(inverse, change), inverse)
    return (inverse, logs), (moved, (inverse.mT * change).sum((1, 2)))


@_factorise_traced.defjvp
@engine_settings()
def _factorise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    (root, inverse), (change,) = _factorise_traced(*primals), tangents
    size = root.shape[-1]
    lower_half = (np.tri(size) - np.eye(size) / 2).astype(root.dtype)[None]
    turn = product(product(inverse, (change + change.mT) / 2), inverse.mT) * lower_half
    return (root, inverse), (product(root, turn), -product(turn, inverse))


def factorise_part(matrix: Array, kept: Array) -> tuple[Array, Array]:
    """The `kept` part's Cholesky factor: its diagonal, and its inverse, padded with zeros."""
    both, identity = kept[:, None] & kept[None], np.eye(len(kept), dtype=matrix.dtype)
    root, inverse = factorise(xp.where(both, matrix, identity)[None])
    return diagonals(root)[0], xp.where(both, inverse[0], 0)


def solve_definite(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for one matrix and a vector, or NaN if the matrix is not definite."""
    if type(matrix) is type(right) is np.ndarray:
        try:
            np.linalg.cholesky(matrix)
            return np.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return right * np.nan
    return solve_factored(cholesky(matrix), right[:, None])[:, 0]


def invert_definite(stack: Array, seen: Any = None) -> tuple[Array, Array]:
    """`invert` for definite matrices; or for the `seen` part of each, padded with zeros."""
    if seen is not None:
        both, identity = seen[:, :, None] & seen[:, None], np.eye(seen.shape[1], dtype=stack.dtype)
        inverse, logs = invert_definite(xp.where(both, stack, identity[None]))
        return xp.where(both, inverse, 0), logs
    if stack.shape[-1] == 1:
        return invert(stack)
    root, inverse = factorise(stack)
    return product(inverse.mT, inverse), 2 * log(diagonals(root)).sum(1)


def eigenpairs(stack: Array) -> tuple[Array, Array]:
    """The roots of symmetric matrices, descending, and their vectors. It has no safe derivative."""
    if stack.shape[-1] == 1:
        return stack[:, 0], xp.ones_like(stack)
    if stack.shape[-1] > 2 or (uses_numpy() and isinstance(stack, np.ndarray)):
        roots, vectors = xp.linalg.eigh(-stack)
        return -roots, vectors
    a, _, c, d = _entries(stack)
    half_gap, tiny = (a - d) / 2, np.finfo(stack.dtype).tiny
    tangent = c / ((half_gap * half_gap + c * c + tiny) ** 0.5 + abs(half_gap))
    cosine = 1 / (1 + tangent * tangent) ** 0.5
    x, y = (cosine * xp.where(half_gap < 0, *pair) for pair in ((tangent, 1), (1, tangent)))
    roots = [xp.maximum(a, d) + tangent * c, xp.minimum(a, d) - tangent * c]
    return xp.stack(roots, 1), _from_entries(x, -y, y, x)


def _entries(stack: Array) -> tuple[Array, ...]:
    return stack[:, 0, 0], stack[:, 0, 1], stack[:, 1, 0], stack[:, 1, 1]


def _from_entries(*entries: Array) -> Array:
    return xp.stack(entries, 1).reshape(-1, 2, 2)
