"""One data set's strata, as the search and the inference see them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import product
from jvarcomp.mixed.columns import kron
from jvarcomp.mixed.solvers.protocol import Derivatives, Likelihood, Problem, Profiled, Units
from jvarcomp.mixed.solvers.strata.blocks import Blocks, FactoredChanges
from jvarcomp.mixed.solvers.strata.layout import Layout, Slopes
from jvarcomp.mixed.solvers.strata.likelihood import Changes, Copies, DenseChanges, Sample
from jvarcomp.mixed.solvers.strata.reduction import Statistics

# Past so many directions it is cheaper not to write out a block's derivative along each.
_MANY_DIRECTIONS = 16


class StrataLikelihood(Likelihood):
    """A `Sample`, whose blocks are linear in the components."""

    sample: Sample = leaf()
    blocks: tuple[Blocks, ...] = leaf()
    slopes: tuple[Slopes, ...] = leaf()

    def at(self, covs: Sequence[Array]) -> list[Array]:
        """Each group's blocks `S_k`."""
        return [x.at(covs) for x in self.blocks]

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self.sample.profile(self.at(covs))

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        changes: Changes
        if sum(map(len, directions)) > _MANY_DIRECTIONS:
            scales = self.scales(stop_gradient(covs))
            changes = FactoredChanges.of(self.blocks, directions, scales)
        else:
            changes = DenseChanges([x.along(directions) for x in self.blocks])
        return self.sample.differentiate(self.at(covs), changes, second)

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, noise = covs
        size, dtype, scales = len(noise), noise.dtype, []
        for cov, slopes in zip(terms, self.slopes, strict=True):
            if slopes.floor is not None:
                own = sum(cov[i : i + size, i : i + size] for i in range(0, len(cov), size))
                noise = noise + xp.asarray(slopes.floor, dtype) * own
        for cov, slopes in zip(terms, self.slopes, strict=True):
            share = xp.asarray(slopes.levels_per_row, dtype) * np.eye(len(cov) // size, dtype=dtype)
            scales.append(cov + kron(share, noise))
        return [*scales, noise]


class StrataProblem(Problem):
    """One data set's `statistics`. Any `coefficients` that are not `restricted` are held."""

    likelihood: StrataLikelihood

    def __init__(
        self, layout: Layout, restricted: Any, statistics: Statistics, coefficients: Any
    ) -> None:
        self._layout, self._statistics, self._dtype = layout, statistics, statistics.unit.dtype
        columns, (origin, unit, *_) = layout.columns, statistics
        restricted, fitted = xp.asarray(restricted), xp.asarray(columns.free)
        # What keeps each column's length near one, when each response has its own unit.
        lengths = 1 / (self._cast(columns.shares) / unit[None]).sum(1)
        if coefficients is not None:
            shift = xp.where(restricted, 0, columns.orthonormal(coefficients) - origin)
            origin, fitted = origin + shift, restricted

        groups = []
        for index, group in enumerate(layout.groups):
            fixed, values = self._cast(group.fixed), statistics.values[index]
            if len(unit) > 1:
                row_units = xp.concatenate([unit] * (fixed.shape[1] // len(unit)))
                fixed = fixed * (lengths[None] / row_units[:, None])[None]
            if coefficients is not None:
                values = values - product(fixed, (shift / lengths)[None, :, None])[..., 0]
            counts = self._cast(group.counts).sum(1)
            groups.append(Copies(counts, group.stratum, fixed, values, statistics.scatters[index]))
        sample = Sample(tuple(groups), fitted, restricted)
        blocks = tuple(x.blocks for x in layout.groups)
        self.likelihood = StrataLikelihood(sample, blocks, layout.slopes)
        self.units = self._units(origin, lengths, restricted & ~xp.asarray(columns.latent))

    def starts(self) -> list[list[Array]]:
        """The scatter of each term's levels' own estimates, and that of the strata of errors alone.

        That overstates the terms. Unbalanced data can have two maxima, so a second start has none.
        """
        groups, layout = stop_gradient(self.likelihood.sample.groups), self._layout
        totals = [x.scatter + x.squares(x.values[..., None]) for x in groups]
        counts, components = [x.counts for x in groups], range(len(layout.slopes) + 1)
        *terms, total = (self._moments(index, totals, counts)[0] for index in components)
        scatters, freedom = [], []
        for copies, group in zip(groups, layout.groups, strict=True):
            alone = self._cast(group.blocks.errors_alone)
            scatters.append(copies.scatter * alone[:, None, None])
            freedom.append(self._cast(group.freedom) * alone)
        errors, is_seen = self._moments(-1, scatters, freedom)
        errors = xp.where(is_seen, errors + float(np.finfo(self._dtype).eps) * total, total / 4)
        # Shrinking the correlations keeps the errors' definite however few rows there are.
        shrinking = (0.95 + 0.05 * np.eye(len(errors))).astype(self._dtype)
        first = [*terms, errors * shrinking]
        if layout.is_balanced or not terms:
            return [first]
        return [first, [*map(xp.zeros_like, terms), total * shrinking]]

    def is_valid(self, covs: Sequence[Array]) -> Array:
        if self.likelihood.errors_may_vanish:
            covs = self.likelihood.scales(covs)
        noise = covs[-1][None]
        own = stacked.diagonals(stacked.factorise(noise)[0])[0] ** 2
        cancelled = 64 * float(np.finfo(self._dtype).eps) * stacked.diagonals(noise)[0]
        valid = (own > self._statistics.rounding**2 + cancelled).all()
        for slopes in self._layout.slopes:
            valid = valid & slopes.independent
        return valid & self._layout.columns.independent

    def _cast(self, array: Any) -> Array:
        return xp.asarray(array, self._dtype)

    def _units(self, origin: Array, lengths: Array, integrated: Array) -> Units:
        layout, unit = self._layout, self._statistics.unit
        counts, back = self._cast(layout.value_counts).sum(0), self._cast(layout.columns.back)
        spare = counts.sum() - integrated.astype(self._dtype).sum()
        offset = (
            self._cast(layout.log_roots).sum()
            - (counts * log(unit)).sum()
            + xp.where(integrated, log(lengths), 0).sum()
            + xp.where(integrated.any(), self._cast(layout.columns.log_volume), 0)
            - spare * (math.log(2 * math.pi) / 2)
        )
        return Units(*layout.maps(unit), (back * origin[None]).sum(1), back * lengths[None], offset)

    def _moments(
        self, index: int, scatters: Sequence[Array], counts: Sequence[Array]
    ) -> tuple[Array, Array]:
        """The component that alone would explain these scatters, and whether they bear on it."""
        sums: Any = 0
        weights: Any = 0
        for blocks, scatter, count in zip(self.likelihood.blocks, scatters, counts, strict=True):
            design = self._cast(blocks.designs[index])
            applied = product(scatter, design.reshape(*design.shape[:2], -1))
            rows = design.reshape(-1, design.shape[3])
            sums = sums + product(rows.T, applied.reshape(rows.shape))
            weights = weights + (count[:, None] * ((design * design).sum(1) ** 2).sum(1)).sum(0)
        roots = xp.where(weights > 0, weights, 1) ** 0.5
        return (sums + sums.T) / (2 * roots[:, None] * roots[None]), (weights > 0.5).all()
