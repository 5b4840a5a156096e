"""What the profile and growth curve models share.

Both rotate a subject's measurements so that the groups differ only in the leading coordinates.
The others, the *contrasts*, then carry information about the covariance alone.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core.domains import Domain, Multiple, Real
from jvarcomp.linalg import (
    cholesky,
    gram,
    is_definite,
    log,
    log_det,
    matmul,
    solve_lower,
    sum_of_squares,
)
from jvarcomp.models.shared.strata import LOG_TWO_PI, stratum_loglik


class Structured(NamedTuple):
    """The maximum over the errors' `variance` and the random effects' `excess` above it."""

    excess: Array
    variance: Array
    loglik: Array
    rank: Array
    valid: Array


def too_few_subjects(model: Any, df: int, purpose: str) -> str:
    """Why not, unless the model's subjects leave this many degrees of freedom for `purpose`."""
    if model.subject_df >= df:
        return ""
    return (
        f"{purpose} needs at least {model.subjects - model.subject_df + df} subjects in "
        f"this design, and there are {model.subjects}"
    )


def shortfall(model: Any, width: int) -> str:
    """Why the subjects, each with `width` measurements, are too few for a fit, or nothing."""
    if model.errors == "unstructured":
        return too_few_subjects(model, width, "an unstructured covariance")
    return too_few_subjects(model, 1, "the variation between subjects")


def varies(errors: Array, scale: Array) -> Array:
    """Whether a sum of squares is more than rounding leaves of data whose own is `scale`."""
    return errors > (16 * xp.finfo(errors.dtype).eps) ** 2 * scale


def maximise_scalar(outer: Array, inner: Array, outer_weight: int, inner_weight: int) -> Structured:
    """Both maximisers of `strata` where the strata are numbers, in a tenth of their passes."""
    kept = outer / outer_weight > inner / inner_weight
    pooled = (outer + inner) / (outer_weight + inner_weight)
    large = xp.where(kept, outer / outer_weight, pooled)
    small = xp.where(kept, inner / inner_weight, pooled)
    logs = outer_weight * log(large) + inner_weight * log(small)
    loglik = -(logs + (outer_weight + inner_weight) * (1 + LOG_TWO_PI)) / 2
    return Structured((large - small)[None, None], small, loglik, kept, inner > 0)


class Unstructured(NamedTuple):
    """The maximum over all covariances; `slopes` regress leading coordinates on contrasts."""

    covariance: Array
    slopes: Array
    loglik: Array
    valid: Array

    def adjust(self, rows: Array) -> Array:
        """The leading coordinates of each row, less what its contrasts predict."""
        leading = self.slopes.shape[1]
        return rows[:, :leading] - matmul(rows[:, leading:], self.slopes)


def maximise_unstructured(
    residual: Array, contrasts: Array, leading_weight: int, contrast_weight: int
) -> Unstructured:
    """Potthoff and Roy's model, as the contrasts' law times that of the rest given them.

    `contrasts` holds the fitted rows' contrasts, whose mean is zero.
    """
    size, count = len(residual), contrasts.shape[1]
    leading = size - count
    swapped = xp.roll(residual, (count, count), (0, 1))
    factor = cholesky(swapped)
    inverse = solve_lower(factor[:count, :count], xp.eye(count, dtype=residual.dtype))
    slopes = matmul(factor[count:, :count], inverse).T
    conditional = factor[count:, count:] / leading_weight**0.5
    marginal = cholesky((residual[leading:, leading:] + gram(contrasts)) / contrast_weight)
    columns = xp.concatenate([matmul(slopes.T, marginal), marginal])
    root = xp.concatenate([xp.pad(conditional, ((0, count), (0, 0))), columns], 1)
    deviance = leading_weight * (leading * (1 + LOG_TWO_PI) + log_det(conditional))
    if count:
        deviance = deviance + contrast_weight * (count * (1 + LOG_TWO_PI) + log_det(marginal))
    return Unstructured(gram(root.T), slopes, -deviance / 2, is_definite(swapped, factor))


def restricted_loglik(
    covariance: Array, residual: Array, contrasts: Array, df: int, rows: int
) -> Array:
    """The density of the residuals and of the contrasts of `rows` fitted rows."""
    value, count = stratum_loglik(covariance, residual, df), contrasts.shape[1]
    if count:
        value = value + stratum_loglik(covariance[-count:, -count:], gram(contrasts), rows)
    return value


def conditional_covariance(covariance: Array, leading: int) -> Array:
    """The covariance of the leading coordinates, given the contrasts."""
    count = len(covariance) - leading
    return gram(cholesky(xp.roll(covariance, (count, count), (0, 1)))[count:, count:].T)


def conditional_distance(covariance: Array, rows: Array, leading: int) -> Array:
    """The rows' squared distance from zero in the leading coordinates, given the contrasts."""
    count = len(covariance) - leading
    factor = cholesky(xp.roll(covariance, (count, count), (0, 1)))
    return sum_of_squares(solve_lower(factor, xp.roll(rows, count, 1).T)[count:])


def inflation(df: int, contrasts: int) -> float:
    """How much estimating the slopes on the contrasts multiplies the variance of the means."""
    spare = df - contrasts - 1
    if not contrasts:
        return 1.0
    return 1 + contrasts / spare if spare > 0 else np.inf


@dataclass(frozen=True)
class Span(Domain):
    """Matrices whose columns lie in the span of the orthonormal columns of `basis`."""

    basis: Array | np.ndarray
    columns: int

    def labels(self) -> list[str]:
        return [".free" + label for label in Real((self.basis.shape[1], self.columns)).labels()]

    def free(self, value: Array) -> Array:
        return matmul(xp.asarray(self.basis, value.dtype).T, value).ravel()

    def build(self, free: Array) -> Array:
        shape = (self.basis.shape[1], self.columns)
        return matmul(xp.asarray(self.basis, free.dtype), free.reshape(shape))


@dataclass(frozen=True)
class Variance(Multiple):
    """Positive numbers: the multiples of the scalar `matrix`."""

    matrix: Any = field(default_factory=lambda: np.ones(()))

    def labels(self) -> list[str]:
        return [""]

    def free(self, value: Array) -> Array:
        return (value / xp.asarray(self.matrix, value.dtype))[None]

    def violation(self, reference: Array, value: Array) -> Array:
        return xp.maximum(-value / reference, 0)
