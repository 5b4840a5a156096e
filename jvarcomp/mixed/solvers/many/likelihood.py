"""The likelihood of each reduced response, and its derivatives in the variances.

With V0 the covariance of the leading term and the errors, D the leading term's at a unit of
variance, and C the dense columns, everything follows from three small matrices: C' V0^-1 C, and
the same with one and with two factors V0^-1 D. V is linear in the variances, so the derivatives
in the errors' follow from those in the terms' and in a common factor of all.
"""

import numpy as np

from jvarcomp.mixed.solvers.many.reduction import Reduced, Reduction, inverse_factor
from jvarcomp.optimise.surface import Local


class Point:
    """The likelihood at these `variances` (responses, terms and residual), in standard units.

    Attributes:
        value: the log-likelihood, but for its constant.
        spare: the observations, less the coefficients that are integrated out.
    """

    def __init__(
        self, design: Reduction, reduced: Reduced, variances: np.ndarray, restricted: bool
    ) -> None:
        self._members, self._lead, self._flooring = design.members, design.lead, design.flooring
        self._variances = variances = variances @ design.flooring
        self._crossed = crossed = design.members.shape[1]
        roots, between, noise = reduced.roots, reduced.between, variances[:, -1:]
        weights = 1 / (noise + variances[:, design.lead, None] * roots)
        self._leverages = roots * weights
        self._weighted, self._between = between * weights[:, None], between
        self._gram = self._weighted @ between.mT + reduced.within / noise[..., None]

        spreads = np.ones(between.shape[:2])
        spreads[:, :crossed] = np.sqrt(variances @ design.members)
        matrix = self._gram * (spreads[:, :, None] * spreads[:, None])
        matrix += np.diag(np.arange(between.shape[1]) < crossed)
        inverse, pivots = inverse_factor(matrix)
        # Its rows whiten the random columns, then the fixed ones, and then the response.
        self._whitener = inverse * spreads[:, None]
        self._residual = self._whitener[:, -1, :, None] * pivots[:, -1:, None]
        self._integrated = between.shape[1] - 1 if restricted else crossed

        self.spare = reduced.rows - (self._integrated - crossed)
        self._square = pivots[:, -1] ** 2
        log_det = (reduced.rows - roots.shape[1]) * np.log(noise[:, 0]) - np.log(weights).sum(1)
        self.value = -(log_det + self._square) / 2 - np.log(pivots[:, : self._integrated]).sum(1)

    def local(self, units: np.ndarray) -> Local:
        """The derivatives for a change of these `units` in each variance."""
        once = self._weighted * self._leverages[:, None]
        twice = once * self._leverages[:, None]
        self._once, self._twice = once @ self._between.mT, twice @ self._between.mT
        # A change in the errors' variance is one in the common factor, less one in each term.
        self._change = change = units[:, :, None] * self._flooring
        change[:, :, -1] /= self._variances[:, -1:]
        change[:, :, :-1] -= change[:, :, -1:] * self._variances[:, None, :-1]

        traces, products = self._traces()
        first, second = self._forms(self._residual)
        first, second = first[:, :, 0, 0], second[:, :, 0, :, 0]
        first[:, -1] = self._square
        second[:, -1] = second[:, :, -1] = first
        score = (change @ (first - traces)[..., None])[..., 0] / 2
        expected = change @ products @ change.mT / 2
        return Local(self.value, score, expected, change @ second @ change.mT - expected)

    @property
    def coefficients(self) -> np.ndarray:
        """Those of the orthonormal fixed columns."""
        return -self._residual[:, self._crossed : -1, 0]

    def spreads(self, back: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance of `back @ coefficients`, its slopes, and Kenward and Roger's inflation.

        They are in the coordinates of the last call of `local`.
        """
        fixed = slice(self._crossed, -1)
        rows, count = self._whitener[:, fixed], len(back)
        half = rows[:, :, fixed] @ back.T
        covariance, change = half.mT @ half, self._change
        first, second = self._forms(rows.mT @ half)
        first[:, -1] = covariance
        total, size = change.shape[:2]
        slopes = change @ first.reshape(total, size, count**2)
        second = (change @ second.reshape(total, size, count * size * count)).reshape(second.shape)
        second = change[:, None] @ second.swapaxes(2, 3).reshape(total, size, size, count**2)
        return (
            covariance,
            slopes.reshape(first.shape),
            second.reshape(total, size, size, count, count),
        )

    def _traces(self) -> tuple[np.ndarray, np.ndarray]:
        """tr(P Vi) and tr(P Vi P Vj), where P is the precision of what is not integrated out."""
        members, lead, crossed = self._members, self._lead, self._crossed
        rows, leverages = self._whitener[:, : self._integrated], self._leverages
        taken = rows @ self._gram[:, :, :crossed]
        left = self._gram[:, :crossed, :crossed] - taken.mT @ taken
        residuals = np.eye(rows.shape[2], crossed) - rows.mT @ taken
        traces = left.diagonal(0, 1, 2) @ members.T
        products = members @ (left * left) @ members.T
        across = np.einsum("bij,bij->bj", self._once @ residuals, residuals) @ members.T
        products[:, lead] = products[:, :, lead] = across

        once = rows @ self._once @ rows.mT
        whole = self._gram.diagonal(0, 1, 2)[:, :crossed] @ members.T
        whole[:, lead] = leverages.sum(1)
        traces[:, lead], traces[:, -1] = whole[:, lead] - np.einsum("bii->b", once), self.spare
        products[:, lead, lead] = (
            np.vecdot(leverages, leverages)
            - 2 * np.einsum("bij,bij->b", rows @ self._twice, rows)
            + np.einsum("bij,bij->b", once, once)
        )
        products[:, -1] = products[:, :, -1] = traces
        # A term that the fixed effects absorb has only rounding error for its information.
        traces[traces <= 1e-10 * whole] = np.nan
        return traces, products

    def _forms(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E' Vi E (terms, k, k) and E' Vi P Vj E (terms, k, terms, k), for E = V0^-1 C `vectors`.

        Here P removes the fixed effects under either method. The residual's place is left zero.
        """
        members, lead, crossed = self._members, self._lead, self._crossed
        (total, width, count), size = vectors.shape, len(members)
        sums = self._gram[:, :crossed] @ vectors
        parts = (members.T[:, :, None] * sums[:, :, None]).reshape(total, crossed, size * count)
        own, once = slice(lead * count, (lead + 1) * count), self._once @ vectors
        pushed = self._gram[:, :, :crossed] @ parts
        pushed[:, :, own] = once
        first, second = parts.mT @ sums, parts.mT @ pushed[:, :crossed]
        first[:, own] = vectors.mT @ once
        second[:, own] = second[:, :, own].mT
        second[:, own, own] = vectors.mT @ self._twice @ vectors
        taken = self._whitener[:, : width - 1] @ pushed
        second -= taken.mT @ taken
        return first.reshape(total, size, count, count), second.reshape(total, *(size, count) * 2)
