"""The figures of each field, against published values, lme4 and the textbooks' formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.analyze import InputError

SHEETS = Path(__file__).parents[1] / "data" / "sheets"
RATINGS = pd.read_csv(SHEETS / "ratings.csv")
JUDGES = {"stack": "J*", "into": ["y", "judge"], "draws": 0}
GAUGE = {"data": SHEETS / "gauge_trials.csv", "response": "value", "stack": "Trial*"}
KEYS = {"ratings", "gauge", "precision", "heritability"}


def figures(result, key):
    assert KEYS & set(result.tables) == {key}
    table = result.tables[key].set_index("quantity")
    assert (table.lower <= table.estimate).all() and (table.estimate <= table.upper).all()
    return table


def nested():
    """7 sires with 3 dams each, and 4 offspring a dam; and the components by their mean squares."""
    rng = np.random.default_rng(2)
    y = 50 + sum(
        s * rng.normal(size=x) for s, x in [(1, (7, 1, 1)), (1, (7, 3, 1)), (3, (7, 3, 4))]
    )
    sire, dam, _ = np.indices(y.shape).reshape(3, -1)
    squares = 12 * y.mean((1, 2)).var(ddof=1), 4 * y.mean(2).var(1, ddof=1).mean()
    residual = y.var(2, ddof=1).mean()
    variances = (squares[0] - squares[1]) / 12, (squares[1] - residual) / 4, residual
    assert min(variances) > 0
    return pd.DataFrame({"sire": sire, "dam": dam, "y": y.ravel()}), np.array(variances)


def test_the_six_correlations_of_shrout_and_fleiss():
    results = [
        jv.analyze.multiway(RATINGS, "y", "subject + judge", part="subject", **JUDGES),
        jv.analyze.profile(RATINGS, ["J1", "J2", "J3", "J4"], draws=0),
    ]
    for result in results:
        table = figures(result, "ratings")
        assert_allclose(table.estimate, [0.166, 0.290, 0.715, 0.443, 0.620, 0.909], atol=5e-4)
        # The F ratio is 11.027 on 5 and 15 degrees of freedom, with points 3.576 and 1 / 6.428.
        ratios = 11.027 / np.array([3.576, 1 / 6.428])
        limits = table.loc["ICC(3,1): consistency", ["lower", "upper"]].astype(float)
        assert_allclose(limits, (ratios - 1) / (ratios + 3), atol=1e-4)
        assert "Use ICC(2,1)" in str(result)
        assert "intraclass correlation " not in str(result)


def test_missing_ratings():
    frame = RATINGS.astype(float)
    frame.loc[1, "J2"] = frame.loc[3, "J4"] = np.nan
    result = jv.analyze.multiway(frame, "y", "subject + judge", part="subject", **JUDGES)
    # From lme4 1.1-31: y ~ (1 | subject), and y ~ (1 | subject) + (1 | judge).
    (alone, within), (subject, judge, error) = (0.791166, 6.438088), (2.864743, 5.369302, 1.064318)
    forms = [(alone, within), (subject, judge + error), (subject, error)]
    expected = [true / (true + noise / k) for k in (1, 4) for true, noise in forms]
    assert_allclose(figures(result, "ratings").estimate, expected, atol=1e-4)


def test_a_gauge_study():
    result = jv.analyze.multiway(**GAUGE, random="Part*Operator", part="Part", tolerance=4)
    found = figures(result, "gauge").estimate
    part, operator, residual = 0.58482, 0.04702, 0.007576  # lme4, by REML
    system = np.sqrt(operator + residual)
    assert_allclose(found["% study variation: gauge R&R"], 29.2, atol=0.05)
    assert_allclose(found["% study variation: part"], 100 / np.sqrt(1 + system**2 / part), 1e-4)
    assert_allclose(found["% tolerance: gauge R&R"], 600 * system / 4, 1e-4)
    assert_allclose(found["% tolerance: repeatability"], 600 * np.sqrt(residual) / 4, 1e-4)
    assert found["distinct categories"] == 4


def test_a_precision_study():
    frame, (day, run, residual) = nested()
    frame.columns = ["day", "run", "y"]
    found = figures(jv.analyze.multiway(frame, "y", "day/run", precision=True), "precision")
    spreads = np.sqrt([residual, residual + run, residual + run + day])
    assert_allclose(found.estimate, [*spreads, *100 * spreads / frame.y.mean()])
    assert found.index[1] == "std. dev.: intermediate, within day"
    below = jv.analyze.multiway(frame.assign(y=-frame.y), "y", "day/run", precision=True)
    assert_allclose(figures(below, "precision").estimate, spreads)


def test_heritability():
    frame, variances = nested()
    sire, dam, _ = variances / variances.sum()
    for relatives, family, expected in [
        ("half-sibs", "sire", 4 * sire),
        ("Full sib", ["sire", "sire:dam"], 2 * (sire + dam)),
    ]:
        result = jv.analyze.multiway(frame, "y", "sire/dam", relatives=relatives, family=family)
        assert_allclose(figures(result, "heritability").estimate, expected)
        assert "reproducibility" not in str(result)
    means = frame.groupby("sire").y.agg(["mean", "var"])
    between = means["mean"].var() - means["var"].mean() / 12
    result = jv.analyze.oneway(frame, "y", "sire", relatives=0.25, draws=0)
    expected = 4 * between / (between + means["var"].mean())
    assert_allclose(figures(result, "heritability").estimate, expected)


def test_figures_stand_only_where_they_were_asked_for():
    result = jv.analyze.multiway(nested()[0], "y", "sire/dam")
    assert not KEYS & set(result.tables)
    assert "reproducibility" not in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 4}, "--part"),
        ({"tolerance": -1, "part": "Part"}, "positive number"),
        ({"relatives": "cousins", "family": "Part"}, "half-sibs"),
        ({"relatives": 0.25}, "--family"),
        ({"family": "Part"}, "--relatives"),
        ({"relatives": 0.25, "family": "value"}, "no random term"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        jv.analyze.multiway(**GAUGE, random="Part*Operator", **options)
