"""Give a function its own way of running under `vmap`, and keep its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `function` from being fused with its neighbours.

    XLA recomputes a cheap producer for each use of it, which multiplies the cost of a chain
    of matrix operations. A call that may not be inlined stores its arguments and results.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        results, tree = jax.tree.flatten(jitted(*arguments))
        results[0] = set_xla_metadata(results[0], inlineable="false")
        return jax.tree.unflatten(tree, results)

    return call


def with_batch_rule(single: Callable[..., Any], batch: Callable[..., Any]) -> Callable[..., Any]:
    """`single(*arrays)`, which any depth of `vmap` turns into `batch(count, mapped, *arrays)`.

    The arrays marked in `mapped` then have one leading axis of length `count`.
    """

    def level(count: int | None, mapped: list[bool]) -> Callable[..., Any]:
        inner = () if count is None else (count,)
        function = jax.custom_batching.custom_vmap(
            single if count is None else lambda *arrays: batch(count, mapped, *arrays)
        )

        @function.def_vmap
        def merge(size: int, batched: list[bool], *arrays: Array) -> Any:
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
            results = jax.tree.map(lambda x: x.reshape(size, *inner, *x.shape[1:]), results)
            return results, jax.tree.map(lambda _: True, results)

        return function

    # A batch rule cannot be transposed, so derivatives have to go round it.
    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def partly(changed: dict[int, Array]) -> Any:
            results = single(*(changed.get(i, x) for i, x in enumerate(primals)))
            # JAX assumes, unchecked, that this puts a batch on the same axis as the batch rule
            # does. Under `vmap` a reshape moves it to the front.
            return jax.tree.map(lambda x: lax.reshape(x, (1, *x.shape)).reshape(x.shape), results)

        return jax.jvp(partly, ({i: primals[i] for i in moving},), (moving,))

    result = jax.custom_jvp(level(None, []))
    result.defjvp(jvp, symbolic_zeros=True)
    return result


def blockwise(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """The same function, which under `vmap` on a CPU works through `width` problems at a time.

    A block stays in cache from the first step to the last, and in an iteration a slow problem
    holds up only its neighbours. `function` takes pytrees and must not close over tracers.
    """

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        single = jax.jit(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)))
        return with_batch_rule(single, functools.partial(_in_blocks, single, width))(*leaves)

    return call


def _in_blocks(
    single: Callable[..., Any], width: int, count: int, mapped: list[bool], *arrays: Array
) -> Any:
    if jax.default_backend() != "cpu":
        return jax.vmap(single, tuple(0 if m else None for m in mapped))(*arrays)
    # A stage, since XLA vectorises nothing that it fuses into the transposition back.
    on_block = stage(jax.vmap(single, tuple(-1 if m else None for m in mapped), -1))
    # With very little to each problem, XLA's threads gain more on the whole than the cache would.
    entries = sum(x.size // count for x, m in zip(arrays, mapped, strict=True) if m) if count else 0
    if count <= (2**15 if entries <= 12 else 2 * width):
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
    return lax.fori_loop(0, -(-count // width), step, empty)
