"""Models as NumPyro distributions, against dense densities and a conjugate posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from scipy import stats as exact

import jvarcomp as jv
from jvarcomp.numpyro import ModelDistribution
from tests.cases import all_cases

KEY = jax.random.key(5)
CASES = [x for x in all_cases() if x.thorough and x.model.as_ml() is x.model]


@pytest.mark.parametrize(
    "case", [pytest.param(x, id=x.name, marks=pytest.mark.xdist_group(x.name)) for x in CASES]
)
def test_every_model_has_its_dense_density(case):
    law = ModelDistribution(case.model, case.params)
    data = law.sample(KEY)
    assert data.shape == law.event_shape
    assert_allclose(law.log_prob(data), case.dense(case.params, np.asarray(data)), rtol=1e-10)


def test_batches_broadcast_and_reml_gives_way():
    variances = np.array([0.5, 1, 4, 9])
    params = jv.OneWayParams(2.0, variances[:, None, None], 1.0)
    law = ModelDistribution(jv.OneWay(2, 3, method="reml"), params)
    data = np.asarray(law.sample(KEY, (3000,)))
    assert data.shape == (3000, 4, 2, 3, 1)
    assert_allclose(data.var((0, 2, 3, 4)), variances + 1, rtol=0.06)
    dense = [exact.multivariate_normal([2] * 3, np.eye(3) + x) for x in variances]
    expected = np.stack([x.logpdf(data[:5, 0, ..., 0]).sum(1) for x in dense], 1)
    assert_allclose(law.log_prob(data[:5, :1]), expected)
    assert_allclose(jax.jit(lambda law, x: law.log_prob(x))(law, data[0, 0]), expected[0])


def test_one_group_under_a_prior_gives_the_conjugate_posterior_and_its_predictions():
    model, data = jv.OneWay(1, 4), np.array([[[2.0], [3], [5], [6]]])

    def prior(data=None):
        mean = numpyro.sample("mean", distributions.Normal(0, 2))
        numpyro.sample("y", ModelDistribution(model, jv.OneWayParams(mean, 1.0, 4.0)), obs=data)

    chain = infer.MCMC(infer.NUTS(prior), num_warmup=200, num_samples=4000, progress_bar=False)
    chain.run(KEY, data)
    means = chain.get_samples()["mean"]
    assert_allclose([means.mean(), means.var()], [8 / 3, 4 / 3], atol=0.15)
    predicted = infer.Predictive(prior, chain.get_samples())(KEY)["y"]
    assert_allclose([predicted.mean(), predicted.var()], [8 / 3, 4 / 3 + 5], rtol=0.08)


def test_known_data_are_reduced_outside_the_sampler_s_program():
    model, data = jv.OneWay(500, 3), np.random.default_rng(0).normal(size=(500, 3, 1))

    def density(variance):
        return ModelDistribution(model, jv.OneWayParams(0.0, variance, 1.0)).log_prob(data)

    assert "500,3" not in str(jax.make_jaxpr(density)(jnp.ones(())))
