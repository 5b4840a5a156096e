"""The sizes of a growth curve model, and its parameters in orthonormal coordinates."""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jvarcomp.core import checks
from jvarcomp.core.contract import Model
from jvarcomp.core.lanes import settle
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import (
    gram,
    log,
    matmul,
    square_root,
    sum_of_squares,
    trace,
)
from jvarcomp.models.growth import bases
from jvarcomp.models.growth.bases import Frame
from jvarcomp.models.shared import strata, within_subjects
from jvarcomp.models.shared.within_subjects import Structured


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


class GrowthDesign(Model):
    """The arguments of `GrowthCurve`, and all that follows from them alone."""

    between_design: Any = leaf()
    within_design: Any = leaf()
    random_terms: int = 0
    covariates: Any = leaf(default=None)
    errors: str = "independent"
    method: str = "ml"
    constraints: Any = leaf(default=None)
    _frame: Frame = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        matrix = bases.matrix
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
        self._set(_frame=bases.frame(between, within, covariates, constraints))

    def _check_options(self) -> None:
        checks.choice("errors", self.errors, ("independent", "unstructured"))
        checks.choice("method", self.method, ("ml", "reml", "residual"))
        most = min(self.terms, self.occasions - 1)
        why = "it cannot exceed the terms, and must be below the occasions"
        if self.errors == "unstructured":
            most, why = 0, "unstructured errors absorb the random coefficients"
            within_subjects.require_subjects(self, self.occasions, "an unstructured covariance")
        self._set(random_terms=checks.count("random_terms", self.random_terms, 0, most, why))
        within_subjects.require_subjects(self, 1, "the variation between subjects")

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
        return within_subjects.inflation(self.subject_df, self.occasions - self.terms)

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

    @property
    def _is_scalar(self) -> bool:
        """Whether the fit needs no matrix to be factored."""
        return self.errors == "independent" and self.random_terms <= 1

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
        errors = trace(scatter[size:, size:], fuse=True) + sum_of_squares(contrasts)
        scale = trace(stats.residual, fuse=True) + sum_of_squares(stats.projections)
        errors = jnp.where(within_subjects.varies(errors, scale), errors, jnp.nan)
        return scatter[:size, :size], settle(errors)

    def _estimates(
        self, stats: GrowthCurveStats, curves: Array, excess: Array, error_cov: Array
    ) -> GrowthCurveParams:
        """Parameters in the user's basis, from their values in orthonormal coordinates."""
        frame, count, size = self._cast(curves), self._covariates, self.random_terms
        times, subjects, curves = frame.times, frame.subjects, curves[:, : self.terms]
        if len(self.constraints):
            curves = matmul(gram(frame.fitted), curves)
        coefficients = matmul(subjects.inverse[count:, count:], curves, times.inverse.T, fuse=True)
        curves = jnp.pad(curves, ((0, 0), (0, self.occasions - self.terms)))
        rows = jnp.concatenate([stats.projections[:count], curves])
        effects = matmul(subjects.inverse[:count], rows, times.vectors.T, fuse=True)
        back = times.inverse[:size, :size]
        return GrowthCurveParams(
            coefficients, effects, matmul(back, excess, back.T, fuse=True), error_cov
        )

    def _maximise(self, stats: GrowthCurveStats) -> Any:
        if self.errors == "unstructured":
            return within_subjects.maximise_unstructured(
                *self._split(stats), self.weights[0], self._rows
            )
        return self._maximise_strata(*self._strata(stats))

    def _maximise_strata(self, leading: Array, errors: Array) -> Structured:
        (outer, inner), size = self.weights, self.random_terms
        if not size:
            loglik = -inner * (1 + strata.LOG_TWO_PI + log(errors / inner)) / 2
            return Structured(leading, errors / inner, loglik, jnp.zeros_like(loglik), errors > 0)
        if size == 1:
            return within_subjects.maximise_scalar(settle(leading[0, 0]), errors, outer, inner)
        shape = jnp.eye(size, dtype=errors.dtype)
        best = strata.maximise_spherical(leading, errors, outer, inner, size, shape)
        return Structured(best.excess, best.noise[0, 0], best.loglik, best.rank, best.valid)
