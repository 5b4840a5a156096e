"""Every source, however it was saved, gives the same table or one clear message."""

import bz2
import datetime
import decimal
import gzip
import io
import lzma
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
import xlwt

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
        (CLEAN + "b2\n", "Line 5 has 1 cell but"),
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


def zipped(data, *names):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["folder/trees.csv", "__MACOSX/._trees.csv"]:
            archive.writestr(name, data)
    return file.getvalue()


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstd, zipped])
def test_compressed_text_is_measured_unpacked(pack, monkeypatch):
    check(read(pack(CLEAN.encode("utf-16"))))
    data = pack((CLEAN + "b2,1\n" * 10_000).encode())
    with pytest.raises(InputError, match="damaged"):
        read(data[:-12])
    monkeypatch.setitem(errors.LIMITS, "bytes", 2 * len(data))
    with pytest.raises(InputError, match="limit"):
        read(data)


def test_an_archive_of_several_tables_is_refused():
    with pytest.raises(InputError, match=r"holds 'a.csv', 'b.csv'"):
        read(zipped(CLEAN, "a.csv", "b.csv"))


def test_xls_and_ods():
    page = (book := xlwt.Workbook()).add_sheet("trees")
    for column, (name, values) in enumerate(COLUMNS.items()):
        for row, value in enumerate([name, *values]):
            page.write(row + 2, column + 1, value)
    book.save(file := io.BytesIO())
    check(table := read(file.getvalue()))
    assert table.place(0) == "row 4"
    pd.DataFrame(COLUMNS).to_excel(file := io.BytesIO(), engine="odf")
    check(read(file.getvalue()))


def written(cell, *arguments):
    """XlsxWriter's workbook of the trees, with one more cell."""
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        page = book.add_worksheet()
        for row, cells in enumerate([COLUMNS, *zip(*COLUMNS.values(), strict=True)]):
            page.write_row(row, 0, list(cells))
        page.write(cell, *arguments)
    return file.getvalue()


def test_formulas_and_errors_are_not_zeros_or_empty_cells():
    check(read(written("B4", "=-1-2", None, -3)))
    check(read(written("D9", "=B2")))
    assert read(written("B4", 0)).numbers("girth")[2] == 0
    assert np.isnan(read(written("B4", "=NA()", None, "#N/A")).numbers("girth")[2])
    for cell, problem in [(["=B2*2"], "no stored value"), (["=1/0", None, "#DIV/0!"], "error")]:
        with pytest.raises(InputError, match=f"Row 4, column 'girth': .*{problem}"):
            read(written("B4", *cell)).numbers("girth")


def test_a_sheet_with_one_distant_cell_is_refused_before_it_is_loaded():
    with pytest.raises(InputError, match="limit"):
        read(written("XFD1000000", 1))


@pytest.mark.parametrize("kind", ["sav", "por", "dta", "xport"])
def test_statistical_packages(kind, tmp_path, monkeypatch):
    write, path = getattr(pyreadstat, f"write_{kind}"), tmp_path / "trees"
    frame = pd.DataFrame(COLUMNS | {"dose": [3, 1, 2], "visit": [2, 1, 1], "girth": [1.25, 2, -3]})
    names = {"dose": {1: "low", 2: "high"}, "visit": {1: "Baseline", 2: "Week 4"}}
    labelled = kind in ("sav", "dta")
    write(frame, path, **({"variable_value_labels": names} if labelled else {}))
    table = read_table(path)
    assert table.labels("tree").levels == ("b2", "b10")
    assert table.numbers("girth").tolist() == [1.25, 2, -3]
    assert table.numbers("dose").tolist() == [3, 1, 2]
    if labelled:
        assert table.labels("dose").levels == ("low", "high", "3")
        assert table.times("visit")[1].tolist() == [0, 4]
        assert table.times("dose")[1].tolist() == [1, 2, 3]
        assert (table.is_numeric("dose"), table.is_numeric("visit")) == (True, False)
    with pytest.raises(InputError, match="Cannot read"):
        read(path.read_bytes()[:150])
    monkeypatch.setitem(errors.LIMITS, "rows", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read_table(path)


def test_spss_declares_its_own_missing_values(tmp_path):
    pyreadstat.write_sav(pd.DataFrame(COLUMNS), tmp_path / "a", missing_ranges={"girth": [-3]})
    assert np.isnan(read_table(tmp_path / "a").numbers("girth")).tolist() == [False, False, True]


def test_parquet_keeps_the_types_of_pandas_and_polars():
    order = ["pre", "mid", "post"]
    frame = pd.DataFrame(
        {
            "stage": pd.Categorical(order[::-1], order, ordered=True),
            "month": pd.period_range("2023-11", periods=3, freq="M")[::-1],
            "band": pd.IntervalIndex.from_breaks([-20, -5, 0, 10])[::-1],
        },
        index=pd.RangeIndex(10, 40, 10, name="id"),
    )
    table = read(frame.to_parquet(row_group_size=2))
    assert table.labels("stage").levels == tuple(order)
    assert table.times("month")[1].tolist() == [0, 30, 61]
    assert table.labels("band").levels == ("(-20, -5]", "(-5, 0]", "(0, 10]")
    assert table.labels("id").levels == ("10", "20", "30")
    table = read(frame.set_index("month").to_parquet())
    assert table.labels("month").codes.tolist() == [2, 1, 0]
    stages = pl.DataFrame({"stage": pl.Series(order[::-1], dtype=pl.Enum(order))})
    stages.write_parquet(file := io.BytesIO())
    assert read(file.getvalue()).labels("stage").levels == tuple(order)


@pytest.mark.parametrize(
    "content",
    [
        'tree,girth\n"x","b10",1.25\n"y","b2",2.569\n"z","b2",-3\n',
        "tree\tgirth\nx\tb10\t1.25\ny\tb2\t2.569\nz\tb2\t-3\n",
        "tree girth\n7 b10 1.25\n8 b2 2.569\n9 b2 -3\n",
        '"","tree","girth"\n"x","b10",1.25\n"y","b2",2.569\n"z","b2",-3\n',
    ],
)
def test_row_names(content, either_parser):
    check(table := read(content))
    assert len(table.labels("row.names").levels) == 3


def test_an_extra_cell_is_not_always_a_row_name():
    for content in "tree,girth\n1,4,1\n2,4,3\n", "tree girth\nold oak 4\nyoung oak 5\n":
        with pytest.raises(InputError):
            read(content).numbers("girth")
    for content in "tree;girth\n1;4;\n2;5;\n", '"tree","girth"\n"1","4",\n"2","5",\n':
        assert read(content).numbers("girth").tolist() == [4, 5]


def test_many_columns_at_once():
    values = np.random.default_rng(0).normal(size=(5, 30))
    values[3, 7] = np.nan
    frame = pd.DataFrame(values).add_prefix("g")
    names = list(frame)[::-1]
    for source in frame, io.StringIO(frame.to_csv()), pl.from_pandas(frame):
        table = read_table(source)
        np.testing.assert_array_equal(table.matrix(names), values[:, ::-1])
        assert len(table.notes) == 1
    with pytest.raises(InputError, match="Line 3, column 'b'"):
        read_table(io.StringIO("a,b\n1,2\n3,x\n")).matrix(["a", "b"])
