"""How a function of the engine is compiled. Inside `on_numpy()` it simply runs."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jvarcomp.backend.arrays import default_float, engine_settings, is_traced, on_numpy, uses_numpy
from jvarcomp.backend.batching import containing_nan
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.backend.sharding import mesh_of
from jvarcomp.core import provenance
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Carrying, Pytree, has_sizes, twins

F = TypeVar("F", bound=Callable[..., Any])

# Past this XLA splits a block's kernels between threads, at a cost above what it gains.
_BLOCK_ENTRIES = 5000


def compiled(function: F) -> F:
    """`jit` at the highest matmul precision, warning if float64 data is about to be rounded.

    A model's `self` is an argument like the others, so equal models share a compilation.
    """
    return _compile(function, Carrying.SIZES)


def shared(function: F) -> F:
    """`compiled`, once for all the designs that differ only in their sizes."""
    return _compile(function, Carrying.NUMBERS)


def shared_sampler(function: F) -> F:
    """`shared`, for a function that draws, and so needs the models' `sampler` tables."""
    return _compile(function, Carrying.SAMPLERS)


def _compile(function: F, carrying: Carrying) -> F:
    @jax.jit
    @functools.wraps(function)
    def precise(*arguments: Any, **named: Any) -> Any:
        with engine_settings():
            return function(*arguments, **named)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        owner = arguments[0] if arguments else named.get("model")
        known = isinstance(owner, Pytree) and has_sizes(owner) and hasattr(owner, "provenance")
        design = owner.provenance if known else provenance.UNKNOWN  # type: ignore[union-attr]
        given = (
            [_admit(x, design) for x in arguments],
            {name: _admit(x, design) for name, x in named.items()},
        )
        if uses_numpy():
            return provenance.marked(function(*given[0], **given[1]), design)
        given = twins(given, carrying)
        with mesh_of(given):
            return provenance.marked(precise(*given[0], **given[1]), design)

    return cast(F, call)


def _admit(argument: Any, design: provenance.Provenance) -> Any:
    """An argument as compiled code takes it, unless it is the statistics of another design."""
    if provenance.is_foreign(argument, design):
        raise Refusal(
            "these statistics come from a model of another design, and would be misread. Reduce "
            "the raw data with the model that fits it: model.reduce(truth.sample(key, params)), "
            "or in a simulation of that model pass sample=truth.sample"
        )
    return provenance.marked(as_arrays(argument), provenance.UNKNOWN)


def direct(method: F) -> F:
    """A method that takes seconds to compile and milliseconds on NumPy, where it therefore runs
    unless a transformation is tracing its arguments. It returns JAX arrays either way.
    """

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        if uses_numpy() or is_traced(arguments, named):
            return method(*arguments, **named)
        arguments, named = as_arrays((arguments, named))
        with on_numpy():
            result = method(*arguments, **named)
        return jax.device_put(result)

    return cast(F, call)


def contained(method: F) -> F:
    """A method whose result, if it holds NaN, passes no gradient."""

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        if uses_numpy():
            return method(*arguments, **named)
        return containing_nan(lambda x, y: method(*x, **y))(arguments, named)

    return cast(F, call)


def in_blocks(method: F) -> F:
    """`contained`, for a method of statistics that should go through a batch a block at a time."""

    @functools.wraps(method)
    def call(self: Any, stats: Any) -> Any:
        entries = max(1, sum(np.size(x) for x in jax.tree.leaves(stats)))
        if uses_numpy() or entries > _BLOCK_ENTRIES // 5:  # LAPACK takes a problem at a time.
            return contained(method)(self, stats)
        room = getattr(self, "_block_entries", _BLOCK_ENTRIES)
        width = 2 ** int(np.clip(np.log2(room / entries), 7, 10))
        return containing_nan(method, width)(self, stats)

    return cast(F, call)


def searching(method: F) -> F:
    """`in_blocks`, for a method that iterates. Its blocks are narrow, and stay on lanes."""

    @functools.wraps(method)
    def call(self: Any, stats: Any) -> Any:
        entries = max(1, sum(np.size(x) for x in jax.tree.leaves(stats)))
        if uses_numpy() or entries > _BLOCK_ENTRIES:
            return contained(method)(self, stats)
        width = 2 ** int(np.clip(np.log2(2 * _BLOCK_ENTRIES / entries), 4, 8))
        return containing_nan(method, width, searches=True)(self, stats)

    return cast(F, call)


def as_arrays(tree: Any) -> Any:
    """A pytree with nested lists and data frames turned into arrays. Models stay as they are."""
    return jax.tree.map(_as_array, tree, is_leaf=_is_whole)


def _is_whole(value: Any) -> bool:
    """Whether this is a model, or a nested list of numbers, which users mean as one array."""
    if isinstance(value, list):
        return all(np.isscalar(x) for x in jax.tree.leaves(value))
    return isinstance(value, Pytree)


def _as_array(value: Any) -> Any:
    if isinstance(value, jax.Array):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return np.asarray(value) if uses_numpy() and not is_key else value
    if isinstance(value, list):
        return np.asarray(value, default_float())
    if hasattr(value, "__array__") and not isinstance(value, Batch | Pytree):
        value = np.asarray(value)
        if value.dtype == np.float64 and default_float() != np.float64 and not uses_numpy():
            _warn_of_rounding()
    return value


@functools.cache
def _warn_of_rounding() -> None:
    warnings.warn(
        "float64 data is being rounded to float32. To keep its digits, call "
        'jax.config.update("jax_enable_x64", True) at the start of the program.',
        stacklevel=2,
    )
