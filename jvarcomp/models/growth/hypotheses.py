"""Tests of the growth curve model. Build them with `GrowthCurve.group_test` and its like."""

from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core.compilation import shared
from jvarcomp.linalg import cholesky, diagonal, total
from jvarcomp.models.growth import design
from jvarcomp.models.growth.design import GrowthCurveParams, GrowthCurveStats
from jvarcomp.models.shared.ratio_tests import Covariances, Determinant, NestedTest, Strata
from jvarcomp.sampling import variates


class GrowthTest(NestedTest):
    """One growth curve model within another. `NestedTest` describes the forms and their laws."""

    @property
    def _rows(self) -> int:
        return design.covered_rows(self.model)

    @property
    def _leading(self) -> int:
        return self.model.terms

    def _check(self, stats: GrowthCurveStats) -> GrowthCurveStats:
        return design.check_stats(self.model, stats)

    def _strata(self, model: Any, stats: GrowthCurveStats) -> Strata:
        leading, errors = design.two_strata(model, stats)
        return leading, errors[None, None]

    def _maximum(self, model: Any, strata: Strata) -> Covariances:
        best = design.maximise_strata(model, strata[0], strata[1][0, 0])
        errors = best.variance[None, None]
        leading = best.excess + errors * np.eye(model.random_terms, dtype=errors.dtype)
        return Covariances(leading, errors, best.valid, best.rank)

    def _split(self, model: Any, stats: GrowthCurveStats) -> tuple[Array, Array]:
        return design.split(model, stats)

    def _contrast_weight(self, model: Any) -> int:
        return design.covered_rows(model)

    def _tested(self, stats: GrowthCurveStats) -> Array | None:
        differ = len(self.model.constraints) != len(self.null.constraints)
        return design.tested_rows(self.model, self.null, stats) if differ else None

    def _random(self, model: Any) -> int:
        return model.random_terms

    def _determinants(self, model: Any) -> list[Determinant]:
        df, size = model.subject_df, model.random_terms
        if model.errors == "unstructured":
            rest = model.occasions - model.terms
            return [
                Determinant(model.terms, df - rest),
                Determinant(rest, df + model.groups - len(model.constraints)),
            ]
        return [Determinant(size, df), Determinant(1, model.error_df, model.occasions - size)]

    def _slack(self, model: Any, stats: GrowthCurveStats) -> Array:
        (leading, errors), rest = (
            design.two_strata(model, stats),
            model.occasions - model.random_terms,
        )
        ratio = xp.maximum(errors / rest / xp.linalg.eigvalsh(leading)[0], 1)
        return rest * (ratio - 1 - xp.log(ratio))


class RandomTermsTest(GrowthTest):
    """Some random coefficients against more. The relaxed form also rejects too little spread."""

    def replicate(self, params: GrowthCurveParams, key: Array) -> Array:
        if self.form != "constrained":
            return super().replicate(params, key)
        # Only the two strata are drawn, so the cost does not grow with the occasions.
        model = self.model
        leading = variates.bartlett(model.subject_df, model.random_terms)
        return self._draw(variates.plan(leading, variates.chi_square(model.error_df)), params, key)

    @shared
    def _draw(self, plan: variates.Plan, params: GrowthCurveParams, key: Array) -> Array:
        params, size = design.check_params(self.null, params), self.model.random_terms
        factor, errors = plan.draw(key, params.error_cov.dtype)
        root = cholesky(design.rotated_cov(self.null, params)[:size, :size])
        return self._from_strata(variates.wishart(root, factor), params.error_cov * errors)

    @property
    def _is_one_variance(self) -> bool:
        return self.model.random_terms == 1

    def _constrained(self, stats: GrowthCurveStats) -> Array:
        return self._from_strata(*design.two_strata(self.model, stats))

    def _from_strata(self, leading: Array, errors: Array) -> Array:
        size, errors = self.null.random_terms, errors[None, None]
        null_strata = leading[:size, :size], errors + total(diagonal(leading)[size:])
        value, best, null = self._structured_gain((leading, errors), null_strata, relaxed=False)
        # Two fits with no random effect are one fit: keep the atom at zero exact.
        value = xp.where(best.rank > 0, xp.maximum(value, 0), 0 * value)
        return xp.where(best.valid & null.valid & xp.isfinite(value), value, xp.nan)
