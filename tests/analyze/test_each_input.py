"""How `each` matches labelled inputs, and that its output costs none of them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jvarcomp.analyze import InputError, each
from jvarcomp.cli import main

FORMULA, GENES = "~ age + (1 | donor)", ["ACTB", "MAX", "TP53"]


@pytest.fixture(scope="module")
def study():
    """Samples in no order, their responses labelled by id, and the right log-likelihoods."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"sample": rng.permutation(40) + 1, "age": rng.normal(size=40), "donor": np.arange(40) % 9}
    )
    values = rng.normal(size=(40, 3)) + rng.normal(size=(9, 3))[frame.donor]
    genes = pd.DataFrame(values, frame["sample"].to_numpy(), GENES).sort_index()
    return frame, genes, each(frame, FORMULA, values).table["loglik"].set_axis(GENES)


def assert_right(result, expected):
    assert list(result.table.index) == list(expected.index)
    np.testing.assert_allclose(result.table["loglik"], expected, rtol=1e-9)


def test_series_are_matched_by_their_index_and_keep_their_names(study):
    frame, genes, expected = study
    own, shuffled = genes.loc[frame["sample"]].reset_index(drop=True), frame.sort_values("age")
    assert_right(each(shuffled, FORMULA, own.MAX), expected[["MAX"]])
    assert_right(each(shuffled, FORMULA, genes.MAX, id="sample"), expected[["MAX"]])
    series = {name: own[name].sample(frac=1, random_state=i) for i, name in enumerate(GENES)}
    assert_right(each(shuffled, FORMULA, series), expected)
    assert_right(each(shuffled, FORMULA, list(series.values())), expected)
    counts = (own.MAX * 100).astype(int)
    one, other = (each(shuffled, FORMULA, x).table for x in (counts, counts.to_frame()))
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("first", [0, 1, 101])
def test_numbered_labels_are_matched_to_the_column_that_has_them(study, first):
    frame, genes, expected = study
    frame = frame.assign(sample=frame["sample"] + first - 1)
    genes = genes.set_axis(genes.index + first - 1)
    for responses in [genes.rename_axis("sample"), *([genes, genes.T] if first else [])]:
        result = each(frame, FORMULA, responses)
        assert_right(result, expected)
        assert "matched to the column 'sample'" in result.notes[0]


def test_a_series_of_weights_is_matched_by_id(study):
    frame, genes, _ = study
    weights = pd.Series(np.arange(40.0) + 1, genes.index)
    plain = each(frame, FORMULA, genes, weights=weights[frame["sample"]].to_numpy())
    assert_right(each(frame, FORMULA, genes, id="sample", weights=weights), plain.table["loglik"])


def test_a_saved_index_costs_no_names_and_no_ids(study, tmp_path):
    frame, genes, expected = study
    genes = genes.reindex([99, *genes.index], fill_value=0.5).rename(index=str)
    genes.T.to_parquet(tmp_path / "unnamed.parquet")
    genes.T.rename_axis("gene").to_parquet(tmp_path / "named.parquet")
    genes.T.rename_axis("gene").reset_index().to_csv(tmp_path / "counted.csv")
    genes.to_parquet(tmp_path / "down.parquet")
    genes.rename_axis("id").reset_index().to_csv(tmp_path / "down.csv")
    for responses in *tmp_path.iterdir(), pd.read_csv(tmp_path / "counted.csv"):
        assert_right(each(frame, FORMULA, responses, id="sample"), expected)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("{:02}", "{}"), ("{}", "{:03}"), ("S-{}", "S.{}"), ("{} a", "X{}.a")]
)
def test_ids_are_matched_as_spreadsheets_and_r_spell_them(study, tmp_path, ours, theirs):
    frame, genes, expected = study
    frame.assign(sample=frame["sample"].map(ours.format)).to_csv(tmp_path / "samples.csv")
    genes.rename(index=theirs.format).T.to_csv(tmp_path / "genes.csv")
    result = each(tmp_path / "samples.csv", FORMULA, tmp_path / "genes.csv", id="sample")
    assert_right(result, expected)
    assert "otherwise" in result.notes[0]


def test_a_spelling_that_fits_two_ids_matches_neither(study):
    frame, genes, _ = study
    frame = frame.assign(sample=frame["sample"].map(str).replace({"1": "a-1", "2": "a 1"}))
    result = each(frame, FORMULA, genes.rename(index={1: "a.1"}), id="sample")
    assert result.design["rows"] == 38


def test_no_output_replaces_an_input(study, tmp_path, monkeypatch):
    frame, genes, _ = study
    monkeypatch.chdir(tmp_path)
    frame.to_csv("samples.csv"), genes.to_csv("genes.csv")
    pd.DataFrame(np.eye(9) + 0.1, *[[str(i) for i in range(9)]] * 2).to_csv("kin.csv")
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    command = ["each", "samples.csv", "--formula", FORMULA, "--responses", "genes.csv"]
    result = each("samples.csv", FORMULA, "genes.csv", id="sample", related={"donor": "kin.csv"})
    for path in before:
        options = ["--id", "sample", "--related", "donor=kin.csv", "--output", str(path)]
        assert main([*command, *options]) == 2
        with pytest.raises(InputError, match="overwrite an input"):
            result.save(path)
    with open("genes.csv") as file, pytest.raises(InputError, match="overwrite an input"):
        each(frame, FORMULA, file, id="sample", output="genes.csv")
    assert before == {x: x.read_bytes() for x in tmp_path.iterdir()}


_FULL_DISK = """
import resource, numpy as np, pandas as pd
from jvarcomp.analyze.designs.each.output import write
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for rows, name in (3, "a.xlsx"), (900, "a.xlsx"), (900, "a.csv"), (900, "a.parquet"):
    try:
        write(pd.DataFrame({"x": np.sqrt(range(rows))}).rename_axis("response"), name)
    except OSError as error:
        print(error)
"""


def test_a_full_disk_gives_a_message_and_keeps_the_old_file(tmp_path):
    (tmp_path / "a.xlsx").write_text("old")
    command = [sys.executable, "-B", "-c", _FULL_DISK]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.count("was not saved") == 4 and not done.stderr
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]
