"""What loops and batch rules need when the caller has spread a batch over devices."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

T = TypeVar("T")


def varying_as(others: Callable[[], Any], state: T) -> T:
    """A loop's first state, typed inside `shard_map` to vary between devices as `others()` do.

    JAX asks that of a state which starts as a constant. XLA never computes the others.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    flags = ((x == x).any() & False for x in map(jnp.asarray, jax.tree.leaves(others())))
    never = functools.reduce(jnp.logical_or, flags)
    return jax.tree.map(lambda x: jnp.where(never, x, x), state)


def mesh_of(tree: Any) -> Any:
    """A context with the mesh of these traced arrays, which nested calls need under `vmap`."""
    for x in jax.tree.leaves(tree):
        if isinstance(x, jax.core.Tracer) and (mesh := jax.typeof(x).sharding.mesh).explicit_axes:
            return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def elementwise(function: Callable[[Any], T], x: Any) -> T:
    """`function(x)`, sharded as `x` is. JAX cannot tell that for a look-up in a table."""
    sharding = jax.typeof(x).sharding
    if not sharding.mesh.explicit_axes:
        return function(x)
    with mesh_of(x):
        return jax.sharding.auto_axes(function, out_sharding=sharding)(x)


def by_shard(function: Callable[..., T], batched: Sequence[bool], arrays: Sequence[Array]) -> T:
    """`function(*arrays)`, on each device's own part of a batch that is explicitly sharded."""
    shardings = [jax.typeof(x).sharding for x, m in zip(arrays, batched, strict=True) if m]
    split = next((x for x in shardings if x.spec and x.spec[0] is not None), None)
    if split is None:
        return function(*arrays)
    rows = PartitionSpec(split.spec[0])
    specs = tuple(rows if m else PartitionSpec() for m in batched)
    placed = [jax.reshard(x, split.update(spec=s)) for x, s in zip(arrays, specs, strict=True)]
    return jax.shard_map(function, mesh=split.mesh, in_specs=specs, out_specs=rows)(*placed)
