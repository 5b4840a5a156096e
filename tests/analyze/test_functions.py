"""A formula's functions give R's columns, and what they learnt holds for new rows."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jvarcomp.analyze import InputError, mixed
from jvarcomp.analyze.formula import build, read_formula
from jvarcomp.analyze.reading import read_table

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
R = json.loads((DATA / "functions.json").read_text())


def built(right, frame=TRIAL):
    table = read_table(frame)
    return build(read_formula(f"y ~ {right}"), table), table.notes


@pytest.mark.parametrize("right", R["terms"])
def test_columns_are_those_of_r(right):
    recipe, expected = built(right)[0].recipe, R["terms"][right]
    names = [[name.replace(" ", "") for name in x] for x in (recipe.names, expected["names"])]
    assert names[0] == names[1]
    assert_allclose(recipe.fixed(read_table(TRIAL))[0].T @ TRIAL.y, expected["sums"], rtol=1e-9)
    if "new" in expected:
        assert_allclose(recipe.fixed(read_table(R["new"]))[0], expected["new"], 1e-9, 1e-12)


@pytest.mark.parametrize("right", ["ns(t, 3)", "bs(t, 4)", "cut(t, 3)", "pmax(t, 2)", "dummy(a)"])
def test_a_missing_value_stays_missing_and_few_rows_keep_the_fitted_columns(right):
    frame = TRIAL.assign(t=TRIAL.t.mask(TRIAL.index == 1), a=TRIAL.a.mask(TRIAL.index == 1))
    found = built(right, frame)[0]
    design = found.recipe.fixed(read_table(frame[:3]))[0]
    assert np.isnan(design[1, 1:]).all()
    assert_allclose(design[[0, 2]], found.fixed[:2], atol=1e-12)


def test_a_spline_is_fitted_and_predicted():
    result = mixed(TRIAL, "y ~ ns(t, 3) + (dummy(b) | g)", draws=0)
    assert_allclose(result.predict(TRIAL[7:9]), result.predict()[7:9])


def test_rows_outside_the_breaks_are_named():
    found, notes = built("cut(k, c(2, 5, 20))")
    assert_array_equal(found.rows, np.flatnonzero(TRIAL.k > 2))
    assert "include.lowest = TRUE" in notes[0]


GAPS = pd.DataFrame(
    {"a": ["p", None, "q", None, "p"], "on": [True, False, True, True, False], "y": [3, 1, 4, 1, 5]}
)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ('I(a %in% "p")', [1, 0, 0, 0, 1]),
        ('I(a == "p")', [1, np.nan, 0, np.nan, 1]),
        ("I(on %in% TRUE)", [1, 0, 1, 1, 0]),
        ('I(a == "p" & on)', [1, 0, 0, np.nan, 0]),
        ('I(a == "p" | !on)', [1, 1, 0, np.nan, 1]),
        ('ifelse(a == "p", 2, y > 0)', [2, np.nan, 1, np.nan, 2]),
        ('pmax(a == "q", on, na.rm = TRUE)', [1, 0, 1, 1, 0]),
    ],
)
def test_missing_values_in_logic_follow_r(right, expected):
    recipe = built(right, GAPS)[0].recipe
    assert_array_equal(recipe.fixed(read_table(GAPS))[0][:, 1], expected)


def test_a_reference_that_r_would_count_is_noted():
    found, notes = built("relevel(factor(k), 2)")
    assert found.recipe.names[1].endswith(")5")
    assert "R would count to '5'" in notes[0]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("ns(t, 0)", "df must be a whole number from 1"),
        ("bs(t, df = 2)", "df must be a whole number from 3"),
        ("ns(t, 1e9)", "to 200"),
        ("ns(k, 12)", "strictly between 2 and 20. Lower df"),
        ("bs(t, knots = 7)", "strictly between"),
        ("ns(t, 2, Boundary.knots = 1)", "two different numbers"),
        ("ns(a, 2)", "is not a number"),
        ("cut(t, c(1, 1, 3))", "must all differ"),
        ("cut(t, 1)", "from 2"),
        ("cut(t, 3, labels = c('a', 'b'))", "3 different labels"),
        ("ifelse(t > 1, 'a', 2)", "label and the other a number"),
        ("ifelse(t > 1, log(t - 2), 0)", "not a finite number"),
        ("dummy(a, 'z')", "name some of the levels"),
        ("pmin(1, 2)", "a constant"),
    ],
)
def test_a_bad_call_is_explained(right, message):
    with pytest.raises(InputError, match=message):
        built(right)
