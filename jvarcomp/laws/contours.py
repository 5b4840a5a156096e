"""Tails of x = -log Lambda by inverting E Lambda^h, a ratio of gamma functions.

With `pole` the distance from h = 0 to the first pole, z = pole + h and K(z) = log E Lambda^h,

    1 / (2 pi i) * integral of exp(K(z) + h x) dz / h

is the CDF on a contour to the right of h = 0, and minus the upper tail on one to its left. The
trapezoid rule on a hyperbola through the saddle point keeps the relative error small in both
tails. One hyperbola serves every x near its own, so NumPy tabulates K on a fixed number of them,
once a law. What is left is a short sum of exponentials, the same program for every law.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import special

from jvarcomp.backend.arrays import xp
from jvarcomp.core.checks import Refusal
from jvarcomp.laws.base import sum_over

Term = tuple[int, float, float]

_LOWER_CELLS, _UPPER_CELLS = 96, 32
_STEP, _NODES = 0.08, 80
_SEARCH_POINTS = 1200
# A tail whose logarithm is below this is zero in float64.
_LOG_ZERO = -760.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Contours(NamedTuple):
    """Quadrature rules for the cells into which `edges` cuts the range of T.

    The tail away from the mean at t = centre (1 + r) is the sum over a cell's nodes of
    exp(size + growth r) sin(phase + frequency r); `nodes` is (nodes, cells, those four).
    Below the first edge the CDF is proportional to t^power, to rounding error.
    """

    edges: np.ndarray
    centres: np.ndarray
    nodes: np.ndarray
    power: float

    def tails(self, t: Array) -> tuple[Array, Array]:
        edges = xp.asarray(self.edges)
        first, last = edges[0], edges[-1]
        inside = xp.where(t < first, first, xp.where(t > last, last, t))
        cell = xp.searchsorted(edges[1:-1], inside)
        offset = inside / xp.asarray(self.centres)[cell] - 1

        def wave(
            offset: Array, size: Array, growth: Array, phase: Array, frequency: Array
        ) -> Array:
            return xp.exp(size[cell] + growth[cell] * offset) * xp.sin(
                phase[cell] + frequency[cell] * offset
            )

        tail = sum_over(wave, offset, *(self.nodes[..., i] for i in range(4)))
        tail = tail * xp.where(t < first, t / first, 1) ** self.power
        below = cell < _LOWER_CELLS
        return xp.where(below, tail, 1 - tail), xp.where(below, 1 - tail, tail)


def _binet(w: np.ndarray) -> np.ndarray:
    """log Gamma(w) less Stirling's approximation, for w away from the negative real axis."""
    inverse = 1 / w
    remainder = inverse * np.polynomial.polynomial.polyval(inverse * inverse, _STIRLING)
    near = np.abs(w) < 12
    v = w[near]
    remainder[near] = special.loggamma(v) - (v - 0.5) * np.log(v) + v - np.log(2 * np.pi) / 2
    return remainder


@dataclass(frozen=True)
class _Cumulant:
    """K(z) up to a constant, with the large parts of the log-gammas cancelled analytically."""

    terms: tuple[Term, ...]
    df: float
    pole: float

    def __call__(self, z: np.ndarray) -> np.ndarray:
        total = -self.df / 2 * np.log(z)
        for power, shape, weight in self.terms:
            gap = shape / weight - self.pole
            w = weight * (z + gap)
            total += power * ((w - 0.5) * special.log1p(gap / z) + _binet(w))
        return total

    def with_slope(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K and K' on the real axis by a complex step: rough, but enough to place a contour."""
        step = 1e-6 * z
        value = self(z + 1j * step)
        return value.real, value.imag / step


def _cells(cumulant: _Cumulant, z: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Cut one tail, from the mean to where it vanishes, into cells of equal difficulty.

    `z` runs over candidate saddle points, outwards. Returns the cells' edges and, for each cell,
    its centre x, the saddle point for that x and the saddle's width.
    """
    (origin,), (origin_slope,) = cumulant.with_slope(np.array([cumulant.pole]))
    mean, h = -origin_slope, z - cumulant.pole
    value, slope = cumulant.with_slope(z)
    x = 1 / h - slope
    start = np.argmax((mean - x) * h > 0) - 1
    alive = value - origin - h * slope > _LOG_ZERO
    stop = len(z) if alive.all() else np.argmin(alive) + 1
    z, x, curvature = z[start:stop], x[start:stop], -np.gradient(x, z)[start:stop]
    if start < 0 or len(z) < 2 or not np.all(curvature > 0):
        raise Refusal("These gamma terms are not the moments of any law: check their signs.")
    # Moving x by one unit of this distance costs a fixed factor in accuracy.
    distance = np.append(0, np.cumsum(np.sqrt(-np.diff(x) * np.diff(z))))
    at_mean = distance[1] * (mean - x[0]) / (x[1] - x[0])
    marks = np.linspace(at_mean, distance[-1], 2 * count + 1)
    x, z, width = (np.interp(marks, distance, y) for y in (x, z, curvature**-0.5))
    return x[::2], x[1::2], z[1::2], width[1::2]


@lru_cache(maxsize=128)
def tabulate(terms: tuple[Term, ...], df: float, scale: float) -> Contours:
    """The quadrature rules for T = -scale log Lambda; a term is (power, shape, weight)."""
    poles = [shape / weight for _, shape, weight in terms]
    pole = min(poles)
    cumulant = _Cumulant(terms, df, pole)
    mean = -cumulant.with_slope(np.array([pole]))[1][0]
    if not mean > 0:
        raise Refusal("These gamma terms are not the moments of any law: check their signs.")
    # Past this the CDF is a pure power of x.
    farthest = 1e17 * (df + 2) * max(1, *poles)
    right = pole + np.geomspace(0.5 / mean, farthest, _SEARCH_POINTS)
    left = pole * special.expit(np.linspace(12, -12, _SEARCH_POINTS))
    lower, upper = _cells(cumulant, right, _LOWER_CELLS), _cells(cumulant, left, _UPPER_CELLS)
    edges, x, saddle, width = (np.append(a[::-1], b) for a, b in zip(lower, upper, strict=True))
    edges = np.delete(edges, _LOWER_CELLS)  # both tails start at the mean

    u = _STEP * (np.arange(_NODES)[:, None] + 0.5)
    z = saddle + width * (1j * np.sinh(u) - (np.cosh(u) - 1) / 2)
    dz = width * (1j * np.cosh(u) - np.sinh(u) / 2) * np.sign(saddle - pole)
    h = z - pole
    log_moment = cumulant(z) - cumulant(np.array([pole], complex))
    rate = h * x
    log_weight = log_moment + rate + np.log(_STEP / np.pi * dz / h)
    phase = np.remainder(log_weight.imag, 2 * np.pi)
    nodes = np.stack([log_weight.real, rate.real, phase, rate.imag], axis=-1)
    return Contours(scale * edges, scale * x, nodes, df / 2)
