"""The balanced multivariate one-way model (Anderson, Anderson and Olkin, 1986)."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, compiled_in_blocks
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance, Multiple, Real
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import (
    cholesky,
    diagonal,
    dual_basis,
    gram,
    log_det,
    matmul,
    solve_lower,
    square_root,
    total,
)
from jvarcomp.models.shared import strata
from jvarcomp.sampling import variates

if TYPE_CHECKING:
    from jvarcomp.models.oneway.hypotheses import RankTest


class OneWayParams(NamedTuple):
    """The mean (responses,), and the covariances of the group effects and of the errors."""

    mean: Any
    effect_cov: Any
    error_cov: Any


class OneWayStats(NamedTuple):
    """The grand mean, and the sums of squares and products between and within groups."""

    mean: Array
    between: Array
    within: Array


class OneWay(Model):
    """`x[g, j] = mean + effect[g] + error[g, j]`, for groups `g` and replicates `j`.

    Data has shape (groups, replicates, responses).

    Args:
        rank: a bound on the rank of `effect_cov`. None is the largest that can be estimated.
        errors: "free" for any `error_cov`; "spherical" for a multiple of the identity, which
            with one replicate is probabilistic PCA.
        method: "ml" or "reml".
        error_shape: with spherical errors, a known matrix to take the identity's place.
    """

    groups: int
    replicates: int
    responses: int = 1
    rank: int | None = None
    errors: str = "free"
    method: str = "ml"
    error_shape: Any = leaf(default=None)

    def __post_init__(self) -> None:
        self._set(
            groups=checks.count("groups", self.groups, 2),
            replicates=checks.count("replicates", self.replicates, 1),
            responses=checks.count("responses", self.responses, 1),
        )
        checks.choice("errors", self.errors, ("free", "spherical"))
        checks.choice("method", self.method, ("ml", "reml"))
        if self.error_shape is not None:
            if self.errors != "spherical":
                raise ValueError('error_shape fixes the errors up to scale: set errors="spherical"')
            self._set(error_shape=checks.definite("error_shape", self.error_shape, self.responses))
        if self.errors == "free" and self.error_df < self.responses:
            raise ValueError(
                f"a free error covariance of {self.responses} responses needs at least "
                f"{self.responses} error degrees of freedom, and {self.groups} groups of "
                f"{self.replicates} have {self.error_df}: add groups or replicates, use fewer "
                'responses, or set errors to "spherical"'
            )
        if self.rank is not None:
            why = "it cannot exceed the number of responses"
            if self.replicates == 1:
                why = "with one replicate it must be below the responses and below groups - 1"
            self._set(rank=checks.count("rank", self.rank, 0, self.largest_rank, why))

    @property
    def error_df(self) -> int:
        return self.groups * (self.replicates - 1)

    @property
    def largest_rank(self) -> int:
        """The largest bound under which the parameters are identified."""
        return self.responses if self.replicates > 1 else min(self.responses - 1, self.groups - 2)

    @property
    def rank_bound(self) -> int:
        return self.largest_rank if self.rank is None else self.rank

    @property
    def between_weight(self) -> int:
        """ML and REML differ only in this weight, and in a constant."""
        return self.groups - (self.method == "reml")

    @compiled
    def sample(self, key: Array, params: OneWayParams) -> Array:
        mean, effect_cov, error_cov = self._check(OneWayParams, params)
        shape = (self.groups, self.replicates + 1, self.responses)
        noise = jax.random.normal(key, shape, mean.dtype)
        effects = noise[:, :1] @ square_root(effect_cov).T
        return mean[None, None] + (effects + noise[:, 1:] @ square_root(error_cov).T)

    @compiled
    def reduce(self, data: Array) -> OneWayStats:
        origin, means, residuals = self._centre(data)
        mean = means.mean(0)
        between = self.replicates * gram(means - mean[None])
        return OneWayStats(origin + mean, between, gram(residuals.reshape(-1, self.responses)))

    @compiled
    def sample_stats(self, key: Array, params: OneWayParams) -> OneWayStats:
        mean, effect_cov, error_cov = self._check(OneWayParams, params)
        shift, between, within = variates.draw(
            key,
            mean.dtype,
            variates.normal(self.responses, 1),
            variates.bartlett(self.groups - 1, self.responses),
            variates.bartlett(self.error_df, self.responses),
        )
        root = square_root(error_cov + self.replicates * effect_cov)
        return OneWayStats(
            mean + matmul(root, shift)[:, 0] / math.sqrt(self.groups * self.replicates),
            variates.wishart(root, between),
            variates.wishart(square_root(error_cov), within),
        )

    @compiled
    def loglik(self, params: OneWayParams, stats: OneWayStats) -> Array:
        mean, effect_cov, error_cov = self._check(OneWayParams, params)
        centre, between, within = self._check(OneWayStats, stats)
        if self.method == "ml":
            between += self.groups * self.replicates * jnp.outer(centre - mean, centre - mean)
        outer_cov = error_cov + self.replicates * effect_cov
        return (
            strata.stratum_loglik(outer_cov, between, self.between_weight)
            + strata.stratum_loglik(error_cov, within, self.error_df)
            + self._constant
        )

    @compiled_in_blocks
    def fit(self, stats: OneWayStats) -> Fit:
        stats = self._check(OneWayStats, stats)
        best = self._maximise(stats)
        return checks.conclude(
            OneWayParams(stats.mean, best.excess / self.replicates, best.noise),
            best.loglik + self._constant,
            best.rank,
            valid=best.valid & jnp.isfinite(total(stats.mean)),
            interior=best.rank == self.rank_bound,
        )

    def space(self) -> OneWayParams:
        size = self.responses
        errors = Covariance(size, size) if self.errors == "free" else Multiple(self._shape())
        return OneWayParams(Real((size,)), Covariance(size, self.rank_bound), errors)

    def guess(self, stats: OneWayStats) -> OneWayParams:
        mean, between, within = self._check(OneWayStats, stats)
        overall = (between + within) / (self.groups * self.replicates)
        if self.errors == "free":
            return OneWayParams(mean, overall, within / (self.groups * self.replicates))
        shape = self._shape(mean.dtype)
        noise = shape * self._trace(overall if self.replicates == 1 else within / self.error_df)
        return OneWayParams(mean, overall + noise / self.responses, noise / self.responses)

    def rank_test(self, null_rank: int = 0, alternative_rank: int | None = None) -> "RankTest":
        """The likelihood ratio test of rank <= `null_rank` against rank <= `alternative_rank`."""
        from jvarcomp.models.oneway.hypotheses import RankTest

        if alternative_rank is None:
            alternative_rank = self.rank_bound
        rank = checks.count("the alternative rank", alternative_rank, 0, self.responses)
        # With one replicate, full rank gives the same likelihood as one less.
        rank -= self.replicates == 1 and rank == self.responses
        return RankTest(self.replace(rank=rank), null_rank)

    @compiled
    def roots(self, stats: OneWayStats) -> Array:
        """The between-group mean squares along the principal directions, over the errors'.

        They descend, and each of the first `rank` that exceeds 1 adds one to the fitted rank.
        """
        best = self._maximise(self._check(OneWayStats, stats))
        return jnp.where(best.valid, best.spectrum.roots, jnp.nan)

    @compiled
    def relations(self, stats: OneWayStats) -> Array:
        """The structural relations: rows `b` for which `b @ effect` is zero in every group.

        The first `fit.rank` rows are zero, and the others are a basis of the relations.
        """
        best = self._maximise(self._check(OneWayStats, stats))
        metric = stats.within / self.error_df if self.errors == "free" else best.noise
        rows = dual_basis(best.spectrum.basis, cholesky(metric))
        rows = jnp.where(np.arange(self.responses)[:, None] >= best.rank, rows, 0)
        return jnp.where(best.valid, rows, jnp.nan)

    @compiled
    def predict(self, params: OneWayParams, data: Array) -> Array:
        """The best linear predictions of the group effects, (groups, responses)."""
        mean, effect_cov, error_cov = self._check(OneWayParams, params)
        origin, means, _ = self._centre(data)
        factor = cholesky(effect_cov + error_cov / self.replicates)
        deviations = solve_lower(factor, (means + (origin - mean)[None]).T)
        return matmul(deviations.T, solve_lower(factor, effect_cov))

    def _check(self, kind: type, value: Any) -> Any:
        size = self.responses
        return checks.arrays(kind, value, (size,), (size, size), (size, size))

    def _centre(self, data: Array) -> tuple[Array, Array, Array]:
        """An origin, the group means about it, and the residuals within groups."""
        shape = (self.groups, self.replicates, self.responses)
        data = checks.array("the data", data, shape, "groups, replicates, responses")
        # Differences between observations are exact, whatever offset they share.
        offsets = data - data[:, :1]
        shifts = offsets.mean(1)
        return data[0, 0], (data[:, 0] - data[:1, 0]) + shifts, offsets - shifts[:, None]

    def _shape(self, dtype: Any = float) -> Array:
        shape = np.eye(self.responses) if self.error_shape is None else self.error_shape
        return jnp.asarray(shape, dtype)

    def _trace(self, matrix: Array) -> Array:
        """The trace in the metric of the errors' shape."""
        if self.error_shape is not None:
            factor = cholesky(self._shape(matrix.dtype))
            matrix = solve_lower(factor, solve_lower(factor, matrix).T)
        return total(diagonal(matrix))

    @property
    def _constant(self) -> float:
        """REML's term for the mean, in lme4's convention."""
        rows = self.groups * self.replicates
        return -self.responses / 2 * math.log(rows) if self.method == "reml" else 0.0

    def _maximise(self, stats: OneWayStats) -> strata.Maximum:
        _, between, within = stats
        chex.assert_equal_shape([between, within])
        weight, df, rank = self.between_weight, self.error_df, self.rank_bound
        if self.errors == "free":
            return strata.maximise_ordered(between, within, weight, df, rank)
        shape, residual = self._shape(between.dtype), self._trace(within)
        best = strata.maximise_spherical(
            between, residual, weight, self.responses * df, rank, shape
        )
        return best._replace(loglik=best.loglik - df / 2 * log_det(cholesky(shape)))
