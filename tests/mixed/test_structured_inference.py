"""Tests and intervals under structured covariances, against mmrm and dense likelihoods."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.inference.wald_intervals import interval_source
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests, residual_test

DATA = Path(__file__).parents[1] / "data"
TRIAL, MMRM = (pd.read_csv(DATA / name) for name in ("visits.csv", "mmrm_tests.csv"))
VISIT, SUBJECT, Y = TRIAL.visit.to_numpy() - 1, TRIAL.id.to_numpy(), TRIAL.y.to_numpy()
FIXED = np.c_[np.eye(4)[VISIT], np.eye(4)[VISIT] * TRIAL.arm.to_numpy()[:, None]]
IS_SAME, LAG = SUBJECT[:, None] == SUBJECT, abs(VISIT[:, None] - VISIT)


def fitted(structure, terms=(), values=Y):
    residual = structure and jv.Residual(structure, VISIT, SUBJECT)
    model = jv.Mixed(FIXED, terms, method="reml", residual=residual)
    return Maximum.of(model, jv.MixedStats(values[..., None]))


def dense_deviance(shape, start):
    """The least restricted deviance, less a constant, over multiples of `shape(parameters)`."""

    def deviance(parameters):
        root = np.linalg.cholesky(shape(parameters))
        x, y = np.linalg.solve(root, FIXED), np.linalg.solve(root, Y)
        logs = 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(x.T @ x)[1]
        return logs + (len(y) - 8) * np.log(np.linalg.lstsq(x, y)[1][0])

    return optimize.minimize(deviance, start, method="Nelder-Mead", tol=1e-8).fun


@pytest.mark.parametrize("row", list(MMRM.itertuples()), ids=lambda x: f"{x.structure}-{x.method}")
def test_fixed_effects_agree_with_mmrm(row):
    effects = FixedEffects(fitted(row.structure), row.method)
    one, every = effects.t_tests(np.eye(8)[7:]), effects.f_test(np.eye(8)[4:])
    found = one.error[0], one.df[0], every.statistic, every.df
    assert_allclose(found, [row.error, row.df, row.ratio, row.ratio_df], 1e-4)


def test_a_complete_unstructured_trial_has_students_test_at_each_visit():
    is_whole = TRIAL.groupby("id").y.transform("size").to_numpy() == 4
    model = jv.Mixed(
        FIXED[is_whole], [], residual=jv.Residual("us", VISIT[is_whole], SUBJECT[is_whole])
    )
    last = TRIAL[TRIAL.visit == 4].groupby("arm").y
    test = model.fixed_test(7)
    assert test.is_exact
    expected = stats.ttest_ind(last.get_group(0), last.get_group(1)).pvalue
    assert_allclose(jv.pvalue(test, model.reduce(Y[is_whole])).pvalue, expected, 1e-6)


def test_structured_errors_are_tested_against_independent_ones():
    plain = dense_deviance(lambda _: np.eye(len(Y)), [0])
    gain = plain - dense_deviance(lambda x: IS_SAME * np.tanh(x[0]) ** LAG, [0.5])
    found = residual_test(fitted("ar1"))
    assert found.law == "chi-square"
    assert_allclose([found.statistic, found.pvalue], [gain, stats.chi2.sf(gain, 1)], 1e-5)
    found = residual_test(fitted("us"))
    assert_allclose(found.pvalue, stats.chi2.sf(found.statistic, 9))


def test_autocorrelation_is_not_taken_for_a_terms_variance():
    """Least squares would find effects of the subjects in these errors."""
    draws = np.random.default_rng(0).normal(size=(150, len(Y)))
    values = draws @ np.linalg.cholesky(IS_SAME * 0.6**LAG).T
    maximum = fitted("ar1", [jv.Term("id", SUBJECT)], values)
    found = TermTests(maximum.model).best(maximum, "id")
    assert set(found.law) == {"mixture"}
    assert np.mean(found.pvalue <= 0.05) < 0.1


def test_with_equal_known_variances_a_terms_test_and_limits_are_chi_squares():
    values = np.random.default_rng(3).normal(size=9)
    residual = jv.Residual("known", np.full(9, 0.25))
    model = jv.Mixed(np.ones(9), [jv.Term("study", np.arange(9))], method="reml", residual=residual)
    values *= np.sqrt(4 / 9) / values.std()
    maximum = Maximum.of(model, jv.MixedStats(values[:, None]))
    found = TermTests(model).best(maximum, "study")
    assert found.pvalue == pytest.approx(stats.chi2.sf(4 / 0.25, 8), abs=0.005)
    with on_numpy():
        lower, upper, _ = interval_source(maximum).intervals(0.8)(lambda x, _: x[..., 0])
    assert_allclose([lower[0], upper[0]], 4 / stats.chi2.isf([0.1, 0.9], 8) - 0.25, atol=2e-3)


@pytest.mark.slow
def test_intervals_cover_a_variance_and_an_autocorrelation():
    draws = np.random.default_rng(0).normal(size=(200, len(Y)))
    batch, hits = fitted("ar1", values=draws @ np.linalg.cholesky(IS_SAME * 2 * 0.6**LAG).T), []
    batch.uncertainty  # noqa: B018  The whole batch is expanded at once.
    with on_numpy():
        for index in range(200):
            intervals = interval_source(batch.take(index)).intervals(0.8)
            variance = intervals(lambda x: x[..., 0, :1])
            correlation = intervals(lambda x: x[..., 0, 1:2] / x[..., 0, :1], correlation=True)
            pairs = (variance, 2), (correlation, 0.6)
            hits.append([x.lower[0] < truth < x.upper[0] for x, truth in pairs])
    assert_allclose(np.mean(hits, 0), 0.8, atol=0.07)


@pytest.mark.parametrize("df", [None, "satterthwaite", "kenward-roger", "bootstrap"])
def test_with_no_variance_to_estimate_the_tests_are_z_and_chi_square(df):
    rng = np.random.default_rng(0)
    fixed, variances, values = rng.normal(size=(9, 3)), rng.uniform(1, 2, 9), rng.normal(size=9)
    model = jv.Mixed(fixed, [], method="reml", residual=jv.Residual("known", variances))
    covariance = np.linalg.inv(fixed.T / variances @ fixed)
    estimate = covariance @ (fixed.T / variances @ values)
    errors, data = covariance.diagonal() ** 0.5, jv.MixedStats(values[:, None])
    found = FixedEffects(Maximum.of(model, data), df).t_tests(np.eye(3))
    assert set(found.law) == {"exact"}
    assert_allclose(found.pvalue, 2 * stats.norm.sf(abs(estimate) / errors))
    assert_allclose(found.upper, estimate + stats.norm.ppf(0.975) * errors)
    expected = stats.chi2.sf(estimate[1:] @ np.linalg.solve(covariance[1:, 1:], estimate[1:]), 2)
    assert_allclose(
        FixedEffects(Maximum.of(model, data), df).f_test(np.eye(3)[1:]).pvalue, expected
    )
    assert_allclose(jv.pvalue(model.fixed_test(np.eye(3)[1:], df), data).pvalue, expected)
    truth = jv.MixedParams(np.zeros((3, 1)), {"residual": [[1.0]]})
    assert 0.02 < jv.power(jax.random.key(0), model.fixed_test(1, df), truth, 500).rate < 0.08
