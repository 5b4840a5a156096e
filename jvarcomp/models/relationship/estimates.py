"""The coefficients of linear relations, with standard errors."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import put, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.linalg import cholesky, diagonal, gram, matmul, solve_lower, total
from jvarcomp.models.relationship.design import (
    RelationshipDesign,
    RelationshipStats,
    error_metric,
    fitted_flat,
)
from jvarcomp.models.relationship.flats import metric_trace


class Coefficients(NamedTuple):
    """Estimates and standard errors, to be used with Student's law on `df` degrees of freedom.

    Attributes:
        covariance: that of each relation's intercept and slopes, relation by relation.
        error_cov: the estimate to report. Unlike the ML one, it holds for many points.
    """

    slopes: Array
    intercepts: Array
    slope_errors: Array
    intercept_errors: Array
    covariance: Array
    error_cov: Array
    df: Array


def coefficients(model: RelationshipDesign, stats: RelationshipStats) -> Coefficients:
    require_relations(model)
    flat, dimension, dtype = fitted_flat(model, stats), model.dimension, stats.within.dtype
    slopes, metric = flat.slopes(), error_metric(model, stats.within)
    misfit = total(diagonal(gram(flat.distances())))
    df, inflation, scale = pure_df(model), float(model.spread_df), xp.ones((), dtype)
    if model.errors == "free":
        inflation *= 1 + model.spread_df / df
    elif model.errors == "spherical":
        df += model.relations * model.misfit_df
        scale = (metric_trace(stats.within, cholesky(metric)) + misfit) / df
    normals = xp.concatenate([-slopes, xp.eye(model.relations, dtype=dtype)], 1)
    residual_cov = scale * matmul(normals, metric, normals.T)
    # The fitted positions are spread by their own errors too, which inverse information ignores.
    blur = gram(flat.along[:dimension].T)
    positions = model.design.whiten(flat.positions(stats.points) - flat.centre[None, :dimension])
    spread = cholesky(gram(positions) - misfit / model.relations * blur)
    inverse = gram(solve_lower(spread, xp.eye(dimension, dtype=dtype)))
    unit = inverse + inflation * scale * matmul(inverse, blur, inverse)
    lift = xp.concatenate([-flat.centre[None, :dimension], xp.eye(dimension, dtype=dtype)])
    unit = matmul(lift, unit, lift.T)
    if model.has_intercept:
        unit = put(unit, (0, 0), unit[0, 0] + xp.asarray(1 / model.design.weights.sum(), dtype))
    errors = xp.sqrt(xp.outer(diagonal(residual_cov), diagonal(unit)))
    results = [slopes, flat.intercepts(slopes), errors[:, 1:], errors[:, 0]]
    results += [xp.kron(residual_cov, unit), scale * metric]
    kept = (xp.where(flat.valid, x, xp.nan) for x in results)
    return Coefficients._make((*kept, xp.asarray(df, dtype)))


def pure_df(model: RelationshipDesign) -> float:
    """The degrees of freedom of pure error behind a variance."""
    df = model.design.error_df
    return {"free": df, "spherical": model.responses * df, "known": np.inf}[model.errors]


def require_relations(model: RelationshipDesign) -> None:
    if not model.relations:
        raise Refusal("this model has no relations, and so no coefficients")
