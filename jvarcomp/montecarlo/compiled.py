"""Replicates in compiled code: in chunks, on all cores and devices."""

import collections
import functools
import math
import threading
import time
import weakref
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend import programs
from jvarcomp.backend.arrays import is_traced, on_jax
from jvarcomp.montecarlo import batches, machines, threads

_BATCH_BYTES = 2**24
# A chunk's buffer is cleared at each call, however little of it is used.
_CHUNK_BYTES = 2**20
_BATCHES_IN_CHUNK = 64
_WIDTH = 1024
# A whole fit on this many stays in cache, and needs no loop over blocks, which is slow to compile.
_HEAVY_WIDTH = 256
_BRIEF_WIDTH = 64
# How much larger batches and chunks are on an accelerator.
_DEVICE_SCALE = 64
# A chunk cannot be interrupted, so this is about how long work goes on after Ctrl-C.
_CHUNK_SECONDS = 0.1
# A shorter chunk costs more to start than it gains by keeping the threads level.
_LEAST_SECONDS = 0.005


# The seconds that a batch of each compiled program last took.
_paces: weakref.WeakKeyDictionary[Future, float] = weakref.WeakKeyDictionary()


class Compiled:
    """The batches of `function(key)`, traced afresh.

    It shares its compiled code with any function that differs only in the numbers that it reads.
    """

    def __init__(
        self,
        words: Array,
        function: Callable[[Array], Any],
        draws: int,
        batch_size: int | None,
        brief: bool,
        heavy: bool,
    ) -> None:
        self._words, self._on_cpu, self._brief = words, machines.on_cpu(), brief
        self._scale = 1 if self._on_cpu else _DEVICE_SCALE
        self._widest = _BRIEF_WIDTH if brief else _HEAVY_WIDTH if heavy and self._on_cpu else _WIDTH
        with machines.outside_mesh():
            one, constants = programs.trace(function, _key_shape())
            self.width = self._choose_width(_largest_array(one.jaxpr.jaxpr), draws, batch_size)
            self._program, more = programs.batched(one, self.width)
        self.shapes, self._constants = one.shapes, more + constants
        self._tree: Any = jax.tree.structure(self.shapes)
        self.is_traced = programs.is_staging() or is_traced(self._constants, words)

    def _choose_width(self, largest: int, draws: int, batch_size: int | None) -> int:
        enough = 1 << (draws - 1).bit_length()
        if batch_size is None:
            fitting = max(1, self._scale * _BATCH_BYTES // largest)
            width = min(self._widest * self._scale, 1 << (fitting.bit_length() - 1), enough)
        else:
            width = min(batch_size, max(_WIDTH, enough))
        cure = "pass a smaller batch_size"
        machines.require_memory(2 * width * largest, f"a batch of {width:,}", cure)
        return width

    def prepare(self, wait: bool = False) -> None:
        """Start compiling. Unless it is to `wait`, the caller can get on with something else."""
        if not self.is_traced:
            compiling = self._compiling[-1]
            if wait:
                threads.result(compiling)

    def inline(self, draws: int) -> Any:
        """All the replicates, as part of the caller's own traced program."""
        inputs = self._program, self._constants, self._words
        return self._tree.unflatten(batches.inline(*inputs, self.width, draws))

    def chunks(
        self, summarise: Any, start: int, stop: int
    ) -> Generator[tuple[int, Any, float], None, None]:
        """Each chunk's size and rows, and the seconds so far. It holds as many whole batches as
        the clock allows."""
        chunk, _, compiling = self._compiling
        joined = len({device.process_index for device in chunk.devices}) > 1
        # Processes must launch their programs in the same order, so each takes one at a time.
        alone = len(chunk.devices) == 1 and self._on_cpu
        workers = machines.cores() if alone else 2 if chunk.devices and not joined else 1
        stride, gate = self.width * (len(chunk.devices) or 1), threading.Semaphore(workers)

        def run(first: int, size: int) -> tuple[int, Any, float]:
            began, count = time.perf_counter(), -(-size // stride)
            rows = self._compute(summarise, first, count, size)
            return size, rows, (time.perf_counter() - began) / count

        pending: collections.deque[Future] = collections.deque()
        # Processes must cut the work alike, and a brief run may stop at its first batch.
        pace = math.inf if joined or self._brief else _paces.get(compiling, math.inf)
        began = time.perf_counter()
        most = min(chunk.room, -(-(stop - start) // (workers * stride)))
        try:
            while pending or start < stop:
                while start < stop and len(pending) < (1 if joined else 2 * workers):
                    # Chunks shrink towards the end, so that the threads finish together.
                    level = 1 + (stop - start) // (2 * workers * stride)
                    count = min(max(level, _LEAST_SECONDS / pace), _CHUNK_SECONDS / pace, most)
                    size = min(max(1, int(count)) * stride, stop - start)
                    pending.append(threads.submit(run, start, size, gate=gate))
                    start += size
                size, rows, pace = threads.result(pending.popleft())
                spent = time.perf_counter() - began
                if joined:
                    rows, (pace, spent) = machines.pool_rows(rows, np.array([pace, spent]))
                _paces[compiling] = pace
                yield size, rows, spent
        finally:
            for future in pending:
                future.cancel()

    @functools.cached_property
    def _compiling(self) -> tuple[batches.Chunk, list[Any], Future]:
        fitting = (
            self._scale * _CHUNK_BYTES // max(1, self.width * machines.size_in_bytes(self.shapes))
        )
        room, x64 = min(_BATCHES_IN_CHUNK, max(1, fitting)), jax.config.read("jax_enable_x64")
        devices = machines.devices()
        # An array that the function closes over cannot leave the caller's mesh for ours, and
        # what is computed from it cannot enter a buffer made outside that mesh.
        if any(map(machines.has_mesh, self._constants)):
            devices, room = (), 1
        chunk = batches.Chunk(self._program, self.width, room, devices, self._brief, x64)
        with on_jax(), machines.outside_mesh():
            inputs = chunk.place([self._words, *self._constants])
            return chunk, inputs, batches.start_compiling(chunk, inputs)

    def _compute(self, summarise: Any, first: int, count: int, size: int) -> Any:
        """This process's share of `size` replicates, which are `count` batches on each device."""
        chunk, inputs, compiling = self._compiling
        share = count * self.width
        with jax.enable_x64(chunk.x64):  # The setting may be local to the caller's thread.
            buffers = compiling.result()(batches.index_words(first), np.int32(count), *inputs)
            rows = [
                self._fetch(summarise, values, min(share, max(0, size - place * share)))
                for place, values in chunk.split(buffers)
            ]
        return rows[0] if len(rows) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *rows)

    def _fetch(self, summarise: Any, buffers: list[Array], wanted: int) -> Any:
        """The first `wanted` replicates in one device's buffers, or their summary, on the host."""
        values, used = self._tree.unflatten(buffers), -(-wanted // self.width)
        if not self._on_cpu:
            if summarise is not None:
                rows = np.asarray(_summarise_on_device(summarise, values, wanted))
                return rows.astype(float if rows.dtype.kind == "f" else np.int64)
            # Each new length is a compilation, so take a power of two.
            values = _first_batches(values, 1 << (used - 1).bit_length())
        values = jax.tree.map(lambda x: np.asarray(x)[:used], values)
        if summarise is None:
            return jax.tree.map(
                lambda x: x.reshape(used * self.width, *x.shape[2:])[:wanted], values
            )
        return summarise(np, _blank(np, values, wanted) if wanted % self.width else values)


def _blank(on: Any, values: Any, wanted: Any) -> Any:
    """NaN in place of all but the first `wanted` replicates."""

    def blank(x: Any) -> Any:
        index = on.arange(x.shape[0] * x.shape[1]).reshape(*x.shape[:2], *[1] * (x.ndim - 2))
        return on.where(index < wanted, x, on.nan)

    return jax.tree.map(blank, values)


@jax.jit
def _summarise_on_device(summarise: Any, values: Any, wanted: Array) -> Array:
    return summarise(jnp, _blank(jnp, values, wanted))


@functools.partial(jax.jit, static_argnums=1)
def _first_batches(values: Any, count: int) -> Any:
    return jax.tree.map(lambda x: x[:count], values)


@functools.cache
def _key_shape() -> jax.ShapeDtypeStruct:
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    return jax.ShapeDtypeStruct((), key.dtype)


_largest: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _largest_array(jaxpr: Any) -> int:
    """The bytes in the largest array that one replicate computes."""
    if jaxpr not in _largest:
        sizes = [8 * getattr(x.aval, "size", 1) for eqn in jaxpr.eqns for x in eqn.outvars]
        _largest[jaxpr] = max([8, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])
    return _largest[jaxpr]
