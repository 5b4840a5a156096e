"""The growth curve model, against pinned values, lme4, dense algebra and simulation."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jvarcomp as jv
from tests.cases import attempt, covariance
from tests.cases.growth import subject_cov

CASE = json.loads((Path(__file__).parents[1] / "data/values-profile-growth.json").read_text())
GIVEN, EXPECTED = ({**CASE["growth_binding"][x]} for x in ("inputs", "expected"))
MODEL = jv.GrowthCurve(GIVEN["A"], np.transpose(GIVEN["B"]), 2, GIVEN["C"])
DATA = np.array(GIVEN["X"])
METHODS = {"ml": "ML", "residual": "residual_ML", "reml": "REML"}
KEY = jax.random.key(8)

AGES = np.array([8.0, 10, 12, 14])
DENTAL = np.loadtxt(
    Path(jv.__file__).with_name("examples") / "dental.csv", delimiter=",", skiprows=1, usecols=3
).reshape(27, 4)
MALE = np.arange(27) < 16


def dental(terms, method="ml", within=None):
    within = np.vander(AGES - 11, 2, increasing=True) if within is None else within
    model = jv.GrowthCurve(MALE, within, terms, np.ones(27), method=method)
    fit = model.fit(model.reduce(DENTAL))
    return jax.device_get(fit.params), -2 * float(fit.loglik)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("terms", [0, 1, 2])
def test_reference_estimates(terms, method):
    fit = MODEL.replace(random_terms=terms, method=method).fit(MODEL.reduce(DATA))
    wanted = EXPECTED[f"s={terms}"][METHODS[method]]
    pinned = EXPECTED["Xi"], EXPECTED["Theta"], wanted["Delta_s"], wanted["sigma2"]
    for ours, theirs in zip(fit.params, pinned, strict=True):
        assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=0, atol=1e-6)
    assert_allclose(-2 * float(fit.loglik), wanted["dev"], rtol=0, atol=1e-6)
    assert int(fit.rank) == wanted["rank"]
    assert int(fit.status) == (jv.Status.BOUNDARY if terms == 2 else jv.Status.INTERIOR)


def test_reference_unstructured_fit():
    fit = MODEL.replace(random_terms=0, errors="unstructured").fit(MODEL.reduce(DATA))
    assert_allclose(fit.params.coefficients, EXPECTED["Xi_unstructured"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("terms", [0, 1])
def test_reference_statistics(terms):
    wanted, data = EXPECTED[f"test s={terms} t={terms + 1}"], MODEL.reduce(DATA)
    for method in ("ml", "residual"):
        value = MODEL.replace(method=method).random_terms_test(terms, terms + 1).statistic(data)
        assert_allclose(value, wanted[f"constrained_LR_{METHODS[method]}"], rtol=0, atol=1e-6)
    for method, rows in (("ml", 12), ("reml", 10)):
        test = MODEL.replace(method=method).random_terms_test(terms, terms + 1, "relaxed")
        result = jv.pvalue(test, data)
        assert_allclose(float(result.statistic) / rows, wanted["minus_log_lambda_relaxed"], 1e-8)
        assert_allclose(result.pvalue, wanted["p_exact"], rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "method", "variance", "effects", "deviance"),
    [
        # lmer(distance ~ 0 + factor(age) + male + male:t + (1 | child)), or (t | child), with
        # t = age - 11. The residual row is the ML row times 27 / 26.
        (1, "ml", 1.851929, [3.036229], 427.653618),
        (1, "residual", 1.923157, [3.153007], 415.739589),
        (1, "reml", 1.948133, [3.292115], 430.022043),
        (2, "ml", 1.682202, [3.078660, 0.063095, 0.025459], 426.725343),
        (2, "reml", 1.746902, [3.342422, 0.068142, 0.030990], 428.957236),
    ],
)
def test_dental_against_lme4(terms, method, variance, effects, deviance):
    params, value = dental(terms, method)
    ours = [params.error_cov, *params.effect_cov[np.triu_indices(terms)], value]
    assert_allclose(ours, [variance, *effects, deviance], rtol=0, atol=1e-6)
    assert_allclose(params.coefficients, [[2.3210227, 0.3048295]], rtol=0, atol=1e-7)


def test_the_printed_symmetric_root_changes_the_model():
    raw = np.vander(AGES, 2, increasing=True)
    printed = raw @ np.linalg.inv(linalg.sqrtm(raw.T @ raw))
    assert_allclose([dental(1, within=x)[1] for x in (raw, printed)], [427.65, 477.87], atol=0.005)


def test_the_printed_variance_is_neither_ml_nor_reml():
    """(6.12) is called ML, and REML once the first stratum's weight alone is changed."""
    model = jv.GrowthCurve(MALE, np.vander(AGES - 11, 2, increasing=True), 1, np.ones(27))
    printed = float(model.strata(model.reduce(DENTAL))[1]) / (26 * 3)
    ours = [dental(1, method)[0].error_cov for method in ("ml", "reml")]
    assert_allclose([printed, *ours], [1.9232, 1.8519, 1.9481], atol=5e-5)


def test_moments_of_the_estimators_on_raw_data():
    """The unbiased estimates, the printed (7.5), and both estimators' covariances."""
    model, draws = MODEL.replace(random_terms=1), 40_000
    free = MODEL.replace(random_terms=0, errors="unstructured")
    params = jv.GrowthCurveParams(np.ones((2, 3)), np.ones((2, 5)), np.array([[0.6]]), 2.0)
    whole = subject_cov(model, params)
    mean = model.between_design @ params[0] @ model.within_design.T + model.covariates @ params[1]
    data = mean + np.random.default_rng(0).multivariate_normal(np.zeros(5), whole, (draws, 12))

    def estimates(data):
        data = model.reduce(data)
        return model.unbiased(data), model.strata(data)[1], free.fit(data).params.coefficients

    unbiased, errors, adjusted = jax.device_get(jax.jit(jax.vmap(estimates))(data))
    for values, truth in [*zip(unbiased, params, strict=True), (adjusted, params[0])]:
        assert (abs(values.mean(0) - truth) < 4 * values.std(0) / np.sqrt(draws)).all()
    assert_allclose(errors.mean() / (10 * 4) / params.error_cov, 0.9, atol=0.005)
    unstructured = params._replace(effect_cov=np.zeros((0, 0)), error_cov=whole)
    exact = [model.coefficient_covariance(params), free.coefficient_covariance(unstructured)]
    for values, cov in zip((unbiased.coefficients, adjusted), exact, strict=True):
        white = np.linalg.solve(
            np.linalg.cholesky(np.reshape(cov, (6, 6))), values.reshape(-1, 6).T
        )
        assert_allclose(np.cov(white), np.eye(6), atol=0.035)
    assert_allclose(exact[1], model.efficiency_ratio * np.asarray(exact[0]), atol=1e-12)
    assert_allclose(model.efficiency_ratio, 1.4)


def test_predictions_by_dense_algebra():
    params = jv.GrowthCurveParams(np.ones((2, 3)), np.ones((2, 5)), covariance(1, 2), 0.4)
    expected = MODEL.between_design @ params.coefficients
    misses = DATA - expected @ MODEL.within_design.T - MODEL.covariates @ params.covariate_effects
    weights = np.linalg.solve(subject_cov(MODEL, params), MODEL.within_design[:, :2])
    expected[:, :2] += misses @ weights @ params.effect_cov
    assert_allclose(MODEL.predict(params, DATA), expected, atol=1e-11)


def test_statistics_are_differences_of_fits_that_meet_the_dense_density():
    data = MODEL.reduce(DATA)
    tests = [MODEL.group_test(), MODEL.replace(method="reml").structure_test()]
    for test in tests:
        gain = float(test.model.fit(data).loglik) - float(test.null.fit(data).loglik)
        assert_allclose(test.statistic(data), 2 * gain, rtol=1e-10)
    assert not np.any(tests[0].null.fit(data).params.coefficients)


def test_groups_share_a_curve_however_they_are_coded():
    indicators = np.repeat(np.eye(3), (3, 4, 5), axis=0)
    values = []
    for between in (indicators, indicators @ [[1, 0, 0], [1, 1, 0], [1, 0, 7]]):
        model = jv.GrowthCurve(between, MODEL.within_design, 1)
        values.append(float(model.group_test().statistic(model.reduce(DATA))))
    common = jv.GrowthCurve(np.ones(12), MODEL.within_design, 1)
    apart, together = (float(x.fit(x.reduce(DATA)).loglik) for x in (model, common))
    assert_allclose(values, 2 * (apart - together), rtol=1e-10)


def test_the_f_test_is_that_of_the_analysis_of_variance():
    model = jv.GrowthCurve(np.ones(12), np.eye(5)[:, ::-1].cumsum(1)[:, ::-1], 1)
    result = jv.pvalue(model.random_terms_test(form="F"), model.reduce(DATA))
    errors = DATA - DATA.mean(0) - DATA.mean(1, keepdims=True) + DATA.mean()
    ratio = 5 * DATA.mean(1).var(ddof=1) / ((errors**2).sum() / 44)
    assert_allclose([result.statistic, result.pvalue], [ratio, stats.f.sf(ratio, 11, 44)], 1e-9)


def test_bounds_follow_the_paper_and_hold():
    model, rng, closed = MODEL.replace(method="residual"), np.random.default_rng(1), []
    test, relaxed = (model.random_terms_test(1, 2, x) for x in ("constrained", "relaxed"))
    for spread in np.linspace(0, 1.5, 80):
        effects = spread * rng.normal(size=(12, 2)) @ model.within_design[:, :2].T
        data = model.reduce(rng.normal(size=(12, 5)) + effects * spread)
        value, (lower, upper) = float(test.statistic(data)), map(float, test.bounds(data))
        assert lower - 1e-9 <= value <= upper + 1e-9
        closed.append(lower == upper)
        logs = []
        for each in (test.null, model):
            (leading, errors), rest = jax.device_get(each.strata(data)), 5 - each.random_terms
            ratio = min(np.linalg.eigvalsh(leading)[0] / (errors / rest), 1)
            logs.append(10 * rest * (np.log(ratio) + 1 / ratio - 1))
        middle = float(relaxed.statistic(data))
        assert_allclose([lower, upper], [max(middle - logs[1], 0), middle + logs[0]], atol=1e-8)
    assert 10 < sum(closed) < 70


def test_units_origins_and_order_change_no_statistic():
    order = np.random.default_rng(2).permutation(12)
    times = np.vander(2000 + 1e-1 * np.arange(1, 6), 3, increasing=True)
    moved = jv.GrowthCurve(MODEL.between_design[order], times, 2, MODEL.covariates[order] * 1e6)
    data, other = MODEL.reduce(DATA), moved.reduce(1e-7 * DATA[order] + 0.1)
    for form in ("constrained", "relaxed"):
        values = [
            x.random_terms_test(1, 2, form).statistic(y) for x, y in ((MODEL, data), (moved, other))
        ]
        assert_allclose(*values, rtol=1e-6)


def test_data_on_its_curves_is_degenerate():
    data = MODEL.reduce(DATA[:, :2] @ MODEL.within_design[:, :2].T)
    assert int(MODEL.fit(data).status) == jv.Status.DEGENERATE
    for form in ("constrained", "relaxed"):
        assert np.isnan(MODEL.random_terms_test(1, 2, form).statistic(data))


SMALL = jv.GrowthCurve(MODEL.between_design[4:10], MODEL.within_design, 2)
SQUARE = jv.GrowthCurve(np.ones(5), np.vander([0, 1, 3], increasing=True))


@pytest.mark.parametrize(
    ("test", "percent"),
    [
        (
            SMALL.random_terms_test(1, 2, "relaxed"),
            {"chi-square": 22.76, "bartlett": 4.63, "box": 5.55},
        ),
        (SQUARE.random_terms_test(1, 3, "relaxed"), {}),
        (MODEL.replace(random_terms=1).structure_test("relaxed"), {}),
        (MODEL.replace(random_terms=1).group_test("relaxed"), {}),
        (MODEL.replace(random_terms=0, errors="unstructured").group_test(constraints=[1, -2]), {}),
    ],
    ids=["table", "as many as occasions", "structure", "groups", "unstructured groups"],
)
def test_true_sizes(test, percent):
    percent = {"exact": 5} | percent
    for law, (rate, error, _) in jv.calibrate(KEY, test, laws=tuple(percent)).items():
        assert abs(100 * float(rate) - percent[law]) < 350 * float(error), law


def test_replicates_drawn_from_the_strata_have_the_statistics_law():
    test = MODEL.replace(method="reml").random_terms_test(1, 2)
    assert list(test.laws()) == ["bootstrap"]
    assert list(MODEL.random_terms_test(0, 2).laws()) == ["simulated"]
    params = jv.GrowthCurveParams(np.ones((2, 3)), np.ones((2, 5)), np.array([[0.3]]), 4.0)
    direct = np.asarray(jv.null_distribution(KEY, test, 50_000, params=params).statistics)
    whole = np.asarray(jv.simulate(jax.random.key(9), test.null, params, test.statistic, 50_000))
    assert stats.ks_2samp(direct, whole).pvalue > 1e-3
    assert 0.05 < np.mean(direct == 0) < 0.5


ONES, LINE = np.ones(6), np.vander([0, 1, 2], 2, increasing=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.GrowthCurve(ONES, LINE, covariates=2 * ONES), "column 0 of between_design is"),
        (lambda: jv.GrowthCurve(ONES, LINE[:, [0, 0]]), "column 1 of within_design is"),
        (lambda: jv.GrowthCurve(ONES, LINE.T), "a row for each occasion"),
        (lambda: jv.GrowthCurve(ONES * np.nan, LINE), "missing or infinite"),
        (lambda: jv.GrowthCurve(["a", "b"], LINE), "a matrix of numbers"),
        (lambda: jv.GrowthCurve(ONES, LINE, covariates=ONES[1:]), "with 6 rows"),
        (lambda: jv.GrowthCurve(ONES, LINE, 3), "random_terms must be between 0 and 2"),
        (lambda: jv.GrowthCurve(np.eye(2), LINE), "at least 3 subjects"),
        (lambda: jv.GrowthCurve(ONES[:3], LINE).structure_test(), "at least 4 subjects"),
        (lambda: jv.GrowthCurve(ONES[:2], LINE, 2).random_terms_test(form="relaxed"), "at least 3"),
        (lambda: jv.GrowthCurve(ONES, LINE).random_terms_test(), "more random terms than the null"),
        (lambda: jv.GrowthCurve(ONES, LINE, 2).random_terms_test(2), "null_terms must be between"),
        (lambda: jv.GrowthCurve(ONES, LINE, 2).random_terms_test(form="F"), "a single variance"),
        (lambda: jv.GrowthCurve(ONES, LINE).group_test(), "no degrees of freedom"),
        (lambda: jv.GrowthCurve(np.arange(6), LINE).group_test(), "no constant term"),
        (lambda: MODEL.group_test(constraints=[1, 2, 3]), r"shape \(1, 2\)"),
    ],
)
def test_bad_designs_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        attempt(build())
