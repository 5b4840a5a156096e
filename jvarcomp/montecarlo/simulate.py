"""Any function of simulated statistics, and the parametric bootstrap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Fit, Model, Status
from jvarcomp.core.pytree import Pytree, as_pytree, leaf
from jvarcomp.montecarlo.runner import Replicates, is_traced
from jvarcomp.montecarlo.summaries import summarise


def simulate(
    key: Array,
    model: Model,
    params: Any,
    function: Callable[[Any], Any],
    draws: int = 10_000,
    batch_size: int | None = None,
    *,
    stream: bool = False,
) -> Any:
    """`function(stats)`, any pytree, stacked over statistics drawn from `model` at `params`.

    Args:
        batch_size: how many replicates are computed at once. It changes no result.
        stream: keep no draws, and return only their `mean`, its Monte Carlo `error`, their
            `std` and the number that were `degenerate`, each shaped like one draw.
    """
    replicates = Replicates(key, simulation(model, params, function), draws, batch_size)
    if stream:
        return summarise(replicates)
    return replicates.stack("pass stream=True to keep only means and standard deviations")


def simulation(model: Model, params: Any, function: Callable[[Any], Any]) -> Partial:
    """One replicate of `simulate`, as a function of its key."""
    return Partial(_apply, model, as_arrays(params), as_pytree(function))


def _apply(model: Model, params: Any, function: Callable[[Any], Any], key: Array) -> Any:
    return function(model.sample_stats(key, params))


class BootstrapDistribution(Pytree):
    """An `estimate`, its `replicates` along a first axis, and the `status` of each refit.

    The summaries leave out replicates that are NaN, as those of a degenerate fit are.
    """

    estimate: Any = leaf()
    replicates: Any = leaf()
    status: Array = leaf()

    @property
    def degenerate(self) -> Any:
        """How many replicates of each entry are left out."""
        return self._each(lambda xp, x: xp.isnan(x).sum(0))

    @property
    def bias(self) -> Any:
        return self._each(lambda xp, x, y: xp.nanmean(x - xp.asarray(y)[None], 0), self.estimate)

    @property
    def standard_errors(self) -> Any:
        return self._each(lambda xp, x: xp.nanstd(x, 0, ddof=1))

    def interval(self, confidence_level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of percentile intervals."""
        if not 0 < confidence_level < 1:
            raise ValueError(f"confidence_level must be between 0 and 1, not {confidence_level}")
        tail = (1 - confidence_level) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    def _quantile(self, probability: float) -> Any:
        return self._each(lambda xp, x: xp.nanquantile(x, probability, axis=0))

    def _each(self, summary: Callable[..., Any], *others: Any) -> Any:
        xp = jnp if is_traced(self) else np  # NumPy has nothing to compile, and selects faster.
        return jax.tree.map(
            lambda x, *y: jnp.asarray(summary(xp, xp.asarray(x), *y)), self.replicates, *others
        )


def bootstrap(
    key: Array,
    model: Model,
    stats: Any,
    function: Callable[[Fit], Any] | None = None,
    draws: int = 10_000,
    batch_size: int | None = None,
) -> BootstrapDistribution:
    """The parametric bootstrap of `function(fit)`, any pytree: by default, of the parameters.

    Each replicate is drawn from the fit of `stats`, and fitted again.
    """
    function = as_pytree(function or _parameters)
    fit = model.fit(stats)
    if not is_traced(fit) and int(fit.status) == Status.DEGENERATE:
        raise ValueError(
            "the fit of these statistics is degenerate, so nothing can be drawn from it"
        )
    task = simulation(model, fit.params, Partial(_refit, model, function))
    cure = "ask for fewer draws, or stream them with simulate(..., stream=True)"
    replicates, status = Replicates(key, task, draws, batch_size).stack(cure)
    return BootstrapDistribution(function(fit), replicates, status)


def _parameters(fit: Fit) -> Any:
    return fit.params


def _refit(model: Model, function: Callable[[Fit], Any], stats: Any) -> tuple[Any, Array]:
    fit = model.fit(stats)
    failed = fit.status == Status.DEGENERATE
    # A rank or a comparison would otherwise pass for a value where the fit has none.
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), function(fit)), fit.status
