"""The profile front end. The figures are lme4's, for

lmer(distance ~ 0 + factor(age) + sex + (1 | child), dental)
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jvarcomp as jv
from jvarcomp import cli
from jvarcomp.analyze import InputError

DENTAL = pd.read_csv(Path(jv.__file__).with_name("examples") / "dental.csv")
FIXED = [20.80976431, 21.79124579, 23.27272727, 24.71717172, 2.321022727]


def profile(data=DENTAL, response="distance", **options):
    return jv.analyze.profile(data, response, "child", "age", "sex", **options)


@pytest.mark.parametrize(
    ("method", "loglik", "variances", "errors", "predicted"),
    [
        ("ml", -216.9721336, [2.998839, 2.001486], [0.6113157, 0.7326737], 2.383544),
        ("reml", -216.8538045, [3.259531, 2.078466], [0.6334778, 0.7614169], 2.398840),
    ],
)
def test_the_command_against_lme4(capsys, method, loglik, variances, errors, predicted):
    command = "profile dental --response distance --subject child --occasion age --group sex"
    assert not cli.main([*command.split(), "--method", method, "--json"])
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["loglik"], loglik, atol=1e-7)
    assert list(found["components"]) == ["child", "residual"]
    assert_allclose(np.ravel(list(found["components"].values())), variances, rtol=1e-6)
    fixed = pd.DataFrame(found["fixed"])
    assert_allclose(fixed.estimate, FIXED, rtol=1e-9)
    assert_allclose(fixed.error[3:], errors, rtol=1e-6)
    assert_allclose(found["predicted"]["child"]["M01"]["distance"], predicted, rtol=1e-6)
    # Two groups with one response: Student's test and interval for the subjects' means.
    levels = DENTAL.distance.to_numpy().reshape(27, 4).mean(1)
    student = stats.ttest_ind(levels[:16], levels[16:])
    assert_allclose(found["tests"][1]["pvalue"], student.pvalue, rtol=1e-9)
    assert_allclose([fixed.lower[4], fixed.upper[4]], student.confidence_interval(), rtol=1e-9)
    assert [test["law"] for test in found["tests"]] == ["exact"] * 3


def test_a_wide_table_and_an_unstructured_covariance(tmp_path):
    wide = DENTAL.pivot(index=["child", "sex"], columns="age", values="distance").add_prefix("age")
    columns = ["age10", "age8", "age14", "age12"]
    result, long = jv.analyze.profile(wide, columns, group="sex"), profile()
    assert_allclose(result.fixed.estimate, FIXED, rtol=1e-9)
    assert_allclose(result.tests.pvalue, long.tests.pvalue, rtol=1e-9)
    free = profile(errors="unstructured")
    assert_allclose(2 * (free.loglik - long.loglik), long.tests.statistic[2], rtol=1e-10)
    assert_allclose(free.fixed.estimate[4], long.tables["unstructured_shifts"].estimate, rtol=1e-12)
    assert list(free.components["residual"]) == ["age 8", "age 10", "age 12", "age 14"]
    assert len(free.plot(tmp_path / "fit.png").axes) == 4


def test_several_responses_and_groups_with_too_few_subjects_for_one_test():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(7, 3, 2))
    values -= 0.9 * values.mean(1, keepdims=True)
    groups = np.array(list("bcabcab"))
    values[groups == "c"] += [5, -3]
    child, age = np.indices((7, 3)).reshape(2, -1)
    frame = pd.DataFrame(values.reshape(-1, 2), columns=["<x>", "y"])
    result = profile(frame.assign(child=child, age=age, sex=groups[child]), ["<x>", "y"], draws=99)
    shifts = [values[groups == x].mean((0, 1)) - values[groups == "a"].mean((0, 1)) for x in "bc"]
    assert_allclose(result.fixed.estimate[-4:], np.ravel(shifts), atol=1e-12)
    assert result.fixed.term.iloc[-1] == "sex: c - a"
    assert result.status == "boundary"
    assert list(result.tests.law) == ["simulated", "exact"]
    assert result.tests.pvalue[0] == 1
    assert "at least 9 subjects" in result.skipped["covariance structure (relaxed)"]
    assert "<x>" not in result.to_html()


def test_a_fifth_of_the_values_removed():
    """Every fifth row is left out."""
    result = profile(DENTAL[np.arange(1, 109) % 5 > 0], form="relaxed")
    assert_allclose(result.loglik, -172.3231696, atol=1e-7)
    assert_allclose(np.ravel(list(result.components.values())), [3.175404, 1.676895], rtol=1e-6)
    assert_allclose(result.fixed.estimate[3:], [24.721367, 2.208991], rtol=1e-6)
    assert_allclose(result.fixed.error[3:], [0.6303289, 0.7538666], rtol=1e-6)
    assert_allclose(result.predicted["child"].loc["M01"], 2.550716, rtol=1e-6)
    assert "missing at random" in result.notes[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DENTAL[DENTAL.age == 8], "All rows have the same 'age'"),
        (DENTAL[DENTAL.child.isin(["M01", "F01"])], "at least 3 subjects"),
        (DENTAL.assign(distance=DENTAL.distance.where(DENTAL.age > 8)), "no values for 'age 8'"),
        (DENTAL.assign(distance=DENTAL.age / 10 + np.arange(108) // 4 / 3), "constant within subj"),
        (DENTAL.assign(sex=np.roll(DENTAL.sex, 1)), "one value for each 'child'"),
    ],
    ids=["one occasion", "few subjects", "empty occasion", "no error", "two groups"],
)
def test_bad_input_is_named(data, message):
    with pytest.raises(InputError, match=message):
        profile(data)


def test_a_long_table_needs_its_occasions():
    with pytest.raises(InputError, match="--occasion"):
        jv.analyze.profile(DENTAL, "distance", "child")
