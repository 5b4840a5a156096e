"""Finite-sample theory of the two-way layout: its tests, standard errors and unbiased variance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.contract import HypothesisTest
from jvarcomp.kernels.compiled import compiled_in_blocks
from jvarcomp.kernels.elementary import log
from jvarcomp.kernels.linalg import cholesky, diagonal, gram, is_definite, matmul, total
from jvarcomp.laws import wilks
from jvarcomp.models import checks
from jvarcomp.models.twoway import TwoWay, TwoWayStats

_NULLS = {
    ("row", "additive"): "no_row",
    ("row", "no_column"): "neither",
    ("column", "additive"): "no_column",
    ("column", "no_row"): "neither",
    ("interaction", "saturated"): "additive",
}


class TwoWayTest(HypothesisTest):
    """The likelihood ratio test of an `effect`. Build it with `TwoWay.row_test` and its like.

    Laws: "exact" (Wilks's), "box", "bartlett" and the paper's "chi-square".
    """

    effect: str

    def __post_init__(self) -> None:
        model = self.model
        for side in ("row", "column"):
            size, terms = getattr(model, f"{side}s"), getattr(model, f"{side}_terms")
            if self.effect in (side, "interaction") and size == terms:
                raise ValueError(
                    f"the {self.effect} test has no degrees of freedom: it needs at least "
                    f"{terms + 1} {side}s{f', one more than {side}_design has terms' * (terms > 1)}"
                    f", and the layout has {size}"
                )

    @property
    def name(self) -> str:
        return "no interaction" if self.effect == "interaction" else f"no {self.effect} effect"

    @property
    def null(self) -> TwoWay:
        return self.model.replace(mean=_NULLS[self.effect, self.model.mean])

    @property
    def degrees(self) -> tuple[int, int, int]:
        """The dimension, error and hypothesis degrees of freedom of Wilks's law."""
        model = self.model
        across, down = model.columns - model.column_terms, model.rows - model.row_terms
        return {
            "row": (model.column_terms, model.error_df - across, down),
            "column": (across, model.error_df + down, model.row_terms),
            "interaction": (across, model.error_df, down),
        }[self.effect]

    @compiled_in_blocks
    def statistic(self, stats: TwoWayStats) -> Array:
        model = self.model
        means, within = model._check(TwoWayStats, stats)
        # With the design's directions last, Cholesky's last pivots are conditional on the rest.
        rotation = jnp.asarray(model.column_rotation[:, ::-1], means.dtype)
        across = model.columns - model.column_terms
        if self.effect != "row":
            rotation = rotation[:, :across]
        inside, outside = jnp.split(model.rotate(matmul(means, rotation)), [model.row_terms])
        error, hypothesis = matmul(rotation.T, within, rotation), outside
        if self.effect == "column":
            error, hypothesis = error + gram(outside) if len(outside) else error, inside
        factor = cholesky(error)
        ratios = diagonal(cholesky(error + gram(hypothesis))) / diagonal(factor)
        value = 2 * model.subjects * total(log(ratios[-self.degrees[0] :]))
        # Rotation turns a column with no variance into rounding error, which must not count.
        floor = 16 * model.columns * jnp.finfo(means.dtype).eps
        noise = floor * total(rotation**2 * diagonal(within)[:, None])
        valid = total(jnp.where(diagonal(factor) ** 2 > noise, 0, 1)) == 0
        return jnp.where(valid, jnp.maximum(value, 0), jnp.nan)

    def laws(self) -> dict[str, Any]:
        return wilks(*self.degrees, scale=self.model.subjects).laws()


class Contrasts(NamedTuple):
    """Estimates, and standard errors whose squares are unbiased (infinite where none exists).

    `(estimate - truth) / scale` has Student's law on `df` degrees of freedom. That is exact
    for a contrast wholly within or wholly outside `row_design`, and Satterthwaite's otherwise.
    """

    estimate: Array
    error: Array
    scale: Array
    df: Array


def contrasts(model: TwoWay, stats: TwoWayStats, rows: Any, columns: Any) -> Contrasts:
    dtype = stats.means.dtype
    rows = _weights("rows", rows, model.rows, dtype)
    columns = _weights("columns", columns, model.columns, dtype)
    free, shaped, pooled = model.partition(stats)
    factor = cholesky(pooled)
    best = model.project(shaped, factor)
    on_free, on_shaped, _ = jnp.split(rows @ model.row_basis(dtype), np.cumsum(model.split), 1)
    estimate = (on_free @ free + on_shaped @ best.fitted) @ columns.T

    def spread(weights: Array, scatter: Array) -> Array:
        return jnp.outer((weights**2).sum(1), ((columns @ scatter) * columns).sum(1))

    df, across = model.pooled_df, model.columns - model.column_terms
    along = model.along_design(best) / (df - across)
    plain, adjusted = spread(on_free, pooled / df), spread(on_shaped, along)
    # Estimating the weights of the projection adds variance: on average, and in this sample.
    conditional = adjusted + spread(on_shaped @ best.residuals, along)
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


def unbiased_cov(model: TwoWay, stats: TwoWayStats) -> Array:
    _, shaped, pooled = model.partition(stats)
    df, across, extra = model.pooled_df, model.columns - model.column_terms, len(shaped)
    if not extra or df <= across + 1:
        return pooled / df
    best = model.project(shaped, cholesky(pooled))
    bias = extra * (df - 2 * across - 1) / ((df - across - 1) * (df - across))
    return (pooled + gram(shaped - best.fitted) + bias * model.along_design(best)) / (df + extra)


def _weights(name: str, weights: Any, size: int, dtype: Any) -> Array:
    if weights is None:
        return jnp.eye(size, dtype=dtype)
    weights = jnp.atleast_2d(weights)
    return checks.array(name, weights, (len(weights), size), f"contrasts, {name}").astype(dtype)
