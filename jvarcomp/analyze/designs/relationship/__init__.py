"""The front end of the relationship model."""

from collections.abc import Sequence
from typing import Any, Unpack

from jvarcomp.analyze.designs.relationship.design import RelationshipDesign
from jvarcomp.analyze.designs.relationship.rows import (
    count_relations,
    design,
    error_model,
    read,
)
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, run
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
    **common: Unpack[Common],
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

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.relationship("rootstock", ["ext4", "girth4"], "rootstock")
        >>> result.fixed.term.tolist()
        ['intercept', 'ext4']
    """
    options = Options(**common)
    readings = read(data, names(response), point, block, options)
    errors, shape = error_model(error_ratio, error_variance, readings.responses)
    model = Relationship(
        len(readings.points.levels),
        responses=len(readings.responses),
        relations=count_relations(relations, readings.responses),
        errors=errors,
        error_shape=shape,
        intercept=not through_origin,
        method=options.method,
        **design(readings, errors, through_origin),
    )
    return run(RelationshipDesign(readings, model, options), options)
