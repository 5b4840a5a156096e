"""One related term, by the rotation that makes its rows independent."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, on_numpy, put, stop_gradient, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import classify
from jvarcomp.mixed.solvers.elimination.likelihood import floored
from jvarcomp.mixed.solvers.elimination.plan import Plan
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.solvers.protocol import Problem, Solver
from jvarcomp.mixed.terms import Term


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


class Rotated(Solver):
    """A model with one term, an intercept for related levels, as a design of independent rows.

    A value that is missing from a row with others is an unknown with a flat prior: a `latent`
    coefficient, which is always integrated out.

    Attributes:
        seen: (rows, responses), the values that the rotation allows for.
        count: the number of the model's own coefficients.
    """

    count: int
    inner: Elimination = leaf()
    rotation: Rotation = leaf()
    seen: Any = leaf()

    @classmethod
    def of(cls, design: MixedDesign, predicts: bool = False) -> Self:
        """If it `predicts`, it holds the relationships of all individuals to the rotated rows."""
        size, fixed, seen = design.responses, np.asarray(design.fixed), design.observed
        relatives, levels = design.terms[0].relatives, design.terms[0].levels
        seen = np.ones((len(levels), size), bool) if seen is None else seen
        if not len(rows := np.flatnonzero(seen.any(1))):
            raise Refusal("nothing is observed")
        weights = np.ones(len(rows)) if design.weights is None else np.asarray(design.weights)[rows]
        typical, (level, first) = np.exp(np.log(weights).mean()), classify(levels[rows])
        roots = np.sqrt(weights / typical)
        lengths = np.sqrt(np.bincount(level, roots**2))
        spectrum = relatives.spectrum(levels[rows][first], lengths)
        others = np.setdiff1d(np.arange(len(rows)), first)
        shares = roots / lengths[level]
        rotation = Rotation(rows, roots, level, shares, first, others, spectrum.vectors)

        holes = np.argwhere(~seen & seen.any(1, keepdims=True))
        codes = np.append(np.arange(len(first)), 0 * others)
        plan = Plan.of([codes], [size], [design.terms[0].name])
        plan.check_size(len(rows), size, design.coefficients + len(holes))
        if len(holes):
            fixed = fixed if fixed.ndim == 3 else np.kron(fixed[:, None], np.eye(size))
            marks = np.zeros((len(levels), size, len(holes)))
            marks[*holes.T, np.arange(len(holes))] = 1
            fixed = np.concatenate([marks, fixed], 2)
        with on_numpy():
            turned = rotation.forward(fixed.reshape(len(levels), fixed[0].size))
        # If the term reaches every row, the errors may be singular, as a heritability of one is.
        floor = 0 if len(others) else spectrum.floor
        columns = Columns.of(
            turned.reshape(len(rows), *fixed.shape[1:]),
            [codes],
            [np.append(np.sqrt(spectrum.roots - floor), 0 * others)[:, None]],
            size,
            None if design.weights is None else np.full(len(rows), typical),
        )
        inner = Elimination(
            columns,
            plan,
            np.arange(len(columns.free)) < len(holes),
            latent=len(holes),
            floor=np.array(floor * typical) if floor else None,
            relatives=(_reach(design.terms[0], spectrum, floor),) if predicts else None,
        )
        return cls(design.coefficients, inner, rotation, seen)

    @property
    def predicts(self) -> bool:
        return self.inner.relatives is not None

    def restricting(self) -> Self:
        return self.replace(inner=self.inner.restricting())

    def reduce(self, values: Array, observed: Any) -> Any:
        # A hole that the rotation did not allow for must spoil the result.
        values = values if observed is None else xp.where(observed != 0, values, np.nan)
        if self.inner.latent:
            # Any filling will do, and one near the others loses no digits.
            counts = self.seen.sum(0).astype(values.dtype)
            means = stop_gradient(xp.where(self.seen, values, 0).sum(0) / counts)
            values = xp.where(self.seen, values, means[None])
        return self.rotation.forward(values), None

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        centre = None if coefficients is None else self._centre(coefficients)
        return self.inner.problem(statistics, covs, centre)

    def draw(self, key: Array, centre: Array, covs: Sequence[Array]) -> Array:
        """Raw data, (rows, responses)."""
        values = self.inner.columns.draw(key, self._centre(centre), floored(covs, self.inner.floor))
        return self.rotation.backward(values, len(self.seen))

    def _centre(self, centre: Array) -> Array:
        if not self.inner.latent:
            return centre
        return xp.concatenate([np.zeros(self.inner.latent, centre.dtype), centre[: self.count]])


def _reach(term: Term, spectrum: Any, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Every individual's relationships to the rotated levels, and to itself."""
    matrix, (levels, lengths, roots, vectors) = term.relatives.matrix, spectrum
    across, others = np.empty((len(matrix), len(levels))), np.ones(len(matrix), bool)
    across[levels], others[levels] = vectors * roots / lengths[:, None], False
    across[others] = (matrix[np.ix_(others, levels)] * lengths) @ vectors
    across /= np.sqrt(np.where(roots > 0, roots - floor, np.inf))
    return across, matrix.diagonal()
