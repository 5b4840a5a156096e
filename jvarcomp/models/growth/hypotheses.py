"""Tests of the growth curve model. Build them with `GrowthCurve.group_test` and its like."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jvarcomp.linalg import cholesky, diagonal, total
from jvarcomp.models.growth.design import GrowthCurveParams, GrowthCurveStats
from jvarcomp.models.shared.ratio_tests import Determinant, NestedTest, gain
from jvarcomp.sampling import variates


class GrowthTest(NestedTest):
    """One growth curve model within another. `NestedTest` describes the forms and their laws."""

    def _random(self, model: Any) -> int:
        return model.random_terms

    def _determinants(self, model: Any) -> list[Determinant]:
        df, size = model.subject_df, model.random_terms
        if model.errors == "unstructured":
            rest = model.occasions - model.terms
            return [Determinant(model.terms, df - rest), Determinant(rest, df + model._curves)]
        return [Determinant(size, df), Determinant(1, model.error_df, model.occasions - size)]

    def _scatters(self, model: Any, stats: GrowthCurveStats) -> list[Array]:
        leading, errors = model._strata(stats)
        return [leading, errors[None, None]]

    def _slack(self, model: Any, stats: GrowthCurveStats) -> Array:
        (leading, errors), rest = model._strata(stats), model.occasions - model.random_terms
        ratio = jnp.maximum(errors / rest / jnp.linalg.eigvalsh(leading)[0], 1)
        return rest * (ratio - 1 - jnp.log(ratio))


class RandomTermsTest(GrowthTest):
    """Some random coefficients against more. The relaxed form also rejects too little spread."""

    def replicate(self, params: GrowthCurveParams, key: Array) -> Array:
        if self.form != "constrained":
            return super().replicate(params, key)
        # Only the two strata are drawn, so the cost does not grow with the occasions.
        model, params = self.model, self.null._params(params)
        size, variance = model.random_terms, params.error_cov
        factor, errors = variates.draw(
            key,
            variance.dtype,
            variates.bartlett(model.subject_df, size),
            variates.chi_square(model.error_df),
        )
        root = cholesky(self.null._rotated_cov(params)[:size, :size])
        return self._from_strata(variates.wishart(root, factor), variance * errors)

    @property
    def _is_one_variance(self) -> bool:
        return self.model.random_terms == 1

    def _constrained(self, stats: GrowthCurveStats) -> Array:
        return self._from_strata(*self.model._strata(stats))

    def _from_strata(self, leading: Array, errors: Array) -> Array:
        size = self.null.random_terms
        best = self.model._maximise_strata(leading, errors)
        pooled = errors + total(diagonal(leading)[size:])
        value = gain(best, self.null._maximise_strata(leading[:size, :size], pooled))
        # Two fits with no random effect are one fit: keep the atom at zero exact.
        return jnp.where(best.rank > 0, value, 0 * value)
