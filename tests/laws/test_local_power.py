import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jvarcomp.laws import boundary_power, chi_square_power, one_sided_power


def test_reference_cases(values):
    for case in values["local_power"]["no_random_effect"]:
        assert_allclose(one_sided_power(case["c"], float(case["delta"])), case["power"], 1e-11)
    for case in values["local_power"]["structure_boundary"]:
        power = boundary_power(
            case["c"], case["f"], float(case["delta1"]), float(case["delta_star"])
        )
        assert_allclose(power, case["power"], rtol=1e-11)


def test_noncentral_chi_square_against_scipy():
    noncentrality = np.array([0, 0.3, 12, 600, 1e5])
    for df in (1, 900):
        critical = np.array([[1e-6], [3.84], [df + 50], [df + 680]])
        expected = 1 - stats.ncx2.cdf(critical, df, noncentrality)
        assert_allclose(chi_square_power(critical, df, noncentrality), expected, atol=1e-11)


def test_edges():
    critical = np.array([-1, 0, np.inf, np.nan])
    for power in (one_sided_power(critical, 1.0), boundary_power(critical, 3, 2.0, 1.0)):
        assert_allclose(power, [1, 1, 0, np.nan])
    power = chi_square_power(np.array([5, 5, 5e3], np.float32), 3, np.float32([np.inf, -1, 5e3]))
    assert power.dtype == np.float32
    assert_allclose(power, [1, np.nan, np.nan])


def test_gradient_at_the_null_and_away_from_it():
    def by_quadrature(critical, df, noncentrality, shift):
        def cdf(x):
            return stats.ncx2.cdf(x, df, noncentrality)

        def negative(z):
            return stats.norm.pdf(z + shift) * cdf(critical - z * z)

        inner = integrate.quad(negative, 0, np.sqrt(critical), epsabs=1e-12)[0]
        return 1 - stats.norm.cdf(shift) * cdf(critical) - inner

    gradient = jax.jit(jax.grad(lambda d, s: boundary_power(9.0, 4, d, s), argnums=(0, 1)))
    for d, s in [(0.0, 0.0), (2.5, -0.7)]:
        # The derivative of G_f in its noncentrality is (G_{f+2} - G_f) / 2.
        by_d = (by_quadrature(9, 6, d, s) - by_quadrature(9, 4, d, s)) / 2
        by_s = (by_quadrature(9, 4, d, s + 1e-4) - by_quadrature(9, 4, d, s - 1e-4)) / 2e-4
        assert_allclose(gradient(d, s), [by_d, by_s], rtol=1e-6)
