"""Posterior effects, and the precision of a design, against dense algebra and autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.inference import information
from jvarcomp.sampling import keys
from tests.cases.mixed import build, effects_cov, loadings, observed_part, truth

KEY, ROWS = jax.random.key(0), np.arange(24)
FAMILY = jv.Pedigree([-1, -1, 0, 0, 2, 2, 4], [-1, -1, 1, 1, 3, -1, 5])
PLAIN = build([("b", 4, 2, 1), ("a", 3, 1)], rows=24, columns=2, weighted=True, missing=0.2)
MODELS = {
    "crossed": PLAIN,
    "responses": build([("a", 4, 2)], rows=24, columns=2, responses=2, missing=0.2, method="reml"),
    "matrix": PLAIN.replace(terms=[jv.Term("a", ROWS % 6, relationship=2 * np.array(FAMILY))]),
    "pedigree": PLAIN.replace(terms=[jv.Term("a", ROWS % 6, relationship=FAMILY), PLAIN.terms[0]]),
    "no variance": PLAIN.replace(terms=[x.replace(rank=0) for x in PLAIN.terms], method="reml"),
}


def with_matrices(model):
    dense = [
        x if x.relationship is None else x.replace(relationship=np.array(x.relationship))
        for x in model.terms
    ]
    return model.replace(terms=dense)


@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_sampled_effects_have_the_joint_posterior(name):
    model, params, draws = MODELS[name], truth(MODELS[name]), 10_000
    with on_numpy():
        data = model.sample(KEY, params)
        found = vmap(lambda key: model.sample_effects(key, params, data))(keys.split(KEY, draws))
    found = np.concatenate([found[x.name].reshape(draws, -1) for x in model.terms], 1)

    model = with_matrices(model)
    seen, values, fixed, cov = observed_part(model, params.components, data)
    columns = [loadings(model, x)[seen] for x in model.terms]
    pairs = zip(model.terms, columns, strict=True)
    prior = block_diag(*(effects_cov(x, z.shape[1], params.components[x.name]) for x, z in pairs))
    across = np.concatenate([z.reshape(len(z), -1) for z in columns], 1) @ prior
    mean = across.T @ np.linalg.solve(cov, values - fixed @ params.coefficients.ravel())
    posterior = prior - across.T @ np.linalg.solve(cov, across)
    errors = np.sqrt(np.diag(posterior))
    assert (abs(found.mean(0) - mean) < 4.5 * errors / draws**0.5).all()
    assert (abs(np.cov(found.T) - posterior) < 6.5 * np.outer(errors, errors) / draws**0.5).all()


def test_sampled_effects_allow_for_correlated_errors():
    model = jv.Mixed(
        np.ones(24), [jv.Term("a", ROWS % 5)], residual=jv.Residual("ar1", ROWS % 4, ROWS // 4)
    )
    errors = 0.8 ** abs(np.subtract.outer(*[np.arange(4)] * 2))
    params = jv.MixedParams(np.ones((1, 1)), {"a": np.eye(1), "residual": errors})
    with on_numpy():
        data = model.sample(KEY, params)
        found = vmap(lambda key: model.sample_effects(key, params, data))(keys.split(KEY, 10_000))
    members = np.eye(5)[ROWS % 5]
    precision = np.eye(5) + members.T @ np.linalg.solve(np.kron(np.eye(6), errors), members)
    assert_allclose(np.cov(found["a"][..., 0].T), np.linalg.inv(precision), rtol=0.08)


def test_a_traced_draw_of_the_effects_is_the_direct_one():
    params = truth(PLAIN)
    data = PLAIN.sample(KEY, params)
    found = jax.jit(PLAIN.sample_effects)(KEY, params, data)
    for name, expected in PLAIN.sample_effects(KEY, params, data).items():
        assert_allclose(found[name], expected, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_the_coefficients_covariance_is_that_of_generalised_least_squares(name):
    model, params = MODELS[name], truth(MODELS[name])
    data = np.where(model.observed, 0.0, np.nan)
    _, _, fixed, cov = observed_part(with_matrices(model), params.components, data)
    precision, count = fixed.T @ np.linalg.solve(cov, fixed), fixed.shape[1]
    assert_allclose(model.coefficient_covariance(params), np.linalg.inv(precision), atol=1e-11)
    assert_allclose(jv.information(model, params).matrix[:count, :count], precision, atol=1e-10)


def test_its_gradient_on_the_boundary_is_the_dense_formulas():
    subject, slopes = ROWS // 4, np.array([[1.0, 0.5], [0.5, 0.25]])

    def ours(times, weights, slopes):
        lines = jnp.stack([jnp.ones(24), times], 1)
        model = jv.Mixed(lines, [jv.Term("a", subject, lines)], weights=weights)
        components = {"a": (slopes + slopes.T) / 2, "residual": np.eye(1)}
        return model.coefficient_covariance(jv.MixedParams(np.zeros((2, 1)), components))[1, 1]

    def dense(times, weights, slopes):
        lines = jnp.stack([jnp.ones(24), times], 1)
        cov = (subject[:, None] == subject) * (lines @ (slopes + slopes.T) @ lines.T) / 2
        return jnp.linalg.inv(lines.T @ jnp.linalg.solve(cov + jnp.diag(1 / weights), lines))[1, 1]

    given = np.cos(ROWS), 1 + ROWS / 9, slopes
    found, expected = (jax.jit(jax.grad(x, (0, 1, 2)))(*given) for x in (ours, dense))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-12)


@pytest.mark.slow
def test_the_solvers_information_is_that_of_autodiff():
    terms = [PLAIN.terms[0], jv.Term("zero", ROWS % 2, rank=0)]
    model = PLAIN.replace(terms=terms, method="reml")
    params = truth(model)
    found, (expected, _) = (
        jv.information(model, params),
        information._information(model, params, None),
    )
    assert found.names == expected.names
    assert found.applies
    for name in "values", "matrix", "covariance":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-10)


def test_the_information_of_a_structure_is_in_its_own_parameters():
    model = jv.Mixed(np.ones(24), [], residual=jv.Residual("ar1", ROWS % 4, ROWS // 4))
    lags = abs(np.subtract.outer(*[np.arange(4)] * 2))
    params = jv.MixedParams(np.ones((1, 1)), {"residual": 2 * 0.6**lags})
    found = jv.information(model, params)
    slopes = np.linalg.solve(2 * 0.6**lags, np.stack([0.6**lags, 2 * lags * 0.6 ** (lags - 1.0)]))
    assert_allclose(found.values, [1, 2, 0.6])
    assert_allclose(found.matrix[1:, 1:], 3 * np.einsum("iab,jba->ij", slopes, slopes))
