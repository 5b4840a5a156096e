"""Likelihood ratio tests of the rank of the one-way model's effect covariance."""

from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import default_float, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import in_blocks, shared
from jvarcomp.core.contract import Conditional, HypothesisTest, Simulated
from jvarcomp.laws import MAX_CONE_DIMENSION, ChiBarSquare, ChiSquare, cone_weights
from jvarcomp.linalg import total
from jvarcomp.models.oneway import design
from jvarcomp.models.oneway.design import OneWayParams, OneWayStats
from jvarcomp.models.shared import strata
from jvarcomp.sampling import ensembles, variates


class RankTest(HypothesisTest):
    """Rank <= `null_rank` against the rank bound of `model`. Build it with `OneWay.rank_test`.

    Laws: "simulated", the finite-sample law, which is exact for a null rank of 0 and otherwise
    the limit as the true roots grow; "limit", as the groups grow; and the naive "chi-square".
    With free errors there is also "conditional", the simulated law given the roots that the
    null hypothesis grants, which has far more power when those are small.
    """

    null_rank: int

    def __post_init__(self) -> None:
        model = self.model
        checks.require_fit(model)
        if model.rank_bound == 0:
            raise Refusal("there is nothing to test: the alternative rank must be at least 1")
        why = "it must be below the alternative rank and below groups - 1"
        most = min(model.rank_bound - 1, model.groups - 2)
        self._set(null_rank=checks.count("the null rank", self.null_rank, 0, most, why))

    @property
    def name(self) -> str:
        return f"rank {self.null_rank} against rank {self.model.rank_bound}"

    @property
    def null(self) -> Any:
        return self.model.replace(rank=self.null_rank)

    @shared
    @in_blocks
    def statistic(self, stats: OneWayStats) -> Array:
        """Minus twice the log likelihood ratio: a scalar, which is NaN if the fit is degenerate."""
        model = self.model
        stats = design.check(model, OneWayStats, stats)
        best = design.maximise(model, stats)
        ranks, roots = (self.null_rank, model.rank_bound), best.spectrum.roots
        if model.errors == "free":
            value = strata.ordered_gain(best.spectrum, model.between_weight, model.error_df, *ranks)
        else:
            # The roots are in units of the fitted variance.
            unit = best.noise[0, 0] / design.error_shape(model, roots.dtype)[0, 0]
            residual = design.error_squares(model, stats.within) / unit
            value = strata.spherical_gain(best.spectrum, residual, *self._weights, *ranks)
        return xp.where(best.valid, value + 0 * roots[0], xp.nan)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, the default first, as the class lists them."""
        size, extra = self._size, self._extra
        laws = {
            "simulated": Simulated(Partial(RankTest._draw, self)),
            "limit": self._limit(),
            "chi-square": ChiSquare(size * extra - extra * (extra - 1) // 2),
        }
        law = self.conditional_law()
        return laws | ({"conditional": law} if isinstance(law, Conditional) else {})

    def conditional_law(self) -> Conditional | Simulated | None:
        model = self.model
        if model.errors != "free":
            return None
        if not self.null_rank:
            return Simulated(Partial(RankTest._draw, self))
        maps = Partial(RankTest._roots, self), Partial(RankTest._from_roots, self)
        df = model.groups - 1, model.error_df
        return Conditional(*maps, self.null_rank, model.responses, df)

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

    @property
    def _weights(self) -> tuple[int, int]:
        """Those of the roots and of the residual, under spherical errors."""
        return self.model.between_weight, self.model.responses * self.model.error_df

    def _draw(self, key: Array) -> Array:
        model, df = self.model, self.model.groups - 1 - self.null_rank
        if model.errors == "free":
            return self._draw_from(ensembles.ratio_roots(self._size, df, model.error_df), key)
        return self._draw_from(ensembles.wishart_roots(self._size, df, self._weights[1]), key)

    @shared
    def _draw_from(self, ensemble: Any, key: Array) -> Array:
        weight = self.model.between_weight
        if self.model.errors == "free":
            return self._from_roots(ensemble.draw(key, default_float()))
        roots, residual = ensemble.draw(key, default_float())
        roots = xp.pad(roots / weight, (0, self._size - len(roots)))
        return strata.spherical_gain(roots, residual, *self._weights, 0, self._extra)

    @shared
    @in_blocks
    def _roots(self, stats: OneWayStats) -> Array:
        _, between, within = design.check(self.model, OneWayStats, stats)
        return strata.scatter_roots(between, within, self.model.between_weight, self.model.error_df)

    @shared
    def _from_roots(self, roots: Array) -> Array:
        weight, df = self.model.between_weight, self.model.error_df
        return strata.rank_statistic(roots[: self._extra] * (df / weight), weight, df)

    def _limit(self) -> Any:
        model, size = self.model, self._size
        if model.replicates == 1 and self._extra == size - 1:
            return ChiSquare(size * (size + 1) // 2 - 1)
        largest = MAX_CONE_DIMENSION if model.errors == "free" else 1
        if self._extra == size <= largest:
            return ChiBarSquare(cone_weights(size))
        return Simulated(Partial(RankTest._draw_limit, self))

    @shared
    def _draw_limit(self, key: Array) -> Array:
        model, size, dtype = self.model, self._size, default_float()
        square, shift = variates.draw(key, dtype, variates.normal(size, size), variates.normal())
        roots = xp.linalg.eigvalsh((square + square.T) / 2)[::-1]
        if model.errors == "free":
            return total(xp.maximum(roots[: self._extra], 0) ** 2)
        # The limit of `strata.spherical_split`: least squares in place of the deviance.
        weight = model.responses * (model.replicates - 1)
        residual, index = weight**0.5 * shift, np.arange(size)
        later, left = xp.cumsum(roots[::-1])[::-1] - roots, index[::-1].astype(dtype)
        kept = (index < self._extra) & (roots * (weight + left) > residual + later)

        def explained(kept: Any) -> Array:
            pooled = residual + xp.where(kept, 0, roots).sum()
            return xp.where(kept, roots**2, 0).sum() + pooled**2 / (
                weight + size - kept.sum(dtype=dtype)
            )

        return xp.where(kept[0], explained(kept) - explained(np.zeros(size, bool)), 0)
