"""The conditional law of a rank test, against raw data and a direct weighting of whole matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats as scipy_stats

import jvarcomp as jv
from jvarcomp.backend import arrays
from jvarcomp.sampling import keys

KEY = jax.random.key(0)
pytestmark = pytest.mark.xdist_group("conditional")


def truth(roots):
    return jv.OneWayParams(np.zeros(len(roots)), np.diag(roots), np.eye(len(roots)))


def direct_pvalue(observed, granted, df, error_df, statistic, draws=100_000):
    """The weighted tail, from Wishart matrices drawn whole."""
    size, rng = len(observed) - granted, np.random.default_rng(0)
    between, within = (
        scipy_stats.wishart(x, np.eye(size)).rvs(draws, rng).reshape(-1, size, size)
        for x in (df - granted, error_df)
    )
    noise = np.linalg.eigvals(np.linalg.solve(within, between)).real
    weights = np.sqrt(np.maximum(0, 1 - noise[:, :, None] / observed[:granted])).prod((1, 2))
    beyond = statistic(noise) >= statistic(observed[None, granted:])
    return (weights.max() + weights[beyond].sum()) / (weights.max() + weights.sum())


def likelihood_ratio(weight, error_df):
    def statistic(roots):
        roots = np.maximum(roots * error_df / weight, 1)
        pooled = (weight * roots + error_df) / (weight + error_df)
        return ((weight + error_df) * np.log(pooled) - weight * np.log(roots)).sum(1)

    return statistic


ROOTS = np.array([2.4, 1.7, 1.1, 0.2])
BETWEEN, WITHIN = np.diag(ROOTS), np.eye(4)
POINTS = np.linalg.qr(np.vander(np.arange(12.0), 5, increasing=True))[0][:, 1:] * np.sqrt(ROOTS / 3)
CASES = {
    "ml": (
        jv.OneWay(12, 3, 4).rank_test(2),
        jv.OneWayStats(np.zeros(4), BETWEEN, WITHIN),
        likelihood_ratio(12, 24),
    ),
    "multiway": (
        jv.MultiWay({"a": 12, "r": 3}, "a", responses=4).rank_test("a", 2),
        jv.MultiWayStats(np.zeros((1, 4)), np.stack([BETWEEN, WITHIN])),
        likelihood_ratio(11, 24),
    ),
    "relationship": (
        jv.Relationship(12, 3, 4, relations=2).relations_test(),
        jv.RelationshipStats(POINTS, WITHIN),
        lambda roots: np.log1p(roots).sum(1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_p_value_is_the_weighted_tail(name):
    test, stats, statistic = CASES[name]
    with arrays.on_numpy():
        ours, default = (jv.pvalue(test, stats, key=KEY, law=x) for x in ("conditional", None))
    assert abs(ours.pvalue - direct_pvalue(ROOTS, 2, 11, 24, statistic)) < 5 * ours.error < 0.02
    assert ours.pvalue + 20 * ours.error < default.pvalue


def test_compiled_traced_and_numpy_agree():
    test, stats, _ = CASES["ml"]

    def run(stats):
        result = jv.pvalue(test, stats, key=KEY, law="conditional", draws=5000)
        return result.pvalue, result.error

    with arrays.on_numpy():
        expected = run(stats)
    assert_allclose([run(stats), jax.jit(run)(stats)], [expected] * 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("test", "stats"),
    [
        (jv.OneWay(12, 3, 4).rank_test(), CASES["ml"][1]),
        (
            jv.Profile((9,), 2, 2).random_effect_test(),
            jv.ProfileStats(np.zeros((1, 2, 2)), BETWEEN),
        ),
        # Granted roots that are huge, and that leave the weights too few draws.
        (CASES["ml"][0], jv.OneWayStats(np.zeros(4), np.diag([1e9, 1e8, 1.1, 0.2]), WITHIN)),
        (CASES["ml"][0], jv.OneWayStats(np.zeros(4), BETWEEN / 1000, WITHIN)),
    ],
)
def test_it_falls_back_to_the_simulated_law(test, stats):
    with arrays.on_numpy():
        ours, default = (
            jv.pvalue(test, stats, key=KEY, law=x, draws=4000) for x in ("conditional", None)
        )
    assert_allclose(ours.pvalue, default.pvalue, rtol=1e-6)


def test_other_tests_say_what_it_is_for():
    test = jv.OneWay(12, 3, 4, errors="spherical").rank_test(1)
    with pytest.raises(ValueError, match="free errors"):
        jv.pvalue(test, CASES["ml"][1], key=KEY, law="conditional")


@pytest.mark.parametrize(("roots", "rank"), [([0.5, 0, 0], 1), ([5, 0.4, 0.3, 0.2, 0], 3)])
def test_interpolated_rates_match_a_p_value_for_each_raw_data_set(roots, rank):
    model, params = jv.OneWay(25, 3, len(roots)), truth(roots)
    test = model.rank_test(rank)
    with arrays.on_numpy():
        rate = jv.power(KEY, test, params, 40_000, law="conditional")
        stats = arrays.vmap(lambda key: model.reduce(model.sample(key, params)))(
            keys.split(keys.key(1), 6000)
        )
    observed = np.sort(np.linalg.eigvals(np.linalg.solve(stats.within, stats.between)).real)[
        :, ::-1
    ]
    between, within = (
        scipy_stats.wishart(x, np.eye(2)).rvs(4000, np.random.default_rng(x))
        for x in (24 - rank, 50)
    )
    noise = np.linalg.eigvals(np.linalg.solve(within, between)).real
    statistic = likelihood_ratio(25, 50)
    drawn, rejected = statistic(noise), []
    for row, value in zip(observed, statistic(observed[:, rank:]), strict=True):
        links = np.maximum(0, 1 - noise.T[:, None] / row[:rank, None])
        weights = np.sqrt(links.prod((0, 1)))
        rejected.append(weights @ (drawn >= value) < 0.05 * weights.sum())
    assert abs(rate.rate - np.mean(rejected)) < 4 * np.sqrt(rate.rate / 3000)


def test_a_study_gives_the_published_size_and_power():
    def design(third):
        model = jv.OneWay(25, 3, 4)
        return model.rank_test(2), truth([0.3, 0.3, 0.3, 0] if third else [0.5, 0.5, 0, 0])

    laws = ("simulated", "conditional")
    table = jv.study(KEY, design, {"third": [False, True]}, draws=40_000, laws=laws, coverage=False)
    rates = np.array(table["value"])[np.isin(table["quantity"], laws)]
    assert_allclose(rates, [0.008, 0.049, 0.025, 0.127], atol=0.006)
