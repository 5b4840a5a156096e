"""The one-way model: its likelihood, estimates and predictions."""

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import (
    compiled,
    contained,
    in_blocks,
    shared,
    shared_sampler,
)
from jvarcomp.core.contract import Fit
from jvarcomp.core.domains import Covariance, Multiple, Real
from jvarcomp.linalg import (
    cholesky,
    dual_basis,
    gram,
    matmul,
    solve_lower,
    square_root,
    total,
)
from jvarcomp.models.oneway import design
from jvarcomp.models.oneway.design import OneWayDesign, OneWayParams, OneWayStats
from jvarcomp.models.oneway.hypotheses import RankTest
from jvarcomp.models.shared import strata
from jvarcomp.sampling import keys, variates


class OneWay(OneWayDesign):
    """`x[g, j] = mean + effect[g] + error[g, j]`, for groups `g` and replicates `j`.

    Data has shape (groups, replicates, responses).

    Args:
        rank: a bound on the rank of `effect_cov`. None is the largest that can be estimated.
        errors: "free" for any `error_cov`; "spherical" for a multiple of the identity, which
            with one replicate is probabilistic PCA.
        method: "ml" or "reml".
        error_shape: with spherical errors, a known matrix to take the identity's place.

    Example:
        >>> import jvarcomp as jv
        >>> model = jv.OneWay(groups=3, replicates=2, method="reml")
        >>> fit = model.fit(model.reduce([[[1], [3]], [[6], [8]], [[11], [13]]]))
        >>> print(fit.params.effect_cov.round(3), fit.params.error_cov.round(3))
        [[24.]] [[2.]]
    """

    @compiled
    def sample(self, key: Array, params: OneWayParams) -> Array:
        """Raw data of shape (groups, replicates, responses), from a key and `OneWayParams`."""
        mean, effect_cov, error_cov = design.check(self, OneWayParams, params)
        shape = (self.groups, self.replicates + 1, self.responses)
        noise = keys.normal(key, shape, mean.dtype)
        effects = noise[:, :1] @ square_root(effect_cov).T
        return mean[None, None] + (effects + noise[:, 1:] @ square_root(error_cov).T)

    @compiled
    @contained
    def reduce(self, data: Array) -> OneWayStats:
        """The `OneWayStats` of raw data of shape (groups, replicates, responses)."""
        origin, means, residuals = self._centre(data)
        mean = means.mean(0)
        between = self.replicates * gram(means - mean[None])
        return OneWayStats(origin + mean, between, gram(residuals.reshape(-1, self.responses)))

    @shared_sampler
    def sample_stats(self, key: Array, params: OneWayParams) -> OneWayStats:
        """`OneWayStats` from a random key and `OneWayParams`, with no raw data."""
        mean, effect_cov, error_cov = design.check(self, OneWayParams, params)
        shift, between, within = self._variates.draw(key, mean.dtype)
        root = square_root(error_cov + self.replicates * effect_cov)
        return OneWayStats(
            mean + matmul(root, shift)[:, 0] / (self.groups * self.replicates) ** 0.5,
            variates.wishart(root, between),
            variates.wishart(square_root(error_cov), within),
        )

    @shared
    @contained
    def loglik(self, params: OneWayParams, stats: OneWayStats) -> Array:
        """The log-likelihood of `OneWayParams` given `OneWayStats`: a scalar, with all its
        constants.
        """
        mean, effect_cov, error_cov = design.check(self, OneWayParams, params)
        centre, between, within = design.check(self, OneWayStats, stats)
        if self.method == "ml":
            between = between + self.groups * self.replicates * xp.outer(
                centre - mean, centre - mean
            )
        outer_cov = error_cov + self.replicates * effect_cov
        return (
            strata.stratum_loglik(outer_cov, between, self.between_weight)
            + strata.stratum_loglik(error_cov, within, self.error_df)
            + self._constant
        )

    @compiled
    def pointwise_loglik(self, params: OneWayParams, data: Array) -> Array:
        """The terms of `loglik` for `OneWayParams` and raw data: one for each group."""
        checks.require_ml(self)
        mean, effect_cov, error_cov = design.check(self, OneWayParams, params)
        return strata.exchangeable_logliks(
            effect_cov, error_cov, self._data(data) - mean[None, None]
        )

    @shared
    @in_blocks
    def fit(self, stats: OneWayStats) -> Fit:
        """The maximum of `loglik` given `OneWayStats`.

        Returns:
            A `Fit` of `OneWayParams`, whose `rank` is that of `effect_cov`.
        """
        stats = design.check(self, OneWayStats, stats)
        best = design.maximise(self, stats)
        return checks.conclude(
            OneWayParams(stats.mean, best.excess / self.replicates, best.noise),
            best.loglik + self._constant,
            best.rank,
            valid=best.valid & xp.isfinite(total(stats.mean)),
            interior=best.rank == self.rank_bound,
        )

    def space(self) -> OneWayParams:
        """`OneWayParams` with a domain of `jvarcomp.domains` in place of each array."""
        size = self.responses
        errors = (
            Covariance(size, size) if self.errors == "free" else Multiple(design.error_shape(self))
        )
        return OneWayParams(Real((size,)), Covariance(size, self.rank_bound), errors)

    def guess(self, stats: OneWayStats) -> OneWayParams:
        """Crude interior `OneWayParams` from `OneWayStats`, to start a search or a chain."""
        mean, between, within = design.check(self, OneWayStats, stats)
        overall = (between + within) / (self.groups * self.replicates)
        if self.errors == "free":
            return OneWayParams(mean, overall, within / (self.groups * self.replicates))
        shape = design.error_shape(self, mean.dtype)
        noise = shape * design.error_squares(
            self, overall if self.replicates == 1 else within / self.error_df
        )
        return OneWayParams(mean, overall + noise / self.responses, noise / self.responses)

    def rank_test(self, null_rank: int = 0, alternative_rank: int | None = None) -> RankTest:
        """The likelihood ratio test of rank <= `null_rank` against rank <= `alternative_rank`.

        The alternative is by default this model's bound. Pass the test to `pvalue` or `power`.
        """
        if alternative_rank is None:
            alternative_rank = self.rank_bound
        rank = checks.count("the alternative rank", alternative_rank, 0, self.responses)
        # With one replicate, full rank gives the same likelihood as one less.
        rank -= self.replicates == 1 and rank == self.responses
        return RankTest(self.replace(rank=rank), null_rank)

    @shared
    def roots(self, stats: OneWayStats) -> Array:
        """The between-group mean squares along the principal directions, over the errors'.

        They descend, and each of the first `rank` that exceeds 1 adds one to the fitted rank.
        It takes `OneWayStats`, and returns an array of shape (responses,).
        """
        best = design.maximise(self, design.check(self, OneWayStats, stats))
        return xp.where(best.valid, best.spectrum.roots, xp.nan)

    @shared
    def relations(self, stats: OneWayStats) -> Array:
        """The structural relations: rows `b` for which `b @ effect` is zero in every group.

        The first `fit.rank` rows are zero, and the others are a basis of the relations.
        It takes `OneWayStats`, and returns an array of shape (responses, responses).
        """
        best = design.maximise(self, design.check(self, OneWayStats, stats))
        metric = stats.within / self.error_df if self.errors == "free" else best.noise
        rows = dual_basis(best.spectrum.basis, cholesky(metric))
        rows = xp.where(np.arange(self.responses)[:, None] >= best.rank, rows, 0)
        return xp.where(best.valid, rows, xp.nan)

    @compiled
    def predict(self, params: OneWayParams, data: Array) -> Array:
        """The best linear predictions of the group effects, from `OneWayParams` and raw data.

        Returns:
            An array of shape (groups, responses).
        """
        mean, effect_cov, error_cov = design.check(self, OneWayParams, params)
        origin, means, _ = self._centre(data)
        factor = cholesky(effect_cov + error_cov / self.replicates)
        deviations = solve_lower(factor, (means + (origin - mean)[None]).T)
        return matmul(deviations.T, solve_lower(factor, effect_cov))

    def _data(self, data: Array) -> Array:
        shape = (self.groups, self.replicates, self.responses)
        return checks.array("the data", data, shape, "groups, replicates, responses")

    def _centre(self, data: Array) -> tuple[Array, Array, Array]:
        """An origin, the group means about it, and the residuals within groups."""
        data = self._data(data)
        # Differences between observations are exact, whatever offset they share.
        offsets = data - data[:, :1]
        shifts = offsets.mean(1)
        return data[0, 0], (data[:, 0] - data[:1, 0]) + shifts, offsets - shifts[:, None]
