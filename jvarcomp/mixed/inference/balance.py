"""What is exact in a mixed model's design.

A balanced design is known by what it does, and not by how it looks. One step of Fisher scoring
estimates a variance from any start. If that estimate is a mean square, then neither it nor its
degrees of freedom depend on the start. So two arbitrary starts, on arbitrary data, settle it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed.uncertainty import generalised_inverse

# Numbers that agree to this relative error at two arbitrary starts are taken to be equal.
_TOLERANCE = 1e-7


class MeanSquares(NamedTuple):
    """Independent mean squares on `df` (strata,), expected to be `multiples @ variances`."""

    multiples: np.ndarray
    df: np.ndarray


class _Probe(NamedTuple):
    """Arbitrary components' `entries`, the `expansion` there, and its inverse information."""

    entries: np.ndarray
    expansion: Any
    covariance: np.ndarray


def is_whole(df: np.ndarray) -> np.ndarray:
    """Whether each is an integer, but for rounding."""
    return np.abs(df - np.round(df)) < _TOLERANCE * np.minimum(df, 1e4)


class Balance:
    """The exact tests of a design, with this mask (rows, responses) of `observed` values."""

    def __init__(self, model: Any, observed: Any = None) -> None:
        self._model, self.observed = model, observed

    def is_exact(self, contrasts: np.ndarray) -> np.ndarray:
        """For each row, whether its estimate over the root of a mean square has Student's law."""
        if not self._probes:
            return np.zeros(len(contrasts), bool)
        found = []
        for _, expansion, covariance in self._probes:
            variance = np.sum(contrasts @ expansion.covariance * contrasts, -1)
            slopes = np.sum(contrasts @ expansion.slopes * contrasts, -1)
            square = variance + expansion.score @ covariance @ slopes
            df = 2 * variance**2 / np.sum(covariance @ slopes * slopes, 0)
            found.append((contrasts @ expansion.coefficients, square, df, variance))
        (estimate, square, df, variance), other = found
        scales = np.sqrt(variance), square, df
        changes = np.abs(np.subtract((estimate, square, df), other[:3]))
        return (changes < _TOLERANCE * np.array(scales)).all(0) & is_whole(df)

    def has_exact_test(self, contrasts: np.ndarray) -> bool:
        """Whether the rows have an F test together: each is exact, on the same mean square."""
        if not any(x.count for x in self._model.structures):  # The covariance is known.
            return True
        if not self.is_exact(contrasts).all():
            return False
        one, other = (contrasts @ x.expansion.covariance @ contrasts.T for x in self._probes)
        ratio = np.linalg.solve(one, other)
        return bool(np.ptp(np.linalg.eigvals(ratio).real) < _TOLERANCE * ratio[0, 0])

    @functools.cached_property
    def mean_squares(self) -> MeanSquares | None:
        """The strata, if there is just one for each component and all those are variances."""
        model = self._model
        if not all(x.dimension == x.count == 1 for x in model.structures):
            return None
        if any(x.rank == 0 for x in model.terms):
            return None
        if any(x.relationship is not None for x in model.terms):
            return None
        if any(np.ptp(np.unique(x.levels, return_counts=True)[1]) for x in model.terms):
            return None
        if not self._probes:
            return None
        # At each start the information is a sum over the strata, of one outer product for each.
        (entries, first), (others, second) = map(_information, self._probes)
        root = np.linalg.cholesky(first)
        turn = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, second).T))
        multiples = (root @ turn.eigenvectors).T
        df = 2 * (multiples @ entries) ** 2
        squares = [
            multiples @ (x + probe.expansion.score @ probe.covariance @ probe.expansion.directions)
            for x, probe in zip((entries, others), self._probes, strict=True)
        ]
        again = 2 * turn.eigenvalues * (multiples @ others) ** 2
        if not (
            is_whole(df).all() and np.allclose((df, squares[0]), (again, squares[1]), _TOLERANCE, 0)
        ):
            return None
        multiples = multiples / multiples[:, -1:]
        return MeanSquares(np.where(np.abs(multiples * entries) > 1e-6, multiples, 0), df.round())

    @functools.cached_property
    def _probes(self) -> list[_Probe]:
        """Two of them, or none if the solver has no expected information."""
        model, rng = self._model.replace(method="reml"), np.random.default_rng(0)
        rows, responses = len(model.fixed), model.responses
        weight = 1 if model.design.weights is None else np.mean(model.design.weights)

        def arbitrary(structure: Any, design: Any) -> np.ndarray:
            """A covariance of ordinary size for effects that multiply these columns."""
            root: Any = np.eye(structure.dimension)
            if design is not None:
                triangle = np.linalg.qr(design / rows**0.5, mode="r")
                root = np.kron(np.linalg.inv(triangle), np.eye(responses))
            root = root @ rng.normal(size=(len(root), 2 * len(root) + 2))
            return structure.matrix(structure.parameters(root @ root.T / root.shape[1]))

        def probe() -> _Probe:
            pairs = zip(model.structures, model.terms, strict=False)
            covs = [arbitrary(x, term.design) * (term.rank != 0) / weight for x, term in pairs]
            covs.append(arbitrary(model.structures[-1], None))
            expansion = estimator.expand(covs, statistics, whiten=True)
            is_free = estimator.bounds[estimator.owners] > 0
            covariance = generalised_inverse(expansion.expected * np.outer(is_free, is_free))
            entries = np.concatenate([x[np.tril_indices(len(x))] for x in covs])
            return _Probe(entries, expansion, covariance)

        with on_numpy():
            if model.estimator.solver.is_averaged:
                return []
            stats = model.reduce(rng.normal(size=(rows, responses)) / np.sqrt(weight))
            estimator, statistics = model.prepare(stats._replace(observed=self.observed))
            return [probe(), probe()]


def _information(probe: _Probe) -> tuple[np.ndarray, np.ndarray]:
    """The variances, and the information about them in their own units."""
    units = np.diagonal(probe.expansion.directions)
    return probe.entries, probe.expansion.expected / np.outer(units, units)
