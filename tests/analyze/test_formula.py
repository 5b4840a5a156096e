"""Formulas give R's design matrices, on the fitted table and on new ones."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jvarcomp.analyze import InputError
from jvarcomp.analyze.formula import build, read_formula, type_three
from jvarcomp.analyze.reading import read_table

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
DESIGNS = json.loads((DATA / "lmertest.json").read_text())["designs"]


def matrices(formula, frame=TRIAL):
    return build(read_formula(formula), read_table(frame))


def squeezed(names):
    return [name.replace(" ", "") for name in names]


@pytest.mark.parametrize("right", DESIGNS)
def test_columns_are_those_of_r(right):
    recipe = matrices(f"y ~ {right}").recipe
    design = recipe.fixed(read_table(TRIAL))[0]
    assert squeezed(recipe.names) == squeezed(DESIGNS[right]["names"])
    np.testing.assert_allclose(design.T @ TRIAL.y, DESIGNS[right]["sums"], rtol=1e-7)
    # Two rows alone would have another mean, other polynomials and fewer levels.
    np.testing.assert_allclose(recipe.fixed(read_table(TRIAL[5:7]))[0], design[5:7], atol=1e-12)


@pytest.mark.parametrize(
    "right, expected",
    [
        ("(t | g)", {"g": ("(Intercept)", "t")}),
        ("(0 + b | g)", {"g": ("bno", "byes")}),
        ("(t - 1 | g)", {"g": ("t",)}),
        ("(t + x || g)", {"g": ("(Intercept)",), "t | g": ("t",), "x | g": ("x",)}),
        ("(1 | a/g/b)", dict.fromkeys(["a", "a:g", "a:g:b"], ("(Intercept)",))),
        ("(1 | g/b) + (1 | g/h)", dict.fromkeys(["g", "g:b", "g:h"], ("(Intercept)",))),
        ("(1 | factor(k):b)", {"factor(k):b": ("(Intercept)",)}),
    ],
)
def test_random_terms(right, expected):
    assert {x.name: x.effects for x in matrices(f"y ~ {right}").random} == expected


def test_a_lone_random_intercept_needs_no_brackets():
    assert read_formula("y ~ 1 | a/g")[1:] == read_formula("y ~ (1 | a/g)")[1:]


@pytest.mark.parametrize(
    "term, structure, rank",
    [
        ("us(0 + a | g)", "us", None),
        ("diag(0 + a | g)", "diag", None),
        ("diag(0 + a | g, hom = TRUE)", "homdiag", None),
        ("cs(0 + a | g)", "csh", None),
        ("cs(0 + a | g, hom = T)", "cs", None),
        ("ar1(a + 0 | g)", "ar1", None),
        ("ar1(0 + a | g, hom = FALSE)", "ar1h", None),
        ("rr(0 + a | g)", "us", 2),
        ("rr(0 + a | g, d = 1)", "us", 1),
        ("rr(0 + a | g, 3)", "us", 3),
    ],
)
def test_structured_terms(term, structure, rank):
    formula, plain = read_formula(f"y ~ x + {term}"), read_formula("y ~ x + (0 + a | g)")
    assert formula.fixed == plain.fixed
    assert formula.random == (plain.random[0]._replace(structure=structure, rank=rank),)


def test_a_column_may_have_the_name_of_a_structure():
    found = matrices("y ~ us + (diag | cs)", TRIAL.assign(us=TRIAL.x, diag=TRIAL.t, cs=TRIAL.g))
    assert found.recipe.names == ["(Intercept)", "us"]
    assert [(x.name, x.effects) for x in found.random] == [("cs", ("(Intercept)", "diag"))]


@pytest.mark.parametrize("term, noted", [("(0 + a || g)", 1), ("(0 + a | g)", 0), ("(t || g)", 0)])
def test_a_double_bar_that_leaves_correlations_says_so(term, noted):
    build(read_formula(f"y ~ {term}"), table := read_table(TRIAL))
    assert sum("write diag(0 + a | g)" in note for note in table.notes) == noted


def test_an_interaction_groups_the_rows_that_agree_on_both():
    codes = matrices("y ~ (1 | g:k)").random[0].groups.codes
    np.testing.assert_array_equal(codes, TRIAL.groupby(["g", "k"]).ngroup())


def test_responses_offsets_and_backticks():
    frame = TRIAL.rename(columns={"x": "dose (mg)", "y": "yield", "t": "größe"})
    found = matrices("cbind(log(`yield`), z) ~ `dose (mg)` + offset(2 * größe) + offset(k)", frame)
    assert found.recipe.names == ["(Intercept)", "dose (mg)"]
    np.testing.assert_allclose(found.responses, np.c_[np.log(TRIAL.y), TRIAL.z])
    np.testing.assert_allclose(found.offset, 2 * TRIAL.t + TRIAL.k)


def test_missing_predictors_and_aliased_columns_are_dropped_and_reported():
    frame = TRIAL.assign(total=TRIAL.x + TRIAL.t, clock=1.7e9 + TRIAL.w)
    frame.loc[3, "x"], frame.loc[8, "g"], frame.loc[9, "b"], frame.loc[20, "y"] = [None] * 4
    table = read_table(frame)
    found = build(read_formula("y ~ x + t + total + clock + b + (1 | g)"), table)
    assert set(range(83)) - set(found.rows) == {3, 8, 9, 20}
    assert found.recipe.coefficients == ["(Intercept)", "x", "t", "clock", "byes"]
    assert any("Dropped 3 rows with a missing predictor" in note for note in table.notes)
    assert any("1 aliased column" in note and "'total'" in note for note in table.notes)


def test_type_three_hypotheses_are_those_of_sum_contrasts():
    treated, summed = matrices("y ~ a * b * t"), matrices("y ~ C(a, sum) * C(b, sum) * t")
    convert = np.linalg.lstsq(summed.fixed, treated.fixed)[0]
    owners = np.array([x.replace("C(", "").replace(", sum)", "") for x in summed.recipe.names])
    for term, rows in type_three(treated).items():
        own = convert[[x.replace("1", "").replace("2", "") == term for x in owners]]
        assert len(own) == len(rows) == np.linalg.matrix_rank(np.vstack([own, rows]), 1e-9)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ x + (1 | g", r'character 9 \("y ~ x \+ >>> \(1 \| g"\): this bracket is not closed'),
        ("y ~ x + * t", r"character 9 .* a term is missing"),
        ("y ~ x t", r"character 7 .* an operator is missing"),
        ("y ~ x)", "never opened"),
        ("y = x", "Write ~ after the response"),
        ("y + x", "there is no ~"),
        ("", "a term is missing"),
        ("y ~ x ~ t", "a second ~"),
        ("y ~ `x", "not closed"),
        ("y ~ x + 1 | g", "brackets of its own"),
        ("y ~ 1 | g + x", "brackets of its own"),
        ("y ~ diag(t || g)", "single bar"),
        ("y ~ cs(t)", "single bar"),
        ("y ~ x:diag(t | g)", "part of an interaction"),
        ("y ~ (diag(t | g) | h)", "inside a random term"),
        ("y ~ ar1(a | g)", r"ar1\(0 \+ time"),
        ("y ~ cs(t | g, hom = 2)", "hom is TRUE"),
        ("y ~ cs(t | g, d = 2)", "only hom ="),
        ("y ~ us(t | g, hom = TRUE)", "takes nothing"),
        ("y ~ rr(t | g, d = 0)", "whole number"),
        ("y ~ exp(t | k)", "given as residual"),
        ("y ~ x:(1 | g)", "part of an interaction"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ (t | 1)", "column of groups"),
        ("y ~ 2 * x", r"inside I\(\)"),
        ("y + z ~ x", "cbind"),
        ("y ~ y + x", "both sides"),
        ("y ~ sqr(x)", "Did you mean sqrt"),
        ("y ~ xx", "no column 'xx'. Did you mean 'x'"),
        ("y ~ log(x - 1)", r"'log\(x - 1\)' is not a finite number on row"),
        ("y ~ log(a)", "is not a number"),
        ("a ~ x", "is not a number"),
        ("y ~ poly(k, 4)", "4 different values"),
        ("y ~ poly(t, order = 2)", r"arguments of poly are \(x, degree, raw\)"),
        ("y ~ relevel(a, 'z')", "name one of the levels"),
        ("y ~ factor(x) * factor(t)", "past the limit of 1,000 columns"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "past the limit"),
        ("y ~ x" + " + x" * 5000, "past the limit"),
        ("y ~ " + " * ".join(f"v{i}" for i in range(40)), "past the limit of 1,000 terms"),
        ("y ~ I(9^9^9 * x)", "not a finite number"),
        ("y ~ __import__('os')", "there is no function '__import__'"),
        ("y ~ I(x.sum())", "there is no function 'x.sum'"),
        ("y ~ I([x for x in t])", "has no meaning here"),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(InputError, match=message):
        matrices(formula)
