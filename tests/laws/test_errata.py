"""Formulas as printed in Yokoyama (1994) fail where the corrected ones hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jvarcomp.laws import (
    BoxExpansion,
    ChiSquare,
    GammaRatio,
    boundary_power,
    gamma_terms,
    one_sided_power,
)


def moment(terms, h):
    e, a, b = np.array(terms).T
    return np.exp(e @ (special.gammaln(a + b * h) - special.gammaln(a) - b * h * np.log(b)))


def assert_only_corrected_fits(sample, corrected, printed):
    error = sample.std() / np.sqrt(sample.size)
    assert abs(sample.mean() - corrected) < 3.5 * error
    assert abs(sample.mean() - printed) > 7 * error


@pytest.fixture(scope="module")
def lambdas():
    """The structure and no-random-effect statistics of raw null data: N=12, k=2, p=3, m=2."""
    N, p, m = 12, 3, 2
    x = np.random.default_rng(1).standard_normal((20_000, 2, N // 2, p * m))
    total, within = (
        (c := (x - x.mean(axes, keepdims=True)).reshape(-1, N, p * m)).swapaxes(1, 2) @ c
        for axes in ((1, 2), 2)
    )
    J, det, inv = np.tile(np.eye(m), (p, 1)) / np.sqrt(p), np.linalg.det, np.linalg.inv
    S11 = J.T @ within @ J
    W = np.einsum("niaib->nab", total.reshape(-1, p, m, p, m)) - J.T @ total @ J
    noise = det(W / (p - 1)) ** (p - 1)
    unstructured = det(J.T @ inv(total) @ J) * det(total) / det(J.T @ inv(within) @ J)
    return unstructured / (det(S11) * noise), det(S11) * noise / det((S11 + W) / p) ** p


def test_equation_2_10_needs_one_subject_fewer(relaxed, lambdas):
    N, k, p, m, r = 12, 2, 3, 2, 4
    first = gamma_terms(+1, m, N - k - r) + gamma_terms(-1, m, N - k)
    printed = GammaRatio(first + gamma_terms(+1, r, N) + gamma_terms(-1, m, N * (p - 1), p - 1), N)
    law, sample = relaxed["structure"](N, k, p, m), lambdas[0]
    assert_only_corrected_fits(sample, moment(law.terms, 1), moment(printed.terms, 1))
    assert_only_corrected_fits(-N * np.log(sample) >= 22, law.sf(22.0), printed.sf(22.0))


@pytest.mark.parametrize(
    ("N", "k", "p", "m", "percent"),
    [
        (8, 2, 4, 1, (12.75, 8.65)),
        (12, 2, 4, 1, (7.87, 6.63)),
        (30, 2, 4, 1, (5.70, 5.56)),
        (12, 2, 3, 2, (10.18, 7.02)),
    ],
)
def test_theorem_2_1_rejects_too_often(relaxed, N, k, p, m, percent):
    law = relaxed["structure"](N, k, p, m)
    r, g = m * (p - 1), 2 * m**2 + 3 * m - 1
    H, K = (p - 1) * (r + 1) - (m + 1), (p - 1) * (2 * r**2 + 3 * r - 1) - g / (p - 1)
    loss = m / 12 * (6 * r * (2 * k + m * p + 1) + K) / law.df
    M, u = N - loss, loss - k
    second = 2 * r * (6 * u**2 - 6 * (m * p + 1) * u + r * (2 * m * p + m + 3) + g)
    second += 6 * H * loss**2 - 2 * K * loss + (p - 1) * (r - 1) * (r + 1) * (r + 2)
    second -= (m - 1) * (m + 1) * (m + 2) / (p - 1) ** 2
    printed = ChiSquare(law.df, N / M), BoxExpansion(law.df, m / 48 * second / M**2, N / M)
    *sizes, corrected = (
        100 * float(law.sf(float(each.quantile(0.95)))) for each in (*printed, law.laws()["box"])
    )
    assert_allclose(sizes, percent, atol=0.005)
    assert abs(sizes[1] - 5) > 4 * abs(corrected - 5)


def test_lemma_3_1_lacks_a_normalising_factor(relaxed, lambdas):
    corrected = moment(relaxed["no_random_effect"](12, 2, 3, 2).terms, 1)
    printed = corrected * np.exp(special.multigammaln(11, 2))
    assert printed > 1  # though the statistic is at most 1
    assert_only_corrected_fits(lambdas[1], corrected, printed)


def constrained_statistics(rotated_variances, N, draws=200_000):
    """Constrained -2 log LR for structure and for no random effect, with one group and response."""
    p, rng = len(rotated_variances), np.random.default_rng(2)
    factor = np.tril(rng.standard_normal((draws, p, p)), -1)
    diagonal = rng.chisquare(N - 1 - np.arange(p), (draws, p)) * rotated_variances
    variances = (factor**2).sum(axis=2) * rotated_variances + diagonal
    between, within = variances[:, 0], variances[:, 1:].mean(axis=1)
    pooled = p * np.log(variances.mean(axis=1))
    fitted = np.where(between > within, np.log(between) + (p - 1) * np.log(within), pooled)
    return N * (fitted - np.log(diagonal).sum(axis=1)), N * (pooled - fitted)


def test_theorem_4_1_treats_sign_and_square_as_independent():
    N, p, df, critical, eta = 10**6, 3, 4, 10.371, -1.5
    shift = np.sqrt((p - 1) / p) * eta
    structure, _ = constrained_statistics([1 + np.sqrt(2 / N) * eta, 1, 1], N)
    printed = stats.norm.cdf(shift) * stats.chi2.sf(critical, df)
    printed += stats.norm.sf(shift) * stats.ncx2.sf(critical, df + 1, shift**2)
    corrected = boundary_power(critical, df, 0.0, float(shift))
    assert_only_corrected_fits(structure >= critical, corrected, printed)


def test_theorem_4_2_understates_the_power():
    N, p, critical, shift = 10**6, 3, 2.7055, 1.0
    effect = np.sqrt(2 / N) * shift / np.sqrt(p * (p - 1))
    _, no_random_effect = constrained_statistics([1 + p * effect, 1, 1], N)
    printed = stats.norm.cdf(shift) * stats.ncx2.sf(critical, 1, shift**2)
    corrected = one_sided_power(critical, shift)
    assert_only_corrected_fits(no_random_effect >= critical, corrected, printed)


def test_theorem_6_1_misplaces_a_bracket(relaxed):
    """On the paper's own example, whose corrected statistic it gives as 15.223."""
    n, k, p, q, s, t = 11, 1, 4, 1, 0, 1
    law, d, z = relaxed["growth"](n, k, p, q, s, t), t - s, (p - q) * k
    inside = 6 * (t + s + 1) * k + 6 * (t + 1) * s + 2 * d**2 + 3 * d - 1
    printed = n - (d / 12 * inside + 2 * (3 * z**2 - 6 * z + 2) / ((p - t) * (p - s))) / law.df
    factors = np.array([law.bartlett_factor, printed])
    assert_allclose(-factors * np.log(0.20189), [15.223, 12.533], atol=1e-3)
    sizes = [float(law.sf(n / M * stats.chi2.isf(0.05, law.df))) for M in factors]
    assert abs(sizes[0] - 0.05) < 0.001
    assert sizes[1] < 0.035
