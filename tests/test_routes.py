"""The same formulas on NumPy, singly and in a batch, and compiled once for every size."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend import arrays
from jvarcomp.core.contract import Simulated
from jvarcomp.sampling import keys
from tests.cases import covariance

SHAPE = covariance(3, 3)
TREND = np.vander([0.0, 1, 2, 4, 7], 3, increasing=True)


def growth(n, **options):
    groups = np.eye(2)[(np.arange(n) % 3 == 0).astype(int)]
    return jv.GrowthCurve(groups, TREND, covariates=np.cos(np.arange(n)), **options)


def multiway(n, random, responses=1, **options):
    return jv.MultiWay({"a": n, "b": 3, "c": 4, "r": 2}, random, responses=responses, **options)


# For each family: a model of any size, and its tests.
FAMILIES = {
    "oneway": (lambda n: jv.OneWay(n, n // 4, 3, method="reml"), lambda x: [x.rank_test(1)]),
    "spherical": (
        lambda n: jv.OneWay(n, 2, 3, errors="spherical", error_shape=SHAPE),
        lambda x: [x.rank_test(0, 2)],
    ),
    "multiway": (
        lambda n: multiway(n, "a/b", fixed="c"),
        lambda x: [x.random_test("a"), x.fixed_test("c"), x.rank_test("a")],
    ),
    "multiway-matrices": (
        lambda n: multiway(n, "a", 2, fixed="b*c", omit="b:c", method="reml"),
        lambda x: [x.fixed_test("b")],
    ),
    "profile": (
        lambda n: jv.Profile((n, 5, n - 3), 4, 2),
        lambda x: [x.random_effect_test(), x.structure_test(), x.group_test("relaxed")],
    ),
    "growth": (
        lambda n: growth(n, random_terms=2, method="reml"),
        lambda x: [x.random_terms_test(0), x.group_test()],
    ),
    "twoway": (
        lambda n: jv.TwoWay(3, (n, 4, 6), 5, column_design=TREND[:, :2]),
        lambda x: [x.row_test()],
    ),
    "relationship": (
        lambda n: jv.Relationship(6, (n, 2, 3, 2, 1, 4), 3),
        lambda x: [x.relations_test(), x.coefficient_test([[1.0, 2.0]], [0.5])],
    ),
}
every = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.xdist_group(f"routes {x}")) for x in FAMILIES]
)


def truth(model):
    rng = np.random.default_rng(0)
    with arrays.on_numpy():
        return jax.tree.map(lambda x: x.constrain(rng.normal(0, 0.5, x.size))[0], model.space())


def everything(model, tests, params, key):
    stats = model.sample_stats(key, params)
    laws = [law for test in tests for law in test.laws().values() if isinstance(law, Simulated)]
    results = stats, model.fit(stats), model.loglik(params, stats)
    return *results, [x.statistic(stats) for x in tests], [law.draw(key) for law in laws]


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, *_, **named):
        if event.endswith("backend_compile_duration"):
            events.append(named)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same(ours, theirs):
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(x, y, rtol=1e-9, atol=1e-9)


@every
def test_numpy_compiles_nothing_and_agrees_with_jax(name):
    model = FAMILIES[name][0](9)
    tests, params = FAMILIES[name][1](model), truth(model)
    with compilations() as events, arrays.on_numpy():
        each = keys.split(keys.key(5), 3)
        singles = [everything(model, tests, params, key) for key in each]
        batch = arrays.vmap(lambda key: everything(model, tests, params, key))(each)
        reduced = model.reduce(model.sample(each[0], params))
    assert not events
    assert not [x for x in jax.tree.leaves((singles, batch)) if isinstance(x, jax.Array)]
    assert_same(batch, jax.tree.map(lambda *x: np.stack(x), *singles))
    key = jax.random.split(jax.random.key(5), 3)[0]
    assert_same(singles[0], everything(model, tests, params, key))
    assert_same(reduced, model.reduce(model.sample(key, params)))


@every
def test_sizes_are_data(name):
    build, tests_of = FAMILIES[name]
    key = jax.random.key(5)

    def run(size):
        model = build(size)
        return everything(model, tests_of(model), truth(model), key)

    run(9)
    with compilations() as events:
        results = run(41)
    assert not events
    with arrays.on_numpy():
        assert_same(run(41), results)


def test_a_singular_wishart_matrix_shares_the_code_of_the_others():
    params, key = truth(jv.OneWay(9, 2, 3)), jax.random.key(0)
    jv.OneWay(9, 2, 3).sample_stats(key, params)
    with compilations() as events:
        stats = jv.OneWay(2, 5, 3).sample_stats(key, params)
    assert not events
    assert np.linalg.matrix_rank(stats.between) == 1


@pytest.mark.parametrize("law", jv.laws.wilks(3, 20, 2, 22.0).laws().values())
def test_laws_on_numpy(law):
    values, probabilities = np.array([0, 1e-3, 4, 90, np.inf]), np.array([0, 0.3, 0.95, 1])
    with compilations() as events, arrays.on_numpy():
        ours = law.sf(values), law.cdf(4.0), law.quantile(probabilities)
    assert not events
    assert_same(ours, (law.sf(values), law.cdf(4.0), law.quantile(probabilities)))
