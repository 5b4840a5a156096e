"""Every source, however it was saved, gives the same table or one clear message."""

import datetime
import decimal
import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jvarcomp.analyze.reading import InputError, delimited, errors, read_table

CLEAN = "tree,girth\nb10,1.25\nb2,2.569\nb2,-3\n"
COLUMNS = {"tree": ["b10", "b2", "b2"], "girth": [1.25, 2.569, -3.0]}


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(data), **{"columns": ["tree", "girth"], **options})


def check(table):
    tree = table.labels("tree")
    assert (tree.levels, tree.codes.tolist()) == (("b2", "b10"), [1, 0, 0])
    assert table.numbers("girth").tolist() == COLUMNS["girth"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(columns, **options):
    pq.write_table(pa.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.fixture(params=["small", "large"])
def either_parser(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(delimited, "_LARGE_BYTES", 0)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n  \n", "\n,\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " , ", "  ", ",,")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.rstrip(),
        CLEAN.replace("tree,girth", " Tree ,GIRTH\u00a0"),
        CLEAN.replace("b10", "b10\0").replace("-3", "\u2212\uff13"),
        "Girth of each tree\n\n" + CLEAN,
        "Measure,girth\nUnit,mm; rounded\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"tree", "girth"\n"b10", "1,25"\n"b2", "2,569"\n"b2", "-3"\n',
        'tree,girth,remark\nb10,1.25,"two\nlines"\nb2,2.569\nb2,-3,\n',
    ],
)
def test_text_as_people_save_it(content, either_parser):
    check(read(content))


@pytest.mark.parametrize("title", ["", "Apple trees, Kent;\n\n"])
def test_the_header_is_found_without_names(title):
    check(read(title + CLEAN.replace(",", ";").replace(".", ","), columns=()))


@pytest.mark.parametrize(
    "source",
    [
        COLUMNS,
        {name: np.array(values) for name, values in COLUMNS.items()},
        {**COLUMNS, "girth": [1.25, "2.569", -3], "unused": [[1], {}, 2]},
        {**COLUMNS, "girth": [decimal.Decimal(str(value)) for value in COLUMNS["girth"]]},
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).set_index("tree"),
        pd.DataFrame(COLUMNS).astype("category"),
        pd.DataFrame(COLUMNS).astype(object),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).lazy().cast({"tree": pl.Categorical}),
        pa.table(COLUMNS),
        io.StringIO(CLEAN),
        io.BytesIO(parquet(COLUMNS, row_group_size=1)),
    ],
)
def test_frames_and_streams(source):
    check(read_table(source))


def test_standard_input_examples_and_paths(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    check(read_table("-"))
    example = read_table("rootstock")
    assert (len(example), example.numbers("ext4")[0], example.notes) == (48, 2.569, [])
    Path("rootstock").write_text(CLEAN)
    check(read_table("rootstock"))
    with pytest.raises(InputError, match="Did you mean the example 'dental'"):
        read_table("dentl")
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path)


def test_rows_are_named_as_the_user_sees_them(either_parser):
    table = read("Title\ntree,girth\na,1\n\nb,2\n")
    assert [table.place(row) for row in range(len(table))] == ["line 3", "line 5"]
    assert "'Title'" in table.notes[0]
    assert "1 empty row (the first is line 4)" in table.notes[1]
    assert read('tree,girth\n"a\nb",1\nc,2\n').place(1) == "line 4"
    assert read_table(pd.DataFrame(COLUMNS, index=[7, 5, 9])).place(1) == "row 5"


def test_workbook():
    rows = [["Orchard"], [], ["Tree", "girth"], ["b10", 1.25], [], ["b2", 2.569], ["b2", " -3"]]
    data = workbook(about=[["Measured in May"]], trees=rows)
    for options in {}, {"sheet": "Trees"}, {"sheet": 3}, {"decimal": ","}:
        check(read(data, **options))
    assert read(data).place(1) == "row 6"
    assert "sheet 'trees', not 'about'" in read(data).notes[0]
    with pytest.raises(InputError, match="no sheet 'x'"):
        read(data, sheet="x")
    days = [datetime.datetime(2024, 3, 1), datetime.datetime(2024, 2, 1)]
    table = read(workbook(a=[["tree", "girth"], [days[0], 1], [days[1], "=B2*2"]]))
    assert table.times("tree")[1].tolist() == [0, 29]
    with pytest.raises(InputError, match="Row 3, column 'girth': the formula has no stored"):
        table.numbers("girth")


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1252", "Crème brûlée"), ("cp1251", "Антоновка обыкновенная")]
)
def test_a_code_page_is_assumed_with_a_note(encoding, label):
    data = f"tree,girth\n{label},1\n".encode(encoding)
    assert read(data).labels("tree").levels == (label,)
    assert encoding in read(data).notes[0]
    assert read(data, encoding=encoding).notes == []


def test_a_wanted_name_settles_the_code_page():
    table = read("tree,šířka\nčerný,1\n".encode("cp1250"), columns=["šířka"])
    assert table.labels("tree").levels == ("černý",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("tree,girth\n,\n", "no rows of data"),
        ("tree,girth\n", "no rows of data"),
        (CLEAN + "b3,1,5\n", "Line 5 has 3 cells but the header has 2"),
        (CLEAN + "Source: us\n", "Line 5 has 1 cell but"),
        ('tree,girth,x\na,1,"tall\nb,2,\nc,3,\n', "Line 2, column 3: a quotation mark"),
        ("tree,girth\nété,1\n".encode() + "été,2\n".encode("cp1252"), "Line 3 is not valid utf-8"),
        ("tree,grith\na,1\n", "no column 'girth'. Did you mean 'grith'"),
        ("tree,girth,girth\na,1,2\n", "Columns 2 and 3 are both called"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02", "not a table"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (parquet(COLUMNS)[:-20], "damaged"),
    ],
)
def test_bad_files(content, message, either_parser):
    with pytest.raises(InputError, match=message):
        read(content).numbers("girth")


def test_names():
    table = read("x,x,Tree ,girth,Girth\n1,2,a,3,4\n")
    assert (table.name(" TREE"), table.has("tree"), table.has("y")) == ("Tree", True, False)
    assert (table.numbers("girth")[0], table.numbers("Girth")[0]) == (3, 4)


@pytest.mark.parametrize(
    ("unit", "content"),
    [
        *((unit, CLEAN) for unit in ("bytes", "rows", "columns", "cells")),
        ("bytes of unpacked workbook", workbook(a=[["tree"], [1]])),
        ("rows", parquet(COLUMNS)),
    ],
    ids=range(6),
)
def test_limits(unit, content, monkeypatch):
    monkeypatch.setitem(errors.LIMITS, unit, 1)
    with pytest.raises(InputError, match=f"limit of 1 {unit}"):
        read(content)


def test_a_parquet_file_is_measured_unpacked(monkeypatch):
    data = parquet({"tree": ["x" * 100_000]}, compression="zstd", write_statistics=False)
    monkeypatch.setitem(errors.LIMITS, "bytes", 2 * len(data))
    with pytest.raises(InputError, match="limit"):
        read(data)


def test_a_file_of_many_blocks():
    rng = np.random.default_rng(0)
    trees, girths = np.arange(100_000)[::-1] // 7, rng.normal(size=100_000)
    lines = [f"t{tree},{girth}" for tree, girth in zip(trees, girths.tolist(), strict=True)]
    for gap in "", "\n":
        text = "tree,girth\n" + gap + "\n".join(lines)
        table = read(text)
        np.testing.assert_array_equal(table.numbers("girth"), girths)
        np.testing.assert_array_equal(table.labels("tree").codes, trees)
    with pytest.raises(InputError, match="Line 100003, column 'girth'"):
        read(text + "\nt0,<1").numbers("girth")
