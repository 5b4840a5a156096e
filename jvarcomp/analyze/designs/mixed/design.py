"""A formula on a table, as a design that the pipeline fits, tests and describes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed import large, notes, panels
from jvarcomp.analyze.designs.mixed.combinations import Combinations
from jvarcomp.analyze.designs.mixed.deviations import deviations
from jvarcomp.analyze.designs.mixed.grid import Grid
from jvarcomp.analyze.designs.mixed.hypotheses import fixed_tests, variance_tests
from jvarcomp.analyze.designs.mixed.model import (
    error_scale,
    mixed_model,
    require_variation,
    share_functions,
    variance_parts,
)
from jvarcomp.analyze.designs.mixed.prediction import Predictor
from jvarcomp.analyze.designs.mixed.related import accuracies, scale
from jvarcomp.analyze.designs.mixed.result import MixedResult
from jvarcomp.analyze.designs.mixed.robust import RobustEffects, read_clusters
from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import Design, general
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.report.description import (
    Component,
    Derived,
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
from jvarcomp.inference.effective_strata import effective_strata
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
        combinations, coefficients = self._combinations, self.matrices.recipe.coefficients
        effects, singly = combinations.effects, np.eye(len(coefficients) * len(self.responses))
        fixed = general.t_table(
            effects.t_tests(singly, combinations.level),
            pd.DataFrame({"term": coefficients}),
            self.responses,
        )
        of_fixed = FixedTests(
            list(fixed_tests(self.matrices, effects)),
            general.fixed_remarks(effects, singly) if self._clusters is None else "",
            [section for factor in self.requests.means for section in self._means(factor)],
        )
        strata = effective_strata(self._maximum)
        if self._related and strata:
            notes.on_heritabilities(strata, self.table)
        tests, remark = self._variance_tests()
        large.note_methods(fitted.model, self.table)
        errors = deviations(self._maximum)
        return Inference(strata, fixed, tests, remark, of_fixed=of_fixed, deviations=errors)

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        """Nakagawa and Schielzeth's R squared, with slopes averaged over the rows."""
        model, _, fit = fitted
        components = [fit.params.components[name] for name in model.names]
        parts = variance_parts(self.matrices.random, model.weights)(*components)
        *random, errors = (np.diagonal(x) for x in parts)
        fixed = np.var(self.matrices.fixed @ fit.params.coefficients, 0, ddof=1)
        total = fixed + sum(random) + errors
        frame = pd.DataFrame(
            {
                "response": self.responses,
                "marginal": fixed / total,
                "conditional": 1 - errors / total,
            }
        )
        note = "The share of the variance that the fixed effects explain, alone and with the terms."
        return [Section("r_squared", "R squared", frame, note)]

    def describe(self, fitted: Fitted) -> Description:
        matrices, predictor = self.matrices, self._predictor
        labels = {term.name: self._labels(term) for term in matrices.random}
        roots = 1 if self.weights is None else np.sqrt(self.weights[matrices.rows, None])
        places = {x.factor: Factor(x.factor, *x.groups[:2]) for x in matrices.random}
        expected = predictor.fitted_values(random=True)
        errors = predictor.effect_errors if self._related else {}
        notes.on_design(matrices, fitted, self.table)
        return Description(
            name="mixed",
            title="Linear mixed model" if self.weights is None else "Weighted linear mixed model",
            design=self._facts(),
            observations=int(np.isfinite(matrices.responses).sum()),
            components=self._components(),
            derived=self._shares(),
            on_fixed=notes.on_fixed(matrices.recipe, self._clusters),
            sections=list(accuracies(fitted, matrices.random, labels, errors)),
            prints_errors=bool(self._related),
            predicted={
                x.name: labelled(predictor.effects[x.name], x.groups.levels, labels[x.name], x.name)
                for x in matrices.random
            },
            notes=self.table.notes,
            panels=panels.choose(predictor, labels),
            residuals=Residuals(
                (matrices.responses - expected) * roots,
                expected,
                self.responses,
                [*places.values()],
                roots,
            ),
        )

    def result(
        self, fitted: Fitted, inference: Inference, description: Description, options: Options
    ) -> MixedResult:
        return MixedResult(inference, description, options, self._predictor)

    @functools.cached_property
    def _fitted(self) -> Fitted:
        matrices, responses = self.matrices, self.responses
        values = matrices.responses - matrices.offset[:, None]
        require_values(values, responses)
        model = mixed_model(
            matrices, self.weights, self.options.method, responses, self.requests.rank
        )
        require_variation(matrices.fixed, values, responses)
        stats = model.reduce(values)
        fit = model.fit(stats)
        if self._related and fit.status == Status.DEGENERATE:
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
    def _combinations(self) -> Combinations:
        effects: Any
        if self._clusters is None:
            effects = FixedEffects(self._maximum, self.requests.df)
        else:
            effects = RobustEffects(self.matrices, self._fitted, self._clusters)
        return Combinations(self._grid, effects, self.options.confidence_level)

    @functools.cached_property
    def _predictor(self) -> Predictor:
        places = np.full(len(self.table), np.nan)
        places[self.matrices.rows] = np.arange(len(self.matrices.rows))
        places = np.nan_to_num(self.table.with_skipped_rows(places), nan=-1).astype(int)
        column = self.requests.weight_column
        return Predictor(self.matrices, self._fitted, self._combinations, places, column)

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
        """The tests, and a remark on them."""
        terms = self.matrices.random
        if not self.requests.tests:
            reason = "Tests of variances were turned off."
            return [Skipped(f"no {term.name} variance", reason) for term in terms], ""
        remark = (
            "A term's test is of all its effects together, and the variance of its intercept is "
            "that where its slopes' columns are 0."
        )
        has_slopes = any(len(term.effects) > 1 and INTERCEPT in term.effects for term in terms)
        return variance_tests(terms, self._maximum, self.options), remark * has_slopes

    def _facts(self) -> dict[str, Any]:
        matrices = self.matrices
        facts = {"formula": matrices.recipe.formula.text, "rows": len(matrices.rows)}
        if self.weights is not None:
            facts["weights"] = self.requests.weight_column or "given"
        facts |= {f"levels of {x.factor}": len(np.unique(x.groups.codes)) for x in matrices.random}
        facts |= {f"relatives in {x.factor}": len(x.groups.levels) for x in self._related}
        if self._clusters is not None:
            facts["robust errors by"] = self._clusters.name
        return facts

    def _components(self) -> list[Component]:
        model, _, fit = self._fitted
        *ranks, error_rank = fit.rank.tolist()
        found = []
        for term, rank in zip(self.matrices.random, ranks, strict=True):
            labels = self._labels(term)
            # An indicator's effect is in the response's units, and a covariate's is not.
            is_slope = ~np.isin(term.design, (-1, 0, 1)).all(0).repeat(len(self.responses))
            slopes = [label for label, own in zip(labels, is_slope, strict=True) if own]
            covariance = fit.params.components[term.name]
            found.append(Component(term.name, covariance, labels, rank, scale(term), slopes))
        errors, average = fit.params.components["residual"], error_scale(model.weights)
        return [*found, Component("residual", errors, self.responses, error_rank, average)]

    def _shares(self) -> list[Derived]:
        """Heritabilities, and the shares of terms whose slopes leave the components none."""
        terms, derived = self.matrices.random, []
        is_plain = all(term.effects == (INTERCEPT,) and scale(term) == 1 for term in terms)
        functions = share_functions(terms, self._fitted.model.weights)
        for term, function in zip(terms, functions, strict=False):
            if term.relationship is not None:
                name = "heritability" + f" by {term.name}" * (len(self._related) > 1)
                derived.append(Derived(name, function, self.responses))
            elif not is_plain:
                derived.append(Derived(f"share of {term.name}", function, self.responses))
        return derived

    def _labels(self, term: RandomTerm) -> list[str]:
        """One for each row of a term's covariance."""
        if term.effects == (INTERCEPT,):
            return self.responses
        if len(self.responses) == 1:
            return list(term.effects)
        return [f"{effect}: {response}" for effect in term.effects for response in self.responses]
