"""`mixed` gives R's numbers (data/lmertest.R), and the closed forms' where they exist."""

import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jvarcomp import analyze
from jvarcomp.analyze import InputError, mixed
from jvarcomp.cli import main

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
R = json.loads((DATA / "lmertest.json").read_text())
CROSSED, SLOPES = list(R["fits"])[:2]


def fixed_tests(result):
    tests = result.tests[result.tests.name.str.endswith(" effect")].set_index("term")
    return tests[["numerator_df", "denominator_df", "statistic", "pvalue"]]


def assert_as_in_r(result, expected, method):
    assert result.loglik == pytest.approx(expected["loglik"], abs=1e-6)
    fixed = result.fixed[["estimate", "error", "df", "pvalue"]]
    assert_allclose(fixed, expected[method]["fixed"], rtol=1e-3)
    assert_allclose(fixed_tests(result), expected[method]["tests"], rtol=1e-3)
    assert_allclose(result.predict(TRIAL[:5]), expected["fitted"], rtol=1e-5)
    assert_allclose(result.predict()[:5], expected["fitted"], rtol=1e-5)
    assert_allclose(result.predict(TRIAL[:5], random=False), expected["population"], rtol=1e-5)


@pytest.mark.parametrize("method", ["Satterthwaite", "Kenward-Roger"])
@pytest.mark.parametrize("formula", R["fits"])
def test_agrees_with_lmertest(formula, method):
    assert_as_in_r(mixed(TRIAL, formula, df=method), R["fits"][formula], method)


@pytest.mark.parametrize(
    "name, options", [("ml", {"method": "ml"}), ("weighted", {"weights": "w"})]
)
def test_agrees_with_lmertest_by_ml_and_with_weights(name, options):
    assert_as_in_r(mixed(TRIAL, SLOPES, df="satterthwaite", **options), R[name], "Satterthwaite")


def test_means_and_contrasts_agree_with_emmeans():
    result = mixed(TRIAL, CROSSED, means="a")
    means, contrasts = result.means("a"), result.contrasts("a")
    assert_allclose(means[["estimate", "error", "df", "lower", "upper"]], R["means"], rtol=1e-5)
    assert_allclose(contrasts[["estimate", "error", "df", "pvalue_holm"]], R["contrasts"], 1e-5)
    assert [x["a"] for x in result.to_dict()["means: a"]] == ["p", "q", "r"]
    assert len(result.contrasts(["a", "b"])) == 15


def table(name):
    return str(DATA / "tables" / f"{name}.csv")


def test_sparse_crossed_terms():
    result = mixed(table("sparse_crossed"), "score ~ (1 | teacher) + (1 | examiner)", method="ml")
    assert result.loglik == pytest.approx(-1967.9746, abs=1e-4)
    variances = [x.iat[0, 0] for x in result.components.values()]
    assert_allclose(variances, [0.76836, 0.19481, 4.04371], atol=1e-4)


@pytest.mark.parametrize(
    "df, error, degrees", [("satterthwaite", 0.4484, 3.19), (None, 0.559, 3.17)]
)
def test_heavy_dropout_leaves_few_degrees_of_freedom(df, error, degrees):
    slope = mixed(table("dropout_df"), "y ~ t + (t | id)", df=df).fixed.iloc[1]
    assert_allclose([slope.estimate, slope.error, slope.df], [-0.117, error, degrees], rtol=4e-3)


def test_a_correlation_of_one():
    result = mixed(table("dropout_crash"), "y ~ t + (t | id)")
    assert result.loglik == pytest.approx(-80.629198, abs=1e-6)
    assert_allclose(result.components["id"], np.sqrt(np.outer(*[[4.2627, 10.6382]] * 2)), 1e-4)
    assert result.fixed.estimate[1] == pytest.approx(1.7342, abs=1e-4)
    assert result.fixed.notna().all(axis=None)


def test_a_lost_plot():
    formula = "yield ~ Variety * factor(nitro) + (1 | Block/Variety)"
    tests = fixed_tests(mixed(table("splitplot_one_missing"), formula))
    assert_allclose(tests.pvalue, [0.1541, 6.70e-05, 0.1047], rtol=1e-3)
    assert_allclose(tests.iloc[2, :3], [6, 17.06, 2.1154], rtol=3e-4)


def test_repeated_times_and_a_covariate():
    result = mixed(table("repeated_time"), "y ~ day + (1 | id)")
    found = result.loglik, result.fixed.estimate[1], result.fixed.error[1]
    assert_allclose(found, [-18.820267, 0.21039, 0.02093], atol=1e-5)
    result = mixed(table("covariate_own_times"), "y ~ age + bmi + (1 | id)", df="satterthwaite")
    bmi = result.fixed.set_index("term").loc["bmi"]
    assert_allclose(
        [result.loglik, bmi.estimate, bmi.error], [-23.270256, 0.1955, 0.20747], 0, 1e-5
    )
    assert bmi.df == pytest.approx(4, abs=0.005)


def test_a_balanced_design_gets_the_closed_form():
    general = mixed("penicillin", "diameter ~ (1 | plate) + (1 | sample)")
    closed = analyze.multiway("penicillin", "diameter", ["plate", "sample"], method="reml")
    assert general.loglik == pytest.approx(closed.loglik, abs=1e-9)
    ours, theirs = (x.estimates[x.estimates.term != ""] for x in (general, closed))
    columns = ["estimate", "lower", "upper"]
    assert_allclose(ours[columns], theirs[columns], rtol=1e-6)
    assert_allclose(general.tests.pvalue, closed.tests.pvalue, rtol=1e-6)
    assert set(general.tests.law) == {"exact"}


def test_several_responses_get_the_closed_form():
    general = mixed("rootstock", "cbind(girth4, ext4) ~ (1 | rootstock)", method="ml")
    closed = analyze.oneway("rootstock", ["girth4", "ext4"], "rootstock", draws=0)
    for ours, theirs in zip(general.components.values(), closed.components.values(), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)
    assert general.predict(pd.DataFrame({"rootstock": [1, 2, 3]})).shape == (3, 2)


def test_balanced_slopes_get_the_closed_form_intervals():
    general = mixed("dental", "distance ~ age + (age | child)").estimates
    closed = analyze.growth("dental", "distance", "child", "age", 1, 2, method="reml", draws=0)
    ours, theirs = (x[x.quantity == "variance"] for x in (general, closed.estimates))
    assert_allclose(ours[["lower", "upper"]], theirs[["lower", "upper"]], rtol=1e-6)
    assert ours.interval.tolist() == theirs.interval.tolist()


def test_a_faint_term_on_the_boundary_takes_satterthwaites_test():
    alike = TRIAL.assign(y=TRIAL.y - 0.5 * TRIAL.groupby("k").y.transform("mean"))
    chosen, plain = (mixed(alike, "y ~ (1 | k)", df=df) for df in (None, "satterthwaite"))
    assert chosen.status == "boundary"
    pd.testing.assert_frame_equal(chosen.fixed, plain.fixed)
    assert_allclose(chosen.fixed.df, len(TRIAL) - 1)
    assert "rejects 2% to 8%" in " ".join(str(chosen).split())


def test_a_nesting_factor_is_tested_as_if_it_were_crossed():
    nested, crossed = (fixed_tests(mixed(TRIAL, f"y ~ a {sign} b + (1 | g)")) for sign in "/*")
    assert_allclose(nested.loc["a"], crossed.loc["a"], rtol=1e-6)


def test_draws_ask_for_a_bootstrap():
    tests = mixed(TRIAL, "z ~ x + (1 | h)", draws=399).tests.iloc[-1]
    assert (tests.law, tests.draws) == ("bootstrap", 399)
    statistic, pvalue = R["spectrum"]
    assert tests.statistic == pytest.approx(statistic, rel=1e-5)
    assert abs(tests.pvalue - pvalue) < 3 * tests.error


def test_weights_go_with_their_rows():
    slip = TRIAL.assign(y=TRIAL.y + 50 * (TRIAL.index == 0))
    named = mixed(slip, "y ~ x + (1 | g)", weights="w")
    assert mixed(slip, "y ~ x + (1 | g)", weights=slip.w[::-1]).loglik == named.loglik
    assert f"lies {slip.y[0] - named.predict()[0]:.1f} above" in named.notes[-1]


def test_units_offsets_and_the_order_of_rows_change_nothing():
    moved = TRIAL.assign(y=1e6 * TRIAL.y + 1e10, x=1e-5 * TRIAL.x + 3, t=1e4 * TRIAL.t)
    one, other = mixed(TRIAL, SLOPES), mixed(moved.sample(frac=1, random_state=0), SLOPES)
    assert_allclose(one.tests.pvalue, other.tests.pvalue, rtol=1e-4)
    assert_allclose(one.fixed.df[1:], other.fixed.df[1:], rtol=1e-4)


def test_prediction_for_new_groups_and_missing_predictors():
    gap = TRIAL.assign(x=TRIAL.x.mask(TRIAL.index == 2))
    result = pickle.loads(pickle.dumps(mixed(gap, "y ~ b + scale(x) + (t | g)")))
    assert_allclose(result.predict(), result.predict(gap))
    assert np.flatnonzero(np.isnan(result.predict())).tolist() == [2]
    population = result.predict(TRIAL[["b", "x"]], random=False)
    assert_allclose(result.predict(TRIAL.assign(g="new")), population)
    with pytest.raises(InputError, match="a level that was not fitted"):
        result.predict(TRIAL.assign(b="maybe"))


def test_the_command_compiles_nothing_and_names_each_term(capsys, tmp_path):
    jax.clear_caches()
    arguments = ["mixed", str(DATA / "trial.csv"), "--formula", "y ~ a*b + I(t^2) + x + (t | g)"]
    with jax.no_tracing():
        assert main([*arguments, "--json", "--plot", str(tmp_path / "fit.svg")]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["model"], report["method"]) == ("mixed", "reml")
    assert [x["term"] for x in report["tests"]] == ["a", "b", "I(t^2)", "x", "a:b", "g", "t | g"]
    assert {"term", "estimate", "error", "df", "lower", "upper", "pvalue"} <= set(
        report["fixed"][0]
    )
    assert "Predicted effects of g" in (tmp_path / "fit.svg").read_text()


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("~ x + (1 | g)", {}, "no response"),
        ("y ~ x + (1 | gg)", {}, "Did you mean 'g'"),
        ("y ~ x + (1 | row)", {}, "cannot be told from the residual"),
        ("y ~ g + (1 | g)", {}, "fixed or random, not both"),
        ("y ~ g + (1 | g)", {"method": "ml"}, "fixed or random, not both"),
        ("y ~ (1 | g) + (1 | a:g)", {}, "cannot be told apart"),
        ("y ~ (a | g)", {}, "does not vary within the groups"),
        ("y ~ (b || g)", {}, "does not part a factor"),
        ("y ~ . + (1 | g)", {}, "Name them"),
        ("I(2 * x) ~ x + (1 | g)", {}, "fitted exactly"),
        ("y ~ (1 | g)", {"weights": ["heavy"] * 83}, "a number for each"),
        ("y ~ (1 | one)", {}, "just one level"),
        ("y ~ factor(row) + (1 | g)", {}, "leave nothing"),
        ("one ~ x + (1 | g)", {}, "'one' is constant"),
        ("cbind(y, I(2 * y)) ~ (1 | g)", {}, "linear combination"),
        ("y ~ (1 | g)", {"weights": -TRIAL.w}, "weights must be positive"),
        ("y ~ (1 | g)", {"weights": [1, 2]}, "each of the 83 rows"),
        ("y ~ (1 | g)", {"df": "residual"}, "kenward-roger"),
        ("y ~ x + (1 | g)", {"means": "x"}, "not a factor"),
    ],
)
def test_bad_input_is_explained(formula, options, message):
    with pytest.raises(InputError, match=message):
        mixed(TRIAL.assign(row=range(83), one=1.0), formula, **options)
