"""Which columns of a design add nothing to those before them, and what can still be estimated."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

PIECE = 2**14
"""Rows at a time, so that a long design is never copied whole."""

# R's tolerance, but relative to a column's spread, so that a large offset does not drop it.
_TOLERANCE, _ROUNDING = 1e-7, 1e-13


class Aliasing(NamedTuple):
    """The `kept` columns, whose product with `relations` (kept, all) gives all the columns.

    `triangle` is the R of the kept columns' QR decomposition.
    """

    kept: np.ndarray
    relations: np.ndarray
    triangle: np.ndarray

    def is_estimable(self, rows: np.ndarray) -> np.ndarray:
        """Whether each combination (..., all) of the coefficients is free of the dropped ones."""
        lengths = np.linalg.norm(self.triangle, axis=0)
        size = np.abs(rows[..., self.kept] / lengths).sum(-1, keepdims=True)
        scale = np.abs(rows) + size * (lengths @ np.abs(self.relations))
        return (np.abs(rows - rows[..., self.kept] @ self.relations) <= 1e-6 * scale).all(-1)


def triangle(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The R of the QR decomposition of the pieces, stacked."""
    found: list[np.ndarray] = []
    for piece in pieces:
        found = [np.asarray(np.linalg.qr(np.vstack([*found, piece]), mode="r"))]
    return found[0]


def aliasing(matrix: np.ndarray, has_offsets: bool = True) -> Aliasing:
    """As in R, of several dependent columns the last is dropped.

    A column that `has_offsets`, as data may, is measured by its spread and not by its length.
    """
    rows, count = matrix.shape
    whole = triangle(matrix[i : i + PIECE] for i in range(0, rows, PIECE))
    lengths = np.linalg.norm(whole, axis=0)
    spreads = np.sqrt((lengths**2 - has_offsets * rows * matrix.mean(0) ** 2).clip(0))
    least = np.maximum(_TOLERANCE * spreads, _ROUNDING * lengths * np.sqrt(count))
    basis, kept = np.empty((count, len(whole))), list[int]()
    for index, column in enumerate(whole.T):
        for _ in range(2):
            column = column - basis[: len(kept)] @ column @ basis[: len(kept)]
        if (left := np.linalg.norm(column)) > least[index]:
            basis[len(kept)] = column / left
            kept.append(index)
    reduced = basis[: len(kept)] @ whole
    own = np.triu(reduced[:, kept])
    return Aliasing(np.array(kept, int), np.linalg.solve(own, reduced), own)
