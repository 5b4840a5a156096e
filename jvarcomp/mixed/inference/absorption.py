"""Least squares with a mixed model's random terms taken as fixed effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jvarcomp.backend.numpy_batch import segment_sum

_NEGLIGIBLE = 1e-8
_MOST_WORK = 1e9


class Effects(NamedTuple):
    """Columns `design` (rows, slopes), repeated for each level that the `codes` number from 0."""

    codes: np.ndarray
    design: np.ndarray

    @property
    def size(self) -> int:
        return (int(self.codes.max()) + 1) * self.design.shape[1]

    def is_within(self, other: "Effects") -> bool:
        """Whether each of these levels lies in just one of the other's."""
        owners = np.empty(self.codes.max() + 1, int)
        owners[self.codes] = other.codes
        return bool((owners[self.codes] == other.codes).all())


class Blocks:
    """An orthonormal basis of one term's columns, kept level by level."""

    def __init__(self, effects: Effects) -> None:
        self.codes, self._levels = effects.codes, int(effects.codes.max()) + 1
        self.columns, self.rank = list[np.ndarray](), 0
        for column in effects.design.T:
            left = self.residuals(self.residuals(column[:, None]))
            squares = self.sums(left**2)
            is_new = squares > 1e-22 * self.sums(column[:, None] ** 2)
            self.columns.append(left / np.sqrt(np.where(is_new, squares, np.inf))[self.codes])
            self.rank += int(is_new.sum())

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Those of `values` (rows, k) over each level."""
        return segment_sum(values, self.codes, self._levels)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        for column in self.columns:
            values = values - column * self.sums(column * values)[self.codes]
        return values

    def dense(self) -> np.ndarray:
        indicators = self.codes[:, None] == np.arange(self._levels)
        return np.hstack([indicators * column for column in self.columns])


class Span(NamedTuple):
    """The span of the largest term's `blocks` and of an orthonormal basis of the `rest`."""

    blocks: Blocks | None
    rest: np.ndarray

    @property
    def rank(self) -> int:
        return self.rest.shape[1] + (self.blocks.rank if self.blocks else 0)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What is left of `values` (rows, k)."""
        values = self.blocks.residuals(values) if self.blocks else values
        return values - self.rest @ (self.rest.T @ values)


def span(basis: np.ndarray, terms: Sequence[Effects]) -> Span | None:
    """That of an orthonormal `basis` and these terms, or None if too many levels are crossed."""
    if not terms:
        return Span(None, basis)
    largest = max(terms, key=lambda term: term.size)
    # A term's slopes are no further columns if they belong to the same groups.
    alike = [x for x in terms if largest.is_within(x) and x.is_within(largest)]
    blocks = Blocks(largest._replace(design=np.hstack([x.design for x in alike])))
    others = [
        x
        for x in terms
        if not largest.is_within(x)
        or np.any(np.abs(blocks.residuals(x.design)) > _NEGLIGIBLE * np.abs(x.design).max(0))
    ]
    if len(basis) * sum(x.size for x in others) ** 2 > _MOST_WORK:
        return None
    columns = blocks.residuals(np.hstack([basis, *(Blocks(x).dense() for x in others)]))
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return Span(blocks, vectors[:, lengths > _NEGLIGIBLE])
