"""Cross-products of the columns that are still to be integrated out, kept as sparse as they are.

Work is done on *units*, which here are rows or the levels of one term, and need not be independent.
A unit meets these columns:

- the *nested* ones: the effects of its one level of each chained term that is left;
- the *shared* ones: the crossed effects, or only those that it meets; the fixed effects; the data.

An *expansion* is a matrix to first order. It has an axis before its last, whose `depth` members are
the value and then the term for each direction: for `D' V^-1 D`, the products `D' V^-1 V_i V^-1 D`.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, pool, product


class Products(NamedTuple):
    """A symmetric matrix, or an expansion of them, or some vectors.

    Attributes:
        nested: (levels, nested columns, ...), the rows of each level's own columns, or None.
        shared: (shared columns, ...), the rows of the shared columns, in those columns alone.
    """

    nested: Any
    shared: Array


class Sparsity(Pytree):
    """Which columns some units meet, and which level of the next term each lies in.

    Attributes:
        nested, crossed: the numbers of nested columns, and of all the crossed effects.
        levels, parent: the number of the next levels, and each unit's.
        columns: (units, width), the crossed columns that each meets, or None for all of them.
        capacity, slots: the number of crossed columns in each of the next levels, and the place of
            each of `columns` among all of those.
    """

    nested: int
    crossed: int
    levels: int
    parent: Any = leaf()
    capacity: int = 0
    columns: Any = leaf(default=None)
    slots: Any = leaf(default=None)

    @property
    def width(self) -> int:
        """The number of crossed columns that a unit holds."""
        return self.crossed if self.columns is None else self.columns.shape[1]

    def listing(self, columns: np.ndarray, places: np.ndarray, capacity: int) -> Self:
        """This sparsity, with units that list their columns, and those columns' `places` above."""
        slots = (
            None if self.parent is None else self.parent[:, None].astype(int) * capacity + places
        )
        return self.replace(capacity=capacity, columns=columns, slots=slots)

    def gram(self, left: Array, right: Any = None) -> Products:
        """The symmetric part of each unit's `left' right`, with the shared part summed over units.

        `left` is (units, size, columns), and `right` an expansion of such, by default `left`.
        """
        nested, is_symmetric = self.nested, right is None
        right = left[:, :, None] if is_symmetric else right
        rows: Array = times(left[..., :nested].mT, right) if nested else None
        if nested and not is_symmetric:
            turned = right[..., :nested].swapaxes(1, 3)
            other = product(turned.reshape(len(left), -1, left.shape[1]), left)
            rows = (rows + other.reshape(rows.shape)) / 2
        cross = self._shared_part(left[..., nested:], right[..., nested:])
        return Products(rows, (cross + cross.swapaxes(0, 2)) / 2)

    def pool(self, products: Products) -> Products:
        """The sums of the units' nested rows over each of the next levels."""
        rows, start, end = products.nested, self.nested, self.nested + self.width
        if rows is None:
            return products
        if self.columns is None:
            return Products(pool(rows, self.parent, self.levels), products.shared)
        listed = xp.moveaxis(rows[..., start:end], 3, 1).reshape(-1, *rows.shape[1:3])
        listed = pool(listed, self.slots.reshape(-1), self.levels * self.capacity)
        listed = xp.moveaxis(listed.reshape(self.levels, self.capacity, *rows.shape[1:3]), 1, 3)
        before, after = (
            pool(x, self.parent, self.levels) for x in (rows[..., :start], rows[..., end:])
        )
        return Products(xp.concatenate([before, listed, after], 3), products.shared)

    def rows(self, matrix: Products) -> Array:
        """For each unit, the nested rows of a matrix, in the columns that the unit holds."""
        rows, start, end = matrix.nested, self.nested, self.nested + self.capacity
        if self.columns is None:
            return pick(rows, self.parent)
        listed = pick(rows[..., start:end].mT.reshape(-1, start), self.slots.reshape(-1))
        listed = listed.reshape(*self.slots.shape, start).mT
        before, after = (pick(x, self.parent) for x in (rows[..., :start], rows[..., end:]))
        return xp.concatenate([before, listed, after], 2)

    def times_matrix(self, left: Array, matrix: Products) -> Array:
        """(units, size, columns) times a symmetric matrix, in the columns that each unit holds."""
        nested, cross, crossed = self.nested, matrix.shared, self.crossed
        if self.columns is None:
            shared = _times_shared(left[..., nested:], cross)
        else:
            listed, dense = self._split(left[..., nested:])
            own = pick(cross[:crossed, :crossed].reshape(-1), self._pairs)
            sides = self._listed(cross[:crossed, crossed:])
            first = product(listed, own.reshape(len(left), self.width, self.width))
            second = product(listed, sides) + _times_shared(dense, cross[crossed:, crossed:])
            shared = xp.concatenate([first + product(dense, sides.mT), second], 2)
        if not nested:
            return shared
        rows = self.rows(matrix)
        across = product(left[..., nested:], rows[..., nested:].mT)
        return product(left[..., :nested], rows) + xp.concatenate([across, shared], 2)

    def times_vectors(self, left: Array, vectors: Products) -> Array:
        """(units, size, columns) times vectors that have an entry for every column."""
        nested, shared = self.nested, vectors.shared
        if self.columns is None:
            result = _times_shared(left[..., nested:], shared)
        else:
            listed, dense = self._split(left[..., nested:])
            result = product(listed, self._listed(shared[: self.crossed]))
            result = result + _times_shared(dense, shared[self.crossed :])
        if not nested:
            return result
        return result + product(left[..., :nested], pick(vectors.nested, self.parent))

    @property
    def _pairs(self) -> Array:
        """The place in the raveled crossed block of each pair of each unit's crossed columns."""
        return (self.columns[:, :, None] * self.crossed + self.columns[:, None]).reshape(-1)

    def _listed(self, rows: Array) -> Array:
        """(units, width, ...), the rows of each unit's own crossed columns."""
        return pick(rows, self.columns.reshape(-1)).reshape(*self.columns.shape, -1)

    def _split(self, shared: Array) -> tuple[Array, Array]:
        """The crossed columns, and then those of the fixed effects and the data."""
        return shared[..., : self.width], shared[..., self.width :]

    def _shared_part(self, left: Array, right: Array) -> Array:
        """An expansion whose symmetric part is that of the sum of `left' right` over the units."""
        if self.columns is None:
            return summed(left, right)
        (listed, dense), (first, second) = self._split(left), self._split(right)
        crossed, depth = self.crossed, right.shape[2]
        own = times(listed.mT, first).swapaxes(2, 3).reshape(-1, depth)
        own = pool(own, self._pairs, crossed**2).reshape(crossed, crossed, depth).swapaxes(1, 2)
        sides = times(listed.mT, second)
        turned = first.swapaxes(1, 3).reshape(len(left), -1, left.shape[1])
        sides = (sides + product(turned, dense).reshape(sides.shape)) / 2
        sides = pool(sides.reshape(-1, *sides.shape[2:]), self.columns.reshape(-1), crossed)
        bottom = xp.concatenate([sides.swapaxes(0, 2), summed(dense, second)], 2)
        return xp.concatenate([xp.concatenate([own, sides], 2), bottom])


def times(matrices: Array, expansions: Array) -> Array:
    """Each unit's matrix times its expansion, (units, size, depth, columns)."""
    result = product(matrices, expansions.reshape(*expansions.shape[:2], -1))
    return result.reshape(*result.shape[:2], *expansions.shape[2:])


def summed(left: Array, right: Array) -> Array:
    """The sum over the units of `left' right`. The axes after the first two of each are kept."""
    rows = left.shape[0] * left.shape[1]
    result = stacked.product(left.reshape(rows, -1).T, right.reshape(rows, -1))
    return result.reshape(*left.shape[2:], *right.shape[2:])


def inner(left: Array, right: Array) -> Array:
    """(depth, depth): the sums of the products of the entries of two expansions' members."""
    flat = (x.swapaxes(0, 2).reshape(x.shape[2], -1) for x in (left, right))
    return stacked.product(next(flat), next(flat).T)


def _times_shared(left: Array, matrix: Array) -> Array:
    return product(left.reshape(-1, left.shape[2]), matrix).reshape(*left.shape[:2], -1)
