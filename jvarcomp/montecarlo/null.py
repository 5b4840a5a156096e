"""Null distributions and p-values."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import is_traced, uses_numpy, xp
from jvarcomp.core.checks import Refusal, require_test
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.contract import Bootstrap, Conditional, Estimated, HypothesisTest, Simulated
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.montecarlo import conditional, tails
from jvarcomp.montecarlo.routes import deliver, preferring_numpy, work_of
from jvarcomp.montecarlo.runner import Replicates
from jvarcomp.montecarlo.sources import own_generator, source
from jvarcomp.montecarlo.summaries import histogram
from jvarcomp.sampling import keys

SIMULATED_DRAWS = 100_000
BOOTSTRAP_DRAWS = 9_999

_FIRST_LOOK = 256


class NullDistribution(Pytree):
    """Simulated values of a statistic under its null hypothesis. Degenerate ones are NaN."""

    statistics: Array = leaf()

    @property
    def degenerate(self) -> Array:
        """How many draws had no statistic. The other methods leave them out."""
        return xp.isnan(self.statistics).sum()

    def quantile(self, probability: Any) -> Array:
        """The statistic below which this share of the draws lies, elementwise."""
        # XLA's sort is many times slower than NumPy's selection.
        on = jnp if is_traced(self, probability) else np
        probability = on.asarray(probability, self.statistics.dtype)
        return deliver(on.nanquantile(self.statistics, probability))

    def sf(self, statistic: Any) -> Array:
        """The add-one estimate of P(T >= statistic). It is 1 at zero, where T may have an atom."""
        return _tail(self.statistics, xp.asarray(statistic, self.statistics.dtype))


class PValue(Pytree):
    """A test's result, with the name of the `law` used.

    `error` is the Monte Carlo standard error of `pvalue`. `draws` were simulated, of which
    `degenerate` had no statistic and were left out. `floor` is what `pvalue` would be if no draw
    had reached the statistic. All four are 0 for a law in closed form.
    """

    statistic: Array = leaf()
    pvalue: Array = leaf()
    error: Array = leaf()
    degenerate: Array = leaf()
    law: str
    draws: int
    floor: Array = leaf(default=0.0)

    @property
    def is_floor(self) -> Any:
        """Whether no draw reached the statistic, so that `pvalue` is only an upper estimate."""
        return self.pvalue < 1.5 * self.floor

    def __float__(self) -> float:
        return float(self.pvalue)


def find_law(test: HypothesisTest, name: str | None) -> tuple[str, Any]:
    """The named law of a test, or its best."""
    laws = test.laws()
    name = next(iter(laws)) if name is None else name
    if name in laws:
        return name, laws[name]
    if name == "conditional" and (law := test.conditional_law()):
        return name, law
    why = ", which is for tests of a rank on two balanced strata with free errors"
    raise Refusal(
        f"this test has no law {name!r}{why * (name == 'conditional')}: "
        f"use {' or '.join(map(repr, laws))}"
    )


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
    """Simulate a test's statistic under its null hypothesis.

    Args:
        key: a JAX random key.
        test: a test, from a model's method such as `rank_test`.
        draws: how many values to draw.
        law: one of the test's simulated laws. By default it is the finite-sample law.
        params: simulate from `test.null` at these parameters. A test whose law depends on
            them needs them; `test.null.fit(stats).params` gives the parametric bootstrap.
        batch_size: how many draws are computed at once. It changes no result.
        stream: keep a fine histogram and not the `statistics`, so that any number of draws
            fits in memory.

    Returns:
        The `statistics` (draws,), with `quantile(probability)`, `sf(statistic)` and the number
        of draws that were `degenerate`.

    >>> import jax, jvarcomp as jv
    >>> null = jv.null_distribution(jax.random.key(0), jv.OneWay(9, 3).rank_test())
    >>> round(float(null.sf(null.quantile(0.95))), 3)
    0.05
    """
    keys.require_key(key)
    require_test(test)
    params = as_arrays(params)
    with preferring_numpy(key, test, params):
        draw, work = (
            _null_draw(test, law, params),
            work_of(("null", find_law(test, law)[0], params is None), test),
        )
        replicates = Replicates(key, draw, draws, batch_size, work=work)
        if stream:
            return histogram(replicates)
        statistics = replicates.stack("pass stream=True to keep only a fine histogram")
    return NullDistribution(deliver(statistics))


def _null_draw(test: HypothesisTest, name: str | None, params: Any) -> Callable[[Array], Array]:
    found, law = find_law(test, name)
    if isinstance(law, Conditional) or (isinstance(law, Estimated) and name is not None):
        raise Refusal(f"the {name} law differs from one data set to the next: use pvalue")
    if params is not None and name is not None and not isinstance(law, Bootstrap):
        raise Refusal(f"the {name} law does not depend on params: pass one or the other")
    if params is None and isinstance(law, Bootstrap | Estimated):
        raise Refusal(
            "this statistic's null law depends on the parameters: pass params, for instance "
            "test.null.fit(stats).params"
        )
    if name is not None and not isinstance(law, Simulated | Bootstrap):
        raise Refusal(f"the {name} law needs no simulation: use test.laws()[{name!r}]")
    direct = params is None and isinstance(law, Simulated)
    # A test's own draws know nothing of a subclass's `sample`.
    if own_generator(test.model) and (found == "simulated" or not direct):
        draw = source(test.null, test.null_params() if params is None else params)
        return lambda key: test.statistic(draw(key))
    return (law if direct else test.pivotal_law(as_arrays(params))).draw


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

    Args:
        test: a test, from a model's method such as `rank_test`.
        stats: the observed statistics, from `test.model.reduce`.
        key: a JAX random key, which only a simulated law needs.
        law: one of the names in `test.laws()`. For a rank above 0, "conditional" has more
            power than the default.
        draws: by default 100,000 for a simulated law, and 9,999 for a bootstrap.
        seconds: stop early after simulating for about this long, compilation apart. The result
            says how many `draws` were made, and asking for that many gives it again.

    Returns:
        The scalars `statistic` and `pvalue`, and the name of the `law`. For a simulated law,
        also the Monte Carlo `error`, the `draws` made and how many were `degenerate`.

    >>> import jvarcomp as jv
    >>> stats = jv.OneWayStats([0.0], between=[[24.0]], within=[[18.0]])
    >>> round(float(jv.pvalue(jv.OneWay(9, 3).rank_test(), stats, law="limit")), 2)
    0.04
    """
    if seconds is not None and not seconds >= 0:
        raise Refusal(f"seconds must be 0 or more, not {seconds}")
    require_test(test)
    if key is not None:
        keys.require_key(key)
    stats = as_arrays(stats)
    with preferring_numpy(key, test, stats):
        result = _pvalue(test, stats, key, law, draws, seconds, None)
    return deliver(result)


def sequential_pvalue(
    test: HypothesisTest,
    stats: Any,
    key: Array,
    enough: Callable[[float, float], bool],
    *,
    law: str | None = None,
    draws: int | None = None,
) -> PValue:
    """`pvalue`, stopped after the first of 256, 512, 1,024... draws with `enough(pvalue, error)`.

    It depends on the data and the key alone, and `pvalue` with its `draws` gives it again.
    """
    return _pvalue(test, stats, key, law, draws, None, enough)


def _pvalue(
    test: HypothesisTest,
    stats: Any,
    key: Array | None,
    name: str | None,
    draws: int | None,
    seconds: float | None,
    enough: Callable[[float, float], bool] | None,
) -> PValue:
    name, law = find_law(test, name)
    if isinstance(law, Estimated):
        assessed = law.assess(stats)
        return _in_closed_form(assessed.statistic, assessed.pvalue, name)
    statistic = test.statistic(stats)
    if not isinstance(law, Simulated | Conditional | Bootstrap):
        return _in_closed_form(statistic, law.sf(statistic), name)
    if key is None:
        raise Refusal(f"the {name} law needs random numbers: pass key=jax.random.key(0)")
    params = test.null.fit(stats).params if isinstance(law, Bootstrap) else None
    if draws is None:
        draws = SIMULATED_DRAWS if params is None else BOOTSTRAP_DRAWS
    may_stop = seconds is not None or enough is not None
    draw: Callable[[Array], Any]
    if isinstance(law, Conditional):
        draw = conditional.weighted_draw(law, stats)
    else:
        draw = _null_draw(test, name, params)
    work = work_of(("null", name, params is None), test)
    replicates = Replicates(key, draw, draws, work=work, brief=may_stop and params is not None)
    if replicates.is_traced or is_traced(statistic):
        if may_stop:
            raise Refusal("a traced function cannot read the clock: pass draws and not seconds")
        values = replicates.stack("call pvalue outside jit, where it streams them")
        batch = jax.tree.map(lambda x: x[None], values)
        (row,) = tails.tally(tails.threshold(jnp, statistic), jnp, batch)
        tail, made = tails.estimate(jnp, statistic, row), replicates.draws
    else:
        tail, made = _stream(replicates, np.asarray(statistic), seconds, enough)
    numbers = tail.pvalue, tail.error, (made - tail.kept).astype(np.int32), tail.floor
    pvalue, error, missing, floor = deliver(numbers)
    return PValue(statistic, pvalue, error, missing, name, made, floor)


def _in_closed_form(statistic: Array, tail: Array, name: str) -> PValue:
    return PValue(statistic, tail, xp.zeros_like(tail), xp.zeros((), np.int32), name, 0)


def _stream(
    replicates: Replicates,
    statistic: np.ndarray,
    seconds: float | None,
    enough: Callable[[float, float], bool] | None,
) -> tuple[tails.Tail, int]:
    """The tail, and how many draws were made before time ran out or there were enough."""
    tally, made = Partial(tails.tally, tails.threshold(np, statistic)), 0
    rows: list[np.ndarray] = []
    while True:
        look = min(max(2 * made, _FIRST_LOOK), replicates.draws) if enough else None
        chunks = replicates.chunks(tally, made, look, math.inf if seconds is None else seconds)
        for done, more in chunks:
            made, rows = done, [tails.merge(*rows, more)]
        tail = tails.estimate(np, statistic, rows[0])
        if not enough or made == replicates.draws or np.isnan(statistic):
            return tail, made
        if not tail.starved and enough(tail.pvalue, tail.error):
            return tail, made


@compiled
def _tail(draws: Array, statistic: Array) -> Array:
    draws = draws.astype(statistic.dtype)
    count, least = (~xp.isnan(draws)).sum(), tails.threshold(xp, statistic)
    if statistic.size <= 64 and not uses_numpy():
        beyond = jnp.vectorize(lambda x: jnp.sum(draws >= x))(least)
    else:
        beyond = count - xp.searchsorted(xp.sort(draws), least)
    beyond, count = (xp.asarray(x, statistic.dtype) for x in (beyond, count))
    return xp.where(xp.isnan(statistic) | (count == 0), xp.nan, (1 + beyond) / (1 + count))
