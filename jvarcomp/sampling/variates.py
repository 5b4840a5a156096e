"""Normal, chi-square and Wishart variates from one key, in a few passes over a batch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.lanes import stage, with_lanes
from jvarcomp.linalg.elementary import polynomial, threefry, vector_log
from jvarcomp.linalg.factors import matmul, square
from jvarcomp.sampling import quantiles


class Variates(NamedTuple):
    """An array of independent variates, described for `draw`.

    `laws` lists each variate's quantile polynomial and whether that gives its logarithm.
    `places` holds, for each entry of the array, a position in that list, or -1 for a zero.
    """

    laws: list[tuple[np.ndarray, bool]]
    places: np.ndarray


def normal(*shape: int) -> Variates:
    """Standard normal variates."""
    size = math.prod(shape)
    return Variates([(quantiles.normal(), False)] * size, np.arange(size).reshape(shape))


def chi_square(df: float | Sequence[float]) -> Variates:
    """A chi-square variate for each number of degrees of freedom; 0 gives zero."""
    dfs = np.asarray(df, float)
    laws = [(quantiles.log_chi_square(x), True) for x in dfs[dfs > 0].tolist()]
    return Variates(laws, np.where(dfs > 0, np.cumsum(dfs > 0).reshape(dfs.shape) - 1, -1))


def chi_square_ratio(dfs: Sequence[tuple[float, float]]) -> Variates:
    """One chi-square variate over another, for each pair of degrees of freedom."""
    return Variates([(quantiles.log_ratio(*pair), True) for pair in dfs], np.arange(len(dfs)))


def bartlett(df: int, size: int) -> Variates:
    """The lower triangular factor of a standard Wishart matrix, singular if `df < size`."""
    laws: list[tuple[Any, bool]] = []
    places = np.full((size, size), -1)
    for column in range(min(df, size)):
        places[column:, column] = len(laws) + np.arange(size - column)
        laws.append((quantiles.log_chi_square(df - column) / 2, True))
        laws += normal(size - column - 1).laws
    return Variates(laws, places)


def wishart(root: Array, factor: Array) -> Array:
    """The Wishart matrix with scale `root root'`, from a `bartlett` factor."""
    return square(matmul(root, factor))


def draw(key: Array, dtype: Any, *requests: Variates) -> list[Array]:
    """One array for each request, all independent. Ask for all that a key gives at once."""
    laws = [law for request in requests for law in request.laws]
    starts = np.cumsum([0, *(len(request.laws) for request in requests)])
    table = np.zeros((max(law[0].shape[1] for law in laws), 2, len(laws), 1), dtype)
    for index, (coefficients, _) in enumerate(laws):
        table[: coefficients.shape[1], :, index, 0] = coefficients.T
    logarithmic = np.array([law[1] for law in laws])[:, None]

    def arrange(values: Array, places: np.ndarray, start: int) -> Array:
        if np.array_equal(places.ravel(), np.arange(places.size)):
            return values[start : start + places.size].reshape(*places.shape, values.shape[-1])
        taken = values[np.clip(places + start, 0, len(values) - 1)]
        return jnp.where(places[..., None] >= 0, taken, 0)

    def on_lanes(words: Array) -> list[Array]:
        tails = _signed_tails(words, np.zeros((len(laws), 1), dtype))
        values = _evaluate(_depth(tails), table, logarithmic)
        return [
            arrange(values, x.places, start) for x, start in zip(requests, starts, strict=False)
        ]

    def single(words: Array) -> list[Array]:
        return [x[..., 0] for x in on_lanes(words[:, None])]

    return with_lanes(single, on_lanes)(key_words(key))


def key_words(key: Array) -> Array:
    """Two 32-bit words that stand for a key of any kind."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"expected one random key, not an array of {words.shape[:-1]}: use vmap")
    return words if len(words) == 2 else jax.random.bits(key, (2,), jnp.uint32)


def replicate_key(words: Array, index: Array) -> Array:
    """The key of one replicate, from `key_words` and an index of two words, high and low."""
    return jax.random.wrap_key_data(_replicate_words(words, index), impl="threefry2x32")


def _hash(words: Array, index: Array) -> Array:
    return jnp.stack(threefry((words[0], words[1]), (index[0], index[1])))


_replicate_words = with_lanes(_hash, stage(_hash))


@stage
def _signed_tails(words: Array, like: Array) -> Array:
    """Tail probabilities in (0, 1/2] from 63 bits, negative for the lower half of a law."""
    counters = lax.broadcasted_iota(jnp.uint32, like.shape, 0)
    # JAX's own uses of the same key count up from a high word of zero.
    high, low = threefry((words[:1], words[1:]), (np.uint32(1 << 31), counters))
    fraction = (low.astype(like.dtype) + 0.5) * 2.0**-32
    tails = ((high & 0x7FFFFFFF).astype(like.dtype) + fraction) * 2.0**-32
    return jnp.where(high >> 31 == 0, -tails, tails)


@stage
def _depth(tails: Array) -> Array:
    depth = jnp.sqrt(jnp.sqrt(-vector_log(abs(tails))))
    return jnp.where(tails < 0, -depth, depth)


@stage
def _evaluate(depth: Array, table: Array, logarithmic: Array) -> Array:
    x = (abs(depth) - quantiles.CENTRE) * (1 / quantiles.HALF_WIDTH)
    values = polynomial([jnp.where(depth < 0, *halves) for halves in table], x)
    return jnp.where(logarithmic, jnp.exp(values), values)
