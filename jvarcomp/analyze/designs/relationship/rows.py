"""A table's rows as a relationship's design, with what is wrong put in the user's words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.columns import labels_or_rows, measurements
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.core.contract import Fit, Status
from jvarcomp.models.relationship import Relationship, RelationshipStats
from jvarcomp.models.relationship.observation import connected_parts


class Readings(NamedTuple):
    """The complete rows, sorted by point: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    values: Any
    points: Factor
    blocks: Factor | None


def read(
    data: Any, response: list[str], point: str | None, block: str | None, options: Options
) -> Readings:
    if len(response) < 2:
        raise InputError("A relation links two or more responses. Name at least two columns.")
    if block is not None and point is None:
        raise InputError("Blocks compare points, so they need a point column. Name it.")
    table = options.read(data, [*response, point, block])
    responses, values = measurements(table, response)
    points = labels_or_rows(table, point)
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
    return Readings(table, responses, values[rows], points.take(rows), blocks and blocks.take(rows))


def count_relations(relations: int, responses: list[str]) -> int:
    if relations not in range(1, len(responses)):
        raise InputError(
            f"The number of relations must be at least 1 and fewer than the {len(responses)} "
            f"responses, not {relations!r}."
        )
    return int(relations)


def error_model(ratio: Any, variance: Any, responses: list[str]) -> tuple[str, np.ndarray | None]:
    """The kind of errors, and their covariance if it is known, or known but for its scale."""
    if ratio is None and variance is None:
        return "free", None
    if ratio is not None and variance is not None:
        raise InputError("Give the error ratio or the error variances, not both.")
    known = ratio is None
    name, columns = ("variance", responses) if known else ("ratio", responses[1:])
    try:
        given = np.ravel(np.asarray(stated := variance if known else ratio, float))
    except (TypeError, ValueError):
        raise InputError(f"The error {name} must be given in numbers, not {stated!r}.") from None
    if len(given) != len(columns) or not ((given > 1e-200) & (given < 1e200)).all():
        raise InputError(
            f"The error {name} must be {counted(len(columns), 'positive number')}, for "
            f"{listing(columns)}, not {', '.join(f'{x:g}' for x in given)}."
        )
    return ("known", np.diag(given)) if known else ("spherical", np.diag([1, *given]))


def design(readings: Readings, errors: str, through_origin: bool) -> dict[str, Any]:
    points, blocks = readings.points, readings.blocks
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


def within_blocks(readings: Readings, rows: np.ndarray) -> np.ndarray:
    if readings.blocks is None:
        return rows
    return rows - pd.DataFrame(rows).groupby(readings.blocks.codes).transform("mean").to_numpy()


def require_relations(
    readings: Readings, model: Relationship, stats: RelationshipStats, fit: Fit
) -> None:
    for name, column in zip(readings.responses[: model.dimension], readings.values.T, strict=False):
        if model.intercept and np.ptp(column) == 0:
            raise InputError(
                f"Column {quote(name)} is constant, so it can have no slope. Leave it out."
            )
    if int(fit.status) != Status.DEGENERATE:
        return
    within, codes = np.asarray(stats.within), readings.points.codes
    errors = within_blocks(readings, readings.values - np.asarray(stats.points)[codes])
    # Rounding is all that is left of a column that the design explains.
    errors *= abs(errors).max(0) > 1e-13 * abs(readings.values).max(0)
    scale = np.sqrt(within.diagonal())
    if model.errors == "free" and not (
        errors.any(0).all() and np.linalg.eigvalsh(within / scale / scale[:, None])[0] > 1e-12
    ):
        require_fit(fit, errors, readings.responses, "within points")
    first = listing(readings.responses[: model.dimension])
    raise InputError(
        f"The points do not determine {counted(model.relations, 'relation')} with any error left "
        f"over: they lie on them exactly, or vary too little in {first}. Check for a constant or "
        "repeated column, name the responses in another order, or ask for more relations."
    )
