import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jvarcomp.backend import programs
from jvarcomp.backend.batching import with_batch_rule

X = np.arange(3.0)


def program(function):
    return programs.trace(function, X)[0]


def test_programs_that_differ_only_in_their_outer_numbers_are_equal():
    def function(scale, table):
        return lambda x: (
            lax.scan(lambda a, b: (a + b, a), scale, jax.nn.relu(x) * table),
            7 * scale,
        )

    first = program(function(2.0, np.ones(3)))
    second, constants = programs.trace(function(5.0, X), X)
    assert first == second
    assert hash(first) == hash(second)
    total, _, last = first(constants, X)
    assert (total, last) == (10, 35)


@pytest.mark.parametrize(
    "make",
    [
        lambda i: lambda x: x ** (2 + i),
        lambda i: lambda x: (x, x + 1)[:: 1 - 2 * i],
        lambda i: lambda x: lax.sub(*(x, jnp.sin(x))[:: 1 - 2 * i]),
        lambda i: jax.jit(lambda x: x / (0.0, -0.0)[i]),
        lambda i: jax.jit(lambda x: x + (np.arange(300) == 150 + i).cumsum().reshape(-1, 3)),
        lambda i: lambda x: lax.cond(x[0] > 0, lambda: 1.0 + i, lambda: 0.0),
        lambda i: lambda x: jax.pure_callback((np.sin, np.cos)[i], X, x),
        lambda i: jax.vmap(with_batch_rule(lambda x: x, lambda count, mapped, x: x + i)),
    ],
)
def test_any_other_difference_is_seen(make):
    assert program(make(0)) != program(make(1))


def test_run_reads_its_function_afresh_and_keeps_few_programs():
    def function():
        return jnp.sum(scale * np.ones(size))

    for size in range(programs.KEPT + 2):
        for scale in (2.0, 3.0):
            assert programs.run(function) == scale * size
        if not size:
            first = weakref.ref(programs._jitted(programs.trace(function)[0]))
    gc.collect()
    assert first() is None
    assert_allclose(jax.grad(lambda x: programs.run(lambda: x**2))(3.0), 6)


def test_a_batch_is_traced_again_unless_it_calls_the_same_jaxprs():
    def with_rule(is_sine):
        function = jax.custom_batching.custom_vmap(lambda x: x + x)
        function.def_vmap(lambda size, batched, x: (jnp.sin(x) if is_sine else jnp.cos(x), True))
        return jax.jit(function)

    def batch(function, shift):
        one, constants = programs.trace(lambda x: function(x + shift), np.zeros(()))
        program, more = programs.batched(one, 3)
        return program, program(more + constants, jnp.zeros(3))[0]

    sine = with_rule(True)
    (first, _), (second, values) = batch(sine, 1.0), batch(sine, 2.0)
    assert first is second
    assert_allclose(values, np.sin(2))
    assert_allclose(batch(with_rule(False), 2.0)[1], np.cos(2))
