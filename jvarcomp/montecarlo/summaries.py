"""Summaries of draws that are never all in memory: moments, and a fine histogram."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.montecarlo.runner import Replicates

# The leading bits of a positive float64 number its bin: 1,024 bins to each doubling.
_SHIFT = 42
_FIRST, _LAST = np.array([2.0**-24, 2.0**24]).view(np.int64) >> _SHIFT
_EDGES = np.append(0, (np.arange(_FIRST, _LAST + 1) << _SHIFT).view(np.float64))


class Summary(NamedTuple):
    """Each entry's mean, its Monte Carlo `error`, and the standard deviation of the draws.

    `degenerate` counts the draws in which the entry was not finite, and which were left out.
    """

    mean: Any
    error: Any
    std: Any
    degenerate: Any


def power_sums(table: np.ndarray, width: int) -> np.ndarray:
    """For each batch of `width` rows, the sums of powers 0, 1, 2 and 4 of each finite column.

    Adding these up batch by batch rounds alike however the batches were shared out.
    """
    finite = np.isfinite(table)
    values = np.where(finite, table, np.float64(0))
    squares, starts = values * values, np.arange(0, len(table), width)
    powers = finite, values, squares, squares * squares
    return np.stack([np.add.reduceat(x, starts, dtype=float) for x in powers], 1)


@np.errstate(divide="ignore", invalid="ignore")
def mean_and_error(count: Any, total: Any, squares: Any) -> tuple[Any, Any]:
    """A mean and its Monte Carlo error, from the sums of powers 0, 1 and 2."""
    mean = total / count
    return mean, np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))


def summarise(replicates: Replicates) -> Summary:
    shapes, tree = jax.tree.flatten(replicates.shapes)

    def tabulate(values: Any) -> np.ndarray:
        pairs = zip(jax.tree.leaves(values), shapes, strict=True)
        return np.hstack([x.reshape(len(x), shape.size) for x, shape in pairs], dtype=float)

    def restore(columns: np.ndarray, whole: bool = False) -> Any:
        pieces = np.split(columns, np.cumsum([x.size for x in shapes])[:-1])
        kinds = [int if whole else jnp.result_type(float, x.dtype) for x in shapes]
        entries = zip(pieces, shapes, kinds, strict=True)
        arrays = [piece.reshape(like.shape).astype(kind) for piece, like, kind in entries]
        return jax.device_put(jax.tree.unflatten(tree, arrays))

    # Squares are taken about the first batch's mean, or a large offset would swamp the spread.
    ((_, first),) = replicates.chunks(tabulate, stop=min(replicates.width, replicates.draws))
    count, total = power_sums(first, len(first))[0, :2]
    centre = total / np.maximum(count, 1)
    sums, draws = replicates.total(lambda x: power_sums(tabulate(x) - centre, replicates.width))
    mean, error = mean_and_error(*sums[:3])
    mean, error, std = map(restore, (centre + mean, error, error * np.sqrt(sums[0])))
    return Summary(mean, error, std, restore(draws - sums[0], whole=True))


class NullHistogram(Pytree):
    """A streamed null distribution, in bins of at most 0.1% of the statistic.

    `survivors` counts the draws that have a statistic, and then those above zero and each edge.
    Within a bin, `sf` and `quantile` interpolate. The last edge is 2**24.
    """

    survivors: np.ndarray = leaf()
    degenerate: int = leaf()

    def quantile(self, probability: Any) -> Array:
        xp = jnp if isinstance(probability, jax.core.Tracer) else np
        probability = xp.asarray(probability)
        shares = 1 - self.survivors[1:] / self.survivors[0]
        # Empty bins at the top would otherwise put the largest draw at the last edge.
        used = np.searchsorted(shares, 1) + 1
        value = xp.interp(probability, shares[:used], _EDGES[:used], right=np.inf)
        value = xp.where(probability <= shares[0], 0, value)
        valid = (probability >= 0) & (probability <= 1) & (self.survivors[0] > 0)
        return jnp.asarray(xp.where(valid, value, np.nan))

    def sf(self, statistic: Any) -> Array:
        """The add-one estimate of P(T >= statistic). It is 1 at zero, where T may have an atom."""
        xp = jnp if isinstance(statistic, jax.core.Tracer) else np
        statistic, count = xp.asarray(statistic), self.survivors[0] or np.nan
        beyond = xp.where(statistic <= 0, count, xp.interp(statistic, _EDGES, self.survivors[1:]))
        return jnp.asarray((1 + beyond) / (1 + count))


def histogram(replicates: Replicates) -> NullHistogram:
    counts, draws = replicates.total(_bin)
    survivors = np.cumsum(counts[::-1])[::-1]
    return NullHistogram(survivors.astype(float), int(draws - survivors[0]))


def _bin(values: np.ndarray) -> np.ndarray:
    """One row of counts: of zeros, between each pair of edges, and past the last."""
    missing = np.isnan(values)
    values = (values[~missing] if missing.any() else values).astype(np.float64, copy=False)
    if values.min(initial=0) < -1e-4:
        raise ValueError("only a statistic that is never negative can be streamed")
    places = values.view(np.int64) >> _SHIFT
    places -= _FIRST - 2
    counts = np.bincount(places.clip(1, len(_EDGES), out=places), minlength=len(_EDGES) + 1)
    zeros = np.count_nonzero(values <= 0)
    counts[:2] += zeros, -zeros
    return counts[None]
