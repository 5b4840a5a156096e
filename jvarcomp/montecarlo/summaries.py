"""Summaries of draws that are never all in memory: moments, and a fine histogram."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.montecarlo.routes import deliver
from jvarcomp.montecarlo.runner import Replicates

# The leading bits of a positive float number its bin: 1,024 bins to each doubling up to 2**24.
_BITS, _LOWEST = 10, 2.0**-24
_EDGES = np.append(0, np.outer(_LOWEST * 2.0 ** np.arange(49), 1 + np.arange(1024) / 1024))[:-1023]


class Summary(NamedTuple):
    """Each entry's mean, its Monte Carlo `error`, and the standard deviation of the draws.

    `degenerate` counts the draws in which the entry was not finite, and which were left out.
    """

    mean: Any
    error: Any
    std: Any
    degenerate: Any


def power_sums(on: Any, table: Any) -> Any:
    """For each of (batches, width, columns), the sums of powers 0, 1, 2 and 4 of finite values.

    Adding these up batch by batch rounds alike however the batches were shared out.
    """
    # Sums along the last axis are several times faster.
    table = on.array(table.mT, float, order="C" if on is np else "K")
    finite, count = on.isfinite(table), on.full(table.shape[:2], table.shape[2])
    if on is not np or not finite.all():
        table, count = on.where(finite, table, 0), on.count_nonzero(finite, -1)
    squares = table * table
    powers = count, table.sum(-1), squares.sum(-1), (squares * squares).sum(-1)
    return on.stack(powers, 1, dtype=table.dtype)


def event_sums(on: Any, values: Any, events: list[Any]) -> Any:
    """`power_sums` of whether each event befalls the (batches, width) `values` that are numbers."""
    count, hits = (~on.isnan(values)).sum(-1), on.stack([x.sum(-1) for x in events], -1)
    return on.stack([on.broadcast_to(count[:, None], hits.shape), hits, hits, hits], 1, dtype=float)


@np.errstate(divide="ignore", invalid="ignore")
def mean_and_error(count: Any, total: Any, squares: Any) -> tuple[Any, Any]:
    """A mean and its Monte Carlo error, from the sums of powers 0, 1 and 2."""
    mean = total / count
    return mean, np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))


def summarise(replicates: Replicates) -> Summary:
    """The moments of each entry of the replicates."""
    shapes, tree = jax.tree.flatten(replicates.shapes)
    kinds: list[Any] = [jnp.result_type(float, x.dtype) for x in shapes]

    def restore(columns: np.ndarray, whole: bool = False) -> Any:
        pieces = np.split(columns, np.cumsum([x.size for x in shapes])[:-1])
        entries = zip(pieces, shapes, [int] * len(shapes) if whole else kinds, strict=True)
        arrays = [piece.reshape(like.shape).astype(kind) for piece, like, kind in entries]
        return deliver(jax.tree.unflatten(tree, arrays))

    # Squares are taken about the first batch's mean, or a large offset would swamp the spread.
    first = min(replicates.width, replicates.draws)
    (count, total, *_), _ = replicates.total(Partial(_moments, np.zeros(1)), stop=first)
    # It is rounded as it would be on a device, so that it is exactly what is taken away.
    centre = (total / np.maximum(count, 1)).astype(jnp.result_type(float)).astype(float)
    sums, draws = replicates.total(Partial(_moments, centre))
    mean, error = mean_and_error(*sums[:3])
    mean, error, std = map(restore, (centre + mean, error, error * np.sqrt(sums[0])))
    return Summary(mean, error, std, restore(draws - sums[0], whole=True))


def _moments(centre: Any, on: Any, values: Any) -> Any:
    columns = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in jax.tree.leaves(values)]
    return power_sums(on, on.concatenate(columns, -1, dtype=float) - centre[None, None])


class NullHistogram(Pytree):
    """A streamed null distribution, in bins of at most 0.1% of the statistic.

    `survivors` counts the draws that have a statistic, and then those above zero and each edge.
    Within a bin, `sf` and `quantile` interpolate. The last edge is 2**24.
    """

    survivors: np.ndarray = leaf()
    degenerate: int = leaf()

    def quantile(self, probability: Any) -> Array:
        """The statistic below which this share of the draws lies, elementwise."""
        on = jnp if isinstance(probability, jax.core.Tracer) else np
        probability = on.asarray(probability)
        shares = 1 - self.survivors[1:] / self.survivors[0]
        # Empty bins at the top would otherwise put the largest draw at the last edge.
        used = np.searchsorted(shares, 1) + 1
        value = on.interp(probability, shares[:used], _EDGES[:used], right=np.inf)
        value = on.where(probability <= shares[0], 0, value)
        valid = (probability >= 0) & (probability <= 1) & (self.survivors[0] > 0)
        return deliver(on.where(valid, value, np.nan))

    def sf(self, statistic: Any) -> Array:
        """The add-one estimate of P(T >= statistic). It is 1 at zero, where T may have an atom."""
        on = jnp if isinstance(statistic, jax.core.Tracer) else np
        statistic, count = on.asarray(statistic), self.survivors[0] or np.nan
        beyond = on.where(statistic <= 0, count, on.interp(statistic, _EDGES, self.survivors[1:]))
        return deliver((1 + beyond) / (1 + count))


def histogram(replicates: Replicates) -> NullHistogram:
    """The histogram of replicates that are one number each."""
    counts, draws = replicates.total(Partial(_bin))
    if counts[0]:
        raise Refusal("only a statistic that is never negative can be streamed")
    survivors = np.cumsum(counts[:0:-1])[::-1]
    return NullHistogram(survivors.astype(float), int(draws - survivors[0]))


def _bin(on: Any, values: Any) -> Any:
    """One row of counts: of negatives, of zeros, between each pair of edges, and past the last."""
    values = values.ravel().astype(on.promote_types(values.dtype, "float32"))
    whole, shift = f"int{8 * values.dtype.itemsize}", on.finfo(values.dtype).nmant - _BITS
    first = np.array(_LOWEST, values.dtype).view(whole) >> shift
    places = ((values.view(whole) >> shift) - (first - 3)).clip(2, len(_EDGES) + 1)
    # Zeros and NaN go to the first bin, whose count is then put right.
    places *= values > 0
    size = {"minlength" if on is np else "length": len(_EDGES) + 2}
    ends = on.stack([on.count_nonzero(values < -1e-4), on.count_nonzero(values <= 0)])
    return on.concatenate([ends, on.bincount(places, **size)[2:]])[None]
