"""Means, contrasts, slopes and hypotheses give the numbers of R (data/emmeans.R)."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jvarcomp
from jvarcomp.analyze import InputError, mixed

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
R = json.loads((DATA / "emmeans.json").read_text())
COLUMNS = ["estimate", "error", "df", "lower", "upper", "pvalue"]


def fit(formula, frame=TRIAL, **options):
    return mixed(frame, formula, **{"df": "kenward-roger", "tests": False} | options)


@pytest.fixture(scope="module")
def result():
    return pickle.loads(pickle.dumps(fit("y ~ a * b + a * t + x + (1 | g) + (1 | h)")))


@pytest.mark.parametrize(
    "name, ask",
    [
        ("by", lambda x: x.means("a", by="b")),
        ("at", lambda x: x.means("a", at={"t": [1, 2], "x": 3, "b": "yes"})),
        ("along", lambda x: x.means("t", by="a", at={"t": np.array([0, 5])})),
        ("pairs", lambda x: x.contrasts("a", by="b", at={"t": 4})),
        ("versus", lambda x: x.contrasts("a", by="b", versus="q")),
        ("trends", lambda x: x.trends("t", by="a")),
    ],
)
def test_tables_agree_with_emmeans(result, name, ask):
    table = ask(result)
    pvalue = "pvalue_holm" if "pvalue_holm" in table else "pvalue"
    assert_allclose(table[[*COLUMNS[:-1], pvalue]], R[name], rtol=2e-4)
    assert set(result.fixed) <= set(table)


def test_curves_offsets_and_nesting_agree_with_emmeans():
    curved = fit("y ~ b * poly(t, 2) + (1 | g)").trends("t", by="b")
    assert_allclose(curved[COLUMNS], R["curved"], rtol=2e-4)
    shifted = fit("y ~ b * poly(t, 2) + log(x) + offset(x) + (1 | g)").means("b")
    assert_allclose(shifted[COLUMNS], R["offset"], rtol=2e-4)
    sited = TRIAL.assign(site=np.where(TRIAL.h < "D", "east", "west"))
    assert_allclose(
        fit("y ~ site + h + b + (1 | g)", sited).means("site")[COLUMNS], R["nested"], 2e-4
    )


def test_an_offset_has_its_slope():
    plain, shifted = (fit(f"y ~ x {more} + (1 | g)").trends("x") for more in ("", "+ offset(x)"))
    assert_allclose(plain[COLUMNS], shifted[COLUMNS], rtol=1e-6)


@pytest.mark.parametrize("response", ["log(y + 1)", "log1p(y)", "log2(1 + y)", "log(y + 1, 10)"])
def test_a_logged_response_is_also_given_on_its_own_scale(response):
    logged = fit(f"{response} ~ a + b + x + (1 | g)")
    assert_allclose(logged.means("a").filter(like="original"), R["original"], rtol=1e-5)
    assert_allclose(logged.contrasts("a").filter(like="ratio"), R["ratios"], rtol=1e-5)


def test_hypotheses_and_the_covariance_agree_with_lmertest(result):
    sums = [{"aq": 1, "aq:t": 4}, {"ar": 1, "ar:t": 4}]
    one = result.test(sums[0])
    assert list(one) == list(result.fixed) and one.term[0] == "aq + 4 aq:t"
    assert_allclose(one[COLUMNS].iloc[0], R["one"], rtol=2e-4)
    for hypothesis in sums, [*sums, {"aq": 2, "aq:t": 8}]:
        joint = result.test(hypothesis)[["numerator_df", "df", "statistic", "pvalue"]]
        assert_allclose(joint.iloc[0], R["joint"], rtol=2e-4)
    assert list(result.covariance) == list(result.covariance.index) == list(result.fixed.term)
    assert_allclose(result.covariance, R["covariance"], rtol=1e-4, atol=1e-7)
    assert_allclose(result.residuals()[:5], R["residuals"], rtol=1e-4)


def test_each_table_says_what_it_averaged_and_held(result):
    table = result.contrasts("a", at={"t": [1, 2]})
    note = "Averaged equally over the levels of b; t = 1, 2. Held at x = "
    assert table.attrs["note"].startswith(note) and note in table._repr_html_()
    assert note in " ".join(str(table).split())


def test_slopes_keep_their_exact_tests_in_any_units():
    frame = pd.read_csv(Path(jvarcomp.__file__).parent / "examples/dental.csv")
    for age in frame.age, 1e6 * frame.age + 1e9:
        fitted = fit("distance ~ age * sex + (age | child)", frame.assign(age=age), df=None)
        slope = fitted.trends("age", by="sex").iloc[0]
        assert_allclose(slope[COLUMNS].astype(float), fitted.fixed[COLUMNS].iloc[1], rtol=1e-6)
        assert slope.method == "exact"


def test_several_responses_have_a_row_each():
    both = fit("cbind(y, log(z + 2)) ~ a + factor(k) + (1 | g)")
    table = both.contrasts("factor(k)", versus=2)
    assert table.level.tolist() == ["5", "5", "10", "10", "20", "20"]
    assert_allclose(table.estimate, both.fixed.estimate[6:])
    assert table.ratio.isna().tolist() == [True, False] * 3
    assert both.test([{"aq": 1}, {"ar": 1}]).pvalue[0] == pytest.approx(both.tests.pvalue[0])
    assert both.covariance.index[3] == "aq: log(z + 2)"


def test_r_squared_is_the_share_of_the_variance_that_is_explained():
    fitted = fit("y ~ a + t + (t | g)")
    design = np.c_[np.ones(len(TRIAL)), TRIAL.t]
    fixed = np.var(fitted.predict(random=False), ddof=1)
    random = np.trace(design @ fitted.components["g"].to_numpy() @ design.T) / len(TRIAL)
    total = fixed + random + fitted.components["residual"].iat[0, 0]
    (found,) = fitted.to_dict()["r_squared"]
    assert_allclose([found["marginal"], found["conditional"]], np.cumsum([fixed, random]) / total)


@pytest.mark.parametrize(
    "ask, message",
    [
        (lambda x: x.means("A"), "'A' is not a factor among .* Did you mean 'a'"),
        (lambda x: x.means("t"), "Choose its values"),
        (lambda x: x.means("a", by="a"), "named twice"),
        (lambda x: x.means([]), "Name one or more"),
        (lambda x: x.means("a", at={"tt": 1}), "Did you mean 't'"),
        (lambda x: x.means("a", at={"t": "late"}), "must be a finite number"),
        (lambda x: x.means("a", at={"t": []}), "no value"),
        (lambda x: x.means("a", at={"b": "ye"}), "not a level of 'b'. Did you mean 'yes'"),
        (lambda x: x.means("a", at=4), "at must map"),
        (lambda x: x.contrasts("b", versus="No"), "Did you mean 'no'"),
        (lambda x: x.contrasts("b", at={"b": "no"}), "no two levels"),
        (lambda x: x.trends("a"), "is a factor"),
        (lambda x: x.trends("xx"), "Did you mean 'x'"),
        (lambda x: x.test({"t:aq": 1}), "not a coefficient. Did you mean 'aq:t'"),
        (lambda x: x.test({"aq": 0}), "other than 0"),
        (lambda x: x.test({"aq": None}), "finite number"),
        (lambda x: x.test("aq"), "gives some coefficients their weights"),
        (lambda x: x.predict(interval="wide"), "confidence"),
    ],
)
def test_a_wrong_name_gets_the_nearest(result, ask, message):
    with pytest.raises(InputError, match=message):
        ask(result)


def test_a_hypothesis_that_cannot_be_estimated_gets_its_cause():
    aliased = fit("y ~ a * b + (1 | g)", TRIAL[(TRIAL.a != "q") | (TRIAL.b != "no")])
    with pytest.raises(InputError, match="cannot tell it from the aliased 'aq:byes'"):
        aliased.test({"aq": 1})
    found, expected = aliased.test({"aq": 1, "aq:byes": 1}), aliased.contrasts("a", "b", versus="p")
    assert found.pvalue[0] == pytest.approx(expected.pvalue[2])
