"""The front end of the relationship model."""

from collections.abc import Sequence
from typing import Any

import jax

from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.designs.relationship.report import describe
from jvarcomp.analyze.designs.relationship.rows import (
    count_relations,
    design,
    error_model,
    read,
    require_relations,
)
from jvarcomp.analyze.report.result import Result
from jvarcomp.models.relationship import Relationship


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
    layout = read(data, names(response), point, block, options)
    errors, shape = error_model(error_ratio, error_variance, layout.responses)
    model = Relationship(
        len(layout.points.levels),
        responses=len(layout.responses),
        relations=count_relations(relations, layout.responses),
        errors=errors,
        error_shape=shape,
        intercept=not through_origin,
        method=options.method,
        **design(layout, errors, through_origin),
    )
    stats = model.reduce(layout.values)
    stats, fit = jax.device_get((stats, model.fit(stats)))
    require_relations(layout, model, stats, fit)
    return Result(describe(layout, model, stats, fit, options), options)
