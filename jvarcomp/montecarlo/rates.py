"""Rejection rates: the true size of a test's laws, and its power."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Model, Simulated
from jvarcomp.montecarlo.null import find_law, null_distribution, pvalue
from jvarcomp.montecarlo.runner import Replicates, is_traced, positive
from jvarcomp.montecarlo.simulate import simulation
from jvarcomp.sampling import keys

_DRAWS = 100_000
_BOOTSTRAP_DRAWS = 2_000
_MOST_KEPT = 2**22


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
    draws: int | None = None,
    *,
    level: float = 0.05,
    params: Any = None,
    laws: tuple[str, ...] | None = None,
) -> dict[str, Rate]:
    """The true size of each of the test's laws, or of those named, at a nominal `level`.

    Data is simulated from `test.null` at `params`, by default `test.null_params()`, and never
    from the law being checked. The default is 100,000 draws, and 2,000 for a bootstrap, which
    refits `10 / level - 1` more data sets for each.
    """
    params = test.null_params() if params is None else params
    return _rates(key, test, test.null, params, laws or tuple(test.laws()), draws, level)


def power(
    key: Array,
    test: HypothesisTest,
    params: Any,
    draws: int | None = None,
    *,
    level: float = 0.05,
    law: str | None = None,
) -> Rate:
    """How often the test rejects data from `test.model` at `params`, by its best or named law.

    The default `draws` are those of `calibrate`.
    """
    name, _ = find_law(test, law)
    return _rates(key, test, test.model, params, (name,), draws, level)[name]


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}")


def find_laws(test: HypothesisTest, names: Any) -> dict[str, Any]:
    return dict(find_law(test, name) for name in ([names] if isinstance(names, str) else names))


def critical_values(
    key: Array, test: HypothesisTest, name: str, law: Any, draws: int, level: float
) -> list[Any]:
    """What a statistic must exceed, and the same a Monte Carlo error of the law either side.

    A bootstrap's statistic is `bootstrap_evidence`.
    """
    if isinstance(law, Bootstrap):
        return [-level * (1 + 1e-6)] * 3
    if not isinstance(law, Simulated):
        return [law.quantile(1 - level)] * 3
    # A quantile with few draws beyond it is biased, which no standard error would show.
    draws = max(draws, math.ceil(50 / level))
    spread = math.sqrt(level * (1 - level) / draws)
    stream = draws > _MOST_KEPT and not is_traced(key, test, jnp.zeros(()))
    null = null_distribution(key, test, draws, law=name, stream=stream)
    values = null.quantile(np.clip(1 - level + spread * np.array([0, 1, -1]), 0, 1))
    return list(values if is_traced(values) else np.asarray(values))


def bootstrap_evidence(test: HypothesisTest, stats: Any, key: Array, level: float) -> Array:
    """Minus the bootstrap p-value of the replicate with this key, so that large values reject."""
    name = next(name for name, law in test.laws().items() if isinstance(law, Bootstrap))
    inner = keys.replicate_key(keys.key_words(key), jnp.full(2, 2**32 - 1, jnp.uint32))
    return -pvalue(test, stats, key=inner, law=name, draws=math.ceil(10 / level) - 1).pvalue


@np.errstate(divide="ignore", invalid="ignore")
def rejection_rate(rejected: Any, count: Any) -> tuple[Any, Any]:
    """The rate and its error, from how many of `count` draws passed each of `critical_values`."""
    rate, low, high = (x / count for x in rejected)
    return rate, (rate * (1 - rate) / count + (high - low) ** 2 / 4) ** 0.5


def _rates(
    key: Array,
    test: HypothesisTest,
    model: Model,
    params: Any,
    names: tuple[str, ...],
    draws: int | None,
    level: float,
) -> dict[str, Rate]:
    check_level(level)
    draws = draws if draws is None else positive("draws", draws)
    laws = find_laws(test, names)
    data_key, law_key = jax.random.split(key)
    rates: dict[str, Rate] = {}
    for refits in (False, True):
        group = {name: law for name, law in laws.items() if isinstance(law, Bootstrap) == refits}
        if not group:
            continue
        if refits:
            task = Partial(_bootstrap_task(float(level)), test, model, as_arrays(params))
        else:
            task = simulation(model, params, test.statistic)
        replicates = Replicates(data_key, task, draws or (_BOOTSTRAP_DRAWS if refits else _DRAWS))
        critical = [
            critical_values(law_key, test, name, law, replicates.draws, level)
            for name, law in group.items()
        ]
        rates.update(zip(group, _exceed(replicates, critical), strict=True))
    return {name: rates[name] for name in laws}


@functools.cache
def _bootstrap_task(level: float) -> Any:
    def task(test: HypothesisTest, model: Model, params: Any, key: Array) -> Array:
        return bootstrap_evidence(test, model.sample_stats(key, params), key, level)

    return task


def _exceed(replicates: Replicates, critical: list[list[Any]]) -> list[Rate]:
    def count(xp: Any, values: Any) -> Any:
        events = [xp.isnan(values), *(values > x for three in critical for x in three)]
        return xp.array([[xp.count_nonzero(x) for x in events]])

    if replicates.is_traced or is_traced(critical):
        (counts,) = count(jnp, replicates.stack("call this outside jit, where it streams them"))
    else:
        critical = jax.device_get(critical)
        counts, _ = replicates.total(functools.partial(count, np))
    kept = replicates.draws - counts[0]
    rates = [Rate(*rejection_rate(x, kept), counts[0]) for x in counts[1:].reshape(-1, 3)]
    return jax.device_put(rates)
