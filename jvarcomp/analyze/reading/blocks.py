"""Labels that are written once, on the first row of a block or in merged cells."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import distinct, first, is_blank, strings, to_numpy, trim, whole
from .errors import counted, quote
from .grid import Grid
from .labels import MERGED

_MOST_OUTER = 8
_DITTOS = ['"', "''", "\u201d", "\u3003", "ditto", "Ditto"]


def with_blocks(grid: Grid) -> Grid:
    """A sheet whose columns, when read as labels, run on into the empty cells of their blocks."""

    def labelled(index: int) -> pa.Array | None:
        blank = is_blank(grid.column(index))
        if blank.any() and _in_blocks(grid, index):
            return filled(index, blank, "empty cell")
        if blank.any() and (merged := _is_in(grid, index, [MERGED])).any():
            return filled(index, merged, "empty cell")
        dittos = _is_in(grid, index, _DITTOS)
        return filled(index, dittos, "ditto mark") if dittos.any() and not dittos[0] else None

    def covariate(index: int) -> pa.Array | None:
        # Where the first column is written on every row, a gap is a value that nobody measured.
        gaps = is_blank(grid.column(index)) & ~_is_in(grid, index, [MERGED])
        return None if (gaps & ~is_blank(grid.column(0))).any() else labelled(index)

    def filled(index: int, gaps: np.ndarray, noun: str) -> pa.Array:
        grid.note(
            f"In column {quote(grid.header[index])}, {counted(gaps.sum(), noun)} took "
            f"the label above (the first is on {grid.place(first(gaps))})."
        )
        return whole(grid.column(index)).take(_block_starts(gaps))

    return grid if grid.typed else dataclasses.replace(grid, labelled=labelled, covariate=covariate)


def _is_in(grid: Grid, index: int, marks: list[str]) -> np.ndarray:
    return to_numpy(pc.is_in(grid.column(index), strings(marks)))


def _block_starts(blank: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def _in_blocks(grid: Grid, index: int, nested: bool = True) -> bool:
    """Whether a column's empty cells are layout, as against labels that nobody knew.

    Most labels must have an empty cell below. They must then come at even steps, or each be
    written once in the table, or once within each block of a column to the left.
    """
    blank = is_blank(grid.column(index))
    starts = np.flatnonzero(~blank)
    sizes = np.diff(starts, append=len(blank))
    if blank[0] or len(starts) < 2 or 2 * (sizes > 1).sum() < max(len(starts), 3):
        return False
    codes, labels = distinct(trim(whole(grid.column(index).take(starts))))
    if len(labels) == len(starts) or np.ptp(sizes) == 0:
        return True
    for outer in range(max(index - _MOST_OUTER, 0), index if nested else 0):
        if _in_blocks(grid, outer, nested=False):
            within = _block_starts(is_blank(grid.column(outer)))[starts] * len(labels) + codes
            if len(np.unique(within)) == len(starts):
                return True
    return False
