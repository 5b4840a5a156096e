"""The tests of a fit's coefficients: which method is used, and which tests are exact.

A contrast is a row of weights on the coefficients (coefficients, responses), raveled.
"""

import functools
from typing import Any

import numpy as np
from scipy import special

from jvarcomp.backend.arrays import Array, on_numpy
from jvarcomp.core import checks
from jvarcomp.mixed.inference import bootstrap, small_sample
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.result import NullLaw, TestResult
from jvarcomp.mixed.inference.small_sample import Coefficients

EXACT = NullLaw.EXACT.label
METHODS = SATTERTHWAITE, KENWARD_ROGER = NullLaw.SATTERTHWAITE.label, NullLaw.KENWARD_ROGER.label
BOOTSTRAP = NullLaw.BOOTSTRAP.label
ALL_METHODS = *METHODS, BOOTSTRAP

FEW_DF = 6
"""On fewer df than this, no approximation holds its level (benchmarks/small_samples.py)."""


class FixedEffects:
    """Tests of the coefficients of one fit, or of a batch of fits.

    Args:
        df: "satterthwaite" gives lmerTest's numbers, at the model's own fit. "kenward-roger"
            gives pbkrtest's, at the REML fit. None gives exact tests where the design has them,
            and elsewhere Kenward and Roger's, unless the boundary would make those hardly ever
            reject: then Satterthwaite's. "bootstrap" corrects those of the default tests that
            are not exact, by so many `draws` for each p-value and for each confidence limit.
        exact: whether to look for exact tests. Say no if the fits have different rows.
    """

    def __init__(
        self,
        maximum: Maximum,
        df: str | None = None,
        *,
        exact: bool = True,
        draws: int | None = None,
        seed: int = 0,
    ) -> None:
        if df is not None:
            checks.choice("df", df, ALL_METHODS)
        self.df, self._own, self._may_be_exact = df, maximum, exact and df not in METHODS
        self._draws, self._seed = draws or bootstrap.DRAWS, seed
        self._maximum = maximum if df == SATTERTHWAITE else maximum.restricted
        self.is_averaged = maximum.estimator.solver.is_averaged
        if df == KENWARD_ROGER and self.is_averaged:
            raise checks.Refusal("this design is too large for kenward-roger: use satterthwaite")
        if df == KENWARD_ROGER and not self._maximum.has_inflation:
            raise checks.Refusal(
                "there are too many parameters for kenward-roger: use satterthwaite"
            )
        if df == BOOTSTRAP and self.is_averaged:
            raise checks.Refusal("this design is too large to bootstrap: use satterthwaite")
        self._adjusts = df != SATTERTHWAITE and self._maximum.has_inflation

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
                "estimate": contrasts @ expansion.coefficients,
                "error": small_sample.variances(contrasts, expansion.covariance) ** 0.5,
            }

        result = self._maximum.map(test, self._coefficients)
        if self.df == BOOTSTRAP:
            result = self._bootstrapped_rows(result, contrasts, ~exact, level)
        if self._own is self._maximum:
            return result
        return result._replace(**self._own.map(own, self._own.expansion))

    def f_test(self, contrasts: np.ndarray, exact: Array = None) -> TestResult:
        """All of these independent contrasts (k, coefficients) against zero.

        Args:
            exact: whether the design has an exact test of them, if that has been decided.
        """
        if exact is None:
            exact = self._exact_rows(contrasts).all()
            exact = exact and self._own.balance.has_exact_test(contrasts)

        def test(fitted: Coefficients) -> TestResult:
            return small_sample.f_test(fitted, contrasts, exact, self._forced_law)

        result = self._maximum.map(test, self._coefficients)
        if self.df != BOOTSTRAP or exact:
            return result
        simulated = self._bootstrap(contrasts).pvalues()
        pvalue, draws = bootstrap.corrected_pvalue(result.pvalue, simulated)
        law_index = np.full(pvalue.shape, NullLaw.BOOTSTRAP)
        return result._replace(pvalue=pvalue, law_index=law_index, draws=draws)

    def is_rough(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each t test rests on so few groups that no approximation is to be trusted."""
        return (self._expected_df(contrasts) < FEW_DF) & ~self._exact_rows(contrasts)

    @property
    def _forced_law(self) -> NullLaw | None:
        """The approximation for every inexact test, or None to choose one for each."""
        if not self._adjusts:
            return NullLaw.SATTERTHWAITE
        return NullLaw.KENWARD_ROGER if self.df == KENWARD_ROGER else None

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        return small_sample.coefficients(self._maximum, self._adjusts)

    def _bootstrap(self, contrasts: np.ndarray) -> bootstrap.NullBootstrap:
        def pvalue(replicate: Maximum) -> Array:
            return FixedEffects(replicate).f_test(contrasts, exact=False).pvalue

        return bootstrap.NullBootstrap(self._maximum, contrasts, pvalue, self._draws, self._seed)

    def _bootstrapped_rows(
        self, usual: TestResult, contrasts: np.ndarray, chosen: np.ndarray, level: float | None
    ) -> TestResult:
        """The `usual` t tests, with the p-values and the limits of the `chosen` ones corrected.

        Each limit inverts the test, with the variances fitted as if the usual limit were true.
        """
        pvalue, law_index, draws = usual.pvalue.copy(), usual.law_index.copy(), 0 * usual.law_index
        limits: Any = [None if x is None else x.copy() for x in (usual.lower, usual.upper)]
        for row in np.flatnonzero(chosen):
            null, at = self._bootstrap(contrasts[[row]]), (..., row)
            pvalue[at], draws[at] = bootstrap.corrected_pvalue(pvalue[at], null.pvalues())
            law_index[at] = NullLaw.BOOTSTRAP
            if level is None:
                continue
            for limit, sign in zip(limits, (1, -1), strict=True):
                tail = bootstrap.corrected_level(1 - level, null.pvalues(limit[at])) / 2
                quantile = np.where(tail == 0, -np.inf, special.stdtrit(usual.df[at], tail))
                limit[at] = usual.estimate[at] + sign * quantile * usual.error[at]
        return usual._replace(
            pvalue=pvalue, law_index=law_index, draws=draws, lower=limits[0], upper=limits[1]
        )

    def _expected_df(self, contrasts: np.ndarray) -> np.ndarray:
        df = functools.partial(small_sample.expected_df, contrasts=contrasts)
        return self._maximum.map(df, self._coefficients)

    def _exact_rows(self, contrasts: np.ndarray) -> np.ndarray:
        if not len(self._own.estimator.owners):  # The covariance is known, so each is a z test.
            return np.ones(len(contrasts), bool)
        # An exact test has whole df, so most unbalanced designs need not be probed.
        if not (self._may_be_exact and is_whole(self._expected_df(contrasts)).any()):
            return np.zeros(len(contrasts), bool)
        with on_numpy():
            return self._own.balance.is_exact(contrasts)
