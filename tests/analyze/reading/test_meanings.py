"""A column means the same from every source, and advice about it never deletes real data."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

from jvarcomp.analyze.formula import build, read_formula
from jvarcomp.analyze.reading import InputError, read_table

SHEETS = Path(__file__).parents[2] / "data" / "sheets"
FRAME = pd.DataFrame(
    {
        "arm": pd.Categorical(["b", "c", "a"] * 4),
        "week": pd.Categorical([10, 2, 1, 4] * 3),
        "on": [True, False] * 6,
        "y": np.sin(np.arange(12)),
    }
)


def built(source, formula, **options):
    table = read_table(io.StringIO(source) if isinstance(source, str) else source, **options)
    return build(read_formula(formula), table), " ".join(table.notes)


def polars(frame):
    columns = {name: frame[name].tolist() for name in frame}
    return pl.DataFrame(columns).cast({"week": pl.String}).cast({pl.String: pl.Categorical})


def arrow(frame):
    columns = {name: pa.array(frame[name].tolist()) for name in frame}
    return columns | {name: columns[name].dictionary_encode() for name in ("arm", "week")}


def parquet(table):
    table.write_parquet(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


KEEP_AN_ORDER = {
    "frame": lambda x: x,
    "index": lambda x: x.set_index(["arm", "week"]),
    "dict": dict,
    "parquet": lambda x: io.BytesIO(x.to_parquet()),
    "arrow from pandas": pa.Table.from_pandas,
}
SOURCES = KEEP_AN_ORDER | {
    "polars": polars,
    "dict of polars": lambda x: polars(x).to_dict(),
    "parquet of polars": lambda x: parquet(polars(x)),
    "arrow": lambda x: pa.table(arrow(x)),
    "dict of arrow": arrow,
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_one_model_whatever_the_order_of_rows(kind):
    for frame in FRAME, FRAME[::-1]:
        names = built(SOURCES[kind](frame), "y ~ arm + week + on")[0].recipe.names
        assert names == ["(Intercept)", "armb", "armc", "week2", "week4", "week10", "onTrue"]


@pytest.mark.parametrize("kind", KEEP_AN_ORDER)
def test_an_order_that_was_chosen_is_kept(kind):
    frame = FRAME.assign(arm=FRAME.arm.cat.reorder_categories(["c", "a", "b"]))
    assert built(KEEP_AN_ORDER[kind](frame), "y ~ arm")[0].recipe.names[1:] == ["arma", "armb"]


@pytest.mark.parametrize("right", ["I(!b)", "I(b %in% TRUE)", "I(x * b)", "ifelse(b, x, 0)"])
def test_logical_columns_work_from_files(right):
    text, formula = (SHEETS / "logical.csv").read_text(), f"y ~ {right}"
    expected = built(pd.read_csv(io.StringIO(text)), formula)[0].fixed
    assert np.ptp(expected[:, 1]) > 0
    for spelt in text, text.replace("True", "TRUE").replace("False", "FALSE"):
        assert_array_equal(built(spelt, formula)[0].fixed, expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("4%|12.5 %|0|-1%|NA", [4, 12.5, 0, -1, np.nan]),
        ("4,5 %|12 %", [4.5, 12]),
        ("$1,200|$950|-$5|($7)|3", [1200, 950, -5, -7, 3]),
        ("1.200,50 €|3,00 €", [1200.5, 3]),
    ],
)
def test_percentages_and_amounts_are_numbers(cells, expected):
    cells = cells.split("|")
    for source in {"x": cells}, io.StringIO("id;x\n" + "".join(f"r;{x}\n" for x in cells)):
        table = read_table(source)
        assert table.is_numeric("x")
        assert_allclose(table.numbers("x"), expected)
        assert "numbers beside its" in table.notes[0]


@pytest.mark.parametrize("cells", [["4%", "5%", "0.06"], ["$4", "$5", "€6"]])
def test_mixed_units_are_refused(cells):
    with pytest.raises(InputError, match="Row 2"):
        read_table({"x": cells}).numbers("x")


def test_a_slope_on_what_the_source_writes_as_labels_is_noted():
    quoted, formula = (SHEETS / "quoted_codes.csv").read_text(), "liking ~ product + (1 | taster)"
    frame = pd.read_csv(io.StringIO(quoted))
    padded = frame.assign(product="0" + frame["product"].astype(str))
    for source in quoted, frame.astype({"product": str}), padded.to_csv(index=False):
        found, notes = built(source, formula)
        assert found.recipe.names == ["(Intercept)", "product"]
        assert "write factor(product)" in notes
    for source in frame, frame.to_csv(index=False), frame.to_csv(index=False, quoting=1):
        assert built(source, formula)[1] == ""
    assert built(padded, formula)[0].recipe.names[1:] == ["product02", "product03", "product04"]


def test_a_word_among_doses_is_not_deleted_by_advice():
    found, notes = built(SHEETS / "dose_none.csv", "y ~ dose")
    assert "'None' was taken as missing" in notes
    assert "factor(dose)" in notes
    assert 3 * len(built(SHEETS / "dose_none.csv", "y ~ factor(dose)")[0].rows) == 4 * len(
        found.rows
    )
    for source in SHEETS / "dose_words.csv", {"dose": list("K123"), "y": [1, 3, 2, 5]}:
        with pytest.raises(InputError, match=r"factor\(dose\)") as error:
            built(source, "y ~ dose")
        assert "missing" not in str(error.value)
        assert "delete" not in str(error.value)
    with pytest.raises(InputError, match=r"missing='n\.d\.'"):
        built({"dose": ["n.d.", 1, 2, 3], "y": [1, 3, 2, 5]}, "y ~ dose")


def test_na_is_a_label_where_the_table_shows_it():
    def table(*labels):
        return pd.DataFrame({"g": [*labels, "NA"] * 2, "y": [3, 1, 4, 1, 5, 9]})

    for source, options in [
        (table("EU", "AS").to_csv(), {}),
        (table("north", "south").astype({"g": "category"}), {}),
        (table("north", "south").to_csv(), {"as_is": True}),
    ]:
        found = built(source, "y ~ (1 | g)", **options)[0]
        assert len(found.rows) == 6
        assert found.recipe.random(read_table({"g": ["NA"]}))[0].groups.levels == ("NA",)
    found, notes = built(table("north", "south").to_csv(), "y ~ (1 | g)")
    assert len(found.rows) == 4
    assert "'NA' was taken as missing. If it is a label, give as_is" in notes
    assert found.recipe.random(read_table({"g": ["NA"]}, as_is=True))[0].groups.missing.all()


def test_statistical_packages_take_an_encoding_and_a_label_na(tmp_path):
    frame, labels = pd.DataFrame({"g": [1, 2, 1, 2], "y": [3, 1, 4, 2]}), {1: "NA", 2: "Europe"}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels={"g": labels})
    pyreadstat.write_por(frame, tmp_path / "a.por")
    for name in "a.sav", "a.por":
        assert len(built(tmp_path / name, "y ~ g", encoding="latin-1")[0].rows) == 4


def test_a_formula_may_truly_be_zero():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        page = book.add_worksheet()
        page.write("A1", "y")
        page.write("A2", "=1-1", None, 0)
        page.write("A3", "=1+1", None, 2)
    assert read_table(io.BytesIO(file.getvalue())).numbers("y").tolist() == [0, 2]
