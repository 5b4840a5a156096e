"""The six classical commands on tables that have no closed form, and beside `mixed`.

The figures for tests/data/tables are those of lme4 1.1-31, lmerTest and pbkrtest.
"""

from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.bench_reports import CASES
from jvarcomp import analyze
from jvarcomp.analyze import InputError
from jvarcomp.montecarlo import routes
from tests.test_routes import compilations

TABLES = Path(__file__).parents[1] / "data" / "tables"
GROWTH = {"response": "y", "subject": "id", "method": "reml"}
NUMBERS = ["estimate", "error", "df", "lower", "upper", "pvalue"]


def example(name, lost=False):
    frame = pd.read_csv(resources.files("jvarcomp") / "examples" / f"{name}.csv")
    return frame[frame.index % 7 > 0] if lost else frame


def variances(result):
    return np.concatenate([np.diagonal(x) for x in result.components.values()])


def test_no_report_on_a_small_table_compiles():
    jax.clear_caches()
    with compilations() as events:
        for command, name, options, *_ in CASES:
            for lost in False, True:
                result = getattr(analyze, command)(example(name, lost), **options)
                assert np.isfinite(result.fixed[NUMBERS].to_numpy()).all()
                assert "chi-square" not in set(result.tests.law)
                assert not events, (command, lost)
        jax.numpy.ones(3) + 1
        assert events


def test_many_draws_are_compiled_and_give_the_same_numbers(monkeypatch):
    def report():
        return analyze.oneway("rootstock", ["girth4", "ext4"], "rootstock", draws=3000).tests

    plain = report()
    monkeypatch.setattr(routes, "COMPILE_SECONDS", -100)
    with compilations() as events:
        pd.testing.assert_frame_equal(report(), plain, rtol=1e-10)
    assert events and 0.01 < plain.pvalue[0] < 0.99


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize(
    ("case", "formula", "rows"),
    [
        (CASES[0], "ext4 ~ (1 | rootstock)", 1),
        (CASES[1], "diameter ~ (1 | plate) + (1 | sample)", 1),
        (CASES[2], "distance ~ 0 + factor(age) + sex + (1 | child)", 5),
        (CASES[3], "distance ~ sex * age + (age | child)", 1),
    ],
    ids=["oneway", "multiway", "profile", "growth"],
)
def test_a_command_and_its_formula_agree(case, formula, rows, lost):
    frame = example(case.example, lost)
    ours = getattr(analyze, case.command)(frame, **case.options, method="reml")
    theirs = analyze.mixed(frame, formula)
    assert_allclose(ours.fixed[NUMBERS][:rows], theirs.fixed[NUMBERS][:rows], rtol=1e-5)
    assert list(ours.fixed.method[:rows] == "exact") == list(theirs.fixed.method[:rows] == "exact")
    assert_allclose(variances(ours), variances(theirs), rtol=1e-5)


def test_sparsely_crossed_factors():
    result = analyze.multiway(TABLES / "sparse_crossed.csv", "score", ["teacher", "examiner"])
    assert_allclose(result.loglik, -1967.9746, atol=5e-5)
    assert_allclose(variances(result), [0.76836, 0.19481, 4.04371], atol=2e-5)


def test_dropout_leaves_a_slope_few_degrees_of_freedom():
    slope = analyze.growth(TABLES / "dropout_df.csv", time="t", **GROWTH).fixed.iloc[1]
    wanted = {"satterthwaite": (0.4484, 3.19), "kenward-roger": (0.5590, 3.17)}[slope.method]
    assert_allclose([slope.estimate, slope.error], [-0.117, wanted[0]], atol=5e-4)
    assert_allclose(slope.df, wanted[1], atol=5e-3)


def test_dropout_with_a_correlation_of_one():
    result = analyze.growth(TABLES / "dropout_crash.csv", time="t", **GROWTH)
    assert_allclose(result.loglik, -80.629198, atol=1e-6)
    assert_allclose(variances(result), [4.2627, 10.6382, 0.2404], atol=5e-4)
    assert_allclose(result.estimates.query("quantity == 'correlation'").estimate, 1)
    assert_allclose(result.fixed.estimate[1], 1.7342, atol=5e-5)


def test_a_split_plot_with_one_plot_lost():
    path = TABLES / "splitplot_one_missing.csv"
    result = analyze.multiway(path, "yield", "Block/Variety", "Variety*nitro", method="reml")
    tests = result.tests.set_index("name")
    interaction = tests.loc["no Variety:nitro effect"]
    found = interaction[["statistic", "numerator_df", "denominator_df"]].astype(float)
    assert_allclose(found, [2.1154, 6, 17.06], rtol=3e-4)
    assert_allclose(tests.pvalue[:3].sort_values(), [6.70e-05, 0.1047, 0.1541], rtol=1e-3)


def test_two_readings_at_one_time(tmp_path):
    result = analyze.growth(TABLES / "repeated_time.csv", time="day", random_terms=1, **GROWTH)
    assert_allclose(result.loglik, -18.820267, atol=1e-6)
    assert_allclose(result.fixed[["estimate", "error"]].iloc[1], [0.21039, 0.02093], atol=5e-6)
    assert "repeated readings" in result.notes[0]
    assert len(result.plot(tmp_path / "fit.png").axes) == 4


def test_a_covariate_with_own_times_points_to_a_formula_that_fits():
    path = TABLES / "covariate_own_times.csv"
    with pytest.raises(InputError, match="a separate effect at each of the 17") as caught:
        analyze.growth(path, time="age", covariate="bmi", **GROWTH)
    result = analyze.mixed(path, str(caught.value).split("'")[1])
    assert_allclose(result.loglik, -23.270256, atol=1e-6)
    assert_allclose(result.fixed[NUMBERS[:3]].iloc[2], [0.19550, 0.20747, 4], rtol=2e-3)


def test_every_reading_at_a_time_of_its_own():
    rng, subject = np.random.default_rng(0), np.arange(450).repeat(5)
    frame = pd.DataFrame({"id": subject, "arm": subject % 3, "t": rng.uniform(0, 4, 2250)})
    own = rng.normal(size=(2, 450))[:, subject]
    frame["y"] = (own[0] + own[1] * frame.t + rng.normal(size=2250)).mask(subject == 7)
    ours = analyze.growth(frame, time="t", group="arm", **GROWTH)
    theirs = analyze.mixed(frame, "y ~ factor(arm) * t + (t | id)")
    assert_allclose(ours.loglik, theirs.loglik, rtol=1e-10)
    assert_allclose(ours.fixed[NUMBERS].iloc[-1], theirs.fixed[NUMBERS].iloc[-1], rtol=1e-5)
    assert_allclose(ours.predicted["id"].drop("7"), theirs.predicted["id"], atol=1e-6)


def test_readings_off_the_grid_give_the_grids_report(monkeypatch):
    frame = example("dental", lost=True).assign(w=lambda x: x.child.str[1:].astype(int) % 5)
    options = {"group": "sex", "covariate": "w", "free_baseline": True, "origin": 11}
    grid = analyze.growth(frame, "distance", "child", "age", **options)
    monkeypatch.setattr("jvarcomp.analyze.designs.shared.subjects.MOST_MEASURES", 3)
    rows = analyze.growth(frame, "distance", "child", "age", **options)
    assert type(rows.model) is not type(grid.model)
    for name in "fixed", "estimates":
        pd.testing.assert_frame_equal(getattr(rows, name), getattr(grid, name), rtol=1e-4)
    assert_allclose(rows.tests.pvalue, grid.tests.pvalue[:3], rtol=1e-5)


def test_many_responses_get_an_exact_test_and_say_what_was_left_out():
    rng, groups = np.random.default_rng(0), np.arange(40).repeat(4)
    values = rng.normal(size=(160, 101)) + rng.normal(size=(40, 1))[groups]
    frame = pd.DataFrame(values).add_prefix("y")
    result = analyze.oneway(frame.assign(g=groups), list(frame), "g")
    within = values - frame.groupby(groups).transform("mean").to_numpy()
    logs = [np.linalg.slogdet(np.cov(x.T))[1] for x in (values, within)]
    assert_allclose(result.tests.statistic, [159 * (logs[0] - logs[1])])
    assert list(result.tests.law) == ["exact"] and "--draws" in result.skipped["ranks from 1"]
    with pytest.raises(InputError, match="the limit is 20 responses, and there are 101"):
        analyze.oneway(frame.assign(g=groups)[1:], list(frame), "g")


def test_the_conditional_law_chooses_only_where_its_size_holds():
    rng, groups = np.random.default_rng(0), np.arange(30).repeat(3)
    values = rng.normal(size=(90, 11)) + 9 * rng.normal(size=(30, 4))[groups] @ rng.random((4, 11))
    frame = pd.DataFrame(values).add_prefix("y")
    laws = analyze.oneway(frame.assign(g=groups), list(frame), "g", draws=99).tests.law
    assert list(laws[:5] == "conditional") == [False, True, True, False, False]


@pytest.mark.parametrize(("points", "chosen"), [(7, [False, False]), (8, [False, True])])
def test_it_chooses_relations_only_for_a_line_of_enough_points(points, chosen):
    rng, labels = np.random.default_rng(1), np.arange(points).repeat(4)
    frame = pd.DataFrame(rng.normal(size=(len(labels), 3)) + np.outer(labels, [1, 2, 3]))
    frame = frame.add_prefix("y")
    tests = analyze.relationship(frame.assign(g=labels), list(frame), "g", draws=999).tests
    assert list(tests.law[:2] == "conditional") == chosen


def test_a_long_unbalanced_table_keeps_its_rank_tests():
    rng = np.random.default_rng(0)
    groups = rng.integers(50, size=11_000)
    values = rng.normal(size=(11_000, 2)) + rng.normal(size=(50, 1))[groups]
    result = analyze.oneway({"y": values[:, 0], "z": values[:, 1], "g": groups}, ["y", "z"], "g")
    assert list(result.tests.law) == ["balanced"] * 2 and result.to_dict()["rank_chosen"] == 1


def test_a_fault_of_ours_is_not_blamed_on_the_input(monkeypatch):
    def fail(*_):
        raise ValueError("Df <= 0")

    monkeypatch.setattr("jvarcomp.models.oneway.OneWay.rank_test", fail)
    with pytest.raises(ValueError, match="Df") as caught:
        analyze.oneway("rootstock", ["girth4", "ext4"], "rootstock")
    assert not isinstance(caught.value, InputError)
