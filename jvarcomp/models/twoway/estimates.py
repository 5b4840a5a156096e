"""Finite-sample theory of the two-way layout: standard errors and an unbiased covariance."""

from typing import Any, NamedTuple

from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.laws.estimated_df import df_of_sums
from jvarcomp.linalg import cholesky, is_definite
from jvarcomp.models.twoway import design
from jvarcomp.models.twoway.design import TwoWayDesign, TwoWayStats


class Contrasts(NamedTuple):
    """Estimates, and standard errors whose squares are unbiased (infinite where none exists).

    `(estimate - truth) / scale` has Student's law on `df` degrees of freedom. That is exact
    for a contrast wholly within or wholly outside `row_design`, and Satterthwaite's otherwise.
    """

    estimate: Any
    error: Any
    scale: Any
    df: Any


def contrasts(model: TwoWayDesign, stats: TwoWayStats, rows: Any, columns: Any) -> Contrasts:
    dtype = stats.means.dtype
    rows = _weights("rows", rows, model.rows, dtype)
    columns = _weights("columns", columns, model.columns, dtype)
    free, shaped, pooled = design.partition(model, stats)
    factor = cholesky(pooled)
    best = design.project(model, shaped, factor)
    estimate = rows @ (free + best.fitted) @ columns.T

    def spread(squares: Array, scatter: Array) -> Array:
        return xp.outer(squares, ((columns @ scatter) * columns).sum(1))

    # What each contrast takes from a part of the means, as a multiple of a subject's variance.
    sizes = model.sizes.astype(dtype)
    on_free, on_shaped = (
        sizes @ design.part(model, rows.T / sizes[:, None], role) ** 2
        for role in ("free", "shaped")
    )
    df, across = model.pooled_df, model.columns - model.column_terms
    along = design.along_design(model, best) / (df - across)
    plain, adjusted = spread(on_free, pooled / df), spread(on_shaped, along)
    # Estimating the weights of the projection adds variance: on average, and in this sample.
    conditional = adjusted + spread(((rows @ best.residuals) ** 2).sum(1), along)
    if across and df == across + 1:
        matters = adjusted > 100 * xp.finfo(dtype).eps * plain
        variance = xp.where(matters, xp.inf, plain)
    else:
        variance = plain + adjusted * ((df - 1) / (df - across - 1) if across else 1)
    square = plain + conditional
    share = plain / xp.where(square > 0, square, 1)
    shares = xp.stack([share, 1 - share]).reshape(2, -1)
    degrees = df_of_sums(shares, [df, df - across]).reshape(share.shape)
    results = estimate, xp.sqrt(variance), xp.sqrt(square), xp.minimum(degrees, df)
    return Contrasts(*(xp.where(is_definite(pooled, factor), x, xp.nan) for x in results))


def coefficients(model: TwoWayDesign, stats: TwoWayStats) -> tuple[Contrasts, Contrasts]:
    if model.mean == "saturated":
        raise Refusal("a saturated mean has no row and column coefficients: use contrasts")
    roots, along = design.root_sizes(model), model.column_rotation[:, : model.column_terms]
    reader = (model.row_basis * roots).T
    of_rows = xp.linalg.solve(reader @ model.row_design, reader)
    of_columns = xp.linalg.solve(along.T @ model.column_design, along.T)
    _, outside = design.separate(model, xp.eye(model.rows, dtype=stats.means.dtype))
    return contrasts(model, stats, outside, of_columns), contrasts(model, stats, of_rows, None)


def unbiased_cov(model: TwoWayDesign, stats: TwoWayStats) -> Array:
    _, shaped, pooled = design.partition(model, stats)
    df, across, extra = model.pooled_df, model.columns - model.column_terms, model.split[1]
    if not extra or df <= across + 1:
        return pooled / df
    best = design.project(model, shaped, cholesky(pooled))
    bias = extra * (df - 2 * across - 1) / ((df - across - 1) * (df - across))
    scatter = pooled + design.scatter(model, shaped - best.fitted)
    return (scatter + bias * design.along_design(model, best)) / (df + extra)


def _weights(name: str, weights: Any, size: int, dtype: Any) -> Array:
    if weights is None:
        return xp.eye(size, dtype=dtype)
    weights = xp.atleast_2d(xp.asarray(weights))
    return checks.array(name, weights, (len(weights), size), f"contrasts, {name}").astype(dtype)
