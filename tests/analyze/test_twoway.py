"""The two-way layout's front end, on the citrate data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as distributions

import jvarcomp as jv
from jvarcomp.cli import main
from tests.models.test_twoway import CASES

CITRATE = pd.read_csv(jv.__path__[0] + "/examples/citrate.csv")
WIDE = CITRATE.pivot(index=["patient", "level"], columns="hour", values="citrate").add_prefix("h")
ROLES = {"response": "citrate", "subject": "patient", "row": "level", "column": "hour"}
WANTED = CASES["plasma_citrate"]


def test_the_citrate_example_from_the_command_line(capsys, tmp_path):
    command = ["twoway", "citrate", *(f"--{role}={name}" for role, name in ROLES.items())]
    assert main([*command, "--json", "--plot", str(tmp_path / "plot.svg")]) == 0
    report = json.loads(capsys.readouterr().out)
    found = [(round(x["statistic"], 2), round(x["pvalue"], 4), x["law"]) for x in report["tests"]]
    assert found == [(10.92, 0.0137, "exact"), (7.22, 0.0557, "exact"), (0.21, 0.9284, "exact")]
    assert_allclose(report["components"]["residual"], WANTED["models"]["additive"]["Sigma"])
    squares = [row["sum of squares"] for row in report["anova"]]
    assert_allclose([*squares, sum(squares)], list(WANTED["univariate_anova_ss"].values()))
    assert "Fitted means over the data" in (tmp_path / "plot.svg").read_text()


@pytest.mark.parametrize(
    ("mean", "terms"),
    [("saturated", 4), ("additive", 4), ("no_row", 3), ("no_column", 2), ("neither", 1)],
)
def test_each_mean_from_a_wide_table(mean, terms):
    result = jv.analyze.twoway(WIDE, ["h15", "h8", "h11"], row="level", mean=mean.replace("_", "-"))
    assert_allclose(result.loglik, WANTED["models"][mean]["loglik"])
    assert_allclose(result.tables["means"], WANTED["models"][mean]["mean"])
    assert_allclose(result.tests.pvalue[0], WANTED["tests"]["row"]["p_exact"])
    assert len(result.fixed) == terms
    assert result.parameters == sum(domain.size for domain in result.model.space())
    variances = result.estimates[result.estimates.quantity == "variance"]
    assert ((variances.lower < variances.estimate) & (variances.estimate < variances.upper)).all()


def test_an_interval_ends_at_zero_where_its_test_is_just_significant():
    level = 1 - WANTED["tests"]["row"]["p_exact"]
    result = jv.analyze.twoway(
        CITRATE.sample(frac=1, random_state=0), **ROLES, confidence_level=level
    )
    assert_allclose(result.fixed.set_index("term").upper["level: low - high"], 0, atol=1e-7)


def test_unequal_groups_under_reml_give_the_pooled_t_intervals():
    frame = CITRATE[CITRATE.patient > 2]
    result = jv.analyze.twoway(frame, **ROLES, mean="saturated", method="reml")
    high, low = (WIDE.xs(level, level="level").loc[3:].mean(axis=1) for level in ("high", "low"))
    wanted = distributions.ttest_ind(low, high).confidence_interval()
    assert_allclose(result.fixed[["lower", "upper"]].iloc[1], wanted)
    assert result.to_dict()["design"]["replicates"] == [3, 5]
    assert_allclose(result.components["residual"], result.to_dict()["unbiased_cov"])


def test_one_group_gives_hotellings_test_and_says_why_not_the_others():
    result = jv.analyze.twoway(WIDE, list(WIDE))
    steps = np.diff(WIDE)
    square = 10 * steps.mean(0) @ np.linalg.solve(np.cov(steps.T), steps.mean(0))
    assert_allclose(result.tests.pvalue, [distributions.f.sf(square * 8 / 18, 2, 8)])
    assert all("at least 2 rows" in reason for reason in result.skipped.values())
    assert len(result.skipped) == 2


def test_a_fifth_of_the_values_missing_agrees_with_nlme():
    # gls(citrate ~ level + hour, correlation = corSymm(form = ~ t | patient), method = "ML",
    #     weights = varIdent(form = ~ 1 | hour)), and with ~ hour, ~ level and ~ level * hour.
    full, *others = -89.613962940036, -95.564767147995, -95.563305871400, -88.419811400657
    result = jv.analyze.twoway(CITRATE.drop([2, 4, 5, 19, 21, 23]), **ROLES, draws=9)
    assert isinstance(result.model, jv.Incomplete)
    assert_allclose(result.loglik, full, atol=1e-7)
    assert_allclose(result.tests.statistic, 2 * abs(full - np.array(others)), atol=1e-6)
    assert list(result.tests.law) == ["bootstrap"] * 3
    assert "6 of 30 values are missing" in result.notes[0]
    # Its coefficients, and its standard errors without their factor sqrt(24 / 20).
    assert_allclose(result.fixed.estimate[1:], [-33.4287, 10.0527, -6.0462], atol=1e-3)
    assert_allclose(
        result.fixed.error[1:], np.sqrt(20 / 24) * np.array([6.37789, 3.4599, 5.99677]), rtol=1e-4
    )


def test_a_subject_with_no_values_is_reported_and_keeps_the_exact_laws():
    frame = pd.concat([CITRATE, pd.DataFrame([{"patient": 11, "level": "none", "hour": 8}])])
    result = jv.analyze.twoway(frame, **ROLES)
    assert_allclose(result.tests.pvalue[0], WANTED["tests"]["row"]["p_exact"])
    assert "Left out 1 subject with no values: '11'." in result.notes


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (CITRATE, {"column": None}, "needs occasions"),
        (CITRATE, {"subject": None}, "needs a subject column"),
        (CITRATE, {"response": ["citrate", "level"]}, "one response"),
        (CITRATE, {"mean": "linear"}, "one of 'saturated'"),
        (CITRATE.assign(patient=CITRATE.patient // 2), {}, "is on both"),
        (CITRATE.assign(level=CITRATE.level.shift(fill_value="high")), {}, "one value for each"),
        (CITRATE.query("hour > 8 or level == 'low'"), {"mean": "saturated"}, "'high' has a value"),
        (CITRATE.query("hour != 8 + 3 * (patient % 2)"), {}, "never observed together"),
        (CITRATE[CITRATE.patient.isin([1, 2, 6, 7])], {}, "add 1 more subject"),
        (
            CITRATE.assign(citrate=CITRATE.citrate.mask(CITRATE.hour == 8, 1)),
            {},
            "'hour 8' is const",
        ),
    ],
)
def test_bad_input_names_the_cause(frame, options, message):
    with pytest.raises(jv.analyze.InputError, match=message):
        jv.analyze.twoway(frame, **ROLES | options)
