"""Give a function its own way of running under `vmap`, and keep its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jvarcomp.backend.arrays import engine_settings
from jvarcomp.backend.batch_last import batch_last
from jvarcomp.backend.platforms import on_cpu, stage as stage
from jvarcomp.backend.sharding import by_shard, varying_as


def with_batch_rule(
    single: Callable[..., Any], batch: Callable[..., Any], source: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`single(*arrays)`, which any depth of `vmap` turns into `batch(count, mapped, *arrays)`.

    The arrays marked in `mapped` then have one leading axis of length `count`. Derivatives are
    those of `source`, by default `single`.
    """

    def level(count: int | None, mapped: list[bool]) -> Callable[..., Any]:
        inner = () if count is None else (count,)
        function = jax.custom_batching.custom_vmap(
            single if count is None else lambda *arrays: batch(count, mapped, *arrays)
        )

        def merge(batched: list[bool], *arrays: Array) -> Any:
            size = len(arrays[batched.index(True)])

            def widen(x: Array, outer: bool, within: bool) -> Array:
                if not (outer or within):
                    return x
                x = x if outer else lax.broadcast(x, (size,))
                if count is None:
                    return x
                x = x if within else jnp.broadcast_to(x[:, None], (size, count, *x.shape[1:]))
                return lax.collapse(x, 0, 2)

            before = mapped or [False] * len(arrays)
            after = [a or b for a, b in zip(batched, before, strict=True)]
            total = size if count is None else size * count
            results = level(total, after)(*map(widen, arrays, batched, before))
            return jax.tree.map(lambda x: x.reshape(size, *inner, *x.shape[1:]), results)

        @function.def_vmap
        @engine_settings()
        def rule(_: int, batched: list[bool], *arrays: Array) -> Any:
            results = by_shard(functools.partial(merge, batched), batched, arrays)
            return results, jax.tree.map(lambda _: True, results)

        return function

    # A batch rule cannot be transposed, so derivatives have to go round it.
    return _differentiated_as(level(None, []), source or (lambda moving, *arrays: single(*arrays)))


def _differentiated_as(function: Callable[..., Any], source: Callable[..., Any]) -> Any:
    """`function(*arrays)`, with the derivatives of `source(moving, *arrays)`, which equals it.

    `moving` holds the positions of the arrays that have a tangent.
    """

    @engine_settings()
    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def partly(changed: dict[int, Array]) -> Any:
            arrays = (changed.get(i, x) for i, x in enumerate(primals))
            return _batch_first(source(set(moving), *arrays))

        return jax.jvp(partly, ({i: primals[i] for i in moving},), (moving,))

    result = jax.custom_jvp(function)
    result.defjvp(jvp, symbolic_zeros=True)
    return result


def _batch_first(results: Any) -> Any:
    """The same arrays. Under `vmap` the reshape moves the batch to the front.

    JAX assumes, unchecked, that a function and its derivative rule put it on the same axis.
    """
    return jax.tree.map(lambda x: lax.reshape(x, (1, *x.shape)).reshape(x.shape), results)


def _gated(single: Callable[..., Any], moving: set[int], *arrays: Array) -> Any:
    """`single`, cut off from its arguments' tangents where its result holds NaN.

    Masking the result is not enough, for a zero cotangent times NaN is NaN. A selection on the
    way in drops whatever comes back.
    """
    results = jax.tree.leaves(single(*lax.stop_gradient(arrays)))
    failed = functools.reduce(jnp.logical_or, (jnp.isnan(x).any() for x in results))
    gated = (
        jnp.where(failed, lax.stop_gradient(x), x) if i in moving else x
        for i, x in enumerate(arrays)
    )
    return jax.tree.map(lambda x: jnp.where(failed, lax.stop_gradient(x), x), single(*gated))


def containing_nan(
    function: Callable[..., Any], width: int | None = None, searches: bool = False
) -> Callable[..., Any]:
    """The same function of pytrees, but a result that holds NaN has a derivative of zero.

    Given a `width`, under `vmap` on a CPU it works through that many problems at a time. A block
    stays in cache from the first step to the last, and in an iteration a slow problem holds up
    only its neighbours. `function` must not close over tracers. If it `searches`, every step
    keeps the batch last, and not only its kernels.
    """

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        single = jax.jit(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))

        def batch(count: int, mapped: list[bool], *arrays: Array) -> Any:
            whole = jax.vmap(single, tuple(0 if m else None for m in mapped))
            if width is None:
                return whole(*arrays)
            blocks = functools.partial(_in_blocks, single, width, searches, count, mapped)
            return on_cpu(blocks, engine_settings()(whole), *arrays)

        return with_batch_rule(single, batch, functools.partial(_gated, single))(*leaves)

    return call


def _in_blocks(
    single: Callable[..., Any],
    width: int,
    searches: bool,
    count: int,
    mapped: list[bool],
    *arrays: Array,
) -> Any:
    # A stage, since XLA vectorises nothing that it fuses into the transposition back.
    axes = tuple(-1 if m else None for m in mapped)
    on_block = stage(
        batch_last(single, mapped) if searches and count else jax.vmap(single, axes, -1)
    )
    # With very little to each problem, XLA's threads gain more on the whole than the cache would.
    entries = sum(x.size // count for x, m in zip(arrays, mapped, strict=True) if m) if count else 0
    if count <= (2**15 if entries <= 12 and width > 128 and not searches else 2 * width):
        block = (jnp.moveaxis(x, 0, -1) if m else x for x, m in zip(arrays, mapped, strict=True))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), on_block(*block))

    def solve(start: Array | int) -> Any:
        def take(x: Array) -> Array:
            return jnp.moveaxis(lax.dynamic_slice_in_dim(x, start, width), 0, -1)

        return on_block(*(take(x) if m else x for x, m in zip(arrays, mapped, strict=True)))

    def step(index: Array, results: Any) -> Any:
        # Slices are clamped, so the last block moves back to fit and redoes a few problems.
        def put(store: Array, x: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(store, jnp.moveaxis(x, -1, 0), index * width, 0)

        return jax.tree.map(put, results, solve(index * width))

    shapes = jax.eval_shape(solve, 0)
    empty = jax.tree.map(lambda x: lax.empty((count, *x.shape[:-1]), x.dtype), shapes)
    return lax.fori_loop(0, -(-count // width), step, varying_as(lambda: arrays, empty))
