"""The fixed part: treatment-coded coefficients, and the strata that they fill."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.models.multiway.layout import Layout


def times(matrix: np.ndarray, rows: Array) -> Array:
    """A matrix of the design times coefficients. A mean alone needs no matrix product."""
    matrix = matrix.astype(rows.dtype)
    return matrix * rows if len(rows) == 1 else jnp.matmul(matrix, rows, precision="highest")


class Coding:
    """The coefficients that are `kept` when the omitted sources' effects are held at zero.

    The statistics always have all of the layout's coefficients.
    """

    def __init__(self, layout: Layout, omit: tuple[str, ...]) -> None:
        self.layout = layout
        omitted = np.array([x.name in omit for x in layout.fixed_sources], bool)
        self.is_kept = ~omitted[layout.owners]
        self.kept = np.flatnonzero(self.is_kept)
        self.matrix = layout.coding[np.ix_(self.kept, self.kept)]
        self.log_det = float(np.linalg.slogdet(self.matrix)[1])

    @functools.cached_property
    def _widening(self) -> np.ndarray:
        # Its zeros must be exact, or an empty cell's coefficient would seem to have data.
        matrix = self.layout.decoding[:, self.kept] @ self.matrix
        return np.where(abs(matrix) < 1e-12, 0, matrix)

    def widen(self, mean: Array) -> Array:
        """All the coefficients, from those kept."""
        if self.is_kept.all():
            return mean
        return times(self._widening, mean)

    def narrow(self, estimate: Array) -> Array:
        """The least-squares estimate of the kept coefficients, from that of them all."""
        if self.is_kept.all():
            return estimate
        return times(np.linalg.solve(self.matrix, self.layout.coding[self.kept]), estimate)

    def design(self, places: Sequence[np.ndarray]) -> np.ndarray:
        """The rows of the design matrix for the cells with these indices on the axes."""
        rows = np.ones((len(places[0]), self.layout.coefficients))
        for levels, place in zip(self.layout.indices.T, places, strict=True):
            rows *= (levels == 0) | (levels == place[:, None])
        return rows if self.is_kept.all() else rows @ self._widening

    def cells(self, mean: Array) -> Array:
        """The mean of each cell, with length 1 on the axes that it does not depend on."""
        layout, mean = self.layout, self.widen(mean)
        shape = layout.levels(functools.reduce(int.__or__, layout.fixed.values(), 0))
        array = jnp.zeros((*shape, mean.shape[1]), mean.dtype).at[tuple(layout.indices.T)].set(mean)
        for axis in np.flatnonzero(np.greater(shape, 1)).tolist():
            first, rest = jnp.split(array, [1], axis)
            array = jnp.concatenate([first, first + rest], axis)
        return array

    def misfit(self, estimate: Array, mean: Array | None = None) -> Array:
        """Each fixed source's scatter about `mean`, or about the best one allowed."""
        layout, size = self.layout, estimate.shape[1]
        if mean is not None:
            return scatter(layout, times(layout.coding, estimate - self.widen(mean)))
        if self.is_kept.all():
            return jnp.zeros((len(layout.fixed_sources), size, size), estimate.dtype)
        return scatter(layout, times(layout.coding * ~self.is_kept[:, None], estimate))


coding = functools.lru_cache(maxsize=64)(Coding)


def scatter(layout: Layout, contrasts: Array) -> Array:
    """Each fixed source's sums of squares and products, from the orthonormal contrasts."""
    size = contrasts.shape[1]
    blocks = [contrasts[layout.owners == i] for i in range(len(layout.fixed_sources))]
    squares = [(x[:, None] * x[..., None]).sum(0) for x in blocks]
    return jnp.array(squares, contrasts.dtype).reshape(-1, size, size)
