"""Compile in haste, for a long program that is run a few times on little data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Together they compile a search four times sooner, and it runs about half as fast.
_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
_MOST_ENTRIES = 200_000


def hasty(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function of pytrees, left unoptimised if it is called directly on small arrays."""
    quick = functools.cache(lambda: jax.jit(function, compiler_options=_known_options()))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        # Options belong to a whole program, and inside another one even a constant is traced.
        traced = any(isinstance(x, jax.core.Tracer) for x in [*leaves, jnp.zeros(())])
        small = jax.default_backend() == "cpu" and sum(x.size for x in leaves) <= _MOST_ENTRIES
        return (quick() if small and not traced else function)(*arguments)

    return call


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA retires options, and refuses those it does not know."""
    try:
        jax.jit(lambda: None, compiler_options=_OPTIONS)()
    except jax.errors.JaxRuntimeError:
        return {}
    return _OPTIONS
