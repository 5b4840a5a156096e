"""A mixed model's tests on the contract: the report's p-values, on every route."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jvarcomp as jv
from jvarcomp.analyze import mixed
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum

KEY = jax.random.key(0)


def plots(lost=(), seed=0, spread=0.7):
    """Four blocks of three whole plots, each split in two."""
    rng, plot = np.random.default_rng(seed), np.repeat(np.arange(12), 2)
    frame = pd.DataFrame({"block": plot // 3, "plot": plot, "whole": [*"aabbcc"] * 4})
    frame["split"] = np.arange(24) % 2
    effects = rng.normal(size=12)[plot] + rng.normal(size=4)[plot // 3]
    return frame.assign(y=rng.normal(size=24) + spread * effects).drop(index=list(lost))


def report(frame, **options):
    return mixed(frame, "y ~ whole + split + (1 | block) + (1 | plot)", **options)


WHOLE = np.eye(4)[1:3]


@pytest.mark.parametrize("lost", [(), (3, 8, 9)])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_pvalue_is_the_reports(lost, method):
    frame = plots(lost, spread=0.3)
    for df in (None, "satterthwaite", "kenward-roger"):
        result = report(frame, df=df, method=method)
        model, expected = result.model, result.tests.set_index("term")
        tests = {"whole": model.fixed_test(WHOLE, df), "split": model.fixed_test(3, df)}
        tests |= {name: model.term_test(name) for name in ("block", "plot") if df is None}
        for term, test in tests.items():
            found = jv.pvalue(test, result.stats)
            assert_allclose(found.pvalue, expected.pvalue[term], 1e-7)
            assert_allclose(found.statistic, expected.statistic[term], 1e-6, 1e-9)


def test_data_with_holes_get_the_test_of_the_rows_that_are_left():
    model, lost = report(plots()).model, [(), (3, 8, 9), tuple(range(6))]
    values = np.array([plots(x, spread=0.3).y.reindex(range(24)) for x in lost])
    expected = [report(plots(x, spread=0.3)).tests.set_index("term").pvalue for x in lost]
    for term, test in [("whole", model.fixed_test(WHOLE)), ("plot", model.term_test("plot"))]:
        singly = [jv.pvalue(test, model.reduce(x)).pvalue for x in values]
        assert_allclose(singly, [x[term] for x in expected], 1e-6)
    with on_numpy():
        batch = vmap(lambda x: test.assess(model.reduce(x)).pvalue)(values)
    assert_allclose(batch, singly, 1e-6)


def test_the_power_of_an_exact_test_is_the_noncentral_f_laws():
    model = report(plots()).model
    variances = {"block": [[1.0]], "plot": [[0.1]], "residual": [[1.0]]}
    truth = jv.MixedParams([[5.0], [1.0], [-0.5], [2.0]], variances)
    # A whole plot's mean has the variance 0.1 + 1 / 2, and each treatment has four.
    noncentrality = 4 * 3 * np.var([0, 1, -0.5]) / 0.6
    test = model.fixed_test(WHOLE)
    assert_allclose(test.noncentral(truth), [noncentrality, 2, 6])
    found = jv.power(KEY, test, truth, 2000)
    expected = stats.ncf.sf(stats.f.isf(0.05, 2, 6), 2, 6, noncentrality)
    assert found.degenerate == 0
    assert found.rate == pytest.approx(expected, abs=3 * float(found.error))
    found = jv.power(KEY, model.term_test("block"), truth, 2000)
    expected = stats.f.sf(stats.f.isf(0.05, 3, 6) * 1.2 / 7.2, 3, 6)
    assert found.rate == pytest.approx(expected, abs=3 * float(found.error))


def test_null_data_give_each_test_its_size():
    model = report(plots((3, 8, 9))).model
    for test in model.fixed_test([0, 1, -1, 0]), model.term_test("plot"):
        size = jv.calibrate(KEY, test, 1000)["default"]
        assert 0.025 < size.rate < 0.07


@pytest.mark.parametrize(
    "contrasts", [1, [0, 1, -1], [[0, 0, 1, -1, 0, 0]], np.eye(6), [[1e-17, 2, 1], [0, 0, 1e8]]]
)
def test_the_null_model_has_just_the_means_that_the_contrasts_allow(contrasts):
    rng = np.random.default_rng(0)
    model = jv.Mixed(rng.normal(size=(20, 3)), [jv.Term("g", np.arange(20) // 4)], 2)
    test = model.fixed_test(contrasts)
    whole, kept = (
        x.reshape(40, -1) if x.ndim == 3 else np.kron(x, np.eye(2))
        for x in (model.fixed, test.null.fixed)
    )
    coefficients = np.linalg.lstsq(whole, kept)[0]
    assert kept.shape[1] == 6 - len(test.contrasts)
    assert_allclose(test.contrasts / abs(test.contrasts).max() @ coefficients, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: x.fixed_test(4), "column of fixed"),
        (lambda x: x.fixed_test("split"), "column's number or rows"),
        (lambda x: x.fixed_test([1, 0]), "4 weights in each row"),
        (lambda x: x.fixed_test([0, 0, 0, 0]), "not all zero"),
        (lambda x: x.fixed_test([[0, 1, 1, 0], [0, 2, 2, 0]]), "combination of the others"),
        (lambda x: x.fixed_test(1, "kr"), "kenward-roger"),
        (lambda x: x.term_test("residual"), "its terms are block, plot"),
    ],
)
def test_a_wrong_hypothesis_is_refused(build, message):
    terms = [jv.Term("block", np.arange(24) // 6), jv.Term("plot", np.arange(24) // 2)]
    with pytest.raises(ValueError, match=message):
        build(jv.Mixed(np.random.default_rng(0).normal(size=(24, 4)), terms))


def test_tests_compare_and_pickle_by_value():
    result = report(plots((3, 8, 9)))
    for test in result.model.fixed_test(WHOLE), *map(result.model.term_test, ("block", "plot")):
        copy = pickle.loads(pickle.dumps(test))
        assert copy == test
        assert copy.statistic(result.stats) == test.statistic(result.stats)


@pytest.mark.slow
def test_compiled_tests_agree_with_numpy():
    model = report(plots((3, 8, 9))).model
    values = np.array([plots((3, 8, 9), seed, 0.5).y for seed in range(5)])
    values[4, 0] = np.nan
    tests = model.fixed_test(WHOLE), model.term_test("block"), model.term_test("plot")

    def pvalues(data):
        maximum = Maximum.of(model, model.reduce(data))
        return [test.at(maximum).pvalue for test in tests]

    with on_numpy():
        expected = vmap(pvalues)(values)
    assert_allclose(jax.jit(jax.vmap(pvalues))(values), expected, 1e-6)


def unequal_groups(replicates, variance):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(6), [1, 1, 2, 3, 10, 30])
    model = jv.Mixed(np.c_[np.ones(47), groups % 2], [jv.Term("g", groups)], method="reml")
    values = rng.normal(size=(replicates, 47))
    values += variance**0.5 * rng.normal(size=(replicates, 6))[:, groups]
    return Maximum.of(model, jv.MixedStats(values[..., None]))


@pytest.mark.slow
def test_the_bootstrap_holds_its_level_with_six_unequal_groups():
    effects = FixedEffects(unequal_groups(5000, 0.3), "bootstrap", draws=19)
    found = effects.t_tests(np.eye(2)[1:], 0.95)
    assert set(found.law.ravel()) == {"bootstrap"}
    assert 0.03 < np.mean(found.pvalue <= 0.05) < 0.068
    assert 0.93 < np.mean((found.lower < 0) & (found.upper > 0)) < 0.97


def test_a_bootstrap_of_an_exact_law_finds_that_law():
    result = report(plots(spread=3), df="kenward-roger")
    maximum, rows = Maximum(result.model, result.stats, result.fit), np.eye(4)[3:]
    exact = FixedEffects(maximum, "bootstrap").t_tests(rows)
    drawn = FixedEffects(maximum, "bootstrap", exact=False).t_tests(rows)
    assert (exact.law[0], drawn.law[0], drawn.draws[0]) == ("exact", "bootstrap", 999)
    assert_allclose(drawn.pvalue, exact.pvalue, atol=0.05)
    assert_allclose(
        [drawn.lower, drawn.upper], [exact.lower, exact.upper], atol=0.25 * exact.error[0]
    )
