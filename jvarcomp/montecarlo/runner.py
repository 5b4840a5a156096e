"""Run a function of a key for many replicates, in chunks, on all cores.

A replicate's key depends only on the user's key and its index, so results do not depend
on how the work is cut up.
"""

import functools
import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.kernels import random

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_BATCH_BYTES = 2**24
_CHUNK_BYTES = 2**22
_BATCHES_IN_CHUNK = 32


def replicate(
    key: Array, function: Callable[[Array], Any], draws: int, batch_size: int | None = None
) -> Any:
    """`function(key)` for `draws` independent keys, stacked.

    `function` is a `jax.tree_util.Partial`: its arrays are arguments of the compiled code, so
    new values need no new compilation. `batch_size` replicates are computed at once.
    """
    draws = _positive("draws", draws)
    words = random.key_words(key)
    traced = _one.trace(function, words, np.zeros(2, np.uint32))
    if batch_size is None:
        largest = 1024 if jax.default_backend() == "cpu" else 2**18
        fitting = max(1, _BATCH_BYTES // _largest_array(traced.jaxpr.jaxpr))
        batch_size = min(largest, 1 << (fitting.bit_length() - 1), 1 << (draws - 1).bit_length())
    width = _positive("batch_size", batch_size)
    inputs = jax.tree.leaves((function, words, traced.jaxpr.consts, jnp.zeros(())))
    if any(isinstance(x, jax.core.Tracer) for x in inputs):
        batches = _batches(function, words, np.zeros(2, np.uint32), width, -(-draws // width))
        return jax.tree.map(lambda x: x[:draws], batches)
    return _in_threads(function, words, draws, width, traced.out_info)


def _positive(name: str, value: Any) -> int:
    whole = isinstance(value, float) and value.is_integer()
    if not (whole or hasattr(value, "__index__")) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value) if whole else operator.index(value)


def _largest_array(jaxpr: Any) -> int:
    """The bytes in the largest array that one replicate computes."""
    sizes = [8 * getattr(x.aval, "size", 1) for eqn in jaxpr.eqns for x in eqn.outvars]
    return max(8, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr)), 8)


@jax.jit
def _one(function: Callable[[Array], Any], words: Array, index: Array) -> Any:
    return function(random.replicate_key(words, index))


def _batch(function: Callable[[Array], Any], words: Array, first: Array, steps: Array) -> Any:
    """The replicates `steps` after `first`, an index of two words."""
    low = first[1] + steps
    indices = jnp.stack([first[0] + (low < first[1]), low], -1)
    return jax.vmap(_one, (None, None, 0))(function, words, indices)


def _batches(function: Any, words: Array, first: Any, width: int, count: int) -> Any:
    steps = jnp.arange(count * width, dtype=jnp.uint32).reshape(count, width)
    results = lax.map(functools.partial(_batch, function, words, jnp.asarray(first)), steps)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), results)


# Where the processor has wider vectors than XLA's default, they are a third faster.
@functools.partial(
    jax.jit, static_argnums=(4, 5), compiler_options={"xla_cpu_prefer_vector_width": 512}
)
def _chunk(function: Any, words: Array, first: Array, count: Array, width: int, room: int) -> Any:
    """`count` batches, in arrays with room for more, so one compilation serves any count."""

    def step(index: Array, results: Any) -> Any:
        steps = index.astype(jnp.uint32) * width + jnp.arange(width, dtype=jnp.uint32)
        batch = _batch(function, words, first, steps)
        return jax.tree.map(lambda store, x: store.at[index].set(x), results, batch)

    shapes = _one.eval_shape(function, words, first)
    empty = jax.tree.map(lambda x: lax.empty((room, width, *x.shape), x.dtype), shapes)
    return lax.fori_loop(0, count, step, empty)


def _in_threads(function: Any, words: Array, draws: int, width: int, shapes: Any) -> Any:
    results = jax.tree.map(lambda x: np.empty((draws, *x.shape), x.dtype), shapes)
    batch_bytes = width * sum(x.nbytes for x in jax.tree.leaves(results)) // draws
    room = int(np.clip(_CHUNK_BYTES // max(1, batch_bytes), 1, _BATCHES_IN_CHUNK))
    size = width * int(np.clip(draws // (4 * CORES * width), 1, room))
    function = jax.device_put(function)
    first = np.zeros(2, np.uint32)
    chunk = _chunk.lower(function, words, first, np.int32(1), width, room).compile()
    x64 = jax.config.read("jax_enable_x64")

    def run(start: int) -> None:
        count = min(size, draws - start)
        with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
            first = np.array(divmod(start, 2**32), np.uint32)
            values = chunk(function, words, first, np.int32(-(-count // width)))
        for store, x in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
            store[start : start + count] = np.asarray(x).reshape(room * width, *x.shape[2:])[:count]

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(run, range(0, draws, size)))
    return jax.device_put(results)
