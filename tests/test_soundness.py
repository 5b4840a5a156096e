"""Uses in which a model could be wrong with no sign, or raise where it should work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy import stats as scipy_stats

import jvarcomp as jv
from jvarcomp.backend import arrays
from jvarcomp.sampling import keys
from tests.cases import cast
from tests.test_routes import FAMILIES, SHAPE, TREND, everything, growth, multiway, truth

KEY = jax.random.key(3)
every = pytest.mark.parametrize("name", FAMILIES)


def flat(tree):
    return arrays.xp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])


def family(name):
    model = FAMILIES[name][0](9)
    return model, FAMILIES[name][1](model), truth(model)


@every
def test_a_degenerate_member_leaves_the_gradient_of_the_others(name):
    model, tests, params = family(name)
    with arrays.on_numpy():
        data = model.sample(keys.key(1), params)

    def outputs(weight, data):
        stats = model.reduce(weight * data)
        fit = model.fit(stats)
        return flat((fit[:2], tests[0].statistic(stats))).sum(), fit.status

    def loss(weight, batch):
        values, status = jax.vmap(outputs, (None, 0))(weight, batch)
        return jnp.where(status == jv.Status.DEGENERATE, 0, values).sum(), status

    batch = np.stack([data, np.full_like(data, -1)])
    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(1.0, batch)
    with arrays.on_numpy():
        above, below = (outputs(1 + x, data)[0] for x in (1e-5, -1e-5))
    assert status[1] == jv.Status.DEGENERATE != status[0]
    assert_allclose(gradient, (above - below) / 2e-5, rtol=1e-5)


def tied_cases():
    eye, none = np.eye(3), np.zeros(3)
    model = jv.OneWay(10, 3, 3)
    yield "oneway", model, model.rank_test(), jv.OneWayStats(none, np.diag([50.0, 50, 2]), 20 * eye)
    yield (
        "boundary",
        model,
        model.rank_test(),
        jv.OneWayStats(none, np.diag([50.0, 2, 2]), 20 * eye),
    )
    model = jv.OneWay(10, 3, 3, errors="spherical", error_shape=SHAPE)
    yield "spherical", model, model.rank_test(), jv.OneWayStats(none, 50 * SHAPE, 20 * SHAPE)
    model = jv.MultiWay({"a": 7, "b": 3, "r": 4}, "a/b", responses=2)
    scatter = np.multiply.outer([300.0, 90, 60], np.eye(2))
    yield "multiway", model, model.rank_test("a"), jv.MultiWayStats(np.zeros((1, 2)), scatter)
    model = jv.Profile((7, 5), 3, 2)
    stats = jv.ProfileStats(np.zeros((2, 3, 2)), np.diag([70.0, 70, 9, 9, 9, 9]))
    yield "profile", model, model.random_effect_test(), stats
    model = growth(9, random_terms=2)
    stats = jv.GrowthCurveStats(np.zeros((3, 5)), np.diag([70.0, 70, 9, 9, 9]))
    yield "growth", model, model.random_terms_test(0), stats
    directions = np.linalg.qr(np.vander(np.arange(7.0), 5, increasing=True))[0][:, 1:]
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    model = jv.Relationship(7, 3, 4, relations=2)
    stats = jv.RelationshipStats(directions * [9.0, 9, 1, 1] @ turn, 14 * np.eye(4))
    yield "relationship", model, model.relations_test(), stats


@pytest.mark.parametrize("case", list(tied_cases()), ids=lambda x: x[0])
def test_second_derivatives_at_tied_roots(case):
    _, model, test, stats = case
    rng = np.random.default_rng(1)
    first, *scatters = (rng.normal(size=x.shape) for x in stats)
    direction = type(stats)(first / 10, *(x + x.mT for x in scatters))

    def outputs(t):
        moved = jax.tree.map(lambda x, y: x + t * y, stats, direction)
        return flat((model.fit(moved)[:2], test.statistic(moved)))

    with arrays.on_numpy():
        expected = (outputs(2e-3) - 2 * outputs(0.0) + outputs(-2e-3)) / 4e-6
    assert abs(expected).max() > 1e-3
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(outputs)))(0.0), expected, rtol=1e-4, atol=1e-6)


# A model from one array, an array that is sound, and one that is singular.
POINT_COV = np.eye(6) + 0.3
DESIGNS = {
    "error_shape": (
        lambda x: jv.OneWay(6, 2, 3, errors="spherical", error_shape=(x + x.T) / 2),
        SHAPE,
        np.ones((3, 3)),
    ),
    "between_design": (
        lambda x: jv.GrowthCurve(x, TREND, 1),
        np.c_[np.ones(9), np.arange(9.0)],
        np.c_[np.ones(9), np.zeros(9)],
    ),
    "within_design": (lambda x: jv.GrowthCurve(np.ones(9), x, 1), TREND, TREND[:, [0, 1, 1]]),
    "covariates": (
        lambda x: jv.GrowthCurve(np.ones(9), TREND, covariates=x, method="reml"),
        np.cos(np.arange(9.0))[:, None],
        np.ones((9, 1)),
    ),
    "row_design": (lambda x: jv.TwoWay(5, 3, 4, row_design=x), TREND[:, :2], TREND[:, [1, 1]]),
    "column_design": (
        lambda x: jv.TwoWay(3, 4, 5, column_design=x),
        TREND[:, :2],
        TREND[:, [1, 1]],
    ),
    "point_cov": (
        lambda x: jv.Relationship(6, point_cov=(x + x.T) / 2, error_df=5),
        POINT_COV,
        np.ones((6, 6)),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_is_a_leaf_like_any_other(name):
    build, sound, singular = DESIGNS[name]
    model = build(sound)
    with arrays.on_numpy():
        data = model.sample(keys.key(2), truth(model))

    def loglik(model):
        fit = model.fit(model.reduce(data))
        return fit.loglik, fit.status

    def step(model):
        gradient, status = jax.grad(loglik, has_aux=True)(model)
        return gradient, status, jax.tree.map(lambda x, y: x + 1e-3 * y, model, gradient)

    step = jax.jit(step)
    gradient, _, trained = step(model)
    direction = np.random.default_rng(0).normal(size=sound.shape)
    direction = direction + direction.T if name in ("error_shape", "point_cov") else direction
    moved = np.asarray(getattr(trained, name))
    with arrays.on_numpy():
        above, below = (loglik(build(sound + x * direction))[0] for x in (1e-6, -1e-6))
        # Nothing derived from the old design outlives a step of training.
        rebuilt = jax.tree.map(np.asarray, trained).replace()
        assert_allclose(loglik(jax.tree.map(np.asarray, trained))[0], loglik(rebuilt)[0])
    assert abs(moved - sound).max() > 0
    slope = (getattr(gradient, name) * direction).sum()
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)
    broken = jax.tree.map(lambda x: singular if x is getattr(model, name) else x, model)
    assert step(broken)[1] == jv.Status.DEGENERATE


HUGE = 10**6
LARGE_TESTS = {
    "oneway": lambda: jv.OneWay(HUGE, 2, 3).rank_test(),
    "spherical": lambda: jv.OneWay(HUGE, 2, 3, errors="spherical").rank_test(),
    "multiway-rank": lambda: multiway(HUGE // 10, "a/b").rank_test("a"),
    "multiway-F": lambda: multiway(HUGE // 10, "a/b", fixed="c").fixed_test("c"),
    "multiway-wilks": lambda: multiway(HUGE // 10, "a", 2, fixed="c").fixed_test("c"),
    "profile-groups": lambda: jv.Profile((HUGE // 2,) * 2, 4, 2).group_test(),
    "profile-structure": lambda: jv.Profile((HUGE // 2,) * 2, 3).structure_test("relaxed"),
    "profile-effect": lambda: jv.Profile((HUGE // 2,) * 2, 3).random_effect_test(),
    "growth-terms": lambda: growth(HUGE, random_terms=2).random_terms_test(1),
    "growth-groups": lambda: growth(HUGE, random_terms=2).group_test(),
    "twoway": lambda: jv.TwoWay(4, HUGE // 4, 3).interaction_test(),
    "relationship": lambda: jv.Relationship(8, HUGE // 8, 3).relations_test(),
    "coefficients": lambda: jv.Relationship(8, HUGE // 8).coefficient_test([[1.5]]),
}


@pytest.mark.parametrize("name", LARGE_TESTS)
def test_float32_holds_a_size_at_a_million_units(name):
    test = LARGE_TESTS[name]()
    with arrays.on_numpy():
        params, each = test.null_params(), keys.split(keys.key(4), 4000)
        # The same keys give the same draws in either type, so only rounding differs.
        narrow, wide = (
            arrays.vmap(lambda key: test.replicate(cast(params, kind), key))(each)  # noqa: B023
            for kind in (np.float32, np.float64)
        )
    assert narrow.dtype == np.float32
    critical = np.quantile(wide, 0.95)
    assert abs((narrow > critical).mean() - 0.05) < 0.004
    assert scipy_stats.spearmanr(narrow, wide).statistic > 0.99


def test_float32_keeps_a_slope_at_an_offset():
    x = np.repeat(np.linspace(-5, 5, 100_000), 3) + 1e4
    data = np.float32(np.c_[x, 2 + 1.5 * x] + np.random.default_rng(0).normal(size=(len(x), 2)))
    model = jv.Relationship(100_000, 3, 2)
    with arrays.on_numpy():
        wide = model.fit(model.reduce(np.float64(data))).params.slopes
    assert_allclose(model.fit(model.reduce(data)).params.slopes, wide, rtol=1e-4)


@every
def test_a_sharded_batch_traces_under_strict_promotion(name):
    model, tests, params = family(name)
    params = cast(params, np.float32)

    def work(key):
        stats = model.reduce(model.sample(key, params))
        results = everything(model, tests[:1], params, key)
        laws = [x for x in tests[0].laws().values() if hasattr(x, "sf")]
        return results, model.fit(stats), [x.sf(results[3][0]) for x in laws]

    mesh, rows = jax.make_mesh((1,), ("d",)), PartitionSpec("d")
    each = jax.ShapeDtypeStruct((40_000,), KEY.dtype, sharding=NamedSharding(mesh, rows))
    inside = jax.shard_map(jax.vmap(work), mesh=mesh, in_specs=rows, out_specs=rows)
    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(inside, each), jax.eval_shape(jax.vmap(work), each)
    assert {x.sharding.spec[0] for x in jax.tree.leaves(shapes)} == {"d"}
