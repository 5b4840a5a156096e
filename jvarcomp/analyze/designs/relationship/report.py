"""What the report says of a fitted relationship."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.inference import intervals
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import Component, Description, Section, fixed_effects, labelled
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import Outcome, Skipped, run_test
from jvarcomp.analyze.pipeline.fixed_effects import f_ratios, with_limits
from jvarcomp.analyze.reading.errors import counted
from jvarcomp.analyze.designs.relationship.drawing import Scene, panels
from jvarcomp.analyze.designs.relationship.rows import Layout, within_blocks
from jvarcomp.core.contract import Fit
from jvarcomp.models.relationship import Relationship, RelationshipStats, SetShape

_SET_NOTES = {
    SetShape.ONE_RAY: "One ray has no limit on one side.",
    SetShape.TWO_RAYS: "Two rays hold the slopes outside the limits, and include the vertical.",
    SetShape.WHOLE_LINE: "The whole line means that the points are too close together for their "
    "errors to rule out any slope, so do not rely on the standard errors.",
    SetShape.EMPTY: "An empty set rejects the relation itself: no slope fits the points.",
}


def describe(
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

    adjusted = fitted[points.codes] + within_blocks(layout, values - fitted[points.codes])
    residuals = adjusted[:, len(first) :] - intercepts - adjusted[:, : len(first)] @ slopes.T
    weights = np.bincount(points.codes)
    centre = weights @ fitted / weights.sum() * model.has_intercept
    scene = Scene(
        responses, adjusted, stats.points, fitted, centre, slopes, sets, options.confidence_level
    )
    summing = "They sum to zero, as the blocks absorb the intercepts." * (blocks is not None)
    if model.errors != "known":
        table.note(
            "The residual covariance is corrected for the fitted points. The log-likelihood uses "
            "the ML one, which is too small when the points have few replicates."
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
            *panels(scene),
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
        "solved for": layout.responses[model.dimension :],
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
