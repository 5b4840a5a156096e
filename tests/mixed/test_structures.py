"""Structured terms and errors against dense densities, brute-force optima and autodiff."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.sampling import keys
from tests.cases import covariance, gaussian, restricted

SUBJECTS, VISITS = 23, 4
RNG = np.random.default_rng(0)
KEPT = RNG.permutation(np.flatnonzero(RNG.random(SUBJECTS * VISITS) > 0.15))
SUBJECT, VISIT = np.divmod(KEPT, VISITS)
ARM, ROWS, SITE = SUBJECT % 2, len(KEPT), RNG.integers(0, 5, len(KEPT))
TIME = VISIT + RNG.uniform(-0.4, 0.4, ROWS)
FIXED, WEIGHTS = np.c_[np.ones(ROWS), ARM, TIME], RNG.uniform(0.5, 2, ROWS)
LAGS = abs(np.subtract.outer(*[np.arange(VISITS)] * 2))
VARIANCES = RNG.uniform(0.2, 3, ROWS)


def pattern(name, x):
    """A structure's matrix (4, 4), from at least ten real numbers."""
    if name == "us":
        root = np.zeros((VISITS, VISITS))
        root[np.tril_indices(VISITS)] = x[:10]
        return (root + np.eye(VISITS)) @ (root + np.eye(VISITS)).T
    rho = np.sin(x[4])
    correlations = {
        "diag": np.eye(VISITS),
        "homdiag": np.eye(VISITS),
        "cs": np.where(LAGS, (1 + 2 * rho) / 3, 1),
        "ar1": rho**LAGS,
        "toep": linalg.toeplitz(np.r_[1, x[4:7]]),
    }[name.removesuffix("h")]
    deviations = 1 + (x[:4] if name == "diag" or name.endswith("h") else np.full(VISITS, x[0]))
    return correlations * np.outer(abs(deviations), abs(deviations))


def errors_cov(residual, matrix):
    if residual is None:
        return matrix[0, 0] * np.eye(ROWS)
    if residual.structure == "known":
        return np.diag(VARIANCES)
    if residual.structure == "diag":
        return np.diag(matrix.diagonal()[VISIT])
    arm, same = ARM * (residual.by is not None), np.equal.outer(SUBJECT, SUBJECT)
    if residual.structure == "exp":
        variance, gaps = matrix[2 * arm, 2 * arm], abs(np.subtract.outer(TIME, TIME))
        return same * variance * (matrix[2 * arm, 2 * arm + 1] / variance) ** (gaps / residual.lag)
    return same * matrix[np.ix_(*[VISIT + VISITS * arm] * 2)]


def dense_cov(model, components):
    cov = errors_cov(model.residual, components["residual"])
    if model.weights is not None:
        cov = cov / np.sqrt(np.outer(model.weights, model.weights))
    for term in model.terms:
        design = np.ones((ROWS, 1)) if term.design is None else term.design
        same = np.equal.outer(term.levels, term.levels)
        cov = cov + same * (design @ components[term.name] @ design.T)
    return cov


def errors(name, by=None, terms=(), weights=None):
    """A model, and the map from 22 real numbers to its components."""
    positions = {"exp": TIME, "known": VARIANCES}.get(name, VISIT)
    residual = jv.Residual(name, positions, None if name in ("diag", "known") else SUBJECT, by)

    def block(x):
        if name == "exp":
            return (1 + x[0]) ** 2 * linalg.toeplitz([1, np.sin(0.7 + x[1]) ** 2])
        return np.eye(1) if name == "known" else pattern(name, x)

    def components(x):
        matrix = linalg.block_diag(*[block(x), block(x[10:])][: 1 + (by is not None)])
        return {term.name: np.eye(1) * (1 + x[-1]) ** 2 for term in terms} | {"residual": matrix}

    return jv.Mixed(FIXED, terms, weights=weights, method="reml", residual=residual), components


def term(name):
    own = jv.Term("site", SUBJECT // 2, np.eye(VISITS)[VISIT], structure=name)
    model = jv.Mixed(FIXED, [own], method="reml")
    return model, lambda x: {"site": pattern(name, x), "residual": np.eye(1) * (0.5 + x[-1]) ** 2}


CASES = {
    **{x: errors(x) for x in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "diag")},
    "us-arms": errors("us", ARM),
    "ar1h-arms-weights": errors("ar1h", ARM, weights=WEIGHTS),
    "ar1-subject": errors("ar1", terms=[jv.Term("subject", SUBJECT)]),
    "toep-crossed": errors("toep", terms=[jv.Term("site", SITE)], weights=WEIGHTS),
    "diag-crossed": errors("diag", terms=[jv.Term("site", SITE)]),
    "exp": errors("exp"),
    "exp-arms-weights": errors("exp", ARM, [jv.Term("pair", SUBJECT // 2)], WEIGHTS),
    "known": errors("known", terms=[jv.Term("row", np.arange(ROWS))]),
    **{f"term-{x}": term(x) for x in ("diag", "homdiag", "cs", "csh", "ar1", "ar1h")},
}
every = pytest.mark.parametrize("name", CASES)
POINT = np.random.default_rng(1).uniform(0.1, 0.4, 22)


@functools.cache
def setup(name, seed=2):
    model, components = CASES[name]
    params = jv.MixedParams(np.array([[1.0], [-2], [0.5]]), components(POINT))
    noise = np.random.default_rng(seed).normal(size=ROWS)
    data = FIXED @ params.coefficients[:, 0]
    return model, params, data + np.linalg.cholesky(dense_cov(model, params.components)) @ noise


def dense(model, components, data):
    cov = dense_cov(model, components)
    return restricted(data, FIXED, cov) if np.linalg.eigvalsh(cov)[0] > 1e-9 else -1e6


@every
def test_loglik_is_the_dense_density(name):
    model, params, data = setup(name)
    stats, cov = model.reduce(data), dense_cov(model, params.components)
    assert_allclose(model.loglik(params, stats), restricted(data, FIXED, cov), 1e-11)
    whole = gaussian(data, FIXED @ params.coefficients[:, 0], cov)
    assert_allclose(model.as_ml().loglik(params, stats), whole, 1e-11)
    if "crossed" not in name:
        assert_allclose(model.as_ml().pointwise_loglik(params, data).sum(), whole, 1e-11)
    seen = np.arange(ROWS) % 7 > 0
    found = model.loglik(params, model.reduce(np.where(seen, data, np.nan)))
    assert_allclose(found, restricted(data[seen], FIXED[seen], cov[np.ix_(seen, seen)]), 1e-11)


@every
def test_the_fit_is_the_brute_force_optimum(name):
    model, _, data = setup(name)
    assert model.unidentified() is None
    fit = jax.device_get(model.fit(model.reduce(data)))
    assert fit.status in (jv.Status.INTERIOR, jv.Status.BOUNDARY)
    assert_allclose(fit.loglik, dense(model, fit.params.components, data), 1e-10)
    components = CASES[name][1]
    best = optimize.minimize(lambda x: -dense(model, components(x), data), POINT, tol=1e-4)
    assert -1e-7 < fit.loglik + best.fun < 1e-4


@every
def test_the_expansion_is_that_of_finite_differences(name):
    model, params, data = setup(name)
    found = jax.device_get(model.expand(params, model.reduce(data)))
    domains = model.space().components
    with on_numpy():
        point = np.concatenate([domains[x].free(params.components[x]) for x in model.names])
    ends = np.cumsum([domains[x].size for x in model.names])[:-1]

    def components(vector):
        with on_numpy():
            pieces = zip(model.names, np.split(vector, ends), strict=True)
            return {x: domains[x].build(piece) for x, piece in pieces}

    step = 1e-4 * np.random.default_rng(3).normal(size=len(point))
    below, at, above = (components(point + x * step) for x in (-1, 0, 1))
    low, middle, high = (dense(model, x, data) for x in (below, at, above))
    moved = np.array([above[x][i, j] - below[x][i, j] for x, i, j in model.entries]) / 2
    step = np.linalg.lstsq(found.directions.T, moved)[0]
    assert_allclose(found.score @ step, (high - low) / 2, 1e-4)
    assert_allclose(step @ found.observed @ step, 2 * middle - low - high, 1e-4)


@every
def test_samples_have_the_dense_covariance(name):
    model, params, _ = setup(name)
    with on_numpy():
        draws = vmap(lambda x: model.sample(x, params))(keys.split(jax.random.key(0), 2000))[..., 0]
    root = np.linalg.cholesky(dense_cov(model, params.components))
    white = np.linalg.solve(root, (draws - FIXED @ params.coefficients[:, 0]).T)
    assert abs(white @ white.T / 2000 - np.eye(ROWS)).max() < 0.13


@pytest.mark.parametrize("name", ["ar1h-arms-weights", "term-cs", "known", "exp"])
def test_a_batch_equals_single_fits_in_any_units(name):
    model = CASES[name][0]
    data = np.stack([setup(name, seed)[2] for seed in range(4)])
    with on_numpy():
        batch = vmap(lambda x: model.fit(model.reduce(x)))(data)
        unit = 1 if name == "known" else 1e5
        singly = [model.fit(model.reduce(unit * (x + 1e4))).loglik for x in data]
    assert_allclose(batch.loglik, np.array(singly) + (ROWS - 3) * np.log(unit), 1e-9)


@pytest.mark.parametrize("name", ["ar1-subject", "toep-crossed", "exp-arms-weights"])
def test_predictions_are_the_dense_ones(name):
    model, params, data = setup(name)
    own = model.terms[0]
    variance = params.components[own.name][0, 0]
    inverse = np.linalg.inv(dense_cov(model, params.components))
    gain = variance * np.equal.outer(np.unique(own.levels), own.levels) @ inverse
    effects = gain @ (data - FIXED @ params.coefficients[:, 0])
    assert_allclose(model.predict(params, data)[own.name][:, 0], effects, 1e-9)
    side, spread = gain @ FIXED, np.linalg.inv(FIXED.T @ inverse @ FIXED)
    errors = variance - np.diag(gain @ np.linalg.solve(inverse, gain.T) - side @ spread @ side.T)
    assert_allclose(model.prediction_covariances(params, data)[own.name].ravel(), errors, 1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_continuous_time_has_no_units_and_reaches_independence(seed):
    data, plain = np.random.default_rng(seed).normal(size=ROWS), jv.Mixed(FIXED, [])
    models = (
        plain.replace(residual=jv.Residual("exp", x, SUBJECT)) for x in (TIME, 1e5 * TIME + 1e9)
    )
    fit, other, least = (x.fit(x.reduce(data)) for x in (*models, plain))
    assert fit.status in (jv.Status.INTERIOR, jv.Status.BOUNDARY)
    assert_allclose(fit.loglik, other.loglik, 1e-9)
    assert fit.loglik > least.loglik - 1e-9


def test_a_correlation_at_its_limit_is_a_boundary_answer():
    model, rng = CASES["term-ar1"][0], np.random.default_rng(4)
    data = 2 * rng.normal(size=SUBJECTS)[SUBJECT // 2] + rng.normal(size=ROWS)
    plain = jv.Mixed(FIXED, [jv.Term("site", SUBJECT // 2)], method="reml")
    fit, expected = (x.fit(x.reduce(data)) for x in (model, plain))
    assert fit.status == jv.Status.BOUNDARY and fit.rank.tolist() == [1, 1]
    assert_allclose(fit.params.components["site"], expected.params.components["site"][0, 0], 1e-7)
    assert_allclose(fit.loglik, expected.loglik, 1e-11)


@pytest.mark.parametrize("name", ["term-ar1", "term-csh"])
def test_a_structured_term_may_have_no_variance(name):
    model, data = CASES[name][0], np.random.default_rng(5).normal(size=ROWS)
    cell = SUBJECT // 2 * VISITS + VISIT
    data = data - (np.bincount(cell, data) / np.bincount(cell).clip(1))[cell]
    fit = model.fit(model.reduce(data))
    assert fit.status == jv.Status.BOUNDARY and not fit.params.components["site"].any()


def test_known_variances_alone_give_the_weighted_mean():
    model = jv.Mixed(np.ones(ROWS), [], residual=jv.Residual("known", VARIANCES))
    fit = model.fit(model.reduce(TIME))
    mean = np.average(TIME, weights=1 / VARIANCES)
    assert_allclose(fit.params.coefficients, [[mean]])
    assert_allclose(fit.loglik, gaussian(TIME, np.full(ROWS, mean), np.diag(VARIANCES)))


def test_visits_are_placed_by_their_labels():
    model, _, data = setup("ar1")
    labels = np.array(["week 2", "week 4", "week 10", "week 12"])[VISIT]
    named = model.replace(residual=jv.Residual("ar1", labels, SUBJECT))
    assert named.fit(named.reduce(data)).loglik == model.fit(model.reduce(data)).loglik


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.Residual("ar1", [1, 2, 2], ["a"] * 3), "subject a has 2 rows at 2"),
        (lambda: jv.Residual("us", np.arange(31)), "limit for us is 30"),
        (lambda: jv.Residual("cs", [1, 2], [1, 1], [0, 1]), "two arms"),
        (lambda: jv.Residual("known", [1, 0]), "row 1 is 0"),
        (lambda: jv.Residual("diag", [1, 2], [1, 1]), "leave out levels"),
        (lambda: jv.Residual("ar2", [1, 2]), "must be one of"),
        (lambda: jv.Term("a", [1, 2], rank=1, structure="cs"), "takes a rank"),
        (lambda: jv.Mixed(FIXED, [], 2, residual=jv.Residual("diag", VISIT)), "one response"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_what_cannot_be_estimated_is_named():
    def fault(rows, name="us", terms=()):
        residual = jv.Residual(name, VISIT[rows], SUBJECT[rows])
        return str(jv.Mixed(FIXED[rows], terms, residual=residual).unidentified())

    apart = (VISIT != 0) | (SUBJECT < 9), (VISIT != 3) | (SUBJECT >= 9)
    assert "both the visits 0 and 3" in fault(apart[0] & apart[1])
    assert fault(apart[0] & apart[1], "ar1h") == "None"
    assert "4 subjects are too few" in fault(SUBJECT < 4)
    assert "tell subject apart from residual" in fault(
        VISIT >= 0, "cs", [jv.Term("subject", SUBJECT)]
    )


def test_a_bounded_rank_beside_a_specific_variance_is_identified():
    design, cell = np.eye(VISITS)[VISIT], SUBJECT // 2 * VISITS + VISIT

    def model(rank):
        terms = [jv.Term("factor", SUBJECT // 2, design, rank), jv.Term("specific", cell)]
        return jv.Mixed(FIXED, terms, method="reml")

    assert model(None).unidentified() and model(1).unidentified() is None
    truth = {"factor": 4 * covariance(0, 4, 1), "specific": np.eye(1), "residual": np.eye(1)}
    data = model(1).sample(jax.random.key(0), jv.MixedParams(np.zeros((3, 1)), truth))
    fit = jax.device_get(model(1).fit(model(1).reduce(data)))
    assert fit.rank[0] == 1
    assert_allclose(fit.loglik, dense(model(1), fit.params.components, np.ravel(data)), 1e-10)


@pytest.mark.parametrize("name", ["toeph", "term-csh", "us-arms"])
def test_a_structure_maps_to_unconstrained_coordinates_and_back(name):
    model, params, _ = setup(name)
    again, _ = jv.constrain(model, jv.unconstrain(model, params))
    for own in model.names:
        assert_allclose(again.components[own], params.components[own], 1e-9, 1e-12)


@pytest.mark.slow
def test_a_compiled_fit_is_verified_and_differentiable():
    model, _, data = setup("ar1-subject")
    fit = model.fit(stats := model.reduce(data))
    assert jv.verify(model, stats, fit).ok
    with on_numpy():
        information = model.expand(fit.params, stats).expected
    found = jv.information(model, fit.params)
    order = [
        found.names.index(f"components.{x}")
        for x in ("subject[0,0]", "residual.variance", "residual.correlation")
    ]
    assert_allclose(found.matrix[np.ix_(order, order)], information, 1e-7)

    def covariance_of(values):
        return model.fit(model.reduce(values)).params.components["residual"][0, 1]

    step = 1e-4 * np.random.default_rng(0).normal(size=ROWS)
    change = (covariance_of(data + step) - covariance_of(data - step)) / 2
    assert_allclose(jax.jit(jax.grad(covariance_of))(data) @ step, change, 1e-4)
