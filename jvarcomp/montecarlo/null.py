"""Null distributions and p-values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.contract import Bootstrap, HypothesisTest, Simulated
from jvarcomp.kernels.compiled import as_arrays
from jvarcomp.montecarlo.runner import replicate
from jvarcomp.pytree import Pytree, leaf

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
        probability = jnp.asarray(probability, self.statistics.dtype)
        # XLA's sort is many times slower than NumPy's selection.
        traced = any(isinstance(x, jax.core.Tracer) for x in (self.statistics, probability))
        return jnp.asarray((jnp if traced else np).nanquantile(self.statistics, probability))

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
) -> NullDistribution:
    """Simulate a test's statistic under its null hypothesis.

    Args:
        law: one of the test's simulated laws. By default it is the finite-sample law.
        params: simulate from `test.null` at these parameters. A test whose law depends on
            them needs them; `test.null.fit(stats).params` gives the parametric bootstrap.
    """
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
    return NullDistribution(replicate(key, source.draw, draws, batch_size))


def pvalue(
    test: HypothesisTest,
    stats: Any,
    *,
    key: Array | None = None,
    law: str | None = None,
    draws: int | None = None,
) -> PValue:
    """Test by the best law that `test` has, or by the one named.

    A simulated law needs a `key`, and takes 100,000 draws by default; a bootstrap takes 9,999.
    """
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
    null = null_distribution(key, test, draws, law=name, params=params)
    return PValue(statistic, *_tail(null.statistics, statistic), name, int(draws))


@jax.jit
def _tail(draws: Array, statistic: Array) -> tuple[Array, Array, Array]:
    """The add-one tail, its Monte Carlo error, and the number of degenerate draws."""
    draws = draws.astype(statistic.dtype)
    missing = jnp.isnan(draws).sum(dtype=jnp.int32)
    count = (len(draws) - missing).astype(draws.dtype)
    # Values equal but for rounding are ties, and ties count against rejection.
    threshold = statistic - 100 * jnp.finfo(draws.dtype).eps * (1 + abs(statistic))
    threshold = jnp.where(jnp.isinf(statistic), statistic, threshold)
    if statistic.size <= 64:
        beyond = jnp.vectorize(lambda x: jnp.sum(draws >= x))(threshold)
    else:
        beyond = count - jnp.searchsorted(jnp.sort(draws), threshold)
    tail = (1 + beyond.astype(draws.dtype)) / (1 + count)
    tail = jnp.where(jnp.isnan(statistic) | (count == 0), jnp.nan, tail)
    return tail, jnp.sqrt(tail * (1 - tail) / count), missing
