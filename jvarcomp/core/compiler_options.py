"""How hard XLA works on a program, where compiling can take longer than running."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from jvarcomp.core.arrays import uses_numpy
from jvarcomp.core.compilation import as_arrays

F = TypeVar("F", bound=Callable[..., Any])

_HASTE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_ENTRIES = 200_000


def cpu_options(**wanted: Any) -> dict[str, Any]:
    """These compiler options on a CPU, but for those that the user set or that XLA has retired."""
    chosen = jax.default_device.value or jax.default_backend()
    if getattr(chosen, "platform", chosen) != "cpu":
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in wanted.items() if name not in flags and _is_known(name, x)}


def hasty(function: F) -> F:
    """A compiled function of pytrees, left unoptimised if it is called directly on small arrays.

    A search then compiles four times sooner, and runs about half as fast.
    """
    quick = functools.cache(lambda: jax.jit(function, compiler_options=cpu_options(**_HASTE)))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        if uses_numpy():
            return function(*arguments, **named)
        leaves = jax.tree.leaves((arguments, named))
        # Options belong to a whole program, and inside another one even a constant is traced.
        traced = any(isinstance(x, jax.core.Tracer) for x in [*leaves, jnp.zeros(())])
        small = sum(getattr(x, "size", 1) for x in leaves) <= _MOST_ENTRIES
        if traced or not small:
            return function(*arguments, **named)
        arguments, named = as_arrays((arguments, named))
        return quick()(*arguments, **named)

    return cast(F, call)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
