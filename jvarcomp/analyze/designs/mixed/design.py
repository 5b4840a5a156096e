"""A formula on a table, as a design that the pipeline fits, tests and describes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.designs.mixed import components, large, notes, panels
from jvarcomp.analyze.designs.mixed.combinations import Combinations
from jvarcomp.analyze.designs.mixed.deviations import deviations
from jvarcomp.analyze.designs.mixed.diagnostics import error_notes
from jvarcomp.analyze.designs.mixed.grid import Grid
from jvarcomp.analyze.designs.mixed.heterogeneity import Heterogeneity
from jvarcomp.analyze.designs.mixed.hypotheses import fixed_tests, variance_tests
from jvarcomp.analyze.designs.mixed.model import mixed_model, require_variation
from jvarcomp.analyze.designs.mixed.prediction import Predictor
from jvarcomp.analyze.designs.mixed.related import accuracies, with_matrix
from jvarcomp.analyze.designs.mixed.result import MixedResult
from jvarcomp.analyze.designs.mixed.robust import RobustEffects, read_clusters
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import Design, general
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.report.description import (
    Description,
    Fitted,
    FixedTests,
    Inference,
    Outcome,
    Section,
    Skipped,
    labelled,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.core.contract import Status
from jvarcomp.inference.intervals import Strata
from jvarcomp.inference.wald_intervals import interval_source
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum


class Requests(NamedTuple):
    """The keywords of `mixed`, checked. `weight_column` is None unless the weights are a column."""

    weight_column: str | None
    df: str | None
    means: list[str]
    rank: int | None
    robust: str | None
    tests: bool


@dataclasses.dataclass
class FormulaDesign(Design):
    """`weights` has a value for each row of the table, and `matrices` has the rows to fit."""

    table: Table
    matrices: Matrices
    weights: np.ndarray | None
    requests: Requests
    options: Options

    def __post_init__(self) -> None:
        self.responses = list(map(str, self.matrices.recipe.formula.responses))
        self._related = [x for x in self.matrices.random if x.relationship is not None]
        self._grid = Grid.of(self.matrices, self.table)
        robust = self.requests.robust
        self._clusters = (
            None if robust is None else read_clusters(robust, self.table, self.matrices)
        )

    def fit(self) -> Fitted:
        return self._fitted

    def infer(self, fitted: Fitted) -> Inference:
        effects, fixed = self._combinations.effects, self._combinations.coefficients()
        singly = np.eye(len(fixed))
        of_fixed = FixedTests(
            list(fixed_tests(self.matrices, effects)),
            general.fixed_remarks(effects, singly, cure=True) if self._clusters is None else "",
            [section for factor in self.requests.means for section in self._means(factor)],
        )
        is_usual_meta = self._heterogeneity is not None and self._heterogeneity.has_a_level_a_row
        strata = self._heterogeneity if is_usual_meta else interval_source(self._maximum)
        if self._related and isinstance(strata, Strata):
            notes.on_heritabilities(strata, self.table)
        tests, remark = self._variance_tests()
        large.note_methods(fitted.model, self.table)
        errors = deviations(self._maximum)
        return Inference(strata, fixed, tests, remark, of_fixed=of_fixed, deviations=errors)

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        if self._heterogeneity is not None:
            return [self._heterogeneity.section(fitted)]
        return [components.r_squared(self.matrices, fitted, self.responses)]

    def describe(self, fitted: Fitted) -> Description:
        matrices, responses, predictor = self.matrices, self.responses, self._predictor
        labels = {x.name: components.effect_labels(x, responses) for x in matrices.random}
        errors = predictor.effect_errors if self._related else {}
        derived = list(components.derived(matrices, fitted, responses))
        if self._heterogeneity is not None:
            derived += self._heterogeneity.derived(responses)
        residuals = self._residuals()
        notes.on_design(matrices, fitted, self.table)
        if matrices.residual is None and len(responses) == 1 and self._clusters is None:
            for note in error_notes(matrices, self._grid, residuals.values[:, 0]):
                self.table.note(note)
        return Description(
            name="mixed",
            title="Linear mixed model" if self.weights is None else "Weighted linear mixed model",
            design=self._facts(),
            observations=int(np.isfinite(matrices.responses).sum()),
            components=components.components(matrices, fitted, responses),
            derived=derived,
            on_fixed=notes.on_fixed(matrices.recipe, self._clusters),
            sections=list(accuracies(fitted, matrices.random, labels, errors)),
            prints_errors=bool(self._related),
            has_plain_errors=matrices.residual is None,
            predicted={
                x.name: labelled(predictor.effects[x.name], x.groups.levels, labels[x.name], x.name)
                for x in matrices.random
            },
            notes=self.table.notes,
            panels=panels.choose(predictor, labels),
            residuals=residuals,
        )

    def result(
        self, fitted: Fitted, inference: Inference, description: Description, options: Options
    ) -> MixedResult:
        return MixedResult(inference, description, options, self._combinations, self._predictor)

    @functools.cached_property
    def _fitted(self) -> Fitted:
        return self._fit(self.matrices)

    def _fit(self, matrices: Matrices) -> Fitted:
        responses = self.responses
        values = matrices.responses - matrices.offset[:, None]
        require_values(values, responses)
        model = mixed_model(
            matrices, self.weights, self.options.method, responses, self.requests.rank
        )
        require_variation(matrices.fixed, values, responses)
        stats = model.reduce(values)
        fit = model.fit(stats)
        if self._related and fit.status == Status.DEGENERATE:
            if model.estimator.solver.needs_host and (dense := with_matrix(matrices)):
                return self._fit(dense)
            raise InputError(
                "The likelihood is highest where the residual variance is zero, for a response or "
                "a combination of them: a heritability of 1. Relatives alone cannot explain so "
                "much, so add what else they share, such as (1 | dam), or use fewer responses."
            )
        require_fit(fit, values - np.nanmax(values, 0), responses, "once the terms are fitted")
        return Fitted(model, stats, fit)

    @functools.cached_property
    def _maximum(self) -> Maximum:
        return Maximum(*self._fitted)

    @functools.cached_property
    def _heterogeneity(self) -> Heterogeneity | None:
        errors = self.matrices.residual
        is_known = errors is not None and errors.structure == "known"
        return Heterogeneity.of(self.matrices, self._fitted) if is_known else None

    @functools.cached_property
    def _combinations(self) -> Combinations:
        effects: Any
        if self._clusters is None:
            effects = FixedEffects(
                self._maximum, self.requests.df, draws=self.options.draws, seed=self.options.seed
            )
        else:
            effects = RobustEffects(self.matrices, self._fitted, self._clusters)
        return Combinations(self._grid, effects, self.options.confidence_level)

    @functools.cached_property
    def _predictor(self) -> Predictor:
        places = np.full(len(self.table), np.nan)
        places[self.matrices.rows] = np.arange(len(self.matrices.rows))
        places = np.nan_to_num(self.table.with_skipped_rows(places), nan=-1).astype(int)
        combinations, column = self._combinations, self.requests.weight_column
        if self.requests.df == "bootstrap":  # One for each row of a table or a curve is too slow.
            combinations = combinations._replace(effects=FixedEffects(self._maximum))
        return Predictor(self.matrices, self._fitted, combinations, places, column)

    def _means(self, factor: str) -> list[Section]:
        means, gaps = self._combinations.means(factor), self._combinations.contrasts(factor)
        # A last column of terms only repeats the labels, and few people test that a mean is 0.
        unprinted = ["pvalue", *["term"] * (means.columns[-1] == "term")]
        title = f"Marginal means of {factor}"
        return [
            Section(f"means: {factor}", title, means, means.attrs["note"], unprinted),
            Section(
                f"contrasts: {factor}", "Their differences", gaps, gaps.attrs["note"], ["term"]
            ),
        ]

    def _variance_tests(self) -> tuple[list[Outcome | Skipped], str]:
        """Those of the terms and of the errors, and a remark on them."""
        terms, maximum, options = self.matrices.random, self._maximum, self.options
        found: list[Outcome | Skipped] = []
        if self._heterogeneity is not None:
            found.append(self._heterogeneity.test())
        if not self.requests.tests:
            reason = "Tests of variances were turned off."
            return found + [Skipped(f"no {term.name} variance", reason) for term in terms], ""
        remark = (
            "A term's test is of all its effects together, and the variance of its intercept is "
            "that where its slopes' columns are 0."
        )
        has_slopes = any(len(term.effects) > 1 and INTERCEPT in term.effects for term in terms)
        return variance_tests(terms, maximum, options) + found, remark * has_slopes

    def _residuals(self) -> Residuals:
        """The residuals, each scaled as if its error had the average variance."""
        matrices, expected = self.matrices, self._predictor.fitted_values(random=True)
        roots: Any = 1
        if self.weights is not None or matrices.residual is not None:
            variances = self._predictor.error_variances[:, :1]
            roots = np.sqrt(variances.mean() / variances) if variances.all() else 1
        places = {x.factor: Factor(x.factor, *x.groups[:2]) for x in matrices.random}
        if (errors := matrices.residual) is not None and errors.subjects is not None:
            name = str(errors.formula.subject)
            places[name] = Factor(name, *errors.subjects[:2])
        values = (matrices.responses - expected) * roots
        return Residuals(values, expected, self.responses, [*places.values()], roots)

    def _facts(self) -> dict[str, Any]:
        matrices = self.matrices
        facts = {"formula": matrices.recipe.formula.text, "rows": len(matrices.rows)}
        if (errors := matrices.residual) is not None:
            facts["residual"] = errors.formula.text
            if errors.subjects is not None:
                facts[f"levels of {errors.formula.subject}"] = len(errors.subjects.levels)
        if self.weights is not None:
            facts["weights"] = self.requests.weight_column or "given"
        facts |= {f"levels of {x.factor}": len(np.unique(x.groups.codes)) for x in matrices.random}
        facts |= {f"relatives in {x.factor}": len(x.groups.levels) for x in self._related}
        if self._clusters is not None:
            facts["robust errors by"] = self._clusters.name
        return facts
