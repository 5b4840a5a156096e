"""Exact confidence sets for the slopes, of Fieller's kind."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled
from jvarcomp.linalg import cholesky, decompose, diagonal, gram, solve_lower, total
from jvarcomp.models.relationship.design import (
    RelationshipDesign,
    RelationshipStats,
    centroid,
    check_stats,
    error_metric,
)
from jvarcomp.models.relationship.estimates import pure_df, require_relations
from jvarcomp.models.relationship.flats import metric_trace


class SetShape(enum.IntEnum):
    """The shapes of a confidence set for a slope. An empty one rejects the relation itself."""

    INTERVAL = 0
    ONE_RAY = 1
    TWO_RAYS = 2
    WHOLE_LINE = 3
    EMPTY = 4
    DEGENERATE = 5


class ConfidenceSet(NamedTuple):
    """For each slope a `SetShape` as an integer, and its ends: two rays lie outside them.

    A relation's joint set holds the slopes `b` with `v @ quadric @ v <= 0`, `v = (-b, 1)`. The
    sets of its slopes are the shadows of that, so they hold simultaneously.
    """

    shape: Array
    lower: Array
    upper: Array
    quadric: Array

    def contains(self, slopes: Array) -> Array:
        """Whether each slope is in its set."""
        outside = (slopes <= self.lower) | (slopes >= self.upper)
        inside = (slopes >= self.lower) & (slopes <= self.upper)
        return xp.where(self.shape == SetShape.TWO_RAYS, outside, inside)


def confidence_set(
    model: RelationshipDesign, stats: RelationshipStats, level: float
) -> ConfidenceSet:
    from scipy import special

    require_relations(model)
    if not 0 < level < 1:
        raise Refusal(f"confidence_level must be between 0 and 1, not {level}")
    df, tested = pure_df(model), model.spread_df
    if model.errors == "known":
        critical = special.chdtri(tested, 1 - level)
    elif df:
        critical = tested * special.fdtri(tested, df, level)
    else:
        tested, df = model.dimension, model.misfit_df
        critical = tested / df * special.fdtri(tested, df, level)
    return _confidence_set(model, stats, float(critical))


@compiled
def _confidence_set(
    model: RelationshipDesign, stats: RelationshipStats, critical: float
) -> ConfidenceSet:
    points, within = check_stats(model, stats)
    scatter = gram(model.design.whiten(points - centroid(model, points)[None]))
    metric, dimension = error_metric(model, within), model.dimension
    if model.errors == "spherical" and model.design.error_df:
        metric = metric * metric_trace(within, cholesky(metric)) / pure_df(model)
    quadrics, sets = [], []
    for relation in range(dimension, model.responses):
        used = np.ix_(*[[*range(dimension), relation]] * 2)
        if pure_df(model):
            quadric = scatter[used] - critical * metric[used]
        else:
            quadric = _unreplicated_quadric(scatter[used], metric[used], critical)
        quadrics.append(quadric)
        sets.append([_shadow(quadric, slope) for slope in range(dimension)])
    ends = (xp.array([[x[i] for x in row] for row in sets]) for i in range(3))
    return ConfidenceSet._make((*ends, xp.stack(quadrics)))


def _unreplicated_quadric(scatter: Array, metric: Array, critical: float) -> Array:
    """Relations near the estimate whose residuals are uncorrelated with the fitted positions.

    Those near a worst-fitting direction pass that test too, and are left out.
    """
    factor = cholesky(metric)
    unit = metric_trace(scatter, factor) * np.sqrt(xp.finfo(factor.dtype).eps)
    second, least = unit * decompose(scatter / unit, factor).roots[-2:]
    room = (second - least) ** 2 - 4 * critical * least * second
    bound = least + 2 * critical * least * second / (second - least + xp.sqrt(abs(room)))
    return xp.where(room <= 0, -metric, scatter - bound * metric)


def _shadow(quadric: Array, slope: int) -> tuple[Array, Array, Array]:
    """The values of one slope at which some choice of the others is in the set."""
    kept = [slope, len(quadric) - 1]
    others = [i for i in range(len(quadric)) if i not in kept]
    reduced, bounded = quadric[np.ix_(kept, kept)], xp.array(True)
    if others:
        factor = cholesky(quadric[np.ix_(others, others)])
        bounded = total(diagonal(factor)) > 0
        reduced = reduced - gram(solve_lower(factor, quadric[np.ix_(others, kept)]))
    (a, b), (_, c) = xp.where(bounded, reduced, -xp.eye(2, dtype=reduced.dtype))
    # The roots of a x^2 - 2 b x + c, in the form that loses nothing as a tends to zero.
    discriminant = b * b - a * c
    pivot = b + xp.where(b < 0, -1, 1) * xp.sqrt(abs(discriminant))
    far = xp.where(a == 0, pivot * xp.inf, pivot / xp.where(a == 0, 1, a))
    near = xp.where(pivot == 0, 0, c / xp.where(pivot == 0, 1, pivot))
    degenerate = ~xp.isfinite(total(total(quadric)))
    whole = (a <= 0) & (discriminant <= 0) & (c <= 0)
    empty = (discriminant < 0) | ((a == 0) & (b == 0))
    shapes = {
        SetShape.DEGENERATE: degenerate,
        SetShape.WHOLE_LINE: whole,
        SetShape.EMPTY: empty,
        SetShape.ONE_RAY: a == 0,
        SetShape.TWO_RAYS: a < 0,
    }
    shape = xp.select(list(shapes.values()), [x.value for x in shapes]).astype(xp.int32)
    cases = [degenerate, whole, empty]
    lower = xp.select(cases, [xp.nan, -xp.inf, xp.nan], xp.minimum(near, far))
    upper = xp.select(cases, [xp.nan, xp.inf, xp.nan], xp.maximum(near, far))
    return shape, lower, upper
