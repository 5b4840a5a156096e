"""The front end of the growth curve model."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze import intervals, plots, subjects
from jvarcomp.analyze.degenerate import require_fit, require_values
from jvarcomp.analyze.description import (
    Component,
    Derived,
    Description,
    Panel,
    fixed_effects,
    labelled,
    share,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.polynomials import Powers
from jvarcomp.analyze.ratios import with_limits
from jvarcomp.analyze.reading import InputError, per_subject
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.result import Result
from jvarcomp.analyze.subjects import Layout
from jvarcomp.contract import Fit, Status
from jvarcomp.models import checks
from jvarcomp.models.growth import GrowthCurve, GrowthCurveParams


class Study(NamedTuple):
    """The table, and the model of it with nothing missing. A free baseline is a covariate."""

    layout: Layout
    powers: Powers
    whole: GrowthCurve
    covariates: list[str]
    free_baseline: bool

    @property
    def to_user(self) -> np.ndarray:
        """Takes the model's random coefficients to the user's."""
        return self.powers.to_user[: self.whole.random_terms, : self.whole.random_terms]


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
        design = np.column_stack([design, column])
        pivots = np.append(np.linalg.qr(design, mode="r").diagonal(), np.zeros(design.shape[1]))
        if abs(pivots[design.shape[1] - 1]) <= 1e-9 * np.linalg.norm(column):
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
        intervals=_intervals(study, model, stats, fit, options),
        derived=_derived(study, labels),
        fixed=_fixed(study, model, params, options),
        predicted=predicted,
        tests=tests,
        conclusion=conclusion,
        boundary=_boundary(name, int(fit.rank), size),
        notes=[*layout.notes(), *powers.notes()],
        panels=[
            _curves(study, params, means),
            *subjects.residual_panels(layout, fitted[..., None], free),
        ],
        extras={"rank": int(fit.rank), "origin": powers.origin},
    )


def _within_groups(study: Study) -> np.ndarray:
    layout, whole = study.layout, study.whole
    if study.covariates and layout.complete:
        basis = np.linalg.qr(np.hstack([whole.between_design, whole.covariates]))[0]
        return layout.values[..., 0] - basis @ (basis.T @ layout.values[..., 0])
    return subjects.within_groups(layout)


def _require_fit(study: Study, fit: Fit) -> None:
    if study.whole.errors == "unstructured":
        require_fit(fit, _within_groups(study), study.layout.moments, "within groups")
    if fit.status == Status.DEGENERATE:
        raise InputError(
            f"The values of {quote(study.layout.responses[0])} lie exactly on the subjects' "
            "curves, so the error variance would be zero. Check that they are measurements, or "
            "lower the degree or the number of random terms."
        )


def _own_variance(study: Study) -> np.ndarray:
    """What errors of unit variance add to the covariance of a subject's own coefficients."""
    design = study.whole.within_design[:, : study.whole.random_terms]
    half = study.to_user @ np.linalg.inv(np.linalg.qr(design, mode="r"))
    return half @ half.T


def _intervals(
    study: Study, model: Any, stats: Any, fit: Fit, options: Options
) -> intervals.Intervals | None:
    whole, turn = study.whole, study.to_user
    if not study.layout.complete:
        from jvarcomp.analyze import missing

        def components(params: GrowthCurveParams) -> list[np.ndarray]:
            effects = [turn @ params.effect_cov @ turn.T] if len(turn) else []
            return [*effects, params.error_cov]

        return missing.intervals(model, stats, fit, components, options)
    if whole.errors == "unstructured":
        rows = _within_groups(study)
        return intervals.from_strata([(rows.T @ rows, whole.subject_df)], lambda x: [x], options)
    *_, effect_cov, variance = jax.device_get(whole.unbiased(stats))
    errors = variance * whole.error_df, whole.error_df
    if not whole.random_terms:
        return intervals.from_strata([errors], lambda x: [x], options)
    noise = _own_variance(study)
    own = (turn @ effect_cov @ turn.T + variance * noise) * whole.subject_df, whole.subject_df
    return intervals.from_strata([own, errors], lambda x, y: [x - y * noise, y], options)


def _derived(study: Study, labels: list[str]) -> list[Derived]:
    if not labels:
        return []
    noise, responses = _own_variance(study), study.layout.responses
    derived = [Derived("intraclass correlation", lambda x, y: share(x, x, y), responses)]
    name = "reliability" if study.layout.complete else "reliability with no time missed"
    return [
        *derived * (len(labels) == 1),
        Derived(name, lambda x, y: share(x, x, y * noise), labels),
    ]


def _fixed(study: Study, model: Any, params: GrowthCurveParams, options: Options) -> pd.DataFrame:
    """Each group's curve, its difference from the first's, and the effects at each time."""
    layout, powers, whole, covariates, free_baseline = study
    (first, *others), terms = layout.groups.levels, powers.labels(layout.occasions.name)
    curves, rows = [f"{level} - {first}: " for level in others], np.eye(whole.groups)
    if not free_baseline:
        curves = [f"{level}: " * bool(others) for level in layout.groups.levels] + curves
        rows = np.vstack([rows, rows[1:] - rows[0]])
    cov, effect_variances = _covariances(study, model, params)
    turn = powers.to_user
    variance = np.einsum("ig,gahb,ih,ja,jb->ij", rows, cov, rows, turn, turn, optimize=True)
    labels = [curve + term for curve in curves for term in terms]
    labels += [f"{x} at {y}" for x in [first] * free_baseline + covariates for y in layout.moments]
    estimate = np.append(rows @ params.coefficients @ turn.T, params.covariate_effects)
    error = np.sqrt(np.append(variance, effect_variances))
    fixed = fixed_effects(labels, layout.responses, estimate, error)

    # A coefficient that is not random varies with the errors alone.
    (outer, inner), df = whole.weights, whole.subject_df
    within = np.tile(np.arange(whole.terms) >= whole.random_terms, len(rows))
    within = np.append(within, np.full(effect_variances.size, not whole.random_terms))
    if whole.errors == "unstructured":
        within[:], df = False, df - (whole.occasions - whole.terms)
    absent = layout.values.size - layout.observations
    left = max(whole.error_df - absent, 1)
    inflation = np.where(within, (left + inner - whole.error_df) / left, outer / df)
    return with_limits(fixed, error * np.sqrt(inflation), np.where(within, left, df), options)


def _covariances(study: Study, model: Any, params: GrowthCurveParams) -> tuple[np.ndarray, ...]:
    """The covariance of the coefficients, and the variances of the covariates' effects."""
    whole, size = study.whole, params.coefficients.size
    if not study.layout.complete:
        cov = np.asarray(model.mean_covariance(params))
        return cov[:size, :size].reshape(params.coefficients.shape * 2), cov.diagonal()[size:]
    cov, design = np.asarray(whole.coefficient_covariance(params)), whole.within_design
    if whole.errors == "unstructured":
        own = params.error_cov.diagonal()
    else:
        random = design[:, : whole.random_terms]
        own = np.einsum("ta,ab,tb->t", random, params.effect_cov, random) + params.error_cov
    # The effects regress what the curves leave, and the curves are independent of that regression.
    basis, triangle = np.linalg.qr(whole.covariates)
    weights = np.linalg.solve(triangle, basis.T)
    overlap = weights @ whole.between_design
    carried = np.einsum(
        "cg,gahb,ch,ta,tb->ct", overlap, cov, overlap, design, design, optimize=True
    )
    return cov, np.outer((weights**2).sum(1), own) + carried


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


def _curves(study: Study, params: GrowthCurveParams, means: np.ndarray) -> Panel:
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
        xlabel=layout.occasions.name,
        ylabel=layout.responses[0],
    )
