"""The profile model's estimates and statistics, against pinned values and dense algebra."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from tests.cases import attempt, covariance
from tests.cases.profile import fixed_design, subject_cov

VALUES = json.loads((Path(__file__).parents[1] / "data/values-profile-growth.json").read_text())
BUILDERS = {
    "structure": jv.Profile.structure_test,
    "no_random_effect": jv.Profile.random_effect_test,
    "no_group_effect": jv.Profile.group_test,
}
cases = pytest.mark.parametrize("name", ["profile_m2_binding", "profile_m1_interior"])


def load(name="profile_m2_binding"):
    given = VALUES[name]["inputs"]
    model = jv.Profile(given["group_sizes"], given["p"], given["m"])
    return model, np.reshape(given["X"], (-1, given["p"], given["m"])), VALUES[name]["expected"]


def samples(count):
    """Data for `load`'s model, with effects from none to strong and responses that correlate."""
    rng = np.random.default_rng(3)
    for spread in np.linspace(0, 2, count):
        noise = rng.normal(size=(12, 3, 2)) + spread * rng.normal(size=(12, 1, 2))
        yield noise @ rng.normal(size=(2, 2))


@cases
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_reference_estimates(name, method):
    model, data, expected = load(name)
    fit = model.replace(method=method).fit(model.reduce(data))
    wanted = expected[method.upper()]
    pinned = expected["mu"], expected["Delta"], wanted["Sigma_lambda"], wanted["Sigma_e"]
    for ours, theirs in zip(fit.params, pinned, strict=True):
        assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=0, atol=1e-6)
    assert_allclose(-2 * float(fit.loglik), wanted["dev"], rtol=0, atol=1e-6)
    assert int(fit.rank) == expected["rank_Sigma_lambda_ML"]
    assert int(fit.status) == (jv.Status.BOUNDARY if "binding" in name else jv.Status.INTERIOR)


@cases
def test_reference_unstructured_fit(name):
    model, data, expected = load(name)
    stats = model.reduce(data)
    fit = model.replace(errors="unstructured").fit(stats)
    assert_allclose(fit.params.shifts, expected["Delta_unstructured"], rtol=0, atol=1e-6)
    deviance = -2 * float(fit.loglik)
    relaxed = deviance + float(model.structure_test("relaxed").statistic(stats))
    wanted = expected["dev_unstructured"], expected["dev_relaxed"]
    assert_allclose([deviance, relaxed], wanted, rtol=0, atol=1e-6)


@cases
@pytest.mark.parametrize("test", BUILDERS)
def test_reference_statistics(name, test):
    model, data, expected = load(name)
    stats, wanted = model.reduce(data), expected["relaxed_tests"][test]
    constrained = BUILDERS[test](model).statistic(stats)
    assert_allclose(constrained, expected["constrained_LR"][test], rtol=0, atol=1e-6)
    relaxed = jv.pvalue(BUILDERS[test](model, "relaxed"), stats)
    assert relaxed.law == "exact"
    assert_allclose(float(relaxed.statistic) / len(data), wanted["minus_log_lambda"], rtol=1e-8)
    assert_allclose(relaxed.pvalue, wanted["p_exact"], rtol=1e-7)


def test_the_soap_example_from_its_summary():
    given, expected = VALUES["soap"]["inputs"], VALUES["soap"]["expected"]
    model = jv.Profile((6, 6), 4)
    stats = model.from_summary(
        np.array(given["group_means"])[..., None], given["S_w"], given["S_t"]
    )
    test = model.random_effect_test("relaxed")
    relaxed, one_sided = (jv.pvalue(x, stats) for x in (test, model.random_effect_test("F")))
    log_lambda, factor = -float(relaxed.statistic) / 12, test.laws()["exact"].bartlett_factor
    ml, reml = (model.replace(method=method).fit(stats).params for method in ("ml", "reml"))
    ours = dict(zip(("S11", "W"), model.strata(stats), strict=True)) | {
        "lambda": np.exp(log_lambda),
        "M": factor,
        "bartlett_statistic": -factor * log_lambda,
        "p_exact_relaxed": relaxed.pvalue,
        "F": one_sided.statistic,
        "p_one_sided_F": one_sided.pvalue,
        "Delta": ml.shifts,
        "sigma2_ML": ml.error_cov,
        "lambda2_ML": ml.effect_cov,
        "sigma2_REML": reml.error_cov,
        "lambda2_REML": reml.effect_cov,
    }
    for name, value in expected.items():
        assert_allclose(np.ravel(ours[name]), value, rtol=1e-9, err_msg=name)
    for name, value in VALUES["soap"]["printed"].items():
        assert_allclose(np.ravel(ours[name]), value, rtol=1e-4, err_msg=name)
    others = [jv.pvalue(test, stats, law=law).pvalue for law in ("bartlett", "box")]
    assert_allclose(others, [9.556e-5, 8.694e-5], rtol=1e-4)
    structure = jv.pvalue(model.structure_test("relaxed"), stats)
    # The two matrices and the means are rounded apart, so routes differ in the fifth digit.
    assert_allclose(np.exp(-float(structure.statistic) / 12), 0.19854, atol=5e-5)
    assert_allclose(structure.pvalue, 0.0816, atol=5e-5)


def test_predictions_and_shift_covariance_by_dense_algebra():
    model, data, _ = load()
    params = jv.ProfileParams(np.ones((3, 2)), np.eye(2), covariance(1, 2), covariance(2, 2))
    design, inverse = fixed_design(model), np.linalg.inv(subject_cov(model, params))
    dense = np.linalg.inv(design.T @ np.kron(np.eye(12), inverse) @ design)[6:, 6:]
    assert_allclose(np.reshape(model.shift_covariance(params), (4, 4)), dense, atol=1e-12)
    misses = data.reshape(12, 6) - (design @ np.append(*params[:2])).reshape(12, 6)
    effects = misses @ inverse @ np.tile(params.effect_cov, (3, 1))
    assert_allclose(model.predict(params, data), effects, atol=1e-12)


def test_the_unstructured_shifts_lose_the_stated_efficiency():
    """Their covariance against the textbook estimator's, on raw data from NumPy."""
    model, draws = load()[0], 40_000
    params = jv.ProfileParams(
        np.zeros((3, 2)), np.zeros((2, 2)), covariance(1, 2), covariance(2, 2)
    )
    whole, labels = subject_cov(model, params), np.repeat(range(3), model.group_sizes)
    data = np.random.default_rng(0).multivariate_normal(np.zeros(6), whole, (draws, 12))
    means = np.stack([data[:, labels == group].mean(1) for group in range(3)], 1)
    within, levels = data - means[:, labels], np.tile(np.eye(2), (3, 1))
    weights = np.linalg.solve(within.mT @ within, levels[None])
    shifts = (means[:, :2] - means[:, 2:]) @ weights @ np.linalg.inv(levels.T @ weights)
    free = model.replace(errors="unstructured")
    ours = np.asarray(
        free.shift_covariance(params._replace(effect_cov=0 * whole[:2, :2], error_cov=whole))
    )
    assert_allclose(ours.reshape(4, 4), np.cov(shifts.reshape(draws, 4).T), atol=0.04 * ours.max())
    assert model.efficiency_ratio == 2
    assert_allclose(ours, 2 * np.asarray(model.shift_covariance(params)), atol=1e-12)


@pytest.mark.parametrize("test", BUILDERS)
def test_bounds_hold_and_close_when_no_constraint_binds(test):
    model = load()[0]
    test, closed = BUILDERS[test](model), []
    for stats in map(model.reduce, samples(60)):
        value, (lower, upper) = float(test.statistic(stats)), map(float, test.bounds(stats))
        assert lower - 1e-9 <= value <= upper + 1e-9
        closed.append(lower == upper)
        assert closed[-1] == (int(model.fit(stats).rank) == 2) or "group" in test.name
    assert 10 < sum(closed) < 55


def test_the_bound_r_is_not_from_pooled_eigenvalues():
    """The paper derives its R from (2.13), which is another bound."""
    model, data, _ = load()
    test, stats = model.structure_test(), model.reduce(data)
    free = model.replace(errors="unstructured").fit(stats).loglik
    upper = float(test.bounds(stats)[1])
    assert_allclose(upper, 2 * (float(free) - float(model.replace(rank=0).fit(stats).loglik)))
    pooled = sum(np.linalg.eigvalsh(np.asarray(x)) for x in model.strata(stats)) / 36
    printed = 36 * np.sum(np.log(2 * np.pi * pooled) + 1) + 2 * float(free)
    assert abs(printed - upper) > 0.1
    gaps = [
        float(test.statistic(stats)) - float(test.eigenvalue_bound(stats))
        for stats in map(model.reduce, samples(60))
    ]
    assert -1e-9 < min(gaps) < 1e-9 < max(gaps)


def test_units_offsets_and_order_change_no_statistic():
    model, data, _ = load()
    order = [2, 0, 3, 1, 6, 4, 5, 11, 9, 7, 10, 8]
    mixing = np.array([[3e5, 1e-4], [-1e5, 2e-4]])
    moved = data[order][:, [2, 0, 1]] @ mixing + np.array([1e9, 3.0])
    stats, other = model.reduce(data), model.reduce(moved)
    for build in BUILDERS.values():
        for test in (build(model), build(model, "relaxed")):
            assert_allclose(test.statistic(other), test.statistic(stats), rtol=1e-8)
    fit, again = model.fit(stats).params, model.fit(other).params
    assert_allclose(again.effect_cov, mixing.T @ np.asarray(fit.effect_cov) @ mixing, rtol=1e-8)


def test_each_form_has_only_its_own_laws():
    model = load()[0]
    for build, law in zip(BUILDERS.values(), ("bootstrap", "simulated", "bootstrap"), strict=True):
        assert list(build(model).laws()) == [law]
        assert list(build(model, "relaxed").laws()) == ["exact", "box", "bartlett", "chi-square"]
    assert "exact" in model.replace(errors="unstructured").group_test().laws()
    assert list(model.replace(rank=0, method="reml").structure_test().laws()) == ["simulated"]


def test_a_constant_response_is_degenerate():
    model, data, _ = load()
    stats = model.reduce(data * [1, 0])
    assert int(model.fit(stats).status) == jv.Status.DEGENERATE
    for build in BUILDERS.values():
        assert np.isnan(
            [build(model, x).statistic(stats) for x in ("constrained", "relaxed")]
        ).all()


def test_a_statistic_is_differentiable():
    model, data, _ = load("profile_m1_interior")
    step, test = np.random.default_rng(0).normal(size=data.shape), model.group_test("relaxed")

    def value(data):
        return test.statistic(model.reduce(data))

    ends = [float(value(data + h * step)) for h in (1e-6, -1e-6)]
    slope = np.vdot(jax.jit(jax.grad(value))(data), step)
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.Profile(12, 3), "group_sizes must list"),
        (lambda: jv.Profile((4, 0), 3), "a group's size must be at least 1"),
        (lambda: jv.Profile((4, 4), 1), "occasions must be at least 2"),
        (lambda: jv.Profile((1, 1), 3), "at least 3 subjects"),
        (lambda: jv.Profile((3,), 2, 3), "3 responses needs as many degrees of freedom"),
        (lambda: jv.Profile((4, 4), 3, method="residual"), "method must be one of"),
        # The paper asks only for k - 1 <= N - p - 1, which this design meets.
        (lambda: jv.Profile((4, 3), 3, 2).structure_test(), "at least 8 subjects.*there are 7"),
        (lambda: jv.Profile((2, 2), 4, 3).group_test("relaxed"), "at least 5 subjects"),
        (lambda: jv.Profile((8,), 3).group_test(), "no degrees of freedom"),
        (lambda: jv.Profile((8,), 3, rank=0).random_effect_test(), "no random effect"),
        (lambda: jv.Profile((8,), 3, errors="unstructured").structure_test(), "no structure"),
        (lambda: jv.Profile((8,), 3, 2).random_effect_test("F"), "a single variance"),
        (lambda: jv.Profile((8,), 3, 2, 1).structure_test("relaxed"), "cannot be relaxed"),
        (lambda: jv.Profile((8,), 3).structure_test("exact"), "form must be one of"),
        (lambda: jv.Profile((8,), 3, method="reml").structure_test().bounds(None), "not for REML"),
    ],
)
def test_bad_designs_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        attempt(build())
