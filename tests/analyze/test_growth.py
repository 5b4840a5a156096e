"""The growth front end. The figures are lme4's, for

lmer(distance ~ 0 + sex + sex:age + (age | child), dental, REML = FALSE)

and for the changes to it that each test names.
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
EFFECTS = np.array([[4.556931, -0.1982553], [-0.1982553, 0.02375905]])
CURVES = np.array([[17.372727, 0.4795455], [16.340625, 0.784375]])


def growth(data=DENTAL, **options):
    options = {"group": "sex", "form": "relaxed"} | options
    return jv.analyze.growth(data, "distance", "child", "age", **options)


def test_the_default_report(tmp_path):
    result = growth(form=None, draws=999)
    assert_allclose(result.loglik, -213.9029754, atol=1e-7)
    assert_allclose(result.components["child"], EFFECTS, rtol=2e-5)
    assert_allclose(result.components["residual"], 1.716203, rtol=1e-6)
    assert_allclose(result.fixed.estimate, [*CURVES.flat, *(CURVES[1] - CURVES[0])], rtol=1e-6)
    assert_allclose(result.fixed.error[:4], [1.182025, 0.099804, 0.980083, 0.082753], rtol=1e-5)
    assert_allclose(result.predicted["child"].loc["M01"], [1.631832, 0.07423983], rtol=5e-5)
    assert_allclose(result.fit.params.coefficients, CURVES, rtol=1e-6)
    assert list(result.tests.law) == ["exact", "bootstrap", "exact", "exact"]
    assert result.parameters == 8
    # With every coefficient random, the interval is Student's for the subjects' own slopes.
    slopes = pd.Series(
        np.polyfit([8, 10, 12, 14], DENTAL.distance.to_numpy().reshape(27, 4).T, 1)[0]
    )
    squares = sum(len(x) * x.var(ddof=0) for x in (slopes[:16], slopes[16:]))
    reach = 2.0595386 * np.sqrt(squares / 25 * (1 / 16 + 1 / 11))
    assert_allclose((result.fixed.upper - result.fixed.estimate).iloc[-1], reach, rtol=1e-7)
    assert len(result.plot(tmp_path / "fit.png").axes) == 5  # The slope has its own.


def test_the_command_with_a_free_baseline(capsys):
    """distance ~ 0 + factor(age) + male + male:t + (t | child), with t = age - 11, by REML."""
    command = "growth dental --response distance --subject child --time age --degree 1 --group sex"
    command += " --random-terms 2 --free-baseline --origin 11 --method reml --form relaxed --json"
    assert not cli.main(command.split())
    found = json.loads(capsys.readouterr().out)
    assert_allclose(-2 * found["loglik"], 428.957236, atol=1e-6)
    expected = [[3.342422, 0.068142], [0.068142, 0.030990]]
    assert_allclose(found["components"]["child"], expected, atol=1e-6)
    assert_allclose([x["estimate"] for x in found["fixed"][:2]], [2.3210227, 0.3048295], atol=1e-7)


def test_a_covariate():
    """With w:factor(age) added, where w is the child's number modulo 5."""
    result = growth(DENTAL.assign(w=DENTAL.child.str[1:].astype(int) % 5), covariate="w")
    assert_allclose(result.loglik, -213.2533899, atol=1e-7)
    effects = result.fixed.set_index("term").loc["w at age 8":]
    assert_allclose(effects.estimate, [0.1367996, 0.0043454, 0.1317597, 0.0157528], atol=1e-7)
    assert_allclose(effects.error, [0.286528, 0.273219, 0.282210, 0.311576], rtol=1e-5)


@pytest.mark.parametrize("kind", ["years", "seconds", "dates"])
def test_results_are_in_the_users_units(kind):
    start, unit = {"years": (1993, 1), "seconds": (1.7e9, 3600), "dates": (-8 * 365, 365)}[kind]
    times = start + unit * DENTAL.age
    if kind == "dates":
        times = pd.Timestamp("2001-03-04") + pd.to_timedelta(times, unit="D")
    result, plain = growth(DENTAL.assign(age=times).sample(frac=1, random_state=0)), growth()
    turn = np.array([[1, -start / unit], [0, 1 / unit]])
    assert_allclose(result.loglik, plain.loglik, rtol=1e-12)
    assert_allclose(result.tests.statistic, plain.tests.statistic, rtol=1e-9)
    effects = plain.components["child"].to_numpy()
    assert_allclose(result.components["child"], turn @ effects @ turn.T, rtol=1e-9)
    curves = plain.fixed.estimate.to_numpy().reshape(3, 2) @ turn.T
    assert_allclose(result.fixed.estimate, curves.ravel(), rtol=1e-9)
    assert_allclose(result.fixed.error[1::2] * unit, plain.fixed.error[1::2], rtol=1e-9)
    assert_allclose(result.predicted["child"], plain.predicted["child"] @ turn.T, rtol=1e-8)
    limits = [x.estimates.upper[1] for x in (result, plain)]
    assert_allclose(limits[0] * unit**2, limits[1], rtol=1e-8)


def test_a_quintic_in_years_with_a_test_that_is_impossible():
    rng, years = np.random.default_rng(0), np.arange(2001, 2011)
    wide = pd.DataFrame(rng.normal(size=(5, 10)) + rng.normal(size=(5, 1)), columns=years)
    result = jv.analyze.growth(wide, years[::-1], degree=5, random_terms=1)
    expected = np.polynomial.Polynomial.fit(years, wide.mean(), 5).convert().coef
    assert_allclose(result.fixed.estimate, expected, rtol=1e-9)
    assert list(result.tests.name) == ["no random intercept (F)"]
    assert "at least 11 subjects" in result.skipped["covariance structure (relaxed)"]
    assert "--origin" in str(result)


def test_a_fifth_of_the_values_removed():
    """Every fifth row is left out."""
    result = growth(DENTAL[np.arange(1, 109) % 5 > 0])
    assert_allclose(result.loglik, -167.8603551, atol=1e-7)
    expected = [[14.68555, -0.997421], [-0.997421, 0.0881725]]
    assert_allclose(result.components["child"], expected, rtol=2e-5)
    assert_allclose(result.fixed.estimate[:4], [16.904393, 0.521598, 16.674723, 0.739784], 1e-5)
    assert_allclose(result.fixed.error[:4], [1.494259, 0.122592, 1.217913, 0.100048], rtol=1e-5)
    assert_allclose(result.predicted["child"].loc["M01"], [1.348454, 0.125911], rtol=5e-5)
    assert (result.estimates.lower < result.estimates.upper).all()
    assert "21 of 108 values are missing" in result.notes[-1]
    assert all("needs complete data" in reason for reason in result.skipped.values())


def test_times_that_differ_between_subjects():
    """Against the dense density at the estimates, which are reported from an origin."""
    times = DENTAL.age + np.arange(108) // 4 / 30
    result = growth(DENTAL.assign(age=times), group=None, random_terms=1, origin=11)
    intercept, slope = result.fixed.estimate
    effect, error = np.ravel(list(result.components.values()))
    misses = (DENTAL.distance - intercept - slope * (times - 11)).to_numpy().reshape(27, 4)
    dense = stats.multivariate_normal(cov=effect + error * np.eye(4)).logpdf(misses).sum()
    assert_allclose(result.loglik, dense, rtol=1e-10)
    assert "108 different times" in result.notes[0]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"degree": 4}, "degree must be between 0 and 3, not 4: there are 4 times"),
        ({}, {"random_terms": 3}, "random terms must be between 0 and 2"),
        ({}, {"random_terms": 1, "errors": "unstructured"}, "absorb"),
        (
            {"child": ["X", *DENTAL.child[1:]], "sex": ["MALE", *DENTAL.sex[1:]]},
            {},
            "'MALE' of 'sex' has values at only 1 time",
        ),
        ({}, {"form": "F"}, "Form must be one of"),
        ({}, {"origin": np.nan}, "origin must be a number"),
        ({}, {"origin": 1e200}, "cannot be computed accurately"),
        ({}, {"group": None, "free_baseline": True}, "two or more groups"),
        ({"w": DENTAL.sex == "male"}, {"covariate": "w"}, "'w' is constant within groups"),
        ({"w": DENTAL.age}, {"covariate": "w"}, "one value for each 'child'"),
        ({"w": [np.nan] * 4 + [1] * 104}, {"covariate": "w"}, "no value for child 'M01'"),
        ({"distance": 0.1 * DENTAL.age + np.arange(108) // 4 / 3}, {}, "exactly on the subjects'"),
        ({"distance": DENTAL.distance.where(DENTAL.sex == "male")}, {}, "'female' of 'sex' has no"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        growth(DENTAL.assign(**change), **options)


def test_too_many_occasions_are_refused():
    frame = pd.DataFrame({"distance": 1.0, "child": np.arange(3000) // 3, "age": np.arange(3000)})
    with pytest.raises(InputError, match="3,000 different values, past the limit of 2,000"):
        jv.analyze.profile(frame, "distance", "child", "age")
