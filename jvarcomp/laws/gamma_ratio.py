"""Exact and approximate laws of statistics whose moments are a ratio of gamma functions."""

import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jvarcomp.backend.arrays import uses_numpy, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.laws.base import Law, require_count, require_positive
from jvarcomp.laws.chi_square import BoxExpansion, ChiSquare
from jvarcomp.laws.contours import Contours, Term, tabulate
from jvarcomp.sampling.quantiles import log_odds


def gamma_terms(sign: int, dimension: int, df: float, weight: float = 1) -> tuple[Term, ...]:
    """The terms (sign, (df - j) / 2, weight) for j < dimension. Join several with `+`.

    They are the moments of det(W)^weight for a Wishart matrix W.

    Args:
        sign: +1 for the numerator of a `GammaRatio`, or -1 for its denominator.
        dimension: the rows of W.
        df: its degrees of freedom, above dimension - 1.
        weight: the positive power of its determinant.

    Returns:
        A tuple of `dimension` terms, for `GammaRatio`.
    """
    if sign not in (1, -1):
        raise Refusal(f"sign must be +1 or -1, got {sign}.")
    require_count(dimension=dimension)
    if dimension == 0:
        return ()
    require_positive(weight=weight)
    if not dimension - 1 < df < math.inf:
        raise Refusal(
            f"Too few degrees of freedom: dimension {dimension} needs a finite number above "
            f"{dimension - 1}, got {df}. Use a larger sample or a smaller dimension."
        )
    return tuple((sign, (df - j) / 2, weight) for j in range(int(dimension)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class GammaRatio(Law):
    """The exact law of T = -scale log Lambda, where over the terms (e, a, b)

        E Lambda^h = product of [Gamma(a + b h) / (Gamma(a) b^(b h))]^e

    with each e = +1 or -1, and sum of e b = 0.

    Args:
        terms: the triples (e, a, b), which `gamma_terms` builds.
        scale: the positive multiplier of -log Lambda.
    """

    terms: tuple[Term, ...]
    scale: float

    def __post_init__(self) -> None:
        require_positive(scale=self.scale)
        for sign, shape, weight in self.terms:
            if sign not in (1, -1):
                raise Refusal(f"Each term's sign must be +1 or -1, got {sign}.")
            require_positive(shape=shape, weight=weight)
        terms = tuple((int(e), float(a), float(b)) for e, a, b in self.terms)
        object.__setattr__(self, "terms", terms)
        imbalance = math.fsum(e * b for e, _, b in terms)
        if abs(imbalance) > 1e-14 * sum(b for _, _, b in terms):
            raise Refusal(f"The terms' signed weights must sum to 0, got {imbalance}.")
        if self.df <= 0:
            raise Refusal(
                f"These terms leave {self.df:g} degrees of freedom, so there is nothing to test."
            )
        pole = min(a / b for _, a, b in self._net_terms)
        if sum(e for e, a, b in self._net_terms if a / b == pole) <= 0:
            raise Refusal(
                "These gamma terms are not the moments of any law: the smallest ratio of shape "
                "to weight must belong to the numerator."
            )

    @cached_property
    def _net_terms(self) -> tuple[Term, ...]:
        """Equal terms merged, so that a sign becomes a power; those that cancel are gone."""
        powers: Counter[tuple[float, float]] = Counter()
        for e, a, b in self.terms:
            powers[a, b] += e
        return tuple((e, a, b) for (a, b), e in sorted(powers.items()) if e)

    @property
    def df(self) -> float:
        """Degrees of freedom of the limiting chi-square law."""
        return math.fsum(e * part for e, a, _ in self.terms for part in (1, -2 * a))

    @cached_property
    def _box_coefficients(self) -> tuple[float, float]:
        # Rational arithmetic: in floats the Bernoulli polynomials of a large sample cancel badly.
        terms = [(e, Fraction(a), Fraction(b)) for e, a, b in self._net_terms]
        df = sum(e * (1 - 2 * a) for e, a, _ in terms)
        factor = -2 * sum(e * (a * a - a + Fraction(1, 6)) / b for e, a, b in terms) / Fraction(df)
        shifted = [(e, a - b * factor / 2, b) for e, a, b in terms]
        second = -sum(e * a * (a - 1) * (2 * a - 1) / (3 * b * b) for e, a, b in shifted)
        return float(factor), float(second)

    @property
    def bartlett_factor(self) -> float:
        """The M for which -M log Lambda is chi-square up to an error of order M^-2."""
        return self._box_coefficients[0]

    @property
    def second_order(self) -> float:
        """Box's gamma2: the term of order M^-2 is gamma2 (G_{df+4} - G_df) / M^2."""
        return self._box_coefficients[1]

    def laws(self) -> dict[str, Law]:
        """This law and its approximations by name, best first, all on the scale of T.

        "box" and "bartlett" are left out when the sample is so small that M <= 0.
        """
        laws: dict[str, Law] = {"exact": self}
        if (factor := self.bartlett_factor) > 0:
            laws["box"] = BoxExpansion(self.df, self.second_order / factor**2, self.scale / factor)
            laws["bartlett"] = ChiSquare(self.df, self.scale / factor)
        return laws | {"chi-square": ChiSquare(self.df)}

    def quantile(self, probability: ArrayLike) -> Array:
        """The smallest t >= 0 with cdf(t) >= probability; NaN outside [0, 1]."""
        if len(self._net_terms) != 2 or not _is_critical(probability):
            return super().quantile(probability)
        (power, shape, weight), (_, whole, _) = self._net_terms
        if power != 1:
            return super().quantile(probability)
        return self.scale * weight * np.log1p(_beta_odds(whole - shape, shape, probability))

    def _form(self) -> Contours:
        return tabulate(self._net_terms, self.df, float(self.scale))


def _is_critical(probability: Any) -> bool:
    """Whether this is one upper quantile on NumPy, which a study needs for each of its designs."""
    return uses_numpy() and isinstance(probability, float) and 0.5 < probability < 1


def _beta_odds(a: float, b: float, probability: Any) -> Any:
    """The odds of a beta law's upper quantile, in a hundredth of the time that `tabulate` takes."""
    return np.exp(-log_odds(b, a, np.array([1 - probability]))[0])


def wilks(dimension: int, error_df: float, hypothesis_df: float, scale: float) -> GammaRatio:
    """The law of -scale log(det E / det(E + H)) for independent Wishart matrices E and H.

    Args:
        dimension: the rows of each matrix, such as the number of responses.
        error_df: the degrees of freedom of E, above dimension - 1.
        hypothesis_df: those of H.
        scale: a positive multiplier; for a likelihood ratio, the sample's size.

    Returns:
        The exact law. Its `laws()` has the approximations too.
    """
    require_positive(dimension=dimension, hypothesis_df=hypothesis_df)
    error = gamma_terms(+1, dimension, error_df)
    return GammaRatio(error + gamma_terms(-1, dimension, error_df + hypothesis_df), scale)


class _VarianceRatio(NamedTuple):
    """log(1 + ratio T) has the tabulated law."""

    contours: Contours
    ratio: float

    def tails(self, t: Array) -> tuple[Array, Array]:
        return self.contours.tails(xp.log1p(self.ratio * t))


@jax.tree_util.register_static
@dataclass(frozen=True)
class FLaw(Law):
    """The law of a ratio of two independent mean squares with the same expectation.

    Args:
        numerator_df: the upper one's degrees of freedom, positive but not necessarily whole.
        denominator_df: the lower one's.
    """

    numerator_df: float
    denominator_df: float

    def __post_init__(self) -> None:
        require_positive(numerator_df=self.numerator_df, denominator_df=self.denominator_df)

    def quantile(self, probability: ArrayLike) -> Array:
        """The smallest t >= 0 with cdf(t) >= probability; NaN outside [0, 1]."""
        if not _is_critical(probability):
            return super().quantile(probability)
        above, below = self.numerator_df, self.denominator_df
        return below / above * _beta_odds(above / 2, below / 2, probability)

    def _form(self) -> _VarianceRatio:
        # Wilks's law in one dimension; JAX's incomplete beta loses digits in large samples.
        contours = wilks(1, self.denominator_df, self.numerator_df, 1.0)._form()
        return _VarianceRatio(contours, float(self.numerator_df / self.denominator_df))
