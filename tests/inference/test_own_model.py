"""Models written from public names alone. docs/own-model.md has an AR(1) process too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.domains import Covariance, Interval, Positive, Real

KEY = jax.random.key(3)
TIMES = np.linspace(0.5, 2, 7)


class Decay(jv.Model):
    """The rate is in both the mean and the variance, and neither is linear in it."""

    times: jax.Array = jv.leaf()

    def moments(self, params):
        return params["level"] + jnp.exp(-params["rate"] * self.times), params["rate"] ** self.times

    def space(self):
        return {"level": Real(), "rate": Real()}

    def sample(self, key, params):
        mean, deviation = self.moments(params)
        return mean + deviation * jax.random.normal(key, self.times.shape)

    def reduce(self, data):
        return data

    def loglik(self, params, data):
        return norm.logpdf(data, *self.moments(params)).sum()


class Student(Decay):
    def loglik(self, params, data):
        return t.logpdf(data, 50, *self.moments(params)).sum()


def test_expected_information_of_a_nonlinear_gaussian_model_at_any_offset():
    slopes = np.stack([np.ones(7), -TIMES * np.exp(-0.7 * TIMES)]) / 0.7**TIMES
    expected = slopes @ slopes.T + np.diag([0, 2 * np.sum((TIMES / 0.7) ** 2)])
    for level, tolerance in ((1.0, 1e-12), (1e8, 1e-6)):
        result = jv.information(Decay(TIMES), {"level": level, "rate": 0.7})
        assert_allclose(result.matrix, expected, rtol=tolerance)
    assert not jv.information(Decay(TIMES), {"level": 1.0, "rate": np.nan}).applies


def test_what_cannot_be_done_is_refused():
    params = {"level": 1.0, "rate": 0.7}
    with pytest.raises(ValueError, match=r"needs Gaussian data.*pass stats"):
        jv.information(Student(TIMES), params)
    assert np.isnan(jax.jit(jv.information)(Student(TIMES), params).matrix).all()
    with pytest.raises(ValueError, match="needs Gaussian data"):
        jv.study(KEY, lambda: (Student(TIMES), params), {})
    with pytest.raises(ValueError, match="limited to 2,500 values"):
        jv.information(Decay(np.ones(2501)), params)
    with pytest.raises(ValueError, match=r"rate must have shape \(\)"):
        jv.information(Decay(TIMES), {"level": 1.0, "rate": [0.7]})
    with pytest.raises(ValueError, match="form of the model's space"):
        jv.unconstrain(Decay(TIMES), (1.0, 0.7))
    with pytest.raises(NotImplementedError, match="Decay needs its own `fit`"):
        jv.verify(Decay(TIMES), TIMES)
    with pytest.raises(NotImplementedError, match="Decay needs its own `guess`"):
        jv.verify(Decay(TIMES), TIMES, jv.Fit(params, 0.0, 0, 0))


class Excess(jv.Model):
    """Counts with a mean of 1 + excess, and trials whose chance is at most a half."""

    def space(self):
        return Positive(2), Interval(0, 0.5)

    def loglik(self, params, stats):
        (excess, chance), (counts, share) = params, stats
        trials = share * jnp.log(chance) + (1 - share) * jnp.log1p(-chance)
        return 30 * (jnp.sum(counts * jnp.log1p(excess) - excess) + trials)

    def guess(self, stats):
        return jnp.ones(2), 0.25


def test_verify_respects_bounds_and_needs_no_gaussian_data():
    def check(counts, share, excess, chance):
        stats, params = (np.array(counts), share), (np.array(excess), chance)
        return jv.verify(Excess(), stats, jv.Fit(params, Excess().loglik(params, stats), 0, 0))

    assert check([3.0, 1.5], 0.2, [2.0, 0.5], 0.2).ok
    assert check([3.0, 0.6], 0.7, [2.0, 0.0], 0.5).ok
    outside = check([3.0, 0.6], 0.7, [2.0, -0.4], 0.5)
    assert not outside.ok
    assert_allclose(outside.violation, 0.4)
    for wrong in (check([3.0, 1.5], 0.2, [2.0, 0.0], 0.2), check([3.0, 1.5], 0.2, [2.0, 0.5], 0.5)):
        assert not wrong.ok
        assert min(wrong.gap, wrong.score) > 1


@pytest.mark.parametrize(
    "domain",
    [Positive(3), *(Interval(*ends, 3) for ends in ((-2, 5), (-np.inf, 4), (-np.inf, np.inf)))],
)
def test_bounded_domains_map_from_the_reals_with_their_jacobian(domain):
    vector = np.array([-3.0, 0.2, 4.0])
    with on_numpy():
        value, jacobian = domain.constrain(vector)
        slopes = (domain.constrain(vector + 1e-6)[0] - domain.constrain(vector - 1e-6)[0]) / 2e-6
        assert domain.is_interior(value)
        assert not domain.is_interior(np.append(value[:2], domain.lower))
        assert_allclose(domain.unconstrain(value), vector)
    assert_allclose(jacobian, np.log(slopes).sum(), atol=1e-7)


def test_impossible_domains_are_refused():
    for build in (lambda: Interval(1, 1), lambda: Real(1.5), lambda: Covariance(2, 3)):
        with pytest.raises(ValueError, match="must be"):
            build()
    assert Covariance(3) == Covariance(3, 3)


def test_standard_errors_read_their_function_afresh():
    def scaled(params):
        return factor * params["rate"]

    params = {"level": 1.0, "rate": 0.7}
    error = jv.information(Decay(TIMES), params).standard_errors[1]
    for factor in (1.0, 3.0):
        assert_allclose(jv.standard_errors(Decay(TIMES), params, scaled).error, factor * error)
