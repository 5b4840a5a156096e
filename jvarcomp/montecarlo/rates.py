"""Rejection rates: the true size of a test's laws, and its power."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jvarcomp.contract import Bootstrap, HypothesisTest, Model, Simulated
from jvarcomp.kernels import random
from jvarcomp.kernels.compiled import as_arrays
from jvarcomp.montecarlo.null import find_law, null_distribution, pvalue
from jvarcomp.montecarlo.runner import replicate
from jvarcomp.montecarlo.simulate import simulate

_INNER_DRAWS = 199


class Rate(NamedTuple):
    """A share of replicates, its Monte Carlo error, and how many were degenerate and left out."""

    rate: Array
    error: Array
    degenerate: Array

    def __float__(self) -> float:
        return float(self.rate)


def calibrate(
    key: Array,
    test: HypothesisTest,
    draws: int = 100_000,
    *,
    level: float = 0.05,
    params: Any = None,
    laws: tuple[str, ...] | None = None,
) -> dict[str, Rate]:
    """The true size of each of the test's laws, or of those named, at a nominal `level`.

    Data is simulated from `test.null` at `params`, by default `test.null_params()`, and never
    from the law being checked. A bootstrap refits 199 more data sets for each draw.
    """
    params = test.null_params() if params is None else params
    return _rates(key, test, test.null, params, laws or tuple(test.laws()), draws, level)


def power(
    key: Array,
    test: HypothesisTest,
    params: Any,
    draws: int = 100_000,
    *,
    level: float = 0.05,
    law: str | None = None,
) -> Rate:
    """How often the test rejects data from `test.model` at `params`, by its best or named law."""
    name, _ = find_law(test, law)
    return _rates(key, test, test.model, params, (name,), draws, level)[name]


def _rates(
    key: Array,
    test: HypothesisTest,
    model: Model,
    params: Any,
    names: tuple[str, ...],
    draws: int,
    level: float,
) -> dict[str, Rate]:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")
    laws = dict(find_law(test, name) for name in names)
    data_key, law_key = jax.random.split(key)
    statistics = simulate(data_key, model, params, test.statistic, draws)
    rates = {}
    for name, law in laws.items():
        if isinstance(law, Bootstrap):
            task = Partial(_bootstrap_pvalue, test, model, as_arrays(params))
            tails = replicate(data_key, task, draws)
            rates[name] = _share(tails <= level * (1 + 1e-6), tails)
        elif isinstance(law, Simulated):
            # The critical value has an error too: move it by one standard error each way.
            spread = (level * (1 - level) / draws) ** 0.5
            levels = jnp.clip(jnp.array([level, level - spread, level + spread]), 0, 1)
            critical = null_distribution(law_key, test, draws, law=name).quantile(1 - levels)
            best, low, high = (_share(statistics > x, statistics) for x in critical)
            rates[name] = best._replace(error=jnp.hypot(best.error, (high.rate - low.rate) / 2))
        else:
            rates[name] = _share(statistics > law.quantile(1 - level), statistics)
    return rates


def _bootstrap_pvalue(test: HypothesisTest, model: Model, params: Any, key: Array) -> Array:
    stats = model.sample_stats(key, params)
    inner = random.replicate_key(random.key_words(key), jnp.full(2, 2**32 - 1, jnp.uint32))
    return pvalue(test, stats, key=inner, law="bootstrap", draws=_INNER_DRAWS).pvalue


@jax.jit
def _share(events: Array, values: Array) -> Rate:
    degenerate = jnp.isnan(values).sum()
    count = len(values) - degenerate
    rate = events.sum() / count
    return Rate(rate, jnp.sqrt(rate * (1 - rate) / count), degenerate)
