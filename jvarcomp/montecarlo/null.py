"""Null distributions and p-values."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Simulated
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.montecarlo.runner import Replicates, is_traced
from jvarcomp.montecarlo.summaries import histogram

SIMULATED_DRAWS = 100_000
BOOTSTRAP_DRAWS = 9_999


class NullDistribution(Pytree):
    """Simulated values of a statistic under its null hypothesis. Degenerate ones are NaN."""

    statistics: Array = leaf()

    @property
    def degenerate(self) -> Array:
        """How many draws had no statistic. The other methods leave them out."""
        return jnp.isnan(self.statistics).sum()

    def quantile(self, probability: Any) -> Array:
        # XLA's sort is many times slower than NumPy's selection.
        xp = jnp if is_traced(self, probability) else np
        probability = xp.asarray(probability, self.statistics.dtype)
        return jnp.asarray(xp.nanquantile(self.statistics, probability))

    def sf(self, statistic: Any) -> Array:
        """The add-one estimate of P(T >= statistic). It is 1 at zero, where T may have an atom."""
        return _tail(self.statistics, jnp.asarray(statistic, self.statistics.dtype))[0]


class PValue(Pytree):
    """A test's result, with the name of the `law` used.

    `error` is the Monte Carlo standard error of `pvalue`. `draws` were simulated, of which
    `degenerate` had no statistic and were left out. All three are 0 for a law in closed form.
    """

    statistic: Array = leaf()
    pvalue: Array = leaf()
    error: Array = leaf()
    degenerate: Array = leaf()
    law: str
    draws: int

    def __float__(self) -> float:
        return float(self.pvalue)


def find_law(test: HypothesisTest, name: str | None) -> tuple[str, Any]:
    """The named law of a test, or its best."""
    laws = test.laws()
    name = next(iter(laws)) if name is None else name
    if name not in laws:
        raise ValueError(f"this test has no law {name!r}: use {' or '.join(map(repr, laws))}")
    return name, laws[name]


def null_distribution(
    key: Array,
    test: HypothesisTest,
    draws: int = SIMULATED_DRAWS,
    *,
    law: str | None = None,
    params: Any = None,
    batch_size: int | None = None,
    stream: bool = False,
) -> Any:
    """Simulate a test's statistic under its null hypothesis, as a `NullDistribution`.

    Args:
        law: one of the test's simulated laws. By default it is the finite-sample law.
        params: simulate from `test.null` at these parameters. A test whose law depends on
            them needs them; `test.null.fit(stats).params` gives the parametric bootstrap.
        stream: keep a fine histogram and not the `statistics`, so that any number of draws
            fits in memory.
    """
    replicates = Replicates(key, _null_draw(test, law, params), draws, batch_size)
    if stream:
        return histogram(replicates)
    return NullDistribution(replicates.stack("pass stream=True to keep only a fine histogram"))


def _null_draw(test: HypothesisTest, law: str | None, params: Any) -> Any:
    name, source = find_law(test, law)
    if params is not None and law is not None and not isinstance(source, Bootstrap):
        raise ValueError(f"the {name} law does not depend on params: pass one or the other")
    if params is None and isinstance(source, Bootstrap):
        raise ValueError(
            "this statistic's null law depends on the parameters: pass params, for instance "
            "test.null.fit(stats).params"
        )
    if law is not None and not isinstance(source, Simulated | Bootstrap):
        raise ValueError(f"the {name} law needs no simulation: use test.laws()[{name!r}]")
    if params is not None or not isinstance(source, Simulated):
        source = test.pivotal_law(as_arrays(params))
    return source.draw


def pvalue(
    test: HypothesisTest,
    stats: Any,
    *,
    key: Array | None = None,
    law: str | None = None,
    draws: int | None = None,
    seconds: float | None = None,
) -> PValue:
    """Test by the best law that `test` has, or by the one named.

    A simulated law needs a `key`, and takes 100,000 draws by default; a bootstrap takes 9,999.

    Args:
        seconds: stop early after simulating for about this long, compilation apart. The result
            says how many `draws` were made, and asking for that many gives it again.
    """
    if seconds is not None and not seconds >= 0:
        raise ValueError(f"seconds must be 0 or more, not {seconds}")
    name, source = find_law(test, law)
    statistic = test.statistic(stats)
    if not isinstance(source, Simulated | Bootstrap):
        tail = source.sf(statistic)
        return PValue(statistic, tail, jnp.zeros_like(tail), jnp.zeros((), jnp.int32), name, 0)
    if key is None:
        raise ValueError(f"the {name} law needs random numbers: pass key=jax.random.key(0)")
    params = test.null.fit(stats).params if isinstance(source, Bootstrap) else None
    if draws is None:
        draws = SIMULATED_DRAWS if params is None else BOOTSTRAP_DRAWS
    replicates = Replicates(key, _null_draw(test, name, params), draws)
    if replicates.is_traced or is_traced(statistic):
        if seconds is not None:
            raise ValueError("a traced function cannot read the clock: pass draws and not seconds")
        values = replicates.stack("call pvalue outside jit, where it streams them")
        tail, error, missing = _tail(values, statistic)
        return PValue(statistic, tail, error, missing, name, replicates.draws)
    if seconds is not None and params is not None:
        replicates.hurry()
    observed = np.asarray(statistic)
    threshold = _threshold(np, observed)

    def count(values: np.ndarray) -> np.ndarray:
        return np.array([[np.count_nonzero(x) for x in (values >= threshold, np.isnan(values))]])

    (beyond, missing), made = replicates.total(count, math.inf if seconds is None else seconds)
    tail, error = jax.device_put(_add_one(np, observed, beyond, made - missing))
    return PValue(statistic, tail, error, jax.device_put(np.int32(missing)), name, made)


@jax.jit
def _tail(draws: Array, statistic: Array) -> tuple[Array, Array, Array]:
    """The add-one tail, its Monte Carlo error, and the number of degenerate draws."""
    draws = draws.astype(statistic.dtype)
    missing = jnp.isnan(draws).sum(dtype=jnp.int32)
    count, threshold = len(draws) - missing, _threshold(jnp, statistic)
    if statistic.size <= 64:
        beyond = jnp.vectorize(lambda x: jnp.sum(draws >= x))(threshold)
    else:
        beyond = count - jnp.searchsorted(jnp.sort(draws), threshold)
    return *_add_one(jnp, statistic, beyond, count), missing


def _threshold(xp: Any, statistic: Any) -> Any:
    """Values equal but for rounding are ties, and ties count against rejection."""
    size = 1 + abs(xp.where(xp.isinf(statistic), 0, statistic))
    return statistic - 100 * xp.finfo(statistic.dtype).eps * size


def _add_one(xp: Any, statistic: Any, beyond: Any, count: Any) -> tuple[Any, Any]:
    beyond, count = (xp.asarray(x, statistic.dtype) for x in (beyond, count))
    count = xp.where(xp.isnan(statistic) | (count == 0), xp.nan, count)
    tail = (1 + beyond) / (1 + count)
    return tail, xp.sqrt(tail * (1 - tail) / count)
