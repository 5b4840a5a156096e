"""Where the search starts, beyond what a solver suggests. All is in standard units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, xp
from jvarcomp.mixed.solvers.protocol import Problem
from jvarcomp.mixed.structures import Structure

# The most effects of a term along which a search of bounded rank starts.
_MOST_DIRECTIONS = 6


def choose(
    problem: Problem, structures: Sequence[Structure], bounds: Array
) -> tuple[list[list[Array]], Any]:
    """The starts, and how many of them to try.

    A solver that gives one start expects one maximum. Otherwise a bound on a rank adds a choice
    of directions, and then one more start follows each effect.
    """
    points = problem.starts()
    sizes = np.array([x.dimension if x.is_free else 0 for x in structures[:-1]], np.int32)
    if len(points) == 1 or not (sizes > 1).any():
        return points, len(points)
    bounded = (bounds[:-1] > 0) & (bounds[:-1] < sizes)
    if not is_traced(bounded) and not bounded.any():
        return points, len(points)
    (*covs, errors), usual = points[0], len(points)
    for index in range(min(sizes.max(), _MOST_DIRECTIONS)):
        parts = [xp.where(bounded[i], _explained(x, index), x) for i, x in enumerate(covs)]
        rest = (x - y for x, y in zip(covs, parts, strict=True) if len(x) == len(errors) > 1)
        points = [*points, [*parts, sum(rest, errors)]]
    return points, xp.where(bounded.any(), len(points), usual).astype(np.int32)


def _explained(cov: Array, index: int) -> Array:
    """The part of a covariance that one of its variables explains."""
    row, variance = cov[index % len(cov)], cov[index % len(cov), index % len(cov)]
    return row[:, None] * (row / xp.where(variance > 0, variance, 1))[None]
