"""Rejection rates: the true size of a test's laws, and its power."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import is_traced, suited_to, xp
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.backend.programs import is_staging
from jvarcomp.core.checks import Refusal, require_test
from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import (
    Assessment,
    Bootstrap,
    Conditional,
    Estimated,
    HypothesisTest,
    Simulated,
)
from jvarcomp.montecarlo import conditional
from jvarcomp.montecarlo.null import find_law, null_distribution, pvalue
from jvarcomp.montecarlo.routes import deliver, preferring_numpy, work_of
from jvarcomp.montecarlo.runner import Replicates, positive
from jvarcomp.montecarlo.sources import Generator, source
from jvarcomp.sampling import keys

_DRAWS = 100_000
_SLOW_DRAWS = 2_000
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
    sample: Generator | None = None,
) -> dict[str, Rate]:
    """The true size of each of a test's laws, from null data and never from the law itself.

    Args:
        key: a JAX random key.
        test: a test, from a model's method such as `rank_test`.
        draws: how many data sets to draw. The default is 100,000, and 2,000 for an estimated law
            or a bootstrap, which refits `10 / level - 1` more data sets for each.
        level: the nominal size.
        params: the parameters of `test.null`, by default `test.null_params()`.
        laws: the names of the laws to check, by default all of `test.laws()`.
        sample: a JAX function `sample(key, params)` that draws raw data in the null model's
            place. The laws stay as they are, so their sizes show how robust the test is.

    Returns:
        For each law's name, the scalars `rate`, its Monte Carlo `error`, and how many data sets
        were `degenerate` and left out.

    >>> import jax, jvarcomp as jv
    >>> sizes = jv.calibrate(jax.random.key(0), jv.OneWay(9, 3).rank_test())
    >>> [round(float(sizes[law]), 2) for law in ("simulated", "limit")]
    [0.05, 0.03]
    """
    require_test(test)
    with preferring_numpy(None, test):
        standard = test.null_params() if params is None else None
        names = laws or tuple(test.laws())
    params = deliver(standard) if params is None else params
    return _rates(key, test, (test.null, params, sample), names, draws, level)


def power(
    key: Array,
    test: HypothesisTest,
    params: Any,
    draws: int | None = None,
    *,
    level: float = 0.05,
    law: str | None = None,
    sample: Generator | None = None,
) -> Rate:
    """How often a test rejects.

    Args:
        key: a JAX random key.
        test: a test, from a model's method such as `rank_test`.
        params: the true parameters of `test.model`.
        draws: how many data sets to draw. The default is 100,000, and 2,000 for an estimated law
            or a bootstrap.
        level: the test's nominal size.
        law: one of the names in `test.laws()`, by default the first.
        sample: a JAX function `sample(key, params)` that draws raw data in the model's place.

    Returns:
        The scalars `rate`, its Monte Carlo `error`, which counts that of a simulated critical
        value too, and how many data sets were `degenerate` and left out.

    >>> import jax, jvarcomp as jv
    >>> test, truth = jv.OneWay(9, 3).rank_test(), jv.OneWayParams([0.0], [[0.5]], [[1.0]])
    >>> round(float(jv.power(jax.random.key(0), test, truth)), 1)
    0.5
    """
    require_test(test)
    (rate,) = _rates(key, test, (test, params, sample), (law,), draws, level).values()
    return rate


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise Refusal(f"level must be between 0 and 1, not {level}")


def find_laws(test: HypothesisTest, names: Any) -> dict[str, Any]:
    return dict(find_law(test, name) for name in ([names] if isinstance(names, str) else names))


def evidence(key: Array, test: HypothesisTest, law: Any, draws: int, level: float) -> Partial:
    """A function of a replicate's statistics and key, to be compared with `critical_values`."""
    if isinstance(law, Conditional):
        return conditional.evidence(key, law, draws, level)
    if isinstance(law, Bootstrap):
        return Partial(_bootstrap_evidence, test, level)
    if isinstance(law, Estimated):
        return Partial(_estimated_evidence, law)
    return Partial(_statistic, test)


def critical_values(
    key: Array, test: HypothesisTest, name: str, law: Any, draws: int, level: float
) -> list[Any]:
    """What `evidence` must exceed, and the same a Monte Carlo error of the law either side."""
    if isinstance(law, Conditional):
        return [0.0, 1.0, -1.0]
    if isinstance(law, Bootstrap | Estimated):
        return [-level * (1 + 1e-6)] * 3
    if not isinstance(law, Simulated):
        with suited_to(law):  # Compiling the law would take longer than all that it saves.
            return [law.quantile(1 - level)] * 3
    # A quantile with few draws beyond it is biased, which no standard error would show.
    draws = max(draws, math.ceil(50 / level))
    spread = math.sqrt(level * (1 - level) / draws)
    stream = draws > _MOST_KEPT and not (is_staging() or is_traced(key, test))
    null = null_distribution(key, test, draws, law=name, stream=stream)
    values = null.quantile(np.clip(1 - level + spread * np.array([0, 1, -1]), 0, 1))
    return list(values if is_traced(values) else np.asarray(values))


def assess(test: HypothesisTest, level: float, stats: Any, key: Array) -> Assessment:
    """The replicate with this key, by a test whose best law is estimated or is a bootstrap."""
    _, law = find_law(test, None)
    if isinstance(law, Estimated):
        return law.assess(stats)
    tail = -_bootstrap_evidence(test, level, stats, key)
    return Assessment(test.statistic(stats), tail, test.fit_alternative(stats))


def _statistic(test: HypothesisTest, stats: Any, _: Array) -> Array:
    return test.statistic(stats)


def _estimated_evidence(law: Estimated, stats: Any, _: Array) -> Array:
    return -law.assess(stats).pvalue


def _bootstrap_evidence(test: HypothesisTest, level: float, stats: Any, key: Array) -> Array:
    """Minus the bootstrap p-value of the replicate with this key, so that large values reject."""
    if isinstance(key, Batch):  # On NumPy, each replicate's own bootstrap is a batch.
        members = (_member((stats, key), index) for index in range(key.values.shape[-1]))
        return Batch(np.array([_bootstrap_evidence(test, level, *x) for x in members]))
    name = next(name for name, law in test.laws().items() if isinstance(law, Bootstrap))
    inner = keys.replicate_key(keys.key_words(key), xp.full(2, 2**32 - 1, np.uint32))
    return -pvalue(test, stats, key=inner, law=name, draws=math.ceil(10 / level) - 1).pvalue


def _member(tree: Any, index: int) -> Any:
    return jax.tree.map(lambda x: x.values[..., index] if isinstance(x, Batch) else x, tree)


@np.errstate(divide="ignore", invalid="ignore")
def rejection_rate(rejected: Any, count: Any) -> tuple[Any, Any]:
    """The rate and its error, from how many of `count` draws passed each of `critical_values`."""
    rate, low, high = (x / count for x in rejected)
    return rate, (rate * (1 - rate) / count + (high - low) ** 2 / 4) ** 0.5


def _rates(
    key: Array,
    test: HypothesisTest,
    truth: tuple[Any, Any, Generator | None],
    names: tuple[str | None, ...],
    draws: int | None,
    level: float,
) -> dict[str, Rate]:
    """The rate of each named law, on data drawn by `source(*truth)`."""
    keys.require_key(key)
    check_level(level)
    draws = draws if draws is None else positive("draws", draws)
    subject, params, sample = truth[0], as_arrays(truth[1]), truth[2]
    with preferring_numpy(key, test):
        laws = find_laws(test, names)
    rates: dict[str, Rate] = {}
    # The laws of the test's own statistic share one simulation.
    groups: dict[str | None, dict[str, Any]] = {}
    for name, law in laws.items():
        own = name if isinstance(law, Conditional | Estimated | Bootstrap) else None
        groups.setdefault(own, {})[name] = law
    for own, group in groups.items():
        first = next(iter(group.values()))
        count = draws or (_SLOW_DRAWS if isinstance(first, Estimated | Bootstrap) else _DRAWS)
        with preferring_numpy(key, test, params, sample):
            data_key, law_key = keys.split(key)
            weigh = evidence(law_key, test, first, count, level)
            replicate = functools.partial(_weighed, weigh, source(subject, params, sample))
            work = work_of(("rate", own, subject is test), test, sample)
            replicates = Replicates(data_key, replicate, count, work=work)
            replicates.prepare()
            critical = [
                critical_values(law_key, test, name, law, count, level)
                for name, law in group.items()
            ]
            found = _exceed(replicates, critical)
        rates.update(zip(group, deliver(found), strict=True))
    return {name: rates[name] for name in laws}


def _weighed(weigh: Partial, draw: Callable[[Array], Any], key: Array) -> Array:
    return weigh(draw(key), key)


def _exceed(replicates: Replicates, critical: list[list[Any]]) -> list[Rate]:
    if replicates.is_traced or is_traced(critical):
        values = replicates.stack("call this outside jit, where it streams them")
        (counts,) = _count(jnp.array(critical).ravel(), jnp, values)
    else:
        counts, _ = replicates.total(Partial(_count, np.ravel(jax.device_get(critical))))
    missing = replicates.draws - counts[0]
    return [Rate(*rejection_rate(x, counts[0]), missing) for x in counts[1:].reshape(-1, 3)]


def _count(critical: Any, on: Any, values: Any) -> Any:
    """One row: how many values are numbers, and how many exceed each critical value."""
    events = [~on.isnan(values), *(values > x for x in critical)]
    return on.stack([on.count_nonzero(x) for x in events])[None]
