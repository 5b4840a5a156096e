"""The front end of the multi-way model."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jvarcomp.analyze.designs.multiway import anova
from jvarcomp.inference import intervals
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.designs.multiway.crossing import Crossing, possible_names
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.report.description import (
    Component,
    Derived,
    Description,
    Section,
    fixed_effects,
    labelled,
    share,
    variances,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.report.result import Result
from jvarcomp.core.contract import Fit, Model, Status
from jvarcomp.models.multiway import terms
from jvarcomp.models.multiway.model import MultiWay, MultiWayParams, MultiWayStats

_MOST_PANELS, _MOST_TICKS, _MOST_POINTS = 3, 26, 500


class Study(NamedTuple):
    """The rows that have a value: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    crossing: Crossing
    values: np.ndarray


class Analysis(NamedTuple):
    """What depends on whether the layout is balanced.

    By term, `effects` are (levels, responses) and their standard `errors`, if known, (responses,).
    """

    model: Model
    stats: Any
    fit: Fit
    mean_errors: np.ndarray
    effects: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    intervals: intervals.Intervals | None
    sections: Sequence[Section] = ()


@analysis
def multiway(
    data: Any,
    response: str | Sequence[str],
    random: str | Sequence[str],
    fixed: str | Sequence[str] = (),
    *,
    part: str | Sequence[str] = (),
    options: Options,
) -> Result:
    """Split the covariance of the responses among crossed and nested factors, and test each.

    Cells may be empty, replication unequal, and values missing.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        response: the column or columns of measurements.
        random, fixed: terms, written `a`, `a:b`, `a/b` or `a*b`. Rows that agree on all
            their factors are replicates.
        part: in a study of a measuring system, the factor whose levels are the things measured.
            Their variance is then not counted in the reproducibility.
    """
    study = _read(data, names(response), names(random), names(fixed), options)
    _, responses, crossing, values = study
    derived = _precision(study, names(part))
    random, fixed = list(crossing.random.values()), list(crossing.fixed.values())
    layout = MultiWay(crossing.sizes, random, fixed, len(responses), method=options.method)
    complete = crossing.is_complete and not np.isnan(values).any()
    found = (_balanced if complete else _unbalanced)(study, layout, options)
    return Result(_describe(study, layout, found, derived, options), options)


def _read(
    data: Any, response: list[str], random: list[str], fixed: list[str], options: Options
) -> Study:
    if not response:
        raise InputError("No response is named. Name at least one column of measurements.")
    table = options.read(data, response, hints=possible_names(random + fixed))
    responses = [table.name(column) for column in response]
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    kept = np.flatnonzero(~np.isnan(values).all(1))
    crossing = Crossing(table, random, fixed, kept)
    for name in set(responses) & set(crossing.factors):
        raise InputError(f"Column {quote(name)} is named twice. Give each column one role.")
    if (absent := int(np.isnan(values).sum())) or not crossing.is_complete:
        from jvarcomp.analyze.pipeline import missing  # Balanced data need not wait for this import.

        planned = math.prod(crossing.sizes.values()) == len(table)
        unequal = "" if planned else crossing.imbalance()
        table.notes += missing.notes(absent, values.size - absent, unequal)
    return Study(table, responses, crossing, values[kept])


def _balanced(study: Study, model: MultiWay, options: Options) -> Analysis:
    crossing, layout, data = study.crossing, model.layout, study.crossing.arrange(study.values)
    stats = jax.device_get(model.reduce(data))
    fit = jax.device_get(model.fit(stats))
    _require_variation(model, stats, fit, data, study.responses)
    matrices = np.array([fit.params.components[term] for term in model.terms])
    effects, spreads = jax.device_get(
        (model.predict(fit.params, data), model.prediction_cov(fit.params))
    )
    return Analysis(
        model,
        stats,
        fit,
        np.sqrt(layout.decoding**2 @ layout.table[layout.owners] @ variances(matrices)),
        {name: effects[x][_places(crossing, name)] for name, x in crossing.random.items()},
        {name: np.sqrt(variances(spreads[x])) for name, x in crossing.random.items()},
        anova.strata_intervals(model, stats, options),
        [anova.table(model, stats, crossing.names, study.responses)],
    )


def _unbalanced(study: Study, layout: MultiWay, options: Options) -> Analysis:
    from jvarcomp.analyze.pipeline import missing

    table, responses, crossing, values = study
    # Indices, and not a mask: sparsely crossed factors would fill a vast array.
    row, response = np.nonzero(~np.isnan(values))
    observed, data = (*(x[row] for x in crossing.places.values()), response), values[row, response]
    shown = {f"components.{x}": name for x, name in crossing.names.items()}
    model: Any = missing.incomplete(layout, observed, responses, shown, drop_aliased=True)
    stats = model.reduce(data)
    fit = jax.device_get(model.fit(stats))
    require_fit(fit, values - np.nanmax(values, 0), responses, "once the terms are fitted")
    effects = jax.device_get(model.predict(fit.params, data))
    ordered = {}
    for name, term in crossing.random.items():
        ordered[name] = np.empty_like(effects[term])
        ordered[name][np.lexsort(_places(crossing, name))] = effects[term][
            np.lexsort(model.levels[term])
        ]
    errors = np.sqrt(variances(np.asarray(model.mean_covariance(fit.params))))
    errors = errors.reshape(fit.params.mean.shape)
    if model.aliased:
        held = [
            crossing.coefficient(layout.coefficients[i]) for i in np.flatnonzero(~errors.all(1))
        ]
        table.note(
            f"Held at zero, as empty cells leave no estimate: {listing(held)}. "
            "A fixed term's test covers only those of its contrasts that can be estimated."
        )

    def components(params: MultiWayParams) -> list[np.ndarray]:
        return [params.components[term] for term in layout.terms]

    limits = missing.intervals(model, stats, fit, components, options)
    return Analysis(model, stats, fit, np.where(errors, errors, np.nan), ordered, {}, limits)


def _places(crossing: Crossing, name: str) -> tuple[np.ndarray, ...]:
    """The index on each of a random term's axes of its levels, in the order of their labels."""
    axes, rows = terms.expand(crossing.random[name], crossing.sizes)[0], crossing.levels(name)[1]
    return tuple(crossing.places[axis][rows] for axis in axes)


def _require_variation(
    model: MultiWay, stats: MultiWayStats, fit: Fit, data: np.ndarray, responses: list[str]
) -> None:
    """Refuse a residual that is singular, or no larger than the rounding of the data."""
    rounding = 4 * np.finfo(float).eps * np.abs(data).reshape(-1, len(responses)).max(0)
    error = model.layout.random_sources[-1]
    flat = variances(np.asarray(stats.scatter)[-1]) <= error.df * rounding**2
    if flat.any() or int(fit.status) == Status.DEGENERATE:
        residuals = np.zeros_like(data)
        for stratum in error.strata:
            piece = data
            for axis, size in enumerate(model.layout.levels(stratum)):
                mean = piece.mean(axis, keepdims=True)
                piece = piece - mean if size > 1 else mean
            residuals += piece
        failed = fit._replace(status=np.int32(Status.DEGENERATE))  # type: ignore[arg-type]
        require_fit(failed, residuals * ~flat, responses, "once the terms are fitted")


def _precision(study: Study, part: list[str]) -> list[Derived]:
    """The shares of a measuring system: the residual, and the random terms that are not parts."""
    table, responses, crossing, _ = study
    measured = set()
    for name in map(table.name, part):
        if name not in crossing.factors:
            raise InputError(
                f"The part {quote(name)} is not a factor of the terms. Name one of "
                f"{listing(list(crossing.factors))}."
            )
        measured |= {name, *crossing.parents[name]}
    parts = np.array([measured.issuperset(crossing.members[x]) for x in crossing.random] + [False])
    residual = np.arange(len(parts)) == len(parts) - 1
    chosen = {"repeatability share": residual, "reproducibility share": ~parts & ~residual}
    if parts.any():
        chosen |= {"gauge R&R share": ~parts, "intraclass correlation": parts}
    elif not part:
        table.note(
            "Reproducibility counts every random term. If one factor is the things measured, "
            "name it with part (--part) to leave it out."
        )

    def counted(members: np.ndarray, *matrices: np.ndarray) -> np.ndarray:
        own = (x for x, member in zip(matrices, members, strict=True) if member)
        return share(sum(own, 0 * matrices[0]), *matrices)

    return [Derived(name, functools.partial(counted, x), responses) for name, x in chosen.items()]


def _describe(
    study: Study, model: MultiWay, found: Analysis, derived: list[Derived], options: Options
) -> Description:
    table, responses, crossing, values = study
    mean, matrices = jax.device_get(found.fit.params)
    labels = {name: crossing.levels(name)[0] for name in crossing.random}
    fitted = _row_means(crossing, model, mean) + sum(
        effects[crossing.groups(crossing.members[name])] for name, effects in found.effects.items()
    )
    tests, conclusion = anova.tests(found.model, found.stats, crossing.names, options)
    errors = labelled(list(found.errors.values()), list(found.errors), responses, "term")
    spread = Section("prediction_errors", "Standard error of each predicted effect", errors)
    few, many = int(crossing.replicates.min()), int(crossing.replicates.max())
    level = options.confidence_level
    effect_panels = [
        functools.partial(_effects_panel, x, labels[x], y, found.errors.get(x), responses, level)
        for x, y in found.effects.items()
        if y[:, 0].any()
    ]
    return Description(
        name="multiway",
        title="Multi-way variance components",
        model=found.model,
        stats=found.stats,
        fit=found.fit,
        design={
            "responses": responses,
            "factors": crossing.describe(),
            "replicates": many if few == many else f"{few} to {many}",
            "random": list(crossing.random),
        }
        | ({"fixed": list(crossing.fixed)} if crossing.fixed else {}),
        observations=int(np.isfinite(values).sum()),
        components=[
            Component(name, matrices[term], responses)
            for name, term in [*crossing.random.items(), ("residual", "residual")]
        ],
        intervals=found.intervals,
        derived=derived,
        fixed=fixed_effects(
            [crossing.coefficient(x) if model.fixed else "mean" for x in model.coefficients],
            responses,
            mean,
            found.mean_errors,
        ),
        predicted={x: labelled(found.effects[x], labels[x], responses, x) for x in labels},
        tests=tests,
        conclusion=conclusion,
        sections=[*found.sections, spread] if found.errors else found.sections,
        boundary=_boundary(list(labels), np.asarray(found.fit.rank).tolist(), len(responses)),
        notes=table.notes,
        panels=[
            *effect_panels[:_MOST_PANELS],
            functools.partial(plots.residual_quantiles, values - fitted, responses),
            functools.partial(plots.residual_spread, fitted, values - fitted, responses),
        ],
    )


def _row_means(crossing: Crossing, model: MultiWay, mean: np.ndarray) -> np.ndarray:
    """The fixed part of each row, without an array of the whole layout."""
    kinds = crossing.groups({x for term in crossing.fixed for x in crossing.members[term]})
    rows = np.unique(kinds, return_index=True)[1]
    return (model._coding.design([x[rows] for x in crossing.places.values()]) @ mean)[kinds]


def _boundary(random: list[str], ranks: list[int], responses: int) -> str:
    parts = [
        f"the effects of {name} vary in only {rank} of {responses} directions"
        if rank
        else f"the variance of {name} is zero"
        for name, rank in zip(random, ranks, strict=False)
        if rank < responses
    ]
    return (
        f"The estimate is on the boundary: {' and '.join(parts)}, as the other terms explain "
        "all the rest of the variation."
    )


def _effects_panel(
    term: str,
    labels: list[str],
    effects: np.ndarray,
    errors: np.ndarray | None,
    responses: list[str],
    level: float,
    axes: Any,
) -> None:
    """The first response's predicted effects in order, with intervals if there are errors."""
    ranks = np.unique(np.linspace(0, len(labels) - 1, _MOST_POINTS).round().astype(int))
    order = np.argsort(effects[:, 0], kind="stable")[ranks]
    centre, label = effects[order, 0], plots.plain(responses[0])
    axes.axvline(0, color="0.3", linewidth=1)
    if errors is not None:
        reach = special.ndtri((1 + level) / 2) * errors[0]
        axes.hlines(ranks + 1, centre - reach, centre + reach, "C0", alpha=0.5)
        label += f", with {100 * level:g}% intervals"
    axes.plot(centre, ranks + 1, "o", markersize=4 if len(labels) <= 100 else 2)
    if len(labels) <= _MOST_TICKS:
        axes.set_yticks(ranks + 1, [plots.plain(labels[i]) for i in order], fontsize=8)
    else:
        axes.set_ylabel("levels, in order")
    axes.set_title(f"Predicted effects of {plots.plain(term)}")
    axes.set_xlabel(label)
