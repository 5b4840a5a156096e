"""Any function of simulated statistics."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jvarcomp.contract import Model
from jvarcomp.kernels.compiled import as_arrays
from jvarcomp.pytree import as_pytree
from jvarcomp.montecarlo.runner import replicate


def simulate(
    key: Array,
    model: Model,
    params: Any,
    function: Callable[[Any], Any],
    draws: int = 10_000,
    batch_size: int | None = None,
) -> Any:
    """`function(stats)`, any pytree, stacked over statistics drawn from `model` at `params`.

    `batch_size` replicates are computed at once. It bounds memory and changes no result.
    """
    task = Partial(_apply, model, as_arrays(params), as_pytree(function))
    return replicate(key, task, draws, batch_size)


def _apply(model: Model, params: Any, function: Callable[[Any], Any], key: Array) -> Any:
    return function(model.sample_stats(key, params))
