"""Wilks's law as the models meet it, with its form as an F ratio."""

import math
from typing import NamedTuple

from jax import Array

from jvarcomp.backend.arrays import suited_to, xp
from jvarcomp.laws import GammaRatio, wilks


class FStatistic(NamedTuple):
    """A variance ratio and its degrees of freedom, and whether F is exactly Wilks's law."""

    value: Array
    numerator_df: float
    denominator_df: float
    exact: bool


class Wilks(NamedTuple):
    """The law of `-scale log(det E / det(E + H))`.

    The F form is Rao's. It is exact if `dimension` or `hypothesis_df` is at most 2.
    """

    dimension: int
    error_df: int
    hypothesis_df: int
    scale: float

    def law(self) -> GammaRatio:
        return wilks(*self)

    def f_law(self) -> GammaRatio:
        """The F form, as a law of the same statistic."""
        power, numerator_df, denominator_df = self._rao()
        return wilks(1, denominator_df, numerator_df, self.scale * power)

    def f_statistic(self, statistic: Array) -> FStatistic:
        power, numerator_df, denominator_df = self._rao()
        with suited_to(statistic):
            ratio = xp.expm1(xp.asarray(statistic) / (self.scale * power))
        value, exact = (
            ratio * denominator_df / numerator_df,
            min(self.dimension, self.hypothesis_df) <= 2,
        )
        return FStatistic(value, numerator_df, denominator_df, exact)

    def _rao(self) -> tuple[float, float, float]:
        """The root of the ratio of determinants that is close to a beta variate, and its df."""
        d, e, h, _ = self
        power = math.sqrt((d * d * h * h - 4) / (d * d + h * h - 5)) if d * d + h * h > 5 else 1.0
        return power, float(d * h), (e + h - (d + h + 1) / 2) * power - d * h / 2 + 1
