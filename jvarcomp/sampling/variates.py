"""Normal, chi-square and Wishart variates from one key, in a few passes over a batch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import uses_numpy, xp
from jvarcomp.backend.batching import stage, with_batch_rule
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import matmul, polynomial, square, vector_log
from jvarcomp.sampling import keys, quantiles

# The counter of a variate that is zero, as those past a Wishart matrix's rank are.
_ZERO = np.uint32(2**32 - 1)


class Variates(NamedTuple):
    """An array of independent variates, described for `plan`.

    Attributes:
        places: for each entry of the array, the number of its variate, or -1 for a zero.
        is_normal, is_drawn: for each variate, whether it is normal, and whether it is not zero.
        tables: for each one that is not normal, the quantile polynomials of its logarithm.
    """

    places: np.ndarray
    is_normal: np.ndarray
    is_drawn: np.ndarray
    tables: list[np.ndarray]


def normal(*shape: int) -> Variates:
    """Standard normal variates."""
    every = np.ones(math.prod(shape), bool)
    return Variates(np.arange(len(every)).reshape(shape), every, every, [])


def chi_square(df: float | Sequence[float]) -> Variates:
    """A chi-square variate for each number of degrees of freedom; 0 gives zero."""
    dfs = np.asarray(df, float)
    tables = [quantiles.log_chi_square(x or 1.0) for x in dfs.ravel().tolist()]
    places = np.arange(dfs.size).reshape(dfs.shape)
    return Variates(places, np.zeros(dfs.size, bool), dfs.ravel() > 0, tables)


def chi_square_ratio(dfs: Sequence[tuple[float, float]]) -> Variates:
    """One chi-square variate over another, for each pair of degrees of freedom."""
    every, tables = np.ones(len(dfs), bool), [quantiles.log_ratio(*pair) for pair in dfs]
    return Variates(np.arange(len(dfs)), ~every, every, tables)


def bartlett(df: int, size: int) -> Variates:
    """The lower triangular factor of a standard Wishart matrix, singular if `df < size`."""
    columns, rows = np.triu_indices(size)
    places = np.full((size, size), -1)
    places[rows, columns] = np.arange(len(rows))
    tables = [quantiles.log_chi_square(max(df - column, 1)) / 2 for column in range(size)]
    return Variates(places, rows > columns, columns < df, tables)


def wishart(root: Array, factor: Array) -> Array:
    """The Wishart matrix with scale `root root'`, from a `bartlett` factor."""
    return square(matmul(root, factor))


class Plan(Pytree):
    """Arrays of variates to be drawn together. Degrees of freedom are in its leaves alone.

    The variates that have a `table` come first, and the normal ones after them.
    """

    shapes: tuple[tuple[int, ...], ...]
    places: np.ndarray
    counters: np.ndarray = leaf()
    table: np.ndarray = leaf()

    def draw(self, key: Array, dtype: Any) -> list[Array]:
        """One array for each request, all independent. Ask for all that a key gives at once."""
        shapes, places = self.shapes, self.places
        pieces = np.split(places, np.cumsum([math.prod(shape) for shape in shapes])[:-1])

        def on_lanes(words: Array, counters: Array, table: Array) -> list[Array]:
            tails = _signed_tails(words, counters, np.zeros((), dtype))
            values = _evaluate(_depth(tails), counters, table)
            return [_arrange(values, *x) for x in zip(pieces, shapes, strict=True)]

        def single(*arrays: Array) -> list[Array]:
            return [x[..., 0] for x in on_lanes(*(x[..., None] for x in arrays))]

        def batch(count: int, mapped: list[bool], *arrays: Array) -> list[Array]:
            pairs = zip(arrays, mapped, strict=True)
            words, *rest = (jnp.moveaxis(x, 0, -1) if m else x[..., None] for x, m in pairs)
            results = on_lanes(jnp.broadcast_to(words, (2, count)), *rest)
            return [jnp.moveaxis(x, -1, 0) for x in results]

        arrays = keys.key_words(key), xp.asarray(self.counters), xp.asarray(self.table, dtype)
        return (single if uses_numpy() else with_batch_rule(single, batch))(*arrays)


def plan(*requests: Variates) -> Plan:
    is_normal = np.concatenate([x.is_normal for x in requests])
    is_drawn = np.concatenate([x.is_drawn for x in requests])
    order = np.argsort(is_normal, kind="stable")
    counters = np.where(is_drawn, np.cumsum(is_drawn) - 1, _ZERO).astype(np.uint32)
    starts, moved = np.cumsum([0, *(len(x.is_normal) for x in requests)]), np.argsort(order)
    places = [
        np.append(moved[start : start + len(x.is_normal)], -1)[x.places.ravel()]
        for x, start in zip(requests, starts, strict=False)
    ]
    tables = [x for request in requests for x in request.tables]
    terms = max([quantiles.TERMS, *(x.shape[1] for x in tables)])
    table = np.zeros((terms, 2, len(tables)))
    for index, coefficients in enumerate(tables):
        table[: coefficients.shape[1], :, index] = coefficients.T
    shapes = tuple(x.places.shape for x in requests)
    return Plan(shapes, np.concatenate(places), counters[order], table)


def draw(key: Array, dtype: Any, *requests: Variates) -> list[Array]:
    """`plan` and `Plan.draw` at once, where the degrees of freedom are static."""
    return plan(*requests).draw(key, dtype)


def _arrange(values: Array, places: np.ndarray, shape: tuple[int, ...]) -> Array:
    if places.size and places[0] >= 0 and (np.diff(places) == 1).all():
        taken = values[places[0] : places[-1] + 1]
    else:
        taken = xp.where(places[:, None] >= 0, values[np.maximum(places, 0)], 0)
    return taken.reshape(*shape, values.shape[-1])


@stage
def _signed_tails(words: Array, counters: Array, like: Array) -> Array:
    """Tail probabilities in (0, 1/2] from 63 bits, negative for the lower half of a law."""
    # JAX's own uses of the same key count up from a high word of zero.
    high, low = keys.threefry((words[:1], words[1:]), (np.uint32(1 << 31), counters))
    fraction = (low.astype(like.dtype) + 0.5) * 2.0**-32
    tails = ((high & 0x7FFFFFFF).astype(like.dtype) + fraction) * 2.0**-32
    return xp.where(high >> 31 == 0, -tails, tails)


@stage
def _depth(tails: Array) -> Array:
    depth = xp.sqrt(xp.sqrt(-vector_log(abs(tails))))
    return xp.where(tails < 0, -depth, depth)


@stage
def _evaluate(depth: Array, counters: Array, table: Array) -> Array:
    def invert(depth: Array, table: Any) -> Array:
        x, lower = (abs(depth) - quantiles.CENTRE) * (1 / quantiles.HALF_WIDTH), depth < 0
        return polynomial([xp.where(lower, *halves) for halves in table], x)

    count, drawn = table.shape[2], counters != _ZERO
    parts = [xp.where(drawn[:count], xp.exp(invert(depth[:count], table)), 0)]
    if count < len(depth):
        gaussian = quantiles.normal().T.astype(depth.dtype)
        parts.append(xp.where(drawn[count:], invert(depth[count:], gaussian), 0))
    return xp.concatenate(parts)
