"""Columns that are levels of a factor, stacked into one column of values."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from .arrays import all_match, is_blank, strings, whole
from .errors import InputError, check_size, counted, listing, option, quote, stacking_advice
from .grid import ROW_NAMES, Grid, name_key
from .labels import as_text
from .numbers import is_numeric, mostly_numbers
from .summaries import names_a_statistic

INTO = ("value", "column")


def choose(grid: Grid, patterns: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The columns to stack. A pattern leaves out summaries, and columns with a role."""
    chosen, taken = [], set(grid.find(wanted))
    for pattern in patterns:
        found = grid.find([pattern]) or [
            index
            for index in grid.matching(pattern)
            if index not in taken and _may_be_level(grid.header[index])
        ]
        if not found:
            names = listing([name for name in grid.header if name])
            raise InputError(f"There is no column {quote(pattern)} to stack. There are {names}.")
        chosen += found
    return list(dict.fromkeys(chosen))


def stacked(grid: Grid, columns: Sequence[int], into: Sequence[str]) -> Grid:
    """A row for each filled cell of `columns`.

    `into` names the column of values, then a column for each row of the header, from the top.
    The column `row` numbers the rows as they were, unless the table has one of that name.
    """
    tiers = [grid.tiers[i] if grid.tiers else (grid.header[i],) for i in columns]
    if len(into) > 1 + len(tiers[0]):
        raise InputError(
            f"The stacked columns give {counted(1 + len(tiers[0]), 'column')}, the values and then "
            f"their headings, but {listing(into)} are named. Leave out the last."
        )
    others = [index for index in range(len(grid.header)) if index not in columns]
    keys = [name_key(grid.header[index]) for index in others]
    for name in into:
        if name_key(name) in keys:
            raise InputError(
                f"There is already a column {quote(name)}. Give the stacked columns new names, "
                f"as in {option('into', ['y', 'rater'])}."
            )
        keys.append(name_key(name))

    check_size(grid.rows * len(columns), "rows")
    values = _joined([whole(grid.column(index)) for index in columns])
    rows, source = np.nonzero(~is_blank(values).reshape(len(columns), grid.rows).T)
    new = [values.take(source * grid.rows + rows)]
    for level in range(len(into) - 1):
        codes = {name: code for code, name in enumerate(dict.fromkeys(x[level] for x in tiers))}
        coded = np.array([codes[names[level]] for names in tiers])[source]
        new.append(pa.DictionaryArray.from_arrays(coded, strings(list(codes)), ordered=True))
    new.append(pa.array(rows + 1))

    empty = len(values) - len(rows)
    grid.note(
        f"Stacked {listing([grid.header[index] for index in columns])} into {listing(into)}"
        + (f", without {counted(empty, 'empty cell')}." if empty else ".")
    )
    long, width = grid.take(rows), len(others)
    return dataclasses.replace(
        long,
        header=[*(grid.header[index] for index in others), *into, *["row"] * ("row" not in keys)],
        column=lambda i: long.column(others[i]) if i < width else new[i - width],
        place=lambda row: f"{long.place(row)} under {quote(grid.header[columns[source[row]]])}",
        labelled=lambda i: long.labelled(others[i]) if i < width else None,
        matrix=lambda indices: None,
        factors={i for i, index in enumerate(others) if index in grid.factors}
        | {width + i for i in range(1, len(into)) if not _are_numbers(new[i].dictionary)},
        quoted={i for i, index in enumerate(others) if index in grid.quoted},
        tiers=(),
        covariate=lambda i: long.covariate(others[i]) if i < width else None,
    )


def advice(grid: Grid, wanted: Sequence[str]) -> str:
    """How to stack the columns of numbers that have no role, to make those that are missing."""
    taken = set(grid.find(wanted))
    absent = [name for name in wanted if not grid.find([name]) and not set(name) & set("+*/:()")]
    spare = [
        name
        for index, name in enumerate(grid.header[:100])
        if index not in taken and _may_be_level(name)
        if mostly_numbers(grid.column(index))
    ]
    if len(spare) < 2 or not 0 < len(absent) <= 2 + bool(grid.tiers):
        return ""
    return " " + stacking_advice(["*"] if grid.tiers or len(spare) > 6 else spare, absent)


def _are_numbers(headings: pa.Array) -> bool:
    """If so they are a covariate in a formula, as they would be in a long table."""
    return all_match(headings, r"-?\d+(\.\d+)?")


def _may_be_level(name: str) -> bool:
    # A rater or a laboratory may well be called N.
    return name not in ("", ROW_NAMES) and (len(name) == 1 or not names_a_statistic(name))


def _joined(columns: list[pa.Array]) -> pa.Array:
    if all(is_numeric(column.type) for column in columns):
        return pa.concat_arrays([column.cast(pa.float64(), safe=False) for column in columns])
    return pa.concat_arrays([as_text(column) for column in columns])
