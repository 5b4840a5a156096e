"""What the search asks of a likelihood, and the coordinates that they share."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree
from jvarcomp.linalg.stacked import product

Stacks = tuple[Array, ...]
"""Semidefinite matrices, in stacks (count, size, size). The very last is the errors'."""


class Local(NamedTuple):
    """A log-likelihood, its score, and its expected and observed information."""

    value: Array
    score: Array
    expected: Array
    observed: Array


class Surface(Pytree):
    """A log-likelihood of `Stacks`, with its data as leaves."""

    @property
    def errors_may_vanish(self) -> bool:
        """Whether the last matrix may be singular, so long as its scale is not."""
        return False

    def loglik(self, matrices: Stacks) -> Array:
        raise NotImplementedError

    def scales(self, matrices: Stacks) -> Stacks:
        """For each matrix, a definite one at least as large, beside which it is measured."""
        raise NotImplementedError

    def expand(self, matrices: Stacks, bases: Stacks) -> Local:
        """The derivatives in the lower triangles of each `X` in `matrices + bases X bases'`."""
        raise NotImplementedError

    def is_highest(self, matrices: Stacks) -> Array:
        """Whether this maximum is so clearly the best that other starts need not be tried."""
        return np.False_


class Coordinates:
    """The places of all the matrices' roots in one vector, and of their triangles in another.

    Attributes:
        owner, index: for each root, its matrix and its place there.
        members: (matrices, roots), which belong together.
        rows, columns: for each entry of a lower triangle, the two roots that it joins.
        halves: what turns an entry's score into an entry of the gradient.
    """

    def __init__(self, shapes: Sequence[tuple[int, ...]], all_vanish: bool = False) -> None:
        sizes = np.repeat([size for _, size in shapes], [count for count, _ in shapes])
        self.shapes, self.has_matrices = shapes, bool(sizes.max() > 1)
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.index = np.concatenate([np.arange(size) for size in sizes])
        self.members = np.arange(len(sizes))[:, None] == self.owner
        self.may_vanish = (self.owner < len(sizes) - 1) | all_vanish
        self._together = self.owner[:, None] == self.owner
        self.rows, self.columns = np.nonzero(np.tril(self._together))
        self.halves = np.where(self.rows == self.columns, 1, 0.5)

    def by_stack(self, roots: Array) -> list[Array]:
        """A value for each root, as a (count, size) array for each stack."""
        return self._split(roots, [size for _, size in self.shapes])

    def matrices(self, entries: Array) -> list[Array]:
        """The symmetric matrices with these lower triangles."""
        parts = self._split(entries, [size * (size + 1) // 2 for _, size in self.shapes])
        return [
            x[:, None] if size == 1 else x[:, _positions(size)]
            for x, (_, size) in zip(parts, self.shapes, strict=True)
        ]

    def flatten(self, matrices: Iterable[Array]) -> Array:
        """The inverse of `matrices`."""
        return join([x if x.shape[1] == 1 else x[:, *triangle(x.shape[1])] for x in matrices])

    def on_diagonal(self, entries: Array) -> Array:
        """Of a value for each entry, those of the roots."""
        return entries[np.flatnonzero(self.rows == self.columns)] if self.has_matrices else entries

    def diagonal(self, roots: Array) -> Array:
        """The entries of the diagonal matrices with these roots."""
        if not self.has_matrices:
            return roots
        return xp.where(self.rows == self.columns, roots[self.rows], 0)

    def any_of_matrix(self, marks: Array) -> Array:
        """For each root, whether any of its matrix's is marked."""
        return (self._together & marks[None]).any(1) if self.has_matrices else marks

    def surplus(self, marks: Array) -> Array:
        """As many of each matrix's last roots as it has marked."""
        if not self.has_matrices:
            return marks
        return self.index >= (self._together & ~marks[None]).sum(1)

    def _split(self, vector: Array, widths: list[int]) -> list[Array]:
        parts, start = [], 0
        for (count, _), width in zip(self.shapes, widths, strict=True):
            parts.append(vector[start : start + count * width].reshape(count, width))
            start += count * width
        return parts


coordinates = functools.cache(Coordinates)


@functools.cache
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a lower triangle's entries."""
    rows, columns = np.tril_indices(size)
    return rows, columns


def directions(basis: Array) -> Array:
    """(entries, size, size): the change in `basis X basis'` for a unit of each entry of `X`."""
    if len(basis) == 1:
        return (basis * basis)[None]
    return product(product(basis[None], symmetric_units(len(basis), basis.dtype)), basis.T[None])


@functools.cache
def symmetric_units(size: int, dtype: Any) -> Any:
    """For each entry of a lower triangle, the symmetric matrix that is 1 there."""
    return (np.arange(size * (size + 1) // 2)[:, None, None] == _positions(size)).astype(dtype)


def join(arrays: Sequence[Array]) -> Array:
    """All their entries, in one vector."""
    flat = [x.reshape(-1) for x in arrays]
    return xp.concatenate(flat) if len(flat) > 1 else flat[0]


@functools.cache
def _positions(size: int) -> np.ndarray:
    table = np.zeros((size, size), int)
    table[triangle(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(table, table.T)
