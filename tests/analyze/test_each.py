"""`each` against `mixed`, one response at a time, and the ways in and out."""

import collections
import gc
import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

from jvarcomp.analyze import InputError, each, mixed
from jvarcomp.analyze.designs.each import output, rows
from jvarcomp.cli import main

CROSSED = "~ age + arm + (1 | donor) + (1 | batch)"
SIMPLE = "~ age + (1 | donor)"
NAMES = ["=A1", "SEPT2", "007", "MAX"]


def study(count=4, size=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "sample": [f"s{i}" for i in range(size)],
            "age": rng.normal(50, 9, size),
            "arm": rng.choice(["a", "b", "c"], size),
            "donor": rng.integers(0, 13, size),
            "batch": rng.integers(0, 5, size),
            "plot": np.arange(size) // 4,
            "dose": np.arange(size) % 4,
            "w": rng.uniform(1, 4, size),
        }
    )
    frame["site"] = frame.donor // 3
    values = rng.normal(size=(size, count)) + 0.03 * frame[["age"]].to_numpy()
    for name in "donor", "batch", "plot":
        values += (rng.normal(size=(size, count)) * (rng.random(count) < 0.6))[frame[name]]
    return frame, values


def assert_equals_mixed(row, frame, formula, values, **options):
    one = mixed(frame.assign(y=values), f"y {formula}", **options)
    expected = {"loglik": one.loglik, "rows": one.design["rows"]}
    for x in one.fixed.itertuples():
        expected |= {f"{y}: {x.term}": getattr(x, y) for y in ("estimate", "error", "df", "pvalue")}
    for test in one.to_dict()["tests"]:
        if test["name"].endswith("variance"):
            expected[f"pvalue: {test['term']}"] = test["pvalue"]
    expected |= {f"variance: {name}": x.iloc[0, 0] for name, x in one.components.items()}
    related = next(iter(options.get("related", "-")))
    estimates = one.estimates.replace({"heritability": f"share of {related}"})
    kind = "share of" if "related" in options else "share"
    for x in estimates[estimates.quantity.str.startswith(kind)].itertuples():
        term = x.term or x.quantity.removeprefix("share of ")
        expected[f"share: {term}"] = x.estimate
        if "share lower: residual" in row:
            expected |= {f"share lower: {term}": x.lower, f"share upper: {term}": x.upper}
    assert row["status"] == one.status
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6, abs=1e-30)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (CROSSED, {}),
        (CROSSED, {"method": "ml", "weights": "w"}),
        (SIMPLE, {}),
        ("~ 0 + offset(age / 9) + (0 + age | donor)", {"method": "ml"}),
        ("~ age + (1 | site/donor)", {"df": "satterthwaite", "seed": 3}),
        ("~ factor(dose) + (1 | plot)", {}),
        ("~ dose + (dose | plot)", {"df": "kenward-roger"}),
        ("~ age + arm", {}),
    ],
)
def test_each_row_equals_mixed(formula, options):
    frame, values = study(5)
    values[[3, 17, 40], 3] = np.nan
    values[:, 0] -= pd.Series(values[:, 0]).groupby(frame.donor).transform("mean") * 0.9
    # A whole donor, and a whole plot so that the plots stay balanced.
    values[frame.donor == 2 if "donor" in formula else frame["plot"] == 2, 4] = np.nan
    table = each(frame, formula, values, **options).table
    assert formula != CROSSED or {"interior", "boundary"} == set(table.status)
    for index, row in table.iterrows():
        assert_equals_mixed(row, frame, formula, values[:, index], **options)


@pytest.mark.parametrize(
    ("formula", "options"), [(CROSSED, {"confidence_level": 0.9}), (SIMPLE, {"draws": 19})]
)
def test_intervals_and_bootstraps_equal_mixed(formula, options):
    frame, values = study(2)
    values[5, 1] = np.nan
    for index, row in each(frame, formula, values, intervals=True, **options).table.iterrows():
        assert_equals_mixed(row, frame, formula, values[:, index], **options)


@pytest.mark.parametrize("formula", [SIMPLE, CROSSED])
def test_relatives_equal_mixed_on_one_eigendecomposition(formula, monkeypatch):
    frame, values = study(4)
    markers = np.random.default_rng(2).normal(size=(15, 9))
    related = {"donor": pd.DataFrame(markers @ markers.T, *[np.arange(15)[::-1]] * 2)}
    calls, eigh = [], linalg.eigh
    monkeypatch.setattr(linalg, "eigh", lambda *x, **y: calls.append(1) or eigh(*x, **y))
    each(frame, formula, values, related=related)
    assert len(calls) == 1
    values[frame.donor == 2, 3] = np.nan
    options = {"related": related, "weights": "w"}
    for index, row in each(frame, formula, values, **options).table.iterrows():
        assert_equals_mixed(row, frame, formula, values[:, index], **options)


def test_a_heritability_of_one_equals_mixed():
    frame, values = study(4)
    markers = np.random.default_rng(2).normal(size=(60, 90))
    values += markers @ np.random.default_rng(3).normal(size=(90, 4)) * [0, 0.2, 9, 9]
    formula = "~ age + (1 | sample)"
    related = {"sample": pd.DataFrame(markers @ markers.T, *[frame["sample"].tolist()] * 2)}
    table = each(frame, formula, values, related=related).table
    assert table["share: sample"].max() == 1
    for index, row in table.iterrows():
        assert_equals_mixed(row, frame, formula, values[:, index], related=related)


def test_extreme_responses_equal_mixed():
    frame, values = study(4)
    rng = np.random.default_rng(1)
    values[:, 0] += 1e3 * rng.normal(size=5)[frame.batch]
    values[:, 1] += 1e4 * rng.normal(size=13)[frame.donor]
    values[:, 2:] = values[:, 2:] * [1e-30, 1e30] + [1e-24, 0]
    for index, row in each(frame, CROSSED, values).table.iterrows():
        assert_equals_mixed(row, frame, CROSSED, values[:, index])


def test_rows_do_not_depend_on_chunks_or_neighbours(monkeypatch):
    frame, values = study(150)
    values[:4, :70] = values[7, 100:120] = np.nan
    whole = each(frame, CROSSED, values).table
    monkeypatch.setattr(rows, "_LONGEST_CHUNK", 40)
    backwards = each(frame[::-1], CROSSED, values[::-1, ::-1]).table[::-1]
    pd.testing.assert_frame_equal(backwards.set_axis(whole.index), whole, rtol=1e-6)


def test_no_batch_or_design_waits_for_the_garbage_collector(monkeypatch):
    frame, values = study(40)
    values[np.arange(20), np.arange(20)] = np.nan
    monkeypatch.setattr(rows, "_KEPT_DESIGNS", 2)
    gc.collect(), gc.disable()
    try:
        each(frame, "~ dose + (1 | plot)", values, intervals=True)
        left = collections.Counter(type(x).__name__ for x in gc.get_objects())
        gc.collect()
        left -= collections.Counter(type(x).__name__ for x in gc.get_objects())
    finally:
        gc.enable()
    assert left["Maximum"] == 0 and max(left[x] for x in ("TermTests", "Mixed")) <= 3


def test_a_bad_response_gets_a_status_and_no_q_value():
    frame, values = study(12)
    values[:, 0], values[:, 1], values[3:, 2] = np.nan, 7, np.nan
    values[:, 3], values[:, 4], values[:, 5] = 2 * frame.age, frame.donor, 1e200 * values[:, 5]
    values[frame.arm == "a", 6] = values[frame.arm == "c", 7] = np.nan
    result = each(frame, CROSSED, values)
    table, bad = result.table, "empty,constant,unidentified,degenerate,degenerate,out of range"
    assert ",".join(table.status[:6]) == bad
    assert table.iloc[:6, 1:-1].isna().all(axis=None)
    # Without the reference level, no other level can be compared with it.
    known = table.loc[6:7, ["estimate: age", "estimate: armb", "estimate: armc"]].notna()
    assert known.to_numpy().tolist() == [[True, False, False], [True, True, False]]
    expected = stats.false_discovery_control(table["pvalue: age"][6:])
    np.testing.assert_allclose(table["qvalue: age"][6:], expected)
    assert "Constant, as" in str(result) and "open in 2 responses" in str(result)
    assert json.loads(result.to_json())["table"][0]["loglik"] is None
    assert "2 empty" in str(each(frame, CROSSED, values[:, [0, 0]]))


def test_a_column_may_be_a_covariate_and_a_factor():
    frame, values = study(1)
    table = each(frame, "~ dose + (1 | dose)", values).table
    assert {"pvalue: dose", "pvalue: 1 | dose"} <= set(table) and table.columns.is_unique


def test_every_way_of_giving_responses_agrees(tmp_path):
    frame, values = study()
    wide = pd.DataFrame(values, frame["sample"], NAMES)
    expected = each(frame, SIMPLE, wide.reset_index(drop=True)).table
    assert list(expected.index) == NAMES
    shuffled, counted = wide.sample(frac=1, random_state=1), wide.reset_index(drop=True)
    shuffled.to_csv(tmp_path / "down.csv")
    shuffled.rename_axis(None).to_csv(tmp_path / "unnamed.csv")
    shuffled.T.rename_axis("gene").to_csv(tmp_path / "across.tsv", sep="\t")
    shuffled.T.to_csv(tmp_path / "r.txt", sep="\t", index_label=False)
    shuffled.T.rename_axis("gene").to_parquet(tmp_path / "indexed.parquet")
    files = [(frame, x, "sample") for x in tmp_path.iterdir()]
    for data, responses, id in [
        *files,
        (frame.join(counted), NAMES, None),
        (frame.join(counted.add_prefix("g")), "g*", None),
        (frame.join(counted).to_dict("list"), NAMES, None),
        (frame, shuffled, "sample"),
        (frame, shuffled, None),
        (frame, shuffled.T, "sample"),
        (frame, shuffled.T.reset_index(), "sample"),
        (frame, shuffled.reset_index(), "sample"),
        (frame.set_index("sample"), shuffled.T, None),
        (frame.sample(frac=1, random_state=2), counted, None),
        (frame, values, None),
        (frame, values.T, None),
        (frame, sparse.csc_array(values), None),
    ]:
        table = each(data, SIMPLE, responses, id=id).table
        assert [str(x).lstrip("g") for x in table.index] in (NAMES, list("0123")), responses
        pd.testing.assert_frame_equal(table.set_axis(expected.index), expected, rtol=1e-6)


def test_numbered_responses_are_not_taken_for_numbered_samples(tmp_path):
    frame, values = study(130)
    frame["sample"] = np.arange(1, 61)
    expected = each(frame[1:], SIMPLE, values[1:]).table["loglik"].to_numpy()
    across = pd.DataFrame(values.T, np.arange(1, 131), np.arange(1, 61)).iloc[:, 1:]
    across.to_csv(tmp_path / "across.csv")
    for responses in across, tmp_path / "across.csv", across.T.assign(remark="seen").reset_index():
        table = each(frame, SIMPLE, responses, id="sample").table
        np.testing.assert_allclose(table["loglik"], expected)
    with pytest.raises(InputError, match="both the rows and the columns"):
        each(frame, SIMPLE, across[:70], id="sample")


def test_unmatched_samples_and_missing_codes_are_left_out():
    frame, values = study()
    wide = pd.DataFrame(values, frame["sample"], NAMES).rename({"s3": "stray"})
    wide.iloc[8, 0] = -999
    result = each(frame, SIMPLE, wide.T, id="sample", missing=-999)
    assert "lack: 's3'" in result.notes[0] and "lacks: 'stray'" in result.notes[1]
    values[[3, 8], 0] = np.nan
    assert_equals_mixed(result.table.iloc[0], frame, SIMPLE, values[:, 0])


def test_bad_input_is_named():
    frame, values = study()
    wide = pd.DataFrame(values, frame["sample"], NAMES)
    infinite = wide.copy()
    infinite.iloc[2, 1] = -np.inf
    for message, responses, options in [
        ("shape is", values[1:], {}),
        ("no responses", [], {}),
        ("No column matches", "gene*", {}),
        ("both a response and a predictor", ["age"], {}),
        ("'SEPT2' has an infinite", infinite, {}),
        ("'s1' is in the responses twice", wide.rename({"s2": "s1"}), {"id": "sample"}),
        ("None of the ids", wide.rename(index=str.upper), {"id": "sample"}),
        ("different id for each", wide, {"id": "arm"}),
        ("Both tables have the column 'sample'", wide.reset_index(), {}),
        ("array has no ids", values, {"id": "sample"}),
        ("Cannot tell the format", values, {"output": "table.json"}),
        ("single fit", values, {"verify": True}),
    ]:
        with pytest.raises(InputError, match=message):
            each(frame, SIMPLE, responses, **options)
    with pytest.raises(InputError, match="left side"):
        each(frame, f"w {SIMPLE}", values)


@pytest.mark.parametrize(("ending", "separator"), [("csv", ","), ("tsv", "\t")])
def test_a_text_file_holds_no_formula(tmp_path, ending, separator):
    formulas, plain = ["=A1", "+B2", "-1+C3", "@SUM(D4)"], ["-2.5", "a=b", "SEPT2"]
    table = pd.DataFrame({"=x": 1.0}, pd.Index(formulas + plain, name="response"))
    output.write(table, tmp_path / f"out.{ending}")
    saved = pd.read_csv(tmp_path / f"out.{ending}", sep=separator)
    assert list(saved) == ["response", "'=x"]
    assert list(saved["response"]) == [f"'{x}" for x in formulas] + plain


def test_the_command_writes_its_table_with_names_as_text(tmp_path, capsys, monkeypatch):
    frame, values = study()
    values[:, 2] = 1
    monkeypatch.chdir(tmp_path)
    frame.to_csv("samples.csv", index=False)
    pd.DataFrame(values, frame["sample"], NAMES).T.to_csv("genes.csv")
    command = ["each", "samples.csv", "--formula", SIMPLE, "--responses", "genes.csv"]
    assert main([*command, "--id", "sample", "--output", "out.csv", "--plot", "out.png"]) == 0
    assert "Largest shares of donor" in capsys.readouterr().out
    assert main([*command, "--id", "sample", "--output", "genes.csv"]) == main(command) == 2

    result = pickle.loads(pickle.dumps(each("samples.csv", SIMPLE, "genes.csv", id="sample")))
    result.save("out.parquet"), result.save("out.xlsx")
    sheet = pd.read_excel("out.xlsx", engine="calamine")
    for saved in (
        pd.read_csv("out.csv").replace("'=A1", "=A1"),
        pd.read_parquet("out.parquet"),
        sheet,
    ):
        pd.testing.assert_frame_equal(saved.set_index("response"), result.table, check_dtype=False)
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [(x.value, x.data_type) for x in cells] == [(x, "s") for x in NAMES]

    def full_disk(table, path):
        path.write_text("half")
        raise OSError

    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    monkeypatch.setitem(output._WRITERS, ".csv", full_disk)
    with pytest.raises(OSError):
        result.save("out.csv")
    assert before == {x: x.read_bytes() for x in tmp_path.iterdir()}
