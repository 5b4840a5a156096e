"""The optimiser loop: optax's L-BFGS inside one `while_loop`, so it runs under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def minimise(objective: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array]:
    """The best point found and its value. It stops when three steps running gain nothing."""
    import optax

    def guarded(point: Array) -> Array:
        value = objective(point)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    solver = optax.lbfgs(memory_size=20)
    value_and_grad = optax.value_and_grad_from_state(guarded)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, best, least, idle, count = carry
        value, grad = value_and_grad(point, state=state)
        updates, state = solver.update(grad, state, point, value=value, grad=grad, value_fn=guarded)
        gained = value < least
        best, least = jnp.where(gained, point, best), jnp.where(gained, value, least)
        return point + updates, state, best, least, jnp.where(gained, 0, idle + 1), count + 1

    carry = (start, solver.init(start), start, jnp.array(jnp.inf, start.dtype), 0, 0)
    return lax.while_loop(lambda c: (c[4] < 3) & (c[5] < steps), step, carry)[2:4]
