"""Prediction intervals, robust errors and comparisons, against dense formulas and against R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jvarcomp.analyze import InputError, compare, mixed

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
R = json.loads((DATA / "emmeans.json").read_text())
IDS = sorted(set(TRIAL.g))
MARKERS = np.random.default_rng(0).normal(size=(len(IDS), 7))


def fit(formula, frame=TRIAL, **options):
    return mixed(frame, formula, tests=False, **options)


def signal(result, frame, kin):
    """The dense covariance of what (t | g) + (1 | h) add to these rows' responses."""
    size = result.model.responses
    slopes = np.kron(np.c_[np.ones(len(frame)), frame.t], np.eye(size))
    same = {x: frame[x].to_numpy()[:, None] == frame[x].to_numpy() for x in "gh"}
    if kin is not None:
        same["g"] = kin.loc[frame.g, frame.g].to_numpy()
    first = slopes @ result.components["g"].to_numpy() @ slopes.T
    return np.kron(same["g"], np.ones((size, size))) * first + np.kron(
        same["h"], result.components["h"]
    )


@pytest.mark.parametrize("case", ["plain", "weighted", "related", "responses"])
def test_errors_of_predictions_are_those_of_universal_kriging(case):
    frame = TRIAL.assign(z=TRIAL.z.mask(TRIAL.index % 7 == 0))
    responses = ["y", "z"] if case == "responses" else ["y"]
    kin = pd.DataFrame(MARKERS @ MARKERS.T / 5, IDS, IDS) if case == "related" else None
    result = fit(
        f"cbind({', '.join(responses)}) ~ x + t + (t | g) + (1 | h)",
        frame,
        df="satterthwaite",
        weights="w" if case == "weighted" else None,
        related=None if kin is None else {"g": kin},
    )
    new = frame[:6].assign(t=[0, 9, 1, 2, 3, 4], h=[*"ABC", "new", "A", "new"], w=np.arange(1, 7))
    if kin is None:
        new["g"] = [*new.g[:4], "new", "other"]
    new.index += 100
    both, each = pd.concat([frame, new]), np.eye(len(responses))
    weights = both.w if case == "weighted" else np.ones(len(both))
    errors = np.kron(np.diag(1 / weights), result.components["residual"])
    shared = signal(result, both, kin)
    design = np.kron(np.c_[np.ones(len(both)), both.x, both.t], each)
    old = np.flatnonzero(frame[responses].notna())
    wanted = np.arange(len(frame) * len(each), len(design))
    system = np.block(
        [[(shared + errors)[np.ix_(old, old)], design[old]], [design[old].T, 0 * design.T @ design]]
    )
    sides = np.vstack([shared[np.ix_(old, wanted)], design[wanted].T])
    solved = np.linalg.solve(system, sides)
    variance = shared.diagonal()[wanted] - np.sum(sides * solved, 0)

    confidence, prediction = (result.predict(new, interval=x) for x in ("confidence", "prediction"))
    assert_allclose(
        confidence.estimate, frame[responses].to_numpy().ravel()[old] @ solved[: len(old)]
    )
    assert_allclose(confidence.error**2, variance, rtol=1e-6)
    assert_allclose(prediction.error**2, variance + errors.diagonal()[wanted], rtol=1e-6)
    assert_allclose(
        prediction.upper - prediction.estimate, prediction.error * stats.t.ppf(0.975, prediction.df)
    )
    assert list(prediction.index) == list(new.index.repeat(len(each)))


def test_the_population_has_the_interval_of_its_mean():
    result, new = fit("y ~ a + t + (t | g)"), pd.DataFrame({"a": [*"pqr", None], "t": 2.0})
    columns = ["estimate", "error", "df", "lower", "upper"]
    found = result.predict(new, random=False, interval="confidence")
    assert_allclose(found[columns][:3], result.means("a", at={"t": 2})[columns])
    assert found[columns].iloc[3].isna().all()
    found = result.predict(new, random=False, interval="prediction")
    assert_allclose(
        found[columns], result.predict(new.assign(g="new"), interval="prediction")[columns]
    )
    assert result.predict(new[3:], random=False, interval="prediction").estimate.isna().all()


@pytest.mark.parametrize("random", [True, False])
@pytest.mark.parametrize("terms", ["b + x + (1 | g/b)", "b + x"])
def test_the_fitted_rows_are_predicted_as_new_ones_are(terms, random):
    gap = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index == 2))
    result = fit(f"y ~ {terms}", gap, weights="w")
    for kind in "confidence", "prediction":
        one, other = (result.predict(x, random, interval=kind).iloc[:, 1:] for x in (None, gap))
        assert_allclose(one, other)
    assert_allclose(result.residuals(), gap.y - result.predict(gap))


def test_errors_of_predicted_effects_are_those_of_hendersons_equations():
    result = fit("y ~ x + (1 | g)")
    design = np.c_[pd.get_dummies(TRIAL.g).to_numpy(float), np.ones(len(TRIAL)), TRIAL.x]
    term, errors = (x.iat[0, 0] for x in result.components.values())
    inverse = np.linalg.inv(design.T @ design / errors + np.diag([1 / term] * 10 + [0, 0]))
    assert_allclose(result.predicted_errors["g"].y, np.sqrt(inverse.diagonal()[:10]))
    assert result.to_dict()["predicted_errors"]["g"]["g02"]["y"] == pytest.approx(
        inverse[0, 0] ** 0.5
    )


@pytest.mark.parametrize(
    "name, formula, cluster, term",
    [
        ("slopes", "y ~ a + factor(k) + t + (t | g)", "g", "factor(k)"),
        ("outer", "y ~ a + x + b + (1 | h:b)", "h", "a"),
    ],
)
def test_robust_errors_agree_with_clubsandwich(name, formula, cluster, term):
    result, expected = fit(formula, robust=cluster), R["robust"][name]
    assert_allclose(result.fixed[["estimate", "error", "df", "pvalue"]], expected["fixed"], 1e-4)
    assert_allclose(result.covariance, expected["covariance"], rtol=1e-4, atol=1e-6)
    joint = result.tests.set_index("term").loc[term]
    found = joint.statistic, joint.numerator_df, joint.denominator_df, joint.pvalue
    assert_allclose(found, expected["joint"], rtol=1e-4)
    assert_allclose(result.contrasts("a", versus="p").error, result.fixed.error[1:3])
    assert set(result.fixed.method) == {"robust"} and "CR2" in str(result)


def test_robust_errors_of_two_groups_of_rows_are_welchs():
    result = fit("y ~ b", TRIAL.assign(row=range(83)), robust="row")
    squares = TRIAL.groupby("b").y.var() / TRIAL.groupby("b").size()
    assert result.fixed.error[1] == pytest.approx(squares.sum() ** 0.5)


def test_robust_errors_do_not_depend_on_units_or_order():
    moved = TRIAL.assign(y=1e6 * TRIAL.y + 1e9, t=1e-3 * TRIAL.t + 5, w=100 * TRIAL.w)[::-1]
    one, other = (fit("y ~ a + t + (t | g)", x, robust="g", weights="w") for x in (TRIAL, moved))
    assert_allclose(one.tests.pvalue, other.tests.pvalue, rtol=1e-4)


def test_what_one_cluster_alone_determines_has_no_robust_test():
    result = fit("y ~ g + x", robust="g")
    assert "too few degrees" in result.skipped["no g effect"]
    assert result.tests.term.tolist() == ["x"]
    assert fit("y ~ 0 + g", robust="g").fixed.pvalue.isna().all()


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ (1 | g) + (1 | h)", {"robust": "g"}, "'h' joins different levels of 'g'"),
        ("y ~ (1 | g)", {"robust": "gg"}, "Did you mean 'g'"),
        ("y ~ (1 | g)", {"robust": True}, "must name the column"),
        ("y ~ (1 | g)", {"robust": "g", "df": "satterthwaite"}, "Leave out df"),
        ("y ~ x", {"robust": "one"}, "just one level"),
        ("y ~ x", {"robust": "gap"}, "no value on"),
    ],
)
def test_bad_clusters_are_explained(formula, options, message):
    with pytest.raises(InputError, match=message):
        fit(formula, TRIAL.assign(one=1, gap=TRIAL.g.mask(TRIAL.index == 4)), **options)


@pytest.mark.parametrize(
    "name, smaller, larger, method",
    [
        ("fixed", "y ~ t + (1 | g)", "y ~ a + b + t + (1 | g)", "ml"),
        ("correlation", "y ~ t + (t || g)", "y ~ t + (t | g)", "reml"),
    ],
)
def test_an_interior_comparison_agrees_with_lme4(name, smaller, larger, method):
    table, expected = compare(fit(larger), fit(smaller)), R[name]
    assert table.model.tolist() == [smaller, larger] and set(table.method) == {method}
    assert_allclose(table.loglik, expected["loglik"], atol=1e-5)
    found = table[["statistic", "df", "pvalue"]].iloc[1]
    assert_allclose(found, [expected[x] for x in found.index], rtol=1e-4)


@pytest.mark.parametrize(
    "smaller, larger, weights",
    [
        ("t", "t + (1 | g)", [0.5, 0.5]),
        ("I(1000 * t) + (1 | g)", "t + (t | g)", [0, 0.5, 0.5]),
        ("t + (1 | g)", "t + (t || g)", [0.5, 0.5]),
        ("t", "t + (1 | g) + (1 | h)", [0.25, 0.5, 0.25]),
        ("t", "t + (t | g)", [0.5 - 2**0.5 / 4, 2**0.5 / 4, 2**0.5 / 4, 0.5 - 2**0.5 / 4]),
        ("t + (1 | g)", "t + x + (1 | g) + (1 | h)", [0, 0.5, 0.5]),
        ("t + (1 | g/b)", "t + (0 + b | g)", [0, 1]),
        ("t + (1 | g)", "t + (0 + b | g)", [0, 0.5, 0.5]),
        ("t + (1 | g)", "t + diag(t | g)", [0.5, 0.5]),
        ("t + (1 | g)", "t + cs(0 + factor(k) | g, hom = TRUE)", [0.5, 0.5]),
        ("t + diag(0 + b | g, hom = TRUE)", "t + (0 + b | g)", [0, 0, 1]),
        ("t + diag(0 + factor(k) | g)", "t + ar1(0 + factor(k) | g, hom = FALSE)", [0, 1]),
        ("t + rr(0 + factor(k < 7) | g, d = 1)", "t + (0 + factor(k < 7) | g)", [0.5, 0.5]),
        ("t + rr(0 + b | g, d = 1)", "t + rr(0 + b | g, d = 1) + (1 | h)", [0.5, 0.5]),
    ],
)
def test_a_comparison_respects_the_boundary(smaller, larger, weights):
    table = compare(fit(f"z ~ {smaller}"), fit(f"z ~ {larger}"))
    statistic, pvalue = table.statistic[1], table.pvalue[1]
    tails = stats.chi2.sf(statistic, np.arange(1, len(weights)))
    assert statistic > 0 and pvalue == pytest.approx(tails @ weights[1:])
    if larger == "t + (t | g)" and smaller != "t":
        assert statistic == pytest.approx(R["slope"]["statistic"], rel=1e-5)


@pytest.mark.parametrize(
    "other, message",
    [
        (lambda: fit("y ~ x + (1 | g)", TRIAL[1:]), "different rows: 83 and 82"),
        (lambda: fit("log(y) ~ t + x + (1 | g)"), "different rows or responses"),
        (lambda: fit("y ~ x + a + (1 | g)"), "not nested: the fixed effects"),
        (lambda: fit("y ~ t + x + offset(w) + (1 | g)"), "not nested: the fixed effects"),
        (lambda: fit("y ~ t + (t | h)"), "not nested: the random terms"),
        (lambda: fit("y ~ t + x + (1 | g)", weights="w"), "not nested: the random terms or errors"),
        (lambda: fit("y ~ t + diag(0 + b | g)"), "not nested: the random terms"),
        (lambda: fit("y ~ t + rr(0 + b | g, d = 1)"), "bounds the rank"),
        (lambda: fit("y ~ I(2 * t) + (1 | g)"), "nothing to test"),
        (lambda: "y ~ t", "two results of mixed"),
    ],
)
def test_a_comparison_that_is_not_of_nested_fits_is_refused(other, message):
    with pytest.raises(InputError, match=message):
        compare(fit("y ~ t + (1 | g)"), other())


def test_a_heritability_of_one_predicts_each_record_as_it_is():
    (path,) = DATA.rglob("h2_one.csv")
    result = fit("y ~ (1 | id)", path, related={"id": path.with_name("h2_one_matrix.csv")})
    table = result.predict(interval="confidence")
    assert_allclose(table[["lower", "upper"]].T, [pd.read_csv(path).y] * 2, atol=1e-3)
    assert max(map(len, str(result).splitlines())) <= 100 and "has no limits" in str(result)
    assert result.fixed[["lower", "upper", "pvalue"]].isna().all(axis=None)
