"""One sheet of an xlsx, xls or ods workbook to columns of text."""

import io
import posixpath
import re
import zipfile
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import python_calamine as calamine

from .arrays import strings
from .errors import InputError, check_shape, check_size, listing, option, quote
from .grid import Grid, name_key, numbered
from .header import HEAD_ROWS, Header, find_header, no_table, read_header
from .labels import MERGED
from .numbers import UNCOMPUTED
from .spelling import spell

_CELL = rb"""<(?:\w+:)?c\s(?=[^>]*\br=["']([A-Z]+)(\d+))([^>]*)(?<!/)>"""
_FORMULA = rb"\s*(<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>))?"
_VALUE = rb"\s*(?:<(?:\w+:)?v(?:\s[^>]*)?>([^<]*))?"

Cell = tuple[int, int]


def read_workbook(
    data: bytes, wanted: Sequence[str], sheet: str | int | None, decimal: str | None, headed: bool
) -> Grid:
    try:
        book = _Book(data)
        title, notes = _choose_sheet(book, wanted, sheet)
        rows = book.rows(title)
    except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save a copy without one.") from None
    except BaseException as error:  # damage fails in zip, XML or Rust, whose panic is no Exception
        raise InputError(
            "The file is damaged, or is not an xlsx, xls or ods workbook. "
            "Save the table again as xlsx or CSV."
        ) from error

    head = _spelled(rows[:HEAD_ROWS])
    index, found = find_header(head, wanted)
    if found < 0:
        raise no_table()
    if headed:
        header = read_header(head, index, lambda row: f"row {row + 1}")
    else:
        header = Header(numbered(len(head[0])), 0, [], [])
    body = rows[header.end :]
    return Grid(
        header.names,
        len(body),
        lambda column: strings([spell(row[column], decimal) for row in body]),
        lambda row: f"row {header.end + row + 1}",
        notes + header.notes,
        typed=False,
        quoted={
            i for row in body[:1] for i, x in enumerate(row) if isinstance(x, str) and x.isdigit()
        },
        tiers=header.tiers,
    )


class _Book:
    """Calamine's reading, with what it would take for an empty cell or a zero put right."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(b"PK") else None
        if self._archive:
            size = sum(member.file_size for member in self._archive.infolist())
            check_size(size, "bytes of unpacked workbook")
        self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        self._rows: dict[str, list[list[Any]]] = {}
        self.visible = {
            page.name: page.visible == calamine.SheetVisibleEnum.Visible
            for page in self._book.sheets_metadata
            if page.typ == calamine.SheetTypeEnum.WorkSheet
        }

    def rows(self, title: str) -> list[list[Any]]:
        if title not in self._rows:
            unusable = self._unusable(title)
            page = self._book.get_sheet_by_name(title)
            rows: list[list[Any]] = page.to_python(skip_empty_area=False)
            merged = {
                (row, left): MERGED
                for (top, left), (bottom, _) in page.merged_cell_ranges or ()
                for row in range(top + 1, min(bottom + 1, len(rows)))
            }
            marks = merged | unusable
            # A cell that calamine found empty may lie beyond the area that it gives.
            width = max([len(rows[0]) if rows else 0, *(column + 1 for _, column in marks)])
            rows += [[] for _ in range(len(rows), max((row + 1 for row, _ in marks), default=0))]
            for cells in rows:
                cells += [""] * (width - len(cells))
            for (row, column), text in marks.items():
                rows[row][column] = text
            self._rows[title] = rows
        return self._rows[title]

    def _unusable(self, title: str) -> dict[Cell, str]:
        """An xlsx sheet's errors and uncomputed formulas. Also refuses one too large to load."""
        if not self._archive or "xl/workbook.xml" not in self._archive.namelist():
            return {}
        book = ElementTree.fromstring(self._archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == title)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(x.attrib["Target"] for x in links if x.get("Id") == link)
        xml = self._archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])
        # Programs that cannot compute store 0 for every formula, and ask to compute on opening.
        stale = any(x.get("fullCalcOnLoad") in ("1", "true") for x in book.iterfind("{*}calcPr"))

        found, zeros, columns, height = {}, {}, set(), 0
        for cell in re.finditer(_CELL + _FORMULA + _VALUE, xml):
            letters, number, attributes, formula, value = cell.groups()
            columns.add(letters)
            height = max(height, int(number))
            if b't="e"' in attributes:
                found[int(number) - 1, _index(letters)] = (value or b"#VALUE!").decode()
            elif formula and value == b"0":
                zeros[int(number) - 1, _index(letters)] = UNCOMPUTED
            elif formula and value:
                stale = False
            elif formula and b't="str"' not in attributes:
                found[int(number) - 1, _index(letters)] = UNCOMPUTED
        width = max(map(_index, columns), default=0) + 1
        check_shape(height - 1, width)
        check_size(height * width, "cells of a sheet")
        return found | zeros if stale else found


def _index(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1])) - 1


def _spelled(rows: list[list[Any]]) -> list[list[str]]:
    return [[spell(cell) for cell in row] for row in rows]


def _choose_sheet(
    book: _Book, wanted: Sequence[str], sheet: str | int | None
) -> tuple[str, list[str]]:
    """The sheet asked for, by name or else by number from 1, or the one with the columns."""
    titles = list(book.visible)
    if sheet is not None:
        for names in titles, range(1, len(titles) + 1):
            for name, title in zip(names, titles, strict=True):
                if name_key(name) == name_key(sheet):
                    return title, []
        raise InputError(f"There is no sheet {quote(sheet)}. Choose from {listing(titles)}.")
    found = {
        title: find_header(_spelled(book.rows(title)[:HEAD_ROWS]), wanted)[1]
        for title in titles
        if book.visible[title]
    }
    title = max(found, key=found.__getitem__)
    others = [other for other in found if other != title and found[other] >= 0]
    if not others:
        return title, []
    return title, [
        f"Read the sheet {quote(title)}, not {listing(others)}. "
        f"To read another, give {option('sheet', others[0])}."
    ]
