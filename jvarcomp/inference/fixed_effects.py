"""t and F tests of a mixed model's coefficients, right in small samples.

A contrast is a row of weights on the coefficients (coefficients, responses), raveled.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jvarcomp.core import checks
from jvarcomp.inference.balance import is_whole
from jvarcomp.inference.peak import Peak

EXACT, SATTERTHWAITE, KENWARD_ROGER = "exact", "satterthwaite", "kenward-roger"
METHODS = SATTERTHWAITE, KENWARD_ROGER


class TTests(NamedTuple):
    """Arrays (..., contrasts), but for the name of each contrast's `method`, (contrasts,).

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
    method: str


class FixedEffects:
    """Tests by one method for the degrees of freedom.

    Args:
        df: "satterthwaite" gives lmerTest's numbers, at the model's own fit. "kenward-roger"
            gives pbkrtest's, at the REML fit. None gives exact tests where the design has them,
            and elsewhere those of Kenward and Roger.
    """

    def __init__(self, peak: Peak, df: str | None = None) -> None:
        if df is not None:
            checks.choice("df", df, METHODS)
        self._own, self._seeks_exact = peak, df is None
        self._peak = peak if df == SATTERTHWAITE else peak.restricted
        self.method = df or (KENWARD_ROGER if self._peak.has_inflation else SATTERTHWAITE)
        if self.method == KENWARD_ROGER and not self._peak.has_inflation:
            raise checks.Refusal(
                "there are too many parameters for kenward-roger: use satterthwaite"
            )

    def t_tests(self, contrasts: np.ndarray, level: float | None = 0.95) -> TTests:
        """Each of the contrasts (k, coefficients) against zero, with an interval unless None."""
        centre, scale, df, exact = self._ratios(contrasts)
        reach = np.nan if level is None else scale * special.stdtrit(df, (1 + level) / 2)
        own = self._covariance if self._own is self._peak else self._own.expansion.covariance
        return TTests(
            _estimates(self._own, contrasts),
            np.sqrt(_along(contrasts, own)),
            df,
            centre - reach,
            centre + reach,
            2 * special.stdtr(df, -np.abs(centre) / scale),
            np.where(exact, EXACT, self.method).astype(object),
            scale,
        )

    def f_test(self, contrasts: np.ndarray) -> FTest:
        """All of these independent contrasts (k, coefficients) against zero."""
        count, peak = len(contrasts), self._peak
        # Rows with independent estimates of unit variance.
        _, spreads, turn = np.linalg.svd(_root(peak.expansion.covariance) @ contrasts.T, False)
        rows = (turn / spreads[..., None]) @ contrasts
        estimate = _estimates(peak, rows)
        slopes = rows[..., None, :, :] @ peak.expansion.slopes @ rows[..., None, :, :].mT
        _, scale, dfs, exact = self._ratios(contrasts)
        is_exact = exact.all() and peak.balance.share_error(contrasts)
        if is_exact or count == 1:
            change = scale[..., 0] ** 2 / _along(contrasts, peak.expansion.covariance)[..., 0]
            statistic, df = np.mean(estimate**2, -1) / change, dfs[..., 0]
        elif self.method == KENWARD_ROGER:
            weighted = np.linalg.solve(rows @ self._covariance @ rows.mT, estimate[..., None])
            factor, df = _kenward_roger(slopes, self._uncertainty)
            statistic = factor * np.mean(estimate * weighted[..., 0], -1)
        else:
            statistic = np.mean(estimate**2, -1)
            df = _pooled(_satterthwaite(slopes.diagonal(0, -2, -1), self._uncertainty))
        pvalue, method = special.fdtrc(count, df, statistic), EXACT if is_exact else self.method
        return FTest(statistic, (count, df), pvalue, method)

    def _ratios(self, contrasts: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each t ratio's numerator, denominator and df, and whether its law is exact."""
        peak = self._peak
        variance = _along(contrasts, peak.expansion.covariance)
        slopes = _along(contrasts, peak.expansion.slopes) / variance[..., None, :]
        square, df = _along(contrasts, self._covariance), _satterthwaite(slopes, self._uncertainty)
        exact = np.zeros(len(contrasts), bool)
        if self._seeks_exact:
            whole = _satterthwaite(slopes, peak.expected_covariance)
            if is_whole(whole).any():
                exact = peak.balance.is_exact(contrasts)
                change = 1 + np.sum(peak.step[..., None] * slopes, -2)
                # If that mean square is zero, only the pooled variance is left to go by.
                square = np.where(exact & (change > 1e-9), variance * change, square)
                df = np.where(exact, whole.round(), df)
        return _estimates(peak, contrasts), np.sqrt(square), df, exact

    @property
    def _uncertainty(self) -> np.ndarray:
        """The covariance of the estimated components."""
        is_observed = self.method == SATTERTHWAITE
        return self._peak.observed_covariance if is_observed else self._peak.expected_covariance

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        """Kenward and Roger add the cost of estimating the weights, and remove a bias as large."""
        expansion = self._peak.expansion
        if self.method == SATTERTHWAITE:
            return expansion.covariance
        cost = np.einsum("...ij,...ijab->...ab", self._uncertainty, expansion.inflation)
        return expansion.covariance + 2 * cost


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R'R = covariance, whatever the units."""
    units = np.sqrt(covariance.diagonal(0, -2, -1))[..., None, :]
    values, vectors = np.linalg.eigh(covariance / units / units.mT)
    return np.sqrt(values.clip(1e-30))[..., None] * vectors.mT * units


def _estimates(peak: Peak, contrasts: np.ndarray) -> np.ndarray:
    coefficients = np.asarray(peak.fit.params.coefficients)
    return (contrasts @ coefficients.reshape(*coefficients.shape[:-2], -1, 1))[..., 0]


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
