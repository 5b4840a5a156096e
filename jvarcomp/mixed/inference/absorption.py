"""Least squares with a mixed model's random terms taken as fixed effects.

Columns may be a NumPy batch, whose members have their own weights. So then are the ranks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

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
    design: Array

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
    rank: Any = 0

    @classmethod
    def of(cls, effects: Effects) -> Self:
        """By Gram and Schmidt's process within each level."""
        blocks = cls(effects.codes, effects.levels)
        for column in effects.design.T[:, :, None]:
            left = blocks.residuals(blocks.residuals(column))
            squares = blocks.sums(left**2)
            is_new = squares > _ROUNDING**2 * blocks.sums(column**2)
            unit = left / np.sqrt(np.where(is_new, squares, np.inf))[blocks.codes]
            rank = blocks.rank + count(is_new)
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

    def dense(self) -> Array:
        """The basis as a matrix (rows, columns * levels)."""
        indicators = self.codes[:, None] == np.arange(self.levels)
        return np.concatenate([indicators * column for column in self.columns], 1)


class Span(Pytree):
    """The span of the largest term's `blocks` and of an orthonormal basis of the `rest`.

    That basis may have columns of zeros, which do not count in the `rank` of the whole.
    """

    blocks: Blocks | None = leaf()
    rest: Array = leaf()
    rank: Any

    def residuals(self, values: Array) -> Array:
        """What is left of `values` (rows, k) after least squares on the span."""
        values = self.blocks.residuals(values) if self.blocks else values
        return values - self.rest @ (self.rest.T @ values)


def span(basis: Array, terms: Sequence[Effects]) -> Span | None:
    """The span of an orthonormal `basis` and these terms, or None if too many are crossed."""
    if not terms:
        return Span(None, basis, basis.shape[1])
    largest = max(terms, key=lambda term: term.size)
    # A term's slopes are no further columns if they belong to the same groups.
    alike = [x for x in terms if largest.has_levels_of(x)]
    blocks = Blocks.of(largest._replace(design=np.concatenate([x.design for x in alike], 1)))

    def adds_columns(term: Effects) -> bool:
        if term is largest or not largest.is_within(term):
            return term is not largest
        left = abs(blocks.residuals(term.design))
        return bool(numpy_batch.unwrap(left > _NEGLIGIBLE * abs(term.design).max(0)).any())

    others = [
        x for x in terms if x is not largest and (not largest.is_within(x) or adds_columns(x))
    ]
    if len(basis) * sum(x.size for x in others) ** 2 > _MOST_WORK:
        return None
    columns = blocks.residuals(np.concatenate([basis, *(Blocks.of(x).dense() for x in others)], 1))
    vectors, lengths, _ = numpy_batch.on_stacks(np.linalg.svd, columns, full_matrices=False)
    is_new = lengths > _NEGLIGIBLE
    return Span(blocks, vectors * is_new, blocks.rank + count(is_new))


def count(marks: Array) -> Any:
    """How many are true: an integer, or in a batch one for each member."""
    total = marks.sum()
    return total if isinstance(total, numpy_batch.Batch) else int(total)
