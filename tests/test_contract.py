"""Every model, held to the contract."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.inference import coordinates
from tests.cases import all_cases, cast

CASES = {case.name: case for case in all_cases()}
KEY = jax.random.key(11)


def over(names):
    """One worker takes all of a case's tests, so that they share compilations."""
    marked = [pytest.param(x, marks=pytest.mark.xdist_group(x)) for x in names]
    return pytest.mark.parametrize("name", marked)


every = over(CASES)
thorough = over(name for name, case in CASES.items() if case.thorough)


@functools.cache
def setup(name):
    case = CASES[name]
    data = np.asarray(case.model.sample(KEY, case.params))
    return case.model, case.params, data, case.model.reduce(data)


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def as_numpy(tree):
    return jax.tree.map(np.asarray, tree)


@every
def test_loglik_is_the_dense_density(name):
    model, params, data, stats = setup(name)
    assert_allclose(model.loglik(params, stats), CASES[name].dense(params, data), rtol=1e-11)


@every
def test_fit_reports_the_dense_density_and_beats_the_truth(name):
    model, params, data, stats = setup(name)
    fit = model.fit(stats)
    assert fit.status in (jv.Status.INTERIOR, jv.Status.BOUNDARY)
    assert_allclose(fit.loglik, CASES[name].dense(as_numpy(fit.params), data), rtol=1e-10)
    assert fit.loglik > model.loglik(params, stats)


@thorough
def test_verify_accepts_the_fit_and_rejects_a_near_miss(name):
    model, _, _, stats = setup(name)
    fit = model.fit(stats)
    result = jv.verify(model, stats, fit)
    assert result.ok, result
    assert abs(result.gap) < 1e-7
    near = jax.tree.map(lambda x: x * (1 + 1e-4), fit.params)
    wrong = fit._replace(params=near, loglik=model.loglik(near, stats))
    assert not jv.verify(model, stats, wrong).ok


@thorough
def test_sample_stats_has_the_law_of_reduced_samples(name):
    model, params, _, _ = setup(name)
    draws = 4000

    @jax.jit
    @jax.vmap
    def both(key):
        pair = model.sample_stats(key, params), model.reduce(model.sample(key, params))
        return [ravel_pytree(stats)[0] for stats in pair]

    direct, reduced = map(np.asarray, both(jax.random.split(KEY, 2 * draws)))
    direct, reduced = direct[:draws], reduced[draws:]
    # Random combinations see the dependence between entries as well as their own laws.
    mix = np.random.default_rng(0).normal(size=(direct.shape[1], 20))
    mix = np.hstack([np.eye(len(mix)), mix / (reduced.std(0)[:, None] + 1e-6)])
    direct, reduced = direct @ mix, reduced @ mix
    varying = reduced.std(0) > 1e-9
    assert_allclose(direct[:, ~varying], reduced[:, ~varying], atol=1e-7)
    for share in (0.05, 0.3, 0.7, 0.95):
        below = (direct < np.quantile(reduced, share, axis=0)).mean(0)[varying]
        assert_allclose(below, share, atol=4.6 * np.sqrt(2 * share * (1 - share) / draws))


@thorough
def test_a_batch_equals_single_fits_and_contains_a_bad_replicate(name):
    model, params, _, _ = setup(name)
    many = [model.reduce(np.asarray(model.sample(jax.random.key(i), params))) for i in range(8)]
    many[3] = model.reduce(np.full_like(setup(name)[2], np.nan))
    fits = jax.jit(jax.vmap(model.fit))(jax.tree.map(lambda *x: np.stack(x), *many))
    assert list(np.asarray(fits.status) == jv.Status.DEGENERATE) == [i == 3 for i in range(8)]
    for i, stats in enumerate(many):
        assert_allclose(
            flat([x[i] for x in as_numpy(jax.tree.leaves(fits))]), flat(model.fit(stats)), atol=1e-7
        )


@thorough
def test_the_fit_is_differentiable_in_the_data(name):
    model, _, data, _ = setup(name)
    rng = np.random.default_rng(0)
    direction = rng.normal(size=data.shape)
    weights = rng.normal(size=len(flat(model.fit(model.reduce(data))[:2])))

    def value(data):
        return ravel_pytree(model.fit(model.reduce(data))[:2])[0] @ weights

    ends = [flat(model.fit(model.reduce(data + h * direction))[:2]) for h in (1e-5, -1e-5)]
    slope = np.vdot(jax.jit(jax.grad(value))(data), direction)
    assert_allclose(slope, (ends[0] - ends[1]) @ weights / 2e-5, rtol=1e-5)


@thorough
def test_expected_information_is_the_variance_of_the_score(name):
    model, params, _, _ = setup(name)
    result = jv.information(model, params)
    assert result.applies
    assert len(set(result.names)) == len(result.matrix)
    # Scores come from raw data and finite differences, along a few random directions.
    directions = np.random.default_rng(0).normal(size=(3, len(result.names)))
    directions /= np.sqrt(np.diag(result.matrix))

    @jax.jit
    def scores(keys, step):
        moved = coordinates.build(model, result.values + step)
        halves = [
            (model.as_ml(), coordinates.combine(model, means=moved, covariances=params)),
            (model, coordinates.combine(model, means=params, covariances=moved)),
        ]

        def one(key):
            stats = model.reduce(model.sample(key, params))
            return sum(criterion.loglik(at, stats) for criterion, at in halves)

        return jax.vmap(one)(keys)

    keys = np.asarray(jax.random.split(jax.random.PRNGKey(1), 6000))
    for direction in directions:
        ends = [np.asarray(scores(keys, h * direction)) for h in (1e-5, -1e-5)]
        squares = ((ends[0] - ends[1]) / 2e-5) ** 2
        error = squares.std() / np.sqrt(len(keys))
        assert abs(squares.mean() - direction @ np.asarray(result) @ direction) < 4 * error


@thorough
def test_unconstrained_coordinates_and_their_jacobian(name):
    model, params, _, _ = setup(name)

    @jax.jit
    def round_trip(params):
        vector = jv.unconstrain(model, params)
        slopes = jax.jacfwd(lambda x: coordinates.free(model, jv.constrain(model, x)[0]))(vector)
        return *jv.constrain(model, vector), slopes

    back, log_jacobian, slopes = round_trip(params)
    assert_allclose(flat(back), flat(params), atol=1e-10)
    assert_allclose(log_jacobian, np.linalg.slogdet(slopes)[1], atol=1e-9)


@thorough
def test_float32_stays_float32(name):
    model, params, data, stats = setup(name)
    single = cast(params, np.float32)
    fit = model.fit(model.reduce(np.float32(data)))
    shapes = jax.eval_shape(
        lambda: (model.sample(KEY, single), model.loglik(single, model.sample_stats(KEY, single)))
    )
    assert {x.dtype for x in jax.tree.leaves((shapes, fit[:2]))} == {jnp.dtype("float32")}
    assert_allclose(fit.loglik, model.fit(stats).loglik, rtol=1e-4)


@every
def test_an_equal_model_and_new_data_need_no_compilation(name):
    model, _, data, stats = setup(name)
    model.fit(stats)
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        twin = model.replace()
        twin.fit(twin.reduce(data * 1.5))
        assert not [event for event in events if "compile" in event and "trace" not in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert [event for event in events if "compile" in event and "trace" not in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@thorough
def test_it_lowers_for_cuda_with_no_host_callback(name):
    model, params, _, _ = setup(name)
    work = jax.jit(jax.vmap(lambda key: model.fit(model.sample_stats(key, params))))
    keys = jax.ShapeDtypeStruct((5, 2), jnp.uint32)
    text = jax.export.export(work, platforms=["cuda"])(keys).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]


@every
def test_a_wrong_shape_is_named(name):
    model, _, data, _ = setup(name)
    with pytest.raises(ValueError, match="shape"):
        model.reduce(data[1:])
