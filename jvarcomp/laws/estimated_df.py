"""Satterthwaite's degrees of freedom, and tails whose degrees of freedom differ within a batch."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.special
from scipy import special

from jvarcomp.backend.arrays import Array, either, xp

# JAX's incomplete beta loses a digit for each digit of the df, and by here F is chi-square.
_MOST_DF = 1e8


def satterthwaite_df(gradients: Array, covariance: Array) -> Array:
    """The df (m,) of the chi-squares that are as uncertain as m estimated variances.

    Args:
        gradients: (k, m), those of the variances' logarithms in k parameters.
        covariance: (k, k), that of the parameters' estimates.
    """
    return 2 / ((covariance @ gradients) * gradients).sum(0)


def df_of_sums(parts: Array, dfs: Any, sums: Array = None) -> Array:
    """`satterthwaite_df` of m sums, whose `parts` (k, m) are multiples of k mean squares.

    The mean squares are independent, on `dfs` (k,). Other `sums` (m,) may stand in for the plain.
    """
    sums = parts.sum(0) if sums is None else sums
    return satterthwaite_df(parts / sums[None], xp.diag(2 / xp.asarray(dfs, parts.dtype)))


def f_tail(statistic: Array, numerator_df: Any, df: Any) -> Array:
    """P(F >= statistic), elementwise, with `df` in the denominator, which may be infinite."""
    return either(_f_tail, _traced_f_tail)(numerator_df, df, statistic)


def chi_square_tail(statistic: Array, df: Any) -> Array:
    """P(chi-square >= statistic), elementwise."""
    return either(special.gammaincc, jax.scipy.special.gammaincc)(df / 2, statistic / 2)


def _f_tail(numerator_df: Any, df: Any, statistic: Array) -> Array:
    tail = special.fdtrc(numerator_df, df, statistic)
    return xp.where(df == xp.inf, chi_square_tail(numerator_df * statistic, numerator_df), tail)


def _traced_f_tail(numerator_df: Any, df: Any, statistic: Array) -> Array:
    df = jnp.minimum(df, _MOST_DF)
    return jax.scipy.special.betainc(df / 2, numerator_df / 2, df / (df + numerator_df * statistic))
