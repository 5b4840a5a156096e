"""One related term: its matrix's eigenvectors give strata of one row each.

A value that is missing from a row with others is an unknown with a flat prior: a latent
coefficient, which is always integrated out.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, put, stop_gradient, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, leaf, size
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import check_size, classify
from jvarcomp.mixed.relatives import Spectrum
from jvarcomp.mixed.solvers.strata.decomposition import Stack, errors_alone, joined
from jvarcomp.mixed.solvers.strata.layout import Layout, Slopes, lay_out
from jvarcomp.mixed.solvers.strata.problem import StrataLikelihood, StrataProblem
from jvarcomp.mixed.solvers.strata.repetition import mask, weight_roots
from jvarcomp.mixed.solvers.strata.solver import Strata

# An eigenvalue this far below the mean is a zero, in a matrix that was written with few digits.
_NULL = 1e-6


class Eigenrotation(Pytree):
    """An orthogonal map of some of the `rows`: to the eigenvectors of the levels' means, and then
    to contrasts within levels, by a reflection that takes each mean to its level's first row.

    Attributes:
        level, shares: each row's level, and its entry in that level's unit vector.
        first, others: the first row of each level, and the rest.
    """

    rows: Any = leaf()
    level: Any = leaf()
    shares: Any = leaf()
    first: Any = leaf()
    others: Any = leaf()
    vectors: Any = leaf()

    def forward(self, values: Array) -> Array:
        """Of an array (all the rows, columns)."""
        turned = self._reflect(pick(values, self.rows))
        means = product(xp.asarray(self.vectors, values.dtype).T, pick(turned, self.first))
        return xp.concatenate([means, pick(turned, self.others)]) if len(self.others) else means

    def backward(self, values: Array, rows: int) -> Array:
        """The inverse, with zeros in the rows that are left out."""
        vectors = xp.asarray(self.vectors, values.dtype)
        turned = xp.concatenate([product(vectors, values[: len(vectors)]), values[len(vectors) :]])
        turned = pick(turned, np.argsort(np.concatenate([self.first, self.others])))
        whole = xp.zeros((rows, values.shape[1]), values.dtype)
        return put(whole, self.rows, self._reflect(turned))

    def _reflect(self, values: Array) -> Array:
        """It is its own inverse."""
        if not len(self.others):
            return values
        normal = put(self.shares, self.first, self.shares[self.first] + 1)[:, None]
        normal, lengths = (xp.asarray(x, values.dtype) for x in (normal, normal[self.first]))
        along = pool(normal * values, self.level, len(self.first)) / lengths
        return normal * pick(along, self.level) - values


class RelatedLikelihood(StrataLikelihood):
    """Its errors may be singular, as they are at a heritability of one.

    Attributes:
        null: (K,), true for a stratum in which the term has no part; or None if there is none.
    """

    null: Any = leaf()

    @property
    def errors_may_vanish(self) -> bool:
        return True

    def at(self, covs: Sequence[Array]) -> list[Array]:
        (blocks,) = super().at(covs)
        if self.null is None:
            return [blocks]
        # A centred matrix has a null stratum, which `X` takes up, so that the restricted likelihood
        # does not depend on its block. As the errors vanish, the block is held where the
        # information, in which its inverse square cancels, keeps a quarter of the digits.
        least = stop_gradient(self.scales(covs)[-1]) * float(np.finfo(blocks.dtype).eps) ** 0.375
        is_above = xp.isfinite(stacked.factorise(stop_gradient(covs[-1] - least)[None])[1]).all()
        return [blocks + xp.where(self.null[:, None, None] & ~is_above, least[None], 0)]


class RelatedProblem(StrataProblem):
    """Its first listed copies are the eigenvectors' rows, in their order."""

    def __init__(self, solver: "RelatedStrata", statistics: Any, coefficients: Any) -> None:
        super().__init__(solver.layout, solver.restricted, statistics, coefficients)
        own, self._reach = self.likelihood, solver.reach
        self._held = RelatedLikelihood(own.sample, own.blocks, own.slopes, solver.null)
        if solver.errors_may_vanish:
            self.likelihood = self._held

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        across, (_, _, residuals, _) = self._cast(self._reach[0]), self._solved(covs)
        return [product(product(across, residuals), covs[0])]

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        (across, selves), cov = map(self._cast, self._reach), covs[0][None]
        inverses, fixed, _, spread = self._solved(covs)
        explained, moved = (
            product(x, y.reshape(len(y), -1)).reshape(len(x), *y.shape[1:])
            for x, y in ((across * across, inverses), (across, fixed))
        )
        explained = explained - product(product(moved, spread[None]), moved.mT)
        return [selves[:, None, None] * cov - product(product(cov, explained), cov)]

    def _solved(self, covs: Sequence[Array]) -> tuple[Array, ...]:
        """For each eigenvector's row `S^-1`, and that times its `X` and its residuals; `Phi`."""
        count, (copies,) = self._reach[0].shape[1], self._held.sample.groups
        _, coefficients, spread = self._held.profile(covs)
        inverses = stacked.invert_definite(self._held.at(covs)[0][:count])[0]
        fixed = copies.fixed[:count]
        residuals = copies.values[:count, :, None] - product(fixed, coefficients[None, :, None])
        return inverses, product(inverses, fixed), product(inverses, residuals)[..., 0], spread


class RelatedStrata(Strata):
    """The strata of a design whose only term is an intercept of related levels.

    Attributes:
        errors_may_vanish: whether the likelihood stays bounded if they do.
        fills_null: whether it does under REML, since `X` takes up the `null` strata.
        null: that of `RelatedLikelihood`.
        reach: if it `predicts`, every individual's relationships to the eigenvectors' rows and to
            itself, in standard units.
        noise: the `Columns` of the rotated rows, in which the term's levels are independent.
        mixing: `(own, moved)`. `draw` gives that term the covariance `own G`, and the errors
            `R + moved G`, which moves a floor of the eigenvalues from the one to the other.
    """

    errors_may_vanish: bool = False
    fills_null: bool = False
    null: Any = leaf(default=None)
    reach: Any = leaf(default=None)
    noise: Any = size(array=True, default=None)
    mixing: Any = leaf(default=None)

    _options = frozenset({"restricted", "errors_may_vanish"})

    @classmethod
    def rotating(cls, design: MixedDesign, predicts: bool = False) -> Self:
        """Its cost is that of the eigendecomposition, which the term remembers."""
        (term,), seen, responses = design.terms, mask(design), design.responses
        rows, holes = np.flatnonzero(seen.any(1)), np.argwhere(~seen & seen.any(1, keepdims=True))
        if not len(rows):
            raise Refusal("nothing is observed")
        columns = design.coefficients + len(holes) + 1
        check_size(
            seen.size * columns * (responses + 1) * responses // 2,
            f"{len(rows):,} related rows of {responses:,} responses and {columns:,} effects",
        )
        weights, (level, first) = weight_roots(design)[rows, 0] ** 2, classify(term.levels[rows])
        typical = np.exp(np.log(weights).mean())
        lengths = np.sqrt(np.bincount(level, weights / typical))
        spectrum = term.relatives.spectrum(term.levels[rows][first], lengths)
        others, roots = np.setdiff1d(np.arange(len(rows)), first), spectrum.roots
        shares = np.sqrt(weights / typical) / lengths[level]
        rotation = Eigenrotation(rows, level, shares, first, others, spectrum.vectors)

        mean = roots.sum() / len(rows)
        forward, own = np.full((1, 1), (mean * typical) ** 0.5), roots / mean
        null = np.append(own < _NULL, np.ones(min(len(others), 1), bool))
        floor = None if len(others) else own[~null].min() / 2
        slopes = Slopes(forward, 1 / forward, np.True_, np.float64(len(own) / len(rows)), floor)
        everything = np.ones((1, responses), bool)
        stack = _stack(own, len(rows))
        layout, reduction = lay_out(design, [slopes], rotation, [stack], everything, holes=holes)

        moved = 0 if len(others) else spectrum.floor
        noise = Columns.of(
            np.zeros((len(rows), 0)),
            [np.append(np.arange(len(first)), 0 * others)],
            [np.append(np.sqrt(roots - moved), 0 * others)[:, None]],
            responses,
        )
        return cls(
            layout,
            layout.columns.latent,
            reduction,
            errors_may_vanish=not len(others) and bool(spectrum.floor),
            fills_null=not len(others) and _fills(layout, null),
            null=null if null.any() else None,
            reach=_reach(term.relationship, spectrum, mean) if predicts else None,
            noise=noise,
            mixing=np.array([typical, moved * typical]),
        )

    @property
    def predicts(self) -> bool:
        return self.reach is not None

    @property
    def draws_statistics(self) -> bool:
        return not self.fills_null  # A fit's own `V` may then be singular.

    def restricting(self) -> Self:
        vanishing = self.errors_may_vanish or self.fills_null
        return super().restricting().replace(errors_may_vanish=vanishing)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> StrataProblem:
        return RelatedProblem(self, statistics, coefficients)

    def draw(self, key: Array, coefficients: Array, covs: Sequence[Array]) -> Array:
        """Raw data, (rows, responses), which are right where the design has a value."""
        reduction, dtype = self.reduction, coefficients.dtype
        own, moved = xp.asarray(self.mixing, dtype)
        weighted = [own * covs[0], covs[1] + moved * covs[0]]
        noise = self.noise.draw(key, np.zeros(len(covs[1]), dtype), weighted)
        noise = reduction.rotation.backward(noise, len(reduction.roots))
        fixed = xp.asarray(reduction.fixed, dtype)
        origin = self.layout.columns.orthonormal(coefficients)[reduction.latent :]
        means = product(fixed, origin.reshape(fixed.shape[1], -1)).reshape(noise.shape)
        return (means + noise) / xp.asarray(reduction.roots, dtype)


def _stack(roots: np.ndarray, rows: int) -> Stack:
    """A stratum for each eigenvalue, and then one for the contrasts within levels."""
    own, others = np.arange(len(roots)), np.arange(len(roots), rows)
    designs, pattern = [np.sqrt(roots).reshape(-1, 1, 1, 1)], np.zeros((len(own), 1), int)
    stack = Stack(designs, pattern, own, own[:, None], own, np.ones(len(own)))
    return joined([stack, errors_alone([1], 0 * others, others, np.ones(len(others)))])


def _fills(layout: Layout, null: np.ndarray) -> bool:
    """Whether `X` has full rank in the rows of the `null` strata."""
    fixed = layout.groups[0].fixed[null]
    fixed = fixed.reshape(-1, fixed.shape[2])
    return len(fixed) <= fixed.shape[1] and bool((np.linalg.eigvalsh(fixed @ fixed.T) > 0.01).all())


def _reach(matrix: np.ndarray, spectrum: Spectrum, mean: float) -> tuple[np.ndarray, np.ndarray]:
    """The `reach` of `RelatedStrata`, where the eigenvalues' sum over the rows is `mean`."""
    levels, lengths, roots, vectors = spectrum
    across, others = np.empty((len(matrix), len(levels))), np.ones(len(matrix), bool)
    across[levels], others[levels] = vectors * roots / lengths[:, None], False
    across[others] = (matrix[np.ix_(others, levels)] * lengths) @ vectors
    across *= (roots > 0) / mean**0.5
    return across, matrix.diagonal()
