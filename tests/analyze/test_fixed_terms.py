"""Tests and means of fixed terms do not depend on the coding, and say what they are of."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from jvarcomp.analyze import InputError, each, mixed
from jvarcomp.analyze.formula import build, read_formula, type_three
from jvarcomp.analyze.reading import read_table

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")


def table(name):
    return pd.read_csv(DATA / "tables" / f"{name}.csv")


def text(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    "terms",
    [
        "soil + plot",
        "plot + soil",
        "soil / plot",
        "soil + relevel(plot, 'wet2')",
        "C(plot, sum) + soil",
    ],
)
def test_a_nesting_factor_has_one_test_however_it_is_written(terms):
    tests = mixed(table("nested_test"), f"y ~ {terms} + (1 | day)", tests=False).tests
    assert tests.set_index("term").pvalue["soil"] == pytest.approx(0.4903, abs=5e-5)
    assert sorted(tests.numerator_df) == [1, 4]


@pytest.mark.parametrize("terms", ["geno / strain", "geno + strain", "strain + geno"])
def test_means_average_over_the_nested_levels_that_exist(terms):
    result = mixed(table("nested_means"), f"y ~ {terms} + (1 | blk)", tests=False)
    means = result.means("geno")
    assert_allclose(means[["estimate", "error"]].T, [[1.144, 1.823, 2.823], [0.495] * 3], atol=5e-4)
    assert "strain within geno" in str(means)
    cells = table("nested_means").groupby(["geno", "strain"]).y.mean()
    assert_allclose(result.means("geno:strain").estimate, cells)
    assert_allclose(result.means("strain").estimate, cells)
    assert_allclose(result.contrasts("strain", by="geno").estimate, -cells.diff().iloc[1::2])


def test_nested_levels_may_share_labels_and_differ_in_number():
    frame = (
        table("nested_test").query("plot != 'wet3'").assign(plot=lambda x: "p" + x["plot"].str[3])
    )
    result = mixed(frame, "y ~ soil / plot + (1 | day)", tests=False)
    assert_allclose(result.means("soil").estimate, frame.groupby("soil").y.mean())
    assert result.contrasts("soil").pvalue[0] == pytest.approx(result.tests.pvalue[0])


def test_an_empty_cell_leaves_its_margins_unknown():
    frame = TRIAL[(TRIAL.a != "q") | (TRIAL.b != "no")].assign(cell=lambda x: x.a + x.b + x.h)
    for terms in "a * b", "a * b + cell":
        means = mixed(frame, f"y ~ {terms}").means("a")
        assert means.estimate.isna().tolist() == [False, True, False]
        assert "needs an empty cell" in " ".join(str(means).split())


@pytest.mark.parametrize("terms", ["size + plot", "plot + size"])
def test_a_term_that_is_aliased_has_no_pvalue(terms):
    frame = table("nested_test").assign(size=lambda x: pd.factorize(x["plot"])[0] ** 2)
    result = mixed(frame, f"y ~ {terms} + (1 | day)")
    assert "aliased with 'plot'" in result.skipped["no size effect"]
    assert result.tests.set_index("term").numerator_df.to_dict() == {"plot": 4, "day": 3}
    assert "depends on which aliased columns were dropped" in text(result)


def sas_type_three(frame, terms, term):
    """The projector on a hypothesis in the space of the rows, by its definition."""

    def columns(product):
        cells = pd.get_dummies(frame[[x for x in product if x != "x"]].assign(one="").sum(axis=1))
        return cells.to_numpy(float) * (frame[["x"]].to_numpy() if "x" in product else 1)

    design = np.hstack([columns(x) for x in terms])

    def involving(allowed):
        others = np.hstack([0 * design[:, :1], *(columns(x) for x in terms if x not in allowed)])
        return design.T @ linalg.null_space(others.T, 1e-10)

    def basis(x):
        left, values, _ = linalg.svd(x, full_matrices=False)
        return left[:, values > 1e-8]

    above = [x for x in terms if set(term) < set(x) and ("x" in x) == ("x" in term)]
    own, higher = involving([term, *above]), basis(involving(above))
    rows = basis(linalg.pinv(design.T) @ basis(own - higher @ higher.T @ own))
    return rows @ rows.T


@pytest.mark.parametrize(
    "terms",
    ["1 a b h ab ah", "1 a h ah", "1 ab ah", "a b", "a b ab", "1 ax bx", "1 a x ax hx", "1 b ab"],
)
def test_type_three_is_as_defined_with_empty_cells_and_any_reference(terms):
    products = [tuple(x.strip("1")) for x in terms.split()]
    frame = TRIAL[~(TRIAL.a + TRIAL.h).isin(["pA", "qB", "rG"])]
    formula = "y ~ 0 + " + " + ".join(":".join(x) or "1" for x in products)
    reversed_levels = {x: pd.Categorical(frame[x], sorted(set(frame[x]))[::-1]) for x in "abh"}
    for data in frame, frame.assign(**reversed_levels):
        matrices = build(read_formula(formula), read_table(data))
        for name, rows in type_three(matrices).items():
            (term,) = (x for x in products if set(x) == set(name.split(":")))
            found = linalg.orth(linalg.pinv(matrices.fixed.T) @ rows.T)
            assert found.shape[1] == len(rows)
            assert_allclose(found @ found.T, sas_type_three(frame, products, term), atol=1e-8)


def test_a_test_that_means_are_zero_says_so():
    tests = mixed(table("binary_covariate"), "y ~ 0 + arm + (1 | id)").tests.set_index("name")
    assert tests.pvalue["all arm means are zero"] == pytest.approx(7e-6, abs=1e-6)
    assert tests.term["all arm means are zero"] == "arm"
    assert tests.pvalue["no arm effect"] == pytest.approx(0.209, abs=5e-4)
    slopes = mixed(TRIAL, "y ~ 0 + x + t + (1 | g)", tests=False)
    assert slopes.tests.name.tolist() == ["no x effect", "no t effect"]


def test_the_report_says_what_is_held_where():
    result = mixed(table("binary_covariate"), "y ~ arm + smoker + (1 | id)", means="arm")
    assert 6.22 in result.means("arm").estimate.round(2).tolist()
    assert 8.06 in result.means("arm", at={"smoker": [0, 1]}).estimate.round(2).tolist()
    assert f"smoker = {table('binary_covariate').smoker.mean():.6g} (its mean)" in text(result)
    dental = text(mixed("dental", "distance ~ age * sex + (1 | child)", means="sex"))
    assert "The test of sex is at age = 0" in dental and "Held at age = 11 (its mean)" in dental
    assert "x has no effect at any level of a" in text(mixed(TRIAL, "y ~ a + a:x"))


def test_rows_of_weight_zero_are_dropped():
    frame = table("zero_weight")
    result, kept = mixed(frame, "y ~ x + (1 | g)", weights="w"), frame[frame.w > 0]
    assert result.loglik == pytest.approx(mixed(kept, "y ~ x + (1 | g)").loglik)
    assert any("Dropped 6 rows with a weight of 0" in note for note in result.notes)
    assert np.isnan(result.residuals()).tolist() == (frame.w == 0).tolist()
    assert mixed(frame, "y ~ 1 | g").loglik == mixed(frame, "y ~ (1 | g)").loglik


def test_a_term_that_adds_nothing_is_named():
    terms = "treatment + period + sequence + (0 + treatment | subject) + (0 + isT | obs)"
    with pytest.raises(InputError, match=r"'obs' adds nothing.* Drop 'obs'\.$"):
        mixed(table("partial_replicate"), f"log(PK) ~ {terms}")


@pytest.mark.parametrize("term", ["(1 | g)", "(t | g)"])
def test_shares_do_not_depend_on_the_scale_of_the_weights(term):
    fits = [mixed(TRIAL, f"y ~ x + {term}", weights=x * TRIAL.w, tests=False) for x in (1, 100)]
    one, other = (x.estimates[x.estimates.quantity.str.startswith("share")] for x in fits)
    assert_allclose(*(x[["estimate", "lower", "upper"]] for x in (one, other)), rtol=1e-4)
    design = np.c_[np.ones(len(TRIAL)), TRIAL.t][:, : len(fits[0].components["g"])]
    added = np.mean(np.sum(design @ fits[0].components["g"].to_numpy() * design, 1))
    errors = np.mean(fits[0].components["residual"].iat[0, 0] / TRIAL.w)
    assert one.estimate.iloc[0] == pytest.approx(added / (added + errors))
    assert str(fits[0]).startswith("Weighted") and "The fit is weighted" in text(fits[0])


def test_a_share_does_not_depend_on_the_scale_of_a_genomic_matrix():
    ids, markers = sorted(set(TRIAL.g)), np.random.default_rng(0).normal(size=(10, 40))
    shares = []
    for size in 0.01, 0.1:
        related = {"g": pd.DataFrame(size * markers @ markers.T, ids, ids)}
        result = mixed(TRIAL, "y ~ x + (1 | g)", related=related, tests=False)
        shares += (
            result.estimates.query("quantity in ['share', 'heritability']")
            .query("term != 'residual'")
            .estimate.tolist()
        )
        shares += each(TRIAL, "~ x + (1 | g)", ["y"], related=related).table["share: g"].tolist()
    assert_allclose(shares, [shares[0]] * 6, rtol=1e-5)
    assert f"{shares[0]:.1%}" in str(result) and "so few families" not in text(result)


def test_variance_tests_can_be_left_out():
    formula = "y ~ a + (t | g) + (1 | h)"
    whole, quick = (mixed(TRIAL, formula, tests=x) for x in (True, False))
    assert list(quick.skipped) == ["no g variance", "no h variance"]
    assert quick.tests.pvalue.tolist() == whole.tests.pvalue.tolist()[:1]
    pd.testing.assert_frame_equal(quick.estimates, whole.estimates)


def test_tests_of_nested_terms_do_not_depend_on_units_or_order():
    moved = TRIAL.assign(x=1e7 * TRIAL.x, t=1e-3 * TRIAL.t + 2000)[::-1]
    formula = "y ~ t + a + g + b + b:x + (1 | h)"
    one, other = (mixed(x, formula, tests=False).tests for x in (TRIAL, moved))
    assert one.numerator_df.tolist() == other.numerator_df.tolist() == [1, 2, 7, 1, 2]
    assert_allclose(one.pvalue, other.pvalue, rtol=1e-5)
