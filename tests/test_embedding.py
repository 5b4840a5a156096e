"""The likelihoods inside larger JAX programs, each against an answer known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from scipy import linalg, stats as exact

import jvarcomp as jv

KEY = jax.random.key(3)


def test_nuts_finds_the_inverse_wishart_posterior():
    """Under flat priors, and far from the boundary, each stratum's precision is Wishart."""
    model = jv.OneWay(groups=12, replicates=3, responses=2)
    between, within = np.array([[900.0, 300], [300, 700]]), np.array([[20.0, -6], [-6, 30]])
    stats = jv.OneWayStats(np.array([1.0, -2]), between, within)
    start = jv.unconstrain(model, jv.OneWayParams(stats.mean, between / 33, within / 24))

    def posterior():
        flat = distributions.ImproperUniform(distributions.constraints.real, (), start.shape)
        params, log_jacobian = jv.constrain(model, numpyro.sample("vector", flat))
        numpyro.factor("likelihood", model.loglik(params, stats) + log_jacobian)
        numpyro.deterministic("between", params.error_cov + 3 * params.effect_cov)
        numpyro.deterministic("within", params.error_cov)

    chain = infer.MCMC(infer.NUTS(posterior), num_warmup=500, num_samples=4000, progress_bar=False)
    chain.run(KEY, init_params={"vector": start})
    for name, scatter, df in (("between", between, 11), ("within", within, 24)):
        root = np.linalg.cholesky(scatter)
        whitened = root.T @ np.linalg.inv(chain.get_samples()[name]) @ root
        # Without the Jacobian the degrees of freedom would be out by 2 or more.
        assert_allclose(whitened.mean(0), (df - 3) * np.eye(2), atol=0.6)


def test_features_trained_through_fit_reach_the_most_reliable_plane():
    rng = np.random.default_rng(0)
    groups, replicates = 40, 3
    signal = rng.normal(size=(groups, 1, 3)) * [2, 1, 0.3] @ rng.normal(size=(3, 5))
    data = signal + rng.normal(size=(groups, replicates, 5))
    model = jv.OneWay(groups, replicates, 2, method="reml")
    optimiser = optax.adam(0.05)

    def unreliability(weights):
        _, effect, error = model.fit(model.reduce(data @ weights)).params
        return jnp.trace(jnp.linalg.solve(effect + error, error)) / 2

    def step(carry, _):
        weights, state = carry
        loss, slope = jax.value_and_grad(unreliability)(weights)
        updates, state = optimiser.update(slope, state)
        return (optax.apply_updates(weights, updates), state), loss

    weights = rng.normal(size=(5, 2))
    _, losses = jax.lax.scan(step, (weights, optimiser.init(weights)), length=1000)
    means = data.mean(1)
    residuals = (data - means[:, None]).reshape(-1, 5)
    within = residuals.T @ residuals / (groups * (replicates - 1))
    roots = linalg.eigvalsh(replicates * np.cov(means.T), within)[-2:]
    best = np.mean(replicates / (roots - 1 + replicates))
    assert losses[0] > 1.5 * best
    assert_allclose(losses[-1], best, rtol=1e-6)


def test_gradient_of_the_expected_estimate_across_the_boundary():
    """Only interior estimates move, and weighting a chi-square by itself adds 2 to its df."""
    model = jv.OneWay(groups=6, replicates=3, method="reml")

    def expected(effect):
        params = jv.OneWayParams(jnp.zeros(1), jnp.full((1, 1), effect), jnp.eye(1))
        return jv.simulate(KEY, model, params, model.fit, 200_000).params.effect_cov.mean()

    slope = exact.f(7, 12).sf(5 / 7 / (1 + 3 * 0.2))
    assert 0.5 < slope < 0.9
    assert_allclose(jax.jit(jax.grad(expected))(0.2), slope, atol=0.006)


def test_gradient_of_a_matrix_expectation_when_the_batch_is_as_long_as_a_side():
    """Equal lengths would hide a batch taken for an axis of the matrix."""
    model, weights = jv.OneWay(4, 2, 2), np.array([[1.0, 0.3], [0.3, -2]])

    def expected(error_cov):
        params = jv.OneWayParams(jnp.zeros(2), jnp.eye(2), (error_cov + error_cov.T) / 2)
        return (
            (weights * jv.simulate(KEY, model, params, lambda s: s.within, 40_000, 2)).sum(0).sum()
        )

    slope = jax.jit(jax.grad(expected))(np.array([[2.0, 0.5], [0.5, 1]])) / 40_000
    assert_allclose(slope, model.error_df * weights, atol=0.12)
