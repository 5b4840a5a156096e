"""Let `vmap` choose a kernel that keeps the batch on the last axis, where XLA vectorises it.

In such a kernel each entry of a matrix is a vector of *lanes*, one lane a problem.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jvarcomp.backend.arrays import either, floats, uses_numpy
from jvarcomp.backend.batching import stage, with_batch_rule

MAX_SIZE = 8
"""The largest matrix whose algebra is faster unrolled on lanes than in LAPACK."""


def with_lanes(single: Callable[..., Any], lanes: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is `single` on one problem and `lanes` under `vmap`.

    `lanes` takes and returns arrays with one more axis, the last. Derivatives are those
    of `single`.
    """

    def batch(count: int, mapped: list[bool], *arrays: Array) -> Any:
        whole = [
            x if m else lax.broadcast(x, (count,)) for x, m in zip(arrays, mapped, strict=True)
        ]
        results = lanes(*(jnp.moveaxis(x, 0, -1) for x in whole))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    return with_batch_rule(single, batch)


def tuned(
    single: Callable[..., Any], lanes: Callable[..., Any], numpy: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`with_lanes` for arrays up to `MAX_SIZE`, and `single` for larger ones.

    On NumPy it is `single` too, unless that is not written in `xp` and `numpy` is given.
    """
    small = jax.jit(with_lanes(single, lanes))

    def choose(*arrays: Array) -> Any:
        if uses_numpy():
            return (numpy or single)(*arrays)
        fits = all(0 < size <= MAX_SIZE for x in arrays for size in x.shape)
        dtype = floats(*arrays)
        return (small if fits else single)(*(jnp.asarray(x, dtype) for x in arrays))

    return choose


settle = either(lambda array: array, with_lanes(lambda array: array, stage(lambda array: array)))
"""The identity. Under `vmap` its argument is computed on lanes, and once for all its uses."""
