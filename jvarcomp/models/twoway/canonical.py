"""The cell means split into parts that are free, that follow the design, and that are noise.

These are the blocks of the paper's canonical form. They are found by projection, not rotation,
so the cost is linear in the rows.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jvarcomp.linalg import gram, matmul
from jvarcomp.models.shared import projection

if TYPE_CHECKING:
    from jvarcomp.models.twoway.model import TwoWay, TwoWayStats

ROLES = {
    "saturated": ("free", "free"),
    "additive": ("free", "shaped"),
    "no_row": ("free", "zero"),
    "no_column": ("shaped", "shaped"),
    "neither": ("shaped", "zero"),
}
"""The expectation of the part within `row_design`, and of the rest: all that sets a mean apart."""


def separate(model: TwoWay, means: Array) -> tuple[Array, Array]:
    """The least-squares fit of the subjects' means on `row_design`, and what it leaves."""
    basis, roots = model.row_basis, model._root_sizes()
    reader, writer = (jnp.asarray(x, means.dtype) for x in ((basis * roots).T, basis / roots))
    inside = matmul(writer, matmul(reader, means))
    return inside, means - inside


def part(model: TwoWay, means: Array, role: str) -> Array:
    """The part of the means that has this role."""
    first, second = (role == x for x in ROLES[model.mean])
    if first == second:
        return means if first else jnp.zeros_like(means)
    return separate(model, means)[second]


def scatter(model: TwoWay, rows: Array) -> Array:
    """Sums of squares and products over the subjects, of a vector for each row."""
    return gram(rows * model._root_sizes(rows.dtype), fuse=True)


def rounding(model: TwoWay, means: Array) -> Array:
    """For each column, the most scatter that rounding in `separate` could make of nothing."""
    sizes = jnp.asarray(model.sizes[None], means.dtype)
    return (16 * jnp.finfo(means.dtype).eps) ** 2 * matmul(sizes, means * means)[0]


def partition(model: TwoWay, stats: TwoWayStats) -> tuple[Array, Array, Array]:
    """The free and the shaped parts, and the scatter of all that is left, on `pooled_df`."""
    means, pooled = stats
    if "zero" in ROLES[model.mean]:
        pooled = pooled + scatter(model, part(model, means, "zero"))
    return part(model, means, "free"), part(model, means, "shaped"), pooled


def project(model: TwoWay, rows: Array, factor: Array) -> projection.Projection:
    """Project on an orthonormal basis of `column_design`."""
    return projection.project(rows, model.column_rotation[:, : model.column_terms], factor)


def along_design(model: TwoWay, best: projection.Projection) -> Array:
    """The part of the projection's metric that lies along `column_design`."""
    basis = jnp.asarray(model.column_rotation[:, : model.column_terms], best.fitted.dtype)
    return matmul(basis, best.covariance, basis.T)
