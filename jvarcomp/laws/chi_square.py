"""Laws that are weighted sums of chi-square laws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaincc
from scipy import special

from jvarcomp.backend.arrays import either, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.laws.base import Law, require_positive, sum_over

# Mixtures are padded to a multiple of this many components, so that they share a compilation.
_PADDING = 32


class _Mixture(NamedTuple):
    """T / scale has weight `atom` at zero and weight `weights[j]` on chi-square(`dfs[j]`)."""

    dfs: np.ndarray
    weights: np.ndarray
    scale: float
    atom: float

    def tails(self, t: Array) -> tuple[Array, Array]:
        limits = xp.finfo(t.dtype)
        half = xp.clip(t / (2 * self.scale), limits.tiny, limits.max)

        lower, upper = sum_over(_weighted_tails, half, self.dfs / 2, self.weights)
        return self.atom + lower, upper


def _skipping_zero(half: Array, shape: Array, weight: Array) -> tuple[Array, Array]:
    return jax.lax.cond(
        weight != 0,
        lambda: (weight * gammainc(shape, half), weight * gammaincc(shape, half)),
        lambda: (xp.zeros_like(half),) * 2,
    )


_weighted_tails = either(
    lambda half, shape, weight: [
        xp.where(weight != 0, weight * tail(shape, half), 0)
        for tail in (special.gammainc, special.gammaincc)
    ],
    _skipping_zero,
)


def _mixture(
    dfs: Sequence[float], weights: Sequence[float], scale: float, atom: float = 0.0
) -> _Mixture:
    padding = [0.0] * (-len(dfs) % _PADDING)
    return _Mixture(np.array([*dfs, *padding]), np.array([*weights, *padding]), scale, atom)


@jax.tree_util.register_static
@dataclass(frozen=True)
class ChiSquare(Law):
    """T / scale is chi-square on `df` degrees of freedom.

    Args:
        df: a positive number, not necessarily whole.
        scale: a positive multiplier, such as a Bartlett correction.
    """

    df: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        require_positive(df=self.df, scale=self.scale)

    def _form(self) -> _Mixture:
        return _mixture([float(self.df)], [1.0], float(self.scale))


@jax.tree_util.register_static
@dataclass(frozen=True)
class BoxExpansion(Law):
    """Box's second-order law: P(T / scale <= x) = G_df(x) + weight (G_{df+4}(x) - G_df(x)).

    G is the chi-square CDF. The expansion can leave [0, 1], so its tails are clipped.

    Args:
        df: the degrees of freedom of the leading term.
        weight: the coefficient of the second-order term, of either sign.
        scale: a positive multiplier, such as a Bartlett correction.
    """

    df: float
    weight: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        require_positive(df=self.df, scale=self.scale)
        if not math.isfinite(self.weight):
            raise Refusal(f"weight must be finite, got {self.weight}.")

    def _form(self) -> _Mixture:
        return _mixture([self.df, self.df + 4], [1 - self.weight, self.weight], float(self.scale))


@jax.tree_util.register_static
@dataclass(frozen=True)
class ChiBarSquare(Law):
    """Chi-square on j degrees of freedom with probability `weights[j]`; j = 0 is an atom at 0.

    Args:
        weights: probabilities that sum to 1, such as (0.5, 0.5) or those of `cone_weights`.
    """

    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        weights = tuple(map(float, self.weights))
        if not (all(w >= 0 for w in weights) and abs(math.fsum(weights) - 1) < 1e-6):
            raise Refusal(f"weights must be non-negative and sum to 1, got {weights}.")
        if not any(weights[1:]):
            raise Refusal("All the weight is at zero: give some to a positive df.")
        object.__setattr__(self, "weights", weights)

    @property
    def _atom(self) -> float:
        return self.weights[0] / math.fsum(self.weights)

    def _form(self) -> _Mixture:
        total = math.fsum(self.weights)
        weights = [w / total for w in self.weights[1:]]
        return _mixture([j + 1.0 for j in range(len(weights))], weights, 1.0, self._atom)
