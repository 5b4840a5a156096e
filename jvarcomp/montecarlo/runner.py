"""Run a function of a key for many replicates, in chunks, on all cores and devices."""

import collections
import contextlib
import functools
import math
import operator
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jvarcomp.montecarlo import batches, machines
from jvarcomp.montecarlo.progress import progress
from jvarcomp.sampling import keys

_BATCH_BYTES = 2**24
_CHUNK_BYTES = 2**22
_BATCHES_IN_CHUNK = 256
_BRIEF_WIDTH = 64
# Compiled code cannot be interrupted, so this is about how long Ctrl-C may have to wait.
_CHUNK_SECONDS = 0.1


def is_traced(*trees: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def positive(name: str, value: Any) -> int:
    whole = isinstance(value, float) and value.is_integer()
    count = hasattr(value, "__index__") and not isinstance(value, bool)
    if not (whole or count) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value) if whole else operator.index(value)


class Replicates:
    """`function(key)` for `draws` independent keys, to be stacked or summed.

    `function` is a `jax.tree_util.Partial`: its arrays are arguments of the compiled code, so
    new values need no new compilation. `batch_size` replicates are computed at once.
    """

    def __init__(
        self, key: Array, function: Callable[[Array], Any], draws: int, batch_size: Any = None
    ) -> None:
        self.function, self.words = function, keys.key_words(key)
        self.draws = positive("draws", draws)
        traced = batches.one.trace(function, self.words, batches.index_words(0))
        self.shapes = traced.out_info
        self.row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.shapes))
        # Tracers that the function closes over become extra inputs, beyond the words and index.
        captures = len(traced.jaxpr.in_avals) > len(jax.tree.leaves(function)) + 2
        self.is_traced = captures or is_traced(function, self.words, jnp.zeros(()))
        largest, enough = _largest_array(traced.jaxpr.jaxpr), 1 << (self.draws - 1).bit_length()
        self._brief = False
        self._scale = 1 if jax.default_backend() == "cpu" else 64
        if batch_size is None:
            fitting = max(1, self._scale * _BATCH_BYTES // largest)
            self.width = min(1024 * self._scale, 1 << (fitting.bit_length() - 1), enough)
        else:
            self.width = min(positive("batch_size", batch_size), max(1024, enough))
        cure = "pass a smaller batch_size"
        machines.require_memory(2 * self.width * largest, f"a batch of {self.width:,}", cure)

    def hurry(self) -> None:
        """Prepare for a few seconds of slow replicates. The clock is read between batches."""
        self.width, self._brief = min(self.width, _BRIEF_WIDTH), True

    def stack(self, cure: str = "ask for fewer draws") -> Any:
        """Every replicate, along a new first axis. `cure` is the advice if they would not fit."""
        # Summarising them, or moving them to a device, takes a copy.
        size = 2 * self.draws * self.row_bytes
        machines.require_memory(size, f"keeping {self.draws:,} draws", cure)
        if self.is_traced:
            return batches.inline(self.function, self.words, self.width, self.draws)
        results = jax.tree.map(lambda x: _aligned((self.draws, *x.shape), x.dtype), self.shapes)
        with contextlib.closing(self.chunks()) as chunks:
            for done, rows in chunks:
                for store, x in zip(jax.tree.leaves(results), jax.tree.leaves(rows), strict=True):
                    store[done - len(x) : done] = x
        return jax.device_put(results, may_alias=True)

    def total(self, summarise: Callable[[Any], Any], seconds: float = math.inf) -> tuple[Any, int]:
        """The sum of all the rows that `summarise` makes, and how many draws were in time."""
        sums, done = 0, 0
        with contextlib.closing(self.chunks(summarise, seconds=seconds)) as chunks:
            for end, rows in chunks:
                sums, done = sum(rows, sums), end
        return sums, done

    def chunks(
        self,
        summarise: Callable[[Any], Any] = lambda values: values,
        start: int = 0,
        stop: int | None = None,
        seconds: float = math.inf,
    ) -> Generator[tuple[int, Any], None, None]:
        """For each chunk in order, the draws done by its end and the rows that summarise it.

        `summarise` turns NumPy arrays of replicates, perhaps empty, into rows, which are all
        that processes exchange. Chunks hold whole batches, as many as the clock allows.
        """
        if self.is_traced:
            raise ValueError(
                "streaming, time limits and studies cannot be traced: call outside jit"
            )
        stop = self.draws if stop is None else stop
        devices = machines.devices()
        joined = len({device.process_index for device in devices}) > 1
        # Processes must launch their programs in the same order, so each takes one at a time.
        alone = len(devices) == 1 and devices[0].platform == "cpu"
        threads = machines.cores() if alone else 1 if joined else 2
        fitting = self._scale * _CHUNK_BYTES // max(1, self.width * self.row_bytes)
        room = min(_BATCHES_IN_CHUNK, max(1, fitting))
        compute = self._compile(devices, room)
        stride = self.width * len(devices)

        def run(first: int, size: int) -> tuple[int, Any, float]:
            began, count = time.perf_counter(), -(-size // stride)
            rows = summarise(compute(first, count, size))
            return size, rows, (time.perf_counter() - began) / count

        pending: collections.deque[Future] = collections.deque()
        pool, began, done, count = ThreadPoolExecutor(threads), time.perf_counter(), start, 1
        try:
            with progress(stop, start) as advance:
                while done < stop:
                    while start < stop and len(pending) < (1 if joined else 2 * threads):
                        # Chunks shrink towards the end, so that the threads finish together.
                        count = min(count, 1 + (stop - start) // (2 * threads * stride))
                        pending.append(pool.submit(run, start, min(count * stride, stop - start)))
                        start += count * stride
                    size, rows, pace = pending.popleft().result()
                    spent = time.perf_counter() - began
                    if joined:
                        rows, (pace, spent) = machines.pool_rows(rows, np.array([pace, spent]))
                    done, count = done + size, min(room, max(1, int(_CHUNK_SECONDS / pace)))
                    advance(size)
                    yield done, rows
                    if spent >= seconds:
                        return
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _compile(self, devices: list[Any], room: int) -> Callable[[int, int, int], Any]:
        """A function giving this process's share of `size` replicates, `count` batches a device."""
        inputs, mesh = (self.function, self.words), None
        if len(devices) > 1:
            mesh = Mesh(np.array(devices), (batches.AXIS,))
            inputs = jax.device_put(jax.device_get(inputs), NamedSharding(mesh, PartitionSpec()))
        else:
            inputs = jax.device_put(inputs)
        example = batches.index_words(0), np.int32(1)
        lowered = batches.chunk(self._brief).lower(*inputs, *example, self.width, room, mesh)
        chunk = lowered.compile()
        x64 = jax.config.read("jax_enable_x64")

        def compute(first: int, count: int, size: int) -> Any:
            def fetch(piece: Array, place: int) -> np.ndarray:
                wanted = min(count * self.width, max(0, size - place * count * self.width))
                return np.asarray(piece).reshape(room * self.width, *piece.shape[2:])[:wanted]

            def local(x: Array) -> np.ndarray:
                if mesh is None:
                    return fetch(x, 0)
                pieces = {devices.index(shard.device): shard.data for shard in x.addressable_shards}
                return np.concatenate([fetch(pieces[place], place) for place in sorted(pieces)])

            with jax.enable_x64(x64):  # The setting may be local to the caller's thread.
                values = chunk(*inputs, batches.index_words(first), np.int32(count))
                return jax.tree.map(local, values)

        return compute


def replicate(
    key: Array, function: Callable[[Array], Any], draws: int, batch_size: int | None = None
) -> Any:
    """`function(key)` for `draws` independent keys, stacked."""
    return Replicates(key, function, draws, batch_size).stack()


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    store = np.empty(size + 64, np.uint8)
    return np.ndarray(shape, dtype, store, -store.ctypes.data % 64)


@functools.lru_cache(256)
def _largest_array(jaxpr: Any) -> int:
    """The bytes in the largest array that one replicate computes."""
    sizes = [8 * getattr(x.aval, "size", 1) for eqn in jaxpr.eqns for x in eqn.outvars]
    return max([8, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])
