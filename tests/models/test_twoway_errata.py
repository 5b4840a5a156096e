"""Formulas of Olkin and Vaeth (1980) that fail as printed, each beside its correction."""

import functools

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats as distributions

import jvarcomp as jv
from tests.models.test_twoway import everything, load

# With this design the layout is already in canonical form: k = 2, N = 5, p = 3, m = q = 1.
MODEL = jv.TwoWay(2, 5, 3, column_design=[1, 0, 0])
COV = 0.5 ** abs(np.subtract.outer(np.arange(3), np.arange(3)))
PARAMS = jv.TwoWayParams(np.zeros((2, 3)), COV)
PARTIAL = 1 / np.linalg.inv(COV)[0, 0]


@functools.cache
def simulated():
    """Draws of the standardised row effect V, and of the ML covariance."""
    mean, cov = jax.device_get(jv.simulate(jax.random.key(0), MODEL, PARAMS, MODEL.fit, 200_000)[0])
    return (mean[:, 0, 0] - mean[:, 1, 0]) * np.sqrt(5 / 2 / PARTIAL), cov


def distance(draws, value):
    """From the mean of the draws, in its standard errors."""
    return abs(draws.mean() - value) * np.sqrt(len(draws)) / draws.std()


def test_the_printed_data_cell_misses_the_printed_statistics():
    model, data = load("plasma_citrate")
    for cell, wanted in {125: (11.68, 7.23), 144: (10.92, 7.22)}.items():
        data[1, 0] = cell
        statistics = everything(model, data)[2]
        assert_allclose([statistics["row"], statistics["column"]], wanted, atol=0.005)


def test_the_printed_bias_of_the_covariance_fails():
    draws = simulated()[1][:, 0, 0]
    assert distance(draws, (9 - 3 / 5 * PARTIAL) / 10) < 4
    assert distance(draws, 9 / 10) > 30


def test_the_printed_variance_of_the_row_effects_fails():
    squares = simulated()[0] ** 2
    assert distance(squares, 1 + 2 / (8 - 2 - 1)) < 4
    assert distance(squares, 1 + 2 / ((5 - 1) * (2 - 3 - 1))) > 30


def test_the_printed_density_of_the_row_effects_fails():
    def pvalue(exponent):
        weights = distributions.beta.ppf((np.arange(400) + 0.5) / 400, (exponent + 1) / 2, 1)
        grid = np.linspace(-12, 12, 2001)
        cdf = distributions.norm.cdf(np.outer(grid, np.sqrt(weights))).mean(1)
        return distributions.kstest(simulated()[0], lambda x: np.interp(x, grid, cdf)).pvalue

    assert pvalue(10 - 1 - 3 + 1 - 1) > 0.001
    assert pvalue(10 - 1 - 3 + 3 + 1) < 1e-20


def test_the_printed_score_has_the_wrong_sign():
    canonical, precision = np.array([0.7, -1.1, 0.4]), np.linalg.inv(COV)
    pattern = np.array([[1.0], [-1.0]]) / np.sqrt(10)
    stats = jv.TwoWayStats(pattern * canonical, 8 * COV)
    slope = jax.jit(jax.grad(MODEL.loglik))(PARAMS, stats).mean
    score = pattern[:, 0] @ np.asarray(slope)[:, 0]
    own, others = canonical[0] * precision[0, 0], canonical[1:] @ precision[1:, 0]
    assert_allclose(score, own + others)
    assert abs(score - (own - others)) > 1


def test_the_printed_inverse_information_fails_entry_by_entry():
    model, precision = jv.TwoWay(2, 5000, 2), np.linalg.inv(COV[:2, :2])
    params = jv.TwoWayParams(np.zeros((2, 2)), COV[:2, :2])
    cov = jv.simulate(jax.random.key(0), model, params, model.fit, 50_000).params.error_cov
    squares = 10_000 * (np.linalg.inv(cov)[:, 0, 1] - precision[0, 1]) ** 2
    assert distance(squares, precision[0, 0] * precision[1, 1] + precision[0, 1] ** 2) < 4
    assert distance(squares, 2 * precision[0, 0] * precision[1, 1]) > 30


def test_the_printed_maximum_with_no_column_effect_lacks_a_determinant():
    model, data = load("plasma_citrate")
    (means, within), fits, _ = jax.device_get(everything(model, data))
    rest = model.column_rotation[:, 1:]
    inner, outer = (
        np.linalg.slogdet(rest.T @ x @ rest)[1] for x in (within, within + 5 * means.T @ means)
    )
    printed = 15 * np.log(10 / (2 * np.pi * np.e)) + 5 * (inner - outer)
    assert_allclose(printed - 5 * np.linalg.slogdet(within)[1], fits["no_column"].loglik)
    assert_allclose(2 * (printed - fits["no_column"].loglik), 218.19, atol=0.005)
