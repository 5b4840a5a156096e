"""Exact, Satterthwaite's, and Kenward and Roger's tests of coefficients (docs/methods.md).

The tests are pure functions of one fit's `Coefficients`, in `xp`, so they batch and compile.
There are `p` coefficients, and `k` coordinates of the covariance parameters.
"""

from typing import Any, NamedTuple

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.laws.estimated_df import satterthwaite_df
from jvarcomp.mixed.inference import result
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.result import NullLaw, TestResult

# Kenward and Roger's test hardly ever rejects if two things hold of a contrast's variance: the
# random terms make up less than the first share of it, and the boundary holds it above its
# unconstrained estimate by more than the second factor. Both come from the sizes that
# benchmarks/small_samples.py measures.
_SMALL_SHARE_OF_TERMS, _RAISED_BY_BOUNDARY = 0.15, 1.5

# A mean square this small beside the fitted variance is zero, as rounded data can make it.
_ZERO_MEAN_SQUARE = 1e-9


class Coefficients(NamedTuple):
    """One fit's coefficients, and how uncertain their covariance `Phi` is.

    Attributes:
        estimate, covariance: (p,), and `Phi` (p, p).
        adjusted: Kenward and Roger's `Phi_A` (p, p), or None.
        derivatives: (k, p, p), those of `Phi`.
        step: (k,), a step of Fisher scoring from the fit that ignores the boundary.
        of_errors: (k,), the coordinates of the errors' covariance, with zeros for the terms'.
        expected, observed: (k, k), the coordinates' covariance by each kind of information.
        preferred: the one that Kenward and Roger's method uses. That is the expected, as in
            pbkrtest, or with structured errors the observed, as in mmrm.
    """

    estimate: Array
    covariance: Array
    adjusted: Any
    derivatives: Array
    step: Array
    of_errors: Array
    expected: Array
    observed: Array
    preferred: Array


def coefficients(maximum: Maximum, adjust: bool) -> Coefficients:
    """Those of a fit, or of a batch, with Kenward and Roger's covariance if asked to `adjust`."""
    residual = maximum.model.residual
    has_structure = residual is not None and residual.structure != "known"

    def collect(expansion: Any, uncertainty: Any, step: Array) -> Coefficients:
        coordinates, expected, observed = uncertainty
        preferred = observed if has_structure else expected
        adjusted = None
        if adjust:
            # Estimating the weights adds this to the variance, and biases Phi by as much again.
            added = xp.einsum("ij,ijab->ab", preferred, expansion.inflation)
            adjusted = expansion.covariance + 2 * added
        return Coefficients(
            expansion.coefficients,
            expansion.covariance,
            adjusted,
            expansion.slopes,
            step,
            xp.where(maximum.estimator.owners == len(maximum.model.terms), coordinates, 0),
            expected,
            observed,
            preferred,
        )

    expansion = maximum.inflated_expansion() if adjust else maximum.expansion
    return maximum.map(collect, expansion, maximum.uncertainty, maximum.step)


def t_tests(
    fitted: Coefficients, contrasts: Array, exact: Array, law: NullLaw | None, level: float | None
) -> TestResult:
    """Each of the contrasts (m, p) against zero.

    Args:
        exact: (m,), whether the design has an exact test of each.
        law: the approximation for the others, or None to choose for each.
        level: that of the confidence limits, or None for no limits.
    """
    variance, gradients = variances_and_gradients(fitted, contrasts)
    is_satterthwaite = _uses_satterthwaite(fitted, gradients, law)
    square, df = variance, satterthwaite_df(gradients, fitted.observed)
    if fitted.adjusted is not None:
        df = xp.where(is_satterthwaite, df, satterthwaite_df(gradients, fitted.preferred))
        # Only an indefinite information, or rounding, could make `Phi_A` the smaller.
        adjusted = xp.maximum(variance, variances(contrasts, fitted.adjusted))
        square = xp.where(is_satterthwaite, variance, adjusted)
    # On the boundary, an exact test's mean square is not the fitted variance.
    scale = xp.where(exact, variance * _mean_square_ratio(fitted, gradients), square) ** 0.5
    df = xp.where(exact, xp.rint(satterthwaite_df(gradients, fitted.expected)), df)
    law_index = _law_index(exact, is_satterthwaite)
    tests = result.t_test(contrasts @ fitted.estimate, scale, df, law_index, level)
    return tests._replace(error=square**0.5)


def f_test(fitted: Coefficients, contrasts: Array, exact: Array, law: NullLaw | None) -> TestResult:
    """All of the independent contrasts (m, p) against zero. `exact` is one flag."""
    exact = exact | (len(fitted.step) == 0)  # With a known covariance, F is chi-square.
    count, rows = len(contrasts), _whitened(contrasts, fitted.covariance)
    estimate = rows @ fitted.estimate
    derivatives = rows[None] @ fitted.derivatives @ rows.T[None]
    gradients = xp.diagonal(derivatives, 0, 1, 2)
    average = gradients.mean(1, keepdims=True)
    is_satterthwaite = _uses_satterthwaite(fitted, average, law)[0]
    ratio = wald = (estimate**2).mean()
    df = _pooled_df(satterthwaite_df(gradients, fitted.observed))
    if fitted.adjusted is not None:
        weighted = xp.linalg.solve(rows @ fitted.adjusted @ rows.T, estimate[:, None])[:, 0]
        factor, matched_df = _kenward_roger(derivatives, fitted.preferred)
        ratio = xp.where(is_satterthwaite, wald, factor * (estimate * weighted).mean())
        df = xp.where(is_satterthwaite, df, matched_df)
    ratio = xp.where(exact, wald / _mean_square_ratio(fitted, average)[0], ratio)
    df = xp.where(exact, xp.rint(satterthwaite_df(average, fitted.expected)[0]), df)
    return result.f_test(ratio, count, df, _law_index(exact, is_satterthwaite))


def noncentral(known: Coefficients, contrasts: Array) -> tuple[Array, int, Array]:
    """The noncentrality and the two df of the F ratio, if these are the true parameters."""
    rows = _whitened(contrasts, known.covariance)
    derivatives = rows[None] @ known.derivatives @ rows.T[None]
    _, df = _kenward_roger(derivatives, known.expected)
    return ((rows @ known.estimate) ** 2).sum(), len(rows), df


def expected_df(fitted: Coefficients, contrasts: Array) -> Array:
    """Satterthwaite's df (m,) for each contrast, by the expected information."""
    return satterthwaite_df(variances_and_gradients(fitted, contrasts)[1], fitted.expected)


def variances(contrasts: Array, covariance: Array) -> Array:
    """The variance (m,) of each contrast. A stack of covariances (k, p, p) gives (k, m)."""
    contrasts = contrasts[(None,) * (covariance.ndim - 2)]
    return ((contrasts @ covariance) * contrasts).sum(-1)


def variances_and_gradients(fitted: Coefficients, contrasts: Array) -> tuple[Array, Array]:
    """Each contrast's variance (m,), and the gradient of its logarithm (k, m)."""
    variance = variances(contrasts, fitted.covariance)
    return variance, variances(contrasts, fitted.derivatives) / variance[None]


def _law_index(exact: Array, is_satterthwaite: Array) -> Array:
    approximate = xp.where(is_satterthwaite, NullLaw.SATTERTHWAITE, NullLaw.KENWARD_ROGER)
    return xp.where(exact, NullLaw.EXACT, approximate)


def _uses_satterthwaite(fitted: Coefficients, gradients: Array, law: NullLaw | None) -> Array:
    """(m,), whether each variance with these gradients is left to Satterthwaite's method."""
    if law is not None:
        return xp.full(gradients.shape[1:], law == NullLaw.SATTERTHWAITE)
    # A variance is homogeneous in the components, so their shares of it add up to one.
    share_of_terms = 1 - fitted.of_errors @ gradients
    unconstrained = 1 + fitted.step @ gradients
    return (share_of_terms < _SMALL_SHARE_OF_TERMS) & (_RAISED_BY_BOUNDARY * unconstrained < 1)


def _mean_square_ratio(fitted: Coefficients, gradients: Array) -> Array:
    """(m,), each exact test's mean square over the fitted variance; or 1 if the former is zero."""
    ratio = 1 + fitted.step @ gradients
    return xp.where(ratio > _ZERO_MEAN_SQUARE, ratio, 1)


def _whitened(contrasts: Array, covariance: Array) -> Array:
    """The same hypothesis, by rows whose estimates are independent with unit variance.

    They are the principal axes, on which Satterthwaite's df depend, as in lmerTest.
    """
    if len(contrasts) == 1:
        return contrasts / variances(contrasts, covariance)[:, None] ** 0.5
    # A root of the covariance keeps its digits whatever the coefficients' units.
    units = xp.diagonal(covariance) ** 0.5
    values, vectors = xp.linalg.eigh(covariance / xp.outer(units, units))
    root = values.clip(1e-30)[:, None] ** 0.5 * vectors.T * units[None]
    _, lengths, axes = xp.linalg.svd(root @ contrasts.T, full_matrices=False)
    return (axes / lengths[:, None]) @ contrasts


def _pooled_df(dfs: Array) -> Array:
    """The df of the F ratio with the same mean as an average of squared t ratios on `dfs`."""
    matched = xp.where(dfs.min() <= 2, 2, 2 + 1 / (1 / (dfs - 2)).mean())
    return xp.where(dfs.max() - dfs.min() < 1e-8 * dfs.mean(), dfs.mean(), matched)


def _kenward_roger(derivatives: Array, covariance: Array) -> tuple[Array, Array]:
    """The factor and the df that give a Wald ratio the mean and variance of an F ratio.

    The letters are Kenward and Roger's (1997).

    Args:
        derivatives: (k, m, m), those of the covariance of m contrasts, which is the identity.
        covariance: (k, k), that of the coordinates' estimates.
    """
    m, traces = derivatives.shape[-1], xp.diagonal(derivatives, 0, 1, 2).sum(1)
    flat = derivatives.reshape(len(derivatives), m * m)
    a1, a2 = traces @ covariance @ traces, ((covariance @ flat) * flat).sum()
    b, g = (a1 + 6 * a2) / (2 * m), ((m + 1) * a1 - (m + 4) * a2) / ((m + 2) * a2)
    c1, c2, c3 = (x / (3 * m + 2 * (1 - g)) for x in (g, m - g, m + 2 - g))
    m_rho = ((1 - a2 / m) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
    df = 4 + (m + 2) / (m_rho - 1)
    # With one error stratum those formulas give the plain ratio, or 0 / 0 on 2 or 4 df. It also
    # stands in where the df are so few that the ratio has no moments to match.
    is_plain = (abs(a1 - m * a2) < 1e-9 * a1) | (a2 >= m) | ~(df > 2)
    return xp.where(is_plain, 1, df * (1 - a2 / m) / (df - 2)), xp.where(is_plain, 2 * m / a2, df)
