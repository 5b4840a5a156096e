"""The tail of simulated statistics, which may be weighted, from sums that can be streamed."""

from typing import Any, NamedTuple

import numpy as np

FEWEST_EFFECTIVE_DRAWS = 50


class Tail(NamedTuple):
    """A simulated p-value, its Monte Carlo error, and its `floor`, had no draw reached it.

    `kept` draws had a statistic. It is `starved` if their weights leave too few to be used.
    """

    pvalue: Any
    error: Any
    floor: Any
    kept: Any
    starved: Any


def threshold(on: Any, statistic: Any) -> Any:
    """Values equal but for rounding are ties, and ties count against rejection."""
    size = 1 + abs(on.where(on.isinf(statistic), 0, statistic))
    return statistic - 100 * on.finfo(statistic.dtype).eps * size


def tally(least: Any, on: Any, draws: Any) -> Any:
    """For each batch, the largest log weight, and the sums of the weights' powers 0, 1 and 2.

    `draws` are statistics (batches, width), or a pair of those and the logs of their weights.
    Each sum is over all the draws, and then over those that reach `least`. The weights are in
    units of the largest, for a product of hundreds of factors would underflow.
    """
    values, logs = draws if isinstance(draws, tuple) else (draws, None)
    kept, beyond = ~on.isnan(values), values >= least
    counts = [on.asarray(on.count_nonzero(x, 1), float) for x in (kept, beyond)]
    if logs is None:
        return on.stack([0 * counts[0], *counts * 3], 1)
    logs = on.where(kept, on.asarray(logs, float), -on.inf)
    top = on.maximum(logs.max(1), on.finfo(logs.dtype).min / 4)
    weights = on.exp(logs - top[:, None])
    sums = [y.sum(1) for x in (weights, weights**2) for y in (x, x * beyond)]
    return on.stack([top, *counts, *sums], 1)


def merge(*tallies: np.ndarray) -> np.ndarray:
    """The rows of these tallies as one row."""
    rows = np.vstack(tallies, dtype=float)
    top = rows[:, 0].max()
    sums = rows[:, 1:] * np.exp((rows[:, :1] - top) * np.repeat([0, 1, 2], 2))
    return np.append(top, sums.sum(0))


@np.errstate(divide="ignore", invalid="ignore")
def estimate(on: Any, statistic: Any, row: Any) -> Tail:
    """The tail from one row of `tally`. The data count as one more draw, of the largest weight.

    The weights must fall as the statistic grows. The unweighted tail is then an upper bound,
    and it stands in when they are starved, or when that one more draw would put them above it.
    """
    _, count, reached, mass, beyond, squares, squares_beyond = row
    plain, weighted = (1 + reached) / (1 + count), (1 + beyond) / (1 + mass)
    variance = (1 + squares_beyond) * (1 - 2 * weighted) + (1 + squares) * weighted**2
    starved = (mass**2 <= FEWEST_EFFECTIVE_DRAWS * squares) & (plain < 1)
    bounded = starved | (plain <= weighted)
    numbers = (
        on.where(bounded, plain, weighted),
        on.where(bounded, plain * (1 - plain) / count, abs(variance) / (1 + mass) ** 2) ** 0.5,
        1 / (1 + on.where(bounded, count, mass)),
    )
    unknown = on.isnan(statistic) | (count == 0)
    pvalue, error, floor = (on.where(unknown, on.nan, x).astype(statistic.dtype) for x in numbers)
    return Tail(pvalue, error, floor, count, starved)
