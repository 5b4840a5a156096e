"""Quantile functions as polynomials, fitted once for each law when it is first traced.

Degrees of freedom are static, so sampling can be by inversion: one uniform a variate, no
rejection and no branch. Each half of a law is a polynomial in the fourth root of minus the
log of its tail probability, a variable in which even one degree of freedom is smooth.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_TOLERANCE = 1e-10
"""The relative error allowed in any tail probability, from one half down to 2^-64."""

_TERMS = range(14, 42, 2)
_LOW, _HIGH = math.log(2) ** 0.25, (65 * math.log(2)) ** 0.25

CENTRE, HALF_WIDTH = (_HIGH + _LOW) / 2, (_HIGH - _LOW) / 2
"""The polynomials' argument is `((-log tail)^(1/4) - CENTRE) / HALF_WIDTH`."""

_Inverse = Callable[[np.ndarray], np.ndarray]


@functools.cache
def normal() -> np.ndarray:
    """Coefficients for a standard normal variate: the lower half, then the upper."""
    from scipy.special import ndtri

    return _fit(ndtri, lambda tail: -ndtri(tail))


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
    from scipy.special import betainccinv, betaincinv

    def lower(a: float, b: float, tail: np.ndarray) -> np.ndarray:
        return np.log(betaincinv(a, b, tail) / betainccinv(b, a, tail))

    a, b = numerator_df / 2, denominator_df / 2
    return _fit(lambda tail: lower(a, b, tail), lambda tail: -lower(b, a, tail))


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

    checks = chebyshev.chebpts2(3 * _TERMS[-1])
    wanted = exact(checks)
    allowed = _TOLERANCE / 2 * abs(np.gradient(wanted, _depth(checks), axis=0))
    allowed += 8 * np.spacing(abs(wanted))
    for terms in _TERMS:
        nodes = chebyshev.chebpts1(terms)
        # Solving for the powers is backward stable: the polynomial is accurate if they are not.
        powers = np.linalg.solve(np.vander(nodes, increasing=True), exact(nodes))
        if (abs(np.vander(checks, terms, increasing=True) @ powers - wanted) <= allowed).all():
            break
    return powers.T


def _depth(x: np.ndarray) -> np.ndarray:
    """Minus the logarithm of the tail probability, at the polynomials' argument."""
    return (CENTRE + HALF_WIDTH * x) ** 4
