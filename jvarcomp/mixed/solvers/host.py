"""How an estimator's methods run when its solver `needs_host`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jvarcomp.backend.arrays import uses_numpy
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.core.checks import Refusal

F = TypeVar("F", bound=Callable[..., Any])


def on_host_if_needed(method: F) -> F:
    """The method in float64, on each member of a NumPy batch in turn, keeping the dtype."""

    @functools.wraps(method)
    def call(estimator: Any, *arguments: Any) -> Any:
        if not estimator.solver.needs_host:
            return method(estimator, *arguments)
        if not uses_numpy():
            raise Refusal("the sparse solver runs on the host: call it outside jit, vmap and grad")
        leaves = jax.tree.leaves(arguments)
        dtype = np.result_type(*(x.dtype for x in leaves if _is_float(x)))

        def member(index: int) -> Any:
            own = jax.tree.map(
                lambda x: x.values[..., index] if isinstance(x, Batch) else x, arguments
            )
            return _cast(method(estimator, *_cast(own, np.float64)), dtype)

        counts = [x.values.shape[-1] for x in leaves if isinstance(x, Batch)]
        if not counts:
            return member(0)
        return jax.tree.map(lambda *x: Batch(np.stack(x, -1)), *map(member, range(counts[0])))

    return cast(F, call)


def _is_float(array: Any) -> bool:
    return hasattr(array, "dtype") and array.dtype.kind == "f"


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, dtype)[()] if _is_float(x) else x, tree)
