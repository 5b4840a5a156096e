"""Power from a table: against exact laws, against `mixed`, and against loops over lmerTest."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as exact

import jvarcomp as jv
from benchmarks.planned_studies import STUDIES, crossing
from jvarcomp.analyze import InputError, design, power
from jvarcomp.analyze.designs.power import experiment
from jvarcomp.analyze.designs.power.dropout import Dropout
from jvarcomp.analyze.options import Options
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.cli import main
from jvarcomp.montecarlo import batches, routes
from jvarcomp.sampling import keys
from tests.montecarlo.shared import compilations

pytestmark = pytest.mark.xdist_group("power")

WEEKS = np.array([0.0, 1, 3, 4])
TRIAL = crossing(id=["p", "q"], week=WEEKS).assign(arm=np.repeat(["a", "b"], 4))
SLOPES, INTERCEPTS = "~ arm * week + (week | id)", "~ arm * week + (1 | id)"
COV = np.array([[1.0, 0.1], [0.1, 0.25]])
TRUTH = {"coefficients": {"armb:week": 0.5}, "components": {"id": COV, "residual": 1.5}}
REMAINING = [1, 0.8, 0.7, 0.4]


def trial(term="arm:week", formula=SLOPES, **options):
    return power(TRIAL, formula, term, **{"draws": 0, "sizes": {"id": 12}} | TRUTH | options)


def f_power(noncentrality, df, numerator_df=1, level=0.05):
    return exact.ncf.sf(exact.f.isf(level, numerator_df, df), numerator_df, df, noncentrality)


def slope_power(subjects, level=0.05):
    """The test is a two-sample t test of the subjects' own slopes."""
    variance = COV[1, 1] + 1.5 / np.sum((WEEKS - WEEKS.mean()) ** 2)
    spread = variance * (1 / (subjects // 2) + 1 / -(-subjects // 2))
    return f_power(0.25 / spread, subjects - 2, level=level)


def test_the_power_is_that_of_the_noncentral_f_law_and_nothing_is_compiled():
    sizes = np.array([7, 30])
    with compilations() as seen:
        table = trial(sizes={"id": sizes}, draws=1500, level=0.1).table
    assert not seen
    assert list(table) == ["id", "analysis", "term", "power", "error", "approximate", "boundary"]
    assert_allclose(table.approximate, slope_power(sizes, 0.1), rtol=1e-7)
    assert (abs(table.power - table.approximate) < 3.5 * table.error).all()
    assert_allclose(table.error**2, table.power * (1 - table.power) / 1500)
    assert 1 > table.boundary[0] > table.boundary[1] > 0


def test_a_cluster_trial_over_two_sizes_with_fixed_and_random_terms():
    rows = crossing(clinic=range(3), patient=range(2)).assign(arm=np.repeat(list("abc"), 2))
    means, variances = {"armb": 0.3, "armc": 0.9}, {"clinic": 0.2, "residual": 1.3}
    sizes = {"clinic": [9, 15], "patient": [4, 7]}
    options = {"coefficients": means, "components": variances, "sizes": sizes, "draws": 1000}
    table = power(rows, "~ arm + (1 | clinic)", ["arm", "clinic"], **options).table
    fixed, random = table[table.term == "arm"], table[table.term == "clinic"]
    clinics, patients = fixed.clinic.to_numpy(), fixed.patient.to_numpy()
    assert [*zip(clinics, patients, strict=True)] == [(9, 4), (9, 7), (15, 4), (15, 7)]
    square = 1.3 + 0.2 * patients
    expected = f_power(clinics * patients * np.var([0, 0.3, 0.9]) / square, clinics - 3, 2)
    assert_allclose(fixed.approximate, expected, rtol=1e-7)
    assert (abs(fixed.power - expected) < 3.5 * fixed.error).all()
    law = exact.f(clinics - 3, clinics * (patients - 1))
    assert (abs(random.power - law.sf(law.isf(0.05) * 1.3 / square)) < 3.5 * random.error).all()


def test_the_smallest_size():
    sizes = np.arange(4, 200)
    least = sizes[slope_power(sizes) >= 0.9][0]
    assert trial(target=0.9, sizes=None).smallest.id.tolist() == [least]
    result = trial(target=0.9, sizes={"id": [10, 100]}, draws=400)
    *_, short, enough = result.table.itertuples()
    assert short.power < 0.9 <= enough.power and enough.id == short.id + 1
    assert abs(result.smallest.id[0] - least) < 12


@pytest.mark.parametrize("df", [None, "satterthwaite"])
def test_each_analysis_has_the_pvalue_that_mixed_reports_for_the_same_replicate(df):
    options = {"analyses": {"simple": INTERCEPTS}, "dropout": REMAINING, "keep": True}
    kept = trial(draws=3, seed=4, df=df, **options).replicates.set_index(["analysis", "replicate"])
    planned = design(TRIAL, SLOPES, sizes={"id": 12})
    rows = crossing(id=range(12), week=WEEKS).assign(arm=np.tile(TRIAL.arm, 6))
    with on_numpy():
        key = keys.replicate_key(Options(seed=4).key(), np.array([0, 2], np.uint32))
        data_key, dropout_key = keys.split(key)
        rows["y"] = planned.model.sample(data_key, planned.params(**TRUTH))
        chances = exact.norm.cdf(keys.normal(dropout_key, (12,), np.float64))
    rows = rows[chances[rows.id] < np.tile(REMAINING, 12)]
    assert len(rows) < 45
    for name, formula in {SLOPES: SLOPES, "simple": INTERCEPTS}.items():
        report, ours = jv.analyze.mixed(rows, f"y {formula}", df=df), kept.loc[name, 2]
        assert_allclose(ours.pvalue, report.fixed.pvalue.iloc[-1], rtol=1e-5)
        assert_allclose(ours["estimate: armb:week"], report.fixed.estimate.iloc[-1], rtol=1e-5)
        assert_allclose(ours["variance: residual"], report.components["residual"], rtol=1e-5)


def test_the_counts_of_dropout_are_multinomial():
    dropout = Dropout("", "", None, None, (), np.array([0.9, 0.9, 0.5, 0.2]))
    enrolled, chances, draws = np.array([1, 8, 3000]), np.array([0, 0.4, 0.3, 0.2]), 4000
    with on_numpy():
        each = keys.split(keys.key(0), draws)
        counts = vmap(lambda key: dropout.leaving_counts(key, enrolled))(each)
    for own, trials in zip(counts.swapaxes(0, 1), enrolled, strict=True):
        covariance = trials * (np.diag(chances) - np.outer(chances, chances))
        errors = np.sqrt(covariance.diagonal() / draws)
        assert (abs(own.mean(0) - trials * chances) <= 4 * errors).all()
        assert_allclose(np.cov(own.T), covariance, atol=0.02 * trials)


def test_dropout_by_counts_has_the_law_of_dropout_by_rows(monkeypatch):
    options = {"dropout": {"week": dict(zip([0, 1, 3, 4], REMAINING, strict=True))}, "keep": True}
    counted = trial(sizes={"id": 15}, draws=2000, **options)
    monkeypatch.setattr(experiment, "_MOST_EXAMPLE_ROWS", 0)
    by_rows = trial(sizes={"id": 15}, draws=400, seed=1, **options)
    assert_allclose(counted.table.approximate, by_rows.table.approximate, atol=0.015)
    assert counted.table.approximate[0] < slope_power(15) - 0.05
    for name in counted.replicates.loc[:, "statistic":]:
        pair = (x.replicates[name].dropna().round(8) for x in (counted, by_rows))
        assert exact.ks_2samp(*pair).pvalue > 1e-3, name


def test_a_last_visit_contrast_under_correlated_errors():
    formula, term = "~ arm * factor(week)", {"armb": 1, "armb:factor(week)4": 1}
    errors = 2 * 0.6 ** abs(np.subtract.outer(range(4), range(4)))
    options = {"coefficients": {"armb:factor(week)4": 0.5}, "components": {"residual": errors}}
    options |= {"residual": "us(week | id)", "sizes": {"id": 200}}
    complete = trial(term, formula, **options).table.approximate[0]
    assert_allclose(complete, f_power(0.25 / (2 * 2 / 100), 198), rtol=1e-6)
    # With monotone dropout each visit's innovation is estimated from those who remain.
    variance = np.sum(np.linalg.cholesky(errors)[-1] ** 2 / REMAINING) * 2 / 100
    table = trial(term, formula, dropout=REMAINING, draws=400, **options).table
    assert_allclose(table.approximate, f_power(0.25 / variance, 100), atol=0.015)
    assert abs(table.power[0] - table.approximate[0]) < 3.5 * table.error[0]
    others = {"analyses": {"ar1": (formula, "ar1(week | id)"), "plain": (formula, None)}}
    table = trial(term, formula, **options | others | {"sizes": {"id": 8}, "draws": 5}).table
    assert table.analysis.tolist()[1:] == ["ar1", "plain"] and table.power.notna().all()


# From `python -m benchmarks.planned_studies NAME SIZE DRAWS`.
LMERTEST = [("trial", 40, 400, 0.44), ("wedge", 8, 300, 0.4333), ("crossed", 10, 150, 0.38)]


@pytest.mark.parametrize(("name", "size", "draws", "theirs"), LMERTEST)
def test_the_power_of_a_loop_over_lmertest(name, size, draws, theirs):
    ours = STUDIES[name].power([size], 2000, df="satterthwaite").power[0]
    assert abs(ours - theirs) < 3 * (theirs * (1 - theirs) * (1 / draws + 1 / 2000)) ** 0.5


@pytest.mark.slow
def test_long_work_compiles_once_for_all_sizes_and_gives_the_same(monkeypatch):
    options = {"formula": INTERCEPTS, "components": {"id": 1, "residual": 1}, "keep": True}
    options |= {"sizes": {"id": [8, 11, 30]}, "draws": 64}
    uncompiled = trial(**options).replicates
    monkeypatch.setattr(routes, "COMPILE_SECONDS", -np.inf)
    batches._slot.cache_clear()
    compiled = trial(**options).replicates
    assert batches._slot.cache_info().currsize == 1
    pd.testing.assert_frame_equal(compiled, uncompiled, rtol=1e-6, atol=1e-8)


def test_a_pilots_fit_is_the_truth_unless_it_is_overridden():
    formula = "distance ~ age * sex + (age | child)"
    report = jv.analyze.mixed("dental", formula)
    stated = {"coefficients": {"age": 2}, "components": {"residual": 3}}
    result = power("dental", formula, "age:sex", draws=0, **stated)
    truth = report.fixed.set_index("term").estimate
    assert_allclose(result.coefficients, truth.where(truth.index != "age", 2))
    assert_allclose(result.components["child"], report.components["child"])
    assert result.components["residual"].iat[0, 0] == 3
    same = power("dental", formula, "age:sex", draws=0).table.approximate
    last = report.fixed.iloc[-1]
    assert_allclose(same, f_power((last.estimate / last.error) ** 2, 25), rtol=1e-6)


def test_a_contrast_and_the_order_of_rows_and_units():
    late = trial({"armb": 1, "armb:week": 4}).table
    assert late.term[0] == "armb + 4 armb:week"
    moved = TRIAL.assign(week=1000 * (TRIAL.week - 4)).iloc[::-1]
    change = np.array([[1, 4], [0, 1e-3]])
    options = {"coefficients": {"armb": 2, "armb:week": 5e-4}, "sizes": {"id": 12}, "draws": 0}
    variances = {"id": change @ COV @ change.T, "residual": 1.5}
    again = power(moved, SLOPES, "armb", components=variances, **options).table
    assert_allclose(again.approximate, late.approximate, rtol=1e-6)


def test_sizes_repeat_levels_in_turn_with_what_is_nested_in_them():
    rows = crossing(school=["s", "t"], room=[1, 2], item=list("xyz"))
    rows = rows.assign(teacher=rows.school + rows.room.astype(str), x=np.arange(12.0))
    formula = "~ scale(x) + (1 | school / room) + (1 | item)"
    for text, sizes, counts in [
        (formula, {"school": 5}, [3, 5, 10]),
        (formula, {"room": 3, "item": 7, "school": 5}, [5, 7, 15]),
        ("~ scale(x) + (1 | school) + (1 | teacher)", {"school": 5}, [5, 10]),
        ("~ scale(x) + (1 | school) + (1 | teacher)", {"teacher": 13, "school": 5}, [5, 13]),
    ]:
        model = design(rows, text, sizes=sizes).model
        assert sorted(len(set(term.levels)) for term in model.terms) == counts
    x = design(rows, formula, sizes={"school": 5}).model.fixed[:, 1]
    assert_allclose(x, np.resize(exact.zscore(rows.x, ddof=1), 30))
    lone = design(rows[rows.school == "s"], "~ (1 | school) + (1 | item)", sizes={"school": 4})
    assert [len(set(term.levels)) for term in lone.model.terms] == [4, 3]


def test_a_design_serves_the_engine():
    planned = design(TRIAL, f"y {SLOPES}", sizes={"id": 20})
    assert planned.coefficients == ["(Intercept)", "armb", "week", "armb:week"]
    for form in (
        COV,
        [1, 0.1, 0.25],
        COV.ravel(),
        pd.DataFrame(COV[::-1, ::-1], *[["week", "(Intercept)"]] * 2),
    ):
        params = planned.params([0, 0, 0, 0.5], {"id": form, "residual": 1.5})
        assert_allclose(params.components["id"], COV)
    rate = jv.power(jax.random.key(0), planned.test("week:arm"), params, 1000)
    assert abs(rate.rate - slope_power(20)) < 3.5 * rate.error
    assert "20 levels of id" in repr(planned)


def test_the_command_its_json_and_its_plot(tmp_path, capsys):
    TRIAL.replace("b", "b<i>").to_csv(tmp_path / "t.csv", index=False)
    arguments = ["power", str(tmp_path / "t.csv"), "--formula", SLOPES, "--term", "arm:week"]
    arguments += ["--coefficient", "armb<i>:week=0.5", "--component", "id=1", "0.1,0.25"]
    arguments += ["--component", "residual=1.5", "--sizes", "id=8,12", "--draws", "20"]
    assert main([*arguments, "--json", "--plot", str(tmp_path / "p.svg")]) == 0
    whole = json.loads(capsys.readouterr().out)
    assert whole["table"] == trial(sizes={"id": [8, 12]}, draws=20).to_dict()["table"]
    assert "<svg" in (tmp_path / "p.svg").read_text()
    html = power(tmp_path / "t.csv", "~ arm", "arm", components={"residual": 1}, draws=0).to_html()
    assert "armb&lt;i&gt;" in html and "false positives" in html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficients": {"armb:weak": 1}}, "Did you mean 'armb:week'"),
        ({"coefficients": {"armb": np.nan}}, "finite numbers"),
        ({"coefficients": [1, 2]}, "4 coefficients, not 2"),
        ({"term": "arm:weak"}, "'arm:weak' is not a term"),
        ({"term": {"armb": 0}}, "contrast is zero"),
        ({"term": 3}, "must be a name"),
        ({"components": {"id": COV}}, "'residual' needs a variance"),
        ({"components": {"ID": COV, "residual": 1}}, "'ID' is not a component"),
        ({"components": {"id": 1, "residual": 1}}, "needs a covariance matrix"),
        ({"components": {"id": [1, 0.6, 0.25], "residual": 1}}, "not semidefinite"),
        ({"components": {"id": [[1, 0], [0.1, 1]], "residual": 1}}, "not symmetric"),
        ({"components": {"id": COV, "residual": 0}}, "above zero"),
        ({"sizes": {"id": [1, 40]}}, "With 1 of 'id': The rows cannot estimate 'armb'"),
        ({"sizes": {"id": 2}}, "With 2 of 'id'.*cannot be identified"),
        ({"sizes": {"id": 2.5}}, "whole number"),
        ({"sizes": {"id": 4e6}}, "past the limit"),
        ({"sizes": {"week": 8}}, "is a predictor"),
        ({"sizes": {"idd": 8}}, "no column 'idd'"),
        ({"sizes": [8]}, "must map each factor"),
        ({"target": 80}, "between 0.05 and 1"),
        ({"target": 0.8, "term": "armb"}, "truly has no effect"),
        ({"target": 0.8, "sizes": {"id": [4, 10]}}, "only 0.* with 10 of 'id'"),
        ({"dropout": [0, 0.1, 0.2, 0.3]}, "never rise"),
        ({"dropout": {"week": [1, 0.5]}}, "each of the 4 levels"),
        ({"dropout": 0.2}, "at each time"),
        ({"analyses": ["~ week + (1 | id)"]}, "'arm:week' is not a term"),
        ({"df": "kr"}, "kenward-roger"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        trial(**options)


def test_a_target_that_another_factor_puts_out_of_reach():
    study = STUDIES["crossed"]
    with pytest.raises(InputError, match="variance of another factor limits"):
        study.power([10], 2000, target=0.99)
