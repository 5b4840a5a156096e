"""Minimise a criterion over covariance matrices, reaching the boundary exactly.

The search goes in rounds. Each takes a short projected gradient step, which makes small roots
exactly zero or frees them again, and measures the first-order conditions. If they fail, BFGS
runs in a chart about that point.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jvarcomp.linalg import diagonal
from jvarcomp.models.incomplete.charts import (
    Chart,
    Component,
    Covariances,
    curvature,
    locate,
    project,
)
from jvarcomp.optimise.quasi_newton import Point, descend

_ROUNDS = 30


class Minimum(NamedTuple):
    """Where a search ended. The value is infinite if the errors' covariance collapsed."""

    charts: tuple[Chart, ...]
    centre: Array
    value: Array
    converged: Array


def search(
    criterion: Callable[[Covariances, Array], tuple[Array, Array]],
    components: Sequence[Component],
    starts: Covariances,
    tries: Any,
    centre: Array,
    values: int,
) -> Minimum:
    """The best minimum of minus the log density of `values` values, from the first `tries` starts.

    `criterion(covs, centre)` also returns the best means, which are the next round's `centre`.
    """
    dtype = centre.dtype
    eps, infinity = float(jnp.finfo(dtype).eps), jnp.array(jnp.inf, dtype)
    # Scores are in standard errors, so a score of s is about s^2 / 2 from the minimum.
    tight, loose = max(eps**0.6, 1000 * eps * values**0.5), eps**0.25
    noise = eps**0.625 * values

    def share(charts: Sequence[Chart]) -> Array:
        """The least part of its starting variance that an error keeps, given the others."""
        return (diagonal(charts[-1].basis) ** 2 / diagonal(starts[-1][0])).min()

    def run(index: Array, best: Minimum) -> Minimum:
        start = tuple(x[index] for x in starts)

        def beaten(value: Array, score: Array) -> Array:
            margin = eps**0.75 * (abs(value) + values)
            return (score < 30 * loose) & (value > best.value - margin) & best.converged

        def enough(value: Array, slope: Array) -> Array:
            return (slope < tight / 4) | beaten(value, 4 * slope)

        def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
            _, point, last_value, last_score, _, count = state
            covs, slopes, centre = point.extra
            charts, score = project(components, covs, slopes)
            score = jnp.where(count == 0, jnp.inf, score)
            moving = (point.value < last_value - noise) | (score < last_score / 2)
            ended = (score < tight) | beaten(point.value, score) | ~moving | (count == _ROUNDS)
            ended = (ended | (share(charts) < eps**1.5)) & (count > 0)

            def objective(place: Array) -> Point:
                covs, pull = jax.vjp(functools.partial(locate, components, charts), place)
                (value, means), slopes = jax.value_and_grad(criterion, has_aux=True)(covs, centre)
                return Point(place, value, pull(slopes)[0], (covs, slopes, means))

            blank = point._replace(place=jnp.zeros_like(point.place))
            moved = descend(objective, blank, curvature(components, charts), noise, enough, ended)
            return charts, moved, point.value, score, ended, count + 1

        origin = jnp.zeros(sum(x.coordinates for x in components), dtype)
        extra = (start, jax.tree.map(jnp.zeros_like, start), best.centre)
        point = Point(origin, infinity, origin, extra)
        state = (best.charts, point, infinity, infinity, jnp.array(False), jnp.zeros((), jnp.int32))
        charts, point, value, score, _, _ = lax.while_loop(lambda x: ~x[4], one_round, state)
        converged = score < max(loose, 10 * tight)
        collapsed = ~converged & ~(share(charts) > eps**0.5)
        better = ~collapsed & ~beaten(value, score) & (value < best.value + converged * loose**2)
        found = Minimum(charts, point.extra[2], value, converged)
        return jax.tree.map(lambda x, y: jnp.where(better, x, y), found, best)

    charts = tuple(Chart(jnp.zeros_like(x[0]), jnp.zeros_like(x[0, 0])) for x in starts)
    return lax.fori_loop(0, tries, run, Minimum(charts, centre, infinity, jnp.array(False)))
