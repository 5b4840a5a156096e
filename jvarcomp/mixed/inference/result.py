"""The result of any test of a mixed model, and the two tests that others come down to."""

import enum
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.laws.estimated_df import f_tail

# On fewer df a 95% limit is over 1e25 standard errors away, and is given as infinite.
_FEWEST_DF = 0.05


class NullLaw(enum.IntEnum):
    """Where a p-value came from. It is a number so that the members of a batch can differ."""

    EXACT = 0
    SATTERTHWAITE = 1
    KENWARD_ROGER = 2
    APPROXIMATE = 3
    SIMULATED = 4
    MIXTURE = 5
    BOOTSTRAP = 6
    ROBUST = 7
    CHI_SQUARE = 8

    @property
    def label(self) -> str:
        """Its name in reports and options."""
        return self.name.lower().replace("_", "-")


class TestResult(NamedTuple):
    """One test, or several along a last axis. A batch of fits adds a first axis.

    Attributes:
        statistic: an F ratio (for a t test, t squared) on `numerator_df` and `df`. If those are
            None it is minus twice a log likelihood ratio.
        law_index: a `NullLaw`, which `law` spells out.
        draws: how many draws a simulated p-value rests on, and otherwise 0.
        estimate, error, lower, upper: for t tests, the contrast, its standard error and its
            confidence limits.
    """

    statistic: Array
    pvalue: Array
    law_index: Array
    numerator_df: Any = None
    df: Any = None
    draws: Any = 0
    estimate: Any = None
    error: Any = None
    lower: Any = None
    upper: Any = None

    @property
    def law(self) -> Any:
        """The law's name, or an array of names."""
        return np.array([law.label for law in NullLaw], object)[np.asarray(self.law_index)]


def f_test(ratio: Array, numerator_df: Any, df: Any, law: Any = NullLaw.EXACT) -> TestResult:
    """The test that refers this ratio to the F law."""
    return TestResult(ratio, f_tail(ratio, numerator_df, df), xp.asarray(law), numerator_df, df)


def t_test(estimate: Array, error: Array, df: Array, law: Any, level: float | None) -> TestResult:
    """Student's tests of these estimates, with confidence limits (on NumPy) if there is a level."""
    result = f_test((estimate / error) ** 2, 1, df, law)._replace(estimate=estimate, error=error)
    if level is None:
        return result
    reach = error * xp.where(df < _FEWEST_DF, np.inf, special.stdtrit(df, (1 + level) / 2))
    return result._replace(lower=estimate - reach, upper=estimate + reach)
