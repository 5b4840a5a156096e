"""The sizes of a growth curve model, and its parameters in orthonormal coordinates."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.backend.lanes import settle
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import derived, leaf, number, sampler, size, sized, structure
from jvarcomp.linalg import (
    block_diagonal,
    gram,
    log,
    matmul,
    square_root,
    sum_of_squares,
    trace,
)
from jvarcomp.models.growth import bases
from jvarcomp.models.growth.bases import Coordinates
from jvarcomp.models.shared import strata, within_subjects
from jvarcomp.models.shared.within_subjects import Structured
from jvarcomp.sampling import variates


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


@statistics
class GrowthCurveStats(NamedTuple):
    """The data's projections on the covariates and groups, and the residual scatter.

    Both are in orthonormal coordinates, in which the curves' terms come first.
    """

    projections: Array
    residual: Array


class GrowthDesign(Model):
    """The arguments of `GrowthCurve`, and all that follows from them alone."""

    between_design: Any = size(array=True)
    within_design: Any = leaf()
    random_terms: int = 0
    covariates: Any = size(array=True, default=None)
    errors: str = "independent"
    method: str = "ml"
    constraints: Any = leaf(default=None)

    _options = frozenset({"random_terms", "errors", "method"})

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
        _ = self._bases  # A design of deficient rank is refused now.

    def _check_options(self) -> None:
        checks.choice("errors", self.errors, ("independent", "unstructured"))
        checks.choice("method", self.method, ("ml", "reml", "residual"))
        most = min(self.terms, self.occasions - 1)
        why = "it cannot exceed the terms, and must be below the occasions"
        if self.errors == "unstructured":
            most, why = 0, "unstructured errors absorb the random coefficients"
        self._set(random_terms=checks.count("random_terms", self.random_terms, 0, most, why))

    @structure
    def shortfall(self) -> str:
        return within_subjects.shortfall(self, self.occasions)

    @number
    def subjects(self) -> int:
        return self.between_design.shape[0]

    @structure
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
        return covered_rows(self), covered_rows(self) * (self.occasions - self.random_terms)

    @property
    def efficiency_ratio(self) -> float:
        """The variance of the unstructured coefficients over the structured ones'."""
        return within_subjects.inflation(self.subject_df, self.occasions - self.terms)

    @functools.cached_property
    def provenance(self) -> Provenance:
        vectors = self._bases.times.vectors, self._whole_bases.subjects.vectors
        return Provenance((self.subjects, self.groups, self.occasions), *vectors)

    @derived
    def _bases(self) -> Coordinates:
        found = self._whole_bases
        return found._replace(subjects=found.subjects._replace(vectors=None))

    @sized
    def _whole_bases(self) -> Coordinates:
        designs = self.between_design, self.within_design, self.covariates, self.constraints
        return bases.coordinates(*designs)

    @sampler
    def _variates(self) -> variates.Plan:
        rows = self._covariates + self.groups
        return variates.plan(
            variates.normal(rows, self.occasions),
            variates.bartlett(self.subjects - rows, self.occasions),
        )

    @structure
    def _covariates(self) -> int:
        return self.covariates.shape[1]

    @property
    def _curves(self) -> int:
        return self.groups - self.constraints.shape[0]

    @property
    def _skipped(self) -> int:
        """The rows of the covariates, which only full ML counts."""
        return (self.method != "ml") * self._covariates

    @property
    def _is_scalar(self) -> bool:
        """Whether the fit needs no matrix to be factored."""
        return self.errors == "independent" and self.random_terms <= 1

    def _require_structure(self, purpose: str) -> None:
        if self.errors == "unstructured":
            raise Refusal(f'{purpose} need errors="independent"')

    def _constant(self, like: Array) -> Array | float:
        """REML's term for the fixed effects, in lme4's convention."""
        return -cast(self, like).log_det / 2 if self.method == "reml" else 0.0

    def _data(self, data: Array) -> Array:
        shape = (self.subjects, self.occasions)
        return checks.array("the data", data, shape, "subjects, occasions")

    def _projections(self, params: GrowthCurveParams) -> Array:
        """The mean of the statistics' projections."""
        times, subjects, *_ = cast(self, params.error_cov)
        curves = matmul(params.coefficients, times.factor.T)
        curves = xp.pad(curves, ((0, 0), (0, self.occasions - self.terms)))
        effects = matmul(params.covariate_effects, times.vectors)
        return matmul(subjects.factor, xp.concatenate([effects, curves]))

    def _leading_cov(self, params: GrowthCurveParams) -> Array:
        """The covariance of the random terms' orthonormal coefficients."""
        size = self.random_terms
        factor = cast(self, params.error_cov).times.factor[:size, :size]
        noise = params.error_cov * xp.eye(size, dtype=factor.dtype)
        return matmul(factor, params.effect_cov, factor.T) + noise

    def _root(self, params: GrowthCurveParams) -> Array:
        vectors = cast(self, params.error_cov).times.vectors
        if self.errors == "unstructured":
            return matmul(vectors.T, square_root(params.error_cov))
        rest = xp.eye(self.occasions - self.random_terms, dtype=vectors.dtype)
        return block_diagonal(
            square_root(self._leading_cov(params)), xp.sqrt(params.error_cov) * rest
        )

    def _estimates(
        self, stats: GrowthCurveStats, curves: Array, excess: Array, error_cov: Array
    ) -> GrowthCurveParams:
        """Parameters in the user's basis, from their values in orthonormal coordinates."""
        basis, count, size = cast(self, curves), self._covariates, self.random_terms
        times, subjects, curves = basis.times, basis.subjects, curves[:, : self.terms]
        if len(self.constraints):
            curves = matmul(gram(basis.fitted), curves)
        coefficients = matmul(subjects.inverse[count:, count:], curves, times.inverse.T, fuse=True)
        curves = xp.pad(curves, ((0, 0), (0, self.occasions - self.terms)))
        rows = xp.concatenate([stats.projections[:count], curves])
        effects = matmul(subjects.inverse[:count], rows, times.vectors.T, fuse=True)
        back = times.inverse[:size, :size]
        return GrowthCurveParams(
            coefficients, effects, matmul(back, excess, back.T, fuse=True), error_cov
        )

    def _maximise(self, stats: GrowthCurveStats) -> Any:
        if self.errors == "unstructured":
            return within_subjects.maximise_unstructured(
                *split(self, stats), self.weights[0], covered_rows(self)
            )
        return maximise_strata(self, *two_strata(self, stats))


def check_params(model: GrowthDesign, params: GrowthCurveParams) -> GrowthCurveParams:
    errors = (model.occasions,) * 2 if model.errors == "unstructured" else ()
    means = (model.groups, model.terms), (model._covariates, model.occasions)
    return checks.arrays(GrowthCurveParams, params, *means, (model.random_terms,) * 2, errors)


def check_stats(model: GrowthDesign, stats: GrowthCurveStats) -> GrowthCurveStats:
    shape = (model._covariates + model.groups, model.occasions)
    return checks.arrays(GrowthCurveStats, stats, shape, (model.occasions,) * 2)


def rotated_cov(model: GrowthDesign, params: GrowthCurveParams) -> Array:
    vectors = cast(model, params.error_cov).times.vectors
    if model.errors == "unstructured":
        return matmul(vectors.T, params.error_cov, vectors)
    rest = xp.eye(model.occasions - model.random_terms, dtype=vectors.dtype)
    return block_diagonal(model._leading_cov(params), params.error_cov * rest)


def split(model: GrowthDesign, stats: GrowthCurveStats) -> tuple[Array, Array]:
    """The scatter about the fitted groups, and their departures from the curves' span."""
    rows = stats.projections[model._covariates :]
    if not len(model.constraints):
        return stats.residual, rows[:, model.terms :]
    basis = cast(model, rows)
    scatter = stats.residual + gram(matmul(basis.tested, rows))
    return scatter, matmul(basis.fitted, rows[:, model.terms :])


def two_strata(model: GrowthDesign, stats: GrowthCurveStats) -> tuple[Array, Array]:
    (scatter, contrasts), size = split(model, stats), model.random_terms
    errors = trace(scatter[size:, size:], fuse=True) + sum_of_squares(contrasts)
    scale = trace(stats.residual, fuse=True) + sum_of_squares(stats.projections)
    errors = xp.where(within_subjects.varies(errors, scale), errors, xp.nan)
    return scatter[:size, :size], settle(errors)


def maximise_strata(model: GrowthDesign, leading: Array, errors: Array) -> Structured:
    (outer, inner), size = model.weights, model.random_terms
    if not size:
        loglik = -inner * (1 + strata.LOG_TWO_PI + log(errors / inner)) / 2
        return Structured(leading, errors / inner, loglik, xp.zeros_like(loglik), errors > 0)
    if size == 1:
        return within_subjects.maximise_scalar(settle(leading[0, 0]), errors, outer, inner)
    shape = xp.eye(size, dtype=errors.dtype)
    best = strata.maximise_spherical(leading, errors, outer, inner, size, shape)
    return Structured(best.excess, best.noise[0, 0], best.loglik, best.rank, best.valid)


def cast(model: GrowthDesign, like: Array) -> Coordinates:
    return jax.tree.map(lambda x: xp.asarray(x, like.dtype), model._bases)


def covered_rows(model: GrowthDesign) -> int:
    """How many independent rows the likelihood covers."""
    return model.subjects - model._skipped


def tested_rows(model: GrowthDesign, null: GrowthDesign, stats: GrowthCurveStats) -> Array:
    """The projections that `model` fits, and the further constraints of `null` hold at zero."""
    projections = stats.projections[model._covariates :]
    return matmul(
        cast(null, projections).tested, gram(cast(model, projections).fitted), projections
    )
