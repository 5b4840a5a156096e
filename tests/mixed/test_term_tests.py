"""Tests of a random term must see all of it, whatever is nested in it, and name their law."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jvarcomp.analyze import each, mixed
from jvarcomp.mixed import Mixed, MixedStats, Term
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests

OUTER = pd.read_csv(Path(__file__).parents[1] / "data" / "outer_term.csv")
NESTED = "~ x + (x | school) + (1 | cls)"


def test_an_outer_term_is_tested_whole_and_not_by_its_slope():
    tests = mixed(OUTER, f"y {NESTED}").tests.set_index("term")
    assert tests.statistic["school"] == pytest.approx(40.82, abs=0.005)  # lme4's ratio
    assert tests.pvalue["school"] < 1e-7
    assert tests.law[["school", "x | school", "cls"]].tolist() == ["mixture", "exact", "exact"]
    row = each(OUTER, NESTED, ["y"]).table.iloc[0]
    assert row["pvalue: school"] == pytest.approx(tests.pvalue["school"], rel=1e-4)


def schools(kind):
    """Ten schools of three classes, and a design of the schools' term that the classes absorb."""
    rng, classes = np.random.default_rng(1), np.repeat(np.arange(30), 4)
    school, x = classes // 3, rng.normal(size=120)
    design = {
        "slope": np.c_[np.ones(120), x],
        "cell means": np.eye(2)[np.arange(120) % 2],
        "one pupil moves": np.ones((120, 1)),
    }[kind]
    if kind == "one pupil moves":
        school[::12] = np.roll(school[::12], 1)
    terms = Term("school", school, design), Term("class", classes)
    return Mixed(np.c_[np.ones(120), x], terms, method="reml")


@pytest.mark.parametrize("kind", ["slope", "cell means", "one pupil moves"])
def test_an_outer_terms_test_has_its_size_and_sees_its_intercepts(kind):
    model, rng = schools(kind), np.random.default_rng(2)
    school, classes = (term.levels for term in model.terms)
    values = rng.normal(size=(300, 120)) + 0.5 * rng.normal(size=(300, 30))[:, classes]
    values[200:] += rng.normal(size=(100, 10))[:, school]
    stats = MixedStats(values[..., None])
    maximum = Maximum.of(model, stats)
    rejects = TermTests(model, draws=2000).best(maximum, "school").pvalue <= 0.05
    assert rejects[:200].mean() < 0.09
    assert rejects[200:].mean() > 0.75


def test_slopes_that_leave_almost_no_error_are_still_detected():
    """Wald's test would have 2 df for its error, and a power of 6%."""
    rng, counts = np.random.default_rng(0), [2] * 38 + [3] * 2
    subject, time = np.repeat(np.arange(40), counts), np.hstack([np.arange(n) for n in counts])
    design = np.c_[np.ones(82), time]
    model = Mixed(design, (Term("subject", subject, design),), method="reml")
    stats = MixedStats(
        (rng.normal(size=(40, 82)) + rng.normal(size=(40, 40))[:, subject])[..., None]
    )
    maximum = Maximum.of(model, stats)
    assert np.mean(TermTests(model).best(maximum, "subject").pvalue <= 0.05) > 0.6


def test_a_pvalue_beyond_the_draws_is_named_for_the_mixture():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(12), np.arange(2, 14))
    model = Mixed(np.ones(len(groups)), (Term("g", groups),), method="reml")
    spreads = np.linspace(0, 1, 40)[:, None]
    values = rng.normal(size=(40, len(groups))) + spreads * rng.normal(size=(40, 12))[:, groups]
    stats = MixedStats(values[..., None])
    maximum = Maximum.of(model, stats)
    found = TermTests(model, draws=999).ratio(maximum, "g")
    is_simulated = found.law == "simulated"
    assert set(found.law) == {"simulated", "mixture"}
    assert (is_simulated == (found.pvalue >= 1 / 1000)).all()
    assert (found.draws == 999 * is_simulated).all()
