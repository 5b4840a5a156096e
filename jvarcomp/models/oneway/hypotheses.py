"""Likelihood ratio tests of the rank of the one-way model's effect covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled_in_blocks
from jvarcomp.core.contract import HypothesisTest, Simulated
from jvarcomp.laws import MAX_CONE_DIMENSION, ChiBarSquare, ChiSquare, cone_weights
from jvarcomp.linalg import total
from jvarcomp.models.oneway.model import OneWay, OneWayParams, OneWayStats
from jvarcomp.models.shared import strata
from jvarcomp.sampling import ensembles, variates


class RankTest(HypothesisTest):
    """Rank <= `null_rank` against the rank bound of `model`. Build it with `OneWay.rank_test`.

    Laws: "simulated", the finite-sample law, which is exact for a null rank of 0 and otherwise
    the limit as the true roots grow; "limit", as the groups grow; and the naive "chi-square".
    """

    null_rank: int

    def __post_init__(self) -> None:
        model = self.model
        if model.rank_bound == 0:
            raise ValueError("there is nothing to test: the alternative rank must be at least 1")
        why = "it must be below the alternative rank and below groups - 1"
        most = min(model.rank_bound - 1, model.groups - 2)
        self._set(null_rank=checks.count("the null rank", self.null_rank, 0, most, why))

    @property
    def name(self) -> str:
        return f"rank {self.null_rank} against rank {self.model.rank_bound}"

    @property
    def null(self) -> OneWay:
        return self.model.replace(rank=self.null_rank)

    @compiled_in_blocks
    def statistic(self, stats: OneWayStats) -> Array:
        model = self.model
        roots = model.roots(stats)
        if model.errors == "free":
            return self._free_statistic(roots[self.null_rank :]) + 0 * roots[0]
        # The roots are in units of the fitted variance, which fixes what the residual was.
        unexplained = jnp.where((roots > 1) & (np.arange(len(roots)) < model.rank_bound), 1, roots)
        weight = model.responses * (model.error_df + model.between_weight)
        residual = weight - model.between_weight * total(unexplained) if model.error_df else 0
        return self._spherical_statistic(roots, residual, self.null_rank)

    def laws(self) -> dict[str, Any]:
        size, extra = self._size, self._extra
        return {
            "simulated": Simulated(Partial(RankTest._draw, self)),
            "limit": self._limit(),
            "chi-square": ChiSquare(size * extra - extra * (extra - 1) // 2),
        }

    def null_params(self) -> OneWayParams:
        """Large true roots, which make the null hardest to keep."""
        params = super().null_params()
        return params._replace(effect_cov=1e4 * params.effect_cov)

    @property
    def _size(self) -> int:
        """How many roots the null hypothesis calls noise."""
        return self.model.responses - self.null_rank

    @property
    def _extra(self) -> int:
        """How many of them the alternative frees."""
        return self.model.rank_bound - self.null_rank

    def _free_statistic(self, roots: Array) -> Array:
        roots = roots[: self._extra]
        costs = strata.pooling_cost(
            jnp.maximum(roots, 1), self.model.between_weight, self.model.error_df
        )
        return total(jnp.where(roots > 1, costs, 0))

    def _spherical_statistic(self, roots: Array, residual: Any, start: int) -> Array:
        weights = self.model.between_weight, self.model.responses * self.model.error_df
        (few, _, null), (many, _, alternative) = (
            strata.spherical_split(roots, residual, *weights, rank)
            for rank in (start, start + self._extra)
        )
        gain = jnp.maximum(null - alternative, 0)
        return jnp.where(many[start] & ~few[start], gain, 0 * gain)

    def _draw(self, key: Array) -> Array:
        model, dtype = self.model, jax.dtypes.canonicalize_dtype(float)
        df, weight = model.groups - 1 - self.null_rank, model.between_weight
        if model.errors == "free":
            roots = ensembles.ratio_roots(self._size, df, model.error_df).draw(key, dtype)
            return self._free_statistic(roots * (model.error_df / weight))
        residual_df = model.responses * model.error_df
        roots, residual = ensembles.wishart_roots(self._size, df, residual_df).draw(key, dtype)
        roots = jnp.pad(roots / weight, (0, self._size - len(roots)))
        return self._spherical_statistic(roots, residual, 0)

    def _limit(self) -> Any:
        model, size = self.model, self._size
        if model.replicates == 1 and self._extra == size - 1:
            return ChiSquare(size * (size + 1) // 2 - 1)
        largest = MAX_CONE_DIMENSION if model.errors == "free" else 1
        if self._extra == size <= largest:
            return ChiBarSquare(cone_weights(size))
        return Simulated(Partial(RankTest._draw_limit, self))

    def _draw_limit(self, key: Array) -> Array:
        model, size, dtype = self.model, self._size, jax.dtypes.canonicalize_dtype(float)
        square, shift = variates.draw(key, dtype, variates.normal(size, size), variates.normal())
        roots = jnp.linalg.eigvalsh((square + square.T) / 2)[::-1]
        if model.errors == "free":
            return total(jnp.maximum(roots[: self._extra], 0) ** 2)
        # The limit of `strata.spherical_split`: least squares in place of the deviance.
        weight = model.responses * (model.replicates - 1)
        residual, index = math.sqrt(weight) * shift, np.arange(size)
        later = jnp.cumsum(roots[::-1])[::-1] - roots
        kept = (index < self._extra) & (roots * (weight + size - 1 - index) > residual + later)

        def explained(kept: Any) -> Array:
            pooled = residual + jnp.where(kept, 0, roots).sum()
            return jnp.where(kept, roots**2, 0).sum() + pooled**2 / (weight + size - kept.sum())

        return jnp.where(kept[0], explained(kept) - explained(np.zeros(size, bool)), 0)
