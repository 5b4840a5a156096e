"""What the report says of fitted growth curves."""

import functools
from typing import Any

import numpy as np

from jvarcomp.analyze.designs.growth import curves as growth_curves
from jvarcomp.analyze.designs.growth.curves import Curves
from jvarcomp.analyze.designs.shared import subject_tests, subjects
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.pipeline.fixed_effects import Errors
from jvarcomp.analyze.pipeline.general import outcome
from jvarcomp.analyze.pipeline.hypotheses import or_bootstrap
from jvarcomp.analyze.pipeline.mixed_form import MixedForm
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Outcome,
    Panel,
    Skipped,
    labelled,
)
from jvarcomp.core.contract import Status
from jvarcomp.inference.intervals import Strata
from jvarcomp.mixed.inference.result import f_test
from jvarcomp.models.growth import GrowthCurve, GrowthCurveParams

_MOST_PLOTTED = 60


class GrowthDesign(Classical):
    """Subjects in groups, each group with a polynomial in time."""

    def __init__(self, curves: Curves, form: str | None, options: Options) -> None:
        self.curves, self.form, self.options = curves, form, options
        self.visits = visits = curves.visits
        self.data, self.unstructured = visits.values[..., 0], curves.errors == "unstructured"
        self.responses, self.effects = visits.responses, curves.labels()
        self.random = curves.powers.labels(visits.occasions.name)[: curves.random_terms]
        self.model = self.model_with(curves.random_terms)
        self.pattern = subjects.pattern(visits, curves.errors, self.data)

    def model_with(self, random_terms: int) -> Any:
        _, _, between, free, _, errors, *_ = self.curves
        method = self.options.method
        return GrowthCurve(between, self.curves.within, random_terms, free, errors, method)

    def with_terms(self, random_terms: int) -> MixedForm:
        """The general form of an incomplete table, with so many random terms."""
        return self.variant(self.model.replace(random_terms=random_terms))

    def params(self, fitted: Fitted) -> GrowthCurveParams:
        return fitted.fit.params

    def predict(self, fitted: Fitted) -> np.ndarray:
        """Each subject's random coefficients."""
        params = fitted.fit.params
        own = fitted.model.predict(params, self.data) - self.curves.between @ params.coefficients
        return own[:, : len(self.random)]

    def check(self, fitted: Fitted) -> None:
        visits = self.visits
        if self.unstructured:
            left = growth_curves.residuals(self.curves)
            require_fit(fitted.fit, left, visits.moments, "within groups")
        if fitted.fit.status == Status.DEGENERATE:
            raise InputError(
                f"The values of {quote(visits.responses[0])} lie exactly on the subjects' "
                "curves, so the error variance would be zero. Check that they are measurements, or "
                "lower the degree or the number of random terms."
            )

    def components(self, params: GrowthCurveParams) -> list[Component]:
        visits, turn = self.visits, self.curves.to_user
        if self.unstructured:
            return [Component("residual", params.error_cov, visits.moments)]
        variance = np.asarray(params.error_cov)[..., None, None]
        residual = Component("residual", variance, visits.responses)
        if not self.random:
            return [residual]
        # A lone intercept is on the response's scale, and so has a share of its variance.
        labels = self.random if len(self.random) > 1 else visits.responses
        effects = Component(visits.subjects.name, turn @ params.effect_cov @ turn.T, labels)
        return [effects._replace(slopes=self.random[1:]), residual]

    def strata(self, fitted: Fitted) -> Strata:
        return growth_curves.strata(self.curves, fitted)

    def means(self, params: GrowthCurveParams) -> np.ndarray:
        return np.append(params.coefficients, params.covariate_effects)

    def contrasts(self, means: np.ndarray) -> np.ndarray:
        weights = np.kron(self.curves.reported, self.curves.powers.to_user)
        return np.concatenate([weights @ means[: len(weights.T)], means[len(weights.T) :]])

    def variances(self, params: GrowthCurveParams) -> np.ndarray:
        return growth_curves.variances(self.curves, self.model, params)

    def errors(self, strata: Strata) -> Errors:
        contrasts = self.model.occasions - self.model.terms
        return super().errors(strata).adjusted_for(contrasts * self.unstructured)

    def test(self, fitted: Fitted) -> Inference:
        visits, curves, form = self.visits, self.curves, self.form
        labels = [*self.random[:1], "slope", *self.random[2:]][: len(self.random)]
        tests = [self._random_test(f"no random {x}", index) for index, x in enumerate(labels)]
        weights = np.kron(curves.differences, np.eye(curves.powers.terms))
        tests += subject_tests.of_groups(
            self, visits, form, lambda means: weights @ means[: len(weights.T)]
        )
        if not self.unstructured:
            tests.append(subject_tests.of_structure(self, visits, form))
        said = curves.powers.on_random_terms(visits.times, len(self.random))
        return subject_tests.conclude(tests, said)

    def _random_test(self, name: str, index: int) -> Outcome | Skipped:
        """That of one random term, with those before it and without those after it."""

        def build(model: Any, form: str = "constrained") -> Any:
            return model.random_terms_test(index, index + 1, form)

        def general(name: str) -> Outcome | Skipped:
            return self.with_terms(index + 1).variance_test(name, slopes=[index] * bool(index))

        def exact(name: str) -> Outcome:
            model = self.model.replace(random_terms=index + 1)
            leading, errors = model.strata(self.fitted.stats)
            ratio = leading[index, index] / model.subject_df / (errors / model.error_df)
            return outcome(name, f_test(ratio, model.subject_df, model.error_df))

        if index and self.complete and self.form is None:
            own = functools.partial(build, self.model)
            return or_bootstrap(name, exact, own, self.fitted.stats, self.options)
        return subject_tests.run(self, name, build, general, self.form, "F")

    def describe(self, fitted: Fitted) -> Description:
        visits, curves, params = self.visits, self.curves, self.params(fitted)
        name, levels = visits.subjects.name, visits.subjects.levels
        effects, predicted = np.zeros((len(levels), 0)), {}
        if self.random:
            effects = self.predict(fitted)
            predicted[name] = labelled(effects @ curves.to_user.T, levels, self.random, name)
        design = {
            "degree": curves.powers.terms - 1,
            "random terms": len(self.random),
            "errors": curves.errors,
        } | ({"covariates": curves.covariates} if curves.covariates else {})
        expected = curves.expected(params, effects)[..., None]
        fit = fitted._replace(fit=fitted.fit._replace(params=params))
        return Description(
            name="growth",
            title="Growth curves",
            design=visits.design() | design,
            observations=visits.observations,
            components=self.fitted_components(fit),
            derived=growth_curves.derived(curves, self.random),
            predicted=predicted,
            notes=[*visits.notes(), *curves.powers.notes()],
            panels=[_panel(curves, params)],
            residuals=subjects.residuals(visits, expected, self.unstructured),
            extras={
                "rank": int(np.ravel(fitted.fit.rank)[0]) * bool(self.random),
                "origin": curves.powers.origin,
            },
        )


def _panel(curves: Curves, params: GrowthCurveParams) -> Panel:
    """Each group's curve. With free effects there is only its fitted mean at each time."""
    visits, grid = curves.visits, None
    groups, times, values = visits.groups.codes, visits.times, visits.values[..., 0]
    if curves.free.size:
        members = np.eye(groups.max() + 1)[groups].T / np.bincount(groups)[:, None]
        lines = members @ curves.between @ params.coefficients @ curves.within.T
        lines += members @ curves.free @ params.covariate_effects
    else:
        grid = np.linspace(times[0], times[-1], 200)
        lines = params.coefficients @ curves.powers.at(grid).T
    if not visits.on_grid:
        # A column for each reading of some subjects.
        subject, time = visits.places
        shown = np.unique(np.linspace(0, len(groups) - 1, _MOST_PLOTTED).astype(int))
        rows = np.flatnonzero(np.isin(subject, shown))
        rows = rows[np.argsort(time[rows], kind="stable")]
        values = np.where(subject[rows] == shown[:, None], values[rows], np.nan)
        groups, grid, times = groups[shown], times if grid is None else grid, times[time[rows]]
    return functools.partial(
        plots.curves,
        times,
        values,
        groups,
        dict(zip(visits.groups.levels, lines, strict=True)),
        grid=grid,
        xlabel=visits.axis(),
        ylabel=visits.responses[0],
    )
