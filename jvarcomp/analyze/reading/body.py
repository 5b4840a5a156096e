"""Guesses about which rows under the header are not data: units, summaries and remarks."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from .arrays import matches, strings
from .errors import InputError, counted, quote
from .evidence import AS_IS, HINT, ODD, Sheet, beyond_chance
from .grid import Grid, name_key
from .numbers import MISSING, SAMPLE, SPREADSHEET_ERROR, UNCOMPUTED
from .rows import COMMENT, MARKED, filled, kept
from .summaries import closing_rows, end_rows, named_rows, names_a_statistic, summaries

_FOOT_ROWS = 30
_MOST_ROWS = 200_000  # nobody writes by hand under a longer table
_PROSE = rf"{MARKED}|.*\pL: .*|.*https?://.*|\S+(\s+\S+){{2,}}"
_YEAR = r"(1[89]|20)\d\d\.?"
# What a failed measurement looks like, unlike a unit.
_READING = rf"[<>\u2264\u2265~]?\s*[-+]?[.,]?\d[\d.,]*(?![\d.,/^]).*|{SPREADSHEET_ERROR}|[-+]?inf"


def data_rows(grid: Grid, used: Sequence[int], mark: str, missing: Sequence[str]) -> Grid:
    """The grid less its other rows, each kind with a note. The columns `used` are the evidence."""
    data = filled(grid, COMMENT)

    def skip(rows: dict[int, str], noun: str) -> None:
        if rows:
            data[list(rows)] = False
            row = min(rows)
            text = f", {quote(rows[row])}" if rows[row] else ""
            grid.note(
                f"Skipped {counted(len(rows), noun)} (the first is {grid.place(row)}{text}). "
                f"To keep every row, give {AS_IS}."
            )

    sheet = Sheet(grid, used or range(len(grid.header)), mark, missing)
    by_hand = grid.rows <= _MOST_ROWS
    if not grid.typed:
        skip(_repeated_headers(sheet), "repeated header")
    skip(_units(sheet, data), "unit row")
    if by_hand or grid.uneven:
        skip(_footnotes(sheet, data, must_decide=False), "footnote")
    skip(summaries(sheet, data, named_rows(sheet, data)), "summary row")
    if by_hand:
        subtotals = (summaries(sheet, data, x) for x in closing_rows(sheet, data))
        skip(next(filter(None, subtotals), {}), "subtotal")
        for top in False, True:
            skip(summaries(sheet, data, end_rows(sheet, data, top)), "summary row")
        skip(_footnotes(sheet, data, must_decide=True), "footnote")
    return kept(grid, data)


def _repeated_headers(sheet: Sheet) -> dict[int, str]:
    """Rows with two forms that suffice: a word among numbers, and each cell its heading."""
    header = sheet.grid.header
    words = [index for index in sheet.measured if not _is(header[index], r"[-+.,\d]*")]
    if not words:
        return {}
    same = pc.equal(sheet.grid.column(words[0]), header[words[0]])
    return {
        row: ""
        for row in pc.indices_nonzero(same).to_pylist()
        if all(name_key(sheet.cell(row, i)) == name_key(header[i]) for i in sheet.used)
    }


def _units(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """The first row, if it has words above numbers, and nothing that the rows below have."""
    row = int(np.argmax(data))
    missing = {*MISSING.to_pylist(), *sheet.missing}
    cells = {i: text for i in sheet.columns if (text := sheet.cell(row, i)) not in missing}
    if not cells:  # dashes where no column has a unit, or as a rule under the header
        marks = "".join(sheet.cell(row, index) for index in sheet.columns)
        return {row: ""} if sheet.complete and re.fullmatch("[-\u2013\u2014]+", marks) else {}
    units = [text for index, text in cells.items() if index in sheet.measured]
    if not units or any(re.fullmatch(_READING, text, re.I) for text in cells.values()):
        return {}
    for index, text in cells.items():
        below = sheet.grid.column(index)[row + 1 : row + SAMPLE].to_pylist()
        if text in below or index in sheet.grid.factors:
            return {}
    # A first subject may have a word for its label or for its reading, which is one sign only.
    bare = 0 in cells and any(index not in cells for index in sheet.measured)
    unlabelled = not bare and all(index in sheet.measured for index in cells)
    bracketed = any(re.match(r"(?i)[(\[]|units?\b", text) for text in cells.values())
    signs = len(set(units)) + unlabelled + bracketed
    return {row: units[0]} if not sheet.given(row) and beyond_chance(ODD**signs) else {}


def _footnotes(sheet: Sheet, data: np.ndarray, must_decide: bool) -> dict[int, str]:
    """The last rows, as far up as each is a citation or a remark. Doubt may stop the run."""
    rows, found = np.flatnonzero(data), {}
    for position in range(len(rows) - 1, max(len(rows) - _FOOT_ROWS, 2) - 1, -1):
        if not sheet.stands_alone(row := int(rows[position])):
            break
        caption = sheet.caption(row)[1]
        chance = _chance_of_data(sheet, row, rows[:position])
        if beyond_chance(chance):
            found[row] = caption
            continue
        cited = chance < HINT and sheet.is_outlying(row, rows[:position])
        if must_decide and (cited or (_is(caption, MARKED) and caption[0].isalpha())):
            raise InputError(
                f"{quote(caption)} on {sheet.grid.place(row)} may be data, or a remark under the "
                f"table. If it is data, give {AS_IS}. If it is a remark, delete it."
            )
        break
    return found


def _chance_of_data(sheet: Sheet, row: int, above: np.ndarray) -> float:
    """The chance that a row of data would have those signs of a remark that this one has."""
    (column, caption), given = sheet.caption(row), sheet.given(row)
    if not caption:  # All that it has may be a cell beside the table.
        return ODD * ODD if column < 0 and sheet.complete and not sheet.grid.typed else 1.0
    # The rows just above may be remarks too, so it is compared with the upper half.
    body = above[: max(len(above) // 2, len(above) - _FOOT_ROWS)]

    def is_unusual(index: int, pattern: str) -> bool:
        own = _is(sheet.cell(row, index), pattern)
        return own and not matches(sheet.text(index).take(body), pattern).any()

    is_prose, is_marked = is_unusual(column, _PROSE), is_unusual(column, MARKED)
    signs = [(is_prose, ODD), (is_marked, HINT), (not given, HINT), (row in sheet.grid.uneven, ODD)]
    cells = {sheet.cell(row, index) for index in sheet.columns if index != column}
    if given:  # A citation's commas spill its year or its page into the columns of numbers.
        has_year = all(is_unusual(index, _YEAR) for index in given)
        if not (is_prose or is_marked or has_year):
            return 1.0
        signs += [(has_year, HINT), (sheet.is_outlying(row, above), HINT)]
    elif cells <= {"", UNCOMPUTED}:  # The caption is all that it has.
        is_total = names_a_statistic(caption) and bool(re.search("(?i)total|mean", caption))
        is_apart = above[-1] != row - 1 and not sheet.grid.typed
        signs += [(True, HINT), (is_total or UNCOMPUTED in cells, ODD), (is_apart, ODD)]
    return math.prod(chance for shown, chance in signs if shown)


def _is(text: str, pattern: str) -> bool:
    return bool(matches(strings([text]), pattern)[0])
