"""Sums and products unrolled into elementwise operations, which XLA fuses into one pass.

They suit a batch whose problems are so small that turning it into lanes would cost more than
the arithmetic. Larger arrays take the ordinary route.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jvarcomp.core.lanes import MAX_SIZE
from jvarcomp.linalg.unrolled import dot


def total(array: Array) -> Array:
    """The sum along the first axis."""
    if not 0 < len(array) <= 2 * MAX_SIZE:
        return array.sum(0)
    return functools.reduce(jnp.add, jnp.unstack(array))


def squares(array: Array) -> Array:
    """The sum of the squares of all entries."""
    if not 0 < array.size <= 4 * MAX_SIZE:
        return jnp.sum(array**2)
    entries = jnp.unstack(array.ravel())
    return dot(entries, entries)


def trace(matrix: Array) -> Array:
    if not 0 < len(matrix) <= 2 * MAX_SIZE:
        return jnp.trace(matrix)
    return functools.reduce(jnp.add, (matrix[i, i] for i in range(len(matrix))))


def matmul(left: Array, *others: Array) -> Array:
    """The product of matrices from left to right."""
    for right in others:
        if 0 < len(right) <= MAX_SIZE:
            terms = (left[:, k, None] * right[None, k] for k in range(len(right)))
            left = functools.reduce(jnp.add, terms)
        else:
            left = jnp.matmul(left, right, precision="highest")
    return left
