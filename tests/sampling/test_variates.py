"""The samplers have the exact laws, at one degree of freedom and far into the tails."""

import jax
import jax.extend.random
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.linalg import elementary
from jvarcomp.sampling import ensembles, keys, quantiles, variates

TAILS = np.concatenate([2.0 ** -np.linspace(1, 64, 40), np.linspace(0.05, 0.5, 10)])


def halves(coefficients, tails=TAILS):
    """The quantiles that the sampler gives to each lower and each upper tail."""
    x = ((-np.log(tails)) ** 0.25 - quantiles.CENTRE) / quantiles.HALF_WIDTH
    return [elementary.polynomial(half, x) for half in coefficients]


def many(function, draws, seed=0):
    each = jax.random.split(jax.random.key(seed), draws)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(function))(each))


def test_normal_quantiles():
    lower, upper = halves(quantiles.normal())
    assert_allclose([special.ndtr(lower), special.ndtr(-upper)], [TAILS, TAILS], rtol=1e-10)


@pytest.mark.parametrize("df", [1, 2, 3, 7, 60, 2500])
def test_chi_square_quantiles(df):
    lower, upper = np.exp(halves(quantiles.log_chi_square(df)))
    assert_allclose([stats.chi2.cdf(lower, df), stats.chi2.sf(upper, df)], [TAILS] * 2, rtol=1e-10)


@pytest.mark.parametrize("df", [100_000, 100_002, 10_000_000])
def test_chi_square_quantiles_of_large_samples(df):
    tails = np.array([1e-18, 1e-6, 0.3])
    with mpmath.workdps(40):
        for tail, *pair in zip(tails, *halves(quantiles.log_chi_square(df), tails), strict=True):
            low, high = (
                mpmath.gammainc(df // 2, mpmath.exp(x) / 2, regularized=True) for x in pair
            )
            assert_allclose([float(1 - low), float(high)], tail, rtol=1e-9)


@pytest.mark.parametrize("dfs", [(1, 1), (1, 60), (19, 1), (2, 3), (19, 60), (5, 30_000)])
def test_ratio_quantiles(dfs):
    lower, upper = halves(quantiles.log_ratio(*dfs))
    a, b = np.divide(dfs, 2)
    found = [
        special.betainc(a, b, special.expit(lower)),
        special.betainc(b, a, special.expit(-upper)),
    ]
    assert_allclose(found, [TAILS, TAILS], rtol=1e-10)


@pytest.mark.parametrize("dfs", [(2000, 1e8), (2000, 19_999), (1e8, 2000), (1e6, 3e6)])
def test_ratio_quantiles_where_scipy_cannot_invert(dfs):
    tails, (a, b) = np.array([1e-18, 1e-6, 0.3]), np.divide(dfs, 2)
    spread = np.sqrt(1 / a + 1 / b)
    with mpmath.workdps(30):

        def density(y):
            return mpmath.exp(a * y - (a + b) * mpmath.log1p(mpmath.exp(y)) - log_beta)

        log_beta = mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b)
        for sign, ends in zip((-1, 1), halves(quantiles.log_ratio(*dfs), tails), strict=True):
            cuts = sign * spread * np.array([0, 0.5, 1, 2, 4, 12])
            found = [float(sign * mpmath.quad(density, end + cuts)) for end in ends]
            assert_allclose(found, tails, rtol=1e-10)


def test_a_polynomial_that_misses_its_tolerance_is_refused():
    with pytest.raises(ValueError, match="tails are accurate"):
        quantiles.log_ratio(0.01, 0.01)


def test_keys_and_normals_on_numpy_are_those_of_jax():
    theirs = jax.random.split(jax.random.fold_in(jax.random.key(2**40 + 3), 7), 3)[2]
    with on_numpy():
        ours = keys.split(keys.fold_in(keys.key(2**40 + 3), 7), 3)[2]
        normals = [keys.normal(ours, (50, 3), kind) for kind in (np.float64, np.float32)]
    assert_array_equal(ours, jax.random.key_data(theirs))
    assert_allclose(normals[0], jax.random.normal(theirs, (50, 3)), rtol=1e-12)
    assert_allclose(normals[1], jax.random.normal(theirs, (50, 3), np.float32), rtol=1e-5)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_compiled_normals_are_those_of_jax(impl):
    key = jax.random.key(3, impl=impl)
    for kind, tolerance in (np.float64, 1e-11), (np.float32, 1e-6):
        theirs = jax.random.normal(key, (5000, 3), kind)
        assert_allclose(keys.normal(key, (5000, 3), kind), theirs, rtol=tolerance)


def test_the_polynomial_for_erfinv_holds_to_the_last_float():
    x = np.append(np.geomspace(1e-16, 0.9, 300), 1 - np.geomspace(2.0**-53, 0.1, 300))
    place = quantiles.erfinv_argument(np, -np.log((1 - x) * (1 + x)))
    ours = x * np.polyval(quantiles.erfinv()[::-1], place)
    assert_allclose(ours, np.sqrt(2) * special.erfinv(x), rtol=3e-14)


def test_the_generator_is_threefry():
    key, counters = np.uint32([7, 0xDEADBEEF]), np.arange(10, dtype=np.uint32) * np.uint32(2**28)
    ours = keys.threefry(tuple(jnp.asarray(key)), tuple(jnp.split(counters, 2)))
    assert_array_equal(np.concatenate(ours), jax.extend.random.threefry_2x32(key, counters))


def test_the_vector_logarithm():
    x = np.concatenate([10.0 ** np.linspace(-300, 300, 999), 1 + np.linspace(-1e-9, 1e-9, 99)])
    x = np.concatenate([x, [0, -1, np.inf, np.nan]])
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(elementary.vector_log)(x), np.log(x), rtol=1e-15)


def test_variates_have_their_laws_and_are_independent():
    def draw(key):
        requests = (
            variates.normal(2),
            variates.chi_square([1, 0, 5]),
            variates.chi_square_ratio([(1, 3)]),
        )
        return jnp.concatenate(variates.draw(key, float, *requests))

    values = many(draw, 400_000)
    assert_allclose(values[0], draw(jax.random.split(jax.random.key(0), 400_000)[0]), rtol=1e-12)
    assert not values[:, 3].any()
    laws = [stats.norm, stats.norm, stats.chi2(1), stats.chi2(5), stats.betaprime(0.5, 1.5)]
    uniform = np.array([law.cdf(x) for law, x in zip(laws, np.delete(values, 3, 1).T, strict=True)])
    assert min(stats.kstest(x, "uniform").pvalue for x in uniform) > 1e-3
    for x in (uniform, abs(uniform - 0.5)):
        assert_allclose(np.corrcoef(x), np.eye(5), atol=4 / np.sqrt(len(values)))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_any_kind_of_key_serves(impl):
    def draw(seed):
        return variates.draw(jax.random.key(seed, impl=impl), float, variates.normal(2))[0]

    assert_array_equal(draw(1), draw(1))
    assert (draw(1) != draw(2)).all()


def scatter(seed, draws, df, size):
    rows = np.random.default_rng(seed).normal(size=(draws, df, size))
    return rows.mT @ rows


def assert_same_laws(ours, theirs):
    pairs = [
        *zip(ours.T, theirs.T, strict=True),
        (ours[:, 0] / ours[:, -1], theirs[:, 0] / theirs[:, -1]),
    ]
    assert min(stats.ks_2samp(*pair).pvalue for pair in pairs) > 1e-3


@pytest.mark.parametrize(("size", "df", "error_df"), [(3, 7, 3), (5, 2, 9), (4, 1, 6)])
def test_ratio_roots_are_those_of_wishart_matrices(size, df, error_df):
    ours = many(lambda key: ensembles.ratio_roots(size, df, error_df).draw(key, float), 40_000)
    ratio = np.linalg.solve(scatter(1, 40_000, error_df, size), scatter(2, 40_000, df, size))
    theirs = -np.sort(-np.linalg.eigvals(ratio).real)
    assert_same_laws(ours, theirs[:, : min(size, df)])


@pytest.mark.parametrize(("size", "df"), [(3, 3), (5, 2)])
def test_wishart_roots_are_those_of_a_wishart_matrix(size, df):
    ours, _ = many(lambda key: ensembles.wishart_roots(size, df, 4).draw(key, float), 40_000)
    theirs = np.linalg.eigvalsh(scatter(3, 40_000, df, size))[:, ::-1]
    assert_same_laws(ours, theirs[:, : min(size, df)])
