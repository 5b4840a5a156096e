"""Where the search starts, beyond what a solver suggests. All is in standard units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, xp
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.solvers.protocol import Problem
from jvarcomp.mixed.structures import Structure

# The most effects of a term along which a search of bounded rank starts.
_MOST_DIRECTIONS = 6
# A large start is this multiple of the variance of the levels' estimates.
_LARGE = 10
# A moderate one is this multiple of the errors' variance, for each standardised effect.
_MODERATE = 3
# Slopes are uneven if the determinant of one level's information is this multiple of another's,
# as it is for lines whose ranges differ eightfold. Dropout among five visits stays below it.
_UNEVEN = 60
# Among so many levels, a few cannot make a maximum of their own.
_MANY_LEVELS = 5000


def choose(
    problem: Problem, structures: Sequence[Structure], bounds: Array, uneven: bool
) -> tuple[list[list[Array]], Any]:
    """The starts, and how many of them to try.

    An `uneven` design adds a start with terms so large that a step of scoring from it weighs each
    level's own regression alike, and one with moderate terms. A bound on a rank adds a start that
    follows each effect, unless the solver expects one maximum, and so gives one start.
    """
    points = problem.starts()
    if uneven:
        *scales, _ = problem.likelihood.scales(points[0])
        large = [_LARGE * xp.trace(x) * np.eye(len(x), dtype=x.dtype) for x in scales]
        errors = points[0][-1]
        variance = _MODERATE * xp.trace(errors) / len(errors)
        moderate = [variance * np.eye(len(x), dtype=x.dtype) for x in scales]
        points = [*points, [*large, errors], [*moderate, errors]]
    sizes = np.array([x.dimension if x.is_free else 0 for x in structures[:-1]], np.int32)
    if len(points) == 1 or not (sizes > 1).any():
        return points, len(points)
    bounded = (bounds[:-1] > 0) & (bounds[:-1] < sizes)
    if not is_traced(bounded) and not bounded.any():
        return points, len(points)
    (*covs, errors), usual = points[0], len(points)
    for index in range(min(sizes.max(), _MOST_DIRECTIONS)):
        parts = [xp.where(bounded[i], _explained(x, index), x) for i, x in enumerate(covs)]
        # What a term gives up goes to the errors, if it has one effect for each response.
        rest = (x - y for x, y in zip(covs, parts, strict=True) if len(x) == len(errors) > 1)
        points = [*points, [*parts, sum(rest, errors)]]
    return points, xp.where(bounded.any(), len(points), usual).astype(np.int32)


def has_uneven_slopes(columns: Columns) -> bool:
    """Whether some levels measure their slopes far better than others, or might if it is traced.

    The few that do can then make one maximum, and the spread of the rest another.
    """
    if is_traced(columns):
        return any(x is not None for x in columns.slopes)
    for slopes, codes, basis in zip(columns.slopes, columns.codes, columns.bases[1:], strict=True):
        if slopes is None or codes.max() >= _MANY_LEVELS or not basis.independent.all():
            continue
        vectors = basis.vectors.T
        squares = np.array([[np.bincount(codes, x * y) for x in vectors] for y in vectors]).T
        roots = np.linalg.eigvalsh(squares)
        determinants = roots[roots[:, 0] > 1e-10 * roots[:, -1]].prod(1)
        if len(determinants) and determinants.max() > _UNEVEN * determinants.min():
            return True
    return False


def _explained(cov: Array, index: int) -> Array:
    """The part of a covariance that one of its variables explains."""
    row, variance = cov[index % len(cov)], cov[index % len(cov), index % len(cov)]
    return row[:, None] * (row / xp.where(variance > 0, variance, 1))[None]
