"""Tests of the profile model. Build them with `Profile.structure_test` and its like."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Simulated
from jvarcomp.laws import boundary_power, one_sided_power
from jvarcomp.linalg import total
from jvarcomp.models.profile.design import ProfileParams, ProfileStats
from jvarcomp.models.shared import strata
from jvarcomp.models.shared.ratio_tests import Determinant, NestedTest
from jvarcomp.sampling import ensembles


class ProfileTest(NestedTest):
    """One profile model within another. `NestedTest` describes the forms and their laws."""

    def _random(self, model: Any) -> int:
        return model.rank_bound

    def _require_relaxed(self) -> None:
        if any(0 < x.rank_bound < x.responses for x in (self.model, self.null)):
            raise ValueError("a bound on the rank cannot be relaxed: use the constrained test")
        super()._require_relaxed()

    def _determinants(self, model: Any) -> list[Determinant]:
        size, count, df = model.responses, model.occasions, model.subject_df
        if model.errors == "unstructured":
            rest = size * (count - 1)
            return [Determinant(size, df - rest), Determinant(rest, model.subjects - 1)]
        if not model.rank_bound:
            return [Determinant(size, df + model.error_df, count)]
        return [Determinant(size, df), Determinant(size, model.error_df, count - 1)]

    def _scatters(self, model: Any, stats: ProfileStats) -> list[Array]:
        levels, errors = model._strata(stats)
        return [levels, errors] if model.rank_bound else [levels + errors]

    def _slack(self, model: Any, stats: ProfileStats) -> Array:
        roots = model._maximise(stats).spectrum.roots
        return jnp.where(
            roots[-1] < 1, total(strata.pooling_cost(roots, 1, model.occasions - 1)), 0
        )

    def _require_limit(self) -> None:
        random = self.model.rank_bound or self.null.rank_bound
        if self.model.responses > 1 or self.form != "constrained" or not random:
            raise ValueError(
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
        stats, (outer, inner) = model._stats(stats), null.weights
        levels, errors = (jnp.linalg.eigvalsh(x) for x in null._strata(stats))
        pooled = (levels + errors) / (outer + inner)
        large, small = jnp.maximum(levels / outer, pooled), jnp.minimum(errors / inner, pooled)
        terms = outer * jnp.log(large) + levels / large + inner * jnp.log(small) + errors / small
        deviance = terms.sum() + (outer + inner) * null.responses * strata.LOG_TWO_PI
        return jnp.maximum(deviance + 2 * model._maximise(stats).loglik, 0)

    @compiled
    def limiting_power(self, params: ProfileParams, critical: Any) -> Array:
        """The chance of exceeding `critical`, in a large sample from `model` near the null."""
        self._require_limit()
        model, count = self.model, self.model.occasions
        rotated = model._rotate(model._rotate(model._params(params).error_cov).T)
        level, cross, rest = rotated[0, 0], rotated[1:, 0], rotated[1:, 1:]
        variance = jnp.trace(rest) / (count - 1)
        departure = 2 * (cross @ cross) / (variance * jnp.maximum(level, variance))
        departure += jnp.sum((rest / variance - jnp.eye(count - 1, dtype=rest.dtype)) ** 2)
        # Far from the boundary the shift is large, and this is the noncentral chi-square law.
        shift = math.sqrt(model.subjects * (count - 1) / (2 * count)) * (level / variance - 1)
        df = (count**2 + count - 4) // 2
        return boundary_power(critical, df, model.subjects / 2 * departure, shift)


class RandomEffectTest(ProfileTest):
    """No subject effect. The relaxed form also rejects subjects that are too much alike."""

    def laws(self) -> dict[str, Any]:
        if self.form == "constrained":
            return {"simulated": Simulated(Partial(RandomEffectTest._draw, self))}
        return super().laws()

    @compiled
    def limiting_power(self, params: ProfileParams, critical: Any) -> Array:
        """The chance of exceeding `critical`, in a large sample from `model` near the null."""
        self._require_limit()
        model, params = self.model, self.model._params(params)
        ratio = (params.effect_cov / params.error_cov)[0, 0]
        pairs = model.occasions * (model.occasions - 1) / 2
        return one_sided_power(critical, math.sqrt(model.subjects * pairs) * ratio)

    @property
    def _is_one_variance(self) -> bool:
        return self.model.responses == 1

    def _constrained(self, stats: ProfileStats) -> Array:
        best = self.model._maximise(stats)
        valid = best.valid & jnp.isfinite(best.loglik)
        return jnp.where(valid, self._from_roots(best.spectrum.roots), jnp.nan)

    def _from_roots(self, roots: Array) -> Array:
        roots = roots[: self.model.rank_bound]
        costs = strata.pooling_cost(jnp.maximum(roots, 1), *self.model.weights)
        return total(jnp.where(roots > 1, costs, 0))

    def _draw(self, key: Array) -> Array:
        model, dtype = self.model, jax.dtypes.canonicalize_dtype(float)
        roots = ensembles.ratio_roots(model.responses, model.subject_df, model.error_df).draw(
            key, dtype
        )
        outer, inner = model.weights
        return self._from_roots(roots * (inner / outer))
