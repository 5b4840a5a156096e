"""Choices for the CPU that are made as a program is lowered, so other platforms never see them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from jvarcomp.backend.arrays import uses_numpy

_barrier = Primitive("cpu_fusion_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
batching.defvectorized(_barrier)
ad.deflinear2(_barrier, lambda cotangent, _: (cotangent,))


def _forbid_inlining(_: Any, result: Any) -> list[Any]:
    if not isinstance(result.owner, ir.Block):
        marks = ir.DictAttr.get({"inlineable": ir.StringAttr.get("false")})
        result.owner.operation.attributes["mhlo.frontend_attributes"] = marks
    return [result]


def _lower_barrier(context: Any, result: Any) -> list[Any]:
    # A rule for one platform would be lowered inside a branch, apart from the call it marks.
    on_cpu = tuple(context.platforms or context.module_context.platforms) == ("cpu",)
    return _forbid_inlining(context, result) if on_cpu else [result]


mlir.register_lowering(_barrier, _lower_barrier, cacheable=False)


def fusion_barrier(result: Any) -> Any:
    """The identity. On a CPU, the jitted call that made `result` is not inlined."""
    return _barrier.bind(result)


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep `function` from being fused with its neighbours on a CPU.

    XLA recomputes a cheap producer for each use of it, which multiplies the cost of a chain
    of matrix operations. A call that may not be inlined stores its arguments and results.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if uses_numpy():
            return function(*arguments)
        results, tree = jax.tree.flatten(jitted(*arguments))
        results[0] = fusion_barrier(results[0])
        return jax.tree.unflatten(tree, results)

    return call


_choice = Primitive("on_cpu")
_choice.multiple_results = True
_choice.def_impl(lambda *arrays, jaxpr, elsewhere: jaxpr_as_fun(jaxpr)(*arrays))
_choice.def_abstract_eval(lambda *_, jaxpr, elsewhere: jaxpr.out_avals)
mlir.register_lowering(_choice, mlir.lower_fun(_choice.impl), platform="cpu")
mlir.register_lowering(
    _choice, mlir.lower_fun(lambda *x, jaxpr, elsewhere: jax.tree.leaves(elsewhere(*x)))
)


def on_cpu(tuned: Callable[..., Any], elsewhere: Callable[..., Any], *arrays: Any) -> Any:
    """One of two equal functions of arrays, for a batch rule: it has no derivative.

    `lax.platform_dependent` would trace both, and tracing is a third of a first call.
    """
    jaxpr, shapes = jax.make_jaxpr(tuned, return_shape=True)(*arrays)
    results = _choice.bind(*arrays, jaxpr=jaxpr, elsewhere=elsewhere)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
