"""The backend knows JAX's operations by name, and is right but slow with any that it does not.

So a new JAX could cost most of the speed with no wrong answer. These tests would notice.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np

import jvarcomp as jv
from jvarcomp.backend import batch_last, compiler_options, platforms, programs
from tests.cases.mixed import build, truth

# These need no rule: the first has a batch rule of its own, and LAPACK takes the batch first.
LEFT_TO_VMAP = {"custom_vmap_call", "guarded_lapack"}


def test_a_search_keeps_its_batch_last(monkeypatch):
    apply, names = batch_last._apply, set()

    def recording(equation, inputs):
        if batch_last._count(inputs):
            names.add(equation.primitive.name)
        return apply(equation, inputs)

    monkeypatch.setattr(batch_last, "_apply", recording)
    model = build([("a", 7, 2)], rows=31, columns=2)
    stats = model.sample_stats(jax.random.key(0), truth(model))
    jax.eval_shape(jax.vmap(model.fit), jax.tree.map(lambda x: np.stack([x] * 3), stats))
    assert {"while", "jit", "reshape", "select_n"} <= names
    assert names - {*batch_last._RULES, *batch_last._CALLS} <= LEFT_TO_VMAP


def test_xla_keeps_a_stage_apart():
    def kernels(wrap):
        program = jax.jit(lambda x: jnp.cos(wrap(lambda y: jnp.sin(y) + 1)(x)) * 2)
        return program.lower(np.ones(9)).compile().as_text().count(" fusion(")

    assert kernels(platforms.stage) > kernels(jax.jit)


def test_xla_has_the_options_that_simulations_ask_for(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    wanted = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    assert compiler_options.cpu_options(**wanted, xla_no_such_option=True) == wanted


def test_programs_with_fresh_rules_compare_equal():
    def function(x):
        derivative, adjoint = jax.custom_jvp(lambda y: y * 2), jax.custom_vjp(lambda y: y + 1)
        derivative.defjvps(lambda change, *_: 2 * change)
        adjoint.defvjp(lambda y: (y + 1, None), lambda _, change: (change,))
        return jax.custom_batching.sequential_vmap(jnp.sin)(adjoint(derivative(x)))

    first, second = (programs.trace(function, np.ones(3))[0] for _ in range(2))
    assert first == second


def test_equal_models_are_traced_once():
    @jax.jit
    @chex.assert_max_traces(1)
    def mean(model):
        return model.fixed.mean()

    chex.clear_trace_counter()
    for fixed in np.ones(4), np.arange(4.0):
        assert mean(jv.Mixed(fixed, [jv.Term("a", [0, 0, 1, 1])])) == fixed.mean()
