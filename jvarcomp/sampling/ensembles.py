"""Roots of random matrices, drawn without the matrices.

The bidiagonal models of Dumitriu and Edelman (Laguerre) and of Edelman and Sutton (Jacobi)
need `2 size - 1` variates where the matrices need about `size^2`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.linalg.tridiagonal import bidiagonal_roots
from jvarcomp.sampling import variates


def wishart_roots(key: Array, dtype: Any, size: int, df: int, extra_df: int) -> tuple[Array, Array]:
    """The nonzero roots of a standard Wishart matrix, and an independent chi-square variate."""
    size, df = min(size, df), max(size, df)
    steps = np.arange(size)
    dfs = ((df - steps).tolist(), (size - steps[1:]).tolist(), extra_df)
    diagonal, beside, extra = variates.draw(key, dtype, *map(variates.chi_square, dfs))
    return jnp.maximum(bidiagonal_roots(diagonal, beside), 0), extra


def ratio_roots(key: Array, dtype: Any, size: int, df: int, error_df: int) -> Array:
    """The nonzero roots of one standard Wishart matrix in the metric of another, descending."""
    if df < size:
        size, df, error_df = df, size, error_df + df - size
    steps = range(size)
    main, side = variates.draw(
        key,
        dtype,
        variates.chi_square_ratio([(df - i, error_df - i) for i in steps]),
        variates.chi_square_ratio([(size - i, df + error_df - size + 1 - i) for i in steps[1:]]),
    )
    if size == 1:
        return main
    diagonal = main / ((1 + main) * jnp.concatenate([jnp.ones(1, dtype), 1 + side]))
    shares = bidiagonal_roots(diagonal, side / ((1 + side) * (1 + main[:-1])))
    return jnp.maximum(shares, 0) / jnp.maximum(1 - shares, jnp.finfo(dtype).eps)
