"""The likelihood of the covariances, with the fixed effects profiled or integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import factorise_part, product
from jvarcomp.mixed.columns import kron
from jvarcomp.mixed.solvers.elimination.errors import Errors
from jvarcomp.mixed.solvers.elimination.passes import Passes
from jvarcomp.mixed.solvers.elimination.plan import Plan
from jvarcomp.mixed.solvers.elimination.products import inner, summed
from jvarcomp.mixed.solvers.protocol import Derivatives, Likelihood, Profiled, is_absorbed


class EliminationLikelihood(Likelihood):
    """Data in standard units, as a function of the terms' covariances and the errors'.

    Attributes:
        shifts: for each chained term, what was taken out of the later columns at each level.
        fitted, restricted: the coefficients that are estimated, and the first of those, which
            are integrated out. The others are zero.
        shape: the matrix of which the errors' covariance is a multiple, or None if it is free.
    """

    rows: int
    plan: Plan = leaf()
    errors: Errors = leaf()
    shifts: tuple[Array, ...] = leaf()
    fitted: Array = leaf()
    restricted: Array = leaf()
    shape: Any = leaf()

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *covs, errors = covs
        noise, scales = self.spread(errors), []
        for cov, count in zip(covs, self.plan.counts, strict=True):
            scales.append(cov + repeated(noise, len(cov) // len(noise)) * (count / self.rows))
        return [*scales, errors]

    def spread(self, errors: Array) -> Array:
        """The covariance of a row's errors, from their matrix in the search."""
        return errors if self.shape is None else errors * self.shape[(None,) * (errors.ndim - 2)]

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self._profile(self._passes([x[None] for x in covs]))[0]

    def predict(self, covs: Sequence[Array], relatives: Any, errors: bool) -> list[Array]:
        """Each term's effects, or else their errors' covariances, with the coefficients fitted."""
        passes = self._passes([x[None] for x in covs])
        profile, _ = self._profile(passes)
        given = _with_data(profile.covariance), _residual(profile.coefficients)
        return passes.predictions(*given, relatives or [None] * len(self.plan.sizes), errors)

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        expansions = [xp.concatenate([x[None], y]) for x, y in zip(covs, directions, strict=True)]
        passes = self._passes(expansions)
        (profile, integrated), count = self._profile(passes), len(self.fitted)
        residual, depth = _residual(profile.coefficients)[:, None], len(passes.traces)
        vectors = residual
        if second:
            vectors = xp.concatenate([np.eye(count + 1, count, dtype=residual.dtype), residual], 1)
        traces, squares = passes.curvature(_with_data(integrated), vectors)
        squares = squares.reshape(depth, vectors.shape[1], depth, -1)

        # `forms` is `D' V^-1 V_i V^-1 D`, `pushed` is that times `(-b, 1)`, and `first` is `P_i`.
        forms = passes.cross[:, 1:].swapaxes(0, 1)
        pushed, first = product(forms, residual[None])[..., 0], forms[:, :-1, :-1]
        taken = product(integrated[None], first)
        left = passes.traces - _trace(taken)
        score = ((pushed * residual.T).sum(1) - left) / 2
        taken = taken.swapaxes(0, 1)[None]
        expected = (traces + inner(taken, taken.swapaxes(1, 3))) / 2
        pushed = pushed[:, :-1]
        explained = product(product(pushed, profile.covariance), pushed.T)
        twice_average = squares[:, -1, :, -1] - explained

        beyond = passes.traces - (profile.covariance[None] * first).sum((1, 2))
        absorbed = is_absorbed(beyond, passes.first_traces)

        order = _order(self.plan, [len(x) for x in directions])
        expected, twice_average = (x[order][:, order] for x in (expected, twice_average))
        products = squares[order][:, :-1, order, :-1].swapaxes(1, 2) if second else None
        return Derivatives(
            profile,
            score[order],
            expected,
            twice_average - expected,
            first[order],
            products,
            absorbed[order],
        )

    def _passes(self, expansions: list[Array]) -> Passes:
        return Passes(
            self.plan, self.errors, self.shifts, [*expansions[:-1], self.spread(expansions[-1])]
        )

    def _profile(self, passes: Passes) -> tuple[Profiled, Array]:
        """Also the covariance of the restricted coefficients, given the others."""
        matrix, fitted = passes.cross[:, 0], self.fitted
        root, inverse = factorise_part(matrix[:-1, :-1], fitted)
        half = (inverse * matrix[-1:, :-1]).sum(1)
        logs = xp.where(self.restricted, log(root), 0).sum()
        value = -logs - (passes.log_det + matrix[-1, -1] - (half * half).sum()) / 2
        part = xp.where(self.restricted[:, None], inverse, 0)
        covariance, integrated = (summed(x[None], x[None]) for x in (inverse, part))
        return Profiled(value, (inverse * half[:, None]).sum(0), covariance), integrated


def repeated(matrix: Array, copies: int) -> Array:
    """The block diagonal matrix of so many copies."""
    return matrix if copies == 1 else kron(np.eye(copies, dtype=matrix.dtype), matrix)


def _with_data(covariance: Array) -> Array:
    """The coefficients' covariance, with a row and a column of zeros for the data."""
    zeros = np.zeros((len(covariance) + 1, 1), covariance.dtype)
    return xp.concatenate([xp.concatenate([covariance, zeros[1:].T]), zeros], 1)


def _residual(coefficients: Array) -> Array:
    return xp.concatenate([-coefficients, np.ones(1, coefficients.dtype)])


def _trace(matrices: Array) -> Array:
    return stacked.diagonals(matrices).sum(1)


def _order(plan: Plan, counts: Sequence[int]) -> np.ndarray:
    """Each direction's place in the order of the work, given how many each component has."""
    work = (len(counts) - 1, *plan.chain, *plan.crossed)
    return np.argsort(np.repeat(work, [counts[i] for i in work]), kind="stable")
