"""Which responses each row has, when that is known before the data, and which rows are alike."""

from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, scan
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.levels import classify

_MOST_PRODUCTS = 2**22


class Patterns(Pytree):
    """Rows with the same responses share a *pattern*. Those that differ only by their errors may
    be pooled into a *cell*, which then stands for them.

    Attributes:
        observed: (rows, responses), or None if all are.
        seen, totals: for each pattern, its responses and its number of rows.
        pattern: that of each cell, or of each row if they are not pooled.
        cell, first, count: each row's cell, and each cell's first row and number of rows.
    """

    rows: int
    observed: Any = leaf()
    seen: Any = leaf(default=None)
    totals: Any = leaf(default=None)
    pattern: Any = leaf(default=None)
    cell: Any = leaf(default=None)
    first: Any = leaf(default=None)
    count: Any = leaf(default=None)

    @classmethod
    def of(cls, rows: int, responses: int, observed: Any, alike: Any = None) -> Self:
        """`alike` is some columns of codes, in all of which only rows with one design agree."""
        if responses == 1 and alike is None:
            return cls(rows, observed)
        mask = np.ones((rows, responses), bool) if observed is None else observed
        pattern, examples = classify(*np.packbits(mask, 1).T)
        known = mask[examples], np.bincount(pattern)
        if alike is None:
            return cls(rows, observed, *known, pattern)
        cell, first = classify(*alike, pattern)
        return cls(rows, observed, *known, pattern[first], cell, first, np.bincount(cell))

    def select(self, rows: Any) -> Any:
        """The row that stands for each cell."""
        return rows if self.cell is None else pick(rows, self.first)

    def spread(self, cells: Any) -> Any:
        """For each row, the value of its cell."""
        return cells if self.cell is None else pick(cells, self.cell)

    def reduce(self, values: Array) -> tuple[Array, Any]:
        """Each cell's means, and for each pattern the sums of squares and products within cells."""
        if self.cell is None:
            return values, None
        means = pool(values, self.cell, len(self.count)) / self.count.astype(values.dtype)[:, None]
        left, count = values - pick(means, self.cell), len(self.totals)
        if count == 1:
            return means, product(left.T, left)[None]
        pattern = pick(self.pattern, self.cell)
        if left.size * left.shape[1] <= _MOST_PRODUCTS:
            return means, pool(left[:, :, None] * left[:, None], pattern, count)
        within = scan(lambda _, x: (None, pool(left * x[:, None], pattern, count)), None, left.T)[1]
        return means, within.swapaxes(0, 1)
