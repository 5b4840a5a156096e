"""What is exact in a mixed model's design.

A balanced design is known by what it does, and not by how it looks. One step of Fisher scoring
estimates a variance from any start. If that estimate is a mean square, then neither it nor its
degrees of freedom depend on the start. So two arbitrary starts, on arbitrary data, settle it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed import Mixed, MixedParams, MixedStats

_TOLERANCE = 1e-7


class MeanSquares(NamedTuple):
    """Independent mean squares on `df` (strata,), expected to be `multiples @ variances`."""

    multiples: np.ndarray
    df: np.ndarray


class _Probe(NamedTuple):
    entries: np.ndarray
    expansion: Any
    covariance: np.ndarray


def is_whole(df: np.ndarray) -> np.ndarray:
    return np.abs(df - np.round(df)) < _TOLERANCE * np.minimum(df, 1e4)


class Balance:
    """The exact tests of a design, with this mask (rows, responses) of `observed` values."""

    def __init__(self, model: Mixed, observed: Any = None) -> None:
        self._model, self._observed = model, observed

    def is_exact(self, contrasts: np.ndarray) -> np.ndarray:
        """For each row, whether its estimate over the root of a mean square has Student's law."""
        found = []
        for _, expansion, covariance in self._probes:
            variance = np.sum(contrasts @ expansion.covariance * contrasts, -1)
            slopes = np.sum(contrasts @ expansion.slopes * contrasts, -1)
            square = variance + expansion.score @ covariance @ slopes
            df = 2 * variance**2 / np.sum(covariance @ slopes * slopes, 0)
            found.append((contrasts @ np.ravel(expansion.coefficients), square, df, variance))
        (estimate, square, df, variance), other = found
        scales = np.sqrt(variance), square, df
        changes = np.abs(np.subtract((estimate, square, df), other[:3]))
        return (changes < _TOLERANCE * np.array(scales)).all(0) & is_whole(df)

    def share_error(self, contrasts: np.ndarray) -> bool:
        """Whether the covariance of these rows' estimates is known but for one factor."""
        one, other = (contrasts @ x.expansion.covariance @ contrasts.T for x in self._probes)
        ratio = np.linalg.solve(one, other)
        return bool(np.ptp(np.linalg.eigvals(ratio).real) < _TOLERANCE * ratio[0, 0])

    @functools.cached_property
    def mean_squares(self) -> MeanSquares | None:
        """The strata, if there is just one for each component and all those are variances."""
        model = self._model
        if len(model.entries) > len(model.names) or any(x.rank == 0 for x in model.terms):
            return None
        if any(x.relationship is not None for x in model.terms):
            return None
        if any(np.ptp(np.unique(x.levels, return_counts=True)[1]) for x in model.terms):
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
        model, rng = self._model.replace(method="reml"), np.random.default_rng(0)
        rows, responses = len(model.fixed), model.responses
        weight = 1 if model.weights is None else np.mean(model.weights)
        stats = MixedStats(rng.normal(size=(rows, responses)) / np.sqrt(weight), self._observed)
        free = np.array([x.rank != 0 for x in model.terms] + [True])

        def arbitrary(design: Any) -> np.ndarray:
            """A covariance of ordinary size for effects that multiply these columns."""
            root: Any = np.eye(1) if design is None else np.linalg.qr(design / rows**0.5, mode="r")
            root = np.kron(np.linalg.inv(root), np.eye(responses))
            root = root @ rng.normal(size=(len(root), 2 * len(root) + 2))
            return root @ root.T / root.shape[1] / weight

        probes = []
        zeros: Any = np.zeros(model.space().coefficients.shape)
        for _ in range(2):
            matrices = [arbitrary(term.design) for term in model.terms] + [weight * arbitrary(None)]
            components = {x: y * z for x, y, z in zip(model.names, matrices, free, strict=True)}
            params = MixedParams(zeros, components)
            with on_numpy():
                expansion = model.expand(params, stats, whiten=True)
            entries = np.array([components[name][i, j] for name, i, j in model.entries])
            used = free[[model.names.index(name) for name, _, _ in model.entries]]
            covariance = np.zeros_like(expansion.expected)
            covariance[np.ix_(used, used)] = np.linalg.inv(expansion.expected[np.ix_(used, used)])
            probes.append(_Probe(entries, expansion, covariance))
        return probes


def _information(probe: _Probe) -> tuple[np.ndarray, np.ndarray]:
    """The variances, and the information about them in their own units."""
    units = np.diagonal(probe.expansion.directions)
    return probe.entries, probe.expansion.expected / np.outer(units, units)
