"""The coefficients of linear relations, with standard errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.linalg import cholesky, diagonal, gram, matmul, solve_lower, total
from jvarcomp.models.relationship.flats import trace
from jvarcomp.models.relationship.values import RelationshipStats

if TYPE_CHECKING:
    from jvarcomp.models.relationship.model import Relationship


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


def coefficients(model: Relationship, stats: RelationshipStats) -> Coefficients:
    require_relations(model)
    flat, dimension, dtype = model._flat(stats), model.dimension, stats.within.dtype
    slopes, metric = flat.slopes(), model._metric(stats.within)
    misfit = total(diagonal(gram(flat.distances())))
    df, inflation, scale = pure_df(model), float(model.spread_df), jnp.ones((), dtype)
    if model.errors == "free":
        inflation *= 1 + model.spread_df / df
    elif model.errors == "spherical":
        df += model.relations * model.misfit_df
        scale = (trace(stats.within, cholesky(metric)) + misfit) / df
    normals = jnp.concatenate([-slopes, jnp.eye(model.relations, dtype=dtype)], 1)
    residual_cov = scale * matmul(normals, metric, normals.T)
    # The fitted positions are spread by their own errors too, which inverse information ignores.
    blur = gram(flat.along[:dimension].T)
    positions = model.design.whiten(flat.positions(stats.points) - flat.centre[None, :dimension])
    spread = cholesky(gram(positions) - misfit / model.relations * blur)
    inverse = gram(solve_lower(spread, jnp.eye(dimension, dtype=dtype)))
    unit = inverse + inflation * scale * matmul(inverse, blur, inverse)
    lift = jnp.concatenate([-flat.centre[None, :dimension], jnp.eye(dimension, dtype=dtype)])
    unit = matmul(lift, unit, lift.T)
    if model.has_intercept:
        unit = unit.at[0, 0].add(jnp.asarray(1 / model.design.weights.sum(), dtype))
    errors = jnp.sqrt(jnp.outer(diagonal(residual_cov), diagonal(unit)))
    results = [slopes, flat.intercepts(slopes), errors[:, 1:], errors[:, 0]]
    results += [jnp.kron(residual_cov, unit), scale * metric]
    kept = (jnp.where(flat.valid, x, jnp.nan) for x in results)
    return Coefficients._make((*kept, jnp.asarray(df, dtype)))


def pure_df(model: Relationship) -> float:
    """The degrees of freedom of pure error behind a variance."""
    df = model.design.error_df
    return {"free": df, "spherical": model.responses * df, "known": np.inf}[model.errors]


def require_relations(model: Relationship) -> None:
    if not model.relations:
        raise ValueError("this model has no relations, and so no coefficients")
