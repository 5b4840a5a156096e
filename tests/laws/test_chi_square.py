import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jvarcomp.laws import MAX_CONE_DIMENSION, BoxExpansion, ChiBarSquare, ChiSquare, cone_weights


@pytest.mark.parametrize("df", [0.5, 1, 6, 159, 5000])
def test_chi_square_against_scipy(df):
    law, reference = ChiSquare(df, 2.5), stats.chi2(df, scale=2.5)
    p = np.geomspace(1e-12, 0.5, 7)
    assert_allclose(law.sf(reference.isf(p)), p, rtol=1e-10)
    assert_allclose(law.cdf(reference.ppf(p)), p, rtol=1e-10)


@pytest.mark.parametrize("weight", [-0.3, 1.7])
def test_box_tail_is_clipped(weight):
    t = np.geomspace(0.1, 60, 7)
    raw = (1 - weight) * stats.chi2.sf(t / 2, 3) + weight * stats.chi2.sf(t / 2, 7)
    assert raw.min() < 0 or raw.max() > 1
    assert_allclose(BoxExpansion(3, weight, 2).sf(t), np.clip(raw, 0, 1), rtol=1e-12)


def test_reference_weights_and_critical_values(values):
    for dimension, case in values["oneway"]["chibar"]["by_q"].items():
        weights = cone_weights(int(dimension))
        assert_allclose(weights, case["weights"], rtol=1e-10)
        critical = ChiBarSquare(weights).quantile(np.resize([0.95, 0.99], 7))[:2]
        assert_allclose(critical, [case["crit_05"], case["crit_01"]], rtol=1e-10)


def test_cone_law_against_simulated_eigenvalues():
    x = np.random.default_rng(0).standard_normal((20_000, 7, 7))
    statistics = (np.maximum(np.linalg.eigvalsh(x + x.swapaxes(1, 2)) / 2, 0) ** 2).sum(axis=1)
    t = np.linspace(4, 28, 7)
    observed = (statistics[:, None] >= t).mean(axis=0)
    assert_allclose(ChiBarSquare(cone_weights(7)).sf(t), observed, atol=0.012)


def precise_weights(q):
    """The Pfaffian's coefficients, for even q, in the working precision of mpmath."""
    count, radius = q * (q + 1) // 2 + 1, mp.mpf("0.9")
    pairs = [(i, j) for j in range(1, q + 1) for i in range(1, j)]
    skew = {(i, j): 2 * mp.betainc(i / 2, j / 2, 0, 0.5, regularized=True) - 1 for i, j in pairs}

    def pfaffian(u):
        u = [u**i for i in range(2 * q)]
        a = {
            (i, j): s * (u[i + j] - (-1) ** (i + j)) + (-1) ** j * u[i] - (-1) ** i * u[j]
            for (i, j), s in skew.items()
        }
        for k in range(1, q, 2):
            row = {j: a[k, j] / a[k, k + 1] for j in range(k + 2, q + 1)}
            for i, j in pairs:
                if i > k + 1:
                    a[i, j] += a[k + 1, i] * row[j] - a[k + 1, j] * row[i]
        return mp.fprod(a[k, k + 1] for k in range(1, q, 2))

    roots, total = mp.unitroots(count), pfaffian(mp.mpf(1))
    half = [pfaffian(radius * root) / total for root in roots[: count // 2 + 1]]
    circle = half + [mp.conj(half[count - k]) for k in range(len(half), count)]
    sums = (mp.fdot(circle, [roots[-j * k % count] for k in range(count)]) for j in range(count))
    return np.array([float(s.real / count / radius**j) for j, s in enumerate(sums)])


@pytest.mark.parametrize(("dimension", "tolerance"), [(12, 1e-9), (MAX_CONE_DIMENSION, 1e-6)])
def test_large_cones_against_mpmath(dimension, tolerance):
    with mp.workdps(40):
        weights = precise_weights(dimension)
    t = np.linspace(0.4, 1.75, 7) * len(weights) + np.linspace(0, 40, 7)
    expected = stats.chi2.sf(t[:, None], np.arange(1, len(weights))) @ weights[1:]
    assert expected[-1] < 1e-12
    kept = expected > 1e-13
    computed = np.asarray(ChiBarSquare(cone_weights(dimension)).sf(t))
    assert_allclose(computed[kept], expected[kept], rtol=tolerance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ChiSquare(0), "df must be positive"),
        (lambda: ChiSquare(2, np.nan), "scale must be positive"),
        (lambda: ChiBarSquare((0.5, 0.6)), "sum to 1"),
        (lambda: ChiBarSquare((1.5, -0.5)), "non-negative"),
        (lambda: ChiBarSquare((1.0,)), "at zero"),
        (lambda: cone_weights(0), "dimensions 1 to"),
        (lambda: cone_weights(2.5), "whole number"),
        (lambda: cone_weights(MAX_CONE_DIMENSION + 1), "Simulate"),
    ],
)
def test_inadmissible_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()
