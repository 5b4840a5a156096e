"""The relationship's front end, on the reference cases and on tables that go wrong."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.cli import main
from tests.models.test_relationship import CASES


def table(name):
    case = CASES[name]
    values = np.array(case.get("t") or case["y"])
    frame = pd.DataFrame(values, columns=list("xyz")[: values.shape[1]])
    for column in {"group", "treatment", "block"} & set(case):
        frame[column] = [f"{column[0]}{code}" for code in case[column]]
    return frame.sample(frac=1, random_state=0)


def fan(result, tmp_path):
    """Whether the plot shades the direction of a slope, a little way from the centre."""
    axes = result.plot(tmp_path / "plot.svg").axes[0]
    path, centre = axes.patches[0].get_path(), np.asarray(result.fit.params.points).mean(0)
    return lambda slope: path.contains_point(centre + 1e-3 * np.array([1, slope]))


def test_the_rootstock_example_from_the_command_line(capsys):
    columns = ["girth4", "ext4", "girth15", "weight15"]
    assert (
        main(["relationship", "rootstock", "--response", *columns, "--point=rootstock", "--json"])
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    frame = pd.read_csv(jv.__path__[0] + "/examples/rootstock.csv")
    means = frame.groupby("rootstock").transform("mean")
    pooled, between = (frame[columns] - means).cov() * 47 / 42, means.cov() * 47
    roots = np.sort(np.linalg.eigvals(np.linalg.solve(pooled, between)))
    assert_allclose(report["components"]["residual"], pooled)
    statistics = [test["statistic"] for test in report["tests"]]
    assert_allclose(statistics, 48 * np.log1p(roots[:3] / 42).cumsum())
    assert (report["model"], report["status"], report["relations_chosen"]) == (
        "relationship",
        "interior",
        2,
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("unequal_replication", {}),
        ("two_relations", {"relations": 2}),
        ("homogeneous", {"through_origin": True}),
    ],
)
def test_replicated_points(name, options):
    result = jv.analyze.relationship(table(name), ["x", "y", "z"], "group", **options)
    wanted, found = CASES[name]["expected"], result.fixed.set_index("term").estimate
    assert_allclose(result.loglik, wanted["loglik"], atol=1e-7)
    assert_allclose(result.tables["points"], wanted["tau"], atol=2e-6)
    assert_allclose(found[["x"]], -np.array(wanted["B"])[:, 0], atol=1e-6)
    assert_allclose(found.get(["intercept"], 0), -np.array(wanted["alpha"]), atol=1e-6)
    assert_allclose(result.to_dict()["ml_error_cov"], wanted["Sigma_ml"], atol=1e-6)
    assert result.parameters == sum(domain.size for domain in result.model.space())
    assert result.design["replicates"] == "2 to 4"


def test_blocks_and_the_fan_of_their_interval(tmp_path):
    result = jv.analyze.relationship(table("bibd_7_3_1"), ["x", "y"], "treatment", "block")
    wanted = CASES["bibd_7_3_1"]["expected"]
    ((_, _, shape, *ends),) = result.tables["confidence_sets"].to_numpy()
    assert shape == "interval"
    assert_allclose(ends, wanted["exact_95_slope_interval"])
    assert_allclose(result.components["residual"], wanted["S"])
    assert_allclose(result.tables["points"], wanted["two_stage"]["tau"], atol=1e-6)
    assert list(result.fixed.term) == ["x"]
    assert result.parameters == sum(domain.size for domain in result.model.space())
    shaded = fan(pickle.loads(pickle.dumps(result)), tmp_path)
    assert [shaded(slope) for slope in (0.57, 0.6, 0.91, 0.93)] == [False, True, True, False]


def test_deming_regression_gives_all_but_the_impossible_test():
    frame = table("deming_known_Sigma")
    frame.loc[99] = 1.0, np.nan
    result = jv.analyze.relationship(frame, ["x", "y"], error_ratio=0.36 / 0.16)
    assert_allclose(result.fixed.estimate, [1.77275, 0.61969472717], atol=1e-6)
    assert result.tests.empty
    assert "replicate the points" in result.skipped["the relations"]
    assert "Left out 1 row with a missing value" in str(result)
    lower, upper = result.estimates[["lower", "upper"]].to_numpy()[:2].T
    assert_allclose([lower[1] / lower[0], upper[1] / upper[0]], 2.25)


@pytest.mark.parametrize(
    ("variances", "shape", "shaded"),
    [
        ([0.16, 0.36], "interval", [False, True, False]),
        ([3.0, 0.36], "two rays", [True, True, True]),
        ([9.0, 9.0], "whole line", [True, True, True]),
        ([0.01, 0.01], "empty", [False, False, False]),
    ],
)
def test_known_variances_and_each_shape(variances, shape, shaded, tmp_path):
    result = jv.analyze.relationship(
        table("deming_known_Sigma"), ["x", "y"], error_variance=variances
    )
    (found,) = json.loads(result.to_json())["confidence_sets"]
    assert (found["shape"], result.tests.law[0]) == (shape, "chi-square")
    inside = fan(result, tmp_path)
    assert [inside(slope) for slope in (-50, 0.62, 50)] == shaded
    if shape == "two rays":
        assert not inside((found["lower"] + found["upper"]) / 2)


def test_labels_stay_text(tmp_path):
    frame = table("unequal_replication").rename(columns={"x": "$\\bad{$", "z": "<b>z"})
    result = jv.analyze.relationship(frame, ["$\\bad{$", "y", "<b>z"], "group")
    assert "<b>" not in result.to_html()
    titles = [axes.get_title() for axes in result.plot(tmp_path / "plot.svg").axes]
    assert titles[:3:2] == ["Fitted relation, edge on", "Confidence set"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"response": "x"}, "two or more responses"),
        ({}, {"point": None}, "--error-ratio"),
        ({}, {"point": None, "block": "group"}, "need a point column"),
        ({}, {"relations": 3}, "fewer than the 3 responses"),
        ({}, {"error_ratio": 2}, "2 positive numbers, for 'y', 'z'"),
        ({}, {"error_variance": [1, 0, 1]}, "3 positive numbers"),
        ({}, {"error_variance": [1, 1, 1], "error_ratio": [1, 1]}, "not both"),
        ({}, {"method": "reml"}, "no restricted likelihood"),
        ({"y": 2.5}, {}, "'y' is constant, so it can have no slope"),
        ({"z": 2.5}, {}, "'z' is constant within points"),
        ({"z": lambda x: x.x - 2 * x.y}, {}, "'z' is a linear combination of 'x', 'y'"),
        ({"group": lambda x: x.x > 0}, {}, "Too few points"),
        ({"site": lambda x: x.group > "g2"}, {"block": "site"}, "links 'group' = 'g0' to 'g3'"),
        ({"z": lambda x: 2 * x.x}, {"point": None, "error_ratio": [1, 1]}, "lie on them exactly"),
    ],
)
def test_bad_input_names_the_cause(change, options, message):
    frame = table("unequal_replication").assign(**change)
    with pytest.raises(jv.analyze.InputError, match=message):
        jv.analyze.relationship(frame, **{"response": list("xyz"), "point": "group"} | options)
