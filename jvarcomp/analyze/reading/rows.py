"""Lines that cannot be data, whatever is guessed: empty ones, and those of the wrong length."""

import numpy as np

from .arrays import is_blank, matches
from .errors import InputError, counted
from .grid import Grid

COMMENT = r"(#+|//)\s.*"
MARKED = r"(?i)([*#\x{2020}\x{2021}\x{a9}]|(sources?|notes?|quelle|fuente)\b[:.]).*"


def filled_rows(grid: Grid) -> Grid:
    """The grid less the lines that cannot be data: empty ones, and remarks of the wrong length."""
    return kept(grid, filled(grid, rf"{MARKED}|```|//.*"))


def filled(grid: Grid, comment: str) -> np.ndarray:
    """Which rows have a cell, and are not lines of the wrong length that begin as a `comment`."""
    data = _some(~_empty(grid))
    if not data.all():
        place = grid.place(int(np.argmin(data)))
        grid.note(f"Skipped {counted(int((~data).sum()), 'empty row')} (the first is {place}).")
    uneven = np.array(list(grid.uneven), int)
    if len(uneven) and len(rows := uneven[matches(grid.column(0).take(uneven), comment)]):
        data[rows] = False
        grid.note(f"Skipped {counted(len(rows), 'comment')} (the first is {grid.place(rows[0])}).")
    return data


def kept(grid: Grid, data: np.ndarray) -> Grid:
    """The rows marked as `data`, each of which must have the header's cells."""
    for row, error in grid.uneven.items():
        if data[row]:
            raise error
    return grid if _some(data).all() else grid.take(np.flatnonzero(data))


def _some(data: np.ndarray) -> np.ndarray:
    if not data.any():
        raise InputError("The table has no rows of data. Put them below a row of names.")
    return data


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
