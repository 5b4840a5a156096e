"""The likelihood and its derivatives, from Henderson's equations."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jvarcomp.linalg import stacked
from jvarcomp.mixed.solvers.protocol import Derivatives, Likelihood, Profiled
from jvarcomp.mixed.solvers.sparse.directions import Directions
from jvarcomp.mixed.solvers.sparse.equations import Equations, Levels
from jvarcomp.mixed.solvers.sparse.henderson import Data, Henderson

MOST_DIRECTIONS = 64
"""With more directions than this, the information is always the average one."""

# The fixed effects absorb a direction if they leave no more than this share of its trace.
_ABSORBED = 1e-10
# The step of a difference, as a share of a component's scale. It balances the errors of rounding
# and of truncation, which are then about a millionth of the result.
_STEP = 1e-7


class SparseLikelihood(Likelihood):
    """Under REML if `is_restricted`. Every coefficient that the `data` has is estimated.

    The score is exact, and so is the average of the expected and the observed information. Unless
    it `is_averaged`, one more factorisation for each direction tells those two apart.
    """

    equations: Equations
    data: Data
    is_restricted: bool
    is_averaged: bool

    @property
    def errors_may_vanish(self) -> bool:
        """One level's variance may, if the terms vary between all its rows."""
        return self.data.levels is not None

    def for_search(self) -> tuple[Self, Self]:
        return self.replace(is_averaged=True), self.replace(is_averaged=False)

    def profile(self, covs: Sequence[np.ndarray]) -> Profiled:
        return self._profiled(Henderson(self.equations, self.data, covs))

    def differentiate(
        self, covs: Sequence[np.ndarray], directions: Sequence[np.ndarray], second: bool = False
    ) -> Derivatives:
        solved = Henderson(self.equations, self.data, covs)
        profiled = self._profiled(solved)
        residual, covariance = np.append(-profiled.coefficients, 1), profiled.covariance
        along = Directions(self.equations.terms, self.data, directions, solved.weighted())
        forms, count = along.forms(), len(residual)
        first, pushed = forms[:, :-1, :-1], forms[:, :-1] @ residual
        # The last combination is the residuals, and any before it are the fixed design's columns.
        combinations = residual[:, None]
        is_averaged = self.is_averaged or len(forms) > MOST_DIRECTIONS
        has_second = second and not is_averaged
        if has_second:
            combinations = np.c_[np.eye(count, count - 1), residual]
        squares = solved.products_of(along.variates(combinations))
        squares = squares.reshape((len(forms), combinations.shape[1]) * 2).swapaxes(1, 2)
        average = _symmetric(squares[..., -1, -1] - pushed @ covariance @ pushed.T) / 2

        traces = along.traces(*solved.gradients())
        beyond = traces - np.tensordot(first, covariance)
        own = beyond if self.is_restricted else traces
        del solved  # Its factor is the largest array, and `_expected` makes more of them.
        expected = average if is_averaged else self._expected(covs, directions, own)
        return Derivatives(
            profiled,
            (forms @ residual @ residual - own) / 2,
            expected,
            2 * average - expected,
            first,
            squares[..., :-1, :-1] if has_second else None,
            beyond <= _ABSORBED * traces,
        )

    def scales(self, covs: Sequence[np.ndarray]) -> list[np.ndarray]:
        errors, scales = self.data.errors(covs), []
        noise = errors
        if self.data.levels is not None:
            noise = errors.diagonal().mean().reshape(1, 1)
            errors = errors + noise * np.eye(len(errors))
        for cov, term in zip(covs, self.equations.terms, strict=False):
            share = min(1, term.count / len(term.codes))
            scales.append(cov + np.kron(np.eye(term.slopes), noise) * share)
        return [*scales, errors]

    def effects(self, covs: Sequence[np.ndarray], terms: Sequence[Levels]) -> list[np.ndarray]:
        """`(K ⊗ G) Z' V^-1 e`, which reaches individuals of the `terms` that the equations lack."""
        solved = Henderson(self.equations, self.data, covs)
        weighted = solved.weighted() @ np.append(-self._profiled(solved).coefficients, 1)
        return [
            term.related(term.sums(design, weighted)).reshape(term.count, -1) @ cov
            for term, design, cov in zip(terms, self.data.designs, covs, strict=False)
        ]

    def effect_covariances(self, covs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Those of the prediction errors of the equations' levels."""
        solved = Henderson(self.equations, self.data, covs)
        return solved.effect_covariances(self._profiled(solved).covariance)

    def _profiled(self, solved: Henderson) -> Profiled:
        products = solved.products
        root, inverse = (x[0] for x in stacked.factorise(products[None, :-1, :-1]))
        half = inverse @ products[:-1, -1]
        value = -(solved.log_det + products[-1, -1] - half @ half) / 2
        if self.is_restricted:
            value = value - np.log(root.diagonal()).sum()
        return Profiled(value, half @ inverse, inverse.T @ inverse)

    def _traces(self, covs: Sequence[np.ndarray], directions: Sequence[np.ndarray]) -> np.ndarray:
        """`tr(V^-1 V_i)`, or under REML `tr(P V_i)`."""
        solved = Henderson(self.equations, self.data, covs)
        along = Directions(self.equations.terms, self.data, directions, solved.weighted())
        traces = along.traces(*solved.gradients())
        if not self.is_restricted:
            return traces
        return traces - np.tensordot(along.forms()[:, :-1, :-1], self._profiled(solved).covariance)

    def _expected(
        self, covs: Sequence[np.ndarray], directions: Sequence[np.ndarray], traces: np.ndarray
    ) -> np.ndarray:
        """The expected information: half the rate at which the `traces` fall, by differences."""
        if not np.isfinite(traces).all():
            return np.full((len(traces),) * 2, np.nan)
        # Variances far above the errors' leave the traces fewer digits, and need a longer step.
        step = _STEP * (max(x.max() for x in covs) / self.data.errors(covs).diagonal().min()) ** 0.5
        scales = self.scales(covs)
        whitening = [stacked.factorise(x[None])[1][0] for x in scales]
        pairs = zip(covs, whitening, strict=True)
        if any(len(x) > 1 and np.linalg.eigvalsh(y @ x @ y.T)[0] < step for x, y in pairs):
            # Start just inside the boundary, so that no step leaves the semidefinite matrices.
            covs = [x + step * y for x, y in zip(covs, scales, strict=True)]
            traces = self._traces(covs, directions)
        rows = []
        for index, (own, inverse) in enumerate(zip(directions, whitening, strict=True)):
            for direction in own:
                size = np.linalg.norm(inverse @ direction @ inverse.T) or 1
                length = np.copysign(step / size, np.trace(direction))
                moved = [*covs[:index], covs[index] + length * direction, *covs[index + 1 :]]
                rows.append((traces - self._traces(moved, directions)) / (2 * length))
        return _symmetric(np.array(rows))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
