import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats as exact

import jvarcomp as jv
from jvarcomp.core.contract import Simulated
from jvarcomp.montecarlo import rates
from jvarcomp.montecarlo.null import NullDistribution, sequential_pvalue
from tests.montecarlo.shared import (
    DFS,
    GROUPS,
    KEY,
    MODEL,
    REPLICATES,
    TEST,
    exact_power,
    params,
    with_ratio,
)

pytestmark = pytest.mark.xdist_group("montecarlo")

F = exact.f(*DFS)


class Bootstrapped(jv.HypothesisTest):
    """The F test, which here has only the contract's default law."""

    @property
    def null(self):
        return self.model.replace(rank=0)

    def statistic(self, stats):
        return stats.between[0, 0] / stats.within[0, 0]


def gappy(shift, key):
    value = jax.random.uniform(key)
    return jnp.where(value < 0.25, jnp.nan, value + shift)


class Gappy(jv.HypothesisTest):
    """A quarter of the null draws have no statistic, and the rest are uniform on (0.25, 1)."""

    shift: float = 0.0

    def statistic(self, stats):
        return stats

    def laws(self):
        return {"simulated": Simulated(Partial(gappy, self.shift))}


BOOTSTRAPPED = Bootstrapped(MODEL)


def test_tails_add_one_and_count_ties_and_leave_out_nan():
    null = NullDistribution(jnp.array([0, 0, 0.3, 2, np.nan, 5]))
    assert null.degenerate == 1
    assert null.quantile(0.5) == 0.3
    at = [0, 1e-17, 0.1 + 0.2, 0.31, 5, np.inf, np.nan]
    expected = np.array([6, 6, 4, 3, 2, 1, np.nan]) / 6
    assert_allclose(null.sf(at), expected)
    assert_allclose(null.sf(at * 10), np.tile(expected, 10))


def test_pvalue_is_the_f_test_and_the_tail_of_the_null_distribution():
    result = jv.pvalue(TEST, with_ratio(2.3), key=KEY)
    assert (result.law, result.draws, result.degenerate) == ("simulated", 100_000, 0)
    assert abs(float(result) - F.sf(2.3)) < 4 * result.error < 0.004
    assert_allclose(result.pvalue, jv.null_distribution(KEY, TEST).sf(result.statistic))
    assert float(jv.pvalue(TEST, with_ratio(1e9), key=KEY, draws=999)) == 1 / 1000
    assert np.isnan(jv.pvalue(TEST, with_ratio(np.nan), key=KEY).pvalue)


def test_the_atom_at_zero():
    statistics = np.asarray(jv.null_distribution(KEY, TEST).statistics)
    assert_allclose(np.mean(statistics == 0), F.cdf(1), atol=0.006)
    for law in ("simulated", "limit"):
        assert float(jv.pvalue(TEST, with_ratio(0.7), key=KEY, law=law)) == 1


def test_monte_carlo_errors_match_the_spread_over_keys():
    keys = jax.random.split(KEY, 150)
    tails = [jv.pvalue(TEST, with_ratio(2.0), key=key, draws=1000) for key in keys]
    powers = [jv.power(key, TEST, params(), 1000) for key in keys]
    for results in (tails, powers):
        errors = [float(x.error) for x in results]
        assert_allclose(np.mean(errors), np.std([float(x) for x in results]), rtol=0.17)


def test_pvalue_and_power_under_jit_and_vmap():
    many = jax.tree.map(lambda *x: np.stack(x), with_ratio(1.5), with_ratio(3.0))

    def results(key, stats):
        tail = jv.pvalue(TEST, stats, key=key, draws=1000)
        return tail.pvalue, tail.error, *jv.power(key, TEST, params(), 1000)

    traced = jax.jit(jax.vmap(results, (None, 0)))(KEY, many)
    assert_allclose(np.transpose(traced), [results(KEY, with_ratio(x)) for x in (1.5, 3.0)])
    mapped = jax.vmap(lambda x: jv.pvalue(Gappy(MODEL), x, key=KEY).pvalue)(np.array([0.4, 0.7]))
    assert_allclose(mapped, [0.8, 0.4], atol=0.01)


def test_degenerate_draws_are_counted():
    result = jv.pvalue(Gappy(MODEL), np.float64(0.7), key=KEY)
    assert_allclose([result.pvalue, result.degenerate / result.draws], [0.4, 0.25], atol=0.01)
    for stream in (False, True):
        null = jv.null_distribution(KEY, Gappy(MODEL), stream=stream)
        assert null.degenerate == result.degenerate
        assert_allclose([null.sf(0.7), null.quantile(0.6)], [0.4, 0.7], atol=0.01)
    assert jv.power(KEY, TEST, params(error=np.nan), 1000).degenerate == 1000


def test_a_bootstrap_stops_in_time_and_its_draws_give_it_again():
    stats = with_ratio(2.3)
    result = jv.pvalue(BOOTSTRAPPED, stats, key=KEY, draws=10**15, seconds=0.1)
    assert result.law == "bootstrap"
    assert 0 < result.draws < 10**15
    again = jv.pvalue(BOOTSTRAPPED, stats, key=KEY, draws=result.draws)
    assert (again.pvalue, again.error) == (result.pvalue, result.error)
    assert jv.pvalue(BOOTSTRAPPED, stats, key=KEY, seconds=0).draws == 64
    whole = jv.pvalue(BOOTSTRAPPED, stats, key=KEY, seconds=600)
    assert whole.draws == 9999
    assert abs(whole.pvalue - F.sf(2.3)) < 4 * whole.error


def test_a_sequential_pvalue_stops_by_its_rule_and_its_draws_give_it_again():
    def precise(tail, error):
        return error < 0.1 * tail

    for ratio, draws in ((1.1, 256), (2.3, 2048), (1e9, 5000)):
        result = sequential_pvalue(TEST, with_ratio(ratio), KEY, precise, draws=5000)
        again = jv.pvalue(TEST, with_ratio(ratio), key=KEY, draws=max(result.draws, 1000))
        assert (result.draws, result.is_floor) == (draws, ratio == 1e9)
        assert draws < 1000 or (result.pvalue, result.error) == (again.pvalue, again.error)
    assert not sequential_pvalue(TEST, with_ratio(1e9), KEY, precise, law="limit").is_floor


def correlated(key, params):
    """Whatever the parameters, the groups differ."""
    return MODEL.sample(key, params._replace(effect_cov=jnp.full((1, 1), 0.5)))


class Correlated(jv.OneWay):
    def sample(self, key, params):
        return correlated(key, params)


def test_a_generator_changes_the_data_and_a_subclass_its_simulated_law_too():
    size = jv.calibrate(KEY, TEST, 20_000, laws=("simulated",), sample=correlated)["simulated"]
    assert abs(size.rate - exact_power(0.5)) < 4 * size.error
    assert jv.power(KEY, TEST, params(9.0), 20_000, sample=correlated) == size
    test = Correlated(GROUPS, REPLICATES, method="reml").rank_test()
    result = jv.pvalue(test, with_ratio(4.0), key=KEY, draws=20_000)
    assert abs(result.pvalue - F.sf(4.0 / 2.5)) < 4 * result.error
    rate = jv.power(KEY, test, params(9.0), 20_000)
    assert abs(rate.rate - 0.05) < 4 * rate.error


def test_a_streamed_null_agrees_with_the_draws():
    kept, streamed = (jv.null_distribution(KEY, TEST, 300_001, stream=x) for x in (False, True))
    shares = [0, 0.3, 0.6, 0.95, 0.999, 1]
    assert_allclose(streamed.quantile(shares), kept.quantile(shares), rtol=1e-3)
    at = [-1, 0, 1e-9, 0.01, 2.7, 9, 1e30, np.nan]
    assert_allclose(streamed.sf(at), kept.sf(at), atol=2e-5)
    assert_array_equal(streamed.quantile([-0.1, 95]), np.nan)
    assert_allclose(jax.jit(streamed.sf)(2.7), streamed.sf(2.7))
    assert jv.null_distribution(KEY, Gappy(MODEL, 1e9), stream=True).quantile(0.5) == np.inf
    with pytest.raises(ValueError, match="never negative"):
        jv.null_distribution(KEY, Gappy(MODEL, -1.0), stream=True)


@pytest.mark.parametrize("most_kept", [10**9, 0])
def test_power_is_that_of_the_f_test(monkeypatch, most_kept):
    monkeypatch.setattr(rates, "_MOST_KEPT", most_kept)
    for effect, level in ((0.0, 0.05), (0.5, 0.05), (2.0, 0.01)):
        result = jv.power(KEY, TEST, params(effect), level=level)
        assert abs(float(result) - exact_power(effect, level=level)) < 4 * result.error < 0.025


def test_calibrate_finds_each_laws_exact_size():
    ratios = np.linspace(1, 6, 50_001)
    statistics = sum(DFS) * np.log((DFS[0] * ratios + DFS[1]) / sum(DFS)) - DFS[0] * np.log(ratios)
    limit, naive = F.sf(np.interp(exact.chi2(1).isf([0.1, 0.05]), statistics, ratios))
    sizes = jv.calibrate(KEY, TEST)
    assert list(sizes) == ["simulated", "limit", "chi-square"]
    for size, expected in zip(sizes.values(), (0.05, limit, naive), strict=True):
        assert abs(size.rate - expected) < 4 * size.error < 0.005


def test_a_bootstrap_test_has_its_size_even_at_a_small_level():
    size = jv.calibrate(KEY, BOOTSTRAPPED, 4000, level=0.004)["bootstrap"]
    assert abs(size.rate - 0.004) < 3.5 * (0.004 / 4000) ** 0.5


def test_sample_size_is_that_of_the_f_test():
    def design(groups):
        return MODEL.replace(groups=groups).rank_test()

    target = (exact_power(0.5, 15) + exact_power(0.5, 16)) / 2
    result = jv.sample_size(KEY, design, params(), target, 300_000)
    assert result.size == 16
    assert float(result.tried[15]) < target <= float(result.power)


@pytest.mark.parametrize("answer", [5, 6, 16, 17, 333, 70_000])
@pytest.mark.parametrize("sharpness", [0.3, 1, 500])
def test_the_search_finds_the_smallest_size_in_few_steps(monkeypatch, answer, sharpness):
    def design(size):
        if size < 5:
            raise ValueError("too small")
        return size

    def curve(key, test, size, *_, **__):
        assert test == size
        return 1 - 0.95 * (0.2 / 0.95) ** min(1e3, (size / (answer - 0.5)) ** min(sharpness, 30))

    monkeypatch.setattr(rates, "power", curve)
    result = jv.sample_size(KEY, design, lambda size: size)
    assert result.size == answer
    assert len(result.tried) <= (4 + np.log2(answer) / 2) * (1 if sharpness <= 1 else 3)
    with pytest.raises(ValueError, match="too small|power is only"):  # noqa: RUF043
        jv.sample_size(KEY, design, lambda size: size, largest=answer - 1)


def test_bad_arguments():
    stats = with_ratio(REPLICATES)
    calls = {
        "needs random numbers": lambda: jv.pvalue(TEST, stats),
        "no law 'best'.*'simulated'": lambda: jv.pvalue(TEST, stats, law="best"),
        "seconds must be": lambda: jv.pvalue(TEST, stats, key=KEY, seconds=np.nan),
        "read the clock": lambda: jax.jit(lambda k: jv.pvalue(TEST, stats, key=k, seconds=1))(KEY),
        "needs no simulation": lambda: jv.null_distribution(KEY, TEST, law="limit"),
        "pass params": lambda: jv.null_distribution(KEY, BOOTSTRAPPED),
        "one or the other": lambda: jv.null_distribution(KEY, TEST, law="simulated", params=1),
        "stream=True": lambda: jv.null_distribution(KEY, TEST, 10**13),
        "level must be": lambda: jv.power(KEY, TEST, params(), level=5),
        "draws must be": lambda: jv.calibrate(KEY, TEST, 0),
        "power must be": lambda: jv.sample_size(KEY, None, params(), 80),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
