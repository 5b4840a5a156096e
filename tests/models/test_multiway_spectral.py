"""The spectral decomposition, and the errata of Wansbeek and Kapteyn (1983)."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from tests.cases.multiway import dense_cov, sharing, truth

CASE = json.loads((Path(__file__).parents[1] / "data/values.json").read_text())["multiway"][
    "cases"
][0]
MODEL = jv.MultiWay({"a": 2, "b": 3, "c": 4}, "1 + c + b + b:c + a + a:c + a:b", mean="zero")
DATA = np.reshape(CASE["y"], MODEL.shape)
SHAPE = np.array([2, 3, 4])
MASKS = np.array([[int(bit) for bit in term] for term in CASE["terms"]])
BELOW = (MASKS[:, None] <= MASKS).all(2)
CELLS, DF, PRINTED_DF = (
    (SHAPE ** (1 - MASKS)).prod(1),
    ((SHAPE - 1) ** MASKS).prod(1),
    (SHAPE**MASKS).prod(1),
)


def parameters(values):
    components = {term: np.array([[x]], float) for term, x in zip(MODEL.terms, values, strict=True)}
    return jv.MultiWayParams(np.zeros((0, 1)), components)


ONES = parameters(np.ones(8))
PRECISION = np.linalg.inv(dense_cov(MODEL, ONES.components))


def information(params):
    result = jv.information(MODEL, params)
    order = np.argsort(np.argsort(MODEL.terms))
    return np.asarray(result)[np.ix_(order, order)]


def test_the_reference_spectrum_likelihood_and_score():
    params, expected, stats = parameters(CASE["lambda"]), CASE["expected"], MODEL.reduce(DATA)
    spectral = MODEL.spectral(params)
    assert np.array_equal(spectral.strata, MASKS)
    assert list(spectral.multiplicities) == expected["df"]
    assert_allclose(np.ravel(spectral.eigenvalues), expected["phi"])
    assert_allclose(np.ravel(spectral.scatter(DATA)), expected["ss"], rtol=1e-9)
    value, score = jax.jit(jax.value_and_grad(MODEL.loglik))(params, stats)
    assert_allclose(value, expected["loglik"], rtol=1e-10)
    assert_allclose([score.components[x].item() for x in MODEL.terms], expected["score"], rtol=1e-9)
    assert_allclose(information(params), expected["information"], rtol=1e-9)


@pytest.mark.parametrize("responses", [1, 2])
def test_any_power_matches_the_dense_matrix(responses):
    model = jv.MultiWay({"a": 3, "b": 1, "c": 4, "d": 5}, "a/c + d", responses=responses)
    params, data = truth(model), np.random.default_rng(0).normal(size=model.shape)
    values, vectors = np.linalg.eigh(dense_cov(model, params.components))
    spectral = model.spectral(params)
    assert_allclose(spectral.log_det(), np.log(values).sum())
    for power in (1.0, -1.0, -0.5, 0.0, 2.3):
        wanted = vectors * values**power @ vectors.T @ data.ravel()
        assert_allclose(np.ravel(spectral.apply(data, power)), wanted, rtol=1e-9)


def test_erratum_the_constant_is_a_product():
    largest = [np.linalg.eigvalsh(sharing(MODEL, term))[-1] for term in MODEL.terms]
    assert_allclose(MODEL.anova(MODEL.reduce(DATA)).expected[0], largest)
    assert not np.allclose((SHAPE ** (1 - MASKS)).sum(1), largest)


def test_erratum_the_multiplicities():
    spectral = MODEL.spectral(ONES)
    values, dense = np.ravel(spectral.eigenvalues), np.linalg.eigvalsh(PRECISION)
    assert_allclose(np.sort(1 / values.repeat(spectral.multiplicities)), dense)
    assert (len(dense), PRINTED_DF.sum()) == (24, 60)


def test_erratum_the_traces_in_the_score_and_information():
    values = BELOW @ CELLS
    assert_allclose([PRECISION.trace(), DF @ (1 / values)], 9.6)
    assert_allclose(PRINTED_DF @ (1 / values), 31.85)
    twice = 2 * information(ONES)[-1, -1]
    assert_allclose([np.sum(PRECISION**2), twice], 6.967, atol=1e-3)
    assert_allclose(PRINTED_DF @ values**-2.0, 26.120, atol=1e-3)


def test_erratum_the_information_of_crossed_terms_and_its_sign():
    matrix, (a, b) = information(ONES), map(MODEL.terms.index, "ab")
    trace = np.trace(PRECISION @ sharing(MODEL, "a") @ PRECISION @ sharing(MODEL, "b"))
    assert_allclose([trace, 2 * matrix[a, b]], 0.02667, atol=1e-5)
    weights = DF / (BELOW @ CELLS) ** 2
    assert_allclose(CELLS[a] * CELLS[b] * weights @ BELOW[:, a], 0.26667, atol=1e-5)
    assert_allclose(matrix, (BELOW * CELLS).T * weights @ (BELOW * CELLS) / 2)
    assert np.linalg.eigvalsh(matrix)[0] > 0
