"""Information and standard errors against the textbook formulas of the one-way model."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.inference import coordinates
from tests.cases import covariance
from tests.cases.oneway import case, dense_cov

GROUPS, REPLICATES = 9, 4
SINGLE = jv.OneWay(GROUPS, REPLICATES)


def single(effect, error):
    return jv.OneWayParams(np.array([2.0]), np.array([[effect]]), np.array([[error]]))


@pytest.mark.parametrize(("method", "weight"), [("ml", GROUPS), ("reml", GROUPS - 1)])
def test_standard_errors_of_one_response(method, weight):
    df, outer = GROUPS * (REPLICATES - 1), 0.5 + REPLICATES * 1.5
    result = jv.information(SINGLE.replace(method=method), single(1.5, 0.5))
    assert result.names == ("mean[0]", "effect_cov[0,0]", "error_cov[0,0]")
    effect = 2 * (outer**2 / weight + 0.5**2 / df) / REPLICATES**2
    expected = [outer / (GROUPS * REPLICATES), effect, 2 * 0.5**2 / df]
    assert_allclose(np.square(result.standard_errors), expected, rtol=1e-12)


def intraclass(params):
    return jnp.squeeze(params.effect_cov / (params.effect_cov + params.error_cov))


def test_the_intraclass_correlation_has_fishers_variance():
    result = jv.standard_errors(SINGLE, single(1.5, 0.5), intraclass)
    k, rho = REPLICATES, 0.75
    variance = 2 * (1 - rho) ** 2 * (1 + (k - 1) * rho) ** 2 / (GROUPS * k * (k - 1))
    assert result.applies
    assert_allclose([result.estimate, result.error**2], [rho, variance], rtol=1e-12)


def test_on_the_boundary_no_standard_error_is_given():
    result = jv.standard_errors(SINGLE, single(0.0, 0.5), intraclass)
    assert not result.applies
    assert np.isnan(result.error)


def test_expected_and_observed_information_of_the_dense_model():
    _, model, params, dense, _ = case("", jv.OneWay(5, 3, 2), covariance(2, 2))
    values = np.asarray(coordinates.free(model, params))

    def at(vector):
        return jv.OneWayParams(
            vector[:2], *(vector[i + np.array([[0, 1], [1, 2]])] for i in (2, 5))
        )

    inverse = np.linalg.inv(dense_cov(model, params))
    slopes = [inverse @ dense_cov(model, at(step)) for step in np.eye(8)]
    expected = np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    expected[:2, :2] = inverse.reshape(15, 2, 15, 2).sum((0, 2))
    assert_allclose(jv.information(model, params), expected, atol=1e-11)

    data, steps = np.random.default_rng(0).normal(size=(5, 3, 2)), 1e-4 * np.eye(8)

    def bend(a, b):
        return sum(
            i * j * dense(at(values + i * a + j * b), data) for i in (1, -1) for j in (1, -1)
        )

    observed = -np.array([[bend(a, b) for a in steps] for b in steps]) / 4e-8
    assert_allclose(
        jv.information(model, params, model.reduce(data)), observed, atol=1e-4, rtol=1e-5
    )
