"""The general model's likelihood, derivatives and predictions against dense matrices."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.sampling import keys
from tests.cases import covariance, gaussian
from tests.cases.mixed import build, dense, dense_cov, effects_cov, loadings, observed_part, truth

NESTED = [("c", 24, 1), ("b", lambda x: x["c"] // 2, 2), ("a", lambda x: x["c"] // 6, 1)]
ONE = build([("a", 9, 1)])


def related(model, individuals, rank):
    """The first term's levels are some of these individuals, whose matrix has this rank."""
    first, *others = model.terms
    matrix = 40 * covariance(5, individuals, rank)
    return model.replace(terms=[first.replace(relationship=matrix), *others])


MODELS = {
    "animal": related(build([("a", 21, 1)], 45, weighted=True, missing=0.1), 25, 11),
    "animal-traits": related(build([("a", lambda _: np.arange(40), 1, 1)], 40, 2, 2), 43, 43),
    "animal-definite": related(
        build([("a", lambda _: np.arange(30), 1)], 30, 1, 2, True, 0.1), 32, None
    ),
    "animal-holes": related(build([("a", 30, 1)], 50, 2, 2, True, 0.2), 33, 20),
    "animal-slopes": related(build([("a", 12, 2)], 50), 14, 9),
    "animal-others": related(
        build([("a", 15, 1), ("own", lambda x: x["a"], 1), ("b", 4, 1)], 70, 2, 2, missing=0.1),
        17,
        12,
    ),
    "none": build([]),
    "no-fixed": build([("a", 7, 1)], columns=0, responses=2),
    "one": build([("a", 7, 1)], columns=1),
    "slopes": build([("a", 9, 3)], weighted=True, missing=0.1),
    "uncorrelated": ONE.replace(
        terms=[*ONE.terms, jv.Term("x", ONE.terms[0].levels, ONE.fixed[:, 1])]
    ),
    "nested": build(NESTED, 90, weighted=True),
    "crossed": build([("a", 5, 2), ("b", 13, 1), ("c", 4, 1)], 70),
    "both": build([*NESTED, ("d", 5, 2)], 80, 2, 2, weighted=True, missing=0.2),
    "responses": build([("a", 11, 1, 1)], 50, 2, 3, missing=0.2),
    "wide": build([], 40, 2, 5, missing=0.1),
    "sparse": build([("a", 400, 1), ("b", 150, 1), ("c", 3, 1)], 330, 2),
    "sparse-nested": build([("a", 900, 1), ("o", lambda x: x["a"] // 9, 1), ("b", 120, 2)], 300),
}
every = pytest.mark.parametrize("name", MODELS)
both_methods = pytest.mark.parametrize("method", ["ml", "reml"])


@pytest.fixture(autouse=True)
def _compile_nothing():
    with on_numpy():
        yield


@functools.cache
def setup(name, method="reml"):
    model = MODELS[name].replace(method=method)
    params = truth(model)
    root = np.linalg.cholesky(dense_cov(model, params.components))
    noise = (root @ np.random.default_rng(1).normal(size=len(root))).reshape(-1, model.responses)
    data = model.fixed @ params.coefficients + noise
    return model, params, data if model.observed is None else np.where(model.observed, data, np.nan)


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


@every
@both_methods
def test_loglik_is_the_dense_density(name, method):
    model, params, data = setup(name, method)
    for each in (model, model.replace(observed=None)):
        assert_allclose(each.loglik(params, each.reduce(data)), dense(model, params, data), 1e-11)


@every
@both_methods
def test_the_expansion_is_the_dense_one(name, method):
    model, params, data = setup(name, method)
    seen, values, design, cov = observed_part(model, params.components, data)
    changes = []
    for own, i, j in model.entries:
        unit = jax.tree.map(np.zeros_like, params.components)
        unit[own][i, j] = unit[own][j, i] = 1
        changes.append(dense_cov(model, unit)[np.ix_(seen, seen)])
    changes, inverse = np.array(changes), np.linalg.inv(cov)
    spread = np.linalg.inv(design.T @ inverse @ design)
    estimator = spread @ design.T @ inverse
    projection = inverse - inverse @ design @ estimator
    turned, scores = (projection if method == "reml" else inverse) @ changes, projection @ values
    expected = np.tensordot(turned, turned, ((1, 2), (2, 1))) / 2
    pushed, sides = changes @ scores, estimator @ changes

    found = model.expand(params, model.reduce(data), inflation=True)
    close = functools.partial(assert_allclose, rtol=1e-8, atol=1e-9)
    close(np.ravel(found.coefficients), estimator @ values)
    close(found.covariance, spread)
    close(found.slopes, sides @ estimator.T)
    close(found.score, (pushed @ scores - np.trace(turned, axis1=1, axis2=2)) / 2)
    close(found.expected, expected)
    close(found.observed, pushed @ projection @ pushed.T - expected)
    close(found.inflation, (sides @ projection)[:, None] @ sides.mT[None])
    close(found.directions, np.eye(len(changes)))

    white = model.replace(observed=None).expand(params, model.reduce(data), whiten=True)
    close(white.score, white.directions @ found.score)
    close(white.observed, white.directions @ found.observed @ white.directions.T)


@pytest.mark.parametrize("name", [x for x in MODELS if MODELS[x].terms])
def test_predictions_and_their_errors_are_the_dense_ones(name):
    model, params, data = setup(name)
    seen, values, design, cov = observed_part(model, params.components, data)
    scores = np.linalg.solve(cov, values - design @ params.coefficients.ravel())
    contrasts = linalg.null_space(design.T) if design.size else np.eye(len(cov))
    projection = contrasts @ np.linalg.solve(contrasts.T @ cov @ contrasts, contrasts.T)
    effects, spreads = model.predict(params, data), model.prediction_covariances(params, data)
    for term in model.terms:
        z = loadings(model, term)[seen]
        own, shape = effects_cov(term, z.shape[1], params.components[term.name]), z.shape[1:]
        across = own @ z.reshape(len(z), -1).T
        assert_allclose(effects[term.name], (across @ scores).reshape(shape), atol=1e-9)
        whole = (own - across @ projection @ across.T).reshape(shape * 2)
        assert_allclose(spreads[term.name], np.einsum("aiaj->aij", whole), atol=1e-9)


@every
@both_methods
def test_the_fit_meets_the_conditions_for_a_maximum(name, method):
    model, params, data = setup(name, method)
    assert model.unidentified() is None
    stats = model.reduce(data)
    fit = model.fit(stats)
    assert fit.status in (jv.Status.INTERIOR, jv.Status.BOUNDARY)
    assert_allclose(fit.loglik, dense(model, fit.params, data), 1e-11)
    assert fit.loglik > dense(model, params, data)
    found = model.expand(fit.params, stats)
    assert_allclose(found.coefficients, fit.params.coefficients, atol=1e-9)
    slopes = jax.tree.map(np.zeros_like, fit.params.components)
    for (own, i, j), value in zip(model.entries, found.score, strict=True):
        slopes[own][i, j] += value / 2
        slopes[own][j, i] += value / 2
    for own, rank in zip(model.names, fit.rank, strict=True):
        matrix = fit.params.components[own]
        assert np.linalg.matrix_rank(matrix, 1e-10) == rank
        assert_allclose(matrix @ slopes[own], 0, atol=1e-7)
        if rank < model.space().components[own].rank:
            assert np.linalg.eigvalsh(slopes[own])[-1] < 1e-7


@pytest.mark.parametrize("name", ["one", "slopes", "crossed", "responses", "animal"])
def test_a_batch_with_its_own_holes_is_its_single_fits(name):
    model, _, data = setup(name)
    rng = np.random.default_rng(2)
    many = data + rng.normal(size=(4, *data.shape))
    many[rng.random(many.shape) < 0.1] = np.nan
    many[2] = np.nan
    fits = vmap(lambda x: model.fit(model.reduce(x)))(many)
    assert (fits.status == jv.Status.DEGENERATE).tolist() == [False, False, True, False]
    for i, one in enumerate(many):
        single = model.fit(model.reduce(one))
        assert_allclose(flat(jax.tree.map(lambda x: x[i], fits)), flat(single), atol=1e-7)  # noqa: B023


@pytest.mark.parametrize("name", ["slopes", "nested", "both"])
def test_units_offsets_and_the_order_of_rows_change_nothing(name):
    model, _, data = setup(name, "ml")
    order, units = np.random.default_rng(3).permutation(len(data)), np.array([1e-9, 1e7])
    units = units[: model.responses]

    def change(size):
        return np.eye(size) * 1e3 ** np.arange(size) + np.outer(
            np.eye(size)[0], 2e6 * np.arange(size)
        )

    terms = [
        jv.Term(
            x.name,
            5 - x.levels[order],
            None if x.design is None else x.design[order] @ change(x.slopes),
        )
        for x in model.terms[::-1]
    ]
    fixed = model.fixed[order] @ change(model.fixed.shape[1])
    other = jv.Mixed(fixed, terms, model.responses, model.weights[order] * 1e5)
    before = model.fit(model.reduce(data))
    after = other.fit(other.reduce((data[order] + 1e4) * units))
    assert (after.status, *after.rank[-2::-1]) == (before.status, *before.rank[:-1])
    assert_allclose(
        after.loglik + (~np.isnan(data) * np.log(units)).sum(), before.loglik, atol=1e-7
    )
    errors = after.params.components["residual"] / np.outer(units, units) / 1e5
    assert_allclose(errors, before.params.components["residual"], 1e-7)


@pytest.mark.parametrize("name", ["animal-holes", "animal-definite", "animal-others"])
def test_samples_have_the_dense_law(name):
    model, params, data = setup(name)
    seen, _, design, cov = observed_part(model, params.components, data)
    draws = vmap(lambda key: model.sample(key, params))(keys.split(keys.key(0), 3000))
    assert (np.isnan(draws) == np.isnan(data)).all()
    errors = draws.reshape(3000, -1)[:, seen] - design @ params.coefficients.ravel()
    white = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
    assert abs(white @ white.T / 3000 - np.eye(len(cov))).max() < 6 / np.sqrt(3000)


@pytest.mark.parametrize("name", ["none", "slopes", "nested", "responses"])
def test_pointwise_terms_are_each_unit_s_dense_density(name):
    model, params, data = setup(name, "ml")
    seen, values, design, cov = observed_part(model, params.components, data)
    levels = model.terms[-1].levels if model.terms else np.arange(len(data))
    units = [np.flatnonzero(levels[seen // model.responses] == x) for x in np.unique(levels)]
    errors = values - design @ params.coefficients.ravel()
    expected = [gaussian(errors[x], 0, cov[np.ix_(x, x)]) if len(x) else 0 for x in units]
    assert_allclose(model.pointwise_loglik(params, data), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("crossed", "ml", "a is crossed with c"),
        ("animal", "ml", "related"),
        ("one", "reml", "as_ml"),
    ],
)
def test_without_independent_units_there_are_no_pointwise_terms(name, method, message):
    model, params, data = setup(name, method)
    with pytest.raises(ValueError, match=message):
        model.pointwise_loglik(params, data)


@pytest.mark.parametrize(
    ("levels", "matrix", "message"),
    [
        ([0, 1], np.ones((2, 3)), "square"),
        ([0, 1], [[1, 0.5], [0, 1]], "not symmetric: row 0, column 1"),
        ([0, 1], [[1, 2], [2, 1]], "not positive semidefinite"),
        ([0, 1], [[1, 0], [0, np.nan]], "not finite in row 1, column 1"),
        ([0, 2], np.eye(2), "row 1 has the level 2"),
        (["a", "b"], np.eye(2), "must be integers"),
        ([0, 1], np.broadcast_to(1.0, (12_001, 12_001)), "limit is 12,000"),
    ],
)
def test_a_bad_relationship_is_named(levels, matrix, message):
    with pytest.raises(ValueError, match=message):
        jv.Term("animal", levels, relationship=matrix)


def test_one_eigendecomposition_serves_a_model_and_its_hypotheses(monkeypatch):
    model, _, data = setup("animal-traits")
    monkeypatch.delattr(linalg, "eigh")
    null = model.replace(terms=[model.terms[0].replace(rank=0)], fixed=model.fixed[:, :1])
    plain = null.replace(terms=[])
    assert_allclose(null.fit(null.reduce(data)).loglik, plain.fit(plain.reduce(data)).loglik)


@pytest.mark.parametrize("name", ["one", "slopes", "animal"])
def test_collinear_responses_are_degenerate(name):
    model, _, data = setup(name)
    model = model.replace(responses=2, observed=None)
    assert model.fit(model.reduce(np.c_[data, 2 * data])).status == jv.Status.DEGENERATE


@pytest.mark.parametrize("responses", [1, 2])
def test_a_heritability_of_one_is_a_boundary_like_any_other(responses):
    model = related(build([("a", lambda _: np.arange(25), 1)], 25, 1, responses), 25, None)
    root, rng, ranks = np.linalg.cholesky(model.terms[0].relationship), np.random.default_rng(0), []

    def loss(vector, data):
        factors = vector[responses:].reshape(2, responses, responses)
        components = dict(zip(model.names, factors @ factors.mT, strict=True))
        return -dense(model, jv.MixedParams(vector[None, :responses], components), data)

    for data in root @ rng.normal(size=(4, 25, responses)):
        fit = model.fit(model.reduce(data))
        start = np.append(np.zeros(responses), [np.eye(responses), 3 * np.eye(responses)])
        assert fit.status <= jv.Status.BOUNDARY
        assert fit.loglik > -optimize.minimize(loss, start, (data,)).fun - 1e-8
        assert_allclose(fit.loglik, dense(model, fit.params, data), 1e-11)
        ranks.append(fit.rank[-1])
    assert min(ranks) < responses
