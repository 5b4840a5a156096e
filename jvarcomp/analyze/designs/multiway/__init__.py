"""The front end of the multi-way model."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from jvarcomp.analyze.designs.multiway import anova, purpose
from jvarcomp.analyze.designs.multiway.crossing import Crossing, possible_names
from jvarcomp.analyze.figures.study import Study
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, missing, run
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.columns import measurements
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote, stacking_advice
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Section,
    labelled,
    variances,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.analyze.report.result import Result
from jvarcomp.core.contract import Fit, Status
from jvarcomp.inference.intervals import Strata
from jvarcomp.models.multiway import MultiWay, MultiWayParams, MultiWayStats, terms
from jvarcomp.models.multiway.means import design_rows

_MOST_PANELS = 3


class Rows(NamedTuple):
    """The rows that have a value: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    crossing: Crossing
    values: np.ndarray


@analysis
def multiway(
    data: Any,
    response: str | Sequence[str],
    random: str | Sequence[str],
    fixed: str | Sequence[str] = (),
    *,
    part: str | Sequence[str] = (),
    tolerance: float | None = None,
    precision: bool = False,
    relatives: str | float | None = None,
    family: str | Sequence[str] = (),
    **common: Unpack[Common],
) -> Result:
    """Split the covariance of the responses among crossed and nested factors, and test each.

    Cells may be empty, replication unequal, and values missing.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        response: the column or columns of measurements.
        random, fixed: terms, written `a`, `a:b`, `a/b` or `a*b`. Rows that agree on all
            their factors are replicates.
        part: the factor whose levels are the things measured or rated. It brings a gauge study
            or, if one other factor gives each just one value, the six intraclass correlations.
        tolerance: in a gauge study, the upper limit of the specification less the lower.
        precision: give a precision study's standard deviations and coefficients of variation.
        relatives: what a family's members are, for the heritability: "half-sibs", "full-sibs",
            "clones", or their coefficient of relationship.
        family: the random terms that those relatives share, if there are several.

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.multiway("penicillin", "diameter", "plate + sample", method="reml")
        >>> {term: round(x.iat[0, 0].item(), 3) for term, x in result.components.items()}
        {'plate': 0.717, 'sample': 3.731, 'residual': 0.302}
    """
    options = Options(**common)
    rows = _read(data, names(response), names(random), names(fixed), options)
    roles = names(part), tolerance, precision, relatives, names(family)
    study = purpose.study(rows.table, rows.crossing, len(rows.responses), *roles)
    return run(MultiWayDesign(rows, study, options), options)


def _read(
    data: Any, response: list[str], random: list[str], fixed: list[str], options: Options
) -> Rows:
    table = options.read(data, response, hints=possible_names(random + fixed))
    responses, values = measurements(table, response)
    kept = np.flatnonzero(~np.isnan(values).all(1))
    try:
        crossing = Crossing(table, random, fixed, kept)
    except InputError as error:
        if len(responses) == 1 or "replicates" not in str(error):
            raise
        raise InputError(f"{error} {stacking_advice(responses)}") from None
    for name in set(responses) & set(crossing.factors):
        raise InputError(f"Column {quote(name)} is named twice. Give each column one role.")
    if (absent := int(np.isnan(values).sum())) or not crossing.is_complete:
        planned = math.prod(crossing.sizes.values()) == len(table)
        unequal = "" if planned else crossing.imbalance()
        table.notes += missing.notes(absent, values.size - absent, unequal)
    return Rows(table, responses, crossing, values[kept])


class MultiWayDesign(Classical):
    """Crossed and nested factors."""

    def __init__(self, rows: Rows, study: Study, options: Options) -> None:
        self.rows, self.study, self.options = rows, study, options
        _, responses, crossing, values = rows
        random, fixed = list(crossing.random.values()), list(crossing.fixed.values())
        self.model = MultiWay(crossing.sizes, random, fixed, len(responses), method=options.method)
        labels = (crossing.coefficient(x) if fixed else "mean" for x in self.model.coefficients)
        self.responses, self.effects = responses, list(labels)
        if crossing.is_complete and not np.isnan(values).any():
            self.data = crossing.arrange(values)
        else:
            # Indices, and not a mask: sparsely crossed factors would fill a vast array.
            row, response = np.nonzero(~np.isnan(values))
            observed = (*(x[row] for x in crossing.places.values()), response)
            shown = {f"components.{x}": name for x, name in crossing.names.items()}
            self.data = values[row, response]
            self.pattern = missing.Pattern(observed, responses, shown, drop_aliased=True)

    def check(self, fitted: Fitted) -> None:
        _, responses, _, values = self.rows
        if self.complete:
            _require_variation(*fitted, self.data, responses)
        else:
            require_fit(
                fitted.fit, values - np.nanmax(values, 0), responses, "once the terms are fitted"
            )

    def components(self, params: MultiWayParams) -> list[Component]:
        terms = [*self.rows.crossing.random.items(), ("residual", "residual")]
        return [Component(name, params.components[x], self.rows.responses) for name, x in terms]

    def strata(self, fitted: Fitted) -> Strata:
        return anova.strata(*fitted)

    def variances(self, params: MultiWayParams) -> np.ndarray:
        layout = self.model.layout
        own = np.array([params.components[x].diagonal() for x in self.model.terms])
        return np.ravel(layout.decoding**2 @ layout.table[layout.owners] @ own)

    def infer(self, fitted: Fitted) -> Inference:
        found = super().infer(fitted)
        assert found.fixed is not None
        if held := list(dict.fromkeys(found.fixed.term[found.fixed.error.isna()])):
            self.rows.table.note(
                f"Held at zero, as empty cells leave no estimate: {listing(held)}. "
                "A fixed term's test covers only those of its contrasts that can be estimated."
            )
        return found

    def test(self, fitted: Fitted) -> Inference:
        return anova.tests(self, self.rows.crossing.names)

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        _, responses, crossing, values = self.rows
        rated = purpose.ratings(self.study, crossing, values, responses, self.options)
        return rated + self.study.figures(self, fitted, inference)

    def describe(self, fitted: Fitted) -> Description:
        (table, responses, crossing, values), model = self.rows, self.model
        labels = {name: crossing.levels(name)[0] for name in crossing.random}
        effects, errors, sections = self._effects(fitted), {}, []
        if self.complete:
            spreads = model.prediction_cov(fitted.fit.params)
            errors = {name: np.sqrt(variances(spreads[x])) for name, x in crossing.random.items()}
            frame = labelled(list(errors.values()), list(errors), responses, "term")
            sections = [
                anova.table(model, fitted.stats, crossing.names, responses),
                Section("prediction_errors", "Standard error of each predicted effect", frame),
            ]
        means = _row_means(crossing, model, fitted.fit.params.mean)
        means += sum(x[crossing.groups(crossing.members[name])] for name, x in effects.items())
        few, many = int(crossing.replicates.min()), int(crossing.replicates.max())
        level = self.options.confidence_level
        panels = [
            functools.partial(plots.effects, x, labels[x], y, errors.get(x), responses, level)
            for x, y in effects.items()
            if y[:, 0].any()
        ]
        derived = purpose.shares(self.study, responses)
        return Description(
            name="multiway",
            title="Multi-way variance components",
            design={
                "responses": responses,
                "factors": crossing.describe(),
                "replicates": many if few == many else f"{few} to {many}",
                "random": list(crossing.random),
            }
            | ({"fixed": list(crossing.fixed)} if crossing.fixed else {}),
            observations=int(np.isfinite(values).sum()),
            components=self.fitted_components(fitted),
            derived=derived,
            unprinted=[x.name for x in derived if not self.study.gauge],
            predicted={x: labelled(effects[x], labels[x], responses, x) for x in labels},
            sections=sections,
            notes=table.notes,
            panels=panels[:_MOST_PANELS],
            residuals=Residuals(values - means, means, responses, list(crossing.factors.values())),
        )

    def _effects(self, fitted: Fitted) -> dict[str, np.ndarray]:
        """Each random term's predicted effects, (levels, responses), in the order of its labels."""
        crossing, model = self.rows.crossing, fitted.model
        predicted, ordered = model.predict(fitted.fit.params, self.data), {}
        for name, term in crossing.random.items():
            effects, places = predicted[term], _places(crossing, name)
            if self.complete:
                ordered[name] = effects[places]
            else:
                ordered[name] = np.empty_like(effects)
                ordered[name][np.lexsort(places)] = effects[np.lexsort(model.levels[term])]
        return ordered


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


def _row_means(crossing: Crossing, model: MultiWay, mean: np.ndarray) -> np.ndarray:
    """The fixed part of each row, without an array of the whole layout."""
    kinds = crossing.groups({x for term in crossing.fixed for x in crossing.members[term]})
    rows = np.unique(kinds, return_index=True)[1]
    places = [x[rows] for x in crossing.places.values()]
    return (design_rows(model.layout, model.coding, places) @ mean)[kinds]
