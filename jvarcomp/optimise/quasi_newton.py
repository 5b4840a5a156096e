"""A short run of BFGS in well-scaled coordinates, with one call of the objective in its graph.

Unlike `optimise.minimise` it steers by the gradient once the values are lost in rounding, so
it locates a minimum to nearly full precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

REACH = 2.5
"""How far a coordinate may move before the caller should choose new ones."""


class Point(NamedTuple):
    """A place, the objective's value and gradient there, and whatever else it returned."""

    place: Array
    value: Array
    gradient: Array
    extra: Any


class _State(NamedTuple):
    point: Point
    inverse: Array
    step: Array
    length: Array
    least: Array
    idle: Array
    trials: Array


def descend(
    objective: Callable[[Array], Point],
    blank: Point,
    curvature: Array,
    noise: float,
    enough: Callable[[Array, Array], Array],
    skip: Array,
) -> Point:
    """Go downhill from the origin until `enough(value, slope)`, a stall, or `REACH`.

    Args:
        blank: a point at the origin, which is the result if `skip` is true.
        curvature: a guess at the Hessian's diagonal, in whose metric `slope` is measured.
        noise: values closer than this are taken to be equal.
    """
    size = len(curvature)

    def slope(point: Point) -> Array:
        return jnp.sqrt(jnp.sum(point.gradient**2 / curvature))

    def advance(state: _State) -> _State:
        old, inverse, step, length, least, idle, trials = state
        new = objective(old.place + step)
        before, after = jnp.sum(old.gradient * step), jnp.sum(new.gradient * step)
        first, gained = trials == 0, new.value < old.value - noise
        level = (new.value <= old.value + noise) & (after < -0.9 * before)
        accept = first | ((gained | level) & jnp.isfinite(after))

        # Powell's damping keeps the matrix definite, and lengthens steps where the slope holds.
        share = jnp.where(after < 0.8 * before, 0.8 * -before / (-before - (after - before)), 1)
        change = share * (new.gradient - old.gradient) - (1 - share) * length * old.gradient
        inverse = jnp.where(accept & ~first, _update(inverse, step, change), inverse)

        point = jax.tree.map(lambda x, y: jnp.where(accept, x, y), new, old)
        direction = -jnp.sum(inverse * point.gradient[None], 1)
        secant = jnp.where(after > 0, jnp.clip(before / (before - after), 0.1, 0.5), 0.3)
        length = jnp.where(accept, jnp.minimum(1, 1 / abs(direction).max()), secant * length)
        progress = accept & (gained | (slope(point) < 0.9 * least))
        least = jnp.where(progress, slope(point), least)
        idle = jnp.where(progress, 0, idle + 1)
        return _State(point, inverse, length * direction, length, least, idle, trials + 1)

    def going(state: _State) -> Array:
        point = state.point
        stalled = (state.idle > 8 + size) | (state.trials > 50 + 10 * size)
        inside = (abs(point.place).max() < REACH) & jnp.isfinite(point.value + slope(point))
        return ~skip & (
            (state.trials == 0) | (inside & ~stalled & ~enough(point.value, slope(point)))
        )

    one, zero = jnp.ones((), curvature.dtype), jnp.zeros((), jnp.int32)
    start = _State(blank, jnp.diag(1 / curvature), blank.place, one, one * jnp.inf, zero, zero)
    return lax.while_loop(going, advance, start).point


def _update(inverse: Array, step: Array, change: Array) -> Array:
    """The inverse Hessian, corrected to map this `change` of the gradient to this `step`."""
    bend = jnp.sum(step * change)
    image = jnp.sum(inverse * change[None], 1) / bend
    half = jnp.outer(step, (1 + jnp.sum(image * change)) / (2 * bend) * step - image)
    return inverse + half + half.T
