"""Callers' own transformations, and the searches, with users' settings. A hang is a failure.

`python -m tests.montecarlo.callers NAME...` runs some of the cases.
"""

import sys

import jax
import numpy as np
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from tests.cases import mixed
from tests.montecarlo.thresholds import KEY, agree


def many_times(function, params, count):
    """The last result of `vmap(function)` over copies of the parameters. A deadlock is a race."""
    copies = jax.tree.map(lambda x: np.stack([x] * count), params)
    batched = jax.jit(jax.vmap(function))
    for _ in range(10):
        results = jax.block_until_ready(batched(copies))
    return jax.tree.map(lambda x: x[-1], results)


def posterior_draws():
    model, params = jv.OneWay(60, 3, 3), jv.OneWayParams(np.zeros(3), np.eye(3), np.eye(3))
    data = np.random.default_rng(0).normal(size=(60, 3, 3))
    terms = many_times(lambda x: model.pointwise_loglik(x, data), params, 4000)
    with on_numpy():
        assert_allclose(terms, model.pointwise_loglik(params, data))


def gradients(model, params, count):
    """A batch of gradients, against a difference along the parameters themselves."""
    with on_numpy():
        stats = model.sample_stats(KEY, params)
        high, low = (
            model.loglik(jax.tree.map(lambda x, scale=scale: scale * x, params), stats)
            for scale in (1 + 1e-6, 1 - 1e-6)
        )
    slopes = many_times(jax.grad(lambda x: model.loglik(x, stats)), params, count)
    along = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, params)))
    assert_allclose(along, (high - low) / 2e-6, rtol=1e-5)


def wide_gradients():
    gradients(jv.OneWay(60, 3, 30), jv.OneWayParams(np.zeros(30), np.eye(30), np.eye(30)), 200)


def general_models():
    """A `Mixed`, an `Incomplete` and a `MultiWay` whose fits are searches, with parameters."""
    slopes = mixed.build([("a", 12, 2), ("b", 9, 1)], rows=90, method="reml")
    observed = np.arange(4) < np.arange(15)[:, None] % 4 + 1
    crossed = jv.MultiWay({"a": 6, "b": 5}, ["a", "b"], responses=2)
    components = dict.fromkeys(["a", "b", "residual"], np.eye(2))
    return [
        (slopes, mixed.truth(slopes)),
        (
            jv.Incomplete(jv.OneWay(15, 4, 3), observed),
            jv.OneWayParams(np.ones(3), np.eye(3), np.eye(3)),
        ),
        (crossed, jv.MultiWayParams(np.ones((1, 2)), components)),
    ]


def general_gradients():
    for model, params in general_models():
        gradients(model, params, 1000)


def searches():
    """The optimised search finds the maxima that NumPy does."""
    for model, params in general_models():

        def fit(key, model=model, params=params):
            found = model.fit(model.sample_stats(key, params))
            return found.loglik, found.rank, found.status

        agree(fit, 300)


QUICK, SLOW = [posterior_draws, wide_gradients], [general_gradients, searches]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or [case.__name__ for case in QUICK + SLOW]:
        print(name, flush=True)
        globals()[name]()
