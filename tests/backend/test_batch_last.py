"""The batch on the last axis gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jvarcomp.backend.batch_last import batch_last

CODES = np.arange(29) % 4


def halving(x, w):
    def step(state):
        return state[0] / 2, state[1] + w[0, 0]

    return jax.lax.while_loop(lambda state: state[0] > 0.01, step, (abs(x[0, 0]), 0.0))


FUNCTIONS = {
    "products": lambda x, w: (x.T @ x, x @ w, w.T @ x.T, jnp.einsum("ab,ac->abc", x, x)),
    "stacks": lambda x, w: jnp.einsum(
        "abc,dac->dab", x[:24].reshape(4, 6, 3), x[:8].reshape(2, 4, 3)
    ),
    "sums": lambda x, w: (x.sum(), x.sum(0), x.max(1), (x > 2).any(), x[:0].sum(0)),
    "places": lambda x, w: (
        x[CODES],
        x[::3, ::-1],
        jax.ops.segment_sum(x, CODES, 4),
        x[x[0].argmax()],
    ),
    "joins": lambda x, w: (jnp.stack([x[0], w[:, 0]], 1), jnp.pad(x, 1), jnp.split(x, [5]), w),
    "library": lambda x, w: jnp.linalg.inv(x[:3] + 3 * jnp.eye(3)),
    "loop": halving,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_vmap(name):
    rng, function = np.random.default_rng(0), FUNCTIONS[name]
    x, w = rng.normal(size=(29, 3, 7)), rng.normal(size=(3, 5))
    ours = jax.jit(batch_last(function, [True, False]))(x, w)
    theirs = jax.jit(jax.vmap(function, (-1, None), -1))(x, w)
    for one, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(one, other, atol=1e-12, strict=True)
