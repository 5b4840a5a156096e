"""True sizes and powers of the profile tests, from simulated statistics of data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jvarcomp as jv

KEY = jax.random.key(4)
DRAWS = 100_000


def assert_sizes(test, percent, **options):
    sizes = jv.calibrate(KEY, test, DRAWS, laws=tuple(percent), **options)
    for law, (rate, error, degenerate) in sizes.items():
        assert abs(100 * float(rate) - percent[law]) < 350 * float(error), law
        assert not degenerate


@pytest.mark.parametrize(
    ("test", "percent"),
    [
        (jv.Profile((4, 4), 4).structure_test("relaxed"), (35.85, 7.97, 5.75)),
        (jv.Profile((5, 7), 4).structure_test("relaxed"), (18.89, 5.73, 5.08)),
        (jv.Profile((11, 19), 4).structure_test("relaxed"), (8.54, 5.07, 5.00)),
        (jv.Profile((5, 7), 3, 2).structure_test("relaxed"), (42.78, 7.36, 5.45)),
        (jv.Profile((2, 4), 4).random_effect_test("relaxed"), (12.98, 4.72, 5.07)),
        (jv.Profile((1, 2, 3), 2, 2).group_test("relaxed"), (43.05, 6.07, 5.06)),
    ],
)
def test_size_table(test, percent):
    laws = ("chi-square", "bartlett", "box", "exact")
    assert_sizes(test, dict(zip(laws, (*percent, 5), strict=True)))


def test_constrained_statistics_do_not_have_the_relaxed_laws():
    model = jv.Profile((5, 7), 3, 2)
    builders = model.structure_test, model.random_effect_test, model.group_test
    tests = [build() for build in builders]
    params = jv.ProfileParams(np.zeros((3, 2)), np.zeros((1, 2)), np.zeros((2, 2)), np.eye(2))
    draws = jv.simulate(KEY, model, params, lambda x: [t.statistic(x) for t in tests], 50_000)
    for build, values, percent in zip(builders, draws, (8.2, 0.5, 1.7), strict=True):
        critical = float(build("relaxed").laws()["exact"].quantile(0.95))
        error = np.sqrt(percent * (100 - percent) / len(values))
        assert abs(100 * np.mean(np.asarray(values) > critical) - percent) < 4 * error + 0.05
    # The pivotal one has the law that is drawn from roots alone, atom and all.
    direct = np.asarray(jv.null_distribution(jax.random.key(5), tests[1], 50_000).statistics)
    assert stats.ks_2samp(direct, np.asarray(draws[1])).pvalue > 1e-3


def test_limiting_power_in_a_large_sample():
    size, count = 10**6, 3
    model, step = jv.Profile((size,), count), np.sqrt(2 / size)
    means = np.zeros((count, 1)), np.zeros((0, 1))
    effect = jv.ProfileParams(*means, np.array([[0.8 * step]]), np.array([[2.0]]))
    bump = step * np.array([[-1.5, -0.9, 0], [-0.9, 1, -1.2], [0, -1.2, 0]])
    rng = np.random.default_rng(6)
    for test, params, whole, critical in [
        (model.random_effect_test(), effect, 2 * np.eye(count) + 0.8 * step, 2.7055),
        (model.structure_test(), None, np.eye(count) + bump, 10.371),
        (model.structure_test(), None, np.eye(count) + 0.5 + bump, 9.488),
    ]:
        scatter = stats.wishart(size - 1, whole).rvs(20_000, rng)
        level = scatter.sum((1, 2)) / count / size
        error = (np.trace(scatter, axis1=1, axis2=2) / size - level) / (count - 1)
        none = count * np.log((level + (count - 1) * error) / count)
        fitted = np.where(level > error, np.log(level) + (count - 1) * np.log(error), none)
        values = none - fitted if params else fitted - np.linalg.slogdet(scatter / size)[1]
        params = params or jv.ProfileParams(*means, np.zeros((1, 1)), whole)
        power = np.mean(size * values > critical)
        assert 0.15 < power < 0.7
        assert_allclose(test.limiting_power(params, critical), power, atol=0.011)
