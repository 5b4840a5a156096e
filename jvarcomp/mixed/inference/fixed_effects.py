"""The tests of a fit's coefficients: which method is used, and which tests are exact.

A contrast is a row of weights on the coefficients (coefficients, responses), raveled.
"""

import functools

import numpy as np

from jvarcomp.backend.arrays import Array, on_numpy
from jvarcomp.core import checks
from jvarcomp.mixed.inference import small_sample
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.result import NullLaw, TestResult
from jvarcomp.mixed.inference.small_sample import Coefficients

EXACT = NullLaw.EXACT.label
METHODS = SATTERTHWAITE, KENWARD_ROGER = NullLaw.SATTERTHWAITE.label, NullLaw.KENWARD_ROGER.label

FEW_DF = 6
"""On fewer df than this, no approximation holds its level (benchmarks/small_samples.py)."""


class FixedEffects:
    """Tests of the coefficients of one fit, or of a batch of fits.

    Args:
        df: "satterthwaite" gives lmerTest's numbers, at the model's own fit. "kenward-roger"
            gives pbkrtest's, at the REML fit. None gives exact tests where the design has them,
            and elsewhere Kenward and Roger's, unless the boundary would make those hardly ever
            reject: then Satterthwaite's.
        exact: whether to look for exact tests. Say no if the fits have different rows.
    """

    def __init__(self, maximum: Maximum, df: str | None = None, *, exact: bool = True) -> None:
        if df is not None:
            checks.choice("df", df, METHODS)
        self.df, self._own, self._may_be_exact = df, maximum, exact and df is None
        self._maximum = maximum if df == SATTERTHWAITE else maximum.restricted
        if df == KENWARD_ROGER and not self._maximum.has_inflation:
            raise checks.Refusal(
                "there are too many parameters for kenward-roger: use satterthwaite"
            )
        self.method = df or (KENWARD_ROGER if self._maximum.has_inflation else SATTERTHWAITE)

    def t_tests(self, contrasts: np.ndarray, level: float | None = 0.95) -> TestResult:
        """Each of the contrasts (k, coefficients) against zero, with an interval unless None.

        The `estimate` and `error` are those of the model's own fit. Under ML, the limits and the
        p-value are those of the REML fit all the same, unless `df` is "satterthwaite".
        """
        exact = self._exact_rows(contrasts)

        def test(fitted: Coefficients) -> TestResult:
            return small_sample.t_tests(fitted, contrasts, exact, self._forced_law, level)

        def own(expansion: Array) -> dict[str, Array]:
            return {
                "estimate": contrasts @ expansion.coefficients.reshape(-1),
                "error": small_sample.variances(contrasts, expansion.covariance) ** 0.5,
            }

        result = self._maximum.map(test, self._coefficients)
        if self._own is self._maximum:
            return result
        return result._replace(**self._own.map(own, self._own.expansion))

    def f_test(self, contrasts: np.ndarray, exact: Array = None) -> TestResult:
        """All of these independent contrasts (k, coefficients) against zero.

        Args:
            exact: whether the design has an exact test of them, if that has been decided.
        """
        if exact is None:
            exact = self._exact_rows(contrasts).all() and self._own.balance.share_error(contrasts)

        def test(fitted: Coefficients) -> TestResult:
            return small_sample.f_test(fitted, contrasts, exact, self._forced_law)

        return self._maximum.map(test, self._coefficients)

    def is_rough(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each t test rests on so few groups that no approximation is to be trusted."""
        return (self._expected_df(contrasts) < FEW_DF) & ~self._exact_rows(contrasts)

    @property
    def _forced_law(self) -> NullLaw | None:
        """The approximation for every inexact test, or None to choose one for each."""
        if self.method == SATTERTHWAITE:
            return NullLaw.SATTERTHWAITE
        return None if self.df is None else NullLaw.KENWARD_ROGER

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        return small_sample.coefficients(self._maximum, adjust=self.method == KENWARD_ROGER)

    def _expected_df(self, contrasts: np.ndarray) -> np.ndarray:
        df = functools.partial(small_sample.expected_df, contrasts=contrasts)
        return self._maximum.map(df, self._coefficients)

    def _exact_rows(self, contrasts: np.ndarray) -> np.ndarray:
        # An exact test has whole df, so most unbalanced designs need not be probed.
        if not (self._may_be_exact and is_whole(self._expected_df(contrasts)).any()):
            return np.zeros(len(contrasts), bool)
        with on_numpy():
            return self._own.balance.is_exact(contrasts)
