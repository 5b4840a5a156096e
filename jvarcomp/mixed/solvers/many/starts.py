"""Where each response's search starts: arrays (responses, starts, terms and residual)."""

import numpy as np

from jvarcomp.mixed.solvers.many.reduction import Reduced, Reduction, inverse_factor

# The logarithms of what a lone term adds to a level's sum, over what the errors do.
_GRID = np.arange(-5, 12, 0.125)
# On that grid a peak this much lower than another, for each level, may be the higher.
_DOUBT = 2e-3
_MOST_ENTRIES = 2**22


def choose(design: Reduction, reduced: Reduced, restricted: bool) -> np.ndarray:
    is_small = len(_GRID) * reduced.between[0].size <= _MOST_ENTRIES
    if len(design.sizes) == 1 and reduced.is_shared and is_small and len(design.back) < 16:
        return _peaks(design, reduced, restricted)
    return _moments(design, reduced)


def _moments(design: Reduction, reduced: Reduced) -> np.ndarray:
    """As for `Mixed`: the first start overstates the terms, and the second has none."""
    members, lead, (roots, between, within, rows, *_) = design.members, design.lead, reduced
    own, crossed = between[:, -1], slice(members.shape[1])
    sums = within[:, -1, crossed] + (between[:, crossed] @ own[..., None])[..., 0]
    sizes = (within.diagonal(0, 1, 2) + np.vecdot(between, between))[:, crossed]
    squares, weights = (sums**2 / np.where(sizes > 0, sizes, 1)) @ members.T, sizes @ members.T
    squares[:, lead], weights[:, lead] = np.vecdot(own, own), roots.sum(1)
    left, spare = within[:, -1, -1], rows - (roots > 0).sum(1)
    total = (left + squares[:, lead]) / rows
    starts = np.zeros((len(own), 2, len(members)))
    starts[:, 0], starts[:, 1, -1] = squares / weights, total
    starts[:, 0, -1] = np.where(spare > 0, left / spare + 1e-15 * total, total / 4)
    return starts


def _peaks(design: Reduction, reduced: Reduced, restricted: bool) -> np.ndarray:
    """The top of a lone term's profile likelihood, and any other peak that is nearly as high.

    At a given ratio of the variances every response has the same weights. So a whole grid of
    ratios costs less than one step of the search.
    """
    fixed, own, within = reduced.between[0, :-1], reduced.between[:, -1], reduced.within
    # With a floor, the errors' own variance is zero at a finite ratio.
    most = 1 / design.floor if design.floor else np.inf
    ratios = np.append(0, np.exp(_GRID) / design.sizes)
    ratios = np.append(ratios[ratios < most], [most] * bool(design.floor))
    last = len(ratios) - 1
    weights = 1 / (1 + ratios[:, None] * reduced.roots[0])
    weighted = fixed * weights[:, None]
    inverse, pivots = inverse_factor(weighted @ fixed.T + within[0, :-1, :-1])
    squares = own**2 @ weights.T + within[:, -1, -1:]
    sums = np.hstack([own, within[:, -1, :-1]])
    values = np.empty_like(squares)
    for rows in np.concatenate([inverse @ weighted, inverse], 2).swapaxes(0, 1):
        squares -= np.square(np.matmul(sums, rows.T, out=values), out=values)
    spare = reduced.rows[0] - restricted * len(fixed)
    shared = np.log(weights).sum(1) / 2 - restricted * np.log(pivots).sum(1)
    np.log(np.fmax(squares, 1e-300, out=values), out=values)
    values *= -spare / 2
    values += shared

    members, best = np.arange(len(own)), values.argmax(1)
    # A parabola through the best three points finds the top between them.
    near = members[:, None], best.clip(2, last - 1)[:, None] + np.arange(-1, 2)
    (low, middle, high), errors = values[near].T, squares[near].T
    is_inside = (best > 1) & (best < last - 1)
    shift = np.where(is_inside, (high - low) / (2 * (2 * middle - low - high)), 0)
    error = squares[members, best] + shift * (errors[2] - errors[0]) / 2
    ratio = ratios[best] * np.exp(shift * (_GRID[1] - _GRID[0]))
    starts = np.full((len(own), 2, 2), np.nan)
    starts[:, 0] = np.column_stack([ratio * error, error]) / spare

    is_rival = values > values[members, best, None] - _DOUBT * own.shape[1]
    is_rival[:, 1:] &= values[:, 1:] > values[:, :-1]
    is_rival[:, :-1] &= values[:, :-1] > values[:, 1:]
    is_rival[members, best] = False
    members, rival = np.nonzero(is_rival)
    error = squares[members, rival] / spare
    starts[members, 1] = np.column_stack([ratios[rival] * error, error])
    starts[..., 1] = (starts[..., 1] - design.floor * starts[..., 0]).clip(0)
    return starts[:, : 1 + bool(len(members))]
