"""The likelihood of independent Wishart strata, and its two closed-form maximisers.

A stratum is a matrix of sums of squares and products with a weight: its degrees of freedom
under REML, and those plus the fitted means' under ML.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import stop_gradient, xp
from jvarcomp.linalg import (
    Spectrum,
    cholesky,
    decompose,
    diagonal,
    is_definite,
    log,
    log1p,
    log_det,
    log_pivots1p,
    log_product,
    solve_factored,
    solve_lower,
    total,
    trace,
    whiten,
)

LOG_TWO_PI = math.log(2 * math.pi)


def stratum_loglik(covariance: Array, scatter: Array, weight: float | Array) -> Array:
    """The log density of `weight` centred Gaussian vectors with this scatter."""
    factor = cholesky(covariance)
    distance = trace(whiten(factor, scatter))
    return -(weight * (len(factor) * LOG_TWO_PI + log_det(factor)) + distance) / 2


def unit_logliks(covariance: Array, rows: Array, weight: float | Array = 1) -> Array:
    """`stratum_loglik` for each unit's own rows, given as (units, rows, responses)."""
    factor = cholesky(covariance)
    white = solve_lower(factor, rows.reshape(-1, len(factor)).T)
    distances = (white * white).sum(0).reshape(len(rows), -1).sum(1)
    return -(weight * (len(factor) * LOG_TWO_PI + log_det(factor)) + distances) / 2


def exchangeable_logliks(effect_cov: Array, error_cov: Array, misses: Array) -> Array:
    """The log density of each unit's rows, which share an effect and have independent errors."""
    count, levels = misses.shape[1], misses.mean(1, keepdims=True)
    between = unit_logliks(error_cov + count * effect_cov, count**0.5 * levels)
    return between + unit_logliks(error_cov, misses - levels, count - 1)


def deviance_change(first: Array, second: Array, scatter: Array, weight: Any) -> Array:
    """What a stratum's deviance gains from one covariance to another.

    It works from their difference, for in a large sample the two deviances would cancel.
    """
    change = second - first
    if len(change) == 1:
        return (weight * log1p(change / first) - change / second * scatter / first)[0, 0]
    factor = cholesky(first)
    products = solve_factored(cholesky(second), change) * solve_factored(factor, scatter).T
    return weight * total(log_pivots1p(whiten(factor, change))) - total(total(products))


def _divergence(ratio: Array) -> Array:
    """A unit weight's deviance at this ratio of mean square to variance, over that at 1."""
    return (ratio - 1) - log(ratio)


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
    kept = (spectrum.roots > 1) & (np.arange(size) < rank)
    split = spectrum.clustered(kept)
    roots = split.roots
    share = outer_weight / weight
    pooled = share * roots + inner_weight / weight
    ones = kept.astype(roots.dtype)
    excess = split.compose(xp.where(kept, roots - 1, 0), ones)
    noise = split.compose(xp.where(kept, 1, pooled), share * (1 - ones))
    values, slopes = xp.where(kept, roots, pooled), ones + share * (1 - ones)
    logs = (log(values) + split.log_excess(values, slopes)) * (weight - inner_weight * ones)
    loglik = -(weight * (size * (1 + LOG_TWO_PI) + log_det(factor)) + total(logs)) / 2
    valid = is_definite(inner / inner_weight, factor)
    return Maximum(excess, noise, loglik, total(ones), valid, spectrum)


def scatter_roots(outer: Array, inner: Array, outer_weight: float, inner_weight: float) -> Array:
    """The descending roots of `inner^-1 outer`, or NaN if `inner` is singular."""
    factor = cholesky(inner / inner_weight)
    roots = decompose(outer / outer_weight, factor).roots * (outer_weight / inner_weight)
    return xp.where(is_definite(inner / inner_weight, factor) & (trace(outer) >= 0), roots, xp.nan)


def pooling_cost(roots: Array, outer_weight: float, inner_weight: float) -> Array:
    """For each root, the deviance added by giving both strata one variance in its direction."""
    inverse = (outer_weight + inner_weight) / (outer_weight * roots + inner_weight)
    costs = outer_weight * _divergence(roots * inverse) + inner_weight * _divergence(inverse)
    return xp.maximum(costs, 0)


def rank_statistic(roots: Array, outer_weight: float, inner_weight: float) -> Array:
    """The likelihood ratio of `maximise_ordered` for freeing these roots."""
    costs = pooling_cost(xp.maximum(roots, 1), outer_weight, inner_weight)
    return total(xp.where(roots > 1, costs, 0))


def ordered_gain(
    spectrum: Spectrum, outer_weight: float, inner_weight: float, null_rank: int, rank: int
) -> Array:
    """`rank_statistic` from one rank to another, with derivatives that hold at tied roots."""
    index, weight = np.arange(len(spectrum.roots)), outer_weight + inner_weight
    freed = (spectrum.roots > 1) & (index >= null_rank) & (index < rank)
    split = spectrum.clustered(xp.where(freed, 0, xp.where(index < null_rank, 1, 2)))
    roots, ones = xp.where(freed, split.roots, 1), freed.astype(split.roots.dtype)
    share = outer_weight / weight
    ties = weight * split.log_excess(1 + share * (roots - 1), share * ones)
    ties = ties - outer_weight * split.log_excess(roots, ones)
    value = rank_statistic(split.roots[null_rank:rank], outer_weight, inner_weight)
    return value + total(ties, fuse=True)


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
    size, eps = len(outer), xp.finfo(outer.dtype).eps
    factor = cholesky(shape)
    weight = residual_weight + size * outer_weight
    # A floor under the noise variance, so that roots are resolved on its scale.
    largest = total(diagonal(outer) / diagonal(factor) ** 2) / outer_weight
    unit = stop_gradient(xp.maximum(residual / weight, np.sqrt(eps) * largest))
    spectrum = decompose(outer / outer_weight, xp.sqrt(unit) * factor)
    weights = residual / unit, outer_weight, residual_weight
    kept = spherical_split(spectrum.roots, *weights, rank)[0]
    split, ones = spectrum.clustered(kept), kept.astype(unit.dtype)
    variance, pooled_weight = _pool(split.roots, kept, *weights)
    values = xp.where(kept, split.roots, 1)
    excess = split.compose(xp.where(kept, split.roots - variance, 0), ones)
    logs = log_product(values) + total(split.log_excess(values, ones), fuse=True)
    deviance = outer_weight * (logs + log_det(factor)) + pooled_weight * log(variance)
    loglik = -(deviance + weight * (1 + LOG_TWO_PI + log(unit))) / 2
    valid = (residual > 0) | (variance > 16 * size * eps * split.roots[0])
    scaled = spectrum.in_units_of(variance)
    return Maximum(excess, variance * unit * shape, loglik, total(ones), valid, scaled)


def spherical_split(
    roots: Array, residual: Array, outer_weight: float, residual_weight: float, rank: int
) -> tuple[Array, Array, Array]:
    """Which descending roots stand above the noise, its variance, and the weight pooled in it."""
    index = np.arange(len(roots))
    # Each root is compared with the variance that pooling all the later ones would give.
    later = total(xp.where(index[:, None] > index, roots[:, None], 0))
    weights = residual_weight + outer_weight * index[::-1].astype(roots.dtype)
    kept = (roots * weights > residual + outer_weight * later) & (index < rank)
    return kept, *_pool(roots, kept, residual, outer_weight, residual_weight)


def _pool(
    roots: Array, kept: Array, residual: Array, outer_weight: float, residual_weight: float
) -> tuple[Array, Array]:
    weight = residual_weight + outer_weight * total((~kept).astype(roots.dtype))
    return (residual + outer_weight * total(xp.where(kept, 0, roots))) / weight, weight


def spherical_gain(
    spectrum: Spectrum | Array,
    residual: Array,
    outer_weight: float,
    residual_weight: float,
    null_rank: int,
    rank: int,
) -> Array:
    """The likelihood ratio of `maximise_spherical` from one rank to another.

    Roots alone will do, if no second derivative is taken at a tie.
    """
    roots = spectrum.roots if isinstance(spectrum, Spectrum) else spectrum
    weights = residual, outer_weight, residual_weight
    few, many = (spherical_split(roots, *weights, x)[0] for x in (null_rank, rank))
    freed, ties = many & ~few, xp.zeros((), roots.dtype)
    if isinstance(spectrum, Spectrum):
        split = spectrum.clustered(xp.where(few, 0, xp.where(many, 1, 2)))
        roots, ones = split.roots, freed.astype(roots.dtype)
        ties = total(split.log_excess(xp.where(freed, roots, 1), ones), fuse=True)
    (wide, _), (narrow, weight) = (_pool(roots, x, *weights) for x in (few, many))
    gain = outer_weight * (total(_divergence(xp.where(freed, roots / wide, 1))) - ties)
    gain = xp.maximum(gain + weight * _divergence(narrow / wide), 0)
    return xp.where(freed[null_rank], gain, 0 * gain)
