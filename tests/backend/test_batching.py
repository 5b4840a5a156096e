"""A function with its own batch rule is the same function under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jvarcomp.backend.batching import containing_nan
from jvarcomp.backend.lanes import with_lanes

RNG = np.random.default_rng(0)


def plain(x, y):
    return jnp.sin(x) * y.sum(0)


TRANSFORMS = {
    "vmap": (lambda f: jax.vmap(f), (37, 13), (37, 2)),
    "one argument mapped": (lambda f: jax.vmap(f, (None, 1)), (13,), (2, 37)),
    "empty batch": (lambda f: jax.vmap(f), (0, 13), (0, 2)),
    "nested": (lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0)), (5, 13), (7, 2)),
    "grad of vmap": (lambda f: jax.grad(lambda *a: jax.vmap(f)(*a).sum()), (37, 13), (37, 2)),
    "vmap of hessian": (lambda f: jax.vmap(jax.hessian(lambda *a: f(*a)[1])), (37, 13), (37, 2)),
}


@pytest.mark.parametrize("wrap", [lambda f: with_lanes(f, f), lambda f: containing_nan(f, 4)])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_agree(wrap, name):
    transform, *shapes = TRANSFORMS[name]
    arrays = [RNG.normal(size=shape) for shape in shapes]
    ours, theirs = (jax.jit(transform(f))(*arrays) for f in (wrap(plain), plain))
    assert ours.shape == theirs.shape
    assert_allclose(ours, theirs, rtol=1e-13)


def test_vmap_takes_the_lanes_and_one_problem_does_not():
    marked = with_lanes(lambda x: x, lambda x: x + x.shape[-1])
    assert marked(jnp.zeros(3)).tolist() == [0, 0, 0]
    assert (jax.vmap(jax.vmap(marked))(jnp.zeros((2, 5, 3))) == 10).all()
