"""The multi-way front end: recognising designs, and what it reports."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jvarcomp as jv
from jvarcomp.analyze import InputError
from jvarcomp.analyze.designs.multiway.crossing import Crossing
from jvarcomp.analyze.reading import read_table
from jvarcomp.cli import main
from tests.cases.multiway import sharing
from tests.models.test_multiway import CASES


def table(name, *columns):
    """A reference data set in shuffled rows. Axes past `columns` are unlabelled replicates."""
    case = CASES[name]
    index = np.indices(case["shape"]).reshape(len(case["shape"]), -1)
    labels = {x: [f"{x[0]}{i + 1}" for i in row] for x, row in zip(columns, index, strict=False)}
    values = np.reshape(case["y"], (index.shape[1], -1)).T
    frame = pd.DataFrame(labels | dict(zip("yz", values, strict=False)))
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def test_the_command_on_the_penicillin_example(capsys, tmp_path):
    command = "multiway penicillin --response diameter --random Plate sample --part sample"
    assert main([*command.split(), "--method=reml", "--json", f"--plot={tmp_path}/a.svg"]) == 0
    result, expected = json.loads(capsys.readouterr().out), CASES["Penicillin"]["fits"]["REML"]
    plate, sample, residual = expected["variances"].values()
    assert list(result["components"]) == ["plate", "sample", "residual"]
    assert_allclose(np.ravel(list(result["components"].values())), [plate, sample, residual], 1e-6)
    assert_allclose(result["loglik"], expected["loglik"])
    assert_allclose(result["fixed"][0]["error"] ** 2, expected["var_intercept"], rtol=1e-6)
    effects = [x["diameter"] for x in result["predicted"]["plate"].values()]
    assert_allclose(effects, expected["blup"]["A"], atol=2e-6)
    shares = {x["quantity"]: x for x in result["estimates"] if not x["term"]}
    wanted = np.array([residual, plate, plate + residual, sample]) / (plate + sample + residual)
    assert_allclose([x["estimate"] for x in shares.values()], wanted, rtol=1e-6)
    assert all(x["lower"] < x["estimate"] < x["upper"] for x in shares.values())
    assert result["anova"][0]["expected"] == "residual + 6 plate"
    assert "Predicted effects of sample" in (tmp_path / "a.svg").read_text()


def test_nested_labels_may_be_reused_or_unique():
    reused = table("Pastes", "batch", "cask")
    unique = reused.assign(cask=reused.cask + reused.batch)
    first = jv.analyze.multiway(reused, "y", "batch/cask", method="reml")
    expected = CASES["Pastes"]["fits"]["REML"]
    assert_allclose(first.loglik, expected["loglik"])
    assert_allclose(first.predicted["batch:cask"].y, expected["blup"]["A:B"], atol=2e-6)
    assert first.design["factors"] == ["batch (10)", "cask (3 in each batch)"]
    assert first.design["replicates"] == 2
    for terms in ("batch/cask", ["batch", "cask"]):
        other = jv.analyze.multiway(unique, "y", terms, method="reml")
        assert other.design["factors"] == first.design["factors"]
        for name in ("estimates", "tests"):
            ours, theirs = (getattr(x, name).select_dtypes(float) for x in (first, other))
            assert_allclose(ours, theirs, rtol=1e-9)
    assert_allclose(other.predicted["cask"].y["c3b2"], first.predicted["batch:cask"].y["b2:c3"])


def test_a_split_plot_with_its_plots_numbered():
    """R: coef(summary(lmer(yield ~ Variety * factor(nitro) + (1 | Block / Variety), Oats)))."""
    frame = table("Oats", "block", "variety", "nitro")
    frame["plot"] = frame.variety + frame.block
    result = jv.analyze.multiway(frame, "y", "block + plot", "variety*nitro", method="reml")
    assert_allclose(result.loglik, CASES["Oats"]["fits"]["REML"]["loglik"])
    fixed = result.fixed.set_index("term")[["estimate", "error"]]
    assert_allclose(fixed.loc["intercept"], [80, 9.107], atol=1e-3)
    assert_allclose(fixed.loc["variety[v3]"], [-8.5, 9.715], atol=1e-3)
    assert_allclose(fixed.loc["variety[v2]:nitro[n4]"], [-4.667, 10.865], atol=1e-3)
    assert_allclose(result.tests.set_index("name").pvalue["no variety effect"], 0.272, atol=1e-3)
    assert "residual + 4 plot + Q(variety)" in str(result)


def test_two_responses_get_ranks_and_a_sentence_on_the_boundary():
    result = jv.analyze.multiway(
        table("bivariate_crossed", "A", "B"), ["y", "z"], "A + B", draws=2000
    )
    expected = CASES["bivariate_crossed"]["fits"]["ML"]["Lambda"]
    assert_allclose(list(result.components.values()), expected, atol=2e-6)
    text = " ".join(str(result).split())
    assert "the effects of B vary in only 1 of 2 directions" in text
    assert "not rejected at 0.05: A 2, B 1." in text


def test_four_crossed_factors_meet_the_first_order_conditions_and_get_quick_tests():
    levels, rng = np.indices((4, 3, 3, 2)).reshape(4, -1), np.random.default_rng(0)
    y = rng.normal(size=72) + levels[0] + rng.normal(size=(4, 3))[levels[0], levels[1]]
    frame = dict(zip("abcd", levels, strict=True)) | {"y": y}
    result = jv.analyze.multiway(frame, "y", "a*b*c + a*b*d", method="reml")
    model, variances = result.model, np.ravel(list(result.components.values()))
    blocks = np.array([sharing(model, term) for term in model.terms])
    precision = np.linalg.inv(np.tensordot(variances, blocks, 1))
    left = precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    score = (blocks @ (left @ y)) @ (left @ y) - np.sum(blocks * left, (1, 2))
    assert 0 < np.count_nonzero(variances) < len(variances)
    assert_allclose(score[variances > 0], 0, atol=1e-8)
    assert (score[variances == 0] < 0).all()
    lines, tests = result.tables["anova"].set_index("source"), result.tests.set_index("name")
    above, below = (lines.loc[x] for x in (["d", "a:b:d"], ["a:d", "b:d"]))
    sums = [x["mean square"].sum() for x in (above, below)]
    dfs = [
        s**2 / sum(x["mean square"] ** 2 / x.df) for s, x in zip(sums, (above, below), strict=True)
    ]
    assert tests.law["no d variance"] == "satterthwaite"
    assert_allclose(tests.pvalue["no d variance"], stats.f.sf(sums[0] / sums[1], *dfs))


def test_penicillin_with_a_fifth_of_the_values_removed():
    """R: d$diameter[seq(1, 144, 5)] <- NA; lmer(diameter ~ (1 | plate) + (1 | sample), d)."""
    frame = pd.read_csv(f"{jv.__path__[0]}/examples/penicillin.csv")
    frame["diameter"] = frame.diameter.where(frame.index % 5 > 0)
    result = jv.analyze.multiway(frame[::-1], "diameter", "plate + sample", method="reml", draws=19)
    assert_allclose(result.loglik, -137.7593472, atol=1e-7)
    assert_allclose(
        np.ravel(list(result.components.values())), [0.699513, 3.621314, 0.300354], 5e-6
    )
    assert_allclose(result.fixed[["estimate", "error"]], [[22.970668, 0.797078]], 1e-6)
    wanted = [2.157849, -1.006062, 1.942072, -0.166191, -0.002443, -2.925225]
    assert_allclose(result.predicted["sample"].diameter, wanted, atol=2e-6)
    assert list(result.tests.law) == ["bootstrap"] * 2
    assert any(note.startswith("29 of 144 values are missing") for note in result.notes)


def test_sparse_and_uneven_layouts_are_recognised():
    rng = np.random.default_rng(0)
    first, second = rng.integers(100_000, size=(2, 2000)).repeat(np.arange(2000) % 3 + 1, 1)
    rows = read_table({"town": first % 7, "first": first, "second": second})
    found = Crossing(rows, ["first", "second", "town"], [], np.arange(len(rows)))
    assert found.parents == {"town": [], "second": [], "first": ["town"]}
    assert (found.sizes["replicate"], found.is_complete) == (3, False)
    assert len(set(zip(*found.places.values(), strict=True))) == len(rows)
    assert "2,000 of" in found.imbalance()


def test_columns_may_have_awkward_names():
    frame = table("Pastes", "lot (a/b)", "residual")
    result = jv.analyze.multiway(frame, "y", "Lot (a/b)/residual", method="reml")
    assert list(result.components) == ["lot (a/b)", "lot (a/b):residual", "residual"]
    assert_allclose(result.loglik, CASES["Pastes"]["fits"]["REML"]["loglik"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random": "plate*sample"}, "'plate:sample' has one value in each level"),
        ({"random": "plat"}, "Did you mean 'plate'"),
        ({"random": "plate + copy"}, "'plate' and 'copy' group the rows in the same way"),
        ({"random": "plate", "fixed": "plate"}, "both fixed and random"),
        ({"random": "half", "fixed": "plate"}, "half lies inside the fixed term"),
        ({"random": "plate + same"}, "All values have the same 'same'"),
        ({"random": "plate:"}, "Cannot read the term"),
        ({"random": []}, "No random term"),
        ({"random": "y"}, "'y' is named twice"),
        ({"random": "plate", "part": "sample"}, "'sample' is not a factor"),
        ({"random": "plate + sample", "response": "additive"}, "'additive' is constant once"),
    ],
)
def test_bad_input_is_named(arguments, message):
    frame = table("Penicillin", "plate", "sample")
    plate, sample = (frame[x].str[1:].astype(int) for x in ("plate", "sample"))
    frame = frame.assign(copy=-plate, half=plate % 2, same=1, additive=1e3 + plate / 7 + sample / 3)
    with pytest.raises(InputError, match=message):
        jv.analyze.multiway(frame, **{"response": "y", "method": "reml"} | arguments)
