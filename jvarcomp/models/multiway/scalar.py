"""The search of `optimise.semidefinite` for one response, with starts and problems on lanes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.batching import stage
from jvarcomp.core.lanes import with_lanes
from jvarcomp.linalg import unrolled
from jvarcomp.linalg.unrolled import total
from jvarcomp.optimise.semidefinite import MAX_STEPS, Progress


def maximise(
    multiples: Array, weights: Array, squares: Array, starts: Array
) -> tuple[Array, Array]:
    """The best variances reached from `starts` (starts, terms), and whether they converged."""

    def single(*arrays: Array) -> Any:
        return tuple(x[..., 0] for x in _on_lanes(*(x[..., None] for x in arrays)))

    return with_lanes(single, _on_lanes)(multiples, weights, squares, starts)


def _on_lanes(
    multiples: Array, weights: Array, squares: Array, starts: Array
) -> tuple[Array, Array]:
    (tries, count, lanes), multiples, weights = starts.shape, multiples[..., 0], weights[..., 0]
    # In units of the residual mean square, powers of a variance stay in range.
    unit = squares[-1:] / weights[-1]
    squares = jnp.tile(squares / unit, (1, tries))
    first = (starts / unit[None]).swapaxes(0, 1).reshape(count, tries * lanes)
    weights, pairs = weights[:, None], multiples[:, None] * multiples[..., None]
    # The residual variance is never barred.
    room = np.where(np.arange(count) < count - 1, 0, np.inf).astype(squares.dtype)[:, None]
    identity = np.eye(count, dtype=squares.dtype)[..., None]

    def combine(table: Array, rows: Array) -> Array:
        """The sum of each entry of `table` times its row of lanes."""
        terms = [x[..., None] * row[(None,) * x.ndim] for x, row in zip(table, rows, strict=True)]
        return sum(terms[1:], terms[0])

    @stage
    def evaluate(variances: Array, squares: Array) -> Array:
        spread = combine(multiples.T, variances)
        return -total(weights * jnp.log(spread) + squares / spread) / 2

    @stage
    def derivatives(variances: Array, precision: Array, squares: Array, exact: Array) -> Any:
        ratios = squares * precision
        slopes = combine(multiples / 2, (ratios - weights) * precision)
        stiffness = combine(multiples**2 / 2, weights * precision**2)
        curvature = jnp.where(exact[None], ratios - weights / 2, weights / 2) * precision**2
        return slopes, variances * stiffness + slopes + room, curvature

    invert = stage(lambda variances: 1 / combine(multiples.T, variances))

    @stage
    def hessian(curvature: Array, out: Array) -> Array:
        return jnp.where(out[None] | out[:, None], identity, combine(pairs, curvature))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        variances, progress, held, failed, steps = state
        exact = progress.newton & ~failed
        slopes, margin, curvature = derivatives(variances, invert(variances), squares, exact)
        barred = margin <= 0
        out = barred | (held & (variances == 0))
        matrix = hessian(curvature, out)
        move, gain = _solve(matrix, slopes, out)
        gain -= total(jnp.where(out, variances * slopes, 0))
        aim = variances + progress.length[None] * jnp.where(out, -variances, move)
        trial = jnp.maximum(aim, 0)
        free = ~total(out != barred)
        new, accept = stage(Progress.judge)(progress, evaluate(trial, squares), gain, exact, free)
        # An indefinite Hessian costs one turn, which is cheaper than always solving twice.
        indefinite = exact & jnp.isnan(gain)
        new = new._replace(length=jnp.where(indefinite, progress.length, new.length))
        held = (aim < 0) | (held & ~accept[None])
        failed = (failed | indefinite) & ~accept
        return jnp.where(accept[None], trial, variances), new, held, failed, steps + 1

    progress = Progress.start(evaluate(first, squares))
    state = (first, progress, jnp.zeros_like(first, bool), progress.converged, 0)
    found, progress, *_ = lax.while_loop(
        lambda s: s[1].active.any() & (s[4] < MAX_STEPS), step, state
    )
    progress = Progress(*(x.reshape(tries, lanes) for x in progress))
    chosen = np.arange(tries)[:, None] == progress.best()[None]
    best = jnp.where(chosen[None], found.reshape(count, tries, lanes), 0).sum(1)
    return best * unit, (chosen & progress.converged).any(0)


def _solve(matrix: Array, slopes: Array, out: Array) -> tuple[Array, Array]:
    """The step in the directions that are not out, and the slope along it."""
    factor = unrolled.cholesky(matrix)
    half = unrolled.solve_lower(factor, jnp.where(out, 0, slopes)[:, None])
    move = unrolled.solve_lower(factor.swapaxes(0, 1)[::-1, ::-1], half[::-1])[::-1]
    return move[:, 0], total(half[:, 0] ** 2)
