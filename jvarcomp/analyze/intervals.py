"""Confidence intervals for variance components, and for any function of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.options import Options

_DRAWS = 20_000


class Interval(NamedTuple):
    """Limits for each value of a function, and the name of the method behind each."""

    lower: np.ndarray
    upper: np.ndarray
    method: np.ndarray


class Intervals:
    """Plausible values of the components, whose quantiles bound any function of them."""

    def __init__(self, draws: Sequence[np.ndarray], level: float, method: str) -> None:
        self.draws, self.level, self.method = draws, level, method

    def __call__(self, function: Callable[..., np.ndarray]) -> Interval:
        """`function` maps the components' matrices (..., p, p) to values (..., k)."""
        values = function(*self.draws)
        lower, upper = np.quantile(values, [(1 - self.level) / 2, (1 + self.level) / 2], axis=0)
        return Interval(lower, upper, np.full(lower.shape, self.method, object))


def from_strata(
    strata: Sequence[tuple[Any, float]],
    components: Callable[..., Sequence[np.ndarray]],
    options: Options,
) -> Intervals:
    """Intervals from independent Wishart or chi-square strata.

    Args:
        strata: each one's sum of squares (a number or a matrix) and degrees of freedom.
        components: maps the strata's expected mean squares, each (..., p, p), to the components
            in the report's order. It is linear: leave negative values as they are.
    """
    rng = np.random.default_rng(options.seed)
    pivots = []
    for scatter, df in strata:
        scatter = np.atleast_2d(np.asarray(scatter, float))
        size = len(scatter)
        values, vectors = np.linalg.eigh(scatter)
        factor = np.tril(rng.standard_normal((_DRAWS, size, size)), -1)
        index = np.arange(size)
        factor[:, index, index] = np.sqrt(rng.chisquare(df + size - 1 - index, (_DRAWS, size)))
        half = np.linalg.solve(factor, (vectors * np.sqrt(values.clip(0))).T[None])
        pivots.append(half.mT @ half)
    return Intervals(components(*pivots), options.confidence_level, "pivot")
