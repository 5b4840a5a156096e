"""Roots of random matrices, drawn without the matrices.

The bidiagonal models of Dumitriu and Edelman (Laguerre) and of Edelman and Sutton (Jacobi)
need `2 size - 1` variates where the matrices need about `size^2`.
"""

import functools
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import bidiagonal_roots
from jvarcomp.sampling import variates


class WishartRoots(Pytree):
    """The nonzero roots of a standard Wishart matrix, and an independent chi-square variate."""

    plan: variates.Plan = leaf()

    def draw(self, key: Array, dtype: Any) -> tuple[Array, Array]:
        diagonal, beside, extra = self.plan.draw(key, dtype)
        return xp.maximum(bidiagonal_roots(diagonal, beside), 0), extra


@functools.lru_cache(256)
def wishart_roots(size: int, df: int, extra_df: int) -> WishartRoots:
    size, df = min(size, df), max(size, df)
    steps = np.arange(size)
    dfs = ((df - steps).tolist(), (size - steps[1:]).tolist(), extra_df)
    return WishartRoots(variates.plan(*map(variates.chi_square, dfs)))


class RatioRoots(Pytree):
    """The nonzero roots of one standard Wishart matrix in the metric of another, descending."""

    plan: variates.Plan = leaf()

    def draw(self, key: Array, dtype: Any) -> Array:
        main, side = self.plan.draw(key, dtype)
        if len(main) == 1:
            return main
        diagonal = main / ((1 + main) * xp.concatenate([xp.ones(1, dtype), 1 + side]))
        shares = bidiagonal_roots(diagonal, side / ((1 + side) * (1 + main[:-1])))
        return xp.maximum(shares, 0) / xp.maximum(1 - shares, xp.finfo(dtype).eps)


@functools.lru_cache(256)
def ratio_roots(size: int, df: int, error_df: int) -> RatioRoots:
    if df < size:
        size, df, error_df = df, size, error_df + df - size
    main = [(df - i, error_df - i) for i in range(size)]
    side = [(size - i, df + error_df - size + 1 - i) for i in range(1, size)]
    return RatioRoots(variates.plan(*map(variates.chi_square_ratio, (main, side))))
