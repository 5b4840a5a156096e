"""Models as NumPyro distributions, against dense densities and a conjugate posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, infer
from numpyro.contrib.control_flow import scan
from scipy import stats as exact

import jvarcomp as jv
import jvarcomp.numpyro
from jvarcomp.backend.arrays import on_numpy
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


ONE, DATA = jv.OneWay(2, 3), np.random.default_rng(0).normal(size=(5, 4, 2, 3, 1))


def dense(data, mean, variance):
    """The log density of data sets of `ONE`, with errors of variance 1."""
    law = exact.multivariate_normal([mean] * 3, np.eye(3) + variance)
    return law.logpdf(data[..., 0]).sum()


def joint_density(model, values):
    """That of the observed site, in a NumPyro model whose priors are uniform on (0, 1)."""
    return jax.jit(lambda x: infer.util.log_density(model, (), {}, x)[0])(values)


def uniform(name):
    return numpyro.sample(name, distributions.Uniform())


def test_a_plate_gives_each_data_set_its_own_numbers():
    def model():
        with numpyro.plate("sets", 4):
            law = ModelDistribution(ONE, jv.OneWayParams(uniform("mean"), uniform("effect"), 1.0))
            assert law.batch_shape == (4,)
            numpyro.sample("y", law, obs=DATA[0])

    values = {"mean": np.array([0.1, 0.2, 0.3, 0.4]), "effect": np.array([0.9, 0.5, 0.7, 0.2])}
    assert_allclose(joint_density(model, values), sum(map(dense, DATA[0], *values.values())))


@pytest.mark.parametrize("shared", [True, False])
def test_a_scan_over_plates_stacks_the_designs_too(shared):
    times = np.linspace(1, 2, 5)

    def step(_, given):
        time, data = given
        design = jv.Mixed(time * jnp.ones(6), [jv.Term("group", np.arange(6) // 3)])
        common = uniform("common")
        with numpyro.plate("sets", 4):
            components = {"group": common if shared else uniform("own"), "residual": 1.0}
            numpyro.sample(
                "y", ModelDistribution(design, jv.MixedParams(0.5, components)), obs=data
            )
        return None, None

    def model():
        scan(step, None, (times, DATA.reshape(5, 4, 6, 1)))

    values = {"common": times / 3, "own": np.arange(1, 21).reshape(5, 4) / 21}
    variances = np.broadcast_to(values["common"][:, None] if shared else values["own"], (5, 4))
    expected = sum(dense(DATA[at], times[at[0]] / 2, variances[at]) for at in np.ndindex(5, 4))
    assert_allclose(joint_density(model, values), expected)


def test_a_negative_variance_is_refused_or_has_no_density():
    def density(variance, **options):
        params = jv.OneWayParams(0.0, variance, 1.0)
        return ModelDistribution(ONE, params, **options).log_prob(DATA[0, 0])

    with pytest.raises(ValueError, match="effect_cov must be semidefinite"):
        density(np.array([0.3, -0.1]), validate_args=True)
    checked = jax.jit(lambda x: density(x, validate_args=True))(np.array([0, -0.1]))
    assert_allclose(checked, [dense(DATA[0, 0], 0, 0), -np.inf])
    assert_allclose(density(-0.1, validate_args=False), dense(DATA[0, 0], 0, -0.1))


@pytest.mark.parametrize("case", all_cases(), ids=lambda x: x.name)
def test_every_fit_passes_validation_even_on_the_boundary(case):
    with on_numpy():
        fit = case.model.fit(case.model.sample_stats(KEY, case.params))
    jvarcomp.numpyro._refuse_invalid(case.model, fit.params)
