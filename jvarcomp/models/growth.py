"""Growth curves with covariates and random coefficients (Yokoyama, 1994)."""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jvarcomp.contract import Fit, Model
from jvarcomp.kernels import random
from jvarcomp.kernels.compiled import compiled, compiled_in_blocks
from jvarcomp.kernels.domains import Covariance, Real
from jvarcomp.kernels.elementary import log
from jvarcomp.kernels.linalg import (
    cholesky,
    diagonal,
    gram,
    matmul,
    solve_lower,
    square_root,
    total,
)
from jvarcomp.models import checks, growth_design, repeated, strata
from jvarcomp.models.growth_design import Frame
from jvarcomp.pytree import leaf

if TYPE_CHECKING:
    from jvarcomp.models.relaxed import RelaxableTest


class GrowthCurveParams(NamedTuple):
    """The parameters of `GrowthCurve`, in the basis of its designs as they were given.

    Attributes:
        coefficients: a curve for each column of the between-subject design, (groups, terms).
        covariate_effects: (covariates, occasions).
        effect_cov: the covariance of a subject's random coefficients.
        error_cov: the errors' variance, a number; if they are unstructured, their matrix.
    """

    coefficients: Any
    covariate_effects: Any
    effect_cov: Any
    error_cov: Any


class GrowthCurveStats(NamedTuple):
    """The data's projections on the covariates and groups, and the residual scatter.

    Both are in orthonormal coordinates, in which the curves' terms come first.
    """

    projections: Array
    residual: Array


class GrowthCurve(Model):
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
    """

    between_design: Any = leaf()
    within_design: Any = leaf()
    random_terms: int = 0
    covariates: Any = leaf(default=None)
    errors: str = "independent"
    method: str = "ml"
    constraints: Any = leaf(default=None)
    _frame: Frame = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        matrix = growth_design.matrix
        between = matrix("between_design", self.between_design, "subjects, groups")
        within = matrix("within_design", self.within_design, "occasions, terms")
        covariates, constraints = np.zeros((len(between), 0)), np.zeros((0, between.shape[1]))
        if self.covariates is not None:
            covariates = matrix("covariates", self.covariates, "subjects, covariates", len(between))
        if self.constraints is not None:
            constraints = matrix("constraints", self.constraints, "constraints, groups")
            checks.array("constraints", constraints, (len(constraints), between.shape[1]))
        self._set(between_design=between, within_design=within)
        self._set(covariates=covariates, constraints=constraints)
        checks.count("the columns of between_design", self.groups, 1)
        why = "within_design has a row for each occasion and a column for each term"
        checks.count("the number of terms", self.terms, 1, self.occasions, why)
        self._check_options()
        self._set(_frame=growth_design.frame(between, within, covariates, constraints))

    def _check_options(self) -> None:
        checks.choice("errors", self.errors, ("independent", "unstructured"))
        checks.choice("method", self.method, ("ml", "reml", "residual"))
        most = min(self.terms, self.occasions - 1)
        why = "it cannot exceed the terms, and must be below the occasions"
        if self.errors == "unstructured":
            most, why = 0, "unstructured errors absorb the random coefficients"
            self.require_subjects(self.occasions, "an unstructured covariance")
        self._set(random_terms=checks.count("random_terms", self.random_terms, 0, most, why))
        self.require_subjects(1, "the variation between subjects")

    def replace(self, **changes: Any) -> Self:
        if not changes.keys() <= {"random_terms", "errors", "method"}:
            return super().replace(**changes)
        # The designs are as they were, and may be tracers: keep their coordinates.
        twin = copy.copy(self)
        twin._set(**changes)
        twin._check_options()
        return twin

    @property
    def subjects(self) -> int:
        return self.between_design.shape[0]

    @property
    def groups(self) -> int:
        return self.between_design.shape[1]

    @property
    def occasions(self) -> int:
        return self.within_design.shape[0]

    @property
    def terms(self) -> int:
        return self.within_design.shape[1]

    @property
    def subject_df(self) -> int:
        return self.subjects - self._covariates - self._curves

    @property
    def error_df(self) -> int:
        fixed = self.occasions - self.random_terms
        return self.subject_df * fixed + self._curves * (self.occasions - self.terms)

    @property
    def weights(self) -> tuple[int, int]:
        """The weights of the two `strata`: the methods differ in these, and in a constant."""
        if self.method == "reml":
            return self.subject_df, self.error_df
        return self._rows, self._rows * (self.occasions - self.random_terms)

    @property
    def efficiency_ratio(self) -> float:
        """The variance of the unstructured coefficients over the structured ones'."""
        return repeated.inflation(self.subject_df, self.occasions - self.terms)

    def require_subjects(self, df: int, purpose: str) -> None:
        """Refuse `purpose` unless the subjects leave this many degrees of freedom."""
        if self.subject_df < df:
            raise ValueError(
                f"{purpose} needs at least {self.subjects - self.subject_df + df} subjects in "
                f"this design, and there are {self.subjects}"
            )

    @compiled
    def sample(self, key: Array, params: GrowthCurveParams) -> Array:
        params = self._params(params)
        frame = self._cast(params.error_cov)
        noise = jax.random.normal(key, (self.subjects, self.occasions), params.error_cov.dtype)
        rotated = frame.subjects.vectors @ self._projections(params) + noise @ self._root(params).T
        return rotated @ frame.times.vectors.T

    @compiled
    def reduce(self, data: Array) -> GrowthCurveStats:
        data = self._data(data)
        times, subjects, *_ = self._cast(data)
        projections = subjects.vectors.T @ data
        residuals = (data - subjects.vectors @ projections) @ times.vectors
        return GrowthCurveStats(projections @ times.vectors, gram(residuals))

    @compiled
    def sample_stats(self, key: Array, params: GrowthCurveParams) -> GrowthCurveStats:
        params = self._params(params)
        mean, root = self._projections(params), self._root(params)
        noise, factor = random.draw(
            key,
            mean.dtype,
            random.normal(*mean.shape),
            random.bartlett(self.subjects - len(mean), self.occasions),
        )
        return GrowthCurveStats(mean + matmul(noise, root.T), random.wishart(root, factor))

    @compiled
    def loglik(self, params: GrowthCurveParams, stats: GrowthCurveStats) -> Array:
        params, stats, size = self._params(params), self._stats(stats), self.random_terms
        if self.method == "reml":
            scatter, contrasts = self._split(stats)
        else:
            misses = stats.projections - self._projections(params)
            scatter = stats.residual + gram(misses[self.subjects - self._rows :])
            contrasts = misses[:0, self.terms :]
        (outer, inner), variance = self.weights, params.error_cov
        if self.errors == "unstructured":
            rotated, rows = self._rotated_cov(params), self._rows - outer
            value = repeated.restricted_loglik(rotated, scatter, contrasts, outer, rows)
            return value + self._constant(value)
        errors = total(diagonal(scatter)[size:]) + jnp.sum(contrasts**2)
        value = -(inner * (strata.LOG_TWO_PI + log(variance)) + errors / variance) / 2
        if size:
            value += strata.stratum_loglik(self._leading_cov(params), scatter[:size, :size], outer)
        return value + self._constant(value)

    @compiled_in_blocks
    def fit(self, stats: GrowthCurveStats) -> Fit:
        stats, (outer, inner), size = self._stats(stats), self.weights, self.random_terms
        frame, curves = self._cast(stats.residual), stats.projections[self._covariates :]
        excess, rank = stats.residual[:0, :0], jnp.zeros((), int)
        if self.errors == "unstructured":
            free = repeated.maximise_unstructured(*self._split(stats), outer, self._rows)
            curves, loglik, valid = free.adjust(curves), free.loglik, free.valid
            error_cov = matmul(frame.times.vectors, free.covariance, frame.times.vectors.T)
        else:
            leading, errors = self._strata(stats)
            # Data that lies on its curves leaves only rounding error.
            scale = total(diagonal(stats.residual)) + total((stats.projections**2).ravel())
            valid = errors > (16 * jnp.finfo(errors.dtype).eps) ** 2 * scale
            error_cov = errors / inner
            loglik = -inner * (1 + strata.LOG_TWO_PI + log(error_cov)) / 2
            if size:
                shape = jnp.eye(size, dtype=errors.dtype)
                best = strata.maximise_spherical(leading, errors, outer, inner, size, shape)
                excess, error_cov, loglik, rank = best.excess, best.noise[0, 0], *best[2:4]
        params = self._estimates(stats, curves, excess, error_cov)
        loglik += self._constant(loglik)
        return checks.conclude(params, loglik, rank, valid=valid, interior=rank == size)

    def space(self) -> GrowthCurveParams:
        size, curves = self.random_terms, repeated.Span(self._frame.allowed, self.terms)
        free = Covariance(self.occasions, self.occasions)
        return GrowthCurveParams(
            curves if len(self.constraints) else Real((self.groups, self.terms)),
            Real((self._covariates, self.occasions)),
            Covariance(size, size) if size else Real((0, 0)),
            free if self.errors == "unstructured" else repeated.Variance(jnp.ones(())),
        )

    def guess(self, stats: GrowthCurveStats) -> GrowthCurveParams:
        stats = self._stats(stats)
        leading, errors = self._strata(stats)
        variance = errors / (self.subjects * self.occasions)
        excess = leading / self.subjects + variance * jnp.eye(len(leading), dtype=errors.dtype)
        if self.errors == "unstructured":
            variance *= jnp.eye(self.occasions, dtype=errors.dtype)
        return self._estimates(stats, stats.projections[self._covariates :], excess, variance)

    @compiled
    def strata(self, stats: GrowthCurveStats) -> tuple[Array, Array]:
        """The scatter of the random terms' orthonormal coefficients, and the errors' squares."""
        return self._strata(self._stats(stats))

    @compiled
    def unbiased(self, stats: GrowthCurveStats) -> GrowthCurveParams:
        """The unbiased estimates. They are REML's, unless `effect_cov` is not semidefinite."""
        self._require_structure("unbiased estimates")
        stats = self._stats(stats)
        leading, errors = self._strata(stats)
        variance = errors / self.error_df
        excess = leading / self.subject_df - variance * jnp.eye(len(leading), dtype=errors.dtype)
        return self._estimates(stats, stats.projections[self._covariates :], excess, variance)

    @compiled
    def coefficient_covariance(self, params: GrowthCurveParams) -> Array:
        """The exact covariance of the estimated coefficients, indexed as they are, twice over."""
        params, count = self._params(params), self._covariates
        frame = self._cast(params.error_cov)
        given = repeated.conditional_covariance(self._rotated_cov(params), self.terms)
        given *= self.efficiency_ratio if self.errors == "unstructured" else 1
        within = matmul(frame.times.inverse, given, frame.times.inverse.T)
        between = gram(matmul(frame.fitted, frame.subjects.inverse[count:, count:].T))
        return jnp.einsum("gh,ab->gahb", between, within)

    @compiled
    def predict(self, params: GrowthCurveParams, data: Array) -> Array:
        """The best linear predictions of each subject's coefficients, (subjects, terms).

        They are `between_design @ coefficients`, plus the subject's random effects.
        """
        self._require_structure("predictions")
        params, data, size = self._params(params), self._data(data), self.random_terms
        times, subjects, *_ = self._cast(data)
        misses = (data @ times.vectors - subjects.vectors @ self._projections(params))[:, :size]
        factor = cholesky(self._leading_cov(params))
        gain = solve_lower(factor, times.factor[:size, :size] @ params.effect_cov)
        effects = jnp.pad(solve_lower(factor, misses.T).T @ gain, ((0, 0), (0, self.terms - size)))
        return jnp.asarray(self.between_design, data.dtype) @ params.coefficients + effects

    def random_terms_test(
        self, null_terms: int = 0, alternative_terms: int | None = None, form: str = "constrained"
    ) -> "RelaxableTest":
        """`null_terms` random coefficients against more, by default against this model's.

        `form` may also be "relaxed", or "F" for none against one.
        """
        from jvarcomp.models.growth_tests import RandomTermsTest

        self._require_structure("tests of the random terms")
        if alternative_terms == self.occasions == self.terms:
            return self.replace(random_terms=null_terms).structure_test(form)
        count = self.random_terms if alternative_terms is None else alternative_terms
        return RandomTermsTest(self.replace(random_terms=count), form, null_terms)

    def structure_test(self, form: str = "constrained") -> "RelaxableTest":
        """This covariance against an unstructured one; `form` may also be "relaxed"."""
        from jvarcomp.models.growth_tests import StructureTest

        self._require_structure("tests of the structure")
        free = self.replace(random_terms=0, errors="unstructured")
        return StructureTest(free, form, self.random_terms)

    def group_test(self, form: str = "constrained", constraints: Any = None) -> "RelaxableTest":
        """That the groups share one curve, or else that `constraints @ coefficients` is zero.

        `form` may also be "relaxed".
        """
        from jvarcomp.models.growth_tests import GroupTest

        if constraints is None:
            constraints = growth_design.common_curve(self.between_design, self.covariates)
        model = self.as_ml() if self.method == "reml" else self
        return GroupTest(model, form, model.replace(constraints=constraints))

    @property
    def _covariates(self) -> int:
        return self.covariates.shape[1]

    @property
    def _curves(self) -> int:
        return self.groups - self.constraints.shape[0]

    @property
    def _rows(self) -> int:
        """How many independent rows the likelihood covers."""
        return self.subjects - (self.method != "ml") * self._covariates

    def _require_structure(self, purpose: str) -> None:
        if self.errors == "unstructured":
            raise ValueError(f'{purpose} need errors="independent"')

    def _cast(self, like: Array) -> Frame:
        return jax.tree.map(lambda x: jnp.asarray(x, like.dtype), self._frame)

    def _constant(self, like: Array) -> Array | float:
        """REML's term for the fixed effects, in lme4's convention."""
        return -self._cast(like).log_det / 2 if self.method == "reml" else 0.0

    def _data(self, data: Array) -> Array:
        shape = (self.subjects, self.occasions)
        return checks.array("the data", data, shape, "subjects, occasions")

    def _params(self, params: GrowthCurveParams) -> GrowthCurveParams:
        errors = (self.occasions,) * 2 if self.errors == "unstructured" else ()
        means = (self.groups, self.terms), (self._covariates, self.occasions)
        return checks.arrays(GrowthCurveParams, params, *means, (self.random_terms,) * 2, errors)

    def _stats(self, stats: GrowthCurveStats) -> GrowthCurveStats:
        shape = (self._covariates + self.groups, self.occasions)
        return checks.arrays(GrowthCurveStats, stats, shape, (self.occasions,) * 2)

    def _projections(self, params: GrowthCurveParams) -> Array:
        """The mean of the statistics' projections."""
        times, subjects, *_ = self._cast(params.error_cov)
        curves = matmul(params.coefficients, times.factor.T)
        curves = jnp.pad(curves, ((0, 0), (0, self.occasions - self.terms)))
        effects = matmul(params.covariate_effects, times.vectors)
        return matmul(subjects.factor, jnp.concatenate([effects, curves]))

    def _leading_cov(self, params: GrowthCurveParams) -> Array:
        """The covariance of the random terms' orthonormal coefficients."""
        size = self.random_terms
        factor = self._cast(params.error_cov).times.factor[:size, :size]
        noise = params.error_cov * jnp.eye(size, dtype=factor.dtype)
        return matmul(factor, params.effect_cov, factor.T) + noise

    def _rotated_cov(self, params: GrowthCurveParams) -> Array:
        vectors = self._cast(params.error_cov).times.vectors
        if self.errors == "unstructured":
            return matmul(vectors.T, params.error_cov, vectors)
        rest = jnp.eye(self.occasions - self.random_terms, dtype=vectors.dtype)
        return block_diag(self._leading_cov(params), params.error_cov * rest)

    def _root(self, params: GrowthCurveParams) -> Array:
        vectors = self._cast(params.error_cov).times.vectors
        if self.errors == "unstructured":
            return matmul(vectors.T, square_root(params.error_cov))
        rest = jnp.eye(self.occasions - self.random_terms, dtype=vectors.dtype)
        return block_diag(square_root(self._leading_cov(params)), jnp.sqrt(params.error_cov) * rest)

    def _split(self, stats: GrowthCurveStats) -> tuple[Array, Array]:
        """The scatter about the fitted groups, and their departures from the curves' span."""
        rows = stats.projections[self._covariates :]
        if not len(self.constraints):
            return stats.residual, rows[:, self.terms :]
        frame = self._cast(rows)
        scatter = stats.residual + gram(matmul(frame.tested, rows))
        return scatter, matmul(frame.fitted, rows[:, self.terms :])

    def _strata(self, stats: GrowthCurveStats) -> tuple[Array, Array]:
        (scatter, contrasts), size = self._split(stats), self.random_terms
        errors = total(diagonal(scatter)[size:]) + total((contrasts**2).ravel())
        return scatter[:size, :size], errors

    def _estimates(
        self, stats: GrowthCurveStats, curves: Array, excess: Array, error_cov: Array
    ) -> GrowthCurveParams:
        """Parameters in the user's basis, from their values in orthonormal coordinates."""
        frame, count, size = self._cast(curves), self._covariates, self.random_terms
        times, subjects, curves = frame.times, frame.subjects, curves[:, : self.terms]
        if len(self.constraints):
            curves = matmul(gram(frame.fitted), curves)
        coefficients = matmul(subjects.inverse[count:, count:], curves, times.inverse.T)
        curves = jnp.pad(curves, ((0, 0), (0, self.occasions - self.terms)))
        rows = jnp.concatenate([stats.projections[:count], curves])
        effects = matmul(subjects.inverse[:count], rows, times.vectors.T)
        back = times.inverse[:size, :size]
        return GrowthCurveParams(coefficients, effects, matmul(back, excess, back.T), error_cov)
