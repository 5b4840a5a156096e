"""Which rows under the header are data: not empty ones, units, summaries or remarks."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from .arrays import is_blank, matches, strings
from .errors import InputError, counted, quote
from .grid import Grid, name_key
from .numbers import MISSING, SAMPLE, SPREADSHEET_ERROR, UNCOMPUTED
from .subtotals import unnamed_subtotals
from .summaries import Sheet, leading_summary, named_summaries, names_a_statistic

_FOOT_ROWS = 30
_MOST_ROWS = 200_000  # nobody writes by hand under a longer table
_MARKED = r"(?i)([*#\x{2020}\x{2021}\x{a9}]|(sources?|notes?|quelle|fuente)\b[:.]).*"
_PROSE = rf"{_MARKED}|.*\pL: .*|.*https?://.*|\S+(\s+\S+){{2,}}"
# What a failed measurement looks like, unlike a unit.
_READING = rf"[<>\u2264\u2265~]?\s*[-+]?[.,]?\d[\d.,]*(?![\d.,/^]).*|{SPREADSHEET_ERROR}|[-+]?inf"


def data_rows(grid: Grid, used: Sequence[int], mark: str, missing: Sequence[str]) -> Grid:
    """The grid less its other rows, each kind with a note. The columns `used` are the evidence."""
    data = _filled(grid)

    def skip(rows: dict[int, str], noun: str) -> None:
        if rows:
            data[list(rows)] = False
            row = min(rows)
            text = f", {quote(rows[row])}" if rows[row] else ""
            grid.note(f"Skipped {counted(len(rows), noun)} (the first is {grid.place(row)}{text}).")

    sheet = Sheet(grid, used or range(len(grid.header)), mark, missing)
    if not grid.typed:
        skip(_repeated_headers(sheet, data), "repeated header")
        skip(_comments(sheet), "comment")
    skip(_units(sheet, data), "unit row")
    skip(named_summaries(sheet, data), "summary row")
    if grid.rows <= _MOST_ROWS and data.any():
        skip(unnamed_subtotals(sheet, data), "subtotal")
        skip(leading_summary(sheet, data), "summary row")
    if grid.rows <= _MOST_ROWS or grid.uneven:
        summaries, remarks = _foot(sheet, data)
        skip(summaries, "summary row")
        skip(remarks, "footnote")
    return _kept(grid, data)


def filled_rows(grid: Grid) -> Grid:
    """The grid less its empty rows, and lines of the wrong length that are marked as remarks."""
    data = _filled(grid)
    for row in grid.uneven:
        if _is(text := grid.column(0)[row].as_py() or "", rf"{_MARKED}|```|//.*"):
            data[row] = False
            grid.note(f"Skipped {quote(text)}, on {grid.place(row)}.")
    return _kept(grid, data)


def _filled(grid: Grid) -> np.ndarray:
    data = ~_empty(grid)
    if not data.any():
        raise InputError("The table has no rows of data. Put them below a row of names.")
    if not data.all():
        place = grid.place(int(np.argmin(data)))
        grid.note(f"Skipped {counted(int((~data).sum()), 'empty row')} (the first is {place}).")
    return data


def _kept(grid: Grid, data: np.ndarray) -> Grid:
    for row, error in grid.uneven.items():
        if data[row]:
            raise error
    if not data.any():
        raise InputError("The table has no rows of data. Put them below a row of names.")
    return grid if data.all() else grid.take(np.flatnonzero(data))


def _empty(grid: Grid) -> np.ndarray:
    if not grid.header or not grid.rows:
        return np.ones(grid.rows, bool)
    empty = np.array(is_blank(grid.column(0)))
    for index in range(1, len(grid.header)):
        if not len(rows := np.flatnonzero(empty)):
            break
        empty[rows] = is_blank(grid.column(index).take(rows))
    empty[list(grid.uneven)] = False
    return empty


def _repeated_headers(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """As where files were joined end to end."""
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


def _comments(sheet: Sheet) -> dict[int, str]:
    """Lines anywhere that do not have the table's cells, and begin as a comment does."""
    captions = {row: sheet.cell(row, 0) for row in sheet.grid.uneven}
    return {row: text for row, text in captions.items() if re.match(r"(#+|//)\s", text)}


def _units(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """The first row, if it has words above numbers, and nothing that the rows below have."""
    row = int(np.argmax(data))
    missing = set(MISSING.to_pylist())
    cells = {i: text for i in sheet.columns if (text := sheet.cell(row, i)) not in missing}
    if not cells:  # dashes where no column has a unit, or as a rule under the header
        marks = "".join(sheet.cell(row, index) for index in sheet.columns)
        return {row: ""} if re.fullmatch("[-\u2013\u2014]+", marks) else {}
    units = [text for index, text in cells.items() if index in sheet.measured]
    if not units or any(re.fullmatch(_READING, text, re.I) for text in cells.values()):
        return {}
    for index, text in cells.items():
        below = sheet.grid.column(index)[row + 1 : row + SAMPLE].to_pylist()
        if text in below or not np.isnan(sheet.number(row, index)):
            return {}
    # A first subject whose label is a word, or whose reading is one, is not a row of units.
    labelled = any(index not in sheet.measured for index in cells)
    bare = sum(index not in cells for index in sheet.measured) > 0 and min(cells) == 0
    if (labelled or bare) and not any(re.match(r"(?i)[(\[]|units?\b", x) for x in cells.values()):
        return {row: units[0]} if len(set(units)) > 1 else {}
    return {row: units[0]}


def _foot(sheet: Sheet, data: np.ndarray) -> tuple[dict[int, str], dict[int, str]]:
    """The last rows, as far up as each is a summary in any words, or a remark."""
    rows = np.flatnonzero(data)
    start = len(rows)
    while start > max(len(rows) - _FOOT_ROWS, 2) and _stands_alone(sheet, rows[start - 1]):
        start -= 1
    summaries: dict[int, str] = {}
    remarks: dict[int, str] = {}
    doubt = None
    for position in range(start, len(rows)):
        row = int(rows[position])
        above = rows[: position - len(summaries) - len(remarks)]
        column, caption = _caption(sheet, row)
        blank = all(sheet.cell(row, i) in ("", UNCOMPUTED) for i in sheet.measured if i != column)
        if sheet.unnamed_summary(row, above) or (blank and names_a_statistic(caption)):
            summaries[row] = caption
        elif column < 0 and not sheet.grid.typed and sheet.complete:  # a cell beside the table
            remarks[row] = ""
        elif caption and (verdict := _is_remark(sheet, row, column, above)) is not False:
            remarks[row] = caption
            doubt = doubt or (None if verdict else row)
        else:
            summaries, remarks, doubt = {}, {}, None
    if doubt is not None:
        raise InputError(
            f"{quote(remarks[doubt])} on {sheet.grid.place(doubt)} may be data, or a remark under "
            "the table. Delete the row if it is a remark; if it is data, move it up."
        )
    return summaries, remarks


def _caption(sheet: Sheet, row: int) -> tuple[int, str]:
    """The column of a row's first filled cell, or -1, and its text if it is not a number."""
    for index in sheet.columns:
        if text := sheet.cell(row, index):
            return index, text if np.isnan(sheet.number(row, index)) else ""
    return -1, ""


def _stands_alone(sheet: Sheet, row: int) -> bool:
    """Whether a row lacks any label that other rows have."""
    column, caption = _caption(sheet, row)
    if caption:
        return sheet.rows_with(column, caption).sum() == 1
    return column != 0 or set(sheet.columns) == set(sheet.measured)


def _is_remark(sheet: Sheet, row: int, column: int, above: np.ndarray) -> bool | None:
    """Whether a row whose caption occurs once is a citation or a footnote. None if it may be."""
    caption, others = sheet.cell(row, column), sheet.text(column).take(above)
    marked, prose = (_is(caption, x) and not matches(others, x).any() for x in (_MARKED, _PROSE))
    apart, uneven = above[-1] != row - 1, row in sheet.grid.uneven
    given = sheet.given(row)
    if not given:
        alone = sum(bool(sheet.cell(row, index)) for index in sheet.columns) == 1
        return marked or (prose and (alone or uneven)) or (alone and (apart or uneven))
    # A citation's commas spill its year or its page into the columns of numbers.
    outlying = sheet.outlying(row, above)
    year = all(re.fullmatch(r"(1[89]|20)\d\d\.?", sheet.cell(row, index)) for index in given)
    if prose and (uneven or (outlying and (marked or year)) or (marked and year)):
        return True
    return None if (outlying and (prose or year)) or (marked and caption[0].isalpha()) else False


def _is(text: str, pattern: str) -> bool:
    return bool(matches(strings([text]), pattern)[0])
