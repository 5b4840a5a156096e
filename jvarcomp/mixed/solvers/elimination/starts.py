"""Where the search starts: moments of the data, in a problem's standard units."""

from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.solvers.elimination.products import summed

# With more crossed effects than this a search is slow, and a second maximum is unlikely.
_MANY_CROSSED = 500


def choose(problem: Any) -> list[list[Array]]:
    """Those of an `EliminationProblem`.

    Unbalanced data can have two maxima, so the first start overstates the terms and the second
    has none.
    """
    *covs, errors = moments(problem)
    points = [[*covs, definite(problem, errors)]]
    if covs and problem.plan.sparsities[0].crossed <= _MANY_CROSSED:
        points.append([*map(xp.zeros_like, covs), definite(problem, problem.total)])
    return points


def moments(problem: Any) -> list[Array]:
    """The scatter of each term's level means, and then of what they leave."""
    plan, left = problem.plan, stop_gradient(problem.left)
    means = {index: _means(*pair) for index, pair in problem.level_sums.items()}
    for index in plan.crossed:
        slopes, codes, count = problem.slopes[index], plan.codes[index], plan.counts[index]
        sums = pool(product(slopes.mT, left[..., None]), codes, count)
        means[index] = _means(sums, pool((slopes * slopes).sum(1), codes, count))
        if plan.related[index] is not None:  # Its levels may be the rows, and leave nothing.
            means[index] = means[index] / 2
        left = left - product(slopes, pick(means[index], codes))[..., 0]
    covs = [summed(x.mT, x.mT) / len(x) for _, x in sorted(means.items())]
    # With no replicates the terms take up everything.
    count, total = problem.counts.mean(), problem.total
    spare = count - problem.absorbed / len(problem.counts)
    errors = problem.scatter(left) * (count / spare) + float(np.finfo(left.dtype).eps) * total
    return [*covs, xp.where(spare > 0.9, errors, total / 4)]


def definite(problem: Any, errors: Array) -> Array:
    """A definite value for the errors' matrix in the search, near this covariance."""
    if (shape := problem.likelihood.shape) is not None:
        return (stacked.diagonals(errors[None]) / stacked.diagonals(shape[None])).mean()[None, None]
    # Shrinking the correlations keeps it definite however few rows there are.
    return errors * (0.95 + 0.05 * np.eye(len(errors))).astype(errors.dtype)


def _means(sums: Array, squares: Array) -> Array:
    """Each level's sums, over the size of its design."""
    size = squares.mean(1)[:, None, None]
    return stop_gradient(sums / xp.where(size > 0, size, 1))
