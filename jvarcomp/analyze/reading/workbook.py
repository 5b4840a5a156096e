"""One sheet of an xlsx workbook to columns of text."""

import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import openpyxl

from .arrays import strings
from .errors import InputError, check_shape, check_size, listing, option, quote
from .frames import spell
from .grid import HEAD_ROWS, Grid, find_header, name_key, no_table, title_notes
from .numbers import UNCOMPUTED


def read_workbook(
    data: bytes, wanted: Sequence[str], sheet: str | int | None, decimal: str | None
) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(size, "bytes of unpacked workbook")
        with warnings.catch_warnings(action="ignore"):  # about styles and other decoration
            stored, written = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
                for values in (True, False)
            )
            title, notes = _choose_sheet(stored, wanted, sheet)
            rows = _read_sheet(stored[title], written[title], decimal)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in zip, XML or openpyxl, each in its way
        raise InputError(
            "The file is damaged, or is an archive other than an xlsx workbook. "
            "Save the table again as xlsx or CSV."
        ) from error

    index, found = find_header(rows[:HEAD_ROWS], wanted)
    if found < 0:
        raise no_table()
    body = rows[index + 1 :]
    return Grid(
        rows[index] + [""] * (max(map(len, rows)) - len(rows[index])),
        len(body),
        lambda column: strings([row[column] if column < len(row) else "" for row in body]),
        lambda row: f"row {index + row + 2}",
        notes + title_notes(rows[:index], f"row {index + 1}"),
    )


def _choose_sheet(
    book: Any, wanted: Sequence[str], sheet: str | int | None
) -> tuple[str, list[str]]:
    """The sheet asked for, by name or else by number from 1, or the one with the columns."""
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        for names in titles, range(1, len(titles) + 1):
            for name, title in zip(names, titles, strict=True):
                if name_key(name) == name_key(sheet):
                    return title, []
        raise InputError(f"There is no sheet {quote(sheet)}. Choose from {listing(titles)}.")
    found = {}
    for page in book.worksheets:
        if page.sheet_state == "visible":
            head = itertools.islice(_cells(page), HEAD_ROWS)
            rows = [[spell(cell.value) for cell in row] for row in head]
            found[page.title] = find_header(rows, wanted)[1]
    title = max(found, key=found.__getitem__)
    others = [other for other in found if other != title and found[other] >= 0]
    if not others:
        return title, []
    return title, [
        f"Read the sheet {quote(title)}, not {listing(others)}. "
        f"To read another, give {option('sheet', others[0])}."
    ]


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # the size that a file declares is often wrong
    return page.iter_rows()


def _read_sheet(stored: Any, written: Any, decimal: str | None) -> list[list[str]]:
    rows: list[list[str]] = []
    formulas = []
    width = 0
    for cells in _cells(written):
        width = max(width, len(cells))
        check_shape(len(rows), width)
        formulas += [(len(rows), i) for i, cell in enumerate(cells) if cell.data_type == "f"]
        rows.append([spell(cell.value, decimal) for cell in cells])
    if formulas:  # openpyxl gives a formula or its value, never both in one pass
        values = list(_cells(stored))
        for row, column in formulas:
            cell = values[row][column]
            computed = cell.value is not None or cell.data_type == "str"
            rows[row][column] = spell(cell.value, decimal) if computed else UNCOMPUTED
    return rows
