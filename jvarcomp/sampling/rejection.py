"""Chi-square and Wishart variates whose degrees of freedom are arrays, and may differ in a batch.

`variates` is faster, but fits a table for each number of degrees of freedom beforehand.
"""

from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, while_loop, xp
from jvarcomp.sampling import keys


def chi_square(key: Any, df: Array) -> Array:
    """A variate for each of some whole numbers, given as floats. Zero or less gives zero.

    This is Marsaglia and Tsang's method for the gamma law, which accepts 19 trials in 20 or more.
    """
    centre = xp.maximum(df, 2) / 2 - 1 / 3

    def attempt(state: tuple[Any, Array]) -> tuple[Any, Array]:
        key, found = state
        key, own = keys.split(key)
        normal, *pair = keys.normal(own, (3, *df.shape), df.dtype)
        exponential = (pair[0] ** 2 + pair[1] ** 2) / 2
        step = normal / (9 * centre) ** 0.5
        log_ratio = normal**2 / 2 + centre * (3 * xp.log1p(step) - step * (3 + step * (3 + step)))
        # A step below -1 gives NaN, and so is rejected.
        trial = xp.where(-exponential < log_ratio, 2 * centre * (1 + step) ** 3, -1)
        return key, xp.where(found < 0, xp.where(df < 1.5, normal**2, trial), found)

    start = xp.where(df > 0.5, -1, 0).astype(df.dtype)
    key = xp.asarray(keys.split(key, 1)[0])
    return while_loop(lambda state: (state[1] < 0).any(), attempt, (key, start))[1]


def bartlett(normal: Array, squares: Array, df: Array) -> Array:
    """(count, size, size), lower triangular factors of standard Wishart matrices.

    Args:
        normal: (count, size, size), standard normal variates.
        squares: (count, size), chi-square variates with `df` less 0, 1, 2, ... degrees of freedom.
        df: (count,). A matrix is singular if that is less than its size.
    """
    size = normal.shape[1]
    within_rank = np.arange(size, dtype=df.dtype)[None, None] + 0.5 < df[:, None, None]
    below = xp.where(np.tri(size, k=-1, dtype=bool)[None] & within_rank, normal, 0)
    return below + squares[:, None] ** 0.5 * np.eye(size, dtype=normal.dtype)[None]
