"""The sizes of a two-way layout, and its cell means split into free, shaped and noisy parts.

These are the blocks of the paper's canonical form. They are found by projection, not rotation,
so the cost is linear in the rows.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import derived, leaf, number, sampler, size, structure
from jvarcomp.linalg import gram, matmul
from jvarcomp.models.shared import designs, projection

ROLES = {
    "saturated": ("free", "free"),
    "additive": ("free", "shaped"),
    "no_row": ("free", "zero"),
    "no_column": ("shaped", "shaped"),
    "neither": ("shaped", "zero"),
}
"""The expectation of the part within `row_design`, and of the rest: all that sets a mean apart."""


MAX_ROTATED_ROWS = 5000


class TwoWayParams(NamedTuple):
    """The cell means (rows, columns), and the covariance of a subject's columns."""

    mean: Any
    error_cov: Any


@statistics
class TwoWayStats(NamedTuple):
    """The cell means, and the sums of squares and products within rows."""

    means: Array
    within: Array


class TwoWayDesign(Model):
    """The arguments of `TwoWay`, and all that follows from them alone."""

    rows: int
    replicates: int | tuple[int, ...] = size()
    columns: int
    mean: str = "additive"
    row_design: Any = leaf(default=None)
    column_design: Any = leaf(default=None)
    method: str = "ml"

    _options = frozenset({"mean", "method"})

    def __post_init__(self) -> None:
        rows = checks.count("rows", self.rows, 1)
        columns = checks.count("columns", self.columns, 1)
        checks.choice("mean", self.mean, tuple(ROLES))
        checks.choice("method", self.method, ("ml", "reml"))
        self._set(
            rows=rows,
            columns=columns,
            replicates=designs.replication(self.replicates, rows, "row"),
            row_design=designs.full_rank("row_design", self.row_design, rows),
            column_design=designs.full_rank("column_design", self.column_design, columns),
        )

    @structure
    def shortfall(self) -> str:
        columns, short = self.columns, self.columns - self.pooled_df
        if short <= 0:
            return ""
        return (
            f"a free covariance of {columns} columns needs at least {columns} error degrees "
            f"of freedom, and {self.subjects} subjects in {self.rows} rows give {self.pooled_df}: "
            f"add {short} more subject{'s' * (short > 1)}, or use fewer columns"
        )

    @derived
    def row_basis(self) -> Any:
        """Orthonormal columns that span `row_design`, weighted by the rows' sizes."""
        return designs.orthonormalise(self._roots * xp.asarray(self.row_design, float))[0]

    @derived
    def column_rotation(self) -> Any:
        """An orthogonal matrix whose first columns span `column_design`."""
        return designs.rotation(self.column_design)

    @derived
    def _row_projection(self) -> tuple[Any, Any]:
        basis = self.row_basis
        return (basis * self._roots).T, basis / self._roots

    @property
    def sizes(self) -> np.ndarray:
        """The number of subjects in each row."""
        return np.broadcast_to(self.replicates, self.rows)

    @number
    def subjects(self) -> int:
        return int(self.sizes.sum())

    @property
    def error_df(self) -> int:
        return self.subjects - self.rows

    @property
    def row_terms(self) -> int:
        return self.row_design.shape[1]

    @property
    def column_terms(self) -> int:
        return self.column_design.shape[1]

    @property
    def row_rotation(self) -> Any:
        """An orthogonal matrix that starts with `row_basis`, the weighted `row_design`'s span."""
        why = "coordinates for the means need a dense rotation of the rows"
        checks.count("rows", self.rows, 1, MAX_ROTATED_ROWS, why)
        return designs.rotation(self.row_basis)

    @property
    def split(self) -> tuple[int, int]:
        """How many rotated rows have free means, and how many more follow `column_design`."""
        counts = np.array([self.row_terms, self.rows - self.row_terms])
        roles = np.array(ROLES[self.mean])
        return int(counts @ (roles == "free")), int(counts @ (roles == "shaped"))

    @property
    def pooled_df(self) -> int:
        """The error degrees of freedom, with those of the rotated rows whose mean is zero."""
        return self.subjects - sum(self.split)

    @functools.cached_property
    def provenance(self) -> Provenance:
        return Provenance(self.replicates)

    @number
    def _roots(self) -> np.ndarray:
        return np.sqrt(self.sizes)[:, None]

    @sampler
    def _noise(self) -> designs.Noise:
        return designs.noise(self.rows, self.columns, self.error_df)


def check_stats(model: TwoWayDesign, stats: Any) -> TwoWayStats:
    return checks.arrays(TwoWayStats, stats, (model.rows, model.columns), (model.columns,) * 2)


def root_sizes(model: TwoWayDesign, dtype: Any = float) -> Any:
    """The square roots of the rows' sizes, as a column."""
    return model._roots if dtype is float else xp.asarray(model._roots, dtype)


def separate(model: TwoWayDesign, means: Array) -> tuple[Array, Array]:
    """The least-squares fit of the subjects' means on `row_design`, and what it leaves."""
    reader, writer = (xp.asarray(x, means.dtype) for x in model._row_projection)
    inside = matmul(writer, matmul(reader, means))
    return inside, means - inside


def part(model: TwoWayDesign, means: Array, role: str) -> Array:
    """The part of the means that has this role."""
    first, second = (role == x for x in ROLES[model.mean])
    if first == second:
        return means if first else xp.zeros_like(means)
    return separate(model, means)[second]


def scatter(model: TwoWayDesign, rows: Array) -> Array:
    """Sums of squares and products over the subjects, of a vector for each row."""
    return gram(rows * root_sizes(model, rows.dtype), fuse=True)


def rounding(model: TwoWayDesign, means: Array) -> Array:
    """For each column, the most scatter that rounding in `separate` could make of nothing."""
    sizes = root_sizes(model, means.dtype).T ** 2
    return (16 * xp.finfo(means.dtype).eps) ** 2 * matmul(sizes, means * means)[0]


def partition(model: TwoWayDesign, stats: TwoWayStats) -> tuple[Array, Array, Array]:
    """The free and the shaped parts, and the scatter of all that is left, on `pooled_df`."""
    means, pooled = stats
    if "zero" in ROLES[model.mean]:
        pooled = pooled + scatter(model, part(model, means, "zero"))
    return part(model, means, "free"), part(model, means, "shaped"), pooled


def project(model: TwoWayDesign, rows: Array, factor: Array) -> projection.Projection:
    """Project on an orthonormal basis of `column_design`."""
    return projection.project(rows, model.column_rotation[:, : model.column_terms], factor)


def along_design(model: TwoWayDesign, best: projection.Projection) -> Array:
    """The part of the projection's metric that lies along `column_design`."""
    basis = xp.asarray(model.column_rotation[:, : model.column_terms], best.fitted.dtype)
    return matmul(basis, best.covariance, basis.T)
