"""The likelihood of independent Wishart strata, and its two closed-form maximisers.

A stratum is a matrix of sums of squares and products with a weight: its degrees of freedom
under REML, and those plus the fitted means' under ML.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.linalg import (
    Spectrum,
    cholesky,
    decompose,
    diagonal,
    is_definite,
    log,
    log_det,
    log_product,
    solve_lower,
    total,
)

LOG_TWO_PI = math.log(2 * math.pi)


def stratum_loglik(covariance: Array, scatter: Array, weight: float | Array) -> Array:
    """The log density of `weight` centred Gaussian vectors with this scatter."""
    factor = cholesky(covariance)
    trace = total(diagonal(solve_lower(factor, solve_lower(factor, scatter).T)))
    return -(weight * (len(factor) * LOG_TWO_PI + log_det(factor)) + trace) / 2


class Maximum(NamedTuple):
    """The maximum over two strata, with covariances `noise + excess` and `noise`.

    `spectrum` has the outer stratum's roots; the first `rank` span `excess`.
    """

    excess: Array
    noise: Array
    loglik: Array
    rank: Array
    valid: Array
    spectrum: Spectrum


def maximise_ordered(
    outer: Array, inner: Array, outer_weight: float, inner_weight: float, rank: int
) -> Maximum:
    """The noise is unrestricted, and the excess is semidefinite with at most this rank.

    The spectrum is that of `outer / outer_weight` in the metric `inner / inner_weight`.
    """
    size, weight = len(outer), outer_weight + inner_weight
    factor = cholesky(inner / inner_weight)
    spectrum = decompose(outer / outer_weight, factor)
    roots = spectrum.roots
    kept = (roots > 1) & (np.arange(size) < rank)
    share = outer_weight / weight
    pooled = share * roots + inner_weight / weight
    ones = kept.astype(roots.dtype)
    excess = spectrum.compose(jnp.where(kept, roots - 1, 0), ones)
    noise = spectrum.compose(jnp.where(kept, 1, pooled), share * (1 - ones))
    logs = log(jnp.where(kept, roots, pooled)) * (weight - inner_weight * ones)
    loglik = -(weight * (size * (1 + LOG_TWO_PI) + log_det(factor)) + total(logs)) / 2
    valid = is_definite(inner / inner_weight, factor)
    return Maximum(excess, noise, loglik, total(ones), valid, spectrum)


def pooling_cost(roots: Array, outer_weight: float, inner_weight: float) -> Array:
    """For each root, the deviance added by giving both strata one variance in its direction."""
    weight = outer_weight + inner_weight
    pooled = (outer_weight * roots + inner_weight) / weight
    return jnp.maximum(weight * log(pooled) - outer_weight * log(roots), 0)


def maximise_spherical(
    outer: Array,
    residual: Array,
    outer_weight: float,
    residual_weight: float,
    rank: int,
    shape: Array,
) -> Maximum:
    """The noise is a multiple of `shape`, and the excess semidefinite with at most this rank.

    `residual` is a sum of `residual_weight` squares whose variance is that multiple; both may
    be zero. The log-likelihood leaves out any Jacobian of `shape` for those squares. The
    spectrum is that of `outer / outer_weight` in the metric `noise`.
    """
    size, eps = len(outer), jnp.finfo(outer.dtype).eps
    factor = cholesky(shape)
    weight = residual_weight + size * outer_weight
    # A floor under the noise variance, so that roots are resolved on its scale.
    largest = total(diagonal(outer) / diagonal(factor) ** 2) / outer_weight
    unit = lax.stop_gradient(jnp.maximum(residual / weight, np.sqrt(eps) * largest))
    spectrum = decompose(outer / outer_weight, jnp.sqrt(unit) * factor)
    roots = spectrum.roots
    kept, variance, deviance = spherical_split(
        roots, residual / unit, outer_weight, residual_weight, rank
    )
    ones = kept.astype(roots.dtype)
    excess = spectrum.compose(jnp.where(kept, roots - variance, 0), ones)
    loglik = -(deviance + weight * (1 + LOG_TWO_PI + log(unit)) + outer_weight * log_det(factor))
    valid = (residual > 0) | (variance > 16 * size * eps * roots[0])
    scaled = spectrum._replace(roots=roots / variance, basis=spectrum.basis * jnp.sqrt(variance))
    return Maximum(excess, variance * unit * shape, loglik / 2, total(ones), valid, scaled)


def spherical_split(
    roots: Array, residual: Array, outer_weight: float, residual_weight: float, rank: int
) -> tuple[Array, Array, Array]:
    """Which descending roots stand above the noise, its variance, and the varying deviance."""
    index = np.arange(len(roots))
    # Each root is compared with the variance that pooling all the later ones would give.
    later = total(jnp.where(index[:, None] > index, roots[:, None], 0))
    weights = (residual_weight + outer_weight * (len(roots) - 1 - index)).astype(roots.dtype)
    kept = (roots * weights > residual + outer_weight * later) & (index < rank)
    weight = residual_weight + outer_weight * total((~kept).astype(roots.dtype))
    variance = (residual + outer_weight * total(jnp.where(kept, 0, roots))) / weight
    deviance = outer_weight * log_product(jnp.where(kept, roots, 1)) + weight * log(variance)
    return kept, variance, deviance
