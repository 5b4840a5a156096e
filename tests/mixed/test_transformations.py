"""`Mixed` and `Incomplete` under JAX's transformations, against differences on NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, xp
from tests.cases import cast
from tests.cases.mixed import build, truth

RNG = np.random.default_rng(0)
TIMES = np.array([0.0, 1, 3, 4])
DATA = RNG.normal(size=(9, 4)) + 2 * RNG.normal(size=(9, 1))
MASK = RNG.random((9, 4)) > 0.2


def curves(times, mask=MASK):
    within = xp.stack([xp.ones(4), times], 1)
    return jv.Incomplete(
        jv.GrowthCurve(np.eye(2)[np.arange(9) % 2], within, 1, method="reml"), mask
    )


def flat(tree):
    return xp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])


def test_a_batch_of_traced_designs_and_masks_has_a_gradient_despite_its_bad_members():
    def value(times, mask):
        model = curves(times, mask)
        fit = model.fit(model.reduce(DATA))
        return flat(fit[:2]).sum(), fit.status

    def loss(shift):
        singular, thin = np.ones(4), np.tile([True, False, False, False], (9, 1))
        times = jnp.stack([TIMES + shift, singular + shift.sum(), TIMES + shift])
        values, status = jax.vmap(value)(times, np.stack([MASK, MASK, thin]))
        return jnp.where(status == jv.Status.DEGENERATE, 0, values).sum(), status

    (ours, status), gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))(np.zeros(4))
    step = 1e-6 * RNG.normal(size=4)
    with on_numpy():
        below, at, above = (value(TIMES + x * step, MASK)[0] for x in (-1, 0, 1))
    assert status.tolist() == [jv.Status.INTERIOR, *[jv.Status.DEGENERATE] * 2]
    assert_allclose(ours, at)
    assert_allclose(gradient @ step, (above - below) / 2, rtol=1e-5)


def test_a_compiled_batch_of_crossed_terms_is_its_fits_on_numpy():
    model = build([("a", 14, 1), ("b", 3, 1)], 36, 2, weighted=True, method="reml")
    data = RNG.normal(size=(600, 36)) + RNG.normal(size=(600, 14))[:, model.terms[0].levels]
    data[RNG.random(data.shape) < 0.1] = np.nan
    fits = jax.jit(jax.vmap(lambda x: model.fit(model.reduce(x))))(data)
    for i in (0, 300, 599):
        one = jax.tree.map(lambda x: np.asarray(x)[i], fits)  # noqa: B023
        assert_allclose(flat(one), flat(model.fit(model.reduce(data[i]))), atol=1e-8)


def test_a_test_takes_a_traced_design_and_mask():
    def statistic(times, mask):
        model = curves(times, mask)
        return model.group_test().statistic(model.reduce(DATA))

    with on_numpy():
        expected = statistic(TIMES, MASK)
    assert_allclose(jax.jit(statistic)(TIMES, MASK), expected)


@pytest.mark.parametrize("kind", ["incomplete", "mixed"])
def test_the_designs_are_the_only_leaves_and_have_their_gradients(kind):
    model = curves(TIMES) if kind == "incomplete" else build([("a", 7, 2)], 36, weighted=True)
    data = DATA if kind == "incomplete" else DATA.reshape(-1, 1)
    params = model.guess(model.reduce(data))

    def loglik(model):
        return model.loglik(params, model.reduce(data))

    assert len(jax.tree.leaves(model)) == (4 if kind == "incomplete" else 3)
    step = jax.tree.map(lambda x: 1e-6 * RNG.normal(size=x.shape), model)
    ends = [loglik(jax.tree.map(lambda x, y: x + sign * y, model, step)) for sign in (1, -1)]  # noqa: B023
    assert_allclose(
        flat(jax.jit(jax.grad(loglik))(model)) @ flat(step), np.subtract(*ends) / 2, 1e-6
    )


@pytest.mark.parametrize("kind", ["incomplete", "mixed"])
def test_a_sharded_batch_traces_under_strict_promotion(kind):
    model = curves(TIMES) if kind == "incomplete" else build([("a", 7, 1), ("b", 3, 1)], 36, 2)
    params = model.guess(model.reduce(DATA)) if kind == "incomplete" else truth(model)
    params = cast(params, np.float32)

    def work(key):
        stats = model.reduce(model.sample(key, params))
        return model.fit(stats), model.loglik(params, stats)

    mesh, rows = jax.make_mesh((1,), ("d",)), PartitionSpec("d")
    each = jax.ShapeDtypeStruct((400,), jax.random.key(0).dtype, sharding=NamedSharding(mesh, rows))
    inside = jax.shard_map(jax.vmap(work), mesh=mesh, in_specs=rows, out_specs=rows)
    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(inside, each), jax.eval_shape(jax.vmap(work), each)
    assert {x.sharding.spec[0] for x in jax.tree.leaves(shapes) if x.size} == {"d"}
    assert {x.dtype.itemsize for x in jax.tree.leaves(shapes)} == {4}
