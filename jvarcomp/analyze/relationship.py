"""The front end of the relationship model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze import intervals, plots, relationship_plots
from jvarcomp.analyze.degenerate import require_fit, require_values
from jvarcomp.analyze.description import Component, Description, Section, fixed_effects, labelled
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.outcomes import Outcome, Skipped, run_test
from jvarcomp.analyze.ratios import f_ratios, with_limits
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.result import Result
from jvarcomp.contract import Fit, Status
from jvarcomp.models.relationship import Relationship, RelationshipStats, SetShape
from jvarcomp.models.relationship.layouts import connected_parts

_SET_NOTES = {
    SetShape.ONE_RAY: "One ray has no limit on one side.",
    SetShape.TWO_RAYS: "Two rays hold all slopes outside the limits: the relation may be vertical.",
    SetShape.WHOLE_LINE: "The whole line means that the points are too close together for their "
    "errors to rule out any slope, so do not rely on the standard errors.",
    SetShape.EMPTY: "An empty set rejects the relation itself: no slope fits the points.",
}


class Layout(NamedTuple):
    """The complete rows, sorted by point: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    values: np.ndarray
    points: Factor
    blocks: Factor | None


@analysis
def relationship(
    data: Any,
    response: Sequence[str],
    point: str | None = None,
    block: str | None = None,
    *,
    relations: int = 1,
    error_ratio: float | Sequence[float] | None = None,
    error_variance: Sequence[float] | None = None,
    through_origin: bool = False,
    options: Options,
) -> Result:
    """Estimate linear relations between variables that are all measured with error.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        response: two or more columns. Each of the last `relations` is written in the others.
        point: the column that says which rows measure the same point. Without one each row is
            a point, and the errors need a ratio or variances.
        block: the column of blocks, each of which shifts all its rows.
        relations: how many relations hold.
        error_ratio: the error variance of each later response over the first's, for
            uncorrelated errors. With two responses this is Deming regression.
        error_variance: each response's known error variance, for uncorrelated errors.
        through_origin: the relations have no intercepts.
    """
    layout = _read(data, names(response), point, block, options)
    errors, shape = _errors(error_ratio, error_variance, layout.responses)
    model = Relationship(
        len(layout.points.levels),
        responses=len(layout.responses),
        relations=_count(relations, layout.responses),
        errors=errors,
        error_shape=shape,
        intercept=not through_origin,
        method=options.method,
        **_design(layout, errors, through_origin),
    )
    stats = model.reduce(layout.values)
    fit = model.fit(stats)
    _require_fit(layout, model, stats, fit)
    return Result(_describe(layout, model, *jax.device_get((stats, fit)), options), options)


def _read(
    data: Any, response: list[str], point: str | None, block: str | None, options: Options
) -> Layout:
    if len(response) < 2:
        raise InputError("A relation links two or more responses. Name at least two columns.")
    if block is not None and point is None:
        raise InputError("Blocks compare points, so they need a point column. Name it.")
    table = options.read(data, [*response, point, block])
    responses = [table.name(column) for column in response]
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    if point is None:
        points = Factor("row", np.arange(len(table)), tuple(map(str, range(1, len(table) + 1))))
    else:
        points = table.labels(str(point))
    blocks = None if block is None else table.labels(str(block))
    complete = np.isfinite(values).all(1)
    if not complete.any():
        raise InputError(f"No row has all of {listing(responses)}. Use fewer responses.")
    if not complete.all():
        table.note(
            f"Left out {counted((~complete).sum(), 'row')} with a missing value (the first is "
            f"{table.place(complete.argmin())}): this model uses only complete rows."
        )
    rows = np.flatnonzero(complete)[np.argsort(points.codes[complete], kind="stable")]
    return Layout(table, responses, values[rows], points.take(rows), blocks and blocks.take(rows))


def _count(relations: int, responses: list[str]) -> int:
    if relations not in range(1, len(responses)):
        raise InputError(
            f"The number of relations must be at least 1 and fewer than the {len(responses)} "
            f"responses, not {relations!r}."
        )
    return int(relations)


def _errors(ratio: Any, variance: Any, responses: list[str]) -> tuple[str, np.ndarray | None]:
    """The kind of errors, and their covariance if it is known, or known but for its scale."""
    if ratio is None and variance is None:
        return "free", None
    if ratio is not None and variance is not None:
        raise InputError("Give the error ratio or the error variances, not both.")
    known = ratio is None
    name, columns = ("variance", responses) if known else ("ratio", responses[1:])
    given = np.ravel(np.asarray(variance if known else ratio, float))
    if len(given) != len(columns) or not ((given > 1e-200) & (given < 1e200)).all():
        raise InputError(
            f"The error {name} must be {counted(len(columns), 'positive number')}, for "
            f"{listing(columns)}, not {', '.join(f'{x:g}' for x in given)}."
        )
    return ("known", np.diag(given)) if known else ("spherical", np.diag([1, *given]))


def _design(layout: Layout, errors: str, through_origin: bool) -> dict[str, Any]:
    points, blocks = layout.points, layout.blocks
    if errors == "free" and len(points.levels) == len(points.codes):
        raise InputError(
            "No point is measured twice, so the errors' covariance cannot be estimated. Name a "
            "column that marks replicates (--point), or give the ratio of the error variances "
            "(--error-ratio, or error_ratio in Python) for Deming regression."
        )
    if blocks is None:
        return {"replicates": tuple(np.bincount(points.codes).tolist())}
    if through_origin:
        raise InputError("Blocks absorb the intercepts, so leave out the option through-origin.")
    if (apart := connected_parts(points.codes, blocks.codes) > 0).any():
        raise InputError(
            f"The block design is disconnected: no chain of levels of {quote(blocks.name)} links "
            f"{quote(points.name)} = {quote(points.levels[0])} to "
            f"{quote(points.levels[apart.argmax()])}. Analyse each part alone, or check the labels."
        )
    return {"treatments": points.codes, "blocks": blocks.codes}


def _within_blocks(layout: Layout, rows: np.ndarray) -> np.ndarray:
    if layout.blocks is None:
        return rows
    return rows - pd.DataFrame(rows).groupby(layout.blocks.codes).transform("mean").to_numpy()


def _require_fit(layout: Layout, model: Relationship, stats: RelationshipStats, fit: Fit) -> None:
    if int(fit.status) != Status.DEGENERATE:
        return
    within, codes = np.asarray(stats.within), layout.points.codes
    errors = _within_blocks(layout, layout.values - np.asarray(stats.points)[codes])
    # Rounding is all that is left of a column that the design explains.
    errors *= abs(errors).max(0) > 1e-13 * abs(layout.values).max(0)
    scale = np.sqrt(within.diagonal())
    if model.errors == "free" and not (
        errors.any(0).all() and np.linalg.eigvalsh(within / scale / scale[:, None])[0] > 1e-12
    ):
        require_fit(fit, errors, layout.responses, "within points")
    first = listing(layout.responses[: model.dimension])
    raise InputError(
        f"The points do not determine {counted(model.relations, 'relation')} with any error left "
        f"over: they lie on them exactly, or vary too little in {first}. Check for a constant or "
        "repeated column, name the responses in another order, or ask for more relations."
    )


def _describe(
    layout: Layout, model: Relationship, stats: RelationshipStats, fit: Fit, options: Options
) -> Description:
    table, responses, values, points, blocks = layout
    first, last = responses[: model.dimension], responses[model.dimension :]
    found = jax.device_get(model.coefficients(stats))
    sets = jax.device_get(model.confidence_set(stats, confidence_level=options.confidence_level))
    slopes, intercepts, positions, ml_cov = fit.params
    fitted = np.hstack([positions, intercepts + positions @ slopes.T])
    terms = slice(not model.has_intercept, None)
    estimate = np.column_stack([intercepts, slopes]).T[terms]
    error = np.column_stack([found.intercept_errors, found.slope_errors]).T[terms]
    fixed = fixed_effects(["intercept", *first][terms], last, estimate, error)
    tests, chosen, conclusion, ratios = _tests(model, stats, options)

    adjusted = fitted[points.codes] + _within_blocks(layout, values - fitted[points.codes])
    residuals = adjusted[:, len(first) :] - intercepts - adjusted[:, : len(first)] @ slopes.T
    weights = np.bincount(points.codes)
    centre = weights @ fitted / weights.sum() * model.has_intercept
    scene = relationship_plots.Scene(
        responses, adjusted, stats.points, fitted, centre, slopes, sets, options.confidence_level
    )
    summing = "They sum to zero, as the blocks absorb the intercepts." * (blocks is not None)
    if model.errors != "known":
        table.note(
            "The residual covariance is the one to report. The ML one, which the log-likelihood "
            "uses, is too small when the points have few replicates."
        )
    return Description(
        name="relationship",
        title="Linear functional relationship",
        model=model,
        stats=stats,
        fit=fit,
        design=_facts(layout, model),
        observations=model.weight * model.responses,
        parameters=_parameters(model),
        components=[Component("residual", found.error_cov, responses)],
        intervals=_intervals(model, found.error_cov, float(found.df), options),
        fixed=with_limits(fixed, error, found.df, options),
        tests=tests,
        conclusion=conclusion,
        sections=[
            *ratios,
            _confidence_sets(sets, first, last, options),
            Section(
                "points",
                "Fitted points",
                labelled(fitted, points.levels, responses, points.name),
                summing,
            ),
        ],
        notes=table.notes,
        panels=[
            *relationship_plots.panels(scene),
            functools.partial(plots.residual_quantiles, residuals, last),
            functools.partial(
                plots.residual_spread, fitted[points.codes, len(first) :], residuals, last
            ),
        ],
        extras={
            "slopes": slopes,
            "intercepts": intercepts if blocks is None else None,
            "relations_chosen": chosen,
            "ml_error_cov": ml_cov,
        },
    )


def _facts(layout: Layout, model: Relationship) -> dict[str, Any]:
    sizes = np.bincount(layout.points.codes)
    few, many = int(sizes.min()), int(sizes.max())
    facts = {
        "responses": layout.responses,
        "relations": model.relations,
        "point": layout.points.name,
        "points": model.points,
        "replicates": few if few == many else f"{few} to {many}",
        "errors": "given ratio" if model.errors == "spherical" else model.errors,
    }
    if layout.blocks is not None:
        facts |= {"block": layout.blocks.name, "blocks": len(layout.blocks.levels)}
    return facts | ({} if model.intercept else {"intercept": "none"})


def _parameters(model: Relationship) -> int:
    """The size of `model.space()`, which would name each of a million positions."""
    size, free_points = model.responses, model.spread_df + model.has_intercept
    errors = {"free": size * (size + 1) // 2, "spherical": 1, "known": 0}[model.errors]
    coefficients = model.relations * (model.dimension + model.has_intercept)
    return coefficients + free_points * model.dimension + errors


def _intervals(model: Relationship, cov: np.ndarray, df: float, options: Options) -> Any:
    if model.errors == "known":
        return None
    if model.errors == "free":
        return intervals.from_strata([(cov * df, df)], lambda x: [x], options)
    # The misfit's share of a common variance is chi-square only for widely spread points.
    return intervals.Intervals([np.ones((1, 1))], [df], lambda x: [x * cov], options, True)


def _tests(
    model: Relationship, stats: RelationshipStats, options: Options
) -> tuple[list[Outcome | Skipped], int | None, str, list[Section]]:
    """Test 1, 2, ... relations until one is rejected. Also the number so chosen, and the ratios."""
    level, chosen = 1 - options.confidence_level, None
    tests: list[Outcome | Skipped] = []
    done = {}
    fewest = min(model.relations, max(1, model.responses - model.spread_df + 1))
    for count in range(fewest, model.responses):
        if chosen is not None and count > model.relations:
            break
        name = f"{counted(count, 'relation')} against none"
        build = model._with_relations(count).relations_test
        tests.append(outcome := run_test(name, build, stats, options))
        if isinstance(outcome, Outcome):
            done[name] = build()
            chosen = count - 1 if chosen is None and outcome.pvalue <= level else chosen
        elif model.errors == "spherical" and not model.design.error_df:
            return [tests[-1]._replace(name="the relations")], None, "", []
    if not done:
        return tests, None, "", []
    why = "none is" if chosen is None else "one more is"
    chosen = model.responses - 1 if chosen is None else chosen
    conclusion = f"Relations chosen: {chosen}, as {why} rejected at {level:.3g}."
    if chosen < model.relations:
        conclusion += " The data contradict the model fitted here, so treat its slopes with care."
    conclusion += " The p-values are conservative if the points are close together."
    return tests, chosen, conclusion, [] if model.errors == "known" else f_ratios(done, stats)


def _confidence_sets(sets: Any, first: list[str], last: list[str], options: Options) -> Section:
    shapes = [SetShape(int(shape)) for shape in sets.shape.T.ravel()]
    frame = pd.DataFrame(
        {
            "term": [term for term in first for _ in last],
            "response": last * len(first),
            "shape": [shape.name.lower().replace("_", " ") for shape in shapes],
            "lower": sets.lower.T.ravel(),
            "upper": sets.upper.T.ravel(),
        }
    )
    notes = ["The sets of one response hold simultaneously."] * (len(first) > 1)
    notes += [note for shape, note in _SET_NOTES.items() if shape in shapes]
    title = f"Exact {100 * options.confidence_level:g}% confidence sets for the slopes"
    return Section("confidence_sets", title, frame, " ".join(notes))
