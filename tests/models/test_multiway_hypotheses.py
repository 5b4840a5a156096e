"""Tests of the multi-way model's terms: their values, and their sizes by simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats as laws

import jvarcomp as jv
from tests.cases.multiway import dense_loglik, truth

KEY = jax.random.key(3)
THREE_WAY = jv.MultiWay({"a": 6, "b": 5, "c": 4}, "a*b + a*c + b*c", method="reml")


def mean_square(data, axes):
    """The textbook mean square of the interaction of these axes."""
    effect = data
    for axis in range(data.ndim - 1):
        mean = effect.mean(axis, keepdims=True)
        effect = effect - mean if axis in axes else np.broadcast_to(mean, effect.shape)
    rows = effect.reshape(-1, data.shape[-1])
    return rows.T @ rows / np.prod([data.shape[axis] - 1 for axis in axes])


def noise(model):
    return np.random.default_rng(0).normal(size=model.shape)


def test_each_term_meets_its_own_error_stratum():
    model = jv.MultiWay({"block": 6, "variety": 3, "nitro": 4}, "block/variety", "variety*nitro")
    tests = [model.fixed_test("variety"), model.fixed_test("nitro:variety")]
    tests += [model.random_test("block"), model.random_test("block:variety")]
    assert [x.df for x in tests] == [(2, 10), (6, 45), (5, 10), (10, 45)]
    assert [x.error for x in tests] == [("block:variety",), ("residual",)] * 2
    data = noise(model)
    result = jv.pvalue(tests[0], model.reduce(data))
    ratio = (mean_square(data, [1]) / mean_square(data, [0, 1])).item()
    assert result.law == "exact"
    assert_allclose([result.statistic, result.pvalue], [ratio, laws.f.sf(ratio, 2, 10)])


def test_a_term_held_at_zero_joins_the_error():
    model = jv.MultiWay({"a": 6, "b": 3, "c": 4}, "a/b", "c", ranks={"a:b": 0}, omit="c")
    assert model.random_test("a").df == (5, 66)
    with pytest.raises(ValueError, match="holds a:b at zero"):
        model.random_test("a:b")
    with pytest.raises(ValueError, match="a is not one of the fixed terms"):
        model.fixed_test("a")


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_null_of_a_fixed_test_is_the_model_without_the_term(method):
    full = jv.MultiWay({"a": 6, "b": 3, "c": 4}, "a/b", "b + c", method=method)
    data, null = noise(full), full.fixed_test("b").null
    fit, plain = null.fit(full.reduce(data)), full.replace(fixed="c")
    assert_allclose(fit.loglik, dense_loglik(plain, jax.device_get(fit.params), data))
    assert_allclose(fit.loglik, plain.fit(plain.reduce(data)).loglik)


def test_a_main_effect_is_averaged_over_its_interaction_with_or_without_missing_cells():
    null = jv.MultiWay({"a": 4, "b": 3, "c": 2}, "a", "b*c").fixed_test("b").null
    params, data = truth(null), noise(null)
    means = np.asarray(null.cell_means(params))
    assert_allclose(means.mean((0, 2)), means.mean())
    padded = jv.Incomplete(null, np.ones(null.shape, bool))
    assert_allclose(*(x.loglik(params, x.reduce(data)) for x in (null, padded)))


def test_without_an_exact_test_the_bootstrap_holds_its_level():
    test, data = THREE_WAY.random_test("a"), noise(THREE_WAY)
    assert (test.df, test.error, list(test.laws())) == (None, ("a:b", "a:c"), ["bootstrap"])
    a, ab, ac, abc = (mean_square(data, x).item() for x in ([0], [0, 1], [0, 2], [0, 1, 2]))
    assert_allclose(test.statistic(THREE_WAY.reduce(data)), (a + abc) / (ab + ac))
    size = jv.calibrate(KEY, test, 1500, level=0.1)["bootstrap"]
    assert abs(size.rate - 0.1) < 3 * size.error


def test_a_rank_test_with_no_error_stratum_compares_two_fits():
    model = jv.MultiWay({"a": 6, "b": 5, "c": 4}, "a + a:b + a:c", method="reml")
    test, data = model.rank_test("a"), noise(model) + np.arange(6)[:, None, None, None]
    stats = model.reduce(data)
    both = [
        dense_loglik(model, jax.device_get(x.fit(stats).params), data) for x in (model, test.null)
    ]
    assert list(test.laws()) == ["bootstrap"]
    assert both[0] > both[1] + 1
    assert_allclose(test.statistic(stats), 2 * (both[0] - both[1]))


def test_wilks_test_of_a_fixed_term():
    model = jv.MultiWay({"a": 6, "b": 4, "c": 3}, "a/b", "b", responses=2)
    data = noise(model)
    effect, error = 3 * mean_square(data, [1]), 15 * mean_square(data, [0, 1])
    root = np.sqrt(np.linalg.det(error) / np.linalg.det(error + effect))
    wanted = laws.f.sf((1 - root) / root * 14 / 3, 6, 28)  # Exact for two responses.
    assert_allclose(jv.pvalue(model.fixed_test("b"), model.reduce(data)).pvalue, wanted)


def test_with_one_factor_the_rank_test_is_the_one_way_models():
    model, plain = (
        jv.MultiWay({"a": 7, "r": 4}, "a", responses=3),
        jv.OneWay(7, 4, 3, method="reml"),
    )
    data = noise(model) + noise(model)[::-1, :1]
    wanted = plain.rank_test(1, 2).statistic(plain.reduce(data))
    assert wanted > 0.5
    assert_allclose(model.rank_test("a", 1, 2).statistic(model.reduce(data)), wanted)


def test_the_simulated_law_of_a_rank_has_its_size():
    test = jv.MultiWay({"a": 6, "b": 4, "c": 3}, "a*b", responses=2).rank_test("a", 1)
    params = truth(test.null)
    params.components["a"] *= 1e4
    size = jv.calibrate(KEY, test, 20_000, params=params, laws=("simulated",))["simulated"]
    assert abs(size.rate - 0.05) < 3.5 * size.error
