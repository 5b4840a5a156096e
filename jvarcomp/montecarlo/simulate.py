"""Any function of simulated statistics, and the parametric bootstrap."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import is_traced
from jvarcomp.core.checks import Refusal, require_function, require_model
from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Fit, Model, Status
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.montecarlo.routes import deliver, preferring_numpy, work_of
from jvarcomp.montecarlo.runner import Replicates
from jvarcomp.montecarlo.sources import Generator, as_operands, source
from jvarcomp.montecarlo.summaries import summarise
from jvarcomp.sampling import keys


def simulate(
    key: Array,
    model: Model,
    params: Any,
    function: Callable[[Any], Any],
    draws: int = 10_000,
    batch_size: int | None = None,
    *,
    stream: bool = False,
    sample: Generator | None = None,
) -> Any:
    """Apply a function to the statistics of many simulated data sets.

    Args:
        key: a JAX random key. Replicate `i` depends only on it and on `i`.
        model: the design, which draws the statistics.
        params: the true parameters.
        function: any JAX function of one data set's statistics, such as `model.fit`.
        draws: how many data sets to draw.
        batch_size: how many replicates are computed at once. It changes no result.
        stream: keep no draws, and return only their `mean`, its Monte Carlo `error`, their
            `std` and the number that were `degenerate`, each shaped like one draw.
        sample: a JAX function `sample(key, params)` that draws raw data in the model's place.

    Returns:
        The pytree that `function` returns, with a new first axis of length `draws` on each array.

    >>> import jax, jvarcomp as jv
    >>> model, truth = jv.OneWay(9, 3), jv.OneWayParams([0.0], [[0.5]], [[1.0]])
    >>> within = jv.simulate(jax.random.key(0), model, truth, lambda stats: stats.within, 2000)
    >>> within.shape, round(float(within.mean()))
    ((2000, 1, 1), 18)
    """
    keys.require_key(key)
    require_model(model)
    require_function("function", function, "one data set's statistics")
    params = as_arrays(params)

    def replicate(key: Array) -> Any:
        return as_operands(function)(draw(key))

    with preferring_numpy(key, model, params, function, sample):
        draw = source(model, params, sample)
        work = work_of(("simulate", getattr(function, "__qualname__", None)), model, sample)
        replicates = Replicates(key, replicate, draws, batch_size, work=work)
        cure = "pass stream=True to keep only means and standard deviations"
        results = summarise(replicates) if stream else replicates.stack(cure)
    return deliver(results)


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
        return self._each(lambda on, x: on.isnan(x).sum(0))

    @property
    def bias(self) -> Any:
        """The replicates' mean less the estimate, shaped like the estimate."""
        return self._each(lambda on, x, y: on.nanmean(x - on.asarray(y)[None], 0), self.estimate)

    @property
    def standard_errors(self) -> Any:
        """The replicates' standard deviation, shaped like the estimate."""
        return self._each(lambda on, x: on.nanstd(x, 0, ddof=1))

    def interval(self, confidence_level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of percentile intervals, each shaped like the estimate."""
        if not 0 < confidence_level < 1:
            raise Refusal(f"confidence_level must be between 0 and 1, not {confidence_level}")
        tail = (1 - confidence_level) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    def _quantile(self, probability: float) -> Any:
        return self._each(lambda on, x: on.nanquantile(x, probability, axis=0))

    def _each(self, summary: Callable[..., Any], *others: Any) -> Any:
        on = jnp if is_traced(self) else np  # NumPy has nothing to compile, and selects faster.
        values = jax.tree.map(
            lambda x, *y: summary(on, on.asarray(x), *y), self.replicates, *others
        )
        return deliver(values)


def bootstrap(
    key: Array,
    model: Model,
    stats: Any,
    function: Callable[[Fit], Any] | None = None,
    draws: int = 10_000,
    batch_size: int | None = None,
) -> BootstrapDistribution:
    """The parametric bootstrap: each replicate is drawn from the fit of `stats`, and fitted again.

    Args:
        key: a JAX random key.
        model: the design.
        stats: the observed statistics, from `model.reduce`.
        function: any JAX function of a `Fit` that returns a pytree. By default, its parameters.
        draws: how many replicates to draw.
        batch_size: how many are computed at once. It changes no result.

    Returns:
        The `estimate`, `function(fit)`; its `replicates`, with a first axis of length `draws`;
        their `bias`, `standard_errors` and `interval(confidence_level)`; and each refit's `status`.

    >>> import jax, jvarcomp as jv
    >>> model, stats = jv.OneWay(9, 3), jv.OneWayStats([0.0], between=[[243.0]], within=[[18.0]])
    >>> result = jv.bootstrap(jax.random.key(0), model, stats, lambda fit: fit.params.mean[0])
    >>> round(float(result.standard_errors), 1)
    1.0
    """
    keys.require_key(key)
    require_model(model)
    if function is not None:
        require_function("function", function, "a Fit")
    stats = as_arrays(stats)

    def refit(key: Array) -> Any:
        again = model.fit(draw(key))
        return again if function else (again.params, again.status)

    def apply(again: Fit) -> tuple[Any, Array]:
        failed, values = again.status == Status.DEGENERATE, as_operands(function)(again)
        # A rank or a comparison would otherwise pass for a value where the fit has none.
        return jax.tree.map(lambda x: jnp.where(failed, np.nan, x), values), again.status

    with preferring_numpy(key, model, stats):
        fit = model.fit(stats)
        if not is_traced(fit) and int(fit.status) == Status.DEGENERATE:
            raise Refusal(
                "the fit of these statistics is degenerate, so nothing can be drawn from it"
            )
        draw, work = (
            source(model, fit.params),
            work_of(("bootstrap", getattr(function, "__code__", None)), model),
        )
        refits = Replicates(key, refit, draws, batch_size, then=function and apply, work=work)
        results = refits.stack(
            "ask for fewer draws, or stream them with simulate(..., stream=True)"
        )
    fit, (replicates, status) = deliver(fit), deliver(results)
    return BootstrapDistribution(function(fit) if function else fit.params, replicates, status)
