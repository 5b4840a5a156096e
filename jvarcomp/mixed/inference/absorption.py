"""Least squares with a mixed model's random terms taken as fixed effects."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jvarcomp.backend import numpy_batch
from jvarcomp.backend.arrays import Array, is_traced, segment_sum
from jvarcomp.core.pytree import Pytree, leaf

# A column lies in a span if no more than this share of its length is left outside it: within one
# level, and after the longer sums of a decomposition.
_ROUNDING, _NEGLIGIBLE = 1e-11, 1e-8

# The most multiplications, rows times columns squared, for a dense basis of the crossed terms.
_MOST_WORK = 1e9


class Effects(NamedTuple):
    """Columns `design` (rows, slopes), repeated for each level that the `codes` number from 0."""

    codes: np.ndarray
    design: np.ndarray

    @property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def size(self) -> int:
        return self.levels * self.design.shape[1]

    def has_levels_of(self, other: "Effects") -> bool:
        """Whether the two group the rows alike."""
        return self.is_within(other) and other.is_within(self)

    def is_within(self, other: "Effects") -> bool:
        """Whether each of these levels lies in just one of the other's."""
        owners = np.empty(self.levels, int)
        owners[self.codes] = other.codes
        return bool((owners[self.codes] == other.codes).all())


class Blocks(Pytree):
    """An orthonormal basis of one term's columns, kept level by level.

    Attributes:
        codes: (rows,), each row's level, of so many `levels`.
        columns: each (rows, 1). Within a level it has length one, or is zero.
        rank: the dimension of their span.
    """

    codes: np.ndarray
    levels: int
    columns: tuple[Array, ...] = leaf(default=())
    rank: int = 0

    @classmethod
    def of(cls, effects: Effects) -> Self:
        """By Gram and Schmidt's process within each level."""
        blocks = cls(effects.codes, effects.levels)
        for column in effects.design.T[:, :, None]:
            left = blocks.residuals(blocks.residuals(column))
            squares = blocks.sums(left**2)
            is_new = squares > _ROUNDING**2 * blocks.sums(column**2)
            unit = left / np.sqrt(np.where(is_new, squares, np.inf))[blocks.codes]
            rank = blocks.rank + int(is_new.sum())
            blocks = blocks.replace(columns=(*blocks.columns, unit), rank=rank)
        return blocks

    def sums(self, values: Array) -> Array:
        """The sums (levels, k) of `values` (rows, k) over each level."""
        add = segment_sum if is_traced(values) else numpy_batch.segment_sum
        return add(values, self.codes, self.levels)

    def residuals(self, values: Array) -> Array:
        """What is left of `values` (rows, k) after least squares on the term."""
        for column in self.columns:
            values = values - column * self.sums(column * values)[self.codes]
        return values

    def dense(self) -> np.ndarray:
        """The basis as a matrix (rows, columns * levels)."""
        indicators = self.codes[:, None] == np.arange(self.levels)
        return np.hstack([indicators * column for column in self.columns])


class Span(Pytree):
    """The span of the largest term's `blocks` and of an orthonormal basis of the `rest`."""

    blocks: Blocks | None = leaf()
    rest: Array = leaf()

    @property
    def rank(self) -> int:
        return self.rest.shape[1] + (self.blocks.rank if self.blocks else 0)

    def residuals(self, values: Array) -> Array:
        """What is left of `values` (rows, k) after least squares on the span."""
        values = self.blocks.residuals(values) if self.blocks else values
        return values - self.rest @ (self.rest.T @ values)


def span(basis: np.ndarray, terms: Sequence[Effects]) -> Span | None:
    """The span of an orthonormal `basis` and these terms, or None if too many are crossed."""
    if not terms:
        return Span(None, basis)
    largest = max(terms, key=lambda term: term.size)
    # A term's slopes are no further columns if they belong to the same groups.
    alike = [x for x in terms if largest.has_levels_of(x)]
    blocks = Blocks.of(largest._replace(design=np.hstack([x.design for x in alike])))
    others = [
        x
        for x in terms
        if not largest.is_within(x)
        or np.any(np.abs(blocks.residuals(x.design)) > _NEGLIGIBLE * np.abs(x.design).max(0))
    ]
    if len(basis) * sum(x.size for x in others) ** 2 > _MOST_WORK:
        return None
    columns = blocks.residuals(np.hstack([basis, *(Blocks.of(x).dense() for x in others)]))
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return Span(blocks, vectors[:, lengths > _NEGLIGIBLE])
