"""Labels that are written once, on the first row of a block or in merged cells."""

import dataclasses
import math

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import distinct, first, is_blank, strings, to_numpy, trim, whole
from .errors import counted, quote
from .evidence import AS_IS, ODD, beyond_chance
from .grid import Grid
from .labels import MERGED
from .numbers import mostly_numbers, numbers_or_nan

_MOST_OUTER = 8
_LOST = 0.2  # the share of a column's labels that may simply be missing
_DITTOS = ['"', "''", "\u201d", "\u3003", "ditto", "Ditto"]


def with_blocks(grid: Grid) -> Grid:
    """A sheet whose columns, when read as labels, run on into the empty cells of their blocks."""

    def labelled(index: int) -> pa.Array | None:
        blank = is_blank(grid.column(index))
        return filled(index, blank) if blank.any() and _in_blocks(grid, index) else marked(index)

    def covariate(index: int) -> pa.Array | None:
        # Numbers are measurements, unless they stand once beside each label of a block.
        blank = is_blank(grid.column(index))
        for outer in _outer(index) if blank.any() else ():
            is_beside = np.array_equal(blank, is_blank(grid.column(outer)))
            if is_beside and _holds_labels(grid, outer) and _in_blocks(grid, outer):
                return filled(index, blank)
        return marked(index)

    def marked(index: int) -> pa.Array | None:
        """Merged cells and ditto marks say for themselves that they repeat the cell above."""
        marks = to_numpy(pc.is_in(grid.column(index), strings([MERGED, *_DITTOS])))
        return filled(index, marks) if marks.any() and not marks[0] else None

    def filled(index: int, gaps: np.ndarray) -> pa.Array:
        noun = "empty cell" if is_blank(grid.column(index))[gaps].all() else "ditto mark"
        grid.note(
            f"In column {quote(grid.header[index])}, {counted(gaps.sum(), noun)} took the label "
            f"above (the first is on {grid.place(first(gaps))}). To fill none, give {AS_IS}."
        )
        return whole(grid.column(index)).take(_block_starts(gaps))

    return grid if grid.typed else dataclasses.replace(grid, labelled=labelled, covariate=covariate)


def _outer(index: int) -> range:
    return range(max(index - _MOST_OUTER, 0), index)


def _block_starts(blank: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def _holds_labels(grid: Grid, index: int) -> bool:
    """Whether a column has words, or whole numbers in order as ids are."""
    cells = grid.column(index).filter(~is_blank(grid.column(index)))
    ids = numbers_or_nan(cells, ".")
    return not mostly_numbers(cells) or bool((ids % 1 == 0).all() and (np.diff(ids) > 0).all())


def _in_blocks(grid: Grid, index: int, nested: bool = True) -> bool:
    """Whether a column's empty cells are layout, as against labels that nobody knew."""
    blank = is_blank(grid.column(index))
    starts, gaps = np.flatnonzero(~blank), int(blank.sum())
    sizes = np.diff(starts, append=len(blank))
    if blank[0] or len(starts) < 2 or 2 * (sizes > 1).sum() < max(len(starts), 3):
        return False
    codes, labels = distinct(trim(whole(grid.column(index).take(starts))))
    count, even = len(labels), np.ptp(sizes) == 0
    # A sheet's blocks are usually named in its first column.
    place = ODD if index == 0 else 1.0
    if count == len(starts):  # Each label is written once. Uneven gaps can fall in many ways.
        ways = 0.0 if even else math.lgamma(len(blank)) - math.lgamma(gaps + 1) - math.lgamma(count)
        if beyond_chance(math.exp(min(ways + gaps * math.log(_LOST), 0)), place):
            return True
    take_turns = even and count > 1 and (codes == np.arange(len(codes)) % count).all()
    if take_turns and beyond_chance(max(_LOST**gaps, float(count) ** (count - len(codes))), place):
        return True
    for outer in _outer(index) if nested else ():
        outer_blank = is_blank(grid.column(outer))
        if outer_blank.any():  # Each label is written once within each block of another column.
            within = _block_starts(outer_blank)[starts] * count + codes
            is_once = not blank[~outer_blank].any() and len(np.unique(within)) == len(starts)
            if is_once and _in_blocks(grid, outer, nested=False):
                return True
        else:  # A label stands on each subject's first row.
            changes = np.flatnonzero(np.diff(distinct(grid.column(outer))[0], prepend=-1))
            if np.array_equal(changes, starts) and beyond_chance(_LOST**gaps):
                return True
    return False
