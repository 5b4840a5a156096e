"""What the report says of a fitted relationship."""

from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.relationship.drawing import Scene, panels
from jvarcomp.analyze.designs.relationship.rows import Readings, require_relations, within_blocks
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.fixed_effects import Errors
from jvarcomp.analyze.pipeline.hypotheses import (
    f_ratios,
    in_sequence,
    run_test,
)
from jvarcomp.analyze.reading.errors import counted
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    labelled,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.core.pytree import with_options
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.mixed.inference.result import NullLaw
from jvarcomp.models.relationship import Relationship, SetShape

_ON_FIXED = (
    "These limits and p-values are too confident if the points are close together for their "
    "errors. For the slopes, quote the exact confidence sets below."
)
_WHICH_TO_TRUST = "They hold for any points: trust them where the limits above disagree."
_SET_NOTES = {
    SetShape.ONE_RAY: "One ray has no limit on one side.",
    SetShape.TWO_RAYS: "Two rays hold the slopes outside the limits, and include the vertical.",
    SetShape.WHOLE_LINE: "The whole line means that the points are too close together for their "
    "errors to rule out any slope, so do not rely on the standard errors.",
    SetShape.EMPTY: "An empty set rejects the relation itself: no slope fits the points.",
}


class RelationshipDesign(Classical):
    """Points, each measured once or more, perhaps in blocks."""

    def __init__(self, readings: Readings, model: Relationship, options: Options) -> None:
        self.readings, self.model, self.data, self.options = (
            readings,
            model,
            readings.values,
            options,
        )
        self.first, self.last = (
            readings.responses[: model.dimension],
            readings.responses[model.dimension :],
        )
        self.kept = slice(not model.has_intercept, None)
        self.responses, self.effects = self.last, ["intercept", *self.first][self.kept]

    def check(self, fitted: Fitted) -> None:
        require_relations(self.readings, *fitted)

    def components(self, params: Any) -> list[Component]:
        return [Component("residual", params.error_cov, self.readings.responses)]

    def strata(self, fitted: Fitted) -> Strata | None:
        found, params = self.model.coefficients(fitted.stats), fitted.fit.params
        cov, df = found.error_cov, float(found.df)
        if self.model.errors == "known":
            return None
        if self.model.errors == "free":
            return independent_strata([(cov * df, df)], lambda x: params._replace(error_cov=x))
        # The misfit's share of a common variance is chi-square only for widely spread points.
        return Strata(
            [np.ones((1, 1))], [df], lambda x: params._replace(error_cov=x * cov), approximate=True
        )

    def means(self, params: Any) -> np.ndarray:
        return np.column_stack([params.intercepts, params.slopes]).T[self.kept]

    def errors(self, strata: Strata | None) -> Errors:
        found = self.model.coefficients(self.fitted.stats)
        error = np.column_stack([found.intercept_errors, found.slope_errors]).T[self.kept]
        return Errors(error, error, np.asarray(found.df, float), NullLaw.APPROXIMATE)

    def test(self, fitted: Fitted) -> Inference:
        """Test 1, 2, ... relations until one is rejected, and at least as many as were fitted."""
        (model, stats, _), options, made = fitted, self.options, {}

        def test(count: int) -> Outcome | Skipped:
            name = f"{counted(count, 'relation')} against none"
            build = with_options(model, relations=count).relations_test
            if isinstance(outcome := run_test(name, build, stats, options), Outcome):
                made[name] = build()
            return outcome

        # Few points satisfy some relations whatever their values.
        fewest = max(1, model.responses - model.spread_df + 1)
        tests = [test(count) for count in range(model.relations, fewest)]
        more, rejected = in_sequence(
            range(fewest, model.responses), test, options, until_rejected=True
        )
        if rejected is None or not made:
            skipped = [(tests + more)[-1]._replace(name="the relations")]
            return Inference(tests=skipped, extras={"relations_chosen": None})
        tests += more + [test(count) for count in range(rejected + 1, model.relations + 1)]
        why, chosen = "one more is" if rejected < model.responses else "none is", rejected - 1
        said = f"Relations chosen: {chosen}, as {why} rejected at {options.test_level:.3g}."
        if chosen < model.relations:
            said += " The data contradict the model fitted here, so treat its slopes with care."
        if any(isinstance(x, Outcome) and x.law == "conditional" for x in tests):
            said += " The conditional law allows for how close together the points are."
        else:
            said += " The p-values are conservative if the points are close together."
        return Inference(
            tests=tests,
            conclusion=said,
            sections=[] if model.errors == "known" else f_ratios(made, stats),
            extras={"relations_chosen": chosen},
        )

    def describe(self, fitted: Fitted) -> Description:
        table, responses, values, points, blocks = readings = self.readings
        model, stats, fit = fitted
        size, level = model.dimension, self.options.confidence_level
        sets = model.confidence_set(stats, confidence_level=level)
        slopes, intercepts, positions, ml_cov = fit.params
        places = np.hstack([positions, intercepts + positions @ slopes.T])
        adjusted = places[points.codes] + within_blocks(readings, values - places[points.codes])
        residuals = adjusted[:, size:] - intercepts - adjusted[:, :size] @ slopes.T
        weights = np.bincount(points.codes)
        centre = weights @ places / weights.sum() * model.has_intercept
        summing = "They sum to zero, as the blocks absorb the intercepts." * (blocks is not None)
        if model.errors != "known":
            table.note(
                "The residual covariance is corrected for the fitted points. The log-likelihood "
                "uses the ML one, which is too small when the points have few replicates."
            )
        frame = labelled(places, points.levels, responses, points.name)
        return Description(
            name="relationship",
            title="Linear functional relationship",
            design=_facts(readings, model),
            observations=model.weight * model.responses,
            parameters=_parameters(model),
            components=self.components(model.coefficients(stats)),
            sections=[
                _confidence_sets(sets, self.first, self.last, self.options),
                Section("points", "Fitted points", frame, summing),
            ],
            on_fixed=_ON_FIXED,
            notes=table.notes,
            panels=panels(
                Scene(responses, adjusted, stats.points, places, centre, slopes, sets, level)
            ),
            residuals=Residuals(residuals, places[points.codes, size:], self.last, [points]),
            extras={
                "slopes": slopes,
                "intercepts": intercepts if blocks is None else None,
                "ml_error_cov": ml_cov,
            },
        )


def _facts(readings: Readings, model: Relationship) -> dict[str, Any]:
    sizes = np.bincount(readings.points.codes)
    few, many = int(sizes.min()), int(sizes.max())
    facts = {
        "responses": readings.responses,
        "relations": model.relations,
        "solved for": readings.responses[model.dimension :],
        "point": readings.points.name,
        "points": model.points,
        "replicates": few if few == many else f"{few} to {many}",
        "errors": "given ratio" if model.errors == "spherical" else model.errors,
    }
    if readings.blocks is not None:
        facts |= {"block": readings.blocks.name, "blocks": len(readings.blocks.levels)}
    return facts | ({} if model.intercept else {"intercept": "none"})


def _parameters(model: Relationship) -> int:
    """The size of `model.space()`, which would name each of a million positions."""
    size, free_points = model.responses, model.spread_df + model.has_intercept
    errors = {"free": size * (size + 1) // 2, "spherical": 1, "known": 0}[model.errors]
    coefficients = model.relations * (model.dimension + model.has_intercept)
    return coefficients + free_points * model.dimension + errors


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
    notes = [_WHICH_TO_TRUST, *["The sets of one response hold simultaneously."] * (len(first) > 1)]
    notes += [note for shape, note in _SET_NOTES.items() if shape in shapes]
    title = f"Exact {100 * options.confidence_level:g}% confidence sets for the slopes"
    return Section("confidence_sets", title, frame, " ".join(notes))
