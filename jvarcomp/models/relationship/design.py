"""The sizes of a relationship, its parameters and statistics, and the flat that fits them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import derived, leaf, sampler, size, structure
from jvarcomp.linalg import cholesky, is_definite, matmul
from jvarcomp.models.relationship import observation
from jvarcomp.models.relationship.flats import Flat, closest_flat
from jvarcomp.models.shared import designs

_FEW_POINTS = 32


class RelationshipParams(NamedTuple):
    """The last responses of each true point are `intercepts + slopes @ position`.

    `positions` (points, responses - relations) holds the points' first responses.
    """

    slopes: Any
    intercepts: Any
    positions: Any
    error_cov: Any

    @property
    def points(self) -> Array:
        """The true points, (points, responses)."""
        slopes, intercepts, positions = (xp.asarray(x) for x in self[:3])
        rest = intercepts[..., None, :] + matmul(positions, slopes.mT)
        return xp.concatenate([positions, rest], -1)


@statistics
class RelationshipStats(NamedTuple):
    """The observed points, and the sums of squares and products of pure error."""

    points: Array
    within: Array


class RelationshipDesign(Model):
    """The arguments of `Relationship`, and all that follows from them alone."""

    points: int
    replicates: int | tuple[int, ...] = size(default=1)
    responses: int = 2
    relations: int = 1
    errors: str = "free"
    error_shape: Any = leaf(default=None)
    intercept: bool = True
    point_cov: Any = leaf(default=None)
    error_df: int = size(default=0)
    treatments: Any = size(default=None)
    blocks: Any = size(default=None)
    restriction: Any = leaf(default=None)
    analysis: str = "two-stage"
    method: str = "ml"

    _options = frozenset({"relations"})

    def __post_init__(self) -> None:
        responses = checks.count("responses", self.responses, 2, why="a relation links two or more")
        why = "there must be fewer relations than responses"
        points = checks.count("points", self.points, 1)
        self._set(
            points=points,
            replicates=designs.replication(self.replicates, points, "point"),
            responses=responses,
            relations=checks.count("relations", self.relations, 0, responses - 1, why),
            error_df=checks.count("error_df", self.error_df, 0),
        )
        checks.choice("errors", self.errors, ("free", "spherical", "known"))
        checks.choice("analysis", self.analysis, ("two-stage", "direct"))
        if self.method != "ml":
            raise Refusal('method must be "ml": a relationship has no restricted likelihood')
        if self.error_shape is not None:
            if self.errors == "free":
                raise Refusal('error_shape needs errors="spherical" or errors="known"')
            self._set(error_shape=checks.definite("error_shape", self.error_shape, responses))
        kinds = {"point_cov": float, "restriction": float, "treatments": None, "blocks": None}
        for name, kind in kinds.items():
            if (value := getattr(self, name)) is not None:
                self._set(**{name: designs.as_array(value, kind)})
        if self.blocks is not None:
            self._set(blocks=self.design.blocks)
        _ = self.design  # Arguments that contradict each other are refused now.

    @structure
    def shortfall(self) -> str:
        df, size = self.design.error_df, self.responses
        if self.errors == "free" and df < size:
            return (
                f"a free error covariance of {size} responses needs at least {size} error degrees "
                f"of freedom, and this design has {df}: replicate the points, or give the errors' "
                "covariance or the ratio of their variances"
            )
        scale_from_misfit = self.errors == "spherical" and not df
        if scale_from_misfit and not self.relations:
            return "with no replicates and no relations, the errors cannot be estimated"
        if self.relations and self.misfit_df < scale_from_misfit:
            return (
                f"too few points: {self.relations} relation{'s' * (self.relations > 1)} among "
                f"{size} responses need{'s' * (self.relations == 1)} at least "
                f"{self.points - self.misfit_df + scale_from_misfit}, and there are {self.points}. "
                "Add points or relations, or use fewer responses"
            )
        return ""

    @property
    def dimension(self) -> int:
        """The dimension of the flat in which the points lie."""
        return self.responses - self.relations

    @property
    def has_intercept(self) -> bool:
        return self.intercept and self.design.restriction is None

    @property
    def spread_df(self) -> int:
        """The degrees of freedom of the points about their centre."""
        return self.points - (self.intercept or self.design.restriction is not None)

    @property
    def misfit_df(self) -> int:
        """Those of them that each relation leaves."""
        return self.spread_df - self.dimension

    @property
    def weight(self) -> int:
        """The number of independent vectors in the likelihood."""
        if self.analysis == "direct":
            return self.design.units
        return self.design.error_df + self.spread_df + self.has_intercept

    @derived
    def design(self) -> Any:
        """How the points are observed: see `observation`."""
        return observation.choose(self)

    @functools.cached_property
    def provenance(self) -> Provenance:
        arrays = self.treatments, self.blocks, self.design.restriction
        facts = self.replicates, self.error_df, *(x is None for x in arrays)
        return Provenance(facts, *(x for x in arrays if x is not None))

    @sampler
    def _noise(self) -> designs.Noise:
        rows = self.spread_df + self.has_intercept
        return designs.noise(rows, self.responses, self.design.error_df)


def error_metric(model: RelationshipDesign, within: Array) -> Array:
    """A multiple of the error covariance: the known one, or its estimate from pure error."""
    if model.errors == "free":
        return within / model.design.error_df
    shape = np.eye(model.responses) if model.error_shape is None else model.error_shape
    return xp.asarray(shape, within.dtype)


def centroid(model: RelationshipDesign, points: Array) -> Array:
    """The point through which every fitted relation passes."""
    if not model.has_intercept:
        return xp.zeros_like(points[0])
    shares = xp.asarray(model.design.shares, points.dtype)
    if len(points) <= _FEW_POINTS:
        return matmul(shares[None], points)[0]
    # A product's running sum would drift, the more so at an offset. A reduction is pairwise.
    return points[0] + (shares[:, None] * (points - points[:1])).sum(0)


def fitted_flat(model: RelationshipDesign, stats: RelationshipStats) -> Flat:
    """The flat that is closest to the points in the errors' metric."""
    checks.require_fit(model)
    centre, metric = centroid(model, stats.points), error_metric(model, stats.within)
    factor = cholesky(metric)
    flat = closest_flat(
        centre, model.design.whiten(stats.points - centre[None]), factor, model.dimension
    )
    return flat._replace(valid=flat.valid & is_definite(metric, factor))


def check_stats(model: RelationshipDesign, stats: Any) -> RelationshipStats:
    size = model.responses
    return checks.arrays(RelationshipStats, stats, (model.points, size), (size, size))
