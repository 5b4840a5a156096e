"""Fitting responses to one model, in batches of bounded size."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.each.findings import Advance, Findings, Settings
from jvarcomp.analyze.designs.mixed.model import mixed_model
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.reading import InputError
from jvarcomp.backend import numpy_batch
from jvarcomp.core.contract import Status
from jvarcomp.mixed import MixedStats
from jvarcomp.mixed.inference.absorption import Span, span
from jvarcomp.mixed.inference.balance import Balance
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.wald import Regression

# The most numbers in a batch's largest array. A few dozen such arrays are alive at a time.
_BATCH_ENTRIES = 2**20
# Residuals below this share of the largest value are rounding error.
_ROUNDING = 1e-14


class Fits:
    """The model of those rows of the `matrices` whose `weights` are not zero.

    It raises an `InputError` if they cannot identify it.
    """

    def __init__(self, matrices: Matrices, weights: np.ndarray, settings: Settings) -> None:
        rows, self._settings = np.flatnonzero(weights), settings
        aliased, errors = aliasing(matrices.fixed[rows]), matrices.residual
        own = matrices._replace(
            rows=np.arange(len(rows)),
            responses=np.zeros((len(rows), 1)),
            fixed=matrices.fixed[np.ix_(rows, aliased.kept)],
            random=[
                term._replace(groups=term.groups.take(rows), design=term.design[rows])
                for term in matrices.random
            ],
            residual=errors and errors.take(rows),
        )
        if errors and len(own.residual.labels()) < len(errors.labels()):
            raise InputError("These rows lack a visit or a level, and so have other parameters.")
        self._terms, self._weights = own.random, weights[rows]
        is_weighted = (self._weights != 1).any()
        self.model = mixed_model(
            own, self._weights if is_weighted else None, settings.options.method
        )
        self.findings = Findings(self.model, own, aliased, settings)
        self._balance = Balance(self.model)

    @property
    def takes_weights(self) -> bool:
        """Whether one batch may hold responses with different rows or weights."""
        model = self.model
        is_independent = model.residual is None and all(x.relationship is None for x in model.terms)
        return is_independent and not (self._settings.is_slow or model.estimator.solver.needs_host)

    @functools.cached_property
    def width(self) -> int:
        """The most responses in a batch that has the model's own rows and weights."""
        return self._measure_width(None)

    def rows(self, values: np.ndarray, advance: Advance) -> np.ndarray:
        """The table's rows for complete `values` (responses, rows)."""
        found, is_left = self._settings.layout.blank(len(values)), ~self._is_fitted_exactly(values)
        is_failed = ~is_left
        # The solver for many responses gives up where it would lose digits.
        for many in True, False:
            for members in _pieces(is_left, self.width if len(values) > 1 else 1):
                maximum, is_sound = self._fit(MixedStats(values[members, :, None]), many)
                if is_sound.any():
                    found[members[is_sound]] = self.findings.rows(maximum, advance)
                    is_left[members[is_sound]] = False
        found[is_failed | is_left, 0] = Status.DEGENERATE
        advance(np.count_nonzero(is_failed | is_left))
        return found

    def weighted_rows(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Those for `values` whose weights have these `factors`, which are zero where missing.

        A response that needs a model of its own gets no status.
        """
        found, values = self._settings.layout.blank(len(values)), np.where(factors > 0, values, 0)
        for members in _pieces(~self._may_be_balanced(factors), self._weighted_width):
            stats = MixedStats(values[members, :, None], factors[members, :, None])
            maximum, is_sound = self._fit(stats, many=True)
            if is_sound.any():
                found[members[is_sound]] = self.findings.weighted_rows(maximum)
        return found

    def _fit(self, stats: MixedStats, many: bool) -> tuple[Maximum, np.ndarray]:
        """The fits that can be reported, and which those are.

        With `many` there will be a second try, so a search must have converged.
        """
        maximum = Maximum.of(self.model, stats, self._balance, many)
        faults = [Status.DEGENERATE, Status.NOT_CONVERGED] if many else [Status.DEGENERATE]
        own, restricted = (np.isin(x.fit.status, faults) for x in (maximum, maximum.restricted))
        is_sound = ~(own | restricted)
        return (maximum if is_sound.all() else maximum.take(is_sound)), is_sound

    def _is_fitted_exactly(self, values: np.ndarray) -> np.ndarray:
        """Whether the terms, taken as fixed, leave nothing. A search takes long to find that."""
        if self._span is None or self._span.rank >= values.shape[1]:
            return np.zeros(len(values), bool)
        columns = (values * np.sqrt(self._weights)).T
        return abs(self._span.residuals(columns)).max(0) < _ROUNDING * abs(columns).max(0)

    @functools.cached_property
    def _span(self) -> Span | None:
        """That of all the columns, if the errors are plain and it is not too large."""
        if self.model.residual is not None:
            return None
        regression = Regression(self.model)
        return span(regression.basis, list(regression.effects.values()))

    def _may_be_balanced(self, factors: np.ndarray) -> np.ndarray:
        """Whether each response may have mean squares: all of a term's levels weigh the same."""
        if not self._terms or any(len(term.effects) > 1 for term in self._terms):
            return np.zeros(len(factors), bool)
        is_even, weights = np.ones(len(factors), bool), (factors * self._weights).T
        for term in self._terms:
            sums = numpy_batch.segment_sum(weights, term.groups.codes, len(term.groups.levels))
            is_even &= ((sums == 0) | np.isclose(sums, sums.max(0), atol=0)).all(0)
        return is_even

    @functools.cached_property
    def _weighted_width(self) -> int:
        # Wald's tests hold each response's columns of all the terms but the largest.
        sizes = [len(np.unique(x.groups.codes)) * len(x.effects) for x in self._terms]
        rows, columns = self.model.fixed.shape
        entries = rows * (1 + columns + sum(sizes) - max(sizes, default=0))
        factors = np.linspace(1, 2, 2 * rows).reshape(2, rows, 1)
        return min(self._measure_width(factors), max(1, _BATCH_ENTRIES // entries))

    def _measure_width(self, factors: np.ndarray | None) -> int:
        """The most responses in a batch, by the arrays that the solver makes for two."""

        def expand(stats: MixedStats) -> Any:
            estimator, statistics = self.model.prepare(stats, many=True)
            return estimator.expand(estimator.guess(statistics)[1], statistics)

        rows, columns = self.model.fixed.shape
        stats = MixedStats(np.random.default_rng(0).normal(size=(2, rows, 1)), factors)
        expansion, sizes = numpy_batch.measure(expand, (stats,))
        second_derivatives = (expansion.score.shape[1] * columns) ** 2
        return max(1, _BATCH_ENTRIES // max(max(sizes) // 2, second_derivatives))


def _pieces(is_member: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """The members' numbers, so many at a time."""
    members = np.flatnonzero(is_member)
    return (members[i : i + width] for i in range(0, len(members), width))
