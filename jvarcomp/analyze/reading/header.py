"""Where a sheet's header is, and what it calls each column."""

import collections
import itertools
import re
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .arrays import PADDING
from .errors import InputError, counted, quote
from .grid import name_key

HEAD_ROWS = 200  # how far down a header is looked for

Rows = Sequence[Sequence[str]]


class Header(NamedTuple):
    names: list[str]
    end: int  # the index of the first row below it
    tiers: list[tuple[str, str]]
    notes: list[str]


def filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell.strip(PADDING)]


def no_table() -> InputError:
    return InputError("The input is empty. Give a table with a header and a row for each record.")


def find_header(rows: Rows, wanted: Sequence[str]) -> tuple[int, int]:
    """The header's index among the first rows, and how many of the wanted names it has.

    It is the row with most of those names or, if none has any, the first that is about as
    full as the rest. The count is -1 if every row is empty.
    """
    sizes = [len(filled(row)) for row in rows]
    if not any(sizes):
        return 0, -1
    keys = set(map(name_key, wanted))
    found = [len(keys.intersection(map(name_key, row))) if keys else 0 for row in rows]
    if any(found):
        index = max(range(len(rows)), key=lambda i: (found[i], sizes[i]))
        return index, found[index]
    usual = statistics.median_high(size for size in sizes if size)
    for index, row in enumerate(rows):
        # Above row names the corner is blank or, as R writes it, left out.
        corner = not filled(row[:1]) or (index == 0 and usual > 3)
        if sizes[index] + corner >= usual and 2 * sizes[index] > usual:
            break
    return index, 0


def read_header(rows: Rows, index: int, place: Callable[[int], str]) -> Header:
    """The header on row `index`, with the row above or below if the two name columns together."""
    header, top = Header(list(rows[index]), index + 1, [], []), index
    for start in range(max(index - 1, 0), min(index + 1, len(rows) - 1)):
        if tiers := _tiers(rows[start], rows[start + 1], may_be_data=start == index):
            counts = collections.Counter(lower for _, lower in tiers)
            names = [f"{a} {b}".strip() if counts[b] > 1 else b or a for a, b in tiers]
            example = next((name for name in names if name not in counts), names[-1])
            note = f"The header has two rows, from {place(start)}: a column is {quote(example)}."
            header, top = Header(names, start + 2, tiers, [note]), start
            break
    if titles := [cells for cells in map(filled, rows[:top]) if cells]:
        header.notes.append(
            f"The header is on {place(top)}; skipped {counted(len(titles), 'row')} of text "
            f"above it, beginning {quote(titles[0][0])}."
        )
    return header


def _tiers(
    upper: Sequence[str], lower: Sequence[str], may_be_data: bool
) -> list[tuple[str, str]] | None:
    """Each column's two names, if upper ones span columns and the lower ones do not suffice."""
    pairs = [
        (a.strip(PADDING), b.strip(PADDING))
        for a, b in itertools.zip_longest(upper, lower, fillvalue="")
    ]
    tiers, span = [], ""
    for a, b in pairs:
        span = a or span
        tiers.append((span if b else a, b))
    named = [pair for pair in tiers if any(pair)]
    above, below = [a for a, b in named if a and b], [b for _, b in named if b]
    spans, repeats = len(set(above)) < len(above), len(set(below)) < len(below)
    corner = len(below) < len(named)
    if may_be_data and any(re.fullmatch(r"[-+.,\d]+", name) for name in below):
        evidence = repeats and corner and set(below) == set(map(str, range(1, len(set(below)) + 1)))
    else:
        evidence = repeats or corner
    distinct = len(set(named)) == len(named)
    return tiers if spans and evidence and distinct and len(filled(upper)) > 1 else None
