"""The front end of the general mixed model."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import (
    aligned,
    average_variance,
    columns,
    hypotheses,
    mixed_model,
    read_weights,
    require_variation,
)
from jvarcomp.analyze.designs.mixed.result import Margins, MixedResult, contribution
from jvarcomp.analyze.formula import Matrices, RandomTerm, build, read_formula, type_three
from jvarcomp.analyze.formula.aliasing import triangle
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import Design, analysis, general
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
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
    share,
    variances,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.core import checks
from jvarcomp.core.arrays import on_numpy
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.fixed_effects import METHODS, FixedEffects
from jvarcomp.inference.peak import Peak
from jvarcomp.inference.random_terms import TermTests

_MOST_PANELS, _FEW_LEVELS = 3, 6


@analysis(method="reml")
def mixed(
    data: Any,
    formula: str,
    *,
    weights: Any = None,
    df: str | None = None,
    means: str | Sequence[str] = (),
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
    table = options.read(data, [], hints=columns(parsed, weights))
    weights = read_weights(table, aligned(weights, data))
    matrices = build(parsed, table, None if weights is None else ~np.isnan(weights))
    design = _Formula(table, matrices, weights, df, names(means), options)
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
    options: Options

    def __post_init__(self) -> None:
        self.responses = list(map(str, self.matrices.recipe.formula.responses))
        self.values = self.matrices.responses - self.matrices.offset[:, None]

    def fit(self) -> Fitted:
        require_values(self.values, self.responses)
        model = mixed_model(self.matrices, self.weights, self.options.method, self.responses)
        require_variation(self.matrices.fixed, self.values, self.responses)
        stats = model.reduce(self.values)
        fit = model.fit(stats)
        centred = self.values - np.nanmax(self.values, 0)
        require_fit(fit, centred, self.responses, "once the terms are fitted")
        return Fitted(model, stats, fit)

    def infer(self, fitted: Fitted) -> Inference:
        peak, recipe, level = Peak(*fitted), self.matrices.recipe, self.options.confidence_level
        effects, each = FixedEffects(peak, self.df), np.eye(len(self.responses))
        self.margins = Margins(recipe, effects, level)
        singly = np.eye(len(recipe.coefficients) * len(each))
        terms = pd.DataFrame({"term": recipe.coefficients})
        tests = [
            general.fixed_outcome(f"no {term} effect", effects, np.kron(rows, each), term)
            for term, rows in type_three(self.matrices).items()
        ]
        tests += self._variance_tests(peak)
        sections = []
        for factor in self.means:
            crossed = [factor] if factor in recipe.typical else factor.split(":")
            means, contrasts = self.margins.means(crossed), self.margins.contrasts(crossed)
            sections.append(Section(f"means: {factor}", f"Marginal means of {factor}", means))
            sections.append(Section(f"contrasts: {factor}", "Their differences", contrasts))
        return Inference(
            effective_strata(peak),
            general.t_table(effects.t_tests(singly, level), terms, self.responses),
            tests,
            general.fixed_remarks(effects, singly),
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
                **{f"levels of {x.factor}": len(x.groups.levels) for x in matrices.random},
            },
            observations=int(np.isfinite(self.values).sum()),
            components=[
                Component(name, fit.params.components[name], labels.get(name, self.responses), rank)
                for name, rank in zip(model.names, fit.rank.tolist(), strict=True)
            ],
            derived=self._shares(),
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
            counts, size = np.bincount(term.groups.codes), len(term.effects)
            if size > 1 and (ample := int(np.sum(counts > size))) <= min(
                _FEW_LEVELS, len(counts) / 2
            ):
                self.table.note(
                    f"Only {ample} of the {len(counts):,} levels of {quote(term.factor)} have more "
                    f"than {size} rows, so the intervals for its slopes' variances are rough. In "
                    "designs like this, a 95% interval covers as little as 90% of the time."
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
        """With slopes the components have other units, and shares need an average over the rows."""
        terms = self.matrices.random
        if all(term.effects == (INTERCEPT,) for term in terms):
            return []
        # One row for each slope has the same mean squares and products as all the rows.
        roots = [triangle([x.design]) * np.sqrt(len(x.effects) / len(x.design)) for x in terms]

        def portion(index: int, *components: np.ndarray) -> np.ndarray:
            parts = [*map(average_variance, roots, components), components[-1]]
            return share(parts[index], *parts)

        return [
            Derived(f"share of {term.name}", functools.partial(portion, index), self.responses)
            for index, term in enumerate(terms)
        ]

    def _variance_tests(self, peak: Peak) -> list[Outcome | Skipped]:
        tests = TermTests(peak.model, seed=self.options.seed)
        found = []
        for label, term, slopes in hypotheses(self.matrices.random):
            name = f"no {label} variance"
            outcome = general.variance_outcome(name, tests, peak, term, slopes, self.options)
            found.append(outcome._replace(term=label) if isinstance(outcome, Outcome) else outcome)
        return found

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
