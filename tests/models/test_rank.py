"""The null laws of the one-way model's rank tests."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jvarcomp as jv

KEY = jax.random.key(3)

# Sizes at 5% of the naive, limit and simulated laws, from an independent run of 40,000 data sets.
SIZES = [
    (jv.OneWay(10, 3, 3), 0, 3, 0, (0.006, 0.033, 0.049)),
    (jv.OneWay(10, 3, 3, method="reml"), 0, 3, 0, (0.010, 0.046, 0.049)),
    (jv.OneWay(10, 3, 4), 2, 4, 1e4, (0.004, 0.013, 0.053)),
    (jv.OneWay(10, 3, 4), 2, 4, 1, (0.000, 0.001, 0.009)),
    (jv.OneWay(200, 3, 4), 2, 4, 1, (0.010, 0.031, 0.045)),
    (jv.OneWay(10, 2, 4, errors="spherical"), 1, 4, 1e4, (0.004, 0.018, 0.050)),
    (jv.OneWay(2000, 2, 4, errors="spherical"), 1, 4, 1, (0.011, 0.045, 0.050)),
    (jv.OneWay(15, 1, 4, errors="spherical"), 0, 4, 0, (0.125, 0.126, 0.051)),
    (jv.OneWay(2000, 1, 4, errors="spherical"), 1, 2, 1, (0.070, 0.051, 0.051)),
]


@pytest.mark.parametrize(("model", "null", "alternative", "root", "expected"), SIZES)
def test_true_sizes(model, null, alternative, root, expected):
    size = model.responses
    params = jv.OneWayParams(np.zeros(size), np.diag(root * (np.arange(size) < null)), np.eye(size))
    rates = jv.calibrate(KEY, model.rank_test(null, alternative), 40_000, params=params)
    for law, rate in zip(("chi-square", "limit", "simulated"), expected, strict=True):
        error = np.hypot(rates[law].error, np.sqrt(rate * (1 - rate) / 40_000))
        assert abs(rates[law].rate - rate) < 3.5 * error + 0.0005, law


def test_one_response_gives_the_f_test():
    model, rng = jv.OneWay(5, 3), np.random.default_rng(2)
    data = rng.normal(size=(5, 3, 1)) + 0.6 * np.arange(5)[:, None, None]
    result = jv.pvalue(model.rank_test(), model.reduce(data), key=KEY, draws=400_000)
    assert result.law == "simulated"
    assert 0 < result.error < 1e-3
    assert abs(result.pvalue - stats.f_oneway(*data[..., 0]).pvalue) < 4 * result.error


def test_a_statistic_of_zero_has_a_pvalue_of_one():
    model = jv.OneWay(5, 3)
    flat = jv.OneWayStats(np.zeros(1), np.array([[1.0]]), np.array([[10.0]]))
    for law in model.rank_test().laws():
        result = jv.pvalue(model.rank_test(), flat, key=KEY, law=law, draws=400_000)
        assert (result.statistic, result.pvalue) == (0, 1)


def test_the_limit_that_is_no_chi_square_mixture():
    null = jv.null_distribution(KEY, jv.OneWay(9, 3, 2).rank_test(0, 1), 100_000, law="limit")
    y = np.array([0.3, 1, 2])
    exact = stats.norm.sf(np.sqrt(2) * y) + np.exp(-(y**2) / 2) * stats.norm.cdf(y) / np.sqrt(2)
    assert_allclose(null.sf(y**2), exact, atol=0.005)


def test_the_null_law_with_fewer_groups_than_responses():
    test = jv.OneWay(3, 5, 4, method="reml").rank_test(0, 3)
    data = np.random.default_rng(0).normal(size=(20_000, 3, 5, 4))
    raw = jax.jit(jax.vmap(lambda x: test.statistic(test.model.reduce(x))))(data)
    assert stats.ks_2samp(jv.null_distribution(KEY, test, 20_000).statistics, raw).pvalue > 1e-3
