"""t and F tests of a mixed model's coefficients, right in small samples.

A contrast is a row of weights on the coefficients (coefficients, responses), raveled.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jvarcomp.core import checks
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.maximum import Maximum

EXACT, SATTERTHWAITE, KENWARD_ROGER = "exact", "satterthwaite", "kenward-roger"
METHODS = SATTERTHWAITE, KENWARD_ROGER

_FAINT, _PROPPED, _FEW_DF = 0.15, 1.5, 6


class TTests(NamedTuple):
    """Arrays (..., contrasts).

    `estimate` and `error` are those of the model's own fit. The limits and the p-value use `scale`,
    which is another error under ML, and for an exact test when a variance is estimated at zero.
    """

    estimate: np.ndarray
    error: np.ndarray
    df: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pvalue: np.ndarray
    method: np.ndarray
    scale: np.ndarray


class FTest(NamedTuple):
    """An F ratio, with the `df` of its numerator and denominator. A batch has one for each fit."""

    statistic: np.ndarray
    df: tuple[int, np.ndarray]
    pvalue: np.ndarray
    method: Any


class FixedEffects:
    """Tests of a fit's coefficients.

    Args:
        df: "satterthwaite" gives lmerTest's numbers, at the model's own fit. "kenward-roger"
            gives pbkrtest's, at the REML fit. None gives exact tests where the design has them,
            and elsewhere Kenward and Roger's. But theirs hardly ever reject if the boundary props
            up a contrast's variance and the random terms add little to it, so Satterthwaite's
            stand in there (benchmarks/small_samples.py).
    """

    def __init__(self, maximum: Maximum, df: str | None = None) -> None:
        if df is not None:
            checks.choice("df", df, METHODS)
        self._own, self.df, self._chooses = maximum, df, df is None
        self._maximum = maximum if df == SATTERTHWAITE else maximum.restricted
        self.method = df or (KENWARD_ROGER if self._maximum.has_inflation else SATTERTHWAITE)
        if self.method == KENWARD_ROGER and not self._maximum.has_inflation:
            raise checks.Refusal(
                "there are too many parameters for kenward-roger: use satterthwaite"
            )

    def t_tests(self, contrasts: np.ndarray, level: float | None = 0.95) -> TTests:
        """Each of the contrasts (k, coefficients) against zero, with an interval unless None."""
        maximum = self._maximum
        variance, slopes = self._variances(contrasts)
        plain = self._is_plain(slopes)
        square, df = variance, np.zeros(variance.shape)
        if not plain.all():
            square = np.where(
                plain, variance, np.maximum(variance, _along(contrasts, self._inflated))
            )
            df = _satterthwaite(slopes, maximum.expected_covariance)
        if plain.any():
            df = np.where(plain, _satterthwaite(slopes, maximum.observed_covariance), df)
        own = square if self._own is maximum else _along(contrasts, self._own.expansion.covariance)
        exact, change, whole = self._exact(contrasts, slopes)
        scale, df = np.sqrt(np.where(exact, variance * change, square)), np.where(exact, whole, df)
        centre = _estimates(maximum, contrasts)
        reach = np.nan if level is None else scale * special.stdtrit(df, (1 + level) / 2)
        return TTests(
            _estimates(self._own, contrasts),
            np.sqrt(own),
            df,
            centre - reach,
            centre + reach,
            2 * special.stdtr(df, -np.abs(centre) / scale),
            _names(exact, plain),
            scale,
        )

    def f_test(self, contrasts: np.ndarray) -> FTest:
        """All of these independent contrasts (k, coefficients) against zero."""
        count, maximum = len(contrasts), self._maximum
        # Rows with independent estimates of unit variance.
        _, spreads, turn = np.linalg.svd(_root(maximum.expansion.covariance) @ contrasts.T, False)
        rows = (turn / spreads[..., None]) @ contrasts
        estimate = _estimates(maximum, rows)
        slopes = rows[..., None, :, :] @ maximum.expansion.slopes @ rows[..., None, :, :].mT
        each, statistic = slopes.diagonal(0, -2, -1), np.mean(estimate**2, -1)
        plain = self._is_plain(each.mean(-1, keepdims=True))[..., 0]
        exact, change, whole = self._exact(contrasts, self._variances(contrasts)[1])
        df = whole[..., 0]
        if is_exact := exact.all() and maximum.balance.share_error(contrasts):
            statistic = statistic / change[..., 0]
        elif not plain.all():
            weighted = np.linalg.solve(rows @ self._inflated @ rows.mT, estimate[..., None])
            factor, df = _kenward_roger(slopes, maximum.expected_covariance)
            statistic = np.where(
                plain, statistic, factor * np.mean(estimate * weighted[..., 0], -1)
            )
        if plain.any() and not is_exact:
            df = np.where(plain, _pooled(_satterthwaite(each, maximum.observed_covariance)), df)
        pvalue = special.fdtrc(count, df, statistic)
        return FTest(statistic, (count, df), pvalue, _names(is_exact, plain)[()])

    def is_rough(self, contrasts: np.ndarray) -> np.ndarray:
        """Whether each t test rests on so few groups that no approximation is to be trusted."""
        slopes = self._variances(contrasts)[1]
        df = _satterthwaite(slopes, self._maximum.expected_covariance)
        return (df < _FEW_DF) & ~self._exact(contrasts, slopes)[0]

    def _variances(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each contrast's, and the slopes of its logarithm, (..., entries, k)."""
        variance = _along(contrasts, self._maximum.expansion.covariance)
        return variance, _along(contrasts, self._maximum.expansion.slopes) / variance[..., None, :]

    def _is_plain(self, slopes: np.ndarray) -> np.ndarray:
        """Whether each variance with these slopes is left to Satterthwaite's method."""
        maximum, errors = self._maximum, self._maximum.blocks[-1].places
        # A variance is homogeneous in the components, so that these parts add up to one.
        share = 1 - np.sum((maximum.coordinates[..., None] * slopes)[..., errors, :], -2)
        is_propped = _PROPPED * self._unbounded(slopes) < 1
        return ((share < _FAINT) & is_propped & self._chooses) | (self.method == SATTERTHWAITE)

    def _unbounded(self, slopes: np.ndarray) -> np.ndarray:
        """What each variance would be with no boundary, over what it is."""
        return 1 + np.sum(self._maximum.step[..., None] * slopes, -2)

    def _exact(self, contrasts: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether each has an exact test; its mean square over the fitted variance; and its df."""
        maximum, exact = self._maximum, np.zeros(len(contrasts), bool)
        df = _satterthwaite(slopes, maximum.expected_covariance)
        if self._chooses and is_whole(df).any():
            exact = maximum.balance.is_exact(contrasts)
        change = self._unbounded(slopes)
        # If that mean square is zero, only the pooled variance is left to go by.
        return exact, np.where(change > 1e-9, change, 1), df.round()

    @functools.cached_property
    def _inflated(self) -> np.ndarray:
        """Kenward and Roger add the cost of estimating the weights, and remove a bias as large."""
        expansion, spread = self._maximum.expansion, self._maximum.expected_covariance
        return expansion.covariance + 2 * np.einsum(
            "...ij,...ijab->...ab", spread, expansion.inflation
        )


def _names(exact: Any, plain: np.ndarray) -> np.ndarray:
    return np.array([KENWARD_ROGER, SATTERTHWAITE, EXACT], object)[np.where(exact, 2, plain), ...]


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R'R = covariance, whatever the units."""
    units = np.sqrt(covariance.diagonal(0, -2, -1))[..., None, :]
    values, vectors = np.linalg.eigh(covariance / units / units.mT)
    return np.sqrt(values.clip(1e-30))[..., None] * vectors.mT * units


def _estimates(maximum: Maximum, contrasts: np.ndarray) -> np.ndarray:
    coefficients = np.asarray(maximum.fit.params.coefficients)
    return (contrasts @ coefficients.reshape(*np.shape(maximum.fit.loglik), -1, 1))[..., 0]


def _along(contrasts: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.sum(contrasts @ matrices * contrasts, -1)


@np.errstate(divide="ignore")
def _satterthwaite(slopes: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The df of chi-squares as uncertain as variances whose logarithms have these slopes."""
    return 2 / np.sum(spread @ slopes * slopes, -2)


@np.errstate(divide="ignore")
def _pooled(dfs: np.ndarray) -> np.ndarray:
    """The df of the F ratio with the same mean as an average of squared t ratios."""
    matched = np.where(dfs.min(-1) <= 2, 2, 2 + 1 / np.mean(1 / (dfs - 2), -1))
    return np.where(np.ptp(dfs, -1) < 1e-8 * dfs.mean(-1), dfs.mean(-1), matched)


@np.errstate(divide="ignore", invalid="ignore")
def _kenward_roger(slopes: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor and the df that give a Wald ratio the mean and variance of an F ratio.

    `slopes` (..., entries, k, k) are the derivatives of a covariance that is the identity.
    """
    k, traces = slopes.shape[-1], np.trace(slopes, axis1=-2, axis2=-1)
    flat = slopes.reshape(*slopes.shape[:-2], -1)
    a1, a2 = (np.sum(spread @ x * x, (-2, -1)) for x in (traces[..., None], flat))
    b, g = (a1 + 6 * a2) / (2 * k), ((k + 1) * a1 - (k + 4) * a2) / ((k + 2) * a2)
    c1, c2, c3 = np.array([g, k - g, k + 2 - g]) / (3 * k + 2 * (1 - g))
    shape = ((1 - a2 / k) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
    df = 4 + (k + 2) / (shape - 1)
    # With one error stratum those formulas give the plain ratio, or 0 / 0 on 2 or 4 df. It also
    # stands in where the df are so few that the ratio has no moments to match.
    is_plain = (np.abs(a1 - k * a2) < 1e-9 * a1) | (a2 >= k) | ~(df > 2)
    return np.where(is_plain, 1, df * (1 - a2 / k) / (df - 2)), np.where(is_plain, 2 * k / a2, df)
