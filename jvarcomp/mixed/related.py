"""Terms whose levels are related: their matrices, and the rotation that makes rows independent."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, on_numpy, put, stop_gradient, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Fit
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.levels import PatternError, classify
from jvarcomp.mixed.solvers.elimination.columns import columns
from jvarcomp.mixed.solvers.elimination.design import Data, Design, Expansion
from jvarcomp.mixed.solvers.elimination.patterns import Patterns
from jvarcomp.mixed.solvers.elimination.plan import Plan

MAX_RELATED = 12_000
"""The most individuals in a relationship matrix."""

# Matrices come from files with few digits, so roots this far below zero count as rounding.
_ROUNDING = 1e-4


class Spectrum(NamedTuple):
    """The eigenvalues and vectors of `D K D`, for the `levels` that have records.

    `D` has the roots of their total weights, which are the `lengths`.
    """

    levels: np.ndarray
    lengths: np.ndarray
    roots: np.ndarray
    vectors: np.ndarray

    @property
    def floor(self) -> float:
        """A positive number below all the roots, or zero if the matrix is singular."""
        least = float(self.roots[0] / 2)
        return least if least > 1e-8 * self.roots.mean() else 0.0


class Relatives:
    """A checked relationship `matrix`, which remembers its latest eigendecomposition."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self._spectrum: Spectrum | None = None

    @classmethod
    def read(cls, name: str, matrix: Any) -> Self:
        shape, what = np.shape(matrix), f"the relationship of {name}"
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise Refusal(f"{what} must be a square matrix, not of shape {shape}")
        if shape[0] > MAX_RELATED:
            raise PatternError(
                f"{what} has {shape[0]:,} individuals, and the limit is {MAX_RELATED:,}: leave "
                "out those that are not wanted",
                "size",
                terms=(name,),
            )
        if is_traced(matrix):
            return cls(matrix)
        try:
            matrix = np.asarray(matrix, float)
        except (TypeError, ValueError):
            raise Refusal(f"{what} must hold numbers") from None
        _check_values(what, matrix)
        return cls(matrix)

    @property
    def scale(self) -> Array:
        """The mean of the diagonal."""
        return self.matrix.diagonal().mean()

    def among(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A block of the matrix, in units of its `scale`."""
        return self.matrix[rows[:, None], columns] / self.scale

    def spectrum(self, levels: np.ndarray, lengths: np.ndarray) -> Spectrum:
        known = self._spectrum
        if known is None or not all(map(np.array_equal, known, (levels, lengths))):
            from scipy.linalg import eigh

            scaled, self._spectrum = self.matrix[levels[:, None], levels], None
            scaled *= lengths
            scaled *= lengths[:, None]
            # The faster driver needs twice the memory.
            driver = "evd" if len(levels) <= 6000 else "evr"
            roots, vectors = eigh(scaled.T, overwrite_a=True, check_finite=False, driver=driver)
            roots = np.where(roots > 1e-13 * roots[-1], roots, 0)
            known = self._spectrum = Spectrum(levels, lengths, roots, vectors)
        return known


def _check_values(what: str, matrix: np.ndarray) -> None:
    from scipy.linalg.lapack import dpotrf

    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise Refusal(f"{what} is not finite in row {row}, column {column}: fill that in")
    size = abs(matrix.diagonal()).mean()
    for start in range(0, len(matrix), 256):
        gaps = abs(matrix[start : start + 256] - matrix[:, start : start + 256].T)
        for row, column in np.argwhere(gaps > 1e-6 * size)[:1]:
            raise Refusal(
                f"{what} is not symmetric: row {start + row}, column {column} differs from its "
                "mirror image. Fill in both triangles alike"
            )
    padded = matrix.copy()
    padded.flat[:: len(matrix) + 1] += _ROUNDING * size
    if failed := dpotrf(padded.T, overwrite_a=True, clean=False)[1]:
        raise Refusal(
            f"{what} is zero or not positive semidefinite, as rows 0 to {failed - 1} show: "
            "compute it again with more digits, or set its negative eigenvalues to zero"
        )


class Rotation(Pytree):
    """An orthogonal map of the weighted `rows`: to the eigenvectors of the levels' means, and then
    to contrasts within levels, by a reflection that takes each mean to its level's first row.

    Attributes:
        roots: those of the rows' weights, over their geometric mean.
        level, shares: each row's level, and its entry in that level's unit vector.
        first, others: the first row of each level, and the rest.
    """

    rows: Any = leaf()
    roots: Any = leaf()
    level: Any = leaf()
    shares: Any = leaf()
    first: Any = leaf()
    others: Any = leaf()
    vectors: Any = leaf()

    def forward(self, values: Array) -> Array:
        """Of an array (all the rows, columns)."""
        roots, vectors = (xp.asarray(x, values.dtype) for x in (self.roots, self.vectors))
        turned = self._reflect(pick(values, self.rows) * roots[:, None])
        means = product(vectors.T, pick(turned, self.first))
        return xp.concatenate([means, pick(turned, self.others)]) if len(self.others) else means

    def backward(self, values: Array, rows: int) -> Array:
        """The inverse, with zeros in the rows that are left out."""
        roots, vectors = (xp.asarray(x, values.dtype) for x in (self.roots, self.vectors))
        turned = xp.concatenate([product(vectors, values[: len(vectors)]), values[len(vectors) :]])
        turned = pick(turned, np.argsort(np.concatenate([self.first, self.others])))
        whole = xp.zeros((rows, values.shape[1]), values.dtype)
        return put(whole, self.rows, self._reflect(turned) / roots[:, None])

    def _reflect(self, values: Array) -> Array:
        """It is its own inverse."""
        if not len(self.others):
            return values
        normal = put(self.shares, self.first, self.shares[self.first] + 1)[:, None]
        normal, lengths = (xp.asarray(x, values.dtype) for x in (normal, normal[self.first]))
        along = pool(normal * values, self.level, len(self.first)) / lengths
        return normal * pick(along, self.level) - values


class Rotated:
    """A model with one term, an intercept for related levels, as a `Design` of independent rows.

    A value that is missing from a row with others is an unknown with a flat prior: a `latent`
    coefficient, which is always integrated out.
    """

    def __init__(self, model: Any, seen: Any) -> None:
        """`model` is a `Mixed`, and `seen` marks its values, unless it is None."""
        size, fixed, space = model.responses, np.asarray(model.fixed), model.space()
        relatives, levels = model.terms[0].relatives, model.terms[0].levels
        seen = np.ones((len(levels), size), bool) if seen is None else seen
        if not len(rows := np.flatnonzero(seen.any(1))):
            raise Refusal("nothing is observed")
        weights = np.ones(len(rows)) if model.weights is None else np.asarray(model.weights)[rows]
        typical, (level, first) = np.exp(np.log(weights).mean()), classify(levels[rows])
        roots = np.sqrt(weights / typical)
        lengths = np.sqrt(np.bincount(level, roots**2))
        self._relatives, self.seen = relatives, seen
        self._spectrum = spectrum = relatives.spectrum(levels[rows][first], lengths)
        others = np.setdiff1d(np.arange(len(rows)), first)
        shares = roots / lengths[level]
        self.rotation = Rotation(rows, roots, level, shares, first, others, spectrum.vectors)

        holes = np.argwhere(~seen & seen.any(1)[:, None])
        self.latent, self._count = len(holes), space.coefficients.size
        plan = Plan.of([np.append(np.arange(len(first)), 0 * others)], [size], model.names)
        plan.check_size(len(rows), size, self._count + len(holes))
        if len(holes):
            fixed = fixed if fixed.ndim == 3 else np.kron(fixed[:, None], np.eye(size))
            marks = np.zeros((len(levels), size, len(holes)))
            marks[*holes.T, np.arange(len(holes))] = 1
            fixed = np.concatenate([marks, fixed], 2)
        with on_numpy():
            turned = self.rotation.forward(fixed.reshape(len(levels), fixed[0].size))
        fixed, kinds, free = columns(turned.reshape(len(rows), *fixed.shape[1:]), size)
        # If the term reaches every row, the errors may be singular, as a heritability of one is.
        self._floor = 0 if len(others) else spectrum.floor
        self.design = Design(
            size,
            plan,
            Patterns.of(len(rows), size, None),
            fixed,
            (np.append(np.sqrt(spectrum.roots - self._floor), 0 * others)[:, None],),
            None if model.weights is None else np.full(len(rows), typical),
            np.array([x.rank for x in space.components.values()], np.int32),
            free,
            np.arange(len(free)) < len(holes),
            kinds=kinds,
            latent=len(holes),
            floor=np.array(self._floor * typical) if self._floor else None,
        )

    def restricting(self) -> Self:
        """The same under REML."""
        twin = copy.copy(self)
        twin.design = self.design.restricting()
        return twin

    @functools.cached_property
    def relatives(self) -> tuple[Any]:
        """What `Design.predict` needs to reach every individual."""
        matrix, (levels, lengths, roots, vectors) = self._relatives.matrix, self._spectrum
        across, others = np.empty((len(matrix), len(levels))), np.ones(len(matrix), bool)
        across[levels], others[levels] = vectors * roots / lengths[:, None], False
        across[others] = (matrix[np.ix_(others, levels)] * lengths) @ vectors
        across /= np.sqrt(np.where(roots > 0, roots - self._floor, np.inf))
        return ((across, matrix.diagonal()),)

    def fit(self, data: Data) -> Fit:
        fit = self.design.fit(self._data(data))
        return fit._replace(params=(fit.params[0][self.latent :], fit.params[1]))

    def loglik(self, centre: Array, covs: Sequence[Array], data: Data) -> Array:
        return self.design.loglik(self._centre(centre), covs, self._data(data))

    def guess(self, data: Data) -> tuple[Array, list[Array]]:
        centre, covs = self.design.guess(self._data(data))
        return centre[self.latent :], covs

    def draw(self, key: Array, centre: Array, covs: Sequence[Array]) -> Array:
        return self.rotation.backward(
            self.design.draw(key, self._centre(centre), covs), len(self.seen)
        )

    def predict(self, centre: Array, covs: Sequence[Array], data: Data, relatives: Any) -> Any:
        return self.design.predict(self._centre(centre), covs, self._data(data), relatives)

    def prediction_covariances(self, covs: Sequence[Array], data: Data, relatives: Any) -> Any:
        return self.design.prediction_covariances(covs, self._data(data), relatives)

    def expand(self, covs: Sequence[Array], data: Data, whiten: Any, inflation: Any) -> Expansion:
        return self.design.expand(covs, self._data(data), whiten, inflation)

    def _centre(self, centre: Array) -> Array:
        if not self.latent:
            return centre
        return xp.concatenate([np.zeros(self.latent, centre.dtype), centre[: self._count]])

    def _data(self, data: Data) -> Data:
        values, seen = data
        # A hole that the rotation did not allow for must spoil the result.
        values = values if seen is None else xp.where(seen != 0, values, np.nan)
        if self.latent:
            # Any filling will do, and one near the others loses no digits.
            counts = self.seen.sum(0).astype(values.dtype)
            means = stop_gradient(xp.where(self.seen, values, 0).sum(0) / counts)
            values = xp.where(self.seen, values, means[None])
        return self.rotation.forward(values), None
