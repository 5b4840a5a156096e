"""Random keys and bits: JAX's default generator, bit for bit, in either namespace.

On NumPy a key is its two 32-bit words.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import either, on_jax, uses_numpy, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import with_lanes
from jvarcomp.core.checks import Refusal, described
from jvarcomp.linalg import polynomial, vector_log
from jvarcomp.sampling import quantiles


def key(seed: int) -> Any:
    """`jax.random.key` of a seed of up to 64 bits."""
    words = np.array(divmod(seed % 2**64, 2**32), np.uint32)
    return _wrap(words)


def require_key(key: Any) -> None:
    """Refuse a seed, a NumPy generator or anything else in a key's place."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == "uint32"
    ):
        given = described(key) if dtype is None else f"a value of type {dtype}"
        raise TypeError(f"expected a random key, such as jax.random.key(0), not {given}")


def key_words(key: Any) -> Array:
    """Two 32-bit words that stand for a key of any kind."""
    require_key(key)
    words = jax.random.key_data(key) if isinstance(key, jax.Array) else key
    if words.ndim != 1:
        raise Refusal(f"expected one random key, not an array of {words.shape[:-1]}: use vmap")
    if len(words) != 2:
        with on_jax():
            words = jax.random.bits(key, (2,), jnp.uint32)
    return xp.asarray(words)


def replicate_key(words: Array, index: Array) -> Any:
    """The key of one replicate, from `key_words` and an index of two words, high and low."""
    return _wrap(_replicate_words(words, index))


def fold_in(key: Any, number: int) -> Any:
    """`jax.random.fold_in`."""
    require_key(key)
    if not uses_numpy():
        return jax.random.fold_in(key, number)
    return _hash(key_words(key), xp.array([0, number], np.uint32))


def split(key: Any, count: int = 2) -> Any:
    """`jax.random.split`."""
    require_key(key)
    if not uses_numpy():
        return jax.random.split(key, count)
    return xp.stack(_bits(key_words(key), count), 1)


def normal(key: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    """`jax.random.normal`, to rounding. On a CPU, JAX's own hash and logarithm do not vectorise."""
    require_key(key)
    if not (uses_numpy() or _is_default(key, math.prod(shape), dtype)):
        return jax.random.normal(key, shape, dtype)
    uniform = _uniform(math.prod(shape), np.dtype(dtype))(key_words(key))
    return _normal_quantile(uniform).reshape(shape)


def _is_default(key: Any, count: int, dtype: Any) -> bool:
    """Whether JAX would take the bits that `_bits` gives."""
    is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
    in_reach = count < 2**32 and dtype in (np.float32, np.float64)
    return is_threefry and in_reach and jax.threefry_partitionable.value


@functools.lru_cache(64)
def _uniform(count: int, dtype: Any) -> Callable[[Array], Array]:
    """A function from a key's words to this many variates between -1 and 1."""

    @stage
    def draw(words: Array) -> Array:
        high, low = _bits(words, count)
        if dtype == np.float64:
            uniform = high.astype(dtype) * 2.0**-32 + (low >> 12).astype(dtype) * 2.0**-52
        else:
            uniform = ((high ^ low) >> 9).astype(dtype) * 2.0**-23
        least = np.nextafter(np.array(-1, dtype), np.array(0, dtype))
        return uniform * (1 - least) + least

    return draw


def _normal_quantile(x: Array) -> Array:
    """The normal variate whose two-sided probability is `x`."""
    if uses_numpy():
        from scipy.special import erfinv

        return math.sqrt(2) * erfinv(x)
    return _by_polynomial(x, _place(x)) if x.dtype == np.float64 else _by_xla(x)


_by_xla = stage(lambda x: math.sqrt(2) * jax.lax.erf_inv(x))
_place = stage(lambda x: quantiles.erfinv_argument(xp, -vector_log((1 - x) * (1 + x))))
_by_polynomial = stage(lambda x, place: x * polynomial(quantiles.erfinv().tolist(), place))


def threefry(key: tuple[Array, Array], counter: tuple[Any, Any]) -> tuple[Array, Array]:
    """The generator's hash. JAX's own CPU version is a loop that does not fuse."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = counter[0] + schedule[0], counter[1] + schedule[1]
    add, xor, join, left, right = _NUMPY_BITWISE if uses_numpy() else _LAX_BITWISE
    for block in range(5):
        for shift in (17, 29, 16, 24) if block % 2 else (13, 15, 26, 6):
            x = add(x, y)
            y = xor(x, join(left(y, np.uint32(shift)), right(y, np.uint32(32 - shift))))
        x = x + schedule[(block + 1) % 3]
        y = y + schedule[(block + 2) % 3] + np.uint32(block + 1)
    return x, y


_NUMPY_BITWISE: Any = np.add, np.bitwise_xor, np.bitwise_or, np.left_shift, np.right_shift
# These trace several times faster than the operators do.
_LAX_BITWISE: Any = (
    jax.lax.add,
    jax.lax.bitwise_xor,
    jax.lax.bitwise_or,
    jax.lax.shift_left,
    jax.lax.shift_right_logical,
)


def _wrap(words: Any) -> Any:
    return words if uses_numpy() else jax.random.wrap_key_data(words, impl="threefry2x32")


def _bits(words: Array, count: int) -> tuple[Array, Array]:
    return threefry((words[:1], words[1:]), (np.uint32(0), xp.arange(count, dtype=np.uint32)))


def _hash(words: Array, index: Array) -> Array:
    return xp.stack(threefry((words[0], words[1]), (index[0], index[1])))


_replicate_words = either(_hash, with_lanes(_hash, stage(_hash)))
