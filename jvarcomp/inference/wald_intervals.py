"""Intervals for structured components, which have no strata, from their information.

Normal errors with the estimates' covariance are carried to each variance by a chi-square pivot,
and to each correlation by Fisher's z. Quantiles over those draws bound any function of them.
"""

import functools
from typing import NamedTuple

import numpy as np

from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.intervals import Function, Interval, Strata, even_normals, pivots, quantiles
from jvarcomp.mixed.inference.maximum import Maximum

# The draws are as many as keep all their matrices' entries to the last number.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_ENTRIES = 2**13, 2**9, 2**22


class Linearised(NamedTuple):
    """One component to first order.

    Attributes:
        estimate: (size, size).
        unconstrained: the same after a step of scoring that ignores the boundary.
        errors: (k, size, size), the independent parts of its error.
        least_df: the fewest df of a mean square that holds one of its variances.
        least_correlation: the least that its structure allows.
    """

    estimate: np.ndarray
    unconstrained: np.ndarray
    errors: np.ndarray
    least_df: float
    least_correlation: float

    def variances(self, normals: np.ndarray) -> np.ndarray:
        """Draws (draws, size) from standard `normals` (k, draws). NaN if there is no information.

        A variance is a mean square less a constant. The square's df are Satterthwaite's, or
        `least_df` if that is more, and then the constant makes up its standard error.
        """
        parts, fitted = self.errors.diagonal(0, 1, 2), self.estimate.diagonal()
        errors = np.linalg.norm(parts, axis=0)
        draws = np.where(fitted > 0, fitted, np.nan) * np.ones((normals.shape[1], 1))
        for i in np.flatnonzero(errors > 0):
            df = max(2 * (fitted[i] / errors[i]) ** 2, self.least_df)
            centre, expected = self.unconstrained[i, i], errors[i] * np.sqrt(df / 2)
            square = max(expected + centre - fitted[i], 0)
            pivot = pivots(np.array([df]), parts[:, i] @ normals / errors[i])[:, 0]
            draws[:, i] = square * pivot - (expected - fitted[i])
        return draws.clip(0)

    def correlations(self, normals: np.ndarray) -> np.ndarray:
        """Draws (draws, size, size), likewise. NaN where a variance is estimated at zero."""
        variances = self.estimate.diagonal()
        units = np.sqrt(np.outer(variances, variances))
        fitted = (self.estimate / units).clip(-1 + 1e-9, 1 - 1e-9)
        relative = self.errors.diagonal(0, 1, 2) / variances
        errors = self.errors / units - fitted * (relative[:, :, None] + relative[:, None]) / 2
        draws = np.tanh(np.arctanh(fitted) + np.tensordot(normals.T, errors / (1 - fitted**2), 1))
        return np.where(np.eye(len(units)), 1, draws.clip(self.least_correlation))


class Linearisation(NamedTuple):
    """All the `components` of a fit, whose errors have the same independent parts."""

    components: list[Linearised]

    def intervals(self, level: float = 0.95, seed: int = 0) -> "WaldIntervals":
        """As `Strata.intervals`. The draws are evenly spread, and need no seed."""
        return WaldIntervals(self.components, level)


class WaldIntervals:
    """Intervals at a confidence `level` for functions of these components."""

    def __init__(self, components: list[Linearised], level: float) -> None:
        self._components, self.level = components, level
        entries = sum(x.estimate.size for x in components)
        draws = int(np.clip(_MOST_ENTRIES // entries, _FEWEST_DRAWS, _MOST_DRAWS))
        self._normals = even_normals(draws, len(components[0].errors))

    def __call__(self, function: Function, correlation: bool = False) -> Interval:
        """As `Intervals`. A function of the `correlation`s alone gets just their matrices."""
        with np.errstate(divide="ignore", invalid="ignore"):
            draws = self._correlations if correlation else self._matrices
            lower, upper = quantiles(function(*draws), self.level)
        return Interval(lower, upper, np.where(np.isnan(lower), "", "approximate").astype(object))

    @functools.cached_property
    def _correlations(self) -> list[np.ndarray]:
        return [x.correlations(self._normals) for x in self._components]

    @functools.cached_property
    def _matrices(self) -> list[np.ndarray]:
        deviations = (x.variances(self._normals) ** 0.5 for x in self._components)
        pairs = zip(self._correlations, deviations, strict=True)
        return [np.nan_to_num(r) * s[:, :, None] * s[:, None] for r, s in pairs]


def interval_source(maximum: Maximum) -> Strata | Linearisation | None:
    """What gives one fit's `intervals`: its effective strata, unless a component is structured."""
    if all(x.is_free for x in maximum.model.structures):
        return effective_strata(maximum)
    maximum = maximum.restricted
    model, covariance = maximum.model, maximum.uncertainty.expected
    if np.isnan(maximum.fit.loglik) or not covariance.any():
        return None
    units = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(*[np.where(units > 0, units, 1)] * 2))
    # The largest parts come first, where the even points are most even.
    parts = (vectors * values.clip(0) ** 0.5).T[::-1] * units
    changes = np.vstack([maximum.step, parts]) @ maximum.expansion.directions
    least_dfs = [max(len(np.unique(term.levels)) - 1, 1) for term in model.terms] + [1]
    components = []
    for cov, structure, df in zip(maximum.components, model.structures, least_dfs, strict=True):
        rows, columns = np.tril_indices(len(cov))
        own, changes = np.split(changes, [len(rows)], 1)
        matrices = np.zeros((len(own), *cov.shape))
        matrices[:, rows, columns] = matrices[:, columns, rows] = own
        least = structure.limits[:, 0].min() if len(structure.limits) else -1
        components.append(Linearised(cov, cov + matrices[0], matrices[1:], df, least))
    return Linearisation(components)
