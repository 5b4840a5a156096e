"""The front end of the general mixed model."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import (
    aligned,
    columns,
    hypotheses,
    mixed_model,
    read_weights,
    require_variation,
    share_functions,
)
from jvarcomp.analyze.designs.mixed.related import accuracies, relate, scale
from jvarcomp.analyze.designs.mixed.result import Margins, MixedResult, contribution
from jvarcomp.analyze.formula import Matrices, RandomTerm, build, read_formula, type_three
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import Design, analysis, general
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.pipeline.hypotheses import in_sequence
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Derived,
    Description,
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    labelled,
    variances,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.core import checks
from jvarcomp.core.contract import Status
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.mixed import Term
from jvarcomp.mixed.inference.fixed_effects import METHODS, FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests

_MOST_PANELS, _FEW_LEVELS, _AMPLE_DF = 3, 6, 100


@analysis(method="reml")
def mixed(
    data: Any,
    formula: str,
    *,
    weights: Any = None,
    df: str | None = None,
    means: str | Sequence[str] = (),
    related: Mapping[str, Any] | None = None,
    rank: int | None = None,
    **common: Unpack[Common],
) -> MixedResult:
    """Fit the linear mixed model of an lme4 formula, by REML unless told otherwise.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        formula: such as "y ~ dose * sex + (dose | patient) + (1 | site)".
        weights: a column, or a number a row. A row's residual variance is divided by its weight.
        df: "satterthwaite" or "kenward-roger". By default the tests of fixed effects are exact
            where the design allows, and elsewhere by whichever of these is more accurate.
        means: factors whose marginal means, and their differences, the report should show.
        related: for a factor whose levels are relatives, a frame or file that is either a square
            matrix labelled with their ids, or a pedigree: individual, sire, dam.
        rank: a bound on the rank of the related terms' covariances, or with none, of every term's.

    Returns a `Result` that also has the methods `predict`, `means` and `contrasts`.

    >>> result = mixed("dental", "distance ~ age + (1 | child)")
    >>> result.fixed[["term", "estimate", "error", "df"]].round(3)
              term  estimate  error       df
    0  (Intercept)    16.761  0.802  105.025
    1          age     0.660  0.062   80.000
    """
    options, parsed = Options(**common), read_formula(formula)
    if not parsed.responses:
        raise InputError("The formula has no response. Write it before the ~.")
    if df is not None:
        checks.choice("df", df := str(df).lower(), METHODS)
    rank = None if rank is None else checks.count("rank", rank, 1)
    if rank and not parsed.random:
        raise InputError("There is no random term whose rank could be bounded. Leave out rank.")
    table = options.read(data, [], hints=columns(parsed, weights))
    weights = read_weights(table, aligned(weights, data))
    matrices = build(parsed, table, None if weights is None else ~np.isnan(weights))
    matrices = relate(matrices, related, table)
    design = _Formula(table, matrices, weights, df, names(means), rank, options)
    fitted = design.fit()
    inference, description = design.infer(fitted), design.describe(fitted)
    return MixedResult(fitted, inference, description, options, design.margins, design.expected)


@dataclasses.dataclass
class _Formula(Design):
    table: Table
    matrices: Matrices
    weights: np.ndarray | None
    df: str | None
    means: list[str]
    rank: int | None
    options: Options

    def __post_init__(self) -> None:
        self.responses = list(map(str, self.matrices.recipe.formula.responses))
        self._related = [x for x in self.matrices.random if x.relationship is not None]
        self.values = self.matrices.responses - self.matrices.offset[:, None]

    def fit(self) -> Fitted:
        require_values(self.values, self.responses)
        model = mixed_model(
            self.matrices, self.weights, self.options.method, self.responses, self.rank
        )
        require_variation(self.matrices.fixed, self.values, self.responses)
        stats = model.reduce(self.values)
        fit = model.fit(stats)
        if self._related and fit.status == Status.DEGENERATE:
            raise InputError(
                "The likelihood is highest where the residual variance is zero, for a response or "
                "a combination of them: a heritability of 1. Relatives alone cannot explain so "
                "much, so add what else they share, such as (1 | dam), or use fewer responses."
            )
        centred = self.values - np.nanmax(self.values, 0)
        require_fit(fit, centred, self.responses, "once the terms are fitted")
        return Fitted(model, stats, fit)

    def infer(self, fitted: Fitted) -> Inference:
        maximum, recipe, level = (
            Maximum(*fitted),
            self.matrices.recipe,
            self.options.confidence_level,
        )
        effects, each = FixedEffects(maximum, self.df), np.eye(len(self.responses))
        self.margins = Margins(recipe, effects, level)
        singly = np.eye(len(recipe.coefficients) * len(each))
        terms = pd.DataFrame({"term": recipe.coefficients})
        tests = [
            general.fixed_outcome(f"no {term} effect", effects, np.kron(rows, each), term)
            for term, rows in type_three(self.matrices).items()
        ]
        tests += self._variance_tests(maximum)
        sections = []
        for factor in self.means:
            crossed = [factor] if factor in recipe.typical else factor.split(":")
            means, contrasts = self.margins.means(crossed), self.margins.contrasts(crossed)
            sections.append(Section(f"means: {factor}", f"Marginal means of {factor}", means))
            sections.append(Section(f"contrasts: {factor}", "Their differences", contrasts))
        remarks = [general.fixed_remarks(effects, singly)]
        if any(len(term.effects) > 1 for term in self.matrices.random):
            remarks.append(
                "A term's test is of all its effects together, and the variance of its intercept "
                "is that where its slopes' columns are 0."
            )
        strata = effective_strata(maximum)
        if self._related and strata and min(map(np.min, strata.dfs)) < _AMPLE_DF:
            self.table.note(
                "With so few families, the intervals for heritabilities and genetic correlations "
                "are rough: a 95% interval can cover as little as 90% of the time."
            )
        return Inference(
            strata,
            general.t_table(effects.t_tests(singly, level), terms, self.responses),
            tests,
            "\n".join(filter(None, remarks)),
            sections,
        )

    def describe(self, fitted: Fitted) -> Description:
        model, _, fit = fitted
        matrices, level = self.matrices, self.options.confidence_level
        effects = model.predict(fit.params, self.values)
        labels = {term.name: self._labels(term) for term in matrices.random}
        population = matrices.fixed @ fit.params.coefficients + matrices.offset[:, None]
        expected = population + sum(
            contribution(term.design, term.groups.codes, effects[term.name])
            for term in matrices.random
        )
        self.expected = self._on_every_row(population), self._on_every_row(expected)
        roots = 1 if self.weights is None else np.sqrt(self.weights[matrices.rows, None])
        places = {x.factor: Factor(x.factor, *x.groups[:2]) for x in matrices.random}
        levels = {term.name: list(term.groups.levels) for term in matrices.random}
        panels = [
            functools.partial(_plot_effects, fitted, x, levels[x], effects[x], labels[x], level)
            for x in levels
            if effects[x][:, 0].any()
        ]
        self._note_puzzles()
        return Description(
            name="mixed",
            title="Linear mixed model",
            design={
                "formula": matrices.recipe.formula.text,
                "rows": len(matrices.rows),
                **{
                    f"levels of {x.factor}": len(np.unique(x.groups.codes)) for x in matrices.random
                },
                **{f"relatives in {x.factor}": len(x.groups.levels) for x in self._related},
            },
            observations=int(np.isfinite(self.values).sum()),
            components=[
                Component(name, fit.params.components[name], labels.get(name, self.responses), rank)
                for name, rank in zip(model.names, fit.rank.tolist(), strict=True)
            ],
            derived=self._shares(),
            unprinted=["share"] * any(scale(x) != 1 for x in self._related),
            sections=list(accuracies(fitted, matrices.random, labels)),
            predicted={x: labelled(effects[x], levels[x], labels[x], x) for x in levels},
            notes=self.table.notes,
            panels=panels[:_MOST_PANELS],
            residuals=Residuals(
                (matrices.responses - expected) * roots,
                expected,
                self.responses,
                [*places.values()],
                roots,
            ),
        )

    def _note_puzzles(self) -> None:
        if not self.matrices.random:
            self.table.note("With no random term, such as (1 | group), this is a linear model.")
        for term in self.matrices.random:
            counts, size = np.unique(term.groups.codes, return_counts=True)[1], len(term.effects)
            if size > 1 and (ample := int(np.sum(counts > size))) <= min(
                _FEW_LEVELS, len(counts) / 2
            ):
                self.table.note(
                    f"Only {ample} of the {len(counts):,} levels of {quote(term.factor)} have more "
                    f"than {size} rows, so the intervals for its slopes' variances are rough. In "
                    "designs like this, a 95% interval covers as little as 89% of the time."
                )
        for term in (x for x in self._related if scale(x) != 1):
            self.table.note(
                f"The matrix of {quote(term.factor)} has a mean diagonal of {scale(term):.4g} over "
                "the records. Its variances are multiplied by that for the heritability."
            )
        for name, column in zip(self.responses, self.matrices.responses.T, strict=True):
            ends = np.nanmin(column), np.nanmax(column)
            if len(column) > 10 and not ((ends[0] < column) & (column < ends[1])).any():
                self.table.note(
                    f"{quote(name)} has just two values, but the model takes it to be normal. A "
                    "binary response needs a logistic mixed model, such as lme4's glmer."
                )

    def _on_every_row(self, values: np.ndarray) -> np.ndarray:
        spread = np.full((len(self.table), values.shape[1]), np.nan)
        spread[self.matrices.rows] = values
        return self.table.with_skipped_rows(spread)

    def _shares(self) -> list[Derived]:
        """With slopes or relatives the components have other units, and shares need an average."""
        terms = self.matrices.random
        is_plain = all(term.effects == (INTERCEPT,) and scale(term) == 1 for term in terms)
        if is_plain and not self._related:
            return []

        def name(term: RandomTerm) -> str:
            if term.relationship is None:
                return f"share of {term.name}"
            return "heritability" + f" by {term.name}" * (len(self._related) > 1)

        return [
            Derived(name(term), function, self.responses)
            for term, function in zip(terms, share_functions(terms), strict=False)
            if term.relationship is not None or not is_plain
        ]

    def _variance_tests(self, maximum: Maximum) -> list[Outcome | Skipped]:
        tests = TermTests(maximum.model, seed=self.options.seed)
        found = []
        for label, term, slopes in hypotheses(self.matrices.random):
            name = f"no {label} variance"
            outcome = general.variance_outcome(name, tests, maximum, term, slopes, self.options)
            found.append(outcome._replace(term=label) if isinstance(outcome, Outcome) else outcome)
        for own in maximum.model.terms:
            if own.relationship is not None or own.rank is not None:
                found += self._rank_tests(tests, maximum, own)
        return found

    def _rank_tests(
        self, tests: TermTests, maximum: Maximum, term: Term
    ) -> list[Outcome | Skipped]:
        """Ranks 1, 2, ... until one stands."""
        most = term.rank or term.slopes * len(self.responses)

        def test(rank: int) -> Outcome | Skipped:
            name = f"rank {rank} of {term.name} against rank {most}"
            found = general.rank_outcome(name, tests, maximum, term.name, rank, self.options)
            return (
                found._replace(term=f"rank {rank}: {term.name}")
                if isinstance(found, Outcome)
                else found
            )

        return in_sequence(range(1, most), test, self.options)[0]

    def _labels(self, term: RandomTerm) -> list[str]:
        """One for each row of a term's covariance."""
        if term.effects == (INTERCEPT,):
            return self.responses
        if len(self.responses) == 1:
            return list(term.effects)
        return [f"{effect}: {response}" for effect in term.effects for response in self.responses]


def _plot_effects(
    fitted: Fitted,
    term: str,
    levels: list[str],
    effects: np.ndarray,
    labels: list[str],
    level: float,
    axes: Any,
) -> None:
    """The effects' errors are found only when they are drawn."""
    model, stats, fit = fitted
    with on_numpy():
        spreads = model.prediction_covariances(fit.params, stats.values)[term]
    plots.effects(term, levels, effects, np.sqrt(variances(spreads)), labels, level, axes)
