"""A guess needs evidence that chance could not supply: both of its errors, on random tables."""

import collections
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jvarcomp as jv
from jvarcomp.analyze.formula import build, read_formula
from jvarcomp.analyze.reading import InputError, read_table

SHEETS = Path(__file__).parents[2] / "data" / "sheets"
AWKWARD = ["Average", "ALL", "SD", "Total", "Mean", "N", "Max", "Sum", "Median", "SE", "Overall"]
AWKWARD += ["Below average", "Total protein", "No treatment given", "Range", "CV"]
COLUMNS = ["g", "trt", "x", "y"]


def clean_table(rng):
    """Groups by treatments, with awkward names, coarse values and gaps. Also y's decimals."""
    width = rng.integers(2, 6)
    groups = max(round(np.exp(rng.uniform(np.log(6), np.log(200))) / width), -(-6 // width))
    g, trt = np.divmod(np.arange(groups * width), width)
    # The last treatment may lie midway between the others, as Average does, or above them.
    effects = rng.normal(size=width) * rng.choice([0, 1, 2])
    effects[-1] = rng.choice([effects[-1], effects[:-1].mean(), effects.max() + 1])
    latent = effects[trt] + rng.choice([0, 1]) * rng.normal(size=groups)[g]
    noise, places = rng.normal(size=len(g)) * rng.choice([0.5, 1]), 0
    if (kind := rng.integers(3)) == 0:
        y = np.clip(np.round(3 + 0.7 * latent + noise), 1, 5)
    elif kind == 1:
        y = rng.poisson(rng.choice([0.3, 2, 20]) * np.exp(0.3 * latent)).astype(float)
    else:
        places = rng.integers(3)
        y = np.round(rng.choice([0, 5, 50]) + latent + noise, places)

    def names(prefix, count, share):
        labels = np.array([f"{prefix}{i}" for i in range(count)], object)
        for place in [-1, rng.integers(count)]:
            if rng.random() < share and (name := rng.choice(AWKWARD)) not in labels:
                labels[place] = name
        return labels

    ids = names("s", groups, 0.2) if rng.random() < 0.7 else np.arange(1.0, groups + 1)
    frame = pd.DataFrame({"g": ids[g], "trt": names("t", width, 0.6)[trt], "y": y})
    frame.insert(2, "x", rng.normal(10, 3, len(g)).round(1))
    frame = frame[[x for x in COLUMNS if x == "y" or rng.random() < (0.3 if x == "x" else 0.9)]]
    if (order := rng.integers(4)) < 2:  # shuffled, or by treatment
        frame = frame.iloc[np.argsort(trt, kind="stable") if order else rng.permutation(len(g))]
    if len(frame) > 8 and rng.random() < 0.3:
        frame = frame[rng.random(len(frame)) > 0.2]
    for name in frame:
        frame = frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < gaps(rng))})
    if rng.random() < 0.2:
        frame = frame[rng.permutation(frame.columns)]
    frame = frame.dropna(how="all").reset_index(drop=True)
    return (frame, places) if frame.y.count() >= 6 and frame.y.std() else clean_table(rng)


def gaps(rng):
    return rng.choice([0, 0.05, 0.3], p=[0.6, 0.3, 0.1])


def with_summaries(frame, places, rng):
    """The table with true totals or means, under it or under each group. None if it has no room."""
    labels = [x for x in ("g", "trt") if x in frame]
    numbers = [x for x in ("x", "y") if x in frame]
    kinds = [["Total"], ["Mean"], ["Average"], ["Sum", "Mean"], ["Mean", "SD"]][rng.integers(5)]
    if not labels or frame[labels].isin(kinds).any(axis=None):
        return None
    # Means of blocks with no more digits than coarse data cannot be told from a real level.
    by_group = len(labels) == 2 and frame.g.notna().all() and rng.random() < 0.5
    digits = places + rng.integers(by_group, 4)
    blocks = [x for _, x in frame.groupby("g", sort=False)] if by_group else [frame]
    records = []
    for block in blocks:
        records += block.to_dict("records")
        for kind in kinds:
            statistic = {"Total": "sum", "Sum": "sum", "SD": "std"}.get(kind, "mean")
            row = {
                x: round(block[x].agg(statistic), digits + (statistic == "sum")) for x in numbers
            }
            caption = {"g": block.g.iloc[0], "trt": kind} if by_group else {labels[0]: kind}
            records.append(row | caption)
    return pd.DataFrame(records, columns=frame.columns), pd.concat(blocks)


def outcome(given, clean, rng):
    """Whether the table is read as the clean one, as a file or as a frame."""
    source = given if rng.random() < 0.3 else io.StringIO(given.to_csv(index=False))
    try:
        table = read_table(source, columns=list(given))
    except InputError:
        return "refused"
    if len(table) != len(clean):
        return "lost a row" if len(table) < len(clean) else "kept a summary"
    for name in clean:
        if name in "xy":
            empty = np.isnan(table.numbers(name, covariate=name == "x"))
        else:
            empty = np.array(table.texts(name)) == ""
        if not np.array_equal(empty, clean[name].isna()):
            return "gained a value"
    return "right"


def tally(seeds):
    clean, summed = collections.Counter(), collections.Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        frame, places = clean_table(rng)
        clean[outcome(frame, frame, rng)] += 1
        if seed % 3 == 0 and seed < 900 and (added := with_summaries(frame, places, rng)):
            summed[outcome(*added, rng)] += 1
    return clean, summed


@pytest.mark.parametrize(
    "seeds", [range(250), pytest.param(range(250, 2000), marks=pytest.mark.slow)], ids=str
)
def test_clean_tables_are_not_harmed_and_summaries_are_not_fitted(seeds):
    clean, summed = tally(seeds)
    assert set(clean) | set(summed) <= {"right", "refused"}, (clean, summed)
    assert clean["refused"] < len(seeds) / 200
    assert summed["right"] > 3 * summed["refused"]


@pytest.mark.parametrize(
    ("name", "formula", "rows"),
    [
        ("average", "score ~ quality + (1 | judge)", 18),
        ("strain_sd", "y ~ trt + (1 | rater)", 30),
        ("average_long", "y ~ trt + (1 | rater)", 90),
        ("covariate_first", "y ~ crp + (1 | g)", 33),
        ("every_other", "y ~ smoker + (1 | g)", 16),
    ],
)
def test_clean_sheets_keep_their_rows_and_their_gaps(name, formula, rows):
    formula = read_formula(formula)
    for source in SHEETS / f"{name}.csv", pd.read_csv(SHEETS / f"{name}.csv"):
        assert len(build(formula, read_table(source)).rows) == rows


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a,b|1.5,2.25|2.5,3.1|3.7,1.2|4.1,9.3|11.8,15.85", 4),
        ("a,b,c,y|1,1,1,2|2,1,2,5|1,2,2,3|2,2,1,6|1.5,1.5,1.5,4", 5),
        (
            "site,lab,y|X,A,4.1|X,A,4.3|X,A total,8.4|X,B,5.0|X,B,5.3|X,B total,10.3|X total,,18.7|"
            "Y,C,4.6|Y,C,4.5|Y,C total,9.1|Y,D,3.6|Y,D,3.1|Y,D total,6.7|Y total,,15.8|Total,,34.5",
            8,
        ),
    ],
    ids=["sums with no label", "a centre point", "three tiers"],
)
def test_summaries_of_several_columns_and_tiers(text, rows):
    assert len(read_table(io.StringIO(text.replace("|", "\n")))) == rows


def test_a_level_of_a_categorical_is_never_a_summary():
    frame = pd.read_csv(SHEETS / "total.csv")
    assert len(read_table(frame)) == 6
    assert len(read_table(frame.astype({"lab": "category"}))) == 7


@pytest.mark.parametrize("name", ["total", "source", "units", "block"])
def test_as_is_guesses_nothing_and_each_guess_names_it(name):
    guessed, plain = (read_table(SHEETS / f"{name}.csv", as_is=x) for x in (False, True))
    lines = (SHEETS / f"{name}.csv").read_text().splitlines()[1:]
    assert plain.texts("lab") == [line.split(",")[0] for line in lines] != guessed.texts("lab")
    assert plain.notes == []
    assert ["--as-is" in note for note in guessed.notes] == [True]


def test_as_is_reaches_the_commands_and_new_data_is_never_tidied():
    result = jv.analyze.oneway(SHEETS / "total.csv", "y", "lab", draws=0, as_is=True)
    assert len(result.predicted["lab"]) == 4
    result = jv.analyze.mixed("dental", "distance ~ age + (1 | child)")
    ages = np.array([0.11, 10.3, 20.7, 30.2, 40.9, 102.21])  # The last is the sum of the others.
    assert len(read_table({"age": ages})) == 5
    intercept, slope = result.fixed.estimate
    np.testing.assert_allclose(
        result.predict({"age": ages}, random=False), intercept + slope * ages
    )


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("x,y|A,1|,2|,3|B,4|,5|C,6|,7|,8|,9", "AAABBCCCC"),
        ("id,x,y|1,m,1|1,,2|1,,3|2,f,4|2,,5|2,,6|3,m,7|3,,8|3,,9", "mmmfffmmm"),
        ("id,x,y|1,m,1|,,2|2,m,3|,,4|3,f,5|,,6", "mmmmff"),
        ("x,y" + "|a,1|,2|b,3|,4|c,5|,6" * 3, "aabbcc" * 3),
        ("id,x,y|1,m,1|1,,2|2,f,3|2,,4|2,m,5|3,,6", "mfm"),
    ],
)
def test_labels_are_filled_only_in_a_layout(text, filled):
    assert "".join(read_table(io.StringIO(text.replace("|", "\n"))).texts("x")) == filled


def test_two_measurements_that_are_missing_together_are_not_filled():
    rows = [f"{a},{b},{i}\n,,{i}\n,,{i}" for i, (a, b) in enumerate([(9, 4), (3, 7), (6, 1)])]
    table = read_table(io.StringIO("crp,il6,y\n" + "\n".join(rows)))
    assert [np.isnan(table.numbers(x, covariate=True)).sum() for x in ("crp", "il6")] == [6, 6]


def test_reading_never_touches_the_warning_filters(monkeypatch):
    """They belong to the process, so two threads that set and restore them can lose them."""
    monkeypatch.setattr(warnings, "catch_warnings", None)
    assert len(read_table(io.StringIO("lab,y\nA,1\nSD,0\nB,-1\nCV,3\nC,2\nC,5"))) == 6
