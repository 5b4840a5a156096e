"""Subtotals in any words or in none: rows that close every block with one statistic of it."""

from collections.abc import Iterator

import numpy as np

from .arrays import TEXT, distinct, is_blank
from .summaries import Sheet

_STATISTICS = "sum", "mean", "standard deviation", "count"
_MOST_CHANCE = 1e-3  # that rows of data would agree so well


def unnamed_subtotals(sheet: Sheet, data: np.ndarray) -> dict[int, str]:
    """Such rows among those marked as `data`, with their labels."""
    found: dict[int, str] = {}
    rows = np.flatnonzero(data)
    for index in sheet.columns if len(rows) > 5 else ():
        for odd in _breaks(sheet, index, rows):
            edges = np.flatnonzero(np.diff(odd)) + 1
            if odd[0] or not 3 <= len(edges) <= len(rows) * 2 // 3:
                continue
            parts = np.split(rows, edges)
            blocks = parts[::2]
            # Under each block's mean there may stand its standard deviation, and so on.
            for closing in zip(*parts[1::2], strict=False):
                if all(_chance(sheet, closing, blocks, x) > _MOST_CHANCE for x in _STATISTICS):
                    break
                found |= {int(row): sheet.cell(row, index) for row in closing}
            if found:
                return found
    return found


def _breaks(sheet: Sheet, index: int, rows: np.ndarray) -> Iterator[np.ndarray]:
    """The rows where a column leaves its pattern, the last among them: gaps, or lone labels."""
    column = sheet.grid.column(index)
    first, second, before, last = (sheet.cell(row, index) for row in rows[[0, 1, -2, -1]])
    if not last:
        yield is_blank(column)[rows]
    if column.type == TEXT and first == second and before != last:
        same = np.diff(distinct(sheet.text(index))[0][rows]) == 0
        yield ~(np.append(same, False) | np.append(False, same))


def _chance(
    sheet: Sheet, closing: tuple[int, ...], blocks: list[np.ndarray], statistic: str
) -> float:
    """Roughly how often data would agree with a statistic as these rows do; 1 if they don't."""
    chance = 1.0
    for row, block in zip(closing, blocks, strict=True):
        if len(block) < 2 or not (hits := sheet.agreeing(row, block, [statistic])):
            return 1.0
        for index in hits:
            unit, values = 10.0 ** -sheet.places(row, index), sheet.numbers(index)[block]
            chance *= unit / (unit + np.nanmax(values) - np.nanmin(values))
    return chance
