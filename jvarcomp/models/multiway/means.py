"""The fixed part: treatment-coded coefficients, and the strata that they fill."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import put, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import gram, matmul
from jvarcomp.models.multiway.layout import Layout


class Coding(Pytree):
    """The coefficients that are `kept` when the omitted sources' effects are held at zero.

    The statistics always have all of the layout's coefficients.

    Attributes:
        owners: the fixed source of each coefficient.
        contrasts, coefficients: the maps from the coefficients to orthonormal contrasts, and back.
        widening, narrowing: the maps from the kept coefficients to them all, and back by least
            squares. They are None if all are kept.
        log_det: that of the kept coefficients' map to their contrasts.
    """

    owners: np.ndarray
    is_kept: np.ndarray
    contrasts: Any = leaf()
    coefficients: Any = leaf()
    widening: Any = leaf()
    narrowing: Any = leaf()
    log_det: float = leaf()

    @property
    def kept(self) -> np.ndarray:
        return np.flatnonzero(self.is_kept)

    @property
    def sources(self) -> int:
        return int(self.owners.max(initial=-1)) + 1

    def decode(self, contrasts: Array) -> Array:
        return _apply(self.coefficients, contrasts)

    def widen(self, mean: Array) -> Array:
        """All the coefficients, from those kept."""
        return _apply(self.widening, mean)

    def narrow(self, estimate: Array) -> Array:
        """The least-squares estimate of the kept coefficients, from that of them all."""
        return _apply(self.narrowing, estimate)

    def scatter(self, estimate: Array) -> Array:
        """Each fixed source's sums of squares and products."""
        rows, size = _apply(self.contrasts, estimate), estimate.shape[1]
        squares = [gram(rows[self.owners == i], fuse=True) for i in range(self.sources)]
        return xp.stack(squares) if squares else xp.zeros((0, size, size), rows.dtype)

    def misfit(self, estimate: Array, mean: Array | None = None) -> Array:
        """Each fixed source's scatter about `mean`, or about the best one allowed."""
        if mean is not None:
            return self.scatter(estimate - self.widen(mean))
        if self.is_kept.all():
            return xp.zeros((self.sources, *estimate.shape[1:] * 2), estimate.dtype)
        fitted = np.isin(np.arange(self.sources), self.owners[self.is_kept])
        return xp.where(fitted[:, None, None], 0, self.scatter(estimate))


@functools.lru_cache(maxsize=64)
def coding(layout: Layout, omit: tuple[str, ...]) -> Coding:
    is_kept = np.array([x.name not in omit for x in layout.fixed_sources], bool)[layout.owners]
    matrix, widening, narrowing = layout.coding[np.ix_(is_kept, is_kept)], None, None
    if not is_kept.all():
        widening = layout.decoding[:, is_kept] @ matrix
        # Its zeros must be exact, or an empty cell's coefficient would seem to have data.
        widening = np.where(abs(widening) < 1e-12, 0, widening)
        narrowing = np.linalg.solve(matrix, layout.coding[is_kept])
    maps = layout.coding, layout.decoding, widening, narrowing
    return Coding(layout.owners, is_kept, *maps, float(np.linalg.slogdet(matrix)[1]))


def design_rows(layout: Layout, code: Coding, places: Sequence[np.ndarray]) -> np.ndarray:
    """The rows of the design matrix for the cells with these indices on the axes."""
    rows = np.ones((len(places[0]), layout.coefficients))
    for levels, place in zip(layout.indices.T, places, strict=True):
        rows *= (levels == 0) | (levels == place[:, None])
    return rows if code.widening is None else rows @ code.widening


def cells(layout: Layout, code: Coding, mean: Array) -> Array:
    """The mean of each cell, with length 1 on the axes that it does not depend on."""
    mean = code.widen(mean)
    shape = layout.levels(functools.reduce(int.__or__, layout.fixed.values(), 0))
    array = put(xp.zeros((*shape, mean.shape[1]), mean.dtype), tuple(layout.indices.T), mean)
    for axis in np.flatnonzero(np.greater(shape, 1)).tolist():
        first, rest = xp.split(array, [1], axis)
        array = xp.concatenate([first, first + rest], axis)
    return array


def _apply(matrix: Any, rows: Array) -> Array:
    """A map of the design, times coefficients. A mean alone needs no matrix product."""
    if matrix is None:
        return rows
    return matmul(xp.asarray(matrix, rows.dtype), rows, fuse=len(rows) == 1)
