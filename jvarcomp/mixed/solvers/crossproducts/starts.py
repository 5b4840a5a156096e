"""Where a search starts: variances (starts, components), in the order of a `Factorisation`.

All here broadcasts over leading axes.
"""

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.mixed.solvers.crossproducts.reduction import (
    DataProducts,
    DesignProducts,
    inverse_factor,
)

# A grid for the logarithm of what a lone term adds to a level's sum, over what the errors do.
_STEP = 0.125
_GRID = np.arange(-5, 12, _STEP)
# The grid may miss a peak's height by this much for each level, so a lower peak within that is
# searched too.
_DOUBT = 2e-3
# The grid is used if the design's products at all its points are at most so many numbers.
_MOST_ENTRIES, _MOST_COLUMNS = 2**22, 15


def moments(members: Array, design: DesignProducts, data: DataProducts) -> Array:
    """Two starts: the first overstates the terms, and the second has none."""
    random = members.shape[1]
    between, within = design.between[..., :random, :], design.within[..., :random, :random]
    sums = data.within[..., :random] + (between @ data.between[..., None])[..., 0]
    sizes = xp.diagonal(within, 0, -2, -1) + xp.vecdot(between, between)
    others = (sums**2 / xp.where(sizes > 0, sizes, 1)) @ members.T / (sizes @ members.T)
    above, below = xp.vecdot(data.between, data.between), data.within[..., -1]
    total, df = (above + below) / design.rows, design.rows - (design.roots > 0).sum(-1)
    errors = xp.where(df > 0, below / df + 1e-15 * total, total / 4)
    terms = xp.concatenate([(above / design.roots.sum(-1))[..., None], others], -1)
    pairs = (terms, errors), (0 * terms, total)
    return xp.stack([xp.concatenate([x, y[..., None]], -1) for x, y in pairs], -2)


class Grid:
    """The profile likelihood of a lone term's share, on a design that the responses share.

    At a given ratio of the variances all responses have the same weights. So a whole grid of
    ratios costs less than one step of the search.
    """

    points = len(_GRID) + 1

    def __init__(self, design: DesignProducts, is_restricted: bool) -> None:
        self._ratios = xp.concatenate([np.zeros(1), np.exp(_GRID) / design.roots.mean()])
        self._precisions = 1 / (1 + self._ratios[:, None] * design.roots)
        weighted = design.between * self._precisions[:, None]
        inverse, pivots = inverse_factor(weighted @ design.between.T + design.within)
        # For each fixed effect, what maps a response's products to its whitened sum at each point.
        self._whiteners = xp.concatenate([inverse @ weighted, inverse], 2).transpose(1, 2, 0)
        self._df = design.rows - is_restricted * len(design.between)
        self._constants = xp.log(self._precisions).sum(1) / 2
        self._constants = self._constants - is_restricted * xp.log(pivots).sum(1)

    @staticmethod
    def suits(design: DesignProducts) -> bool:
        is_small = Grid.points * design.between.size <= _MOST_ENTRIES
        return is_small and len(design.between) <= _MOST_COLUMNS

    def maxima(self, data: DataProducts) -> Array:
        """Two starts: the highest maximum, and any other that is nearly as high or else NaN."""
        squares = data.between**2 @ self._precisions.T + data.within[..., -1:]
        products = xp.concatenate([data.between, data.within[..., :-1]], -1)
        for whitener in self._whiteners:
            squares = squares - (products @ whitener) ** 2
        values = self._constants - self._df / 2 * xp.log(xp.fmax(squares, 1e-300))

        # A parabola through the best three points finds the top between them.
        best, last = values.argmax(-1, keepdims=True), self.points - 1
        near = best.clip(2, last - 1) + np.arange(-1, 2)
        low, middle, high = xp.split(xp.take_along_axis(values, near, -1), 3, -1)
        before, _, after = xp.split(xp.take_along_axis(squares, near, -1), 3, -1)
        is_inside = (best > 1) & (best < last - 1)
        shift = xp.where(is_inside, (high - low) / (2 * (2 * middle - low - high)), 0)
        square = xp.take_along_axis(squares, best, -1) + shift * (after - before) / 2
        first = self._start(self._ratios[best] * xp.exp(shift * _STEP), square)

        least = xp.take_along_axis(values, best, -1) - _DOUBT * data.between.shape[-1]
        rises, edge = values[..., 1:] > values[..., :-1], xp.ones_like(best, bool)
        is_rival = xp.concatenate([edge, rises], -1) & xp.concatenate([~rises, edge], -1)
        is_rival = is_rival & (values > least) & (np.arange(self.points) != best)
        rival = is_rival.argmax(-1, keepdims=True)
        second = self._start(self._ratios[rival], xp.take_along_axis(squares, rival, -1))
        return xp.stack([first, xp.where(is_rival.any(-1, keepdims=True), second, np.nan)], -2)

    def _start(self, ratio: Array, square: Array) -> Array:
        return xp.concatenate([ratio * square, square], -1) / self._df
