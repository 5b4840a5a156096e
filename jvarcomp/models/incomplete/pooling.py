"""Rows that differ only by their errors, pooled into cells."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array, lax

from jvarcomp.linalg.stacks import pick, pool, pooled_product
from jvarcomp.models.incomplete.description import classify

_MOST_PRODUCTS = 2**22


class Pooling(NamedTuple):
    """Rows with one covariance matrix share a *pattern*, and with one mean as well, a *cell*.

    Attributes:
        cell: each row's cell.
        count, pattern: each cell's number of rows, and its pattern.
        total: each pattern's number of rows.
    """

    cell: Any
    count: Any
    pattern: Any
    total: Any

    @classmethod
    def of(cls, pattern: np.ndarray, *columns: np.ndarray) -> tuple[Self, np.ndarray]:
        """The cells of the rows that agree in these columns, and a row of each."""
        cell, first = classify(*columns, pattern)
        count, total = (np.bincount(x).astype(float) for x in (cell, pattern))
        return cls(cell, count, pattern[first], total), first

    def reduce(self, rows: Array) -> tuple[Array, Array]:
        """Each cell's means, and for each pattern the sums of squares and products within cells."""
        means = pool(rows, self.cell, len(self.count)) / self.count[:, None]
        residuals, count = rows - pick(means, self.cell), len(self.total)
        if count == 1:
            return means, pooled_product(residuals[:, None], residuals[:, None])[None]
        pattern = pick(self.pattern, self.cell)
        if rows.size * rows.shape[1] <= _MOST_PRODUCTS or rows.shape[1] == 1:
            return means, pool(residuals[:, :, None] * residuals[:, None], pattern, count)
        within = lax.map(lambda x: pool(residuals * x[:, None], pattern, count), residuals.T)
        return means, within.swapaxes(0, 1)
