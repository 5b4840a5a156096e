"""Sheets as people keep them give the data and nothing else, or stop. Real rows are never lost."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jvarcomp as jv
from jvarcomp.analyze.reading import InputError, read_table, repeated_measures

SHEETS = Path(__file__).parents[2] / "data" / "sheets"
CLEAN = (SHEETS / "clean.csv").read_text()
VALUES = [4.1, 4.3, 5.0, 5.3, 4.6, 4.5]


def read(text, columns=("y", "lab"), **options):
    return read_table(io.StringIO(text.replace("|", "\n")), columns=columns, **options)


def check(table):
    values, labs = table.numbers("y"), table.labels("lab")
    assert (values.tolist(), labs.codes.tolist()) == (VALUES, [0, 0, 1, 1, 2, 2])


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("source.csv", {}, "1 footnote (the first is line 8"),
        ("sd.csv", {}, "1 summary row (the first is line 8"),
        ("total.csv", {}, "1 summary row (the first is line 8"),
        ("sentinel.csv", {"missing": -999}, "1 missing value"),
        ("write_table_empty_last.tsv", {}, "as R writes it"),
        ("write_table.txt", {}, "as R writes it"),
        ("block.csv", {}, "3 empty cells took the label above"),
        ("merged.xlsx", {}, "3 empty cells took the label above"),
        ("units.csv", {}, "1 unit row (the first is line 2"),
        ("footnote.csv", {}, "1 footnote (the first is line 9"),
        ("labs_as_columns.csv", {"stack": "*", "into": ["y", "lab"]}, "Stacked 'A', 'B', 'C'"),
    ],
)
def test_sheets_give_the_clean_result(name, options, note):
    result = jv.analyze.oneway(SHEETS / name, "y", "lab", draws=0, **options)
    assert result.loglik == pytest.approx(-1.109257, abs=1e-6)
    assert any(note in sentence for sentence in result.notes), result.notes


def test_a_likely_code_is_named_with_its_line():
    table = read_table(SHEETS / "sentinel.csv")
    table.numbers("y")
    assert "line 8" in table.notes[0]
    assert "--missing '-999'" in table.notes[0]


@pytest.mark.parametrize(
    "foot",
    [
        "Mean,4.63|SD,0.45|n,6|Min,4.1|Max,5.3|CV %,9.6",
        "|Grand total,27.80|Average:,4.6",
        "Mean A,4.2|Mean B,5.15|Mean of C,4.55",
        "Yhteensä,27.8|Hajonta,0.45",
        "Keskiarvo,4.633",
        ",27.8",
        "Total,",
        "Source: Smith, J., and Jones, 1985, p. 12",
        "Smith et al., 1985",
        "Total,27.8||Notes:|* measured twice,|(a) by the second method,",
        ",all values are in mm",
    ],
)
def test_what_stands_under_the_table_is_skipped(foot):
    check(table := read(CLEAN + foot))
    assert any("Skipped" in note for note in table.notes)


@pytest.mark.parametrize(
    "text",
    [
        "lab,y|A,4.1|A,4.3|A total,8.4|B,5.0|B,5.3|B total,10.3|C,4.6|C,4.5|C total,9.1|Total,27.8",
        "lab,y|A,4.1|,4.3|Mean,4.2|B,5.0|,5.3|Mean,5.15|C,4.6|,4.5|Mean,4.55",
        "lab,i,y|1,1,4.1|1,2,4.3|1,sum,8.4|2,1,5.0|2,2,5.3|2,sum,10.3|3,1,4.6|3,2,4.5|3,sum,9.1",
        "lab,y|A,4.1|A,4.3|A Ergebnis,8.40|B,5.0|B,5.3|B Ergebnis,10.30|C,4.6|C,4.5|C Erg.,9.10",
        "lab,i,y|A,1,4.1|A,2,4.3|A,,4.20|B,1,5.0|B,2,5.3|B,,5.15|C,1,4.6|C,2,4.5|C,,4.55",
        "lab,y|A,4.1|A,4.3|ka,4.20|kh,.14|B,5.0|B,5.3|ka,5.15|kh,.21|C,4.6|C,4.5|ka,4.55|kh,.07",
        "lab,y|Total,27.8|A,4.1|A,4.3|B,5.0|B,5.3|C,4.6|C,4.5",
        "lab,y|Every lab,4.633|A,4.1|A,4.3|B,5.0|B,5.3|C,4.6|C,4.5",
        "lab,y|A,4.1|'',4.3|B,5.0|'',5.3|C,4.6|'',4.5",
        "lab;y|A;4,1|A;4,3|B;5,0|B;5,3|C;4,6|C;4,5|Summe;27,8",
        "lab,y|A,4.1|A,4.3|lab,y|B,5.0|B,5.3|# second day|C,4.6|C,4.5",
        "lab,y|(code),(mg/l)|A,4.1|A,4.3|B,5.0|B,5.3|C,4.6|C,4.5",
        "lab,y|,-|A,4.1|A,4.3|B,5.0|B,5.3|C,4.6|C,4.5",
        "lab,y|-,m2|A,4.1|A,4.3|B,5.0|B,5.3|C,4.6|C,4.5",
        "lab,y,z|,mm,kg|1,4.1,1|1,4.3,1|2,5.0,1|2,5.3,1|3,4.6,1|3,4.5,1",
        "lab,y,remark|A,4.1,|A,4.3,mean of two|B,5.0,|B,5.3,|C,4.6,mean|C,4.5,",
        "lab,Results,|,y,z|A,4.1,1|A,4.3,1|B,5.0,1|B,5.3,1|C,4.6,1|C,4.5,1",
    ],
)
def test_subtotals_units_and_headers(text):
    check(read(text))


@pytest.mark.parametrize("mean", ["4.63", "-10.17"])
def test_a_mean_with_or_without_the_missing_code(mean):
    assert len(read(CLEAN + f"C,-99|Mean,{mean}", missing=-99)) == 7


def test_a_frame_with_margins():
    frame = pd.read_csv(SHEETS / "clean.csv").assign(i=[1, 2] * 3)
    wide = frame.pivot_table("y", "lab", "i", margins=True)
    assert read_table(wide, columns=["1", "2", "lab"]).labels("lab").levels == ("A", "B", "C")


@pytest.mark.parametrize(
    "foot",
    [
        "Total,4.9|Total,5.1",
        "Total,4.9",
        "N,5",
        "N,6|N,4.4",
        "N,6|O,4.4",
        "Max,5.3",
        "D,4.6",
        "D,46",
        "St Mary's Hospital lab,4.9",
        "Total protein,70|Total protein,72",
    ],
)
def test_a_real_group_stays_whatever_its_name(foot):
    assert len(read(CLEAN + foot)) == 7 + foot.count("|")


def test_a_real_group_called_total_is_part_of_the_grand_total():
    table = read(CLEAN.replace("B", "Total") + "Grand total,27.8")
    assert table.labels("lab").levels == ("A", "C", "Total")


@pytest.mark.parametrize(
    ("foot", "message"),
    [
        ("Total,28.8", "'Total' on line 8 looks like a summary"),
        ("Mean,4.9", "looks like a summary"),
        ("N,6", "may be data, or the count"),
        ("Mean,4.6", "may be data, or the mean"),
        ("Keskiarvo,4.63", "'Keskiarvo' on line 8 may be data, or the summary"),
        ("Smith, 1985", "line 8 may be data"),
        ("D,<0.5", "Line 8, column 'y'"),
        ("C,sample was lost", "Line 8, column 'y'"),
        ("D,4,5", "Line 8 has 3 cells"),
        (",4.4", "Line 8, column 'lab': the label is empty"),
    ],
)
def test_a_row_that_could_be_either_stops_the_run(foot, message):
    with pytest.raises(InputError, match=message):
        check(read(CLEAN + foot))


@pytest.mark.parametrize("row", ["A,n.d.", "D,lost", ",<0.5"])
def test_a_failed_first_measurement_is_not_a_unit(row):
    with pytest.raises(InputError, match="Line 2, column 'y'"):
        check(read(CLEAN.replace("y\n", f"y\n{row}\n")))


def test_no_row_of_random_tables_is_lost():
    rng = np.random.default_rng(0)
    for _ in range(150):
        rows, width = rng.integers(4, 12), rng.integers(1, 4)
        values = rng.normal(rng.choice([0, 3, 50]), 1.5, (rows, width)).round(rng.integers(3))
        frame = pd.DataFrame(values, [f"s{i}" for i in range(rows)]).add_prefix("y")
        assert len(read(frame.to_csv(index=rng.random() < 0.7), list(frame))) == rows


def test_no_lone_group_is_taken_for_a_subtotal():
    rng = np.random.default_rng(0)
    for _ in range(150):
        sizes = [size for _ in range(rng.integers(2, 4)) for size in (rng.integers(2, 4), 1)]
        labs = np.repeat(list("ABCDEF"[: len(sizes)]), sizes)
        frame = pd.DataFrame({"lab": labs, "y": rng.integers(1, 6, len(labs))})
        assert len(read(frame.to_csv(index=False))) == len(frame)


HERD = pd.DataFrame(
    [(cow, 3 + cow**2, day) for cow in range(5) for day in (0, 2, 7)], columns=["cow", "age", "day"]
).assign(milk=lambda x: (20 + x.cow % 3 + x.day / 2 + np.sin(np.arange(15) ** 2)).round(1))


def mixed(frame, formula="milk ~ day + age + (1 | cow)", **options):
    return jv.analyze.mixed(io.StringIO(frame.to_csv(index=False)), formula, draws=0, **options)


def test_formulas_take_the_usual_layouts():
    clean = mixed(HERD)
    blocks = HERD.astype(object)
    blocks.loc[HERD.day > 0, ["cow", "age"]] = None
    wide = HERD.pivot(index=["cow", "age"], columns="day", values="milk").reset_index()
    for result in mixed(blocks), mixed(wide, stack=[0, 2, 7], into=["milk", "day"]):
        assert result.loglik == pytest.approx(clean.loglik)


def test_a_gap_is_filled_neither_in_a_response_nor_beside_a_label():
    table = read("cow,age,y|a,1,7|,,4|b,2,9|,,5|c,3,6|,,8", ["cow", "age", "y"])
    assert np.isnan(table.numbers("age")).sum() == 3
    table = read("cow,age,y|a,1,7|a,,4|b,2,9|b,,5|c,3,6|c,,8", ["cow", "age"])
    assert np.isnan(table.numbers("age", covariate=True)).sum() == 3


@pytest.mark.parametrize(
    "days", [("Baseline", "48 h", "1 week 0 days"), ("2024-02-27", "2024-02-29", "2024-03-05")]
)
def test_as_numeric_reads_times(days):
    dated = HERD.assign(day=HERD.day.map(dict(zip((0, 2, 7), days, strict=True))))
    clean, result = mixed(HERD), mixed(dated, "milk ~ as.numeric(day) + age + (1 | cow)")
    assert result.loglik == pytest.approx(clean.loglik)
    for new in dated, HERD:  # The last rows alone would have another origin.
        np.testing.assert_allclose(result.predict(new[-2:]), clean.predict(HERD[-2:]))
    with pytest.raises(InputError, match="has no time '2025-01-01'"):
        result.predict(dated.assign(day="2025-01-01"))


def test_each_judges_its_responses(tmp_path):
    frame = HERD.assign(fat=HERD.milk.mask(HERD.index == 4, -999), id=list("abcdefghijklmno"))
    text = frame[["cow", "milk", "fat"]].to_csv(index=False) + f"Kaikki,{frame.milk.sum():.1f},"
    notes = jv.analyze.each(io.StringIO(text), "~ (1 | cow)", "*").notes
    assert "Skipped 1 summary row" in notes[0]
    assert "'fat' has -999 on 1 row (the first is line 6)" in notes[1]
    frame.set_index("id")[["milk", "fat"]].T.to_csv(path := tmp_path / "across.csv")
    notes = jv.analyze.each(frame, "~ (1 | cow)", path, id="id").notes
    assert "line 3 has -999" in notes[0]
    assert "column 'e'" in notes[0]


def test_blocks_within_blocks():
    table = read("a,b,y|p,1,1|,,2|,2,3|,,4|,,5|q,1,6|,,7|,2,8", ["a", "b", "y"])
    assert table.labels("a").codes.tolist() == [0] * 5 + [1] * 3
    assert table.times("b")[0].codes.tolist() == [0, 0, 1, 1, 1, 0, 0, 1]
    assert np.isnan(table.numbers("b")).sum() == 4


@pytest.mark.parametrize("labels", ["A|A||B|B|B", "A|B||A|B|C", "|A||B|", "A||B||A|||B"])
def test_labels_that_are_merely_missing_are_not_filled(labels):
    with pytest.raises(InputError, match="label is empty"):
        read("lab,y|" + labels.replace("|", ",1|") + ",1").labels("lab")


def test_one_merged_cell_is_evidence_enough():
    book = openpyxl.Workbook()
    for row in [("lab", "y"), *zip("AABBCC", VALUES, strict=True)]:
        book.active.append(row)
    book.active.merge_cells("A4:A5")
    book.save(file := io.BytesIO())
    check(read_table(io.BytesIO(file.getvalue())))


def test_ratings_with_a_total():
    judges = ["J1", "J2", "J3", "J4"]
    for columns in judges, [*judges, "subject"]:
        clean, summed = (
            read_table(SHEETS / name, columns=columns).matrix(judges)
            for name in ("ratings.csv", "ratings_total.csv")
        )
        np.testing.assert_array_equal(summed, clean)


@pytest.mark.parametrize(
    ("name", "into"), [("gauge_trials.csv", "y"), ("gauge_2head.csv", ["y", "Operator"])]
)
def test_gauge_sheets(name, into):
    with pytest.raises(InputError, match="--stack"):
        jv.analyze.multiway(SHEETS / name, "y", "Part*Operator")
    options = {"stack": "*Trial*", "into": into, "method": "reml", "draws": 0}
    result = jv.analyze.multiway(SHEETS / name, "y", "Part*Operator", **options)
    assert -2 * result.loglik == pytest.approx(-51.6355, abs=1e-4)
    found = [x.iat[0, 0] for x in result.components.values()]
    # With the interaction at zero, REML is the additive analysis of variance.
    y = pd.read_csv(SHEETS / "gauge_trials.csv").to_numpy()[:, 2:].astype(float).reshape(3, 10, 2)
    parts, operators = y.mean((0, 2), keepdims=True), y.mean((1, 2), keepdims=True)
    error = np.sum((y - parts - operators + y.mean()) ** 2) / 48
    exact = [parts.var(ddof=1) - error / 6, operators.var(ddof=1) - error / 20, 0, error]
    assert found == pytest.approx(exact, rel=1e-7)


def test_designs_that_want_stacking_say_so():
    with pytest.raises(InputError, match=r"--stack A B C\) and .*--into y lab\)"):
        jv.analyze.oneway(SHEETS / "labs_as_columns.csv", "y", "lab")
    with pytest.raises(InputError, match="--stack A B C"):
        jv.analyze.oneway(SHEETS / "labs_as_columns.csv", ["A", "B", "C"])
    with pytest.raises(InputError, match="--stack Trial1 Trial2"):
        jv.analyze.multiway(SHEETS / "gauge_trials.csv", ["Trial1", "Trial2"], "Part*Operator")


def test_stacking():
    text = "part,Ann,,Bob,,Mean|,1,2,1,2,|p,1,2,3,,2|q,5,6,7,8,6.5"
    table = read(text, ["y", "part"], stack="*", into=["y", "who", "trial"])
    assert table.numbers("y").tolist() == [1, 2, 3, 5, 6, 7, 8]
    found = [table.labels(x) for x in ("part", "who", "trial", "row")]
    assert ["".join(x.levels[x.codes[5]] for x in found)] == ["qBob12"]
    with pytest.raises(InputError, match="Line 3 under 'B', column 'value'"):
        read("A,B|1,2|3,4 mm", [], stack=["A", "B"]).numbers("value")
    for options, message in [
        ({"stack": "x*"}, r"no column 'x\*' to stack"),
        ({"stack": "y", "into": "lab"}, "already a column 'lab'"),
        ({"into": "z"}, "No columns are stacked"),
    ]:
        with pytest.raises(InputError, match=message):
            read(CLEAN, **options)


def test_ids_that_restart_in_each_group():
    table = read_table(SHEETS / "restart.csv")
    found = repeated_measures(table, ["y"], "id", "week", True, "group")
    assert found.subjects.levels == ("ctl:1", "ctl:2", "trt:1", "trt:2")
    assert found.values[:, 1, 0].tolist() == [5.6, 4.9, 6.9, 7.2]
    result = jv.analyze.growth(SHEETS / "restart.csv", "y", "id", "week", group="group", draws=0)
    assert result.design["subjects"] == 4
    assert "start again in each 'group'" in result.notes[0]
    wide = read("g,id,a,b|x,1,1,2|x,2,3,4|y,1,5,6|y,2,7,8|y,3,9,9", [])
    assert len(repeated_measures(wide, ["a", "b"], "id", None, False, "g").values) == 5
    slip = read("g,id,a,b|x,1,1,2|x,2,3,4|y,2,5,6|y,4,7,8|y,5,9,9", [])
    with pytest.raises(InputError, match="both line 3 and line 4"):
        repeated_measures(slip, ["a", "b"], "id", None, False, "g")


def test_baseline_is_time_zero():
    result = jv.analyze.growth(SHEETS / "baseline.csv", "y", "id", "visit", draws=0)
    assert result.fixed.estimate.tolist() == pytest.approx([14.8 / 3, 2.6 / 12])
    assert "'Baseline', taken as time 0" in result.notes[0]


@pytest.mark.parametrize("errors", ["free", "spherical"])
@pytest.mark.parametrize("response", ["J1", ["J1", "J2", "J3"]])
def test_an_id_is_no_group(errors, response):
    with pytest.raises(InputError, match="Each 'subject' has one row"):
        jv.analyze.oneway(SHEETS / "ratings.csv", response, "subject", errors=errors)
