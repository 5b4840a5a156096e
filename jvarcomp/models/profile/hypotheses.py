"""Tests of the profile model. Build them with `Profile.structure_test` and its like."""

import math
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import default_float, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, shared
from jvarcomp.core.contract import Simulated
from jvarcomp.laws import boundary_power, one_sided_power
from jvarcomp.linalg import cholesky, is_definite, total
from jvarcomp.models.profile import design
from jvarcomp.models.profile.design import ProfileParams, ProfileStats
from jvarcomp.models.shared import strata
from jvarcomp.models.shared.ratio_tests import Covariances, Determinant, NestedTest, Strata
from jvarcomp.sampling import ensembles


class ProfileTest(NestedTest):
    """One profile model within another. `NestedTest` describes the forms and their laws."""

    @property
    def _rows(self) -> int:
        return self.model.subjects

    @property
    def _leading(self) -> int:
        return self.model.responses

    def _check(self, stats: ProfileStats) -> ProfileStats:
        return design.check_stats(self.model, stats)

    def _strata(self, model: Any, stats: ProfileStats) -> Strata:
        return design.two_strata(model, stats)

    def _maximum(self, model: Any, scatters: Strata) -> Covariances:
        if not model.rank_bound:
            pooled = (scatters[0] + scatters[1]) / sum(model.weights)
            return Covariances(pooled, pooled, is_definite(scatters[1], cholesky(scatters[1])))
        outer, inner = model.weights
        best = strata.maximise_ordered(*scatters, outer, inner, model.rank_bound)
        return Covariances(best.noise + best.excess, best.noise, best.valid)

    def _split(self, model: Any, stats: ProfileStats) -> tuple[Array, Array]:
        return design.split(model, stats)

    def _contrast_weight(self, model: Any) -> int:
        return design.contrast_weight(model)

    def _tested(self, stats: ProfileStats) -> Array | None:
        differ = self.model.shifted != self.null.shifted
        return design.between_groups(self.model, stats.means) if differ else None

    def _random(self, model: Any) -> int:
        return model.rank_bound

    def _require_relaxed(self) -> None:
        if any(0 < x.rank_bound < x.responses for x in (self.model, self.null)):
            raise Refusal("a bound on the rank cannot be relaxed: use the constrained test")
        super()._require_relaxed()

    def _determinants(self, model: Any) -> list[Determinant]:
        size, count, df = model.responses, model.occasions, model.subject_df
        if model.errors == "unstructured":
            rest = size * (count - 1)
            return [Determinant(size, df - rest), Determinant(rest, model.subjects - 1)]
        if not model.rank_bound:
            return [Determinant(size, df + model.error_df, count)]
        return [Determinant(size, df), Determinant(size, model.error_df, count - 1)]

    def _slack(self, model: Any, stats: ProfileStats) -> Array:
        roots = design.maximise(model, stats).spectrum.roots
        return xp.where(roots[-1] < 1, total(strata.pooling_cost(roots, 1, model.occasions - 1)), 0)

    def _require_limit(self) -> None:
        random = self.model.rank_bound or self.null.rank_bound
        if self.model.responses > 1 or self.form != "constrained" or not random:
            raise Refusal(
                "the limiting power is known for one response, a random effect and the "
                "constrained form: use jvarcomp.power"
            )


class StructureTest(ProfileTest):
    """A subject effect with independent errors, against an unstructured covariance."""

    @compiled
    def eigenvalue_bound(self, stats: ProfileStats) -> Array:
        """The paper's other lower bound on the constrained statistic, from ordered eigenvalues.

        Unlike `bounds`, it changes with the responses' units.
        """
        model, null = self.model.as_ml(), self.null.as_ml()
        stats, (outer, inner) = design.check_stats(model, stats), null.weights
        levels, errors = (xp.linalg.eigvalsh(x) for x in design.two_strata(null, stats))
        pooled = (levels + errors) / (outer + inner)
        large, small = xp.maximum(levels / outer, pooled), xp.minimum(errors / inner, pooled)
        terms = outer * xp.log(large) + levels / large + inner * xp.log(small) + errors / small
        deviance = terms.sum() + (outer + inner) * null.responses * strata.LOG_TWO_PI
        return xp.maximum(deviance + 2 * design.maximise(model, stats).loglik, 0)

    @compiled
    def limiting_power(self, params: ProfileParams, critical: Any) -> Array:
        """The chance of exceeding `critical`, in a large sample from `model` near the null."""
        self._require_limit()
        model, count = self.model, self.model.occasions
        rotated = design.rotate(
            model, design.rotate(model, design.check_params(model, params).error_cov).T
        )
        level, cross, rest = rotated[0, 0], rotated[1:, 0], rotated[1:, 1:]
        variance = xp.trace(rest) / (count - 1)
        departure = 2 * (cross @ cross) / (variance * xp.maximum(level, variance))
        departure = departure + xp.sum((rest / variance - xp.eye(count - 1, dtype=rest.dtype)) ** 2)
        # Far from the boundary the shift is large, and this is the noncentral chi-square law.
        shift = math.sqrt(model.subjects * (count - 1) / (2 * count)) * (level / variance - 1)
        df = (count**2 + count - 4) // 2
        return boundary_power(critical, df, model.subjects / 2 * departure, shift)


class RandomEffectTest(ProfileTest):
    """No subject effect. The relaxed form also rejects subjects that are too much alike."""

    def laws(self) -> dict[str, Any]:
        return {"simulated": law} if (law := self.conditional_law()) else super().laws()

    def conditional_law(self) -> Simulated | None:
        constrained = self.form == "constrained"
        return Simulated(Partial(RandomEffectTest._draw, self)) if constrained else None

    @compiled
    def limiting_power(self, params: ProfileParams, critical: Any) -> Array:
        """The chance of exceeding `critical`, in a large sample from `model` near the null."""
        self._require_limit()
        model, params = self.model, design.check_params(self.model, params)
        ratio = (params.effect_cov / params.error_cov)[0, 0]
        pairs = model.occasions * (model.occasions - 1) / 2
        return one_sided_power(critical, math.sqrt(model.subjects * pairs) * ratio)

    @property
    def _is_one_variance(self) -> bool:
        return self.model.responses == 1

    def _constrained(self, stats: ProfileStats) -> Array:
        best = design.maximise(self.model, stats)
        valid = best.valid & xp.isfinite(best.loglik)
        outer, inner = self.model.weights
        value = strata.ordered_gain(best.spectrum, outer, inner, 0, self.model.rank_bound)
        return xp.where(valid, value, xp.nan)

    def _draw(self, key: Array) -> Array:
        model = self.model
        ensemble = ensembles.ratio_roots(model.responses, model.subject_df, model.error_df)
        return self._draw_from(ensemble, key)

    @shared
    def _draw_from(self, ensemble: ensembles.RatioRoots, key: Array) -> Array:
        roots, (outer, inner) = ensemble.draw(key, default_float()), self.model.weights
        return strata.rank_statistic(roots[: self.model.rank_bound] * (inner / outer), outer, inner)
