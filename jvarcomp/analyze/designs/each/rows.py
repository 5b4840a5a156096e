"""A chunk of responses to their rows of the table, by the fastest route that gives `mixed`'s.

Responses that share their observed rows are one batch of one model. Those with holes of their
own are one batch too, unless their rows may be balanced and so have exact tests.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from scipy import special

from jvarcomp.analyze.designs.mixed.model import hypotheses, mixed_model, share_functions
from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.pipeline.degenerate import RANGE
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report.estimates import correlations
from jvarcomp.backend.arrays import vmap
from jvarcomp.core.contract import Status
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.intervals import Intervals
from jvarcomp.mixed import Mixed, MixedStats
from jvarcomp.mixed.inference.absorption import Effects, span
from jvarcomp.mixed.inference.balance import Balance, is_whole
from jvarcomp.mixed.inference.fixed_effects import KENWARD_ROGER, FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests, suits_wald
from jvarcomp.mixed.solvers.many import Many

STATUSES = (
    *(status.name.lower().replace("_", " ") for status in Status),
    *("empty", "constant", "out of range", "unidentified"),
)
_OF_COEFFICIENTS = "estimate", "error", "df", "pvalue", "qvalue"

# A chunk must be long enough to pay for each call of NumPy, and no longer.
_CHUNK_ENTRIES, _LONGEST_CHUNK = 2**22, 2500
# So many responses with the same holes repay a model of their own.
_COMMON, _KEPT_DESIGNS = 64, 8

Advance = Callable[[Any], object]


class Rows:
    """Maps values (responses, rows of the matrices) to numbers (responses, `columns`).

    Attributes:
        terms: what the table calls each random term, by its name in the model.
        laws: the laws of the random terms' tests that were used.
    """

    def __init__(
        self,
        matrices: Matrices,
        weights: np.ndarray | None,
        df: str | None,
        intervals: bool,
        options: Options,
    ) -> None:
        self.matrices, self.weights, self.df, self.options = matrices, weights, df, options
        self.intervals, self.laws = intervals, set[str]()
        self.coefficients = matrices.recipe.coefficients
        # A column may be both a covariate and a grouping factor, and each has a p-value.
        self.terms = {
            x.name: f"1 | {x.name}" if x.name in self.coefficients else x.name
            for x in matrices.random
        }
        self.columns = ["status", "loglik", *self._variance_columns()]
        self.columns += [f"{x}: {name}" for name in self.coefficients for x in _OF_COEFFICIENTS]
        self.columns.append("rows")
        self.places = {name: index for index, name in enumerate(self.columns)}
        self._whole = _Design(self, np.ones(len(matrices.rows), bool))
        self._designs = functools.lru_cache(_KEPT_DESIGNS)(self._design)

    @property
    def width(self) -> int:
        """The most responses in a chunk."""
        is_slow = self.intervals or self.options.draws
        return min(self._whole.width, 256 if is_slow else _LONGEST_CHUNK)

    def __call__(self, values: np.ndarray, advance: Advance) -> np.ndarray:
        values = values - self.matrices.offset
        seen, found = ~np.isnan(values), self.blank(len(values))
        counts, status = seen.sum(1), _screen(values)
        advance(np.count_nonzero(status))
        is_complete = counts == values.shape[1]
        if len(own := np.flatnonzero((status == 0) & is_complete)):
            found[own] = self._whole.rows(values[own], advance)
        patterns = _patterns(seen, np.flatnonzero((status == 0) & ~is_complete))
        rare = [x for own in patterns.values() if len(own) < _COMMON for x in own]
        if rare and self._whole.takes_holes:
            found[rare] = self._whole.rows_with_holes(values[rare], advance)
        for pattern, members in patterns.items():
            if not (left := [x for x in members if np.isnan(found[x, 0])]):
                continue
            if (design := self._designs(pattern)) is None:
                status[left] = STATUSES.index("unidentified")
                advance(len(left))
            else:
                found[left] = design.rows(values[np.ix_(left, seen[left[0]])], advance)
        found[:, 0], found[:, -1] = np.where(status, status, found[:, 0]), counts
        return found

    def blank(self, count: int) -> np.ndarray:
        return np.full((count, len(self.columns)), np.nan)

    def entry_names(self, term: RandomTerm) -> list[str]:
        """The columns of a term's variances, and then of its correlations."""
        name, effects = self.terms[term.name], term.effects
        pairs = (f"{x}, {y}" for i, y in enumerate(effects) for x in effects[:i])
        return [
            f"variance: {name}",
            *(f"variance: {x} | {term.factor}" for x in effects[1:]),
            *(f"correlation: {x} | {term.factor}" for x in pairs),
        ]

    def _variance_columns(self) -> Iterator[str]:
        shares = ["share", *["share lower", "share upper"] * self.intervals]
        for term in self.matrices.random:
            first, *others = self.entry_names(term)
            yield first
            yield from (f"{x}: {self.terms[term.name]}" for x in (*shares, "pvalue"))
            yield from others
            yield from (f"pvalue: {x.label}" for x in hypotheses([term]) if x.slopes)
        yield from (f"{x}: residual" for x in ("variance", *shares))

    def _design(self, pattern: bytes) -> "_Design | None":
        try:
            return _Design(self, np.frombuffer(pattern, bool))
        except InputError:
            return None


class _Design:
    """The model of the rows that are `seen`, and all that its responses share."""

    def __init__(self, table: Rows, seen: np.ndarray) -> None:
        matrices, rows = table.matrices, np.flatnonzero(seen)
        found = aliasing(matrices.fixed[rows])
        self._table, self._terms = (
            table,
            [
                x._replace(groups=x.groups.take(rows), design=x.design[rows])
                for x in matrices.random
            ],
        )
        own = matrices._replace(
            rows=matrices.rows[rows],
            responses=np.zeros((len(rows), 1)),
            fixed=matrices.fixed[np.ix_(rows, found.kept)],
            random=self._terms,
        )
        self._general = mixed_model(own, table.weights, table.options.method)
        self._model = Many.of(self._general)
        self._balance = Balance(self._general)
        self._tests = TermTests(self._general, seed=table.options.seed)
        # Without its reference level, a factor's coefficients would mean something else.
        singly = np.eye(len(table.coefficients))
        is_known = found.is_estimable(singly)
        self._contrasts = singly[np.ix_(is_known, found.kept)]
        self._coefficients = list(itertools.compress(table.coefficients, is_known))
        self._shares = share_functions(self._terms)

    @property
    def width(self) -> int:
        """The most responses in a batch."""
        if not self._model.is_suited:
            return self._general_width
        return max(1, _CHUNK_ENTRIES // self._model.reduction.entries())

    @property
    def takes_holes(self) -> bool:
        """Whether one batch may hold responses with different rows."""
        table = self._table
        is_plain = not (table.intervals or table.options.draws)
        return is_plain and self._model.is_suited and self._model.reduction.takes_holes

    def rows(self, values: np.ndarray, advance: Advance) -> np.ndarray:
        """Those of values (responses, rows) with no holes."""
        found = self._table.blank(len(values))
        if self._model.is_suited:
            self._fill(found, self._model, MixedStats(values[..., None]), advance)
        if len(left := np.flatnonzero(np.isnan(found[:, 0]))):
            found[left[is_exact := self._is_fitted_exactly(values[left])], 0] = Status.DEGENERATE
            advance(np.count_nonzero(is_exact))
        for own in _pieces(np.flatnonzero(np.isnan(found[:, 0])), self._general_width):
            part = found[own]
            self._fill(part, self._general, MixedStats(values[own, :, None]), advance)
            advance(np.count_nonzero(failed := np.isnan(part[:, 0])))
            part[failed, 0] = Status.DEGENERATE
            found[own] = part
        return found

    def rows_with_holes(self, values: np.ndarray, advance: Advance) -> np.ndarray:
        """Those of values with NaN. A response that needs a model of its own gets no status."""
        table, seen = self._table, ~np.isnan(values)
        found, balance = table.blank(len(values)), _Unbalanced(self._model)
        stats = MixedStats(np.where(seen, values, 0)[..., None], seen[..., None].astype(float))
        counts = [self._model.reduction.counts(i, seen) for i in range(len(self._terms))]
        is_even = [((x == 0) | (x == x.max(1, keepdims=True))).all(1) for x in counts]
        places = [table.places[f"pvalue: {x}"] for x in table.terms.values()]
        width = max(1, _CHUNK_ENTRIES // self._model.reduction.entries(has_holes=True))
        for own in _pieces(np.flatnonzero(~np.all(is_even, 0)), width):
            maximum, kept = _sound_maximum(
                self._model, jax.tree.map(itemgetter(own), stats), balance
            )
            if not len(own := own[kept]):
                continue
            part = self._estimates(maximum, seen[own])
            part[:, places] = self._wald(maximum.stats, [(x[own] > 0).sum(1) for x in counts])
            if table.df is None:
                dfs = FixedEffects(maximum, KENWARD_ROGER).t_tests(self._contrasts, None).df
                part[is_whole(dfs).any(1)] = np.nan  # The design may have an exact test.
            is_fitted, is_open = ~np.isnan(part[:, 0]), np.isnan(part[:, places])
            advance(np.count_nonzero(is_fitted & ~is_open.any(1)))
            for index in np.flatnonzero(is_fitted & is_open.any(1)):
                one = _take(maximum, index)
                tests = TermTests(self._model, one.stats.observed > 0, seed=table.options.seed)
                for term in np.flatnonzero(is_open[index]):
                    test = tests.best(one, self._terms[term].name)
                    part[index, places[term]] = test.pvalue
                    table.laws.update(np.ravel(test.law))
                advance(1)
            found[own] = part
        return found

    @functools.cached_property
    def _effects(self) -> list[Effects]:
        return [Effects(x.groups.used().codes, x.design) for x in self._terms]

    @functools.cached_property
    def _general_width(self) -> int:
        model = self._general
        sizes = [len(np.unique(x.groups.codes)) * len(x.effects) for x in self._terms]
        columns = sum(sizes) - max(sizes, default=0) + model.fixed.shape[1] + 2
        entries = 4 * len(model.fixed) * (model.fixed.shape[1] + 2) + sum(sizes) * columns
        return max(1, _CHUNK_ENTRIES // (entries * len(model.entries)))

    def _is_fitted_exactly(self, values: np.ndarray) -> np.ndarray:
        """Whether the terms, taken as fixed, leave nothing. A search takes long to find that."""
        basis = np.linalg.qr(self._general.fixed)[0]
        whole = span(basis, self._effects)
        if whole is None or whole.rank >= len(basis):
            return np.zeros(len(values), bool)
        return np.abs(whole.residuals(values.T)).max(0) < 1e-14 * np.abs(values).max(1)

    def _fill(self, found: np.ndarray, model: Mixed, stats: MixedStats, advance: Advance) -> None:
        """Write the rows of the responses that this model fits soundly."""
        table, options = self._table, self._table.options
        maximum, kept = _sound_maximum(model, stats, self._balance)
        if not kept.any():
            return
        part, places = self._estimates(maximum), {}
        for label, term, slopes in hypotheses(self._terms):
            place = table.places[f"pvalue: {label if slopes else table.terms[term]}"]
            places[place] = term, slopes
            if not options.draws:
                test = self._tests.best(maximum, term, slopes)
                part[:, place] = test.pvalue
                table.laws.update(np.ravel(test.law))
        if not (table.intervals or options.draws):
            advance(len(part))
        for index, row in enumerate(part if table.intervals or options.draws else ()):
            one = _take(maximum, index)
            if table.intervals:
                self._add_intervals(row, one)
            for place, tested in places.items() if options.draws else ():
                outcome = general.variance_outcome("", self._tests, one, *tested, options)
                row[place] = getattr(outcome, "pvalue", np.nan)
            advance(1)
        found[kept] = part

    def _estimates(self, maximum: Maximum, seen: np.ndarray | None = None) -> np.ndarray:
        """All but the random terms' tests and the intervals."""
        table, fit = self._table, maximum.fit
        components = [fit.params.components[name] for name in maximum.model.names]
        if seen is None:
            shares = np.hstack([share(*components) for share in self._shares])
        else:
            squares = [seen @ x.design**2 / seen.sum(1)[:, None] for x in self._terms] + [1]
            parts = np.hstack([x * y[:, 0] for x, y in zip(squares, components, strict=True)])
            shares = parts / parts.sum(1, keepdims=True)
        found = {"status": fit.status, "loglik": fit.loglik}
        found["variance: residual"] = components[-1][:, 0, 0]
        for name, values in zip((*table.terms.values(), "residual"), shares.T, strict=True):
            found[f"share: {name}"] = values
        for term, x in zip(self._terms, components, strict=False):
            entries = np.hstack([x.diagonal(0, 1, 2), correlations(x)])
            found.update(zip(table.entry_names(term), entries.T, strict=True))
        if self._coefficients:
            tests = FixedEffects(maximum, table.df).t_tests(self._contrasts, None)
            for quantity in _OF_COEFFICIENTS[:-1]:
                names = (f"{quantity}: {name}" for name in self._coefficients)
                found.update(zip(names, getattr(tests, quantity).T, strict=True))
        numbers = table.blank(len(fit.status))
        numbers[:, [table.places[name] for name in found]] = np.column_stack(list(found.values()))
        return numbers

    def _add_intervals(self, row: np.ndarray, maximum: Maximum) -> None:
        table, options = self._table, self._table.options
        if (strata := effective_strata(maximum)) is None:
            return
        intervals = Intervals(strata, options.confidence_level, options.seed)
        for share, name in zip(self._shares, (*table.terms.values(), "residual"), strict=True):
            lower, upper, _ = intervals(share)
            place = table.places[f"share lower: {name}"]
            row[place : place + 2] = lower[0], upper[0]

    def _wald(self, stats: MixedStats, levels: list[np.ndarray]) -> np.ndarray:
        """(responses, terms): each p-value that `TermTests` would take from Wald's test, or NaN."""
        design, found = self._model.reduction, []
        reduced = design.reduce(stats.values[..., 0], stats.observed[..., 0])
        rank, error = design.absorb(reduced)
        for index, own in enumerate(self._effects):
            lesser, left = design.absorb(reduced, index)
            df, error_df = rank - lesser, reduced.rows - rank
            pvalues = special.fdtrc(df, error_df, (left / error - 1).clip(0) * error_df / df)
            is_innermost = all(map(own.is_within, self._effects))
            is_suited = suits_wald(df, error_df, levels[index], reduced.rows, is_innermost)
            found.append(np.where(is_suited, pvalues, np.nan))
        return np.column_stack(found)


class _Unbalanced(Balance):
    """For a batch whose members have different rows, and no exact tests."""

    mean_squares = None

    def is_exact(self, contrasts: np.ndarray) -> np.ndarray:
        return np.zeros(len(contrasts), bool)


def _pieces(members: np.ndarray, width: int) -> Iterator[np.ndarray]:
    return (members[i : i + width] for i in range(0, len(members), width))


def _screen(values: np.ndarray) -> np.ndarray:
    """The status of each response that is not worth fitting, and zero for the others."""
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    size = np.maximum(-low, high)
    faults = [np.isnan(low), low == high, ~((RANGE[0] < size) & (size < RANGE[1]))]
    return np.select(faults, [STATUSES.index(x) for x in ("empty", "constant", "out of range")])


def _patterns(seen: np.ndarray, responses: np.ndarray) -> dict[bytes, list[int]]:
    """These responses, by the rows in which they are seen."""
    found: dict[bytes, list[int]] = {}
    for index in responses.tolist():
        found.setdefault(seen[index].tobytes(), []).append(index)
    return found


def _sound_maximum(model: Mixed, stats: MixedStats, balance: Balance) -> tuple[Maximum, np.ndarray]:
    """That of the responses whose fits can be relied on, and which those are."""
    maximum = Maximum(model, stats, vmap(model.fit)(stats), balance)
    kept = np.ones(len(stats.values), bool)
    for fit in maximum.fit, maximum.restricted.fit:
        kept &= fit.status != Status.DEGENERATE
        if isinstance(model, Many):
            kept &= (fit.status != Status.NOT_CONVERGED) & model.is_accurate(fit)
    return (maximum if kept.all() else _take(maximum, kept)), kept


def _take(maximum: Maximum, members: Any) -> Maximum:
    """One or several of a batch's maxima, with what has been computed for them."""
    known = {x: vars(maximum)[x] for x in ("stats", "fit", "expansion") if x in vars(maximum)}
    known = jax.tree.map(itemgetter(members), known)
    taken = Maximum(maximum.model, known["stats"], known["fit"], maximum.balance)
    vars(taken).update(known)
    if maximum.restricted is not maximum:
        vars(taken)["_twin"] = _take(maximum.restricted, members)
    return taken
