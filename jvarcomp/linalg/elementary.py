"""Elementwise functions written so that XLA vectorises them on the CPU."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import either, uses_numpy, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import MAX_SIZE, with_lanes
from jvarcomp.linalg.products import total


def polynomial(coefficients: Iterable[Any], x: Array) -> Array:
    """A polynomial in `x`, constant first. Estrin's pairing keeps the dependency chain short."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def vector_log(x: Array) -> Array:
    """The natural logarithm. XLA's float64 one calls libm an element at a time."""
    if uses_numpy() or x.dtype != jnp.float64:
        return xp.log(x)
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
        return total(vector_log(factors), fuse=True)
    powers, product = jnp.zeros_like(factors[0]), jnp.ones_like(factors[0])
    for x in jnp.unstack(factors):
        exponent, mantissa = _split(x)
        powers += exponent
        product *= lax.select((x > 0) & (x < np.inf), mantissa, x)
    return powers * math.log(2) + vector_log(product)


log = either(np.log, jax.jit(with_lanes(jnp.log, stage(vector_log))))
"""The natural logarithm, which under `vmap` is `vector_log` on lanes."""


def _sum_of_logs(factors: Array) -> Array:
    return xp.log(factors).sum(0)


log_product = either(_sum_of_logs, jax.jit(with_lanes(_sum_of_logs, stage(_log_of_mantissas))))
"""The sum of a non-negative vector's logarithms. On lanes it takes one, and cannot overflow."""


def log1p(x: Array) -> Array:
    """`log(1 + x)`. Float64 has digits to spare for the sum, and its `log` vectorises."""
    return log(1 + x) if x.dtype == np.float64 and not uses_numpy() else xp.log1p(x)
