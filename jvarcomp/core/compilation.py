"""How a public function of the engine is compiled."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jvarcomp.core.batching import blockwise

F = TypeVar("F", bound=Callable[..., Any])

# Past this XLA splits a block's kernels between threads, at a cost above what it gains.
_BLOCK_ENTRIES = 5000


def compiled(function: F) -> F:
    """`jit` at the highest matmul precision, warning if float64 data is about to be rounded.

    A model's `self` is an argument like the others, so equal models share a compilation.
    """

    @jax.jit
    @functools.wraps(function)
    def precise(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        arguments, named = as_arrays((arguments, named))
        return precise(*arguments, **named)

    return cast(F, call)


def compiled_in_blocks(method: F) -> F:
    """`compiled`, for a method of statistics that should go through a batch a block at a time."""

    @functools.wraps(method)
    def call(self: Any, stats: Any) -> Any:
        entries = max(1, sum(x.size for x in jax.tree.leaves(stats)))
        if entries > _BLOCK_ENTRIES // 5:  # LAPACK does the work, a problem at a time.
            return method(self, stats)
        room = getattr(self, "_block_entries", _BLOCK_ENTRIES)
        width = 2 ** int(np.clip(np.log2(room / entries), 7, 10))
        return blockwise(method, width)(self, stats)

    return cast(F, compiled(call))


def as_arrays(tree: Any) -> Any:
    """A pytree with nested lists and data frames turned into arrays."""
    return jax.tree.map(_as_array, tree, is_leaf=_is_array_like)


def _is_array_like(value: Any) -> bool:
    """Whether this is a nested list of numbers, which users mean as one array."""
    return isinstance(value, list) and all(np.isscalar(x) for x in jax.tree.leaves(value))


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list):
        return np.asarray(value, jax.dtypes.canonicalize_dtype(float))
    if hasattr(value, "__array__"):
        value = np.asarray(value)
        if value.dtype == np.float64 and not jax.config.read("jax_enable_x64"):
            _warn_of_rounding()
    return value


@functools.cache
def _warn_of_rounding() -> None:
    warnings.warn(
        "float64 data is being rounded to float32. To keep its digits, call "
        'jax.config.update("jax_enable_x64", True) at the start of the program.',
        stacklevel=2,
    )
