import pickle
from importlib import resources

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jvarcomp as jv
from jvarcomp.analyze import InputError, oneway
from jvarcomp.analyze.options import Options
from jvarcomp.backend.arrays import on_numpy

pytestmark = pytest.mark.xdist_group("oneway front end")

RESPONSES = ["girth4", "ext4", "girth15", "weight15"]
TREES = pd.read_csv(resources.files("jvarcomp") / "examples/rootstock.csv")
HOLES = TREES.copy()
HOLES[RESPONSES] = TREES[RESPONSES].mask(
    np.random.default_rng(0).permutation(192).reshape(48, 4) < 38
)


def dense_optimum(frame, responses):
    """The maximum of the observed values' dense density, and the covariances that reach it."""
    row, column = np.nonzero(frame[responses].notna().to_numpy())
    y, size = frame[responses].to_numpy()[row, column], len(responses)
    design, units = np.eye(size)[column], frame[responses].std().to_numpy()[:, None]
    shared = [np.equal.outer(x, x) for x in (frame.rootstock.to_numpy()[row], row)]

    def objective(point):
        roots = units * point.reshape(2, size, size)
        cov = sum(x * (design @ r @ r.T @ design.T) for x, r in zip(shared, roots, strict=True))
        inverse = np.linalg.inv(cov)
        left = y - design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y)
        slope = inverse - np.outer(inverse @ left, inverse @ left)
        slopes = np.array([design.T @ (x * slope) @ design for x in shared]) @ roots * units
        value = np.linalg.slogdet(2 * np.pi * cov)[1] + left @ inverse @ left
        return value / 2, slopes.ravel()

    start = np.ravel([np.eye(size)] * 2)
    best = optimize.minimize(objective, start, jac=True, method="BFGS", tol=1e-7)
    roots = units * best.x.reshape(2, size, size)
    return -best.fun, roots @ roots.mT


@pytest.fixture(scope="module")
def trees():
    with jax.enable_x64(False):
        return oneway("rootstock", RESPONSES, "rootstock")


def test_the_example_reaches_the_dense_optimum_in_float64(trees):
    loglik, covariances = dense_optimum(TREES, RESPONSES)
    assert trees.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(list(trees.components.values()), covariances, atol=1e-6)
    assert trees.aic == pytest.approx(2 * 24 - 2 * loglik)
    assert trees.bic == pytest.approx(24 * np.log(192) - 2 * loglik)


def test_ranks_are_tested_until_one_stands(trees):
    assert list(trees.tests.pvalue > 0.05) == [False, False, True]
    assert list(trees.tests.law) == ["simulated", "conditional", "conditional"]
    with on_numpy():
        test, draws = trees.model.rank_test(2, 4), int(trees.tests.draws[2])
        own = jv.pvalue(test, trees.stats, key=Options().key(), law="conditional", draws=draws)
    assert trees.tests.pvalue[2] == pytest.approx(own.pvalue)
    assert trees.tests.pvalue[2] < trees.tests.pvalue_simulated[2]
    whole, text = trees.to_dict(), str(trees)
    assert (whole["rank"], whole["rank_chosen"], whole["status"]) == (3, 2, "boundary")
    assert "<=0.0001" in text and "only 3 of 4 directions" in text and "Rank chosen: 2" in text
    relations = trees.tables["relations"].to_numpy()
    np.testing.assert_allclose(relations @ trees.fit.params.effect_cov, 0, atol=1e-12)


def test_a_result_survives_pickling(trees):
    assert pickle.loads(pickle.dumps(trees)).to_dict() == trees.to_dict()


def test_the_order_of_rows_changes_nothing(trees):
    assert str(oneway(TREES.sample(frac=1, random_state=0), RESPONSES, "rootstock")) == str(trees)


def test_one_response_gives_the_analysis_of_variance():
    result = oneway(TREES, "ext4", "rootstock", mean_of=3)
    groups = TREES.ext4.to_numpy().reshape(6, 8)
    anova, test = stats.f_oneway(*groups), result.tests.iloc[0]
    assert test.pvalue == pytest.approx(anova.pvalue, rel=1e-10) and test.law == "exact"
    ratios = anova.statistic * np.array([5 / 6, *1 / stats.f.ppf([0.975, 0.025], 5, 42)])
    row = result.estimates.set_index("quantity").loc["reliability of a mean of 3"]
    np.testing.assert_allclose(
        [row.estimate, row.lower, row.upper], (ratios - 1) / (ratios + 5 / 3)
    )
    shrunk = (groups.mean(1) - groups.mean()) * (1 - 1 / ratios[0])
    np.testing.assert_allclose(result.predicted["rootstock"].ext4, shrunk)
    assert result.fixed.error[0] == pytest.approx(groups.mean(1).std() / 6**0.5)


def test_a_large_offset_hides_no_digits_of_the_mean():
    assert "1000002.759" in str(oneway(TREES.assign(y=TREES.ext4 + 1e6), "y", "rootstock"))


def test_a_group_with_no_values_is_reported_and_the_rest_stay_balanced():
    extra = pd.DataFrame({"rootstock": [7], "ext4": [np.nan]})
    result = oneway(pd.concat([TREES, extra]), "ext4", "rootstock")
    assert result.model == jv.OneWay(6, 8, 1)
    assert "no values for '7'" in str(result)


def test_a_fifth_of_the_values_removed():
    result = oneway(HOLES, RESPONSES, "rootstock", draws=0)
    loglik, covariances = dense_optimum(HOLES, RESPONSES)
    assert result.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(list(result.components.values()), covariances, atol=1e-5)
    relations = result.tables["relations"].to_numpy()
    np.testing.assert_allclose(relations @ covariances[0], 0, atol=1e-4)
    text = " ".join(str(result).split())
    assert "38 of 192 values are missing" in text and "missing at random" in text
    assert "No bootstrap was run" in text and set(result.tests.law) == {"balanced"}
    assert set(result.estimates.interval) == {"approximate"}


def test_unequal_groups_agree_with_lme4(monkeypatch, tmp_path):
    # fit <- lmer(girth15 ~ (1 | rootstock), trees[-c(1:5, 9, 17:18), ], REML = FALSE)
    # logLik(fit); VarCorr(fit); coef(summary(fit)); ranef(fit)
    frame = TREES.drop([0, 1, 2, 3, 4, 8, 16, 17])
    result = oneway(frame, "girth15", "rootstock", draws=199)
    assert result.loglik == pytest.approx(-17.5510650773, abs=1e-7)
    np.testing.assert_allclose(
        np.ravel(list(result.components.values())), [0.1397417, 0.0997898], 1e-4
    )
    np.testing.assert_allclose(
        result.fixed[["estimate", "error"]].iloc[0], [4.116597, 0.161421], 1e-4
    )
    np.testing.assert_allclose(
        result.predicted["rootstock"].girth15[:2], [-0.333807, 0.416616], 1e-4
    )
    assert list(result.tests[["law", "draws"]].iloc[0]) == ["bootstrap", 199]
    assert result.design["replicates"] == "3 to 8" and "missing" not in str(result)
    assert len(result.plot(tmp_path / "plot.svg").axes) == 4


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"ext4": np.nan}, {}, "'ext4' has no values"),
        ({"ext4": 0.1}, {"errors": "spherical"}, "'ext4' is constant"),
        ({"ext4": TREES.rootstock / 7}, {}, "'ext4' is constant within groups"),
        (
            {"weight15": TREES.girth4 - TREES.ext4 / 3},
            {},
            "'weight15' is a linear combination of 'girth4', 'ext4'",
        ),
        ({"ext4": TREES.ext4 * 1e200}, {}, "'ext4' has values of size"),
        ({"rootstock": "a"}, {}, "at least two groups"),
        ({"rootstock": range(48)}, {}, "Each 'rootstock' has one row"),
        (
            {"girth4": TREES.girth4[::2], "ext4": TREES.ext4[1::2]},
            {},
            "'girth4' and 'ext4' are never observed together",
        ),
        ({}, {"rank": 5}, "between 0 and 4"),
        ({}, {"mean_of": 0}, "mean_of.* at least 1"),
        ({}, {"confidence_level": 95}, "between 0.5 and 0.999"),
        ({}, {"method": "bayes"}, "'ml', 'reml'"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(InputError, match=message):
        oneway(TREES.assign(**change), RESPONSES, "rootstock", **options)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (HOLES.rootstock / 7, "'weight15' is constant within groups"),
        (TREES.girth4 + TREES.ext4, "'weight15' is a linear combination of 'girth4', 'ext4'"),
    ],
)
def test_bad_columns_are_named_in_incomplete_data(column, message):
    frame = HOLES.assign(weight15=column.where(HOLES.weight15.notna()))
    with pytest.raises(InputError, match=message):
        oneway(frame, RESPONSES, "rootstock")
