"""The canonical form: rows rotated so that each is free, follows the design, or has mean zero."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.kernels.linalg import gram, matmul
from jvarcomp.models import projection

if TYPE_CHECKING:
    from jvarcomp.models.twoway.model import TwoWay, TwoWayStats


def rotate(model: TwoWay, means: Array) -> Array:
    """Independent rows with covariance `error_cov`, of which the first span `row_design`."""
    rotation = model.row_rotation * model._root_sizes()
    return matmul(jnp.asarray(rotation.T, means.dtype), means)


def row_basis(model: TwoWay, dtype: Any) -> Array:
    """The matrix that undoes `rotate`."""
    return jnp.asarray(model.row_rotation / model._root_sizes(), dtype)


def partition(model: TwoWay, stats: TwoWayStats) -> tuple[Array, Array, Array]:
    """The rotated rows of the two kinds in `split`, and the scatter of all that is left."""
    free, shaped, zero = jnp.split(rotate(model, stats.means), np.cumsum(model.split))
    return free, shaped, stats.within + gram(zero) if len(zero) else stats.within


def project(model: TwoWay, rows: Array, factor: Array) -> projection.Projection:
    """Project on an orthonormal basis of `column_design`."""
    return projection.project(rows, model.column_rotation[:, : model.column_terms], factor)


def along_design(model: TwoWay, best: projection.Projection) -> Array:
    """The part of the projection's metric that lies along `column_design`."""
    basis = jnp.asarray(model.column_rotation[:, : model.column_terms], best.fitted.dtype)
    return matmul(basis, best.covariance, basis.T)
