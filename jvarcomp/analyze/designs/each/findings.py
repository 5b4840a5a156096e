"""From a batch of fits to their rows of the table: `mixed`'s estimates and tests."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.each.layout import Layout
from jvarcomp.analyze.designs.each.shares import fixed_parts, shares
from jvarcomp.analyze.designs.each.term_tests import pvalues_by_response
from jvarcomp.analyze.designs.mixed.components import error_range
from jvarcomp.analyze.designs.mixed.model import share_functions, variance_parts
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import Aliasing
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.report.estimates import correlations
from jvarcomp.core.contract import Status
from jvarcomp.inference.wald_intervals import interval_source
from jvarcomp.mixed import Mixed
from jvarcomp.mixed.inference import small_sample
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests, residual_test
from jvarcomp.mixed.inference.result import NullLaw

Advance = Callable[[Any], object]
"""Moves the progress bar by so many responses."""

Columns = dict[str, np.ndarray]

# The fields of a `TestResult` that the table shows: a t test's by their own names.
_T_FIELDS = "estimate", "error", "df", "pvalue"
_F_FIELDS = {"F": "statistic", "F df": "df", "F pvalue": "pvalue"}


class Settings(NamedTuple):
    """What was asked of `each`."""

    layout: Layout
    df: str | None
    intervals: bool
    options: Options

    @property
    def is_slow(self) -> bool:
        """Whether some of the work is done for one response at a time."""
        return self.intervals or bool(self.options.draws)


class Findings:
    """Those of a `model` of these `matrices`, which have some or all of the table's rows.

    Args:
        aliased: which of the table's coefficients those rows can estimate.

    Attributes:
        is_approximate: whether a test of a random term has had no exact law.
    """

    def __init__(
        self, model: Mixed, matrices: Matrices, aliased: Aliasing, settings: Settings
    ) -> None:
        self._matrices, self._settings, self._layout = matrices, settings, settings.layout
        self._weights = np.ones(len(model.fixed)) if model.weights is None else model.weights
        self._term_tests, self.is_approximate = TermTests(model, seed=settings.options.seed), False

        def estimable(tests: Columns) -> Columns:
            """Without its reference level, a factor's coefficients would mean something else."""
            names = (name for name, rows in tests.items() if aliased.is_estimable(rows).all())
            return {name: tests[name][..., aliased.kept] for name in names}

        self._t_tests = estimable(self._layout.t_tests)
        self._f_tests = estimable(self._layout.f_tests)
        self._fixed_terms = [x[aliased.kept] for x in self._layout.fixed_terms.values()]

    def rows(self, maximum: Maximum, advance: Advance) -> np.ndarray:
        """For responses that have the model's own rows and weights."""
        found = self._estimates(maximum, self._weights) | self._fixed_tests(maximum, exact=True)
        if not self._settings.options.draws:
            found |= self._variance_tests(maximum)
        rows = self._layout.rows(found)
        if not self._settings.is_slow:
            advance(len(rows))
            return rows
        for index, row in enumerate(rows):
            one = maximum.take(index)
            for name, value in (*self._intervals(one), *self._bootstraps(one)):
                row[self._layout.places[name]] = value
            advance(1)
        return rows

    def weighted_rows(self, maximum: Maximum) -> np.ndarray:
        """For responses with weights of their own. One that may have an exact test is blank."""
        weights, tests = maximum.stats.observed[..., 0] * self._weights, self._layout.variance_tests
        found = self._estimates(maximum, weights) | self._fixed_tests(maximum, exact=False)
        seed = self._settings.options.seed
        pvalues, is_exact = pvalues_by_response(maximum, list(tests.values()), seed)
        self.is_approximate |= not is_exact
        rows = self._layout.rows(found | dict(zip(tests, pvalues, strict=True)))
        rows[self._may_have_exact_tests(maximum.restricted)] = np.nan
        return rows

    def _estimates(self, maximum: Maximum, weights: np.ndarray) -> Columns:
        """The variances, their correlations and the shares, for `weights` (..., rows)."""
        layout, matrices, fit = self._layout, self._matrices, maximum.fit
        components, found = maximum.components, {"status": fit.status, "loglik": fit.loglik}
        for entries, matrix in zip(layout.entries, components, strict=True):
            for name, places in entries.items():
                block = matrix[:, *np.ix_(places, places)]
                found[name] = block[:, 0, 0] if len(places) == 1 else correlations(block)[:, 0]
        if layout.ranges:
            ranges = error_range(matrices.residual, *components)
            found.update(zip(layout.ranges, ranges.T, strict=True))

        to_parts = variance_parts(matrices.random, weights, matrices.residual)
        parts = [part[:, 0, 0] for part in to_parts(*components)]
        names = (f"share: {name}" for name in layout.components)
        found.update(zip(names, shares(parts), strict=True))
        if layout.total_shares:
            # For the mean of 1 / weight, variancePartition has 1 over the mean weight.
            count, inverses = (weights > 0).sum(-1), np.where(weights > 0, 1 / weights, 0)
            parts[-1] = parts[-1] * count**2 / (weights.sum(-1) * inverses.sum(-1))
            coefficients = fit.params.coefficients[..., 0]
            fixed = fixed_parts(matrices.fixed, self._fixed_terms, coefficients, weights)
            found.update(zip(layout.total_shares, shares(fixed + parts), strict=True))
        return found

    def _fixed_tests(self, maximum: Maximum, exact: bool) -> Columns:
        effects, found = FixedEffects(maximum, self._settings.df, exact=exact), Columns()
        # An F test on one df is a t test, and often that of a coefficient, which is made once.
        singles = {name: rows[0] for name, rows in self._f_tests.items() if len(rows) == 1}
        if contrasts := [*self._t_tests.values(), *singles.values()]:
            distinct, places = np.unique(contrasts, axis=0, return_inverse=True)
            tests = effects.t_tests(distinct, None)
            of_t_tests, of_singles = np.split(places.ravel(), [len(self._t_tests)])
            for name, place in zip(self._t_tests, of_t_tests, strict=True):
                found |= {f"{x}: {name}": getattr(tests, x)[:, place] for x in _T_FIELDS}
            for name, place in zip(singles, of_singles, strict=True):
                found |= {f"{x}: {name}": getattr(tests, y)[:, place] for x, y in _F_FIELDS.items()}
        for name in self._f_tests.keys() - singles:
            test = effects.f_test(self._f_tests[name])
            found |= {f"{x}: {name}": getattr(test, y) for x, y in _F_FIELDS.items()}
        return found

    def _variance_tests(self, maximum: Maximum) -> Columns:
        found = {}
        for name, hypothesis in self._layout.variance_tests.items():
            test = self._term_tests.best(maximum, *hypothesis)
            found[name] = test.pvalue
            self.is_approximate |= bool(np.any(test.law_index != NullLaw.EXACT))
        if self._layout.tests_residual:
            found["pvalue: residual"] = residual_test(maximum).pvalue
        return found

    def _intervals(self, maximum: Maximum) -> Iterator[tuple[str, float]]:
        """The limits of one response's shares, with their columns, if they were asked for."""
        matrices, options = self._matrices, self._settings.options
        if not self._settings.intervals or (source := interval_source(maximum)) is None:
            return
        intervals = source.intervals(options.confidence_level, options.seed)
        functions = share_functions(matrices.random, self._weights, matrices.residual)
        for share, name in zip(functions, self._layout.components, strict=True):
            lower, upper, _ = intervals(share)
            yield f"share lower: {name}", lower[0]
            yield f"share upper: {name}", upper[0]

    def _bootstraps(self, maximum: Maximum) -> Iterator[tuple[str, float]]:
        """Likewise its tests of variances. One that had to be skipped has no p-value."""
        if not (options := self._settings.options).draws:
            return
        outcomes = {
            name: general.variance_outcome("", self._term_tests, maximum, *hypothesis, options)
            for name, hypothesis in self._layout.variance_tests.items()
        }
        if self._layout.tests_residual:
            outcomes["pvalue: residual"] = general.residual_outcome("", maximum, options)
        for name, outcome in outcomes.items():
            yield name, getattr(outcome, "pvalue", np.nan)

    def _may_have_exact_tests(self, restricted: Maximum) -> np.ndarray:
        """Whether an exact test of a fixed effect might differ from the one that was made.

        It would have whole df. Away from the boundary it is the same as Kenward and Roger's.
        """
        contrasts = [*self._t_tests.values(), *self._f_tests.values()]
        found = restricted.fit.status == Status.BOUNDARY
        if self._settings.df is not None or not contrasts or not found.any():
            return np.zeros_like(found)
        df = functools.partial(small_sample.expected_df, contrasts=np.vstack(contrasts))
        boundary = restricted.take(found)
        found[found] = is_whole(boundary.map(df, small_sample.coefficients(boundary, False))).any(1)
        return found
