"""Levels as data, and the solver that takes them, against dense algebra."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.solvers.woodbury import Woodbury
from tests.cases import cast
from tests.cases.mixed import build, dense, truth

KEY = jax.random.key(0)
DESIGNS = {
    "no terms": build([], responses=2, missing=0.2),
    "no coefficients": build([("a", 7, 1)], columns=0, method="reml"),
    "slopes": build([("a", 25, 3)], weighted=True, missing=0.1),
    "nested": build([("b", 14, 1), ("a", lambda x: x["b"] // 3, 2)], method="reml"),
    "crossed": build([("a", 4, 2, 1), ("b", 11, 2), ("c", 5, 1)], responses=2, missing=0.2),
    "three responses": build([("a", 6, 1), ("b", 4, 1)], responses=3, missing=0.2, method="reml"),
}


def woodbury(model):
    """The model's estimator, with this solver in place of its own."""
    solver = Woodbury.of(model.design)
    solver = solver.restricting() if model.method == "reml" else solver
    return Estimator(model.structures, solver, model.estimator.bounds)


def counted(model, counts, levels=None):
    levels = levels or [term.levels for term in model.terms]
    changes = zip(model.terms, counts, levels, strict=True)
    return model.replace(terms=[x.replace(count=n, levels=codes) for x, n, codes in changes])


@pytest.mark.parametrize("name", DESIGNS)
def test_the_solver_has_the_dense_density_and_the_other_solvers_predictions(name):
    model, params = DESIGNS[name], truth(DESIGNS[name])
    with on_numpy():
        data = model.sample(KEY, params)
        (centre, covs), statistics = model.unpack(params), (np.nan_to_num(data), None)
        found = woodbury(model).loglik(centre, covs, statistics)
        ml = woodbury(model.as_ml())
        effects = ml.effects(centre, covs, statistics)
        spreads = ml.effect_covariances(covs, statistics)
        predicted = model.predict(params, data), model.prediction_covariances(params, data)
    assert_allclose(found, dense(model, params, data), rtol=1e-12)
    for term, effect, spread in zip(model.terms, effects, spreads, strict=True):
        assert_allclose(effect, predicted[0][term.name], atol=1e-10)
        assert_allclose(spread, predicted[1][term.name], atol=1e-10)


@pytest.mark.parametrize("name", ["slopes", "nested"])
def test_huge_variances_units_and_offsets_cost_no_digits(name):
    model = DESIGNS[name]
    model = model.replace(fixed=model.fixed + np.array([0, 2000, 0]))
    components = {
        x: 1e-12 * (1 if x == "residual" else 1e6) * y for x, y in truth(model)[1].items()
    }
    params = jv.MixedParams(1e-6 * truth(model).coefficients, components)
    with on_numpy():
        stats = model.sample_stats(KEY, params)
        found = woodbury(model).loglik(*model.unpack(params), stats)
        assert_allclose(found, model.loglik(params, stats), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_the_solver_has_the_other_solvers_derivatives():
    model = build([("a", 9, 2), ("b", 4, 1)], rows=40, columns=2, missing=0.1, method="reml")
    params = truth(model)
    stats = model.sample_stats(KEY, params)
    found = woodbury(model).expand(model.unpack(params)[1], stats, inflation=True)
    expected = model.expand(params, stats, inflation=True)
    for field in "loglik", "covariance", "slopes", "score", "expected", "observed":
        assert_allclose(getattr(found, field), getattr(expected, field), atol=1e-9, err_msg=field)
    pairs = (x.inflation + x.inflation.swapaxes(0, 1) for x in (found, expected))
    assert_allclose(*pairs, atol=1e-9)


def batch(seed, counts, rows=30):
    """A minibatch that lacks some levels and, for one seed in two, a whole column."""
    rng = np.random.default_rng(seed)
    lines = np.c_[np.ones(rows), rng.normal(size=rows) * (seed % 2)]
    values = np.where(rng.random(rows) < 0.2, np.nan, rng.normal(size=rows))
    return lines, [rng.integers(0, 9, rows) * (count // 9) for count in counts], values


PARAMS = jv.MixedParams(
    np.array([[0.3], [-1]]),
    {"a": np.array([[1, 0.3], [0.3, 0.5]]), "b": np.eye(1) / 3, "residual": np.eye(1) * 0.7},
)


def dense_density(params, lines, levels, values):
    seen = ~np.isnan(values)
    x, (a, b), c = lines[seen], (x[seen] for x in levels), params.components
    cov = (a[:, None] == a) * (x @ c["a"] @ x.T) + (b[:, None] == b) * c["b"]
    cov += c["residual"] * np.eye(len(x))
    return jax.scipy.stats.multivariate_normal.logpdf(values[seen], x @ params[0][:, 0], cov)


def minibatch_model(counts, lines, levels):
    terms = [
        jv.Term("a", levels[0], lines, count=counts[0]),
        jv.Term("b", levels[1], count=counts[1]),
    ]
    return jv.Mixed(lines, terms)


@pytest.mark.parametrize("counts", [(12, 900), pytest.param((50_000, 20), marks=pytest.mark.slow)])
def test_one_program_serves_every_minibatch(counts):
    @jax.jit
    @chex.assert_max_traces(1)
    def step(params, lines, levels, values):
        model = minibatch_model(counts, lines, levels)
        return jax.value_and_grad(model.loglik)(params, model.reduce(values))

    chex.clear_trace_counter()
    for seed in range(3):
        value, _ = step(PARAMS, *batch(seed, counts))
        assert_allclose(value, dense_density(PARAMS, *batch(seed, counts)), rtol=1e-12)
    lines, levels, values = batch(1, counts)
    expected = jax.jit(jax.grad(lambda x: dense_density(x, lines, levels, values)))(PARAMS)
    found = step(PARAMS, lines, levels, values)[1]
    expected.components["a"] = (expected.components["a"] + expected.components["a"].T) / 2
    found.components["a"] = (found.components["a"] + found.components["a"].T) / 2
    chex.assert_trees_all_close(found, expected, rtol=1e-9)

    # Padding may hold anything, but an observed row must have a level.
    padding = np.isnan(values)
    padded = np.where(padding[:, None], np.nan, lines), [np.where(padding, -1, x) for x in levels]
    chex.assert_trees_all_close(
        step(PARAMS, *padded, values)[1], step(PARAMS, lines, levels, values)[1], rtol=1e-9
    )
    assert np.isnan(step(PARAMS, lines, [levels[0] + counts[0], levels[1]], values)[0])


def test_a_model_with_counts_is_an_argument_whose_levels_are_leaves():
    models = [minibatch_model((12, 20), *batch(seed, (12, 20))[:2]) for seed in (1, 3)]
    assert jax.tree.structure(models[0]) == jax.tree.structure(models[1])
    assert len(jax.tree.leaves(jv.Term("a", [0, 1]))) == 0
    draw = jax.jit(lambda model: model.sample(KEY, PARAMS))
    for model in models:
        with on_numpy():
            expected = model.sample(KEY, PARAMS)
        assert_allclose(draw(model), expected, atol=1e-9)


def test_samples_have_the_models_covariance():
    lines, levels, _ = batch(1, (12, 20), rows=6)
    model = minibatch_model((12, 20), lines, levels)
    data = np.asarray(jv.simulate(KEY, model, PARAMS, lambda x: x.values[:, 0], 40_000))
    same, c = [x[:, None] == x for x in levels], PARAMS.components
    cov = same[0] * (lines @ c["a"] @ lines.T) + same[1] * c["b"] + c["residual"] * np.eye(6)
    assert_allclose(np.cov(data.T), cov, atol=0.08)
    assert_allclose(data.mean(0), lines @ PARAMS.coefficients[:, 0], atol=0.04)


@pytest.mark.parametrize("counts", [(30, 12), (100, 70)])
def test_absent_levels_are_predicted_by_their_prior(counts):
    model = build([("a", 9, 2), ("b", 4, 1)])
    params, levels = truth(model), [3 * term.levels for term in model.terms]
    data, spaced = model.sample(KEY, params), counted(model, counts, levels)
    for method in "predict", "prediction_covariances":
        expected, found = (getattr(x, method)(params, data) for x in (model, spaced))
        for term, count, own in zip(model.terms, counts, levels, strict=True):
            prior = 0 if method == "predict" else params.components[term.name]
            whole = np.zeros((count, *expected[term.name].shape[1:])) + prior
            whole[np.unique(own)] = expected[term.name]
            assert_allclose(found[term.name], whole, atol=1e-10)
    stats = model.reduce(data)
    assert_allclose(spaced.fit(stats).loglik, model.fit(stats).loglik)


@pytest.mark.slow
def test_a_fit_with_traced_levels_is_the_usual_one():
    model = build([("a", 12, 1)], columns=2, method="reml")
    stats = model.sample_stats(KEY, truth(model))
    fit = jax.jit(lambda model, stats: model.fit(stats))
    chex.assert_trees_all_close(fit(counted(model, [15]), stats), model.fit(stats), rtol=1e-6)
    constant = stats._replace(values=jnp.ones_like(stats.values))
    assert fit(counted(model, [15]), constant).status == jv.Status.DEGENERATE


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"levels": [0, 3], "count": 3}, "row 1 has the level 3 of a, which must be from 0 to 2"),
        ({"levels": ["x", "y"], "count": 3}, "must be integers"),
        ({"levels": [0, 1], "count": 0}, "the count of a"),
        ({"levels": [0, 1], "count": 2, "relationship": np.eye(2)}, "leave out count"),
    ],
)
def test_wrong_counts_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jv.Term("a", **arguments)


def test_traced_levels_say_what_they_need():
    with pytest.raises(TypeError, match="give a term its count"):
        jax.make_jaxpr(lambda x: jv.Term("a", x).design)(np.arange(3))

    def huge(levels):
        return jv.Mixed(np.ones(7000), [jv.Term(x, levels, count=9000) for x in "ab"]).fixed

    with pytest.raises(jv.PatternError, match="take fewer rows"):
        jax.make_jaxpr(huge)(np.arange(7000))


def test_float32_keeps_its_type_and_its_digits():
    lines, levels, values = batch(1, (12, 900))

    @jax.jit
    def loglik(params, lines, levels, values):
        model = minibatch_model((12, 900), lines, levels)
        return model.loglik(params, model.reduce(values))

    params, narrow, data = cast((PARAMS, lines, values), np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = loglik(params, narrow, levels, data)
    assert found.dtype == np.float32
    assert_allclose(found, dense_density(PARAMS, lines, levels, values), rtol=1e-5)
