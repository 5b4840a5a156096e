"""The compiled side of a simulation: replicates in batches, and batches in chunks.

A replicate's key depends only on the user's key, as two `words`, and on its index, which is
two words too. So results do not depend on how the work is cut up.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jvarcomp.backend import compiler_options, programs
from jvarcomp.montecarlo import threads
from jvarcomp.sampling import keys

_AXIS = "replicates"


class Chunk(NamedTuple):
    """How a program of `width` keys is run: up to `room` times on each device.

    With no `devices` it runs where its constants are. A `brief` run gives up some speed to
    compile sooner.
    """

    program: programs.Program
    width: int
    room: int
    devices: tuple[Any, ...]
    brief: bool
    x64: bool

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (_AXIS,)) if len(self.devices) > 1 else None

    def place(self, inputs: Any) -> Any:
        """Inputs where the compiled code wants them, wherever they were."""
        if not self.devices:
            return [jax.device_get(inputs[0]), *inputs[1:]]
        inputs = jax.device_get(inputs)
        if self.mesh is not None:
            return [_everywhere(x, NamedSharding(self.mesh, PartitionSpec())) for x in inputs]
        # A call moves a small array sooner than `device_put` does.
        small = self.devices[0].platform == "cpu" and sum(map(np.size, inputs)) < 2**14
        return inputs if small else jax.device_put(inputs, self.devices[0])

    def split(self, buffers: list[Array]) -> list[tuple[int, list[Array]]]:
        """For each of this process's devices in order, its place among all and its buffers."""
        if self.mesh is None:
            return [(0, buffers)]
        shards = [{x.device: x.data for x in buffer.addressable_shards} for buffer in buffers]
        local = (x for x in enumerate(self.devices) if x[1].process_index == jax.process_index())
        return [(place, [x[device] for x in shards]) for place, device in local]


def _everywhere(value: Any, sharding: NamedSharding) -> Array:
    # `device_put` checks that processes agree: right for a key, but not for NaN or for rounding.
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return jax.make_array_from_callback(value.shape, sharding, lambda _: np.asarray(value))
    return jax.device_put(value, sharding)


def index_words(index: int) -> np.ndarray:
    return np.array(divmod(index, 2**32), np.uint32)


def inline(program: Any, constants: list[Any], words: Array, width: int, draws: int) -> Any:
    """All the replicates, as one piece of the caller's own traced program."""

    @jax.jit  # The constants would otherwise be written into the body of the loop.
    def replicates(constants: list[Any], words: Array) -> Any:
        steps = jnp.arange(-(-draws // width) * width, dtype=jnp.uint32).reshape(-1, width)
        results = lax.map(lambda x: program(constants, _keys(words, index_words(0), x)), steps)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:draws], results)

    return replicates(constants, words)


def start_compiling(chunk: Chunk, inputs: list[Any]) -> Future:
    """The compiled function of a first index, a count of batches, the words and the constants."""
    slot = _slot(chunk)
    if not slot or (slot[0].done() and slot[0].exception()):
        options = compiler_options.cpu_options(
            # Where the processor has wider vectors than XLA's default, they are a third faster.
            xla_cpu_prefer_vector_width=512,
            # Each core has a chunk of its own, so sharing out a kernel as well only costs time.
            xla_disable_hlo_passes="cpu-parallel-task-assigner",
            # For the same reason, and since a threaded FFT can deadlock as LAPACK does.
            xla_cpu_multi_thread_eigen=False,
            # Higher levels take longer, and gain nothing on these kernels.
            xla_backend_optimization_level=1,
            **({"xla_cpu_use_fusion_emitters": False} if chunk.brief else {}),
        )
        function = jax.jit(_spread(chunk), compiler_options=options)
        slot[:] = [threads.submit(function.lower(index_words(0), np.int32(1), *inputs).compile)]
    return slot[0]


@functools.lru_cache(programs.KEPT)
def _slot(chunk: Chunk) -> list[Future]:
    return []


def _keys(words: Array, first: Any, steps: Array) -> Array:
    """The keys of the replicates `steps` after `first`."""
    low = first[1] + steps
    indices = jnp.stack([first[0] + (low < first[1]).astype(jnp.uint32), low], -1)
    return jax.vmap(keys.replicate_key, (None, 0))(words, indices)


def _spread(chunk: Chunk) -> Callable[..., Any]:
    """`count` batches on each device, in arrays with room for more: any count, one compilation."""
    width, mesh = chunk.width, chunk.mesh

    def put(store: Array, batch: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(store, batch, index, 0)

    def room_for(x: Any) -> Array:
        return lax.empty((chunk.room, *x.shape), x.dtype)

    def replicates(first: Array, count: Array, words: Array, *constants: Any) -> Any:
        def batch(index: Any) -> Any:
            place = index if mesh is None else index + lax.axis_index(_AXIS) * count
            steps = place.astype(jnp.uint32) * width + jnp.arange(width, dtype=jnp.uint32)
            return chunk.program(list(constants), _keys(words, first, steps))

        def step(index: Array, results: Any) -> Any:
            return jax.tree.map(lambda store, x: put(store, x, index), results, batch(index))

        if chunk.room == 1:
            return [lax.broadcast(x, (1,)) for x in batch(np.int32(0))]
        empty = jax.tree.map(room_for, chunk.program.shapes)
        return lax.fori_loop(np.int32(0), count, step, empty)

    if mesh is None:
        return replicates
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(replicates, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
