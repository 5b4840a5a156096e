"""Columns as numbers, labels and times, and their arrangement in arrays."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jvarcomp.analyze.reading import (
    InputError,
    cells,
    errors,
    outliers,
    per_subject,
    read_table,
    repeated_measures,
)


def column(values, **options):
    """A file with the values, given between bars, in column x from line 2 on."""
    rows = "".join(f"r;{value}\n" for value in values.split("|"))
    return read_table(io.StringIO("id;x\n" + rows), columns=["id", "x"], **options)


@pytest.mark.parametrize(
    ("values", "decimal", "expected"),
    [
        ("1000000000000.4|+1e-3|.5|5.", None, [1000000000000.4, 0.001, 0.5, 5]),
        ("1|NA||n/a|.|NaN|#N/A|NULL|-", None, [1] + [np.nan] * 8),
        ("0,5|.| 2,5 ", None, [0.5, np.nan, 2.5]),
        ("1,234|0,5", None, [1.234, 0.5]),
        ("1.234|2.345,5", None, [1234, 2345.5]),
        ("1,234,567|1,234", None, [1234567, 1234]),
        ("1 234,5|1\u00a0000", None, [1234.5, 1000]),
        ("1.234|987", ",", [1234, 987]),
        ("1.234|987", ".", [1.234, 987]),
        ("1,234|987", ".", [1234, 987]),
    ],
)
def test_numbers(values, decimal, expected):
    assert_array_equal(column(values, decimal=decimal).numbers("x"), expected)


@pytest.mark.parametrize("mark", ".,")
def test_numbers_are_correctly_rounded(mark):
    rng = np.random.default_rng(0)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-300, 300, 3000)
    text = "|".join(map(repr, values.tolist())).replace(".", mark)
    assert_array_equal(column(text).numbers("x"), values)


def test_another_column_shows_the_decimal_mark():
    assert read_table(io.StringIO("a;x\n0,5;1,234\n")).numbers("x")[0] == 1.234


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("1|<0.5", "'<0.5' is a limit"),
        ("1|12 mm", "is not a number"),
        ("1|1_000", "is not a number"),
        ("1|0x10", "is not a number"),
        ("1|-inf", "is not finite"),
        ("1.5|1e999", "is not finite"),
        ("1|#DIV/0!", "spreadsheet error"),
        ("987|1.234", "ambiguous. Give decimal="),
        ("987|1,234", "ambiguous"),
        ("2,5|1.234", "ambiguous"),
        ("2,5|1.5|3,5", "decimal mark"),
    ],
)
def test_bad_numbers(values, message):
    with pytest.raises(InputError, match=f"Line 3, column 'x': .*{message}"):
        column(values).numbers("x")


@pytest.mark.parametrize(
    "ordered",
    [
        "-2|0.25|0.5|01|1|10",
        "week2|week10",
        "week-2|week-10",
        "day-3|day-1|day0",
        "dose 0.25|dose 0.5",
        "a2 b9|a2 b10|A10|NA",
        "Jan|february|Sept|Dec",
        "31/12/2023|02/01/2024|01/02/2024",
        "9 Mar 2024|1 Apr 2024",
        "Baseline|30 min|1 h|90 min",
        "9:00 AM|1:00 PM",
        "D2|H1|S3",
    ],
)
def test_natural_order_whatever_the_order_of_rows(ordered):
    levels = tuple(ordered.split("|"))
    for seed in range(3):
        rows = np.random.default_rng(seed).permutation(levels * 2).tolist()
        factor = column("|".join(rows)).labels("x")
        assert factor.levels == levels
        assert [levels[code] for code in factor.codes] == rows


def test_typed_labels_and_times():
    order = ["low", "unused", "high"]
    for frame in (
        pd.DataFrame({"x": pd.Categorical(["high", "low"], order, ordered=True)}),
        pl.DataFrame({"x": pl.Series(["high", "low"], dtype=pl.Enum(order))}),
    ):
        assert read_table(frame).labels("x").levels == ("low", "high")
    bins = pd.DataFrame({"x": pd.cut([20, 1], [0, 5, 100])})
    assert read_table(bins).labels("x").levels == ("(0, 5]", "(5, 100]")
    assert read_table({"x": [10.0, 2.0, 2.5]}).labels("x").levels == ("2", "2.5", "10")
    assert read_table({"x": [1.234, 2]}, decimal=",").times("x")[1].tolist() == [1.234, 2]
    days = pd.date_range("2024-01-01", periods=2, freq="36h")
    for times in days, days.tz_localize("UTC"), days - days[0]:
        assert read_table(pd.DataFrame({"x": times})).times("x")[1].tolist() == [0, 1.5]
    with pytest.raises(InputError, match=r"Row 1, column 'x': the label is empty"):
        read_table(pd.DataFrame({"x": [1, np.nan], "y": [1, 2]})).labels("x")


@pytest.mark.parametrize(
    ("values", "count", "note"),
    [
        ("EU|NA", 2, "'NA', kept as a level"),
        ("high|High", 2, "'High' and 'high' differ only in case"),
        ("01|1", 2, "'01' and '1' differ"),
        ("1|2|3|about 1", 4, "numbers except 'about 1'"),
        ("a|\x1b[31ma\x1b[0m", 1, None),
        ("a|Total", 2, "only summarise"),
        ("01/02/2024|01/03/2024", 2, "not put in order of date"),
        ("\u00e9| e\u0301 ", 1, None),
    ],
)
def test_doubtful_labels_are_kept_and_noted(values, count, note):
    table = column(values)
    assert len(table.labels("x").levels) == count
    assert [note in sentence for sentence in table.notes] == ([True] if note else [])


@pytest.mark.parametrize(
    ("values", "dates", "expected"),
    [
        ("10|8|8.0", None, [10, 8, 8]),
        ("week10|Week 2", None, [10, 2]),
        ("1,5 days|1 day", None, [1.5, 1]),
        ("2024-03-01|2024/2/1", None, [29, 0]),
        ("01.03.2024|01.02.2024", None, [29, 0]),
        ("01/03/24|01/02/24", "dmy", [29, 0]),
        ("01/03/2024|01/02/2024", "mdy", [1, 0]),
        ("1/13/2024 6:00 PM|1/2/2024 6:00 AM", None, [11.5, 0]),
        ("Week 4|Baseline|Week 12", None, [4, 0, 12]),
        ("1 h|baseline|30 min|1 h 15 min|-5 min", None, [60, 0, 30, 75, -5]),
        ("0|12 h|Day 2|1 week", None, [0, 0.5, 2, 7]),
        ("1 year|6 months", None, [12, 6]),
        ("13:30|08:00|8:00:00", None, [13.5, 8, 8]),
        ("12:30 AM|12:30 pm|1:00 PM", None, [0.5, 12.5, 13]),
        ("2024-04-01 09:00+02:00|2024-03-25 09:00+01:00", None, [7, 0]),
        ("2024-03-31 07:00+02:00|2024-03-31 00:00+01:00", None, [0.25, 0]),
    ],
)
def test_times(values, dates, expected):
    factor, times = column(values, dates=dates).times("x")
    assert times[factor.codes].tolist() == expected
    assert times.tolist() == sorted(set(expected))


@pytest.mark.parametrize(
    "values",
    [
        "1|NA",
        "1|",
        "week0|baseline|week2",
        "08:00|baseline|09:00",
        "week1|later|week2",
        "week1|month1|week2",
        "01/01/2024|01/02/2024",
        "2024-01-01|2024-13-01",
        "1|1.500",
    ],
)
def test_bad_times(values):
    with pytest.raises(InputError, match="Line 3, column 'x'"):
        column(values).times("x")


def test_long_and_wide_tables_agree():
    rng = np.random.default_rng(1)
    values, weeks = rng.normal(size=(5, 3, 2)), [2, 4, 10]
    values[1, 2] = np.nan
    rows = [(f"s{i}", f"week{weeks[j]}", *values[i, j]) for i, j in np.ndindex(5, 3)]
    frame = (
        pd.DataFrame(rows, columns=["id", "t", "y", "z"]).dropna().sample(frac=1, random_state=0)
    )
    long = repeated_measures(read_table(frame), ["y", "z"], "id", "t", True)
    assert_array_equal(long.values, values)
    assert long.times.tolist() == weeks
    table = read_table(frame.pivot(index="id", columns="t", values="y"))
    for subject, timed in ("id", True), (None, False):
        wide = repeated_measures(table, ["week10", "week2", "week4"], subject, None, timed)
        assert_array_equal(wide.values, values[..., :1])
        assert wide.occasions.levels == long.occasions.levels
        assert_array_equal(wide.times, weeks if timed else None)


def test_wide_names_without_an_order_stay_as_given():
    table = read_table({"post": [2], "pre": [1]})
    wide = repeated_measures(table, ["pre", "post"], None, None, False)
    assert (wide.occasions.levels, wide.values.tolist()) == (("pre", "post"), [[[1], [2]]])
    with pytest.raises(InputError, match="Header, column 'pre'"):
        repeated_measures(table, ["pre", "post"], None, None, True)
    with pytest.raises(InputError, match="named twice"):
        repeated_measures(table, ["pre", "PRE"], None, None, False)


def test_per_subject_and_cells(monkeypatch):
    table = read_table(io.StringIO("id,g,t,age\nb,x,1,\na,y,1,\nb,x,2,7\n"))
    subject, group, time = map(table.labels, ["id", "g", "t"])
    assert per_subject(table, subject, group, "g").codes.tolist() == [1, 0]
    assert_array_equal(per_subject(table, subject, table.numbers("age"), "age"), [np.nan, 7])
    for varying in time, table.numbers("t"):
        with pytest.raises(InputError, match=r"'b' has '?1'? on line 2 and '?2'? on line 4"):
            per_subject(table, subject, varying, "t")
    assert_array_equal(cells(table, [subject, time], np.arange(3)), [[[1], [np.nan]], [[0], [2]]])
    with pytest.raises(InputError, match="'id' = 'b' and 'g' = 'x' is on both line 2 and line 4"):
        cells(table, [subject, group], np.arange(3))
    monkeypatch.setitem(errors.LIMITS, "cells", 3)
    with pytest.raises(InputError, match="2 levels of 'id' by 2 levels of 't' is past"):
        cells(table, [subject, time], np.arange(3))


def test_time_zones_and_durations():
    weeks = pd.date_range("2024-03-18", periods=3, freq="7D", tz="Europe/Berlin")
    assert read_table(pd.DataFrame({"x": weeks})).times("x")[1].tolist() == [0, 7, 14]
    table = read_table(pd.DataFrame({"x": pd.to_timedelta([20, 1, 120, 3], "s")}))
    assert table.labels("x").levels == ("1 s", "3 s", "20 s", "2 min")
    assert table.times("x")[1] * 86400 == pytest.approx([1, 3, 20, 120])
    assert table.unit("x") == "days"


def test_an_order_of_occasions():
    text, order = "post|pre|Mid|pre", ["pre", "mid", "post", "later"]
    table = column(text)
    assert table.sequence("x").levels == ("Mid", "post", "pre")
    assert "--order" in table.notes[0]
    table = column(text, order=order)
    assert (table.sequence("x").codes.tolist(), table.notes) == ([2, 0, 1, 0], [])
    assert table.times("x")[1].tolist() == [0, 1, 2]
    assert "evenly spaced" in table.notes[0]
    wide = read_table({"post": [2], "pre": [1]}, order=["pre", "post"])
    assert repeated_measures(wide, ["post", "pre"], None, None, True).values.tolist() == [
        [[1], [2]]
    ]
    for wrong, message in (order[:2], "also has 'post'"), (["a", "b"], "No column"):
        with pytest.raises(InputError, match=message):
            column(text, order=wrong)


@pytest.mark.parametrize(
    ("values", "note"),
    [
        ("4.1|4.3|-999|5.0|5.3", r"-999 on 1 row \(the first is line 4\).*--missing"),
        ("41|9999|43|50|9999", r"9999 on 2 rows \(the first is line 3\)"),
        ("100|-9|900|430|20", "-9 on 1 row"),
        ("4.1|4.3|5.0|53|4.6|4.5", "53 on line 5, far above"),
        ("41|43|50|53|46|45|44|47|0.46", "0.46 on line 10, far below"),
        ("93|99|97|101|95|104", None),
        ("0|0|0|0|0|0|1", None),
        ("1|2|3|9|4|5", None),
    ],
)
def test_suspect_numbers_are_kept_and_noted(values, note):
    table = column(values)
    assert table.numbers("x").tolist() == [float(x) for x in values.split("|")]
    assert [bool(re.search(note, x)) for x in table.notes] == ([True] if note else [])


def test_ordinary_samples_are_seldom_suspected():
    rng = np.random.default_rng(0)
    samples = [rng.normal(50, 20, size).round() for size in (6, 12, 40, 500) for _ in range(100)]
    assert sum(any(outliers.suspects(x, str)) for x in samples) <= 4


def test_declared_codes_are_missing():
    table = column("1.5|-999.0|n.d.|99", missing=[-999, "n.d.", 99])
    assert_array_equal(table.numbers("x"), [1.5, np.nan, np.nan, np.nan])
    assert table.is_numeric("x")
    frame = {"id": [99, -99], "x": np.float32([1, 99.9])}
    table = read_table(frame, missing=["99", "-99", "99.9"])
    assert_array_equal(table.numbers("x"), [1, np.nan])
    assert table.labels("id", missing=True).codes.tolist() == [0, -1]


def test_columns_as_a_formula_reads_them():
    frame = pd.DataFrame(
        {"f": pd.Categorical([2, None, 1], [2, 1]), "b": [True, False, True], "t": ["b", "NA", "a"]}
    ).assign(n=["1", "x", "3"])
    table = read_table(frame)
    assert [table.is_numeric(name) for name in table.names] == [False, False, False, True]
    assert table.labels("f", missing=True).levels == ("2", "1")
    assert table.labels("t", missing=True).codes.tolist() == [1, -1, 0]
    table = read_table({"x": [1, None, 3]})
    assert_array_equal(table.with_skipped_rows(np.array([5, 6])), [5, np.nan, 6])
