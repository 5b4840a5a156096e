"""The compiled side of a simulation: replicates in batches, and batches in chunks.

A replicate's key depends only on the user's key, as two `words`, and on its index, which is
two words too. So results do not depend on how the work is cut up.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jvarcomp.core import compiler_options
from jvarcomp.sampling import keys

AXIS = "replicates"


def index_words(index: int) -> np.ndarray:
    return np.array(divmod(index, 2**32), np.uint32)


@jax.jit
def one(function: Callable[[Array], Any], words: Array, index: Array) -> Any:
    return function(keys.replicate_key(words, index))


def _batch(function: Callable[[Array], Any], words: Array, first: Array, steps: Array) -> Any:
    """The replicates `steps` after `first`."""
    low = first[1] + steps
    indices = jnp.stack([first[0] + (low < first[1]), low], -1)
    return jax.vmap(one, (None, None, 0))(function, words, indices)


def inline(function: Any, words: Array, width: int, draws: int) -> Any:
    """All the replicates, as one piece of the caller's own traced program."""
    steps = jnp.arange(-(-draws // width) * width, dtype=jnp.uint32).reshape(-1, width)
    results = lax.map(functools.partial(_batch, function, words, jnp.zeros(2, jnp.uint32)), steps)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:draws], results)


@functools.cache
def chunk(brief: bool) -> Any:
    """`_chunk`, jitted. A `brief` run gives up some speed to compile sooner."""
    options = compiler_options.cpu_options(
        # Where the processor has wider vectors than XLA's default, they are a third faster.
        xla_cpu_prefer_vector_width=512,
        # Each core has a chunk of its own, so sharing out a kernel as well only costs time.
        xla_disable_hlo_passes="cpu-parallel-task-assigner",
        # Higher levels take longer, and gain nothing on these kernels.
        xla_backend_optimization_level=1,
        **({"xla_cpu_use_fusion_emitters": False} if brief else {}),
    )
    return jax.jit(_chunk, static_argnums=(4, 5, 6), compiler_options=options)


def _chunk(
    function: Any,
    words: Array,
    first: Array,
    count: Array,
    width: int,
    room: int,
    mesh: Mesh | None,
) -> Any:
    """`count` batches on each device, in arrays with room for more: any count, one compilation."""

    def on_device(function: Any, words: Array, first: Array, count: Array) -> Any:
        def step(index: Array, results: Any) -> Any:
            place = index if mesh is None else index + lax.axis_index(AXIS) * count
            steps = place.astype(jnp.uint32) * width + jnp.arange(width, dtype=jnp.uint32)
            batch = _batch(function, words, first, steps)
            return jax.tree.map(lambda store, x: store.at[index].set(x), results, batch)

        shapes = one.eval_shape(function, words, first)
        empty = jax.tree.map(lambda x: lax.empty((room, width, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, count, step, empty)

    if mesh is None:
        return on_device(function, words, first, count)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return spread(function, words, first, count)
