"""Limiting power P(T >= critical) of likelihood-ratio tests under local alternatives.

Arguments other than `df` broadcast, and the power is differentiable in them. The one-sided and
boundary limits correct Theorems 4.2 and 4.1 of Yokoyama (1994).
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from scipy import special

from jvarcomp.laws.base import require_positive

_QUADRATURE_NODES = 96


def _floats(*arrays: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(array, dtype) for array in arrays]


def _interior(critical: Array) -> Array:
    return jnp.where((critical <= 0) | (critical == jnp.inf), 1, critical)


def _with_edges(critical: Array, power: Array) -> Array:
    return jnp.where(critical <= 0, 1, jnp.where(critical == jnp.inf, 0, jnp.maximum(power, 0)))


def _poisson(counts: np.ndarray, mean: Array) -> Array:
    """mean^k exp(-mean) / k! along a new last axis, for real counts k."""
    k, log_factorial = (
        jnp.asarray(a.reshape((1,) * mean.ndim + (-1,)), mean.dtype)
        for a in (counts, special.gammaln(counts + 1))
    )
    mean = mean[..., None]
    # One factor stays outside the logarithm, which keeps the derivative right at mean = 0.
    log_mean = jnp.log(jnp.where(mean > 0, mean, jnp.finfo(mean.dtype).tiny))
    rest = jnp.exp(jnp.where(k == 0, 0, k - 1) * log_mean - mean - log_factorial)
    return jnp.where(k == 0, 1, mean) * rest


def _noncentral_cdf(x: Array, df: float, noncentrality: Array) -> Array:
    """The noncentral chi-square CDF at x > 0; NaN where the series is too short."""
    require_positive(df=df)
    # The Poisson mixture of gamma laws with its double sum exchanged. The length needed then
    # depends on x alone, and any noncentrality is served.
    counts = np.arange(512 + 16 * math.isqrt(int(df)))
    mixing = jnp.cumsum(_poisson(counts, jnp.minimum(noncentrality / 2, 1e30)), axis=-1)
    cdf = jnp.sum(_poisson(df / 2 + counts, x / 2) * mixing, axis=-1)
    reach = 2 * special.gammaincinv(df / 2 + len(counts), 1e-16)
    return jnp.where((x <= float(reach)) & (noncentrality >= 0), cdf, jnp.nan)


@partial(jax.jit, static_argnames="df")
def chi_square_power(critical: ArrayLike, df: float, noncentrality: ArrayLike) -> Array:
    """Power when T is noncentral chi-square: the null point is inside the parameter space.

    Critical values up to df + 680 are served (a size far below 1e-12); larger ones may give NaN.

    Args:
        critical: the test's critical value.
        df: the degrees of freedom of T, a Python number.
        noncentrality: its mean less `df`, 0 or more.

    Returns:
        P(T >= critical), in the shape to which the arrays broadcast.
    """
    critical, noncentrality = jnp.broadcast_arrays(*_floats(critical, noncentrality))
    return _with_edges(critical, 1 - _noncentral_cdf(_interior(critical), df, noncentrality))


@jax.jit
def one_sided_power(critical: ArrayLike, shift: ArrayLike) -> Array:
    """Power when T = max(Z, 0)^2 with Z ~ N(shift, 1): the test that one variance is zero.

    Args:
        critical: the test's critical value.
        shift: the true variance, in standard errors of its estimate.

    Returns:
        P(T >= critical), in the shape to which the arrays broadcast.
    """
    critical, shift = jnp.broadcast_arrays(*_floats(critical, shift))
    return _with_edges(critical, norm.cdf(shift - jnp.sqrt(_interior(critical))))


@partial(jax.jit, static_argnames="df")
def boundary_power(
    critical: ArrayLike, df: float, noncentrality: ArrayLike, shift: ArrayLike
) -> Array:
    """Power when T = X + min(Z, 0)^2: a test of structure while a variance is on its boundary.

    X is noncentral chi-square as in `chi_square_power`, independent of Z ~ N(shift, 1).

    Args:
        critical: the test's critical value.
        df: the degrees of freedom of X, a Python number.
        noncentrality: its mean less `df`, 0 or more.
        shift: the true variance, in standard errors of its estimate.

    Returns:
        P(T >= critical), in the shape to which the arrays broadcast.
    """
    critical, noncentrality, shift = jnp.broadcast_arrays(*_floats(critical, noncentrality, shift))
    limit = _interior(critical)
    # Integrate over -Z = sqrt(limit) sin(angle), which removes the CDF's kink at zero.
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    angle = (nodes + 1) * np.pi / 4
    rule = np.stack([np.sin(angle), np.cos(angle), weights * np.pi / 4], axis=1)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        sine, cosine, weight = node
        root = jnp.sqrt(limit)
        density = weight * root * cosine * norm.pdf(root * sine + shift)
        return total + density * _noncentral_cdf(limit * cosine**2, df, noncentrality), None

    positive = norm.cdf(shift) * _noncentral_cdf(limit, df, noncentrality)
    accepted = jax.lax.scan(add, positive, jnp.asarray(rule, limit.dtype))[0]
    return _with_edges(critical, 1 - accepted)
