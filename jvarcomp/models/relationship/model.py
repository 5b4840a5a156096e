"""The relationship model: its likelihood and its fit."""

from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import segment_sum, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import (
    compiled,
    contained,
    in_blocks,
    shared,
    shared_sampler,
)
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance, Domain, Multiple, Real
from jvarcomp.core.pytree import with_options
from jvarcomp.linalg import (
    cholesky,
    gram,
    log,
    log_det,
    matmul,
    square_root,
    total,
)
from jvarcomp.models.relationship import estimates, sets
from jvarcomp.models.relationship.design import (
    RelationshipDesign,
    RelationshipParams,
    RelationshipStats,
    centroid,
    check_stats,
    error_metric,
    fitted_flat,
)
from jvarcomp.models.relationship.flats import metric_trace
from jvarcomp.models.relationship.hypotheses import CoefficientTest, RelationsTest
from jvarcomp.models.shared import designs
from jvarcomp.models.shared.strata import LOG_TWO_PI, stratum_loglik, unit_logliks
from jvarcomp.sampling import keys, variates


class Relationship(RelationshipDesign):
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

    Example:
        >>> import jvarcomp as jv
        >>> model = jv.Relationship(points=4, errors="spherical")
        >>> fit = model.fit(model.reduce([[0, 1], [1, 0], [3, 4], [4, 3]]))
        >>> print(fit.params.slopes.round(3))
        [[1.]]
    """

    @compiled
    def sample(self, key: Array, params: RelationshipParams) -> Array:
        """Raw data of shape (units, responses), from a key and `RelationshipParams`."""
        params = self._check_params(params)
        noise = keys.normal(key, (self.design.units, self.responses), params.slopes.dtype)
        return self.design.observe(params.points, noise @ square_root(params.error_cov).T)

    @compiled
    @contained
    def reduce(self, data: Array) -> RelationshipStats:
        """The `RelationshipStats` of raw data of shape (units, responses)."""
        return RelationshipStats(*self.design.reduce(self._data(data)))

    @shared_sampler
    def sample_stats(self, key: Array, params: RelationshipParams) -> RelationshipStats:
        """`RelationshipStats` from a random key and `RelationshipParams`, drawn without the raw
        data.
        """
        params = self._check_params(params)
        root = square_root(params.error_cov)
        shifts, within = self._noise.draw(key, root.dtype)
        points = params.points + self.design.colour(matmul(shifts, root.T))
        return RelationshipStats(points, variates.wishart(root, within))

    @shared
    @contained
    def loglik(self, params: RelationshipParams, stats: RelationshipStats) -> Array:
        """The log-likelihood of `RelationshipParams` given `RelationshipStats`: a scalar, with all
        its constants.
        """
        params, (points, within) = self._check_params(params), check_stats(self, stats)
        scatter = within + gram(self.design.whiten(points - params.points))
        return stratum_loglik(params.error_cov, scatter, self.weight) - self._jacobian(within)

    @compiled
    def pointwise_loglik(self, params: RelationshipParams, data: Array) -> Array:
        """The terms of `loglik` for `RelationshipParams` and raw data: one for each unit, or for
        each block.
        """
        params, data = self._check_params(params), self._data(data)
        if self.point_cov is not None:
            raise Refusal("with point_cov the points are correlated, so no unit has its own term")
        misses = data - self.design.observe(params.points, xp.zeros_like(data))
        if self.blocks is None:
            return unit_logliks(params.error_cov, misses[:, None])
        sizes, contrasts = self.design.block_sizes, self.design.within_blocks(misses)
        shares = (1 - (self.analysis == "two-stage") / sizes)[self.design.blocks]
        terms = unit_logliks(params.error_cov, contrasts[:, None], xp.asarray(shares, data.dtype))
        return segment_sum(terms, self.design.blocks, len(sizes))

    @shared
    @in_blocks
    def fit(self, stats: RelationshipStats) -> Fit:
        """The maximum of `loglik` given `RelationshipStats`.

        Returns:
            A `Fit` of `RelationshipParams`, whose `rank` is the dimension of the points' flat.
        """
        points, within = stats = check_stats(self, stats)
        flat, size = fitted_flat(self, stats), self.responses
        scatter, valid = within + flat.misfit_scatter(), flat.valid
        if self.errors == "known":
            cov = error_metric(self, within)
            loglik = stratum_loglik(cov, scatter, self.weight)
        else:
            cov, factor = scatter / self.weight, flat.factor
            if self.errors == "spherical":
                scale = metric_trace(cov, factor) / size
                cov, growth = error_metric(self, within) * scale, size * log(scale)
            else:
                # In the metric, the misfit adds to only as many directions as there are relations.
                df, misfit = self.design.error_df, gram(flat.distances())
                growth = size * xp.log(xp.asarray(df / self.weight, cov.dtype))
                if self.relations:
                    growth = growth + log_det(
                        cholesky(xp.eye(len(misfit), dtype=cov.dtype) + misfit / df)
                    )
            loglik = -self.weight / 2 * (size * (1 + LOG_TWO_PI) + log_det(factor) + growth)
        if self.errors == "spherical" and not self.design.has_pure_error:
            valid = valid & ~flat.is_exact()
        slopes = flat.slopes()
        params = RelationshipParams(slopes, flat.intercepts(slopes), flat.positions(points), cov)
        # With no relations, nothing else would notice a point that is not finite.
        valid = valid & xp.isfinite(total(slopes.ravel() if self.relations else points.ravel()))
        loglik = loglik - self._jacobian(within)
        return checks.conclude(params, loglik, self.dimension, valid=valid, interior=True)

    def space(self) -> RelationshipParams:
        """`RelationshipParams` with a domain of `jvarcomp.domains` in place of each array."""
        size, shape = self.responses, (self.points, self.dimension)
        positions: Domain = Real(shape)
        if self.design.restriction is not None:
            rotation = designs.rotation(self.design.restriction[:, None])
            entries = np.nonzero(np.indices(shape)[0])
            positions = designs.Rotated(rotation, np.ones((1, 1)), np.eye(shape[1]), entries)
        known = np.eye(size) if self.error_shape is None else self.error_shape
        errors = {
            "free": Covariance(size, size),
            "spherical": Multiple(xp.asarray(known)),
            "known": designs.KnownCovariance(known),
        }[self.errors]
        intercepts = (
            Real((self.relations,))
            if self.has_intercept
            else designs.Known(np.zeros(self.relations))
        )
        return RelationshipParams(Real((self.relations, shape[1])), intercepts, positions, errors)

    def guess(self, stats: RelationshipStats) -> RelationshipParams:
        """Crude interior `RelationshipParams` from `RelationshipStats`, to start an optimiser or a
        sampler.
        """
        points, within = check_stats(self, stats)
        centre, dimension = centroid(self, points), self.dimension
        first, last = xp.split(self.design.whiten(points - centre[None]), [dimension], 1)
        slopes = xp.linalg.lstsq(first, last)[0].T
        cov = error_metric(self, within)
        if self.errors != "known":
            misfit = xp.pad(last - first @ slopes.T, ((0, 0), (dimension, 0)))
            scale = metric_trace(within + gram(misfit), cholesky(cov))
            cov = cov * scale / (self.responses * self.weight)
        intercepts = centre[dimension:] - slopes @ centre[:dimension]
        return RelationshipParams(slopes, intercepts, points[:, :dimension], cov)

    @compiled
    def coefficients(self, stats: RelationshipStats) -> estimates.Coefficients:
        """Slopes and intercepts, with standard errors that hold when the points are many.

        It takes `RelationshipStats`, and returns a named tuple with `slopes`, `intercepts`, their
        errors and `df`.
        """
        return estimates.coefficients(self, check_stats(self, stats))

    def confidence_set(
        self, stats: RelationshipStats, *, confidence_level: float = 0.95
    ) -> sets.ConfidenceSet:
        """The exact confidence set for each relation, and what it allows of each slope.

        It takes `RelationshipStats`, and returns each slope's `shape` (a `SetShape`), `lower` and
        `upper`.
        """
        checks.require_fit(self)
        return sets.confidence_set(self, stats, confidence_level)

    def relations_test(self) -> RelationsTest:
        """The test that these relations exist, against unrestricted points, for `pvalue`."""
        return RelationsTest(with_options(self, relations=0), self.relations)

    def coefficient_test(self, slopes: Any, intercepts: Any = None) -> CoefficientTest:
        """The exact test that the points obey given coefficients, for `pvalue` or `power`.

        Args:
            slopes: (relations, responses - relations).
            intercepts: (relations,), or None to leave them free.
        """
        return CoefficientTest(self, slopes, intercepts)

    def _data(self, data: Array) -> Array:
        shape = self.design.units, self.responses
        return checks.array("the data", data, shape, "units, responses")

    def _jacobian(self, like: Array) -> Array:
        return xp.asarray(self.design.log_det * self.responses / 2, like.dtype)

    def _check_params(self, params: Any) -> RelationshipParams:
        relations, dimension = self.relations, self.dimension
        shapes = (relations, dimension), (relations,), (self.points, dimension)
        return checks.arrays(RelationshipParams, params, *shapes, (self.responses,) * 2)
