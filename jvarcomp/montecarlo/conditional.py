"""A rank test's null law, given the roots that its null hypothesis grants.

Draws of the noise roots `g` are made as if the granted roots `f` were infinite, and each is
weighted by the product over all pairs of `sqrt(max(0, 1 - g / f))`. That is the factor which
links two roots in their joint density when the true `f` are large. The weights fall as `g` grows,
so the unweighted tail is an upper bound, and it stands in where the weights leave too few draws.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import default_float, look_up, scan, suited_to, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Conditional
from jvarcomp.linalg import log, total
from jvarcomp.montecarlo.runner import Replicates
from jvarcomp.montecarlo.tails import FEWEST_EFFECTIVE_DRAWS
from jvarcomp.sampling import ensembles

_NODES = 32
_FEWEST_BINS, _WIDEST_BIN, _BINS_A_STEP = 500, 200, 5
_MOST_TABULATED = 1_000_000
# Half the nodes lie between these quantiles of the largest noise root.
_SPAN = np.array([0.002, 0.98])


def _noise(law: Conditional) -> ensembles.RatioRoots:
    return ensembles.ratio_roots(law.size - law.granted, law.df[0] - law.granted, law.df[1])


@compiled
def _draw(noise: ensembles.RatioRoots, key: Array) -> Array:
    return noise.draw(key, default_float())


def weighted_draw(law: Conditional, stats: Any) -> Callable[[Array], tuple[Array, Array]]:
    """A function from a key to a statistic and the log of its weight, given these statistics."""
    noise, observed = _noise(law), law.roots(stats)[: law.granted]

    def draw(key: Array) -> tuple[Array, Array]:
        roots = _draw(noise, key)
        return law.statistic(roots), _log_weight(roots, observed)

    return draw


@compiled
def _log_weight(noise: Array, granted: Array) -> Array:
    # Roots too large to resolve are NaN beside a valid statistic, and as good as infinite.
    inverse = xp.where(xp.isnan(granted), 0, 1 / granted).astype(noise.dtype)
    links = xp.maximum(1 - noise[:, None] * inverse[None], 0)
    return total(log(links).ravel()) / 2


class _Table(NamedTuple):
    """Root critical values and their Monte Carlo errors, `values` (nodes, nodes, 2).

    The axes are the last granted root and an average of the others. A root's place on them is
    `scale / (scale + log(root) - origin)`, from 0 for an infinite root to 1.
    """

    values: Array
    origin: Array
    scale: Array


def evidence(key: Array, law: Conditional, draws: int, level: float) -> Partial:
    """A function of statistics: how many Monte Carlo errors they lie above their critical value."""
    if 50 / level > _MOST_TABULATED:
        raise Refusal(
            f"rejection rates by the conditional law need a level of at least "
            f"{50 / _MOST_TABULATED:g}, not {level:g}: use a higher level, or another law"
        )
    # The weights leave fewer draws than were made, so make more than a plain quantile needs.
    step = _WIDEST_BIN * _BINS_A_STEP
    draws = step * math.ceil(min(max(draws, 1000 / level), _MOST_TABULATED) / step)
    noise = _noise(law)

    def draw(key: Array) -> tuple[Array, Array]:
        roots = _draw(noise, key)
        return law.statistic(roots), roots

    drawn = Replicates(key, draw, draws).stack()
    with suited_to(drawn):
        statistics, roots = (xp.asarray(x, float) for x in drawn)
        table = _tabulate(statistics, roots, law.granted, level)
    table = _Table(*(x.astype(default_float()) for x in table))
    return Partial(_evidence, law, table)


def _tabulate(statistics: Array, roots: Array, granted: int, level: float) -> _Table:
    low, high = xp.log(xp.quantile(roots[:, 0], _SPAN))
    inverses = xp.exp(-low - (high - low) * (_NODES / xp.arange(_NODES + 1.0) - 1))
    order = xp.argsort(-statistics)
    values, tiny = xp.sqrt(statistics[order]), xp.finfo(roots.dtype).tiny
    width = min(_WIDEST_BIN, len(values) // _FEWEST_BINS)

    def weigh(squares: Array, noise: Array) -> tuple[Array, Array]:
        """In a bin of like statistics, the weights of every pair of nodes are one product."""
        product = xp.maximum(1 - noise[0] * inverses[:, None], 0)
        for root in noise[1:]:
            product = product * (1 - root * inverses[:, None])
        last = xp.sqrt(abs(product))
        others = last ** (granted - 1) if granted > 1 else xp.ones_like(last[:, :1])
        squares = squares + (last**2 @ (others**2).swapaxes(1, 2)).sum(0)
        return squares, last @ others.swapaxes(1, 2)

    # A few bins at a time stay in cache.
    steps = roots[order].T.reshape(roots.shape[1], -1, _BINS_A_STEP, 1, width).swapaxes(0, 1)
    none = xp.zeros((_NODES + 1, _NODES + 1 if granted > 1 else 1), roots.dtype)
    squares, masses = scan(weigh, none, steps)
    masses = xp.cumsum(masses.reshape(-1, *none.shape), 0)
    effective = masses[-1] ** 2 / xp.maximum(squares, tiny)
    edges = xp.append(values[::width], values[-1])

    def quantile(share: Array) -> Array:
        """The value that this share of the weight exceeds, linear within a bin."""
        wanted = xp.clip(share, 0, 1) * masses[-1]
        full = xp.minimum((masses < wanted[None]).sum(0), len(masses) - 1)
        before, after = (xp.take_along_axis(masses, x[None], 0)[0] for x in (full - 1, full))
        before = xp.where(full > 0, before, 0)
        part = (wanted - before) / xp.maximum(after - before, tiny)
        return edges[full] + part * (edges[full + 1] - edges[full])

    spread = xp.sqrt(level * (1 - level) / xp.maximum(effective, 1))
    error = (quantile(level - spread) - quantile(level + spread)) / 2
    found = xp.stack([quantile(level + 0 * spread), error], -1)
    usable = effective > FEWEST_EFFECTIVE_DRAWS
    return _Table(xp.where(usable[..., None], found, found[:1, :1]), low, high - low)


def _evidence(law: Conditional, table: _Table, stats: Any, _: Array) -> Array:
    roots = law.roots(stats)
    return _excess(table, roots[: law.granted], law.statistic(roots[law.granted :]))


@compiled
def _excess(table: _Table, granted: Array, statistic: Array) -> Array:
    logs = log(granted) - table.origin
    last, others = logs[-1], logs[-1]
    if len(logs) > 1:
        # Each root tilts the law by the inverse of its distance from the noise.
        noise = xp.minimum(last, table.scale) - table.scale / 3
        others = noise + (len(logs) - 1) / total(1 / (logs[:-1] - noise))
    places = [_NODES * table.scale / (table.scale + xp.maximum(x, 0)) for x in (last, others)]
    row, column = (xp.clip(xp.floor(x), 0, _NODES - 1) for x in places)
    down, across = places[0] - row, places[1] - column
    values, width = table.values.reshape(-1, 2), table.values.shape[1]

    def at(i: int, j: int) -> Array:
        place = (row + i) * width + (column + j) * (width > 1)
        return look_up(values, place.astype(np.int32))

    # Linear on triangles, for the nodes above the diagonal have the roots out of order.
    corner = xp.where(down >= across, at(1, 0), at(0, 1))
    near, far = xp.minimum(down, across), xp.maximum(down, across)
    found = (1 - far) * at(0, 0) + (far - near) * corner + near * at(1, 1)
    critical, error = xp.where(last > 0, found, values[0])
    excess = (xp.sqrt(statistic) - critical) / xp.maximum(error, xp.finfo(error.dtype).eps)
    return xp.where(xp.isnan(last), xp.nan, xp.where(statistic <= 0, -xp.inf, excess))
