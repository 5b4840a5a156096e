"""Incomplete data against the dense density, the closed forms and brute force."""

import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.models.incomplete.general import General
from tests.cases import covariance, gaussian, growth, multiway, oneway, profile, twoway
from tests.cases.incomplete import complete, dense, holes, observed_part, padded_shape, truth

KEY = jax.random.key(3)


@pytest.fixture(autouse=True)
def _compile_nothing():
    """The contract's tests hold the compiled route to the same oracle."""
    with on_numpy():
        yield


def with_truth(module, model):
    return model, truth(module, model)


def one_way(model, error_cov):
    return model, oneway.case("", model, error_cov).params


SHAPE = covariance(3, 3)
LEVELS = {"a": 5, "b": 4, "c": 3, "d": 2}
MODELS = {
    "oneway": one_way(jv.OneWay(7, 5, 3, rank=2, method="reml"), covariance(2, 3)),
    "oneway-scalar": one_way(jv.OneWay(9, 4), np.eye(1)),
    "oneway-shape": one_way(jv.OneWay(8, 2, 3, errors="spherical", error_shape=SHAPE), 2 * SHAPE),
    "profile": with_truth(profile, jv.Profile((5, 3, 6), 4, 2, method="reml")),
    "profile-scalar": with_truth(profile, jv.Profile((6, 4), 3, shifted=False, method="reml")),
    "profile-free": with_truth(profile, jv.Profile((9, 7), 2, 2, errors="unstructured")),
    "growth": with_truth(growth, growth.MODEL.replace(method="residual", random_terms=3)),
    "growth-fixed": with_truth(growth, growth.MODEL.replace(random_terms=0, covariates=None)),
    "growth-free": with_truth(growth, growth.FREE.replace(constraints=growth.EQUAL, method="reml")),
    "twoway": with_truth(twoway, twoway.GENERAL.replace(method="reml")),
    "nested": with_truth(multiway, jv.MultiWay(LEVELS, "a/b", "c*d", method="reml")),
    "crossed": with_truth(multiway, jv.MultiWay(LEVELS, "a*b + c", responses=2, mean="zero")),
}


def as_numpy(tree):
    return jax.tree.map(np.asarray, tree)


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def draw(model, params, seed=0):
    """Complete data, drawn from the dense covariance."""
    mean, cov, _ = complete(model, params)
    values = mean + np.linalg.cholesky(cov) @ np.random.default_rng(seed).normal(size=len(mean))
    return values.reshape(padded_shape(model))


@functools.cache
def setup(name, share=0.25):
    whole, params = MODELS[name]
    model = jv.Incomplete(whole, holes(whole, 1, share))
    return model, params, np.where(model.observed, draw(whole, params), np.nan)


def statistics(model, data):
    return jv.IncompleteStats(data[model.observed].ravel())


def fitted(model, data):
    return as_numpy(model.fit(statistics(model, data)))


@pytest.mark.parametrize("name", MODELS)
def test_loglik_is_the_dense_density(name):
    model, params, data = setup(name)
    value = model.loglik(params, statistics(model, data))
    assert_allclose(value, dense(model, params, data), rtol=1e-11)


def test_sparsely_crossed_factors_have_the_dense_density():
    """With this many levels the links are listed in pairs, and not as a matrix."""
    rng, levels = np.random.default_rng(0), {"first": 150, "second": 120, "pupil": 400}
    index = (rng.integers(0, 150, 400), rng.integers(0, 120, 400), np.arange(400))
    model = jv.Incomplete(jv.MultiWay(levels, ["first", "second"], method="reml"), index)
    assert model.arrangement.solver.plan.sparsities[0].columns is not None
    variances, data = {"first": 2.0, "second": 0.5, "residual": 0.7}, rng.normal(size=(400, 1))
    cov = sum(v * np.equal.outer(x, x) for v, x in zip(variances.values(), index, strict=True))
    params = jv.MultiWayParams(np.ones((1, 1)), {x: np.array([[v]]) for x, v in variances.items()})
    expected = multiway.restricted(data[:, 0], np.ones((400, 1)), cov)
    assert_allclose(model.loglik(params, model.reduce(data)), expected, rtol=1e-11)
    seen, place = np.unique(index[1], return_inverse=True)
    assert_array_equal(model.levels["second"], [seen])
    effects = 0.5 * np.bincount(place, np.linalg.solve(cov, data[:, 0] - 1))
    assert_allclose(model.predict(params, data)["second"][:, 0], effects, atol=1e-11)


@pytest.mark.parametrize(
    "name", ["oneway", "oneway-shape", "profile", "growth", "twoway", "nested", "crossed"]
)
def test_with_nothing_missing_it_is_the_closed_form(name):
    whole, params = MODELS[name]
    model, data = jv.Incomplete(whole, np.ones(len(draw(whole, params)), bool)), draw(whole, params)
    ours, theirs = fitted(model, data), whole.fit(whole.reduce(data))
    assert_allclose(flat(ours), flat(theirs), atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("name", ["oneway", "growth"])
def test_units_and_offsets_change_nothing(name):
    model, _, data = setup(name)
    model, units = model.as_ml(), np.array([1e-9, 1, 1e11] if name == "oneway" else [1e-120])
    before, after = fitted(model, data), fitted(model, (data + 1e5 * (name == "oneway")) * units)
    assert before[2:] == after[2:]
    shift = np.log(np.broadcast_to(units, data.shape)[model.observed]).sum()
    assert_allclose(after.loglik + shift, before.loglik, atol=1e-8)
    for field in ("effect_cov", "error_cov"):
        back = getattr(after.params, field) / np.outer(units, units)
        assert_allclose(back.squeeze(), getattr(before.params, field), atol=1e-8)


def test_indices_in_any_order_give_the_mask_s_fit():
    model, _, data = setup("oneway")
    order = np.random.default_rng(0).permutation(model.observed.sum())
    listed = jv.Incomplete(model.model, tuple(x[order] for x in np.nonzero(model.observed)))
    fit = listed.fit(listed.reduce(data[listed.observed]))
    assert_allclose(flat(fit), flat(fitted(model, data)), atol=1e-9)


@pytest.mark.parametrize("name", ["oneway", "growth"])
def test_predictions_and_the_means_covariance_are_the_dense_ones(name):
    model, params, data = setup(name)
    whole = model.model.replace(method="ml")
    places, mean, cov, design = observed_part(jv.Incomplete(whole, model.observed), params)
    scores = np.zeros(data.shape)
    scores.flat[places] = np.linalg.solve(cov, data.flat[places] - mean)
    if name == "oneway":
        expected = scores.sum(1) @ params.effect_cov
    else:
        expected = scores @ whole.within_design @ params.effect_cov
        expected += whole.between_design @ params.coefficients
    assert_allclose(model.predict(params, data), expected, atol=1e-10)
    inverse = np.linalg.inv(design.T @ np.linalg.solve(cov, design))
    assert_allclose(model.mean_covariance(params), inverse, atol=1e-9)


def test_samples_have_the_dense_law_and_nan_elsewhere():
    for name in ("profile", "growth"):
        model, params, _ = setup(name)
        samples = np.asarray(jax.vmap(model.sample, (0, None))(jax.random.split(KEY, 4000), params))
        assert_array_equal(np.isnan(samples[0]), ~model.observed)
        _, mean, cov, _ = observed_part(model, params)
        white = np.linalg.solve(np.linalg.cholesky(cov), (samples[:, model.observed] - mean).T)
        assert abs(white.mean(1)).max() < 4.5 / np.sqrt(4000)
        assert abs(np.cov(white) - np.eye(len(cov))).max() < 6 / np.sqrt(4000)


SIZES = np.array([60, 45, 1, 1, 2, 1])
GROUP = np.repeat(np.arange(6), SIZES)
LOPSIDED = jv.Incomplete(jv.OneWay(6, 60), np.arange(60) < SIZES[:, None])


def profiled(values, ratios):
    """The one-way log-likelihood at each variance ratio, maximised over the rest."""
    means, ratios = np.bincount(GROUP, values) / SIZES, np.atleast_1d(ratios)[:, None]
    weights = SIZES / (1 + SIZES * ratios)
    centre = (weights * means).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
    squares = np.sum((values - means[GROUP]) ** 2) + (weights * (means - centre) ** 2).sum(1)
    variance = 2 * np.pi * np.e * squares / len(values)
    return -(len(values) * np.log(variance) + np.log1p(SIZES * ratios).sum(1)) / 2


def test_the_higher_of_two_maxima_is_found_and_the_boundary_is_exact():
    rng, grid, winners = np.random.default_rng(0), np.append(0, np.logspace(-5, 3, 4000)), []
    for _ in range(100):
        values = rng.normal(size=len(GROUP)) + 1.7 * (rng.normal(size=6) * (SIZES < 3))[GROUP]
        fit, curve = as_numpy(LOPSIDED.fit(jv.IncompleteStats(values))), profiled(values, grid)
        assert curve.max() - 1e-9 < fit.loglik < curve.max() + 1e-4
        at_zero = curve.argmax() == 0
        assert (fit.params.effect_cov == 0) == at_zero == (fit.status == jv.Status.BOUNDARY)
        if curve[1] < curve[0] and (np.diff(curve) > 0).any():
            winners.append(at_zero)
    assert 3 < sum(winners) < len(winners) - 3


@pytest.mark.parametrize("ratio", [1e4, 1e16])
def test_a_huge_variance_ratio_keeps_its_digits(ratio):
    rng = np.random.default_rng(1)
    values = rng.normal(size=len(GROUP)) + ratio**0.5 * rng.normal(size=6)[GROUP]
    best = optimize.minimize_scalar(lambda x: -profiled(values, ratio * np.exp(x))[0], (-1, 1))
    fit = as_numpy(LOPSIDED.fit(jv.IncompleteStats(values)))
    assert fit.status == jv.Status.INTERIOR
    assert_allclose(fit.loglik, -best.fun, atol=1e-6)
    assert_allclose(fit.params.effect_cov / fit.params.error_cov, ratio * np.exp(best.x), rtol=1e-5)


def test_data_with_no_error_or_with_a_hole_is_degenerate():
    for values in (np.full(len(GROUP), 0.1), 0.1 * GROUP, np.where(GROUP == 2, np.nan, GROUP)):
        assert LOPSIDED.fit(jv.IncompleteStats(values)).status == jv.Status.DEGENERATE
    model = setup("oneway")[0]
    values = draw(*MODELS["oneway"])
    for last in (0.3, 2 * values[..., 0]):
        values[..., 2] = last
        assert fitted(model, values).status == jv.Status.DEGENERATE


def test_tests_are_likelihood_ratios_of_models_fitted_apart():
    model, _, data = setup("growth")
    model = jv.Incomplete(model.model.replace(method="reml"), model.observed)
    whole, stats = model.model, statistics(model, data)
    for test, larger, null, df in [
        (model.random_terms_test(1), whole, whole.replace(random_terms=1), 5),
        (model.group_test(), whole.as_ml(), whole.group_test().null, 9),
    ]:
        apart = [jv.Incomplete(x, model.observed) for x in (larger, null)]
        fits = [fitted(x, data) for x in apart]
        values = [dense(x, fit.params, data) for x, fit in zip(apart, fits, strict=True)]
        assert_allclose(test.statistic(stats), 2 * (values[0] - values[1]), atol=1e-8)
        assert_allclose(flat(test.null.fit(stats)), flat(fits[1]), atol=1e-7)
        assert test.laws()["chi-square"].df == df


def test_the_bootstrap_has_the_law_of_raw_null_data_and_its_atom():
    test, rng = LOPSIDED.rank_test(0), np.random.default_rng(2)
    grid = np.append(0, np.logspace(-5, 3, 400))
    curves = np.array([profiled(x, grid) for x in rng.normal(size=(3000, len(GROUP)))])
    expected = 2 * (curves.max(1) - curves[:, 0])
    params = jv.OneWayParams(np.array([5.0]), np.zeros((1, 1)), np.array([[3.0]]))
    ours = np.asarray(jv.null_distribution(KEY, test, 3000, params=params).statistics)
    for point in (0, 0.3, 1, 2):
        share = np.mean(expected > point)
        assert abs(np.mean(ours > point) - share) < 4 * np.sqrt(2 * share / 3000)
    flat_groups = rng.normal(size=len(GROUP))
    flat_groups -= (np.bincount(GROUP, flat_groups) / SIZES)[GROUP]
    assert jv.pvalue(test, jv.IncompleteStats(flat_groups), key=KEY, draws=3000).pvalue == 1


def test_an_empty_cell_of_an_interaction_is_refused_or_held_at_zero():
    whole, params = MODELS["nested"]
    observed = np.ones(whole.shape, bool)
    observed[:, :, 2, 1] = False
    with pytest.raises(jv.PatternError, match=r"cannot identify mean\[5,0\]"):
        jv.Incomplete(whole, observed)
    model, data = jv.Incomplete(whole, observed, drop_aliased=True), draw(whole, params)
    assert model.aliased == ("mean[5,0]",)
    assert model.space().mean.size == 5
    assert model.fixed_test("c:d").df == 1
    fit = fitted(model, data)
    places, _, cov, design = observed_part(model, fit.params)
    assert fit.params.mean[5] == 0
    assert_allclose(fit.loglik, multiway.restricted(data.flat[places], design[:, :5], cov))


def test_a_test_of_the_structure_compares_two_arrangements():
    whole, params = MODELS["profile-scalar"]
    model = jv.Incomplete(whole, holes(whole, 1, 0.1))
    test, data = model.structure_test(), draw(whole, params)
    values = [dense(x, fitted(x, data).params, data) for x in (test.model, test.null)]
    assert_allclose(test.statistic(model.reduce(data)), 2 * (values[0] - values[1]))


@pytest.mark.parametrize("name", MODELS)
def test_a_pattern_read_from_the_data_is_the_fixed_one(name):
    model, params, data = setup(name, 0.08)
    varying = jv.Incomplete(model.model)
    stats = varying.reduce(data)
    assert_allclose(varying.loglik(params, stats), dense(model, params, data), rtol=1e-11)
    assert_allclose(flat(varying.fit(stats)), flat(fitted(model, data)), atol=1e-7, equal_nan=False)
    data = data.copy()
    data[1:] = np.nan
    assert varying.fit(varying.reduce(data)).status == jv.Status.DEGENERATE
    assert np.isfinite(varying.as_ml().loglik(params, varying.reduce(data)))


@pytest.mark.parametrize("name", [x for x in MODELS if x != "crossed"])
def test_pointwise_terms_are_each_unit_s_dense_density(name):
    model, params, data = setup(name)
    observed = model.observed.copy()
    observed[1] = name == "nested" and observed[1]
    model = jv.Incomplete(model.model.as_ml(), observed)
    places, mean, cov, _ = observed_part(model, params)
    units = [np.flatnonzero(places // data[0].size == i) for i in range(len(data))]
    expected = [
        gaussian(data.flat[places[x]], mean[x], cov[np.ix_(x, x)]) if len(x) else 0 for x in units
    ]
    assert_allclose(model.pointwise_loglik(params, data), expected, rtol=1e-11)


def test_crossed_terms_have_no_pointwise_terms():
    model, params, data = setup("crossed")
    with pytest.raises(ValueError, match="crossed with c, so there are no independent units"):
        model.pointwise_loglik(params, data)


@pytest.mark.parametrize("name", [x for x in MODELS if x != "growth"])
def test_it_is_a_plain_mixed_model(name):
    model, _, data = setup(name, 0.08)
    if name == "oneway-shape":
        model = jv.Incomplete(model.model.replace(error_shape=np.diag([1, 3, 0.2])), model.observed)
    general, fit = General(model), fitted(model, data)
    stats = general.stats(statistics(model, data))
    own = general.model.fit(stats)
    assert general.model.unidentified() is None
    assert_allclose(flat(general.fit(fit, stats)), flat(own), atol=1e-7, equal_nan=False)
    spread = general.mean_map @ general.model.expand(own.params, stats).covariance
    assert_allclose(spread @ general.mean_map.T, model.mean_covariance(fit.params), atol=1e-7)
    back = general.params(jax.tree.map(lambda x: x[None, None], own.params.components))
    assert_allclose(flat(back[-1]), flat(fit.params[-1]), atol=1e-7)


def test_a_statistic_of_many_float32_values_is_right_or_refused():
    rng, whole = np.random.default_rng(0), jv.Profile((20_000, 20_000), 4)
    data = np.float32(rng.normal(size=(40_000, 4, 1)) + rng.normal(size=(40_000, 1, 1)))
    model = jv.Incomplete(whole, np.ones(40_000, bool))
    test, stats = model.group_test(), model.reduce(data)
    expected = whole.group_test().statistic(whole.reduce(np.float64(data)))
    assert_allclose(test.statistic(stats), expected, rtol=1e-5)
    with pytest.raises(ValueError, match="limited to 100,000 values"):
        jax.eval_shape(test.statistic, stats)


def test_the_values_of_other_cells_are_refused():
    model, _, data = setup("oneway-scalar")
    stats = model.reduce(data)
    with pytest.raises(ValueError, match="values of other cells"):
        jv.Incomplete(model.model, model.observed[::-1]).fit(stats)
    listed = jv.Incomplete(model.model.replace(method="reml"), np.nonzero(model.observed))
    assert listed.as_ml().fit(stats).loglik == model.fit(stats).loglik


@pytest.mark.parametrize("sizes", [(1, 4, 1), (3, 2, 5)])
def test_a_model_too_small_to_fit_has_a_likelihood(sizes):
    whole, params = one_way(jv.OneWay(*sizes), covariance(2, sizes[2]))
    model, data = jv.Incomplete(whole, holes(whole)), draw(whole, params)
    assert_allclose(model.loglik(params, model.reduce(data)), dense(model, params, data))
    with pytest.raises(ValueError, match=re.escape(whole.shortfall)):
        model.fit(model.reduce(data))
