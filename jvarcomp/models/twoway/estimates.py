"""Finite-sample theory of the two-way layout: standard errors and an unbiased covariance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jvarcomp.core import checks
from jvarcomp.linalg import cholesky, is_definite
from jvarcomp.models.twoway import canonical

if TYPE_CHECKING:
    from jvarcomp.models.twoway.model import TwoWay, TwoWayStats


class Contrasts(NamedTuple):
    """Estimates, and standard errors whose squares are unbiased (infinite where none exists).

    `(estimate - truth) / scale` has Student's law on `df` degrees of freedom. That is exact
    for a contrast wholly within or wholly outside `row_design`, and Satterthwaite's otherwise.
    """

    estimate: Any
    error: Any
    scale: Any
    df: Any


def contrasts(model: TwoWay, stats: TwoWayStats, rows: Any, columns: Any) -> Contrasts:
    dtype = stats.means.dtype
    rows = _weights("rows", rows, model.rows, dtype)
    columns = _weights("columns", columns, model.columns, dtype)
    free, shaped, pooled = canonical.partition(model, stats)
    factor = cholesky(pooled)
    best = canonical.project(model, shaped, factor)
    estimate = rows @ (free + best.fitted) @ columns.T

    def spread(squares: Array, scatter: Array) -> Array:
        return jnp.outer(squares, ((columns @ scatter) * columns).sum(1))

    # What each contrast takes from a part of the means, as a multiple of a subject's variance.
    sizes = model.sizes.astype(dtype)
    on_free, on_shaped = (
        sizes @ canonical.part(model, rows.T / sizes[:, None], role) ** 2
        for role in ("free", "shaped")
    )
    df, across = model.pooled_df, model.columns - model.column_terms
    along = canonical.along_design(model, best) / (df - across)
    plain, adjusted = spread(on_free, pooled / df), spread(on_shaped, along)
    # Estimating the weights of the projection adds variance: on average, and in this sample.
    conditional = adjusted + spread(((rows @ best.residuals) ** 2).sum(1), along)
    if across and df == across + 1:
        matters = adjusted > 100 * jnp.finfo(dtype).eps * plain
        variance = jnp.where(matters, jnp.inf, plain)
    else:
        variance = plain + adjusted * ((df - 1) / (df - across - 1) if across else 1)
    square = plain + conditional
    share = plain / jnp.where(square > 0, square, 1)
    degrees = 1 / (share**2 / df + (1 - share) ** 2 / (df - across))
    results = estimate, jnp.sqrt(variance), jnp.sqrt(square), jnp.minimum(degrees, df)
    return Contrasts(*(jnp.where(is_definite(pooled, factor), x, jnp.nan) for x in results))


def coefficients(model: TwoWay, stats: TwoWayStats) -> tuple[Contrasts, Contrasts]:
    if model.mean == "saturated":
        raise ValueError("a saturated mean has no row and column coefficients: use contrasts")
    roots, along = model._root_sizes(), model.column_rotation[:, : model.column_terms]
    reader = (model.row_basis * roots).T
    of_rows = jnp.linalg.solve(reader @ model.row_design, reader)
    of_columns = jnp.linalg.solve(along.T @ model.column_design, along.T)
    _, outside = canonical.separate(model, jnp.eye(model.rows, dtype=stats.means.dtype))
    return contrasts(model, stats, outside, of_columns), contrasts(model, stats, of_rows, None)


def unbiased_cov(model: TwoWay, stats: TwoWayStats) -> Array:
    _, shaped, pooled = canonical.partition(model, stats)
    df, across, extra = model.pooled_df, model.columns - model.column_terms, model.split[1]
    if not extra or df <= across + 1:
        return pooled / df
    best = canonical.project(model, shaped, cholesky(pooled))
    bias = extra * (df - 2 * across - 1) / ((df - across - 1) * (df - across))
    scatter = pooled + canonical.scatter(model, shaped - best.fitted)
    return (scatter + bias * canonical.along_design(model, best)) / (df + extra)


def _weights(name: str, weights: Any, size: int, dtype: Any) -> Array:
    if weights is None:
        return jnp.eye(size, dtype=dtype)
    weights = jnp.atleast_2d(weights)
    return checks.array(name, weights, (len(weights), size), f"contrasts, {name}").astype(dtype)
