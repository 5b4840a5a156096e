import numpy as np
import pytest
from scipy import integrate, stats

import jvarcomp as jv
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.mixed_form import MixedForm
from jvarcomp.analyze.report.description import Fitted, share, variances
from jvarcomp.analyze.report.estimates import correlations
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.inference.intervals import Intervals, independent_strata


def oneway(between, within, level=0.95):
    """6 groups of 4."""
    scatters = [(between, 5), (within, 18)]
    return Intervals(independent_strata(scatters, lambda a, e: [(a - e) / 4, e]), level)


def effect(a, e):
    return variances(a)


@pytest.mark.parametrize("level", [0.95, 0.8])
@pytest.mark.parametrize("between", [0.01, 12.0, 1e7])
def test_exact_limits_are_those_of_chi_square_and_f(between, level):
    found, tails = oneway(between, 27.0, level), np.add(1, [level, -level]) / 2
    residual, ratio = found(lambda a, e: variances(e)), found(lambda a, e: share(a, a, e))
    f = between / 5 / 1.5 / stats.f.ppf(tails, 5, 18)
    np.testing.assert_allclose(np.ravel(residual[:2]), 27 / stats.chi2.ppf(tails, 18), 1e-10)
    np.testing.assert_allclose(np.ravel(ratio[:2]), ((f - 1) / (f + 3)).clip(0), 1e-10)
    assert (*residual.method, *ratio.method, *found(effect).method) == ("exact", "exact", "pivot")


def test_pivots_agree_with_quadrature():
    def below(limit):
        def given(chi):
            return stats.chi2.sf(60 / (4 * limit + 27 / chi), 5) * stats.chi2.pdf(chi, 18)

        return integrate.quad(given, 0, 100)[0]

    lower, upper, _ = oneway(60.0, 27.0)(effect)
    np.testing.assert_allclose([below(lower[0]), below(upper[0])], [0.025, 0.975], atol=4e-4)


def test_a_combination_of_responses_has_the_interval_of_its_own_analysis():
    rows, weights = np.random.default_rng(0).normal(size=(23, 3)), np.array([1, -2, 0.5])
    between, within = 20 * rows[:5].T @ rows[:5], rows[5:].T @ rows[5:]
    joint = oneway(between, within)(lambda a, e: (a @ weights @ weights)[..., None])
    alone = oneway(weights @ between @ weights, weights @ within @ weights)(effect)
    np.testing.assert_allclose(joint[:2], alone[:2], rtol=0.06)


@pytest.mark.parametrize("df", [4, 20])
def test_a_correlations_interval_ends_at_zero_where_the_t_test_starts_to_reject(df):
    t = stats.t.ppf(0.975, df - 1)
    r = t / np.sqrt(t**2 + df - 1)
    units = np.array([1e-9, 1e7])
    scatter = np.array([[1, r], [r, 1]]) * np.outer(units, units)
    found = Intervals(independent_strata([(scatter, df)]))
    assert abs(found(correlations, correlation=True).lower[0]) < 0.09 * (4 / df) ** 0.5


def test_one_degree_of_freedom_says_nothing_of_a_correlation():
    found = Intervals(independent_strata([(np.ones((2, 2)), 1)]))
    lower, upper, _ = found(correlations, correlation=True)
    assert lower < -0.99 and upper > 0.99


def test_many_responses_keep_the_intervals_of_their_variances():
    units = np.geomspace(1e-20, 1e20, 300)
    many, one = oneway(np.diag(60 * units), np.diag(27 * units)), oneway(60.0, 27.0)
    np.testing.assert_allclose(many(effect).upper / units, one(effect).upper[0], rtol=0.01)
    lower, _, method = many(lambda a, e: correlations(e), correlation=True)
    assert lower.shape == (300 * 299 // 2,) and np.isnan(lower).all() and set(method) == {""}


@pytest.mark.parametrize("errors", ["free", "spherical"])
def test_the_likelihood_recovers_the_strata_of_a_balanced_design(errors):
    model = jv.OneWay(6, 4, 3, errors=errors, method="reml")
    rng = np.random.default_rng(1)
    data = rng.normal(size=(6, 4, 3)) * ([1e-3, 1, 50] if errors == "free" else 1)
    with on_numpy():
        between, within = model.reduce(data)[1:]
        masked = jv.Incomplete(model, np.ones((6, 4), bool))
        fitted = Fitted(masked, summary := masked.reduce(data), masked.fit(summary))
        found = MixedForm.of(fitted, Options()).strata()
        # On the boundary, the step of scoring must undo what the fit has pooled.
        assert fitted.fit.status == jv.Status.BOUNDARY
        ours = Intervals(found._replace(components=lambda *x: found.components(*x)[1:]))
        unit = np.eye(3) if errors == "spherical" else 1
        inner = (within.trace(), 54) if errors == "spherical" else (within, 18)
        theirs = Intervals(
            independent_strata([(between, 5), inner], lambda a, e: [(a - e * unit) / 4, e * unit])
        )
        for function in (effect, lambda a, e: share(e, a, e)):
            np.testing.assert_allclose(ours(function)[:2], theirs(function)[:2], rtol=0.01)
        pair = [x(lambda a, e: correlations(a), correlation=True)[:2] for x in (ours, theirs)]
    np.testing.assert_allclose(*pair, atol=0.02)
    assert set(ours(effect).method) == {"pivot"}
