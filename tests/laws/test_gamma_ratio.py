import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.laws import ChiSquare, FLaw, GammaRatio, gamma_terms, wilks


def test_reference_cases(values, relaxed):
    for case in values["null_laws"]["cases"]:
        law = relaxed[case["test"]](**case["inputs"])
        assert law.df == case["f"]
        assert_allclose([law.bartlett_factor, law.second_order], [case["M"], case["gamma2"]], 1e-11)
        tails = [law.sf(law.scale * float(x)) for x in case["x"]]
        assert_allclose(tails, case["P(-log lambda > x)"], rtol=1e-11)
    for case in values["twoway"]["wilks"]["cases"]:
        law = wilks(*case["dim_errdf_hypdf"], scale=3)
        assert_allclose(law.sf(-3 * np.log(case["U"])), case["cdf"], rtol=1e-10)


def talbot_cdf(law, t):
    def log_moment(h):
        return mp.fsum(e * (mp.loggamma(a + b * h) - b * h * mp.log(b)) for e, a, b in law.terms)

    origin = log_moment(mp.mpf(0))
    return mp.invertlaplace(
        lambda h: mp.exp(log_moment(h) - origin) / h, t / law.scale, degree=mp.mp.dps
    )


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("structure", (8, 2, 3, 2)),  # the smallest sample
        ("structure", (10**6, 2, 3, 2)),
        ("no_random_effect", (3, 2, 2, 1)),  # the smallest sample, and one degree of freedom
        ("no_random_effect", (10**6, 3, 4, 1)),
        ("no_group_effect", (9, 6, 3)),
        ("growth", (4, 2, 5, 3, 1, 2)),
        ("growth", (10**6, 2, 5, 3, 1, 2)),
    ],
)
def test_both_tails_against_mpmath(relaxed, name, sizes):
    law = relaxed[name](*sizes)
    points = law.quantile(np.resize([1e-12, 0.4, 1 - 1e-12], 7)).tolist()[:3]
    # Talbot's rule needs more nodes in the upper tail, which it gets by subtraction.
    for t, digits in zip(points, (48, 48, 128), strict=True):
        with mp.workdps(digits):
            cdf = talbot_cdf(law, t)
            expected = [float(cdf), float(1 - cdf)]
        assert_allclose([law.cdf(t), law.sf(t)], expected, rtol=1e-11)


@pytest.mark.parametrize("error_df", [2, 9, 400, 10**6])
@pytest.mark.parametrize("hypothesis_df", [1, 4, 150])
def test_against_f_where_it_is_exact(error_df, hypothesis_df):
    """The points are dense enough to meet every contour that serves a tail above 1e-14."""
    p = np.geomspace(1e-14, 0.6, 300)
    for dimension in (1, 2):
        top, bottom = dimension * hypothesis_df, dimension * (error_df - dimension + 1)
        f = np.append(stats.f.ppf(p, top, bottom), 1 / stats.f.ppf(p, bottom, top))
        t = 7 * dimension * np.log1p(f * top / bottom)
        law = wilks(dimension, error_df, hypothesis_df, 7)
        assert_allclose(law.sf(t), stats.f.sf(f, top, bottom), rtol=1e-9)
        assert_allclose(law.cdf(t), stats.f.cdf(f, top, bottom), rtol=1e-9)
        assert_allclose(FLaw(top, bottom).sf(f), stats.f.sf(f, top, bottom), rtol=1e-9)


def test_wilks_duality_in_high_dimension():
    law, dual = wilks(40, 45, 25, 1), wilks(25, 30, 40, 1)
    p = np.array([1e-12, 1e-6, 0.01, 0.3, 0.5, 0.9, 0.999])
    assert_allclose(dual.cdf(law.quantile(p)), p, rtol=1e-10)


def assert_coefficients(law, df, factor, second_order):
    assert law.df == df
    assert_allclose([law.bartlett_factor, law.second_order], [factor, second_order], rtol=1e-9)


@pytest.mark.parametrize(("N", "k", "p", "m"), [(12, 2, 4, 1), (31, 4, 5, 3), (10**6, 5, 3, 2)])
def test_profile_closed_forms(relaxed, N, k, p, m):
    r, g = m * (p - 1), 2 * m**2 + 3 * m - 1

    # Theorem 2.1, corrected
    f = m * (m * p**2 + p - 2 * m - 2) / 2
    H, K = (p - 1) * (r + 1) - (m + 1), (p - 1) * (2 * r**2 + 3 * r - 1) - g / (p - 1)
    loss = m / 12 * (6 * r * (2 * k + m * p + 1) + K + 6 * H) / f
    u, v = loss - k, loss - 1
    second = 2 * r * (6 * u**2 - 6 * (m * p + 1) * u + r * (2 * m * p + m + 3) + g)
    second += 6 * H * v**2 - 2 * K * v + (p - 1) * (r - 1) * (r + 1) * (r + 2)
    second -= (m - 1) * (m + 1) * (m + 2) / (p - 1) ** 2
    assert_coefficients(relaxed["structure"](N, k, p, m), f, N - loss, m / 48 * second)

    # Theorem 3.3
    f = m * (m + 1) / 2
    K = (1 + 1 / (p * (p - 1))) * g - 6 / p * (k - 1) * (m + 1 - (p - 1) * (k - 1))
    loss = m / 12 * (6 * (m + 1) * k + K) / f
    u = loss - k
    second = 6 * (m + 1) * u**2 - 2 * K * u
    second += (1 + (2 * p - 1) / (p * (p - 1)) ** 2) * (m - 1) * (m + 1) * (m + 2)
    groups = g / (p - 1) - 3 * (m + 1) * (k - 1) + 2 * (p - 1) * (k - 1) ** 2
    second -= 2 / p**2 * (2 * p - 1) * (k - 1) * groups
    assert_coefficients(relaxed["no_random_effect"](N, k, p, m), f, N - loss, m / 48 * second)

    # Lambda_2
    f = m * (k - 1)
    second = f * (m**2 + (k - 1) ** 2 - 5) / 48
    assert_coefficients(relaxed["no_group_effect"](N, k, m), f, N - (m + k + 2) / 2, second)


@pytest.mark.parametrize(
    ("n", "k", "p", "q", "s", "t"),
    [(11, 1, 4, 1, 0, 1), (20, 3, 7, 5, 1, 4), (10**6, 4, 6, 5, 2, 3)],
)
def test_theorem_6_1(relaxed, n, k, p, q, s, t):
    d, z, y = t - s, (p - q) * k, (p - t) * (p - s)
    f, g = d * (t + s + 1) / 2, 2 * d**2 + 3 * d - 1
    K = 6 * (t + 1) * s + g + 2 * (3 * z**2 - 6 * z + 2) / y
    loss = d / 12 * (6 * (t + s + 1) * k + K) / f
    u = loss - k
    second = 6 * (t + s + 1) * u**2 - 2 * K * u + 2 * s * ((3 * t - s + 3) * s + g)
    second += (d - 1) * (d + 1) * (d + 2) - 4 * (2 * p - t - s) * z * (z - 1) * (z - 2) / y**2
    assert_coefficients(relaxed["growth"](n, k, p, q, s, t), f, n - loss, d / 48 * second)


def true_size(exact, approximation):
    return float(exact.sf(float(approximation.quantile(0.95))))


@pytest.mark.parametrize(("name", "order"), [("chi-square", 1), ("bartlett", 2), ("box", 3)])
def test_order_of_each_approximation(relaxed, name, order):
    laws = [relaxed["structure"](N, 2, 4, 1) for N in (400, 800, 1600)]
    errors = np.array([true_size(law, law.laws()[name]) - 0.05 for law in laws])
    assert_allclose(np.log2(errors[:-1] / errors[1:]), order, atol=0.05)


@pytest.mark.parametrize(
    ("name", "sizes", "percent"),
    [
        ("structure", (8, 2, 4, 1), (35.85, 7.97, 5.75)),
        ("structure", (12, 2, 4, 1), (18.89, 5.73, 5.08)),
        ("structure", (30, 2, 4, 1), (8.54, 5.07, 5.00)),
        ("structure", (12, 2, 3, 2), (42.78, 7.36, 5.45)),
        ("no_random_effect", (6, 2, 4, 1), (12.98, 4.72, 5.07)),
        ("no_group_effect", (6, 3, 2), (43.05, 6.07, 5.06)),
        ("growth", (6, 2, 5, 3, 1, 2), (22.76, 4.63, 5.55)),
    ],
)
def test_size_table(relaxed, name, sizes, percent):
    law = relaxed[name](*sizes)
    found = [true_size(law, law.laws()[key]) for key in ("chi-square", "bartlett", "box")]
    assert_allclose(100 * np.array(found), percent, atol=0.005)


def test_laws_are_listed_best_first(relaxed):
    law = wilks(2, 9, 3, 13)
    assert list(law.laws()) == ["exact", "box", "bartlett", "chi-square"]
    assert law.laws()["exact"] is law
    tiny = relaxed["no_random_effect"](11, 10, 3, 1)
    assert tiny.bartlett_factor < 0
    assert tiny.laws() == {"exact": tiny, "chi-square": ChiSquare(1)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: wilks(3, 2, 1, 1), "Too few degrees of freedom"),
        (lambda: wilks(2, 5, 0, 1), "hypothesis_df must be positive"),
        (lambda: wilks(2, 5, 1, 0), "scale must be positive"),
        (lambda: FLaw(1, np.inf), "denominator_df must be positive and finite"),
        (lambda: gamma_terms(2, 1, 5), "sign"),
        (lambda: gamma_terms(1, -1, 5), "whole number"),
        (lambda: GammaRatio(gamma_terms(1, 2, 5), 1), "sum to 0"),
        (lambda: GammaRatio(gamma_terms(1, 2, 5) + gamma_terms(-1, 2, 5), 1), "nothing to test"),
        (lambda: GammaRatio(((1, 2, 1), (1, 2, 1), (-1, 1, 1), (-1, 9, 1)), 1), "any law"),
    ],
)
def test_inadmissible_parameters(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("above", "below"), [(1, 1), (3, 17.5), (2000, 1e8), (1e6, 4)])
def test_a_critical_value_on_numpy_inverts_the_tail(above, below):
    for law in FLaw(above, below), wilks(1, below, above, 7.0):
        with on_numpy():
            tails = [law.sf(law.quantile(1 - level)) for level in (0.4, 0.05, 1e-6)]
        assert_allclose(tails, [0.4, 0.05, 1e-6], rtol=1e-8)
