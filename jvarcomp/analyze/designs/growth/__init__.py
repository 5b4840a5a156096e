"""The front end of the growth curve model."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jvarcomp.analyze.designs.growth import curves
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.designs.shared import subjects
from jvarcomp.analyze.designs.growth.curves import Study
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Panel,
    labelled,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.designs.growth.polynomials import Powers
from jvarcomp.analyze.reading import InputError, per_subject
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report.result import Result
from jvarcomp.analyze.designs.shared.subjects import Layout
from jvarcomp.core import checks
from jvarcomp.core.contract import Fit, Status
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
    options: Options,
) -> Result:
    """Fit each group a polynomial in time, with random coefficients. Times may be missing.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the column of measurements or, in a wide table, a column for each time.
        subject: the column of subjects. A wide table may have none.
        time: the column of times or dates. Leave it out for a wide table.
        random_terms: how many leading coefficients vary between subjects. By default the
            intercept and the slope, if there are three times or more.
        covariate: numbers that describe a subject. Each has a free effect at each time.
        origin: report the curves in powers of `time - origin`.
        free_baseline: give the first group a free mean at each time, from which the others
            differ by a polynomial.
        errors: "independent", or "unstructured" for any covariance of a subject's values.
        form: make every test "constrained" or "relaxed". By default each is exact if it can be.
    """
    response, covariates = names(response), names(covariate)
    if time is not None and len(response) > 1:
        raise InputError(
            f"A growth curve has one response, not {listing(response)}. Name one or, if each is "
            "a time, leave out the column of times."
        )
    if not (isinstance(origin, numbers.Real) and math.isfinite(origin)):
        raise InputError(f"The origin must be a number, not {origin!r}.")
    subjects.check_form(form)
    layout = subjects.read(
        data, response, subject, time, group, options, timed=True, others=covariates
    )
    count = len(layout.times)
    degree = checks.count("the degree", degree, 0, count - 1, f"there are {count} times")
    most = min(degree + 1, count - 1)
    why = f"the curve has {counted(degree + 1, 'term')}, and they must be fewer than the times"
    if errors == "unstructured":
        most, why = 0, "unstructured errors absorb them"
    random_terms = min(2, most) if random_terms is None else random_terms
    random_terms = checks.count("the number of random terms", random_terms, 0, most, why)
    powers = Powers.of(layout.times, degree + 1, float(origin))
    covariates = [layout.table.name(name) for name in covariates]
    between, free = _between(layout, covariates, free_baseline)
    if free.size or errors == "unstructured":
        subjects.require_occasions(layout)
    whole = GrowthCurve(
        between, powers.at(layout.times), random_terms, free, errors, options.method
    )
    study = Study(layout, powers, whole, covariates, bool(free_baseline))
    return Result(_describe(study, form, options), options)


def _between(layout: Layout, names: list[str], free_baseline: bool) -> tuple[np.ndarray, ...]:
    """The columns that have a curve, and those that have a free effect at each time."""
    table, count = layout.table, len(layout.groups.levels)
    design = np.eye(count)[layout.groups.codes]
    for name in names:
        column = per_subject(table, layout.subjects, table.numbers(name), name)
        require_values(column, [name])
        for index in np.flatnonzero(np.isnan(column)):
            raise InputError(
                f"Column {quote(name)} has no value for {layout.subjects.name} "
                f"{quote(layout.subjects.levels[index])}. Fill it in, or delete that subject."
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


def _describe(study: Study, form: str | None, options: Options) -> Description:
    layout, powers, whole, covariates, _ = study
    values, size, free = layout.values[..., 0], whole.random_terms, whole.errors == "unstructured"
    model = subjects.observe(layout, whole, values)
    stats = jax.device_get(model.reduce(values))
    fit = jax.device_get(model.fit(stats))
    _require_fit(study, fit)

    name, params = layout.subjects.name, fit.params
    labels = powers.labels(layout.occasions.name)[:size]
    expected = whole.between_design @ params.coefficients
    means = expected @ whole.within_design.T + whole.covariates @ params.covariate_effects
    components = [
        Component("residual", params.error_cov, layout.moments if free else layout.responses)
    ]
    fitted, predicted = means, {}
    if size:
        effects = (np.asarray(model.predict(params, values)) - expected)[:, :size]
        fitted = means + effects @ whole.within_design[:, :size].T
        predicted = {
            name: labelled(effects @ study.to_user.T, layout.subjects.levels, labels, name)
        }
        cov = study.to_user @ params.effect_cov @ study.to_user.T
        # A lone intercept is on the response's scale, and so has a share of its variance.
        components.insert(0, Component(name, cov, labels if size > 1 else layout.responses))
    variances = {
        f"no random {label}": (
            functools.partial(model.random_terms_test, index, index + 1),
            "constrained" if index else "F",
        )
        for index, label in enumerate([*labels[:1], "slope", *labels[2:]][:size])
    }
    tests, conclusion = subjects.tests(layout, model, stats, variances, form, options)
    design = {"degree": whole.terms - 1, "random terms": size, "errors": whole.errors}
    return Description(
        name="growth",
        title="Growth curves",
        model=model,
        stats=stats,
        fit=fit,
        design=layout.design() | design | ({"covariates": covariates} if covariates else {}),
        observations=layout.observations,
        components=components,
        intervals=curves.component_intervals(study, model, stats, fit, options),
        derived=curves.derived(study, labels),
        fixed=curves.fixed(study, model, params, options),
        predicted=predicted,
        tests=tests,
        conclusion=conclusion,
        boundary=_boundary(name, int(fit.rank), size),
        notes=[*layout.notes(), *powers.notes()],
        panels=[
            _panel(study, params, means, layout.axis(options)),
            *subjects.residual_panels(layout, fitted[..., None], free),
        ],
        extras={"rank": int(fit.rank), "origin": powers.origin},
    )


def _require_fit(study: Study, fit: Fit) -> None:
    if study.whole.errors == "unstructured":
        require_fit(fit, curves.residuals(study), study.layout.moments, "within groups")
    if fit.status == Status.DEGENERATE:
        raise InputError(
            f"The values of {quote(study.layout.responses[0])} lie exactly on the subjects' "
            "curves, so the error variance would be zero. Check that they are measurements, or "
            "lower the degree or the number of random terms."
        )


def _boundary(name: str, rank: int, size: int) -> str:
    if rank == 0:
        return (
            f"The estimate is on the boundary: the curves of {name} differ no more than the "
            "errors alone explain, so their variance is zero."
        )
    return (
        f"The estimate is on the boundary: the {size} random coefficients of {name} vary in only "
        f"{counted(rank, 'direction')}, and in the others the errors explain all the variation."
    )


def _panel(study: Study, params: GrowthCurveParams, means: np.ndarray, axis: str) -> Panel:
    """Each group's curve. With free effects there is only its fitted mean at each time."""
    layout, grid = study.layout, None
    if study.whole.covariates.size:
        lines = [
            means[layout.groups.codes == code].mean(0) for code in np.unique(layout.groups.codes)
        ]
    else:
        grid = np.linspace(layout.times[0], layout.times[-1], 200)
        lines = list(params.coefficients @ study.powers.at(grid).T)
    return functools.partial(
        plots.curves,
        layout.times,
        layout.values[..., 0],
        layout.groups.codes,
        dict(zip(layout.groups.levels, lines, strict=True)),
        grid=grid,
        xlabel=axis,
        ylabel=layout.responses[0],
    )
