"""The relationship model: its likelihood and its fit."""

import copy
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance, Domain, Multiple, Real
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import (
    cholesky,
    gram,
    is_definite,
    log,
    log_det,
    matmul,
    square_root,
    total,
)
from jvarcomp.models.relationship import estimates, observation, sets
from jvarcomp.models.relationship.flats import Flat, closest_flat, trace
from jvarcomp.models.relationship.hypotheses import CoefficientTest, RelationsTest
from jvarcomp.models.relationship.values import RelationshipParams, RelationshipStats
from jvarcomp.models.shared import designs
from jvarcomp.models.shared.strata import LOG_TWO_PI, stratum_loglik
from jvarcomp.sampling import variates


class Relationship(Model):
    """Fixed unknown points that obey `relations` linear equations, seen with error.

    Data has shape (units, responses), with the first point's replicates first.

    Args:
        replicates: one number, or one for each point.
        errors: "free" for any `error_cov`, "spherical" for a multiple of `error_shape`, or
            "known" for `error_shape` itself, which is the identity by default.
        intercept: False for relations through the origin.
        point_cov: a known covariance between the points, in place of replicates. The data is
            then the points, followed by `error_df` rows of pure error.
        treatments, blocks: each unit's point and block, in a block design.
        restriction: weights under which the points sum to zero, so that there is no intercept.
            Blocks have equal weights by default.
        analysis: with blocks, "two-stage" for the likelihood of contrasts within blocks, or
            "direct" to maximise over block effects, which makes `error_cov` too small.
    """

    points: int
    replicates: int | tuple[int, ...] = 1
    responses: int = 2
    relations: int = 1
    errors: str = "free"
    error_shape: Any = leaf(default=None)
    intercept: bool = True
    point_cov: Any = leaf(default=None)
    error_df: int = 0
    treatments: Any = leaf(default=None)
    blocks: Any = leaf(default=None)
    restriction: Any = leaf(default=None)
    analysis: str = "two-stage"
    method: str = "ml"
    design: Any = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        size = checks.count("responses", self.responses, 2, why="a relation links two or more")
        why = "there must be fewer relations than responses"
        points = checks.count("points", self.points, 1)
        self._set(
            points=points,
            replicates=designs.replication(self.replicates, points, "point"),
            responses=size,
            relations=checks.count("relations", self.relations, 0, size - 1, why),
            error_df=checks.count("error_df", self.error_df, 0),
        )
        checks.choice("errors", self.errors, ("free", "spherical", "known"))
        checks.choice("analysis", self.analysis, ("two-stage", "direct"))
        if self.method != "ml":
            raise ValueError('method must be "ml": a relationship has no restricted likelihood')
        if self.error_shape is not None:
            if self.errors == "free":
                raise ValueError('error_shape needs errors="spherical" or errors="known"')
            self._set(error_shape=checks.definite("error_shape", self.error_shape, size))
        for name in ("point_cov", "treatments", "blocks", "restriction"):
            if (value := getattr(self, name)) is not None:
                self._set(**{name: designs.numpy_for(value).array(value)})
        self._set(design=observation.choose(self))
        if self.blocks is not None:
            self._set(blocks=self.design.blocks)
        self._check_sizes()

    def _check_sizes(self) -> None:
        df, size = self.design.error_df, self.responses
        if self.errors == "free" and df < size:
            raise ValueError(
                f"a free error covariance of {size} responses needs at least {size} error degrees "
                f"of freedom, and this design has {df}: replicate the points, or give the errors' "
                "covariance or the ratio of their variances"
            )
        scale_from_misfit = self.errors == "spherical" and not df
        if scale_from_misfit and not self.relations:
            raise ValueError("with no replicates and no relations, the errors cannot be estimated")
        if self.relations and self.misfit_df < scale_from_misfit:
            raise ValueError(
                f"too few points: {self.relations} relation{'s' * (self.relations > 1)} among "
                f"{size} responses need{'s' * (self.relations == 1)} at least "
                f"{self.points - self.misfit_df + scale_from_misfit}, and there are {self.points}. "
                "Add points or relations, or use fewer responses"
            )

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

    @compiled
    def sample(self, key: Array, params: RelationshipParams) -> Array:
        params = self._check_params(params)
        noise = jax.random.normal(key, (self.design.units, self.responses), params.slopes.dtype)
        return self.design.observe(params.points, noise @ square_root(params.error_cov).T)

    @compiled
    def reduce(self, data: Array) -> RelationshipStats:
        shape = self.design.units, self.responses
        data = checks.array("the data", data, shape, "units, responses")
        return RelationshipStats(*self.design.reduce(data))

    @compiled
    def sample_stats(self, key: Array, params: RelationshipParams) -> RelationshipStats:
        params = self._check_params(params)
        root, rows = square_root(params.error_cov), self.spread_df + self.has_intercept
        shifts, within = designs.draw_noise(key, root.dtype, rows, len(root), self.design.error_df)
        points = params.points + self.design.colour(matmul(shifts, root.T))
        return RelationshipStats(points, variates.wishart(root, within))

    @compiled
    def loglik(self, params: RelationshipParams, stats: RelationshipStats) -> Array:
        params, (points, within) = self._check_params(params), self._check_stats(stats)
        scatter = within + gram(self.design.whiten(points - params.points))
        return stratum_loglik(params.error_cov, scatter, self.weight) - self._jacobian(within)

    @compiled_in_blocks
    def fit(self, stats: RelationshipStats) -> Fit:
        points, within = stats = self._check_stats(stats)
        flat, size = self._flat(stats), self.responses
        scatter, valid = within + flat.misfit_scatter(), flat.valid
        if self.errors == "known":
            cov = self._metric(within)
            loglik = stratum_loglik(cov, scatter, self.weight)
        else:
            cov, factor = scatter / self.weight, flat.factor
            if self.errors == "spherical":
                scale = trace(cov, factor) / size
                cov, growth = self._metric(within) * scale, size * log(scale)
            else:
                # In the metric, the misfit adds to only as many directions as there are relations.
                df, misfit = self.design.error_df, gram(flat.distances())
                growth = size * math.log(df / self.weight)
                if self.relations:
                    growth += log_det(cholesky(jnp.eye(len(misfit), dtype=cov.dtype) + misfit / df))
            loglik = -self.weight / 2 * (size * (1 + LOG_TWO_PI) + log_det(factor) + growth)
        if self.errors == "spherical" and not self.design.error_df:
            valid &= ~flat.is_exact()
        slopes = flat.slopes()
        params = RelationshipParams(slopes, flat.intercepts(slopes), flat.positions(points), cov)
        # With no relations, nothing else would notice a point that is not finite.
        valid &= jnp.isfinite(total(slopes.ravel() if self.relations else points.ravel()))
        loglik -= self._jacobian(within)
        return checks.conclude(params, loglik, self.dimension, valid=valid, interior=True)

    def space(self) -> RelationshipParams:
        size, shape = self.responses, (self.points, self.dimension)
        positions: Domain = Real(shape)
        if self.design.restriction is not None:
            rotation = designs.rotation(self.design.restriction[:, None])
            entries = np.nonzero(np.indices(shape)[0])
            positions = designs.Rotated(rotation, np.ones((1, 1)), np.eye(shape[1]), entries)
        known = np.eye(size) if self.error_shape is None else self.error_shape
        errors = {
            "free": Covariance(size, size),
            "spherical": Multiple(jnp.asarray(known)),
            "known": designs.KnownCovariance(known),
        }[self.errors]
        intercepts = (
            Real((self.relations,))
            if self.has_intercept
            else designs.Known(np.zeros(self.relations))
        )
        return RelationshipParams(Real((self.relations, shape[1])), intercepts, positions, errors)

    def guess(self, stats: RelationshipStats) -> RelationshipParams:
        points, within = self._check_stats(stats)
        centre, dimension = self._centre(points), self.dimension
        first, last = jnp.split(self.design.whiten(points - centre[None]), [dimension], 1)
        slopes = jnp.linalg.lstsq(first, last)[0].T
        cov = self._metric(within)
        if self.errors != "known":
            misfit = jnp.pad(last - first @ slopes.T, ((0, 0), (dimension, 0)))
            cov *= trace(within + gram(misfit), cholesky(cov)) / (self.responses * self.weight)
        intercepts = centre[dimension:] - slopes @ centre[:dimension]
        return RelationshipParams(slopes, intercepts, points[:, :dimension], cov)

    @compiled
    def coefficients(self, stats: RelationshipStats) -> estimates.Coefficients:
        """Slopes and intercepts, with standard errors that hold when the points are many."""
        return estimates.coefficients(self, self._check_stats(stats))

    def confidence_set(
        self, stats: RelationshipStats, *, confidence_level: float = 0.95
    ) -> sets.ConfidenceSet:
        """The exact confidence set for each relation, and what it allows of each slope."""
        return sets.confidence_set(self, stats, confidence_level)

    def relations_test(self) -> RelationsTest:
        """The test that these relations exist, against unrestricted points."""
        return RelationsTest(self._with_relations(0), self.relations)

    def coefficient_test(self, slopes: Any, intercepts: Any = None) -> CoefficientTest:
        """The exact test that the points obey these slopes, and these intercepts if given."""
        return CoefficientTest(self, slopes, intercepts)

    def _with_relations(self, relations: int) -> Self:
        """`replace`, without checking and factoring the design again: it may be traced."""
        model = copy.copy(self)
        model._set(relations=relations)
        return model

    def _metric(self, within: Array) -> Array:
        """A multiple of the error covariance: the known one, or its estimate from pure error."""
        if self.errors == "free":
            return within / self.design.error_df
        shape = np.eye(self.responses) if self.error_shape is None else self.error_shape
        return jnp.asarray(shape, within.dtype)

    def _centre(self, points: Array) -> Array:
        """The point through which every fitted relation passes."""
        if not self.has_intercept:
            return jnp.zeros_like(points[0])
        shares = jnp.asarray(self.design.weights / self.design.weights.sum(), points.dtype)
        return matmul(shares[None], points)[0]

    def _flat(self, stats: RelationshipStats) -> Flat:
        """The flat that is closest to the points in the errors' metric."""
        centre, metric = self._centre(stats.points), self._metric(stats.within)
        factor = cholesky(metric)
        flat = closest_flat(
            centre, self.design.whiten(stats.points - centre[None]), factor, self.dimension
        )
        return flat._replace(valid=flat.valid & is_definite(metric, factor))

    def _jacobian(self, like: Array) -> Array:
        return jnp.asarray(self.design.log_det * self.responses / 2, like.dtype)

    def _check_params(self, params: Any) -> RelationshipParams:
        relations, dimension = self.relations, self.dimension
        shapes = (relations, dimension), (relations,), (self.points, dimension)
        return checks.arrays(RelationshipParams, params, *shapes, (self.responses,) * 2)

    def _check_stats(self, stats: Any) -> RelationshipStats:
        size = self.responses
        return checks.arrays(RelationshipStats, stats, (self.points, size), (size, size))
