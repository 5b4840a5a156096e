"""The front end of the growth curve model."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.growth import curves
from jvarcomp.analyze.designs.growth.curves import Study
from jvarcomp.analyze.designs.growth.polynomials import Powers
from jvarcomp.analyze.designs.shared import subject_tests, subjects
from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, run
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.reading import InputError, per_subject
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Panel,
    labelled,
)
from jvarcomp.analyze.report.result import Result
from jvarcomp.core import checks
from jvarcomp.core.contract import Status
from jvarcomp.inference.intervals import Strata
from jvarcomp.models.growth import GrowthCurve, GrowthCurveParams


@analysis
def growth(
    data: Any,
    response: str | Sequence[str],
    subject: str | None = None,
    time: str | None = None,
    degree: int = 1,
    random_terms: int | None = None,
    group: str | None = None,
    covariate: str | Sequence[str] | None = None,
    *,
    origin: float = 0.0,
    free_baseline: bool = False,
    errors: str = "independent",
    form: str | None = None,
    **common: Unpack[Common],
) -> Result:
    """Fit each group a polynomial in time, with random coefficients. Times may be missing.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the column of measurements or, in a wide table, a column for each time.
        subject: the column of subjects. A wide table may have none.
        time: the column of times or dates. Leave it out for a wide table.
        degree: that of each group's polynomial.
        random_terms: how many leading coefficients vary between subjects. By default the
            intercept and the slope, if there are three times or more.
        group: the column of groups, each of which has a curve.
        covariate: numbers that describe a subject. Each has a free effect at each time.
        origin: report the curves in powers of `time - origin`.
        free_baseline: give the first group a free mean at each time, from which the others
            differ by a polynomial.
        errors: "independent", or "unstructured" for any covariance of a subject's values.
        form: make every test "constrained" or "relaxed". By default each is exact if it can be.

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.growth("dental", "distance", "child", "age", random_terms=1)
        >>> result.fixed.estimate.round(3).tolist()
        [16.761, 0.66]
    """
    options = Options(**common)
    response, covariates = names(response), names(covariate)
    if time is not None and len(response) > 1:
        raise InputError(
            f"A growth curve has one response, not {listing(response)}. Name one or, if each is "
            "a time, leave out the column of times."
        )
    if not (isinstance(origin, numbers.Real) and math.isfinite(origin)):
        raise InputError(f"The origin must be a number, not {origin!r}.")
    subject_tests.check_form(form)
    visits = subjects.read(
        data, response, subject, time, group, options, timed=True, others=covariates
    )
    count = len(visits.times)
    degree = checks.count("the degree", degree, 0, count - 1, f"there are {count} times")
    most = min(degree + 1, count - 1)
    why = f"the curve has {counted(degree + 1, 'term')}, and they must be fewer than the times"
    if errors == "unstructured":
        most, why = 0, "unstructured errors absorb them"
    random_terms = min(2, most) if random_terms is None else random_terms
    random_terms = checks.count("the number of random terms", random_terms, 0, most, why)
    powers = Powers.of(visits.times, degree + 1, float(origin))
    covariates = [visits.table.name(name) for name in covariates]
    between, free = _between(visits, covariates, free_baseline)
    if free.size or errors == "unstructured":
        subjects.require_occasions(visits)
    whole = GrowthCurve(
        between, powers.at(visits.times), random_terms, free, errors, options.method
    )
    study = Study(visits, powers, whole, covariates, bool(free_baseline))
    return run(GrowthDesign(study, form, options), options)


def _between(visits: Visits, names: list[str], free_baseline: bool) -> tuple[np.ndarray, ...]:
    """The columns that have a curve, and those that have a free effect at each time."""
    table, count = visits.table, len(visits.groups.levels)
    design = np.eye(count)[visits.groups.codes]
    for name in names:
        column = per_subject(table, visits.subjects, table.numbers(name), name)
        require_values(column, [name])
        for index in np.flatnonzero(np.isnan(column)):
            raise InputError(
                f"Column {quote(name)} has no value for {visits.subjects.name} "
                f"{quote(visits.subjects.levels[index])}. Fill it in, or delete that subject."
            )
        before = np.linalg.qr(design)[0]
        design = np.column_stack([design, column])
        if np.linalg.norm(column - before @ (column @ before)) <= 1e-9 * np.linalg.norm(column):
            raise InputError(
                f"Covariate {quote(name)} is constant within groups, or a combination of them and "
                "the covariates before it. Leave it out or, for a free mean at each time, use "
                "--free-baseline."
            )
    if not free_baseline:
        return design[:, :count], design[:, count:]
    if count == 1:
        raise InputError("A free baseline needs two or more groups. Name their column (--group).")
    return design[:, 1:count], np.column_stack([np.ones(len(design)), design[:, count:]])


class GrowthDesign(Classical):
    """Subjects in groups, each group with a polynomial in time."""

    def __init__(self, study: Study, form: str | None, options: Options) -> None:
        self.study, self.model, self.form, self.options = study, study.whole, form, options
        self.data = study.visits.values[..., 0]
        self.pattern = subjects.pattern(study.visits, self.model.errors, self.data)
        self.unstructured = self.model.errors == "unstructured"
        self.random = study.powers.labels(study.visits.occasions.name)[: self.model.random_terms]

    def check(self, fitted: Fitted) -> None:
        visits = self.study.visits
        if self.unstructured:
            require_fit(fitted.fit, curves.residuals(self.study), visits.moments, "within groups")
        if fitted.fit.status == Status.DEGENERATE:
            raise InputError(
                f"The values of {quote(visits.responses[0])} lie exactly on the subjects' "
                "curves, so the error variance would be zero. Check that they are measurements, or "
                "lower the degree or the number of random terms."
            )

    def components(self, params: GrowthCurveParams) -> list[Component]:
        visits, turn = self.study.visits, self.study.to_user
        labels = visits.moments if self.unstructured else visits.responses
        residual = Component("residual", params.error_cov, labels)
        if not self.random:
            return [residual]
        # A lone intercept is on the response's scale, and so has a share of its variance.
        labels = self.random if len(self.random) > 1 else visits.responses
        return [
            Component(visits.subjects.name, turn @ params.effect_cov @ turn.T, labels),
            residual,
        ]

    def strata(self, fitted: Fitted) -> Strata:
        return curves.strata(self.study, fitted.stats)

    def fixed_effects(self, fitted: Fitted) -> pd.DataFrame:
        return curves.fixed(self.study, fitted.model, fitted.fit.params, self.options)

    def test(self, fitted: Fitted) -> Inference:
        labels = [*self.random[:1], "slope", *self.random[2:]][: len(self.random)]
        planned = {
            f"no random {label}": (
                functools.partial(fitted.model.random_terms_test, index, index + 1),
                "constrained" if index else "F",
            )
            for index, label in enumerate(labels)
        }
        found = subject_tests.tests(self.study.visits, fitted, planned, self.form, self.options)
        said = self.study.powers.on_random_terms(self.study.visits.times, len(self.random))
        return found._replace(conclusion="\n".join(filter(None, [found.conclusion, said])))

    def describe(self, fitted: Fitted) -> Description:
        visits, powers, model, covariates, _ = study = self.study
        name, params, size = visits.subjects.name, fitted.fit.params, model.random_terms
        coefficients = model.between_design @ params.coefficients
        means = coefficients @ model.within_design.T + model.covariates @ params.covariate_effects
        expected, predicted = means, {}
        if size:
            effects = (np.asarray(fitted.model.predict(params, self.data)) - coefficients)[:, :size]
            expected = means + effects @ model.within_design[:, :size].T
            predicted[name] = labelled(
                effects @ study.to_user.T, visits.subjects.levels, self.random, name
            )
        design = {"degree": model.terms - 1, "random terms": size, "errors": model.errors}
        return Description(
            name="growth",
            title="Growth curves",
            design=visits.design() | design | ({"covariates": covariates} if covariates else {}),
            observations=visits.observations,
            components=self.fitted_components(fitted),
            derived=curves.derived(study, self.random),
            predicted=predicted,
            notes=[*visits.notes(), *powers.notes()],
            panels=[_panel(study, params, means, visits.axis())],
            residuals=subjects.residuals(visits, expected[..., None], self.unstructured),
            extras={"rank": int(fitted.fit.rank), "origin": powers.origin},
        )


def _panel(study: Study, params: GrowthCurveParams, means: np.ndarray, axis: str) -> Panel:
    """Each group's curve. With free effects there is only its fitted mean at each time."""
    visits, grid = study.visits, None
    if study.whole.covariates.size:
        lines = [
            means[visits.groups.codes == code].mean(0) for code in np.unique(visits.groups.codes)
        ]
    else:
        grid = np.linspace(visits.times[0], visits.times[-1], 200)
        lines = list(params.coefficients @ study.powers.at(grid).T)
    return functools.partial(
        plots.curves,
        visits.times,
        visits.values[..., 0],
        visits.groups.codes,
        dict(zip(visits.groups.levels, lines, strict=True)),
        grid=grid,
        xlabel=axis,
        ylabel=visits.responses[0],
    )
