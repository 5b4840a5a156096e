"""Maximise a likelihood over several semidefinite matrices, each with a bound on its rank.

The method is Fisher scoring, then Newton's, on the face of the cone that the gradient points
to, with each step projected back. So ranks and zeros are exact. Every step is taken in
coordinates whitened at the current point, so units and scales do not matter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, uses_numpy, while_given, xp
from jvarcomp.linalg import (
    block_diagonal,
    cholesky,
    diagonal,
    matmul,
    stacked,
    total,
)
from jvarcomp.linalg.stacked import product
from jvarcomp.optimise.implicit import follow
from jvarcomp.optimise.surface import Coordinates, Local, Stacks, Surface, coordinates, join

MAX_STEPS = 400

# A gain is the slope along a full step: the square of its length in standard errors. Below the
# first, Newton's method takes over from scoring, and below the second its steps are not checked.
_NEWTON_GAIN, _CLOSE_GAIN = 0.3, 1e-3
# Two maxima within a tenth of a standard error are the same one.
_SAME_OPTIMUM = 1e-2
# After so many unchecked steps, what is left of the gain is rounding error.
_CLOSE_STEPS = 12


class Optimum(NamedTuple):
    """The best matrices found, the rank of each, and how their search ended.

    It is `proper` unless the last matrix collapsed, or the information there is singular.
    """

    matrices: Stacks
    ranks: Array
    converged: Array
    proper: Any = True


class _Point(NamedTuple):
    """Matrices that are `bases diag(roots) bases'`, and the likelihood in those coordinates.

    `earlier` has the coordinates of the best optimum of the searches before this one.
    """

    matrices: Stacks
    bases: Stacks
    roots: Array
    earlier: Array
    local: Local


class _Step(NamedTuple):
    """Where to try next, with `null` marking the roots that are zero there.

    Attributes:
        exact: whether the step is Newton's.
        free: whether no direction was held back against its gradient.
        clipped: for each root, whether its matrix lost a direction in being projected.
        known: whether it leads to the best maximum of the earlier searches.
    """

    matrices: Stacks
    null: Array
    gain: Array
    exact: Array
    free: Array
    clipped: Array
    known: Array


class _State(NamedTuple):
    """How a search stands. Each turn tries one point, so that a batch has no inner loop."""

    point: _Point
    step: _Step
    held: Array
    length: Array
    turns: Array
    moves: Array
    close: Array
    converged: Array


def maximise(
    surface: Surface, starts: Stacks, bounds: Any, tries: Any = None, steps: int | None = None
) -> Optimum:
    """The highest maximum reached from the first `tries` starts, or from all of them.

    Args:
        starts: stacks with one more axis, the first.
        bounds: (matrices,), the greatest rank of each.
        steps: the most from each start, if fewer than `MAX_STEPS`.

    The result is differentiable in the surface's leaves.
    """
    frozen, starts = stop_gradient((surface, starts))
    layout = coordinates(tuple(x.shape[1:3] for x in starts), surface.errors_may_vanish)
    dtype = starts[0].dtype
    eps, first = float(np.finfo(dtype).eps), tuple(x[0] for x in starts)
    beyond = layout.index >= xp.asarray(bounds)[layout.owner]

    def attempt(state: tuple[Any, ...], given: tuple[Any, ...]) -> tuple[Any, ...]:
        (index, best, *_), (frozen, starts, beyond, count) = state, given
        first = tuple(x[0] for x in starts)
        start = tuple(_member(x, index) for x in starts)
        end = _search_from(frozen, layout, start, beyond, best, first, steps or MAX_STEPS)
        finished = end.converged & (end.length == 1)
        matrices = _select(finished, end.step.matrices, end.point.matrices)
        null = xp.where(finished, end.step.null, end.point.roots == 0)
        # Among equals, one that converged is better.
        value = end.point.local.value + xp.where(end.converged, end.step.gain / 2 + eps**0.5, 0)
        collapsed = ~end.converged & ~(_error_share(frozen, end, first) > eps**0.5)
        value = xp.where(collapsed | xp.isnan(value), -np.inf, value)
        found = (matrices, value, null, end.converged, end.point.local.expected)
        better = (index == 0) | (~end.step.known & (value > state[2]))
        clear = better & end.converged & frozen.is_highest(matrices)
        return _select(clear, count, index + 1), *_select(better, found, state[1:])

    count, no = np.int32(len(starts[0])) if tries is None else tries, np.False_
    unknown = tuple(xp.full_like(x, np.nan) for x in first)
    blank = unknown, dtype.type(0), beyond, no, np.eye(len(layout.rows), dtype=dtype)
    given = frozen, starts, beyond, count
    last = while_given(lambda x, y: x[0] < y[-1], attempt, (np.int32(0), *blank), given)
    _, matrices, value, null, converged, expected = last
    ranks = (~null[None] & layout.members).sum(1).astype(np.int32)
    proper = (value > -np.inf) & _is_identified(expected, ~beyond[layout.columns])
    if not uses_numpy():
        matrices = follow(surface, matrices, null)
    return Optimum(matrices, ranks, converged, proper)


def project(matrices: Array, scales: Array) -> Array:
    """The nearest semidefinite matrices to a stack, in the metrics `scales`."""
    root, inverse = stacked.factorise(scales)
    roots, vectors = stacked.eigenpairs(_congruent(inverse, matrices))
    return _compose(product(root, vectors), xp.maximum(roots, 0))


def _member(stack: Array, index: Array) -> Array:
    """`stack[index]`, with no gather where a batch has an index for each problem."""
    if _is_plain(index):
        return stack[index]
    chosen = (np.arange(len(stack), dtype=np.int32) == index).reshape(-1, 1, 1, 1)
    return xp.where(chosen, stack, 0).sum(0)


def _search_from(
    surface: Surface,
    layout: Coordinates,
    start: Stacks,
    beyond: Array,
    earlier: Stacks,
    first: Stacks,
    steps: int,
) -> _State:
    """One search. It stops if it is bound for `earlier`, a maximum that is already known."""
    dtype = start[0].dtype
    eps, zero, no = float(np.finfo(dtype).eps), dtype.type(0), np.False_

    def turn(state: _State, given: tuple[Any, ...]) -> _State:
        (surface, beyond, earlier, _), old, step = given, state.point, state.step
        new = _evaluate(surface, layout, step.matrices, step.null, earlier)
        # So near a maximum, rounding can hide a gain, and Newton's step needs no check.
        slack = 8 * eps * abs(old.local.value) + xp.where(_is_near(old, step), _CLOSE_GAIN, zero)
        rose = (new.local.value >= old.local.value - slack) & (new.local.value < np.inf)
        accept = (state.turns == 0) | rose
        point, moves = _select(accept, new, old), state.moves + accept.astype(np.int32)
        length = xp.where(accept, 1, state.length / 2)
        # What was cut off stays out for one move, while the rest adjusts to its absence.
        held = step.clipped | (state.held & ~accept)
        step = _propose(layout, point, beyond, held, length, moves)
        near = _is_near(point, step)
        close = state.close + (near & step.exact).astype(np.int32)
        # Newton's last step squares the error, so it need not be tried.
        tight = (step.gain < eps) | (step.exact & (step.gain < eps**0.625))
        converged = step.free & near & (tight | (close >= _CLOSE_STEPS))
        return _State(point, step, held, length, state.turns + 1, moves, close, converged)

    def going(state: _State, given: tuple[Any, ...]) -> Array:
        surface, _, _, first = given
        share = _error_share(surface, state, first)
        sound = xp.isfinite(state.point.local.value + state.step.gain) & (state.length > 1e-15)
        sound = sound & (share > eps**1.5)
        ended = state.converged | state.step.known | (state.turns >= steps)
        # A start that is NaN is no start, and is not tried.
        return ((state.turns == 0) & ~xp.isnan(share)) | (sound & ~ended)

    roots, inverses = zip(*map(stacked.factorise, surface.scales(start)), strict=True)
    whitened = map(_congruent, inverses, start)
    matrices, null, _ = _truncate(layout, whitened, roots, beyond)
    nothing, square = np.zeros(len(layout.rows), dtype), np.eye(len(layout.rows), dtype=dtype)
    local, unheld = Local(zero, nothing, square, square), np.zeros(len(layout.index), bool)
    point = _Point(matrices, roots, np.zeros(len(layout.index), dtype), nothing, local)
    step, count = _Step(matrices, null, zero, no, no, unheld, no), np.int32(0)
    state = _State(point, step, unheld, zero, count, count, count, no)
    return while_given(going, turn, state, (surface, beyond, earlier, first))


def _evaluate(
    surface: Surface, layout: Coordinates, matrices: Stacks, null: Array, earlier: Stacks
) -> _Point:
    """The likelihood in bases that make the matrices diagonal, and their gradients where null."""
    bases, duals, roots = [], [], []
    for matrix, scale in zip(matrices, surface.scales(matrices), strict=True):
        root, inverse = stacked.factorise(scale)
        values, vectors = stacked.eigenpairs(_congruent(inverse, matrix))
        bases.append(product(root, vectors))
        duals.append(product(vectors.mT, inverse))
        roots.append(values)
    local, flat = surface.expand(matrices, tuple(bases)), xp.maximum(join(roots), 0)
    if layout.has_matrices and not (uses_numpy() and _is_plain(null) and null.sum() < 2):
        gradients = layout.matrices(local.score * layout.halves.astype(flat.dtype))
        turns = list(map(_turn, gradients, layout.by_stack(null)))
        bases = list(map(product, bases, turns))
        duals = [product(x.mT, dual) for x, dual in zip(turns, duals, strict=True)]
        change = block_diagonal(*(x for turn in turns for x in _coordinate_change(turn)))
        curvatures = (matmul(change.T, x, change) for x in local[2:])
        local = Local(local.value, total(change * local.score[:, None]), *curvatures)
    place = layout.flatten(map(_congruent, duals, earlier))
    return _Point(matrices, tuple(bases), xp.where(null, 0, flat), place, local)


def _turn(gradients: Array, null: Array) -> Array:
    """Rotations within the null spaces that make the gradients diagonal there, descending."""
    block = xp.where(null[:, None] & null[:, :, None], gradients, 0)
    block = block / (1 + abs(block).sum((1, 2)))[:, None, None]
    # Large entries on the rest of the diagonal keep those directions in their places.
    places = np.diag(np.arange(null.shape[1] + 1, 1, -1)).astype(block.dtype)
    return stacked.eigenpairs(xp.where(null[:, None], block, places[None]))[1]


def _coordinate_change(turns: Array) -> Array:
    """For each rotation, the lower triangle of `turn X turn'` as a linear map of that of `X`."""
    rows, columns = np.tril_indices(turns.shape[-1])
    down, across = turns[:, rows], turns[:, columns]
    both = down[:, :, rows] * across[:, :, columns] + down[:, :, columns] * across[:, :, rows]
    return both * np.where(rows == columns, 0.5, 1).astype(turns.dtype)[None, None]


def _propose(
    layout: Coordinates, point: _Point, beyond: Array, held: Array, length: Array, moves: Array
) -> _Step:
    """The step of this `length`, on the face of the cone that the gradient points to.

    Args:
        beyond, held: the roots that a bound on the rank, or the last projection, keeps at zero.
        moves: the number of steps that have been accepted.
    """
    roots, (_, score, expected, observed) = point.roots, point.local
    rows, columns, identity = layout.rows, layout.columns, np.eye(len(score), dtype=bool)
    gradients, information = layout.on_diagonal(score), layout.on_diagonal(diagonal(expected))
    # Directions that a step of their own would take to zero go there, and the others move.
    barred = (layout.may_vanish & (roots * information + gradients <= 0)) | beyond
    out = barred | (held & (roots == 0))
    moving = ~out
    if layout.has_matrices:
        inside = moving & (roots > 0)
        moving = inside[rows] | inside[columns] | ~(out[rows] | out[columns])
        # Turning a direction towards one that is out bends the path round the cone.
        tight, pull = xp.where(inside, 2 / roots, 0), xp.where(out, -gradients, 0)
        bend = (tight[rows] * pull[columns] + tight[columns] * pull[rows])[None]
        expected = xp.where(identity, expected + xp.maximum(bend, 0), expected)
        observed = xp.where(identity, observed + bend, observed)
    both, score = moving[:, None] & moving[None], xp.where(moving, score, 0)
    scoring, newton = (
        stacked.solve_definite(xp.where(both, x, identity.astype(x.dtype)), score)
        for x in (expected, observed)
    )
    dropped = total(xp.where(out, roots * gradients, 0))
    rough, fine = total(score * scoring) - dropped, total(score * newton) - dropped
    # Scoring crosses orders of magnitude at once, but can crawl: later, take turns.
    exact = ((rough < _NEWTON_GAIN) | ((moves > 4) & (moves % 2 == 1))) & xp.isfinite(fine)
    move, gain = xp.where(exact, newton, scoring), xp.where(exact, fine, rough)

    aim = layout.diagonal(xp.where(out, (1 - length) * roots, roots)) + length * move
    gone = out & ((roots == 0) | (length == 1))
    surplus = layout.surplus(gone)
    matrices, null, clipped = _truncate(layout, layout.matrices(aim), point.bases, surplus)
    miss = aim - point.earlier
    distance = total(miss * total(point.local.expected * miss[None]))
    known = exact & (gain < _NEWTON_GAIN) & (distance < _SAME_OPTIMUM)
    return _Step(matrices, null, gain, exact, (out == barred).all(), clipped, known)


def _truncate(
    layout: Coordinates, whitened: Any, bases: Sequence[Array], surplus: Array
) -> tuple[Stacks, Array, Array]:
    """Matrices from their whitened forms, less their negative roots and those that are surplus.

    Also returns which roots are zero, and those of the matrices that lost more than the surplus.
    """
    values, vectors = zip(*map(stacked.eigenpairs, whitened), strict=True)
    roots = join(values)
    eps = float(np.finfo(roots.dtype).eps)
    floor = join([x * 0 + abs(x).max(1)[:, None] for x in values]) if layout.has_matrices else 0
    lost = ~(roots > 8 * eps * floor)
    null = (lost & layout.may_vanish) | surplus
    # The last matrix must stay definite, so a step that overshoots only shrinks it.
    roots = xp.where(null, 0, xp.where(lost & (roots == roots), 0.1, roots))
    matrices = tuple(map(_compose, map(product, bases, vectors), layout.by_stack(roots)))
    return matrices, null, layout.any_of_matrix(null & ~surplus)


def _is_near(point: _Point, step: _Step) -> Array:
    """Whether the step is so short that rounding could hide its gain."""
    eps = float(np.finfo(step.gain.dtype).eps)
    small = step.gain < _CLOSE_GAIN + 8 * eps * abs(point.local.value)
    return small & (step.exact | (step.gain < eps**0.5))


def _error_share(surface: Surface, state: _State, first: Stacks) -> Array:
    """The least part of its first variance that a variable of the last matrix keeps as its own."""
    vanishes = surface.errors_may_vanish
    matrices = surface.scales(state.point.matrices) if vanishes else state.step.matrices
    pivots = stacked.diagonals(stacked.factorise(matrices[-1][-1:])[0]) ** 2
    return (pivots / stacked.diagonals(first[-1][-1:])).min()


def _is_identified(expected: Array, allowed: Array) -> Array:
    """Whether the information is definite in the `allowed` coordinates."""
    identity = np.eye(len(allowed), dtype=expected.dtype)
    matrix = xp.where(allowed[:, None] & allowed[None], expected, identity)
    floor = float(np.finfo(matrix.dtype).eps) ** 0.75 * diagonal(matrix)
    return (diagonal(cholesky(matrix)) ** 2 > floor).all()


def _congruent(factors: Array, matrices: Array) -> Array:
    return product(product(factors, matrices), factors.mT)


def _compose(bases: Array, roots: Array) -> Array:
    """`bases diag(roots) bases'`."""
    if roots.shape[1] == 1:
        return bases * bases * roots[:, None]
    factors = bases * roots[:, None] ** 0.5
    return product(factors, factors.mT)


def _is_plain(array: Any) -> bool:
    """Whether this is a NumPy value, on which Python can branch."""
    return isinstance(array, np.ndarray | np.generic)


def _select(condition: Array, new: Any, old: Any) -> Any:
    if uses_numpy() and _is_plain(condition):
        return new if condition else old
    return jax.tree.map(lambda x, y: xp.where(condition, x, y), new, old)
