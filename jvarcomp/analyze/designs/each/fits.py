"""Batches of responses on one model, through `mixed`'s steps: fit, infer and describe."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.each.layout import Layout
from jvarcomp.analyze.designs.each.shares import fixed_parts, shares
from jvarcomp.analyze.designs.each.term_tests import pvalues_by_response
from jvarcomp.analyze.designs.mixed.model import mixed_model, share_functions, variance_parts
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.report.estimates import correlations
from jvarcomp.backend import numpy_batch
from jvarcomp.core.contract import Status
from jvarcomp.inference.wald_intervals import interval_source
from jvarcomp.mixed import MixedStats
from jvarcomp.mixed.inference import small_sample
from jvarcomp.mixed.inference.absorption import Span, span
from jvarcomp.mixed.inference.balance import Balance, is_whole
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests
from jvarcomp.mixed.inference.result import NullLaw
from jvarcomp.mixed.inference.wald import Regression

# The most numbers in a batch's largest array. A few dozen such arrays are alive at a time.
_BATCH_ENTRIES = 2**20
# Residuals below this share of the largest value are rounding error.
_ROUNDING = 1e-14

Advance = Callable[[Any], object]
Found = dict[str, np.ndarray]
"""Columns of the table, by name."""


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


class Fits:
    """The model of those rows of the `matrices` whose `weights` are not zero.

    Attributes:
        is_approximate: whether a test of a variance has had no exact law.
    """

    def __init__(self, matrices: Matrices, weights: np.ndarray, settings: Settings) -> None:
        rows, layout, options = np.flatnonzero(weights), settings.layout, settings.options
        self._settings, self._layout, self.is_approximate = settings, layout, False
        aliased = aliasing(matrices.fixed[rows])
        self._terms = [
            x._replace(groups=x.groups.take(rows), design=x.design[rows]) for x in matrices.random
        ]
        own = matrices._replace(
            rows=np.arange(len(rows)),
            responses=np.zeros((len(rows), 1)),
            fixed=matrices.fixed[np.ix_(rows, aliased.kept)],
            random=self._terms,
        )
        self._weights = weights[rows].astype(float)
        is_weighted = (self._weights != 1).any()
        self.model = mixed_model(own, self._weights if is_weighted else None, options.method)
        self._balance = Balance(self.model)
        self._term_tests = TermTests(self.model, seed=options.seed)
        # Without its reference level, a factor's coefficients would mean something else.
        self._t_tests, self._f_tests = (
            {
                name: x[..., aliased.kept]
                for name, x in tests.items()
                if aliased.is_estimable(x).all()
            }
            for tests in (layout.t_tests, layout.f_tests)
        )
        self._fixed_terms = [x[aliased.kept] for x in layout.fixed_terms.values()]

    @property
    def takes_weights(self) -> bool:
        """Whether one batch may hold responses with different rows or weights."""
        is_related = any(term.relationship is not None for term in self._terms)
        is_sparse = self.model.estimator.solver.needs_host
        return not (self._settings.is_slow or is_related or is_sparse)

    @functools.cached_property
    def width(self) -> int:
        """The most responses in a batch that has the model's own rows and weights."""
        return self._measure_width(None)

    def rows(self, values: np.ndarray, advance: Advance) -> np.ndarray:
        """The table's rows for complete `values` (responses, rows)."""
        found = self._layout.blank(len(values))
        found[self._is_fitted_exactly(values), 0] = Status.DEGENERATE
        # The solver for many responses gives up where it would lose digits.
        for many in True, False:
            left = np.flatnonzero(np.isnan(found[:, 0]))
            for members in _pieces(left, self.width if len(left) > 1 else 1):
                stats = MixedStats(values[members, :, None])
                maximum = Maximum.of(self.model, stats, self._balance, many=many)
                if (is_sound := _is_sound(maximum, many)).any():
                    maximum = maximum if is_sound.all() else maximum.take(is_sound)
                    found[members[is_sound]] = self._shared_rows(maximum, advance)
        advance(np.count_nonzero(failed := np.isnan(found[:, 1])))
        found[failed, 0] = Status.DEGENERATE
        return found

    def weighted_rows(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Those for `values` whose weights have these `factors`, which are zero where missing.

        A response that needs a model of its own gets no status.
        """
        found, values = self._layout.blank(len(values)), np.where(factors > 0, values, 0)
        for members in _pieces(
            np.flatnonzero(~self._may_be_balanced(factors)), self._weighted_width
        ):
            stats = MixedStats(values[members, :, None], factors[members, :, None])
            maximum = Maximum.of(self.model, stats, self._balance, many=True)
            if (is_sound := _is_sound(maximum, True)).any():
                maximum = maximum if is_sound.all() else maximum.take(is_sound)
                rows = self._own_rows(maximum)
                rows[self._may_have_exact_tests(maximum)] = np.nan
                found[members[is_sound]] = rows
        return found

    def _is_fitted_exactly(self, values: np.ndarray) -> np.ndarray:
        """Whether the terms, taken as fixed, leave nothing. A search takes long to find that."""
        if self._span is None or self._span.rank >= values.shape[1]:
            return np.zeros(len(values), bool)
        columns = (values * np.sqrt(self._weights)).T
        return abs(self._span.residuals(columns)).max(0) < _ROUNDING * abs(columns).max(0)

    @functools.cached_property
    def _span(self) -> Span | None:
        regression = Regression(self.model)
        return span(regression.basis, list(regression.effects.values()))

    @functools.cached_property
    def _weighted_width(self) -> int:
        # Wald's tests hold each response's columns of all the terms but the largest.
        sizes = [len(np.unique(x.groups.codes)) * len(x.effects) for x in self._terms]
        rows, columns = self.model.fixed.shape
        entries = rows * (columns + sum(sizes) - max(sizes, default=0))
        factors = np.linspace(1, 2, 2 * rows).reshape(2, rows, 1)
        return min(self._measure_width(factors), max(1, _BATCH_ENTRIES // max(entries, 1)))

    def _measure_width(self, factors: np.ndarray | None) -> int:
        """By the arrays that the solver makes for two responses."""

        def expand(stats: MixedStats) -> Any:
            estimator, statistics = self.model.prepare(stats, many=True)
            return estimator.expand(estimator.guess(statistics)[1], statistics)

        rows, columns = self.model.fixed.shape
        stats = MixedStats(np.random.default_rng(0).normal(size=(2, rows, 1)), factors)
        expansion, sizes = numpy_batch.measure(expand, (stats,))
        second_derivatives = (expansion.score.shape[1] * columns) ** 2
        return max(1, _BATCH_ENTRIES // max(max(sizes) // 2, second_derivatives))

    def _shared_rows(self, maximum: Maximum, advance: Advance) -> np.ndarray:
        settings = self._settings
        found = self._describe(maximum, self._weights) | self._test_fixed(maximum, exact=True)
        if not settings.options.draws:
            for name, hypothesis in self._layout.variance_tests.items():
                test = self._term_tests.best(maximum, *hypothesis)
                found[name] = test.pvalue
                self.is_approximate |= bool(np.any(test.law_index != NullLaw.EXACT))
        rows = self._layout.rows(found)
        if not settings.is_slow:
            advance(len(rows))
            return rows
        for index, row in enumerate(rows):
            for name, value in self._infer_one(maximum.take(index)):
                row[self._layout.places[name]] = value
            advance(1)
        return rows

    def _own_rows(self, maximum: Maximum) -> np.ndarray:
        weights, tests = maximum.stats.observed[..., 0] * self._weights, self._layout.variance_tests
        found = self._describe(maximum, weights) | self._test_fixed(maximum, exact=False)
        seed = self._settings.options.seed
        pvalues, is_exact = pvalues_by_response(maximum, list(tests.values()), seed)
        self.is_approximate |= not is_exact
        return self._layout.rows(found | dict(zip(tests, pvalues, strict=True)))

    def _describe(self, maximum: Maximum, weights: np.ndarray) -> Found:
        """The estimates of the variances, and the shares, for `weights` (..., rows)."""
        layout, fit = self._layout, maximum.fit
        components = maximum.components
        found = {"status": fit.status, "loglik": fit.loglik}
        for term, matrix in zip(self._terms, components, strict=False):
            entries = np.hstack([matrix.diagonal(0, 1, 2), correlations(matrix)])
            found.update(zip(layout.entry_names(term), entries.T, strict=True))
        found["variance: residual"] = components[-1][:, 0, 0]

        parts = [x[:, 0, 0] for x in variance_parts(self._terms, weights)(*components)]
        names = (f"share: {name}" for name in (*layout.terms.values(), "residual"))
        found.update(zip(names, shares(parts), strict=True))
        if layout.total_shares:
            # variancePartition scales the weights to a mean of one.
            inverses = np.where(weights > 0, 1 / weights, 0)
            parts[-1] = parts[-1] * (weights > 0).sum(-1) ** 2 / weights.sum(-1) / inverses.sum(-1)
            coefficients = fit.params.coefficients[..., 0]
            fixed = fixed_parts(self.model.fixed, self._fixed_terms, coefficients, weights)
            found.update(zip(layout.total_shares, shares(fixed + parts), strict=True))
        return found

    def _test_fixed(self, maximum: Maximum, exact: bool) -> Found:
        effects, found = FixedEffects(maximum, self._settings.df, exact=exact), {}
        # A term with one degree of freedom is often just a coefficient, whose test is then its own.
        singles = {name: rows[0] for name, rows in self._f_tests.items() if len(rows) == 1}
        if contrasts := [*self._t_tests.values(), *singles.values()]:
            distinct, places = np.unique(np.array(contrasts) + 0.0, axis=0, return_inverse=True)
            tests = effects.t_tests(distinct, None)
            for name, place in zip(self._t_tests, places.ravel(), strict=False):
                for field in "estimate", "error", "df", "pvalue":
                    found[f"{field}: {name}"] = getattr(tests, field)[:, place]
            for name, place in zip(singles, places.ravel()[len(self._t_tests) :], strict=True):
                found |= _f_columns(name, tests, (slice(None), place))
        for name in self._f_tests.keys() - singles:
            found |= _f_columns(name, effects.f_test(self._f_tests[name]), slice(None))
        return found

    def _infer_one(self, maximum: Maximum) -> Iterator[tuple[str, float]]:
        """One response's intervals and bootstrapped p-values, with their columns."""
        layout, options = self._layout, self._settings.options
        if self._settings.intervals and (source := interval_source(maximum)) is not None:
            intervals = source.intervals(options.confidence_level, options.seed)
            functions = share_functions(self._terms, self._weights)
            for share, name in zip(functions, (*layout.terms.values(), "residual"), strict=True):
                lower, upper, _ = intervals(share)
                yield from {
                    f"share lower: {name}": lower[0],
                    f"share upper: {name}": upper[0],
                }.items()
        if options.draws:
            for name, hypothesis in layout.variance_tests.items():
                test = general.variance_outcome("", self._term_tests, maximum, *hypothesis, options)
                yield name, getattr(test, "pvalue", np.nan)

    def _may_be_balanced(self, factors: np.ndarray) -> np.ndarray:
        """Whether each response may have mean squares: all of a term's levels weigh the same."""
        if not self._terms or any(len(term.effects) > 1 for term in self._terms):
            return np.zeros(len(factors), bool)
        is_even, weights = np.ones(len(factors), bool), (factors * self._weights).T
        for term in self._terms:
            sums = numpy_batch.segment_sum(weights, term.groups.codes, len(term.groups.levels))
            is_even &= ((sums == 0) | (sums > (1 - 1e-6) * sums.max(0))).all(0)
        return is_even

    def _may_have_exact_tests(self, maximum: Maximum) -> np.ndarray:
        """Whether an exact test of a fixed effect might differ from the one that was made.

        It would have whole df. Away from the boundary it is the same as Kenward and Roger's.
        """
        maximum, contrasts = maximum.restricted, [*self._t_tests.values(), *self._f_tests.values()]
        found = maximum.fit.status == Status.BOUNDARY
        if self._settings.df is not None or not contrasts or not found.any():
            return np.zeros_like(found)
        df = functools.partial(small_sample.expected_df, contrasts=np.vstack(contrasts))
        boundary = maximum.take(found)
        found[found] = is_whole(boundary.map(df, small_sample.coefficients(boundary, False))).any(1)
        return found


def _f_columns(name: str, test: Any, index: Any) -> Found:
    fields = {"F": test.statistic, "F df": test.df, "F pvalue": test.pvalue}
    return {f"{column}: {name}": values[index] for column, values in fields.items()}


def _is_sound(maximum: Maximum, must_converge: bool) -> np.ndarray:
    """Whether each response's fit, and its restricted fit, can be reported."""
    faults = [Status.DEGENERATE, Status.NOT_CONVERGED] if must_converge else [Status.DEGENERATE]
    return ~(np.isin(maximum.fit.status, faults) | np.isin(maximum.restricted.fit.status, faults))


def _pieces(members: np.ndarray, width: int) -> Iterator[np.ndarray]:
    return (members[i : i + width] for i in range(0, len(members), width))
