"""Elementwise functions written so that XLA vectorises them on the CPU."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.lanes import MAX_SIZE, stage, with_lanes
from jvarcomp.linalg import fused


def polynomial(coefficients: Iterable[Any], x: Array) -> Array:
    """A polynomial in `x`, constant first. Estrin's pairing keeps the dependency chain short."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def vector_log(x: Array) -> Array:
    """The natural logarithm. XLA's float64 one calls libm an element at a time."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    exponent, mantissa = _split(x)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / n for n in range(1, 22, 2)], s * s)
    value = exponent * math.log(2) + s * series
    limit = lax.select(x == 0, lax.full_like(x, -np.inf), lax.full_like(x, np.nan))
    return lax.select(x > 0, lax.select(x < np.inf, value, x), limit)


def _split(x: Array) -> tuple[Array, Array]:
    """A positive float64 as 2^exponent times a mantissa between sqrt(1/2) and sqrt(2)."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    return exponent.astype(x.dtype), lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)


def _log_of_mantissas(factors: Array) -> Array:
    if factors.dtype != jnp.float64 or not 1 < len(factors) <= MAX_SIZE:
        return fused.total(vector_log(factors))
    powers, product = jnp.zeros_like(factors[0]), jnp.ones_like(factors[0])
    for x in jnp.unstack(factors):
        exponent, mantissa = _split(x)
        powers += exponent
        product *= lax.select((x > 0) & (x < np.inf), mantissa, x)
    return powers * math.log(2) + vector_log(product)


log = jax.jit(with_lanes(jnp.log, stage(vector_log)))
"""The natural logarithm, which under `vmap` is `vector_log` on lanes."""

log_product = jax.jit(with_lanes(lambda x: jnp.log(x).sum(0), stage(_log_of_mantissas)))
"""The sum of a non-negative vector's logarithms. On lanes it takes one, and cannot overflow."""


def threefry(key: tuple[Array, Array], counter: tuple[Any, Any]) -> tuple[Array, Array]:
    """JAX's default generator, bit for bit. Its own CPU version is a loop that does not fuse."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + schedule[0], counter[1] + schedule[1]
    for block in range(5):
        for shift in (17, 29, 16, 24) if block % 2 else (13, 15, 26, 6):
            x = lax.add(x, y)
            y = lax.bitwise_xor(x, _rotate(y, shift))
        x = x + schedule[(block + 1) % 3]
        y = y + schedule[(block + 2) % 3] + np.uint32(block + 1)
    return x, y


def _rotate(x: Array, shift: int) -> Array:
    left = lax.shift_left(x, np.uint32(shift))
    return lax.bitwise_or(left, lax.shift_right_logical(x, np.uint32(32 - shift)))
