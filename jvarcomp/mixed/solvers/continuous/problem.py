"""One data set in standard units, with its starts and its predicted effects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.linalg import log
from jvarcomp.linalg.stacked import diagonals, factorise_part, invert_definite, pool, product
from jvarcomp.mixed.solvers.continuous.blocks import (
    gather,
    same_code,
)
from jvarcomp.mixed.solvers.continuous.likelihood import ContinuousLikelihood
from jvarcomp.mixed.solvers.protocol import (
    Problem,
    Units,
)
from jvarcomp.mixed.solvers.strata.likelihood import Copies, Sample


class ContinuousProblem(Problem):
    """The values are taken about their least-squares fit, in units of what that leaves.

    Attributes:
        constants: (rows,), what the units and the weights add to each row's log density.
    """

    likelihood: ContinuousLikelihood

    def __init__(self, solver: Any, values: Array, observed: Any, centre: Any) -> None:
        columns, dtype, self._solver = solver.columns, values.dtype, solver
        weights = xp.asarray(
            np.ones(len(values)) if columns.weights is None else columns.weights, dtype
        )
        for mask in (columns.patterns.observed, observed):
            weights = weights if mask is None else weights * xp.asarray(mask[:, 0], dtype)
        seen, fitted = weights > 0, columns.free if centre is None else solver.restricted
        roots = xp.where(seen, xp.where(seen, weights, 1) ** 0.5, 0)[:, None]
        fixed, *slopes = (xp.asarray(x.vectors, dtype) * roots for x in columns.bases)
        forward, back = ([xp.asarray(x[i], dtype) for x in columns.bases] for i in (1, 2))
        origin = np.zeros(len(fitted), dtype) if centre is None else centre
        values = xp.where(seen, values, 0)[:, None] * roots
        self._rounding = 64 * float(np.finfo(dtype).eps) * abs(values).max()
        values = values - product(fixed, product(forward[0], origin[:, None]))
        pivots, inverse = factorise_part(stop_gradient(product(fixed.T, fixed)), fitted)
        step = stop_gradient(product(inverse.T, product(inverse, product(fixed.T, values))))
        values, count = (values - product(fixed, step))[:, 0], seen.astype(dtype).sum()
        unit = stop_gradient(((values * values).sum() / count) ** 0.5)
        self._is_independent = xp.concatenate(
            [pivots > 1e-6, *(x.independent for x in columns.bases)]
        ).all()

        groups, copies = [], []
        for group in solver.groups:
            group = group._replace(present=group.present & seen[group.rows])
            number, size = group.rows.shape
            own = gather(group, fixed), gather(group, values[:, None] / unit)[..., 0]
            copies.append(
                Copies(
                    np.ones(number, dtype),
                    np.arange(number),
                    *own,
                    np.zeros((number, size, size), dtype),
                )
            )
            groups.append(group)
        self.likelihood = ContinuousLikelihood(
            tuple(x / len(values) for x in columns.counts),
            Sample(tuple(copies), fitted, solver.restricted),
            groups,
            [[gather(group, x) for x in slopes] for group in groups],
            [[x[group.rows] for x in columns.codes] for group in groups],
        )
        restricted, identity = xp.asarray(solver.restricted), np.eye(2 * solver.arms, dtype=dtype)
        each = log(unit) + math.log(2 * math.pi) / 2
        self.constants = xp.where(seen, log(xp.where(seen, weights, 1)) / 2 - each, 0)
        volumes = log(diagonals(back[0][None])[0]) + each
        offset = self.constants.sum() + xp.where(restricted, volumes, 0).sum()
        self.units = Units(
            tuple(x / unit for x in (*forward[1:], identity)),
            tuple(x * unit for x in (*back[1:], identity)),
            origin + product(back[0], step)[:, 0],
            back[0] * unit,
            offset,
        )

    def starts(self) -> list[list[Array]]:
        """Large terms with a weak correlation, and none with a strong one, can both be maxima."""
        *sizes, arms = (len(x) for x in self.units.forward)
        dtype, points = self.units.offset.dtype, []
        for share, neighbours in (0.5, 0.2), (0, 0.8):
            correlation = neighbours ** (1 / self._solver.typical_lag)
            errors = np.kron(np.eye(arms // 2), [[1, correlation], [correlation, 1]]) * (1 - share)
            points.append([x.astype(dtype) for x in (*(share * np.eye(n) for n in sizes), errors)])
        return points

    def is_valid(self, covs: Sequence[Array]) -> Array:
        deviations = diagonals(covs[-1][None]) ** 0.5 * self.units.back[-1][0, 0]
        return self._is_independent & (deviations > self._rounding).all()

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        coefficients = self.likelihood.profile(covs).coefficients
        residual = xp.concatenate([-coefficients, np.ones(1, coefficients.dtype)])[None, :, None]
        return [
            product(cov[None], product(sums[..., len(cov) :], residual))[..., 0]
            for cov, sums in zip(covs, self._level_products(covs), strict=False)
        ]

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        found, spread = [], self.likelihood.profile(covs).covariance[None]
        for cov, sums in zip(covs, self._level_products(covs), strict=False):
            own, fixed = sums[..., : len(cov)], sums[..., len(cov) : -1]
            seen = own - product(product(fixed, spread), fixed.mT)
            found.append(cov[None] - product(product(cov[None], seen), cov[None]))
        return found

    def _level_products(self, covs: Sequence[Array]) -> list[Array]:
        """For each term, `Z' V^-1 [Z, X, y]` with the columns `Z` of each level in turn."""
        likelihood, counts = self.likelihood, self._solver.columns.counts
        found: list[Array] = [0] * len(counts)
        for group, block in enumerate(likelihood.blocks(covs)):
            inverse, copies = invert_definite(block)[0], likelihood.sample.groups[group]
            data = product(inverse, xp.concatenate([copies.fixed, copies.values[..., None]], 2))
            for term, slopes in enumerate(likelihood.slopes[group]):
                codes = likelihood.codes[group][term]
                right = xp.concatenate(
                    [product(xp.where(same_code(codes), inverse, 0), slopes), data], 2
                )
                rows = (slopes[..., None] * right[:, :, None]).reshape(
                    codes.size, slopes.shape[2], -1
                )
                found[term] = found[term] + pool(rows, codes.reshape(-1), counts[term])
        return found
