"""Quantile functions as polynomials, fitted once for each law, on the host.

Sampling is then by inversion: one uniform a variate, no
rejection and no branch. Each half of a law is a polynomial in the fourth root of minus the
log of its tail probability, a variable in which even one degree of freedom is smooth.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from jvarcomp.core.checks import Refusal

_TOLERANCE = 1e-10
"""The relative error allowed in any tail probability, from one half down to 2^-64."""

_TERMS = range(14, 42, 2)

TERMS = 34
"""Enough terms for any whole degrees of freedom. Tables are padded to it, to share a shape."""
_CHECKS = chebyshev.chebpts2(3 * _TERMS[-1])
_NEWTON_STEPS = 30

_LOW, _HIGH = math.log(2) ** 0.25, (65 * math.log(2)) ** 0.25

CENTRE, HALF_WIDTH = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2
"""The polynomials' argument is `((-log tail)^(1/4) - CENTRE) / HALF_WIDTH`."""

_ERFINV_ENDS = np.array([3, 40]) ** 0.25

_Inverse = Callable[[np.ndarray], np.ndarray]


@functools.cache
def normal() -> np.ndarray:
    """Coefficients for a standard normal variate: the lower half, then the upper."""
    from scipy.special import ndtri

    return _fit(ndtri, lambda tail: -ndtri(tail))


def erfinv_argument(on: Any, depth: Any) -> Any:
    """The argument of `erfinv`'s polynomial, from `-log(1 - x^2)`, which in float64 is below 37."""
    return (on.sqrt(on.sqrt(depth + 3)) - _ERFINV_ENDS.mean()) * (2 / np.ptp(_ERFINV_ENDS))


@functools.cache
def erfinv() -> np.ndarray:
    """Coefficients for `sqrt(2) erfinv(x) / x`, right to 1e-14."""
    from scipy import special

    nodes = chebyshev.chebpts1(40)
    depth = (_ERFINV_ENDS.mean() + nodes * np.ptp(_ERFINV_ENDS) / 2) ** 4 - 3
    x = np.sqrt(-np.expm1(-depth))
    values = np.where(depth < 1, special.erfinv(x), special.erfcinv(np.exp(-depth) / (1 + x)))
    return np.linalg.solve(np.vander(nodes, increasing=True), math.sqrt(2) * values / x)


@functools.lru_cache(4096)
def log_chi_square(df: float) -> np.ndarray:
    """Coefficients for the logarithm of a chi-square variate."""
    from scipy.special import gammainccinv, gammaincinv, ndtri

    if df > 1e5:  # SciPy's inverses lose digits here, where the series has none left to lose.
        return _fit(
            lambda tail: _cornish_fisher(df, ndtri(tail)),
            lambda tail: _cornish_fisher(df, -ndtri(tail)),
        )
    return _fit(
        lambda tail: np.log(2 * gammaincinv(df / 2, tail)),
        lambda tail: np.log(2 * gammainccinv(df / 2, tail)),
    )


@functools.lru_cache(4096)
def log_ratio(numerator_df: float, denominator_df: float) -> np.ndarray:
    """Coefficients for the logarithm of one chi-square variate over another."""
    a, b = numerator_df / 2, denominator_df / 2
    return _fit(lambda tail: log_odds(a, b, tail), lambda tail: -log_odds(b, a, tail))


@np.errstate(all="ignore")
def log_odds(a: float, b: float, tail: np.ndarray) -> np.ndarray:
    """The lower quantiles of the logit of a beta variate."""
    from scipy.special import betainc, betaincc, betainccinv, betaincinv, expit

    def log_tail(y: np.ndarray) -> np.ndarray:
        # Of x and 1 - x, only the smaller is known to full precision.
        values, high = np.empty_like(y), y > 0
        values[~high] = betainc(a, b, expit(y[~high]))
        values[high] = betaincc(b, a, expit(-y[high]))
        return np.log(values)

    x = betaincinv(a, b, tail)
    rest, high = 1 - x, x > 0.5
    rest[high] = betainccinv(b, a, tail[high])
    y = np.log(x / rest)
    if (abs(log_tail(y) - np.log(tail)) < _TOLERANCE / 10).all():
        return y
    # SciPy's inverse is wrong at some shapes, though the law itself is not. The log of the tail
    # is concave, so Newton's method converges, from the limit as the larger shape grows.
    y, spread = _gamma_limit(a, b, tail), math.sqrt(1 / a + 1 / b)
    for _ in range(_NEWTON_STEPS):
        value = log_tail(y)
        step = (np.log(tail) - value) * 1e-4 * spread / (log_tail(y + 1e-4 * spread) - value)
        y = y + step
        if abs(step).max() < 1e-9 * spread:
            break
    return y


def _gamma_limit(a: float, b: float, tail: np.ndarray) -> np.ndarray:
    from scipy.special import gammainccinv, gammaincinv

    shift = np.log(gammaincinv(a, tail) / a) if a <= b else -np.log(gammainccinv(b, tail) / b)
    return math.log(a / b) + shift * math.sqrt(1 + min(a, b) / max(a, b))


def _cornish_fisher(df: float, z: np.ndarray) -> np.ndarray:
    terms = [
        z,
        (z**2 - 1) / 3,
        (z**3 - 7 * z) / 36,
        -(3 * z**4 + 7 * z**2 - 16) / 810,
        (9 * z**5 + 256 * z**3 - 433 * z) / 38880,
        (12 * z**6 - 243 * z**4 - 923 * z**2 + 1472) / 204120,
    ]
    step = math.sqrt(2 / df)
    return math.log(df) + np.log1p(sum(x * step ** (n + 1) for n, x in enumerate(terms)))


def _fit(lower: _Inverse, upper: _Inverse) -> np.ndarray:
    """The shortest polynomials that meet the tolerance. Small degrees of freedom need most."""

    def exact(x: np.ndarray) -> np.ndarray:
        tails = np.exp(-_depth(x))
        return np.column_stack([lower(tails), upper(tails)])

    wanted = exact(_CHECKS)
    allowed = _TOLERANCE / 2 * abs(np.gradient(wanted, _depth(_CHECKS), axis=0))
    allowed += 8 * np.spacing(abs(wanted)) + 8 * np.spacing(1.0)
    for terms in _TERMS:
        nodes, at_nodes, at_checks, interpolate = _grids(terms)
        # Interpolating the checks rules out a short polynomial without calling SciPy again.
        if terms < _TERMS[-1] and (abs(interpolate @ wanted - wanted) > 2 * allowed).any():
            continue
        # Solving for the powers is backward stable: the polynomial is accurate if they are not.
        powers = np.linalg.solve(at_nodes, exact(nodes))
        if (abs(at_checks @ powers - wanted) <= allowed).all():
            return powers.T
    raise Refusal(
        "these degrees of freedom are past those at which the sampler's tails are accurate: "
        "use a smaller design, or a law in closed form"
    )


@functools.cache
def _grids(terms: int) -> tuple[np.ndarray, ...]:
    """The nodes, the powers there and at the checks, and the map that interpolates the checks."""
    nodes, series = chebyshev.chebpts1(terms), chebyshev.chebvander
    # The barycentric formula, as no node is one of the checks.
    to_nodes = (-1) ** np.arange(len(_CHECKS)) / (nodes[:, None] - _CHECKS)
    to_nodes[:, [0, -1]] /= 2
    to_nodes /= to_nodes.sum(1, keepdims=True)
    back = series(_CHECKS, terms - 1) @ np.linalg.solve(series(nodes, terms - 1), to_nodes)
    return nodes, *(np.vander(x, terms, increasing=True) for x in (nodes, _CHECKS)), back


def _depth(x: np.ndarray) -> np.ndarray:
    """Minus the logarithm of the tail probability, at the polynomials' argument."""
    return (CENTRE + HALF_WIDTH * x) ** 4
