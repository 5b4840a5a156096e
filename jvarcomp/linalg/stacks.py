"""Algebra on stacks of small matrices, whose derivatives need no further factorisation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from jvarcomp.core.lanes import MAX_SIZE
from jvarcomp.linalg.elementary import log


def pool(values: Array, codes: Any, count: int) -> Array:
    """The sums of the values that share each code."""
    if count == 1:
        return values.sum(0, keepdims=True)
    return jax.ops.segment_sum(values, codes, count, mode="promise_in_bounds")


def pick(values: Array, codes: Any) -> Array:
    """The value of each code."""
    if len(values) == 1:
        return jnp.broadcast_to(values, (len(codes), *values.shape[1:]))
    return values.at[codes].get(mode="promise_in_bounds", wrap_negative_indices=False)


def product(left: Array, right: Array) -> Array:
    """The matrix products of two stacks."""
    if left.shape[-1] == 1:
        return left * right
    small = 2 < left.shape[-2] == left.shape[-1] <= MAX_SIZE and right.shape[-1] <= 2 * MAX_SIZE
    if small and left.ndim > 2:
        # A product of stacks would spend longer transposing them than multiplying.
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return jnp.matmul(left, right, precision="highest")


def pooled_product(left: Array, right: Array) -> Array:
    """The sum over two stacks of `left' right`."""
    return jnp.einsum("nij,nik->jk", left, right, precision="highest")


@jax.custom_jvp
def invert(stack: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of positive definite matrices; others' are NaN."""
    size = stack.shape[-1]
    if size == 1:
        return 1 / stack, log(stack[:, 0, 0])
    if size > 2 * MAX_SIZE:
        factor = jnp.linalg.cholesky(stack)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=stack.dtype), stack.shape)
        logs = log(jnp.diagonal(factor, axis1=1, axis2=2))
        return cho_solve((factor, True), identity), 2 * logs.sum(1)

    def sweep(carry: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], None]:
        matrix, logs = carry
        here = (np.arange(size) == index)[None]
        row = lax.dynamic_index_in_dim(matrix, index, 1, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, index, 1)
        row = jnp.where(here, -1, row)
        kept = jnp.where(here[:, :, None] | here[:, None], 0, matrix)
        return (kept - row[:, :, None] * (row / pivot)[:, None], logs + log(pivot[:, 0])), None

    (swept, logs), _ = lax.scan(sweep, (stack, jnp.zeros_like(stack[:, 0, 0])), np.arange(size))
    return -swept, logs


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    inverse, logs = invert(*primals)
    change = -product(product(inverse, tangents[0]), inverse)
    return (inverse, logs), (change, jnp.sum(inverse * tangents[0], (1, 2)))


def padded_inverse(stack: Array, seen: Any) -> tuple[Array, Array]:
    """The inverses of the `seen` parts, padded with zeros, and their log-determinants."""
    both, identity = seen[:, :, None] & seen[:, None], np.eye(seen.shape[1], dtype=stack.dtype)
    inverse, log_det = invert(jnp.where(both, stack, identity[None]))
    return jnp.where(both, inverse, 0), log_det


@jax.custom_jvp
def solve_with_log_det(matrix: Array, right: Array) -> tuple[Array, Array]:
    """`matrix^-1 right` and the log-determinant, for one large matrix that is not symmetric."""
    return _solve(lu_factor(matrix), right)


def _solve(factors: tuple[Array, Array], right: Array) -> tuple[Array, Array]:
    return lu_solve(factors, right), log(abs(jnp.diagonal(factors[0]))).sum()


@solve_with_log_det.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (matrix, right), (matrix_dot, right_dot) = primals, tangents
    factors = lu_factor(matrix)
    solution, logs = _solve(factors, right)
    inverse = lu_solve(factors, jnp.eye(len(matrix), dtype=matrix.dtype))
    change = product(inverse, right_dot - product(matrix_dot, solution))
    return (solution, logs), (change, jnp.sum(inverse.T * matrix_dot))
