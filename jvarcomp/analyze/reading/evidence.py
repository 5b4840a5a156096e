"""The one test that every guess must pass: its evidence is more than chance could supply."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from .arrays import strings, to_numpy, trim, whole
from .grid import Grid
from .labels import as_text
from .numbers import decimals, mostly_numbers, numbers_or_nan
from .spelling import spell

AS_IS = "as_is=True (--as-is)"
ODD, HINT = 0.01, 0.1
"""The chances allowed to a form that no other row has, such as prose, and to a weaker sign."""

_MOST_CHANCE = 1e-4  # that a clean table would look as this one does
_COARSE = 0.7  # a middling rating may equal the rounded mean of its neighbours this often
_MOST_COLUMNS, _PAGE = 12, 256


def beyond_chance(*chances: float) -> bool:
    """Whether independent signs, which clean data show with these chances, justify a guess."""
    return math.prod(chances) <= _MOST_CHANCE * (1 + 1e-9)


class Scale(NamedTuple):
    """A column's data: how many, their extremes, their most decimals, and their common `step`."""

    size: int
    low: float
    high: float
    places: int
    step: float

    def excess(self, value: float) -> float:
        """How far a value lies outside the data, in units of their range."""
        outside = max(self.low - value, value - self.high, 0)
        return outside / (self.high - self.low + self.step) if self.size > 2 else 0.0

    def rarity(self, value: float) -> float:
        """The chance that one more value would lie so far out, if the tails are heavy."""
        excess = self.excess(value)
        return 1 / (self.size + 1) / (1 + min(excess, 1e6)) ** 2 if excess else 1.0

    def coincidence(self, places: int, spread: float) -> float:
        """The chance that a value with so many decimals hits one point within a `spread`."""
        unit = 10.0**-places
        if not spread:
            return 1.0
        if places > self.places:  # It would also have to be the one value with more digits.
            return unit / (unit + spread) / (self.size + 1) ** min(places - self.places, 2)
        unit = max(unit, self.step)
        return min(3 * unit / (unit + spread), _COARSE)  # Values crowd at their middle.


class Sheet:
    """The columns in use and those that stand before them, as evidence about rows."""

    def __init__(self, grid: Grid, used: Sequence[int], mark: str, missing: Sequence[str]) -> None:
        self.grid, self.used, self.missing = grid, list(used[:_MOST_COLUMNS]), missing
        self.codes = numbers_or_nan(strings(missing), mark) if missing else np.empty(0)
        self.complete, self._mark = len(used) <= _MOST_COLUMNS, mark
        self.columns = sorted({*range(min(used[-1], _MOST_COLUMNS)), *self.used})
        self.measured = [index for index in self.used if mostly_numbers(grid.column(index))]
        self.text = functools.cache(lambda index: trim(as_text(whole(grid.column(index)))))
        self.rows_with = functools.lru_cache(16)(
            lambda index, text: to_numpy(pc.equal(self.text(index), text).fill_null(False))
        )
        self.cell = functools.cache(lambda row, i: spell(grid.column(i)[row].as_py(), mark).strip())
        self.numbers = functools.cache(lambda index: numbers_or_nan(grid.column(index), mark))
        # Converting one cell costs as much as a page of them, and a long column far more.
        self._page = functools.cache(
            lambda index, start: numbers_or_nan(grid.column(index)[start : start + _PAGE], mark)
        )

    def number(self, row: int, index: int) -> float:
        return float(self._page(index, row - row % _PAGE)[row % _PAGE])

    def places(self, row: int, index: int) -> int:
        return decimals(self.cell(row, index), self._mark)

    def given(self, row: int) -> list[int]:
        """The columns of numbers in which a row has one."""
        return [index for index in self.measured if np.isfinite(self.number(row, index))]

    def caption(self, row: int) -> tuple[int, str]:
        """The column of a row's first filled cell, or -1, and its text if it is not a number."""
        for index in self.columns:
            if text := self.cell(row, index):
                return index, text if np.isnan(self.number(row, index)) else ""
        return -1, ""

    def stands_alone(self, row: int) -> bool:
        """Whether a row lacks any label that other rows have, or that the source declares."""
        column, caption = self.caption(row)
        if column in self.grid.factors:
            return False
        if caption:
            return self.rows_with(column, caption).sum() == 1
        return column != 0 or set(self.columns) == set(self.measured)

    def scale(self, index: int, rows: np.ndarray) -> Scale:
        """That of a column on these rows. Its digits are judged from the last of them."""
        values = self.numbers(index)
        rows = rows[np.isfinite(values[rows]) & ~np.isin(values[rows], self.codes)]
        if not len(rows):
            return Scale(0, -np.inf, np.inf, 0, 1.0)
        last = rows[-_PAGE:]
        cells = pc.unique(self.grid.column(index).take(last)).to_pylist()
        places = max(decimals(spell(cell, self._mark).strip(), self._mark) for cell in cells)
        units = np.round(values[last] * 10.0**places).clip(-(2**62), 2**62).astype(np.int64)
        step = max(np.gcd.reduce(units), 1) * 10.0**-places
        return Scale(len(last), values[rows].min(), values[rows].max(), places, step)

    def is_outlying(self, row: int, others: np.ndarray) -> bool:
        """Whether one of a row's numbers is further from those of `others` than their range."""
        return any(self.scale(i, others).excess(self.number(row, i)) > 1 for i in self.given(row))
