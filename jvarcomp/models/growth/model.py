"""The growth curve model: its likelihood, estimates and predictions."""

from typing import Any, Self

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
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
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.linalg import (
    cholesky,
    diagonal,
    gram,
    log,
    matmul,
    solve_lower,
    total,
)
from jvarcomp.models.growth import bases, design
from jvarcomp.models.growth.design import GrowthCurveParams, GrowthCurveStats, GrowthDesign
from jvarcomp.models.growth.hypotheses import GrowthTest, RandomTermsTest
from jvarcomp.models.shared import strata, within_subjects
from jvarcomp.sampling import keys, variates


class GrowthCurve(GrowthDesign):
    """`x = (between_design @ coefficients + effects) @ within_design.T + covariate terms + errors`.

    Data has shape (subjects, occasions).

    Args:
        between_design: (subjects, groups), such as an indicator of each group.
        within_design: (occasions, terms), such as `np.vander(times, 2, increasing=True)`.
        random_terms: how many of the first terms have a random coefficient for each subject.
        covariates: (subjects, covariates). Each has a free effect at each occasion.
        errors: "independent" with one variance, or "unstructured", which absorbs the effects.
        method: "ml", "reml", or "residual" for ML once the covariates are projected out.
        constraints: rows for which `constraints @ coefficients` is zero.

    Example:
        >>> import jax, numpy as np, jvarcomp as jv
        >>> lines = np.vander([8, 10, 12, 14], 2, increasing=True)
        >>> model = jv.GrowthCurve(np.eye(2).repeat([11, 16], 0), lines, random_terms=2)
        >>> data = jax.random.normal(jax.random.key(0), (27, 4))
        >>> model.fit(model.reduce(data)).params.coefficients.shape
        (2, 2)
    """

    # Its many small kernels gain more from a wide block than they lose to the threads.
    _block_entries = 10_000

    @compiled
    def sample(self, key: Array, params: GrowthCurveParams) -> Array:
        """Raw data of shape (subjects, occasions), from a key and `GrowthCurveParams`."""
        params = design.check_params(self, params)
        basis = design.cast(self, params.error_cov)
        noise = keys.normal(key, (self.subjects, self.occasions), params.error_cov.dtype)
        rotated = (
            self._subject_vectors(noise) @ self._projections(params) + noise @ self._root(params).T
        )
        return rotated @ basis.times.vectors.T

    @compiled
    @contained
    def reduce(self, data: Array) -> GrowthCurveStats:
        """The `GrowthCurveStats` of raw data of shape (subjects, occasions)."""
        data = self._data(data)
        times, subjects = design.cast(self, data).times, self._subject_vectors(data)
        projections = subjects.T @ data
        if data.dtype != np.float64:  # A long running sum drifts, which a second pass undoes.
            projections = projections + subjects.T @ (data - subjects @ projections)
        residuals = (data - subjects @ projections) @ times.vectors
        return GrowthCurveStats(projections @ times.vectors, gram(residuals))

    @shared_sampler
    def sample_stats(self, key: Array, params: GrowthCurveParams) -> GrowthCurveStats:
        """`GrowthCurveStats` from a random key and `GrowthCurveParams`, with no raw data."""
        params = design.check_params(self, params)
        mean, root = self._projections(params), self._root(params)
        noise, factor = self._variates.draw(key, mean.dtype)
        return GrowthCurveStats(mean + matmul(noise, root.T), variates.wishart(root, factor))

    @shared
    @contained
    def loglik(self, params: GrowthCurveParams, stats: GrowthCurveStats) -> Array:
        """The log-likelihood of `GrowthCurveParams` given `GrowthCurveStats`: a scalar, with all
        its constants.
        """
        params, stats, size = (
            design.check_params(self, params),
            design.check_stats(self, stats),
            self.random_terms,
        )
        if self.method == "reml":
            scatter, contrasts = design.split(self, stats)
        else:
            misses = stats.projections - self._projections(params)
            scatter = stats.residual + gram(misses[self._skipped :])
            contrasts = misses[:0, self.terms :]
        (outer, inner), variance = self.weights, params.error_cov
        if self.errors == "unstructured":
            rotated, rows = design.rotated_cov(self, params), design.covered_rows(self) - outer
            value = within_subjects.restricted_loglik(rotated, scatter, contrasts, outer, rows)
            return value + self._constant(value)
        errors = total(diagonal(scatter)[size:]) + xp.sum(contrasts**2)
        value = -(inner * (strata.LOG_TWO_PI + log(variance)) + errors / variance) / 2
        if size:
            value = value + strata.stratum_loglik(
                self._leading_cov(params), scatter[:size, :size], outer
            )
        return value + self._constant(value)

    @compiled
    def pointwise_loglik(self, params: GrowthCurveParams, data: Array) -> Array:
        """The terms of `loglik` for `GrowthCurveParams` and raw data: one for each subject."""
        checks.require_ml(self)
        params = design.check_params(self, params)
        misses = self._misses(params, self._data(data))
        return strata.unit_logliks(design.rotated_cov(self, params), misses[:, None])

    @shared
    def fit(self, stats: GrowthCurveStats) -> Fit:
        """The maximum of `loglik` given `GrowthCurveStats`.

        Returns:
            A `Fit` of `GrowthCurveParams`, whose `rank` is that of `effect_cov`.
        """
        checks.require_fit(self)
        batched = contained if self._is_scalar else in_blocks
        return batched(GrowthCurve._fit)(self, design.check_stats(self, stats))

    def _fit(self, stats: GrowthCurveStats) -> Fit:
        best, curves = self._maximise(stats), stats.projections[self._covariates :]
        if self.errors == "unstructured":
            vectors = design.cast(self, curves).times.vectors
            error_cov = matmul(vectors, best.covariance, vectors.T)
            params = self._estimates(stats, best.adjust(curves), error_cov[:0, :0], error_cov)
            rank = 0
        else:
            params, rank = self._estimates(stats, curves, best.excess, best.variance), best.rank
        return checks.conclude(
            params,
            best.loglik + self._constant(best.loglik),
            rank,
            valid=best.valid & xp.isfinite(self._bases.log_det),
            interior=rank == self.random_terms,
        )

    def space(self) -> GrowthCurveParams:
        """`GrowthCurveParams` with a domain of `jvarcomp.domains` in place of each array."""
        size, curves = self.random_terms, within_subjects.Span(self._bases.allowed, self.terms)
        free = Covariance(self.occasions, self.occasions)
        return GrowthCurveParams(
            curves if len(self.constraints) else Real((self.groups, self.terms)),
            Real((self._covariates, self.occasions)),
            Covariance(size, size) if size else Real((0, 0)),
            free if self.errors == "unstructured" else within_subjects.Variance(),
        )

    def guess(self, stats: GrowthCurveStats) -> GrowthCurveParams:
        """Crude interior `GrowthCurveParams` from `GrowthCurveStats`, to start an optimiser or a
        sampler.
        """
        stats = design.check_stats(self, stats)
        leading, errors = design.two_strata(self, stats)
        variance = errors / (self.subjects * self.occasions)
        excess = leading / self.subjects + variance * xp.eye(len(leading), dtype=errors.dtype)
        if self.errors == "unstructured":
            variance = variance * xp.eye(self.occasions, dtype=errors.dtype)
        return self._estimates(stats, stats.projections[self._covariates :], excess, variance)

    @shared
    def strata(self, stats: GrowthCurveStats) -> tuple[Array, Array]:
        """The scatter of the random terms' orthonormal coefficients, and the errors' squares.

        It takes `GrowthCurveStats`, and returns a square array and a scalar.
        """
        return design.two_strata(self, design.check_stats(self, stats))

    @compiled
    def unbiased(self, stats: GrowthCurveStats) -> GrowthCurveParams:
        """Unbiased `GrowthCurveParams`, from `GrowthCurveStats`.

        They are REML's estimates, unless `effect_cov` is not semidefinite.
        """
        checks.require_fit(self)
        self._require_structure("unbiased estimates")
        stats = design.check_stats(self, stats)
        leading, errors = design.two_strata(self, stats)
        variance = errors / self.error_df
        excess = leading / self.subject_df - variance * xp.eye(len(leading), dtype=errors.dtype)
        return self._estimates(stats, stats.projections[self._covariates :], excess, variance)

    @compiled
    def coefficient_covariance(self, params: GrowthCurveParams) -> Array:
        """The exact covariance of the estimated coefficients, at these `GrowthCurveParams`.

        Returns:
            An array of shape (groups, terms, groups, terms).
        """
        params, count = design.check_params(self, params), self._covariates
        basis = design.cast(self, params.error_cov)
        given = within_subjects.conditional_covariance(design.rotated_cov(self, params), self.terms)
        given = given * (self.efficiency_ratio if self.errors == "unstructured" else 1)
        within = matmul(basis.times.inverse, given, basis.times.inverse.T)
        between = gram(matmul(basis.fitted, basis.subjects.inverse[count:, count:].T))
        return xp.einsum("gh,ab->gahb", between, within)

    @compiled
    def predict(self, params: GrowthCurveParams, data: Array) -> Array:
        """The best linear predictions of each subject's coefficients, from parameters and raw data.

        Returns:
            (subjects, terms): `between_design @ coefficients`, plus the subject's random effects.
        """
        self._require_structure("predictions")
        params, data, size = design.check_params(self, params), self._data(data), self.random_terms
        times, misses = design.cast(self, data).times, self._misses(params, data)[:, :size]
        factor = cholesky(self._leading_cov(params))
        gain = solve_lower(factor, times.factor[:size, :size] @ params.effect_cov)
        effects = xp.pad(solve_lower(factor, misses.T).T @ gain, ((0, 0), (0, self.terms - size)))
        return xp.asarray(self.between_design, data.dtype) @ params.coefficients + effects

    def random_terms_test(
        self, null_terms: int = 0, alternative_terms: int | None = None, form: str = "constrained"
    ) -> GrowthTest:
        """The test of `null_terms` random coefficients against more, for `pvalue` or `power`.

        Args:
            alternative_terms: by default, this model's `random_terms`.
            form: "constrained", the likelihood ratio; "relaxed"; or "F", for none against one.
        """
        self._require_structure("tests of the random terms")
        count = self.random_terms if alternative_terms is None else alternative_terms
        why = "the test needs more random terms than the null has, and no more than the curve has"
        count = checks.count("the alternative's random terms", count, 1, self.terms, why)
        null = self._for_test(form).replace(
            random_terms=checks.count("null_terms", null_terms, 0, count - 1, why)
        )
        name = f"{null.random_terms} against {count} random terms"
        if count == self.occasions:
            return null.structure_test(form).replace(hypothesis=name)
        return RandomTermsTest(null.replace(random_terms=count), null, name, form)

    def structure_test(self, form: str = "constrained") -> GrowthTest:
        """The test of this covariance against an unstructured one, for `pvalue` or `power`.

        Args:
            form: "constrained", the likelihood ratio; or "relaxed", which has an exact law.
        """
        self._require_structure("tests of the structure")
        if self.occasions == 1:
            raise Refusal("the test has no degrees of freedom: it needs two or more occasions")
        null = self._for_test(form)
        free = null.replace(random_terms=0, errors="unstructured")
        return GrowthTest(free, null, "covariance structure", form)

    def group_test(self, form: str = "constrained", constraints: Any = None) -> GrowthTest:
        """The test that the groups share one curve, for `pvalue` or `power`. REML gives way to ML.

        Args:
            form: "constrained", the likelihood ratio; or "relaxed", which has an exact law.
            constraints: (rows, groups), to test instead that `constraints @ coefficients` is zero.
        """
        name = "no group effect" if constraints is None else "constraints on the curves"
        if constraints is None:
            constraints = bases.common_curve(self.between_design, self.covariates)
        rows = bases.matrix("constraints", np.atleast_2d(constraints), "constraints, groups")
        if not len(rows):
            raise Refusal("the test has no degrees of freedom: it needs two or more groups")
        checks.array("constraints", rows, (len(rows), self.groups), "constraints, groups")
        model = self.as_ml() if self.method == "reml" else self
        null = model.replace(constraints=np.vstack([self.constraints, rows]))
        return GrowthTest(model, null, name, form)

    def _misses(self, params: GrowthCurveParams, data: Array) -> Array:
        """Each subject's departure from its mean, in the orthonormal coordinates of time."""
        rotated = data @ design.cast(self, data).times.vectors
        return rotated - self._subject_vectors(data) @ self._projections(params)

    def _subject_vectors(self, like: Array) -> Array:
        return xp.asarray(self._whole_bases.subjects.vectors, like.dtype)

    def _for_test(self, form: str) -> Self:
        """The paper's relaxed statistics are those of its residual likelihood."""
        relaxed = form == "relaxed" and self.method == "reml"
        return self.replace(method="residual") if relaxed else self
