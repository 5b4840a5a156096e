"""Cross-products of the columns that are still to be integrated out, kept as sparse as they are.

Work is done on *units*, which are rows or the levels of one term. A unit sees these columns:

- the *narrow* ones: the effects of its one level of each chained term that is left;
- the *wide* ones: the crossed effects, or only those that it meets; the fixed effects; the data.

A *jet* has an axis before its last, for a value and then its derivatives in the covariances.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, pool, product


class Products(NamedTuple):
    """A symmetric matrix, or a jet of them, or some vectors.

    Attributes:
        narrow: (levels, narrow columns, ...), the rows of each level's own columns, or None.
        wide: (wide columns, ...), the rows of the wide columns, in those columns alone.
    """

    narrow: Any
    wide: Array


class Front(Pytree):
    """How some units add to the levels of the next term.

    Attributes:
        narrow, crossed: the numbers of narrow columns, and of all the crossed effects.
        levels, parent: the number of the next levels, and each unit's.
        columns: (units, width), the crossed columns that each meets, or None for all of them.
        room, slots: the number of crossed columns in each of the next levels, and the place of
            each of `columns` among all of those.
    """

    narrow: int
    crossed: int
    levels: int
    parent: Any = leaf()
    room: int = 0
    columns: Any = leaf(default=None)
    slots: Any = leaf(default=None)

    @property
    def width(self) -> int:
        """The number of crossed columns that a unit holds."""
        return self.crossed if self.columns is None else self.columns.shape[1]

    def listing(self, columns: np.ndarray, places: np.ndarray, room: int) -> Self:
        """This front, with units that list their columns, and those columns' `places` above."""
        slots = None if self.parent is None else self.parent[:, None].astype(int) * room + places
        return self.replace(room=room, columns=columns, slots=slots)

    def gram(self, left: Array, right: Any = None) -> Products:
        """The symmetric part of each unit's `left' right`, with the wide part summed over units.

        `left` is (units, size, columns), and `right` is a jet of such arrays, by default `left`.
        """
        narrow, is_symmetric = self.narrow, right is None
        right = left[:, :, None] if is_symmetric else right
        rows: Array = times(left[..., :narrow].mT, right) if narrow else None
        if narrow and not is_symmetric:
            turned = right[..., :narrow].swapaxes(1, 3)
            other = product(turned.reshape(len(left), -1, left.shape[1]), left)
            rows = (rows + other.reshape(rows.shape)) / 2
        corner = self._corner(left[..., narrow:], right[..., narrow:])
        return Products(rows, (corner + corner.swapaxes(0, 2)) / 2)

    def pool(self, products: Products) -> Products:
        """The sums of the units' narrow rows over each of the next levels."""
        rows, start, end = products.narrow, self.narrow, self.narrow + self.width
        if rows is None:
            return products
        if self.columns is None:
            return Products(pool(rows, self.parent, self.levels), products.wide)
        listed = xp.moveaxis(rows[..., start:end], 3, 1).reshape(-1, *rows.shape[1:3])
        listed = pool(listed, self.slots.reshape(-1), self.levels * self.room)
        listed = xp.moveaxis(listed.reshape(self.levels, self.room, *rows.shape[1:3]), 1, 3)
        before, after = (
            pool(x, self.parent, self.levels) for x in (rows[..., :start], rows[..., end:])
        )
        return Products(xp.concatenate([before, listed, after], 3), products.wide)

    def rows(self, matrix: Products) -> Array:
        """For each unit, the narrow rows of a matrix, in the columns that the unit holds."""
        rows, start, end = matrix.narrow, self.narrow, self.narrow + self.room
        if self.columns is None:
            return pick(rows, self.parent)
        listed = pick(rows[..., start:end].mT.reshape(-1, start), self.slots.reshape(-1))
        listed = listed.reshape(*self.slots.shape, start).mT
        before, after = (pick(x, self.parent) for x in (rows[..., :start], rows[..., end:]))
        return xp.concatenate([before, listed, after], 2)

    def times_matrix(self, left: Array, matrix: Products) -> Array:
        """(units, size, columns) times a symmetric matrix, in the columns that each unit holds."""
        narrow, corner, crossed = self.narrow, matrix.wide, self.crossed
        if self.columns is None:
            wide = _times_shared(left[..., narrow:], corner)
        else:
            listed, dense = self._split(left[..., narrow:])
            own = pick(corner[:crossed, :crossed].reshape(-1), self._pairs)
            sides = self._listed(corner[:crossed, crossed:])
            first = product(listed, own.reshape(len(left), self.width, self.width))
            second = product(listed, sides) + _times_shared(dense, corner[crossed:, crossed:])
            wide = xp.concatenate([first + product(dense, sides.mT), second], 2)
        if not narrow:
            return wide
        rows = self.rows(matrix)
        across = product(left[..., narrow:], rows[..., narrow:].mT)
        return product(left[..., :narrow], rows) + xp.concatenate([across, wide], 2)

    def times_vectors(self, left: Array, vectors: Products) -> Array:
        """(units, size, columns) times vectors that have an entry for every column."""
        narrow, wide = self.narrow, vectors.wide
        if self.columns is None:
            result = _times_shared(left[..., narrow:], wide)
        else:
            listed, dense = self._split(left[..., narrow:])
            result = product(listed, self._listed(wide[: self.crossed]))
            result = result + _times_shared(dense, wide[self.crossed :])
        if not narrow:
            return result
        return result + product(left[..., :narrow], pick(vectors.narrow, self.parent))

    @property
    def _pairs(self) -> Array:
        return (self.columns[:, :, None] * self.crossed + self.columns[:, None]).reshape(-1)

    def _listed(self, rows: Array) -> Array:
        return pick(rows, self.columns.reshape(-1)).reshape(*self.columns.shape, -1)

    def _split(self, wide: Array) -> tuple[Array, Array]:
        return wide[..., : self.width], wide[..., self.width :]

    def _corner(self, left: Array, right: Array) -> Array:
        """A jet whose symmetric part is that of the sum of `left' right` over the units."""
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


def times(matrices: Array, jets: Array) -> Array:
    """Each unit's matrix times its jet, (units, size, depth, columns)."""
    result = product(matrices, jets.reshape(*jets.shape[:2], -1))
    return result.reshape(*result.shape[:2], *jets.shape[2:])


def summed(left: Array, right: Array) -> Array:
    """The sum over the units of `left' right`. The axes after the first two of each are kept."""
    rows = left.shape[0] * left.shape[1]
    result = stacked.product(left.reshape(rows, -1).T, right.reshape(rows, -1))
    return result.reshape(*left.shape[2:], *right.shape[2:])


def inner(left: Array, right: Array) -> Array:
    """(depth, depth): the sums of the products of the entries of two jets' members."""
    flat = (x.swapaxes(0, 2).reshape(x.shape[2], -1) for x in (left, right))
    return stacked.product(next(flat), next(flat).T)


def _times_shared(left: Array, matrix: Array) -> Array:
    return product(left.reshape(-1, left.shape[2]), matrix).reshape(*left.shape[:2], -1)
