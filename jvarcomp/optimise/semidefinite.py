"""Maximise a likelihood over several semidefinite matrices, each with a bound on its rank.

The method is Fisher scoring, then Newton's, on the face of the cone that the gradient points
to, with each step projected back. So ranks and zeros are exact. Every step is taken in
coordinates whitened at the current point, so units and scales do not matter.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.pytree import Pytree

MAX_STEPS = 400

_CLOSE = 1e-3
_CLOSE_STEPS = 12
_MOST_ROWS_TOGETHER = 16


class Surface(Pytree):
    """A log-likelihood of matrices stacked as (count, size, size), with its data as leaves.

    The last matrix must be definite for it to be finite. Only two methods are required.
    """

    def loglik(self, matrices: Array) -> Array:
        raise NotImplementedError

    def scales(self, matrices: Array) -> Array:
        """For each matrix, a definite one at least as large, beside which it is measured."""
        raise NotImplementedError

    def gradient(self, matrices: Array) -> Array:
        slopes = jax.grad(self.loglik)(matrices)
        return (slopes + slopes.mT) / 2

    def curvatures(self, matrices: Array, bases: Array) -> tuple[Array, Array]:
        """A definite stand-in for the observed information, and the observed information.

        Their coordinates are the lower triangles of `X` in `matrices + bases X bases'`.
        """
        units = symmetric_units(matrices.shape[-1]).astype(matrices.dtype)

        def moved(step: Array) -> Array:
            change = jnp.tensordot(step.reshape(len(bases), -1), units, 1)
            return self.loglik(matrices + bases @ change @ bases.mT)

        observed = -jax.hessian(moved)(jnp.zeros(len(bases) * len(units), matrices.dtype))
        values, vectors = jnp.linalg.eigh(observed)
        return vectors * jnp.maximum(abs(values), _CLOSE)[None] @ vectors.T, observed


class Summit(NamedTuple):
    """The best matrices found, the rank of each, and whether their search converged."""

    matrices: Array
    ranks: Array
    converged: Array


class Progress(NamedTuple):
    """How a search stands. Each step tries one point, so that a batch has no inner loop."""

    value: Array
    length: Array
    newton: Array
    moves: Array
    close: Array
    converged: Array

    @staticmethod
    def start(value: Array) -> "Progress":
        zero, no = jnp.zeros_like(value), jnp.zeros_like(value, bool)
        return Progress(value, zero + 1, no, zero, zero, no)

    @property
    def active(self) -> Array:
        return ~self.converged & jnp.isfinite(self.value) & (self.length > 1e-15)

    def judge(self, value: Array, gain: Array, exact: Array, free: Array) -> tuple[Any, Array]:
        """The progress after a trial, and whether to move there.

        `gain` is the slope along the full step, `exact` says that the step was Newton's,
        and `free` that no direction was held back against its gradient.
        """
        eps = jnp.finfo(value.dtype).eps
        noise = 8 * eps * abs(self.value)
        # So near a maximum, rounding can hide a gain, and Newton's step needs no check.
        near = (gain < _CLOSE + noise) & (exact | (gain < eps**0.5))
        accept = (value >= self.value - noise - jnp.where(near, _CLOSE, 0)) & (value < jnp.inf)
        moves, close = self.moves + accept, self.close + (near & exact)
        converged = free & near & ((gain < eps) | (close >= _CLOSE_STEPS))
        # Scoring crosses orders of magnitude at once, but can crawl: later, take turns.
        newton = (gain < 1) | ((moves > 4) & (moves % 2 == 1))
        length = jnp.where(accept, 1, self.length / 2)
        new = Progress(
            jnp.where(accept, value, self.value), length, newton, moves, close, converged
        )
        kept = jax.tree.map(lambda a, b: jnp.where(self.active, a, b), new, self)
        return kept, accept & self.active

    def best(self) -> Array:
        """The highest of the searches on the first axis. Among equals, one that converged."""
        value = jnp.where(jnp.isnan(self.value), -jnp.inf, self.value)
        margin = jnp.finfo(value.dtype).eps ** 0.5
        return jnp.argmax(value + jnp.where(self.converged, margin, 0), 0)


def maximise(surface: Surface, starts: Array, bounds: Sequence[int]) -> Summit:
    """The highest maximum reached from `starts`, of shape (starts, count, size, size).

    The result is differentiable in the surface's leaves.
    """
    frozen, starts = lax.stop_gradient((surface, starts))
    with jax.default_matmul_precision("highest"):
        climb = functools.partial(_climb, frozen, bounds=np.array(bounds))
        # Large searches take turns: side by side, their curvatures would fill the memory.
        together = starts.shape[1] * starts.shape[2] <= _MOST_ROWS_TOGETHER
        factors, ranks, progress = jax.vmap(climb)(starts) if together else lax.map(climb, starts)
        best = progress.best()
        matrices = factors[best] @ factors[best].mT
    return Summit(implicit(surface, matrices, ranks[best]), ranks[best], progress.converged[best])


def symmetric_units(size: int) -> np.ndarray:
    """For each entry of a lower triangle, the symmetric matrix that is 1 there."""
    units = np.eye(size * size).reshape((size,) * 4)[np.tril_indices(size)]
    return np.maximum(units, units.transpose(0, 2, 1))


def project(matrices: Array, scales: Array, bounds: Any) -> tuple[Array, Array]:
    """Factors of the nearest matrices of bounded rank in the metrics `scales`, and the ranks."""
    root = jnp.linalg.cholesky(scales)
    factors, ranks = _truncate(_solve(root, _solve(root, matrices).mT), bounds)
    return root @ factors, ranks


def _solve(root: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(root, right, left_side=True, lower=True)


def _descending(matrices: Array) -> tuple[Array, Array]:
    roots, vectors = jnp.linalg.eigh(-matrices)
    return -roots, vectors


def _truncate(matrices: Array, bounds: Any) -> tuple[Array, Array]:
    roots, vectors = _descending(matrices)
    floor = 8 * jnp.finfo(roots.dtype).eps * abs(roots).max(1, keepdims=True)
    kept = (roots > floor) & (np.arange(roots.shape[1])[None] < bounds[:, None])
    return vectors * jnp.sqrt(jnp.where(kept, roots, 0))[:, None], kept.sum(1, dtype=jnp.int32)


def _frame(surface: Surface, factors: Array, null: Array) -> tuple[Array, Array, Array]:
    """Bases in which the matrices are diagonal, and so are the gradients in their null spaces.

    Returns the bases, the matrices' diagonals and the gradients.
    """
    matrices, size = factors @ factors.mT, factors.shape[-1]
    root = jnp.linalg.cholesky(surface.scales(matrices))
    whitened = _solve(root, factors)
    roots, vectors = _descending(whitened @ whitened.mT)
    bases = root @ vectors
    slopes = bases.mT @ surface.gradient(matrices) @ bases
    block = jnp.where(null[:, None] & null[..., None], slopes, 0)
    block /= 1 + abs(block).sum((1, 2), keepdims=True)
    # Large entries on the rest of the diagonal keep those directions in their places.
    places = np.diag(np.arange(size + 1, 1, -1)).astype(block.dtype)
    turn = _descending(jnp.where(null[:, None], block, places[None]))[1]
    return bases @ turn, jnp.where(null, 0, jnp.maximum(roots, 0)), turn.mT @ slopes @ turn


def _climb(surface: Surface, start: Array, bounds: np.ndarray) -> tuple[Array, Array, Progress]:
    count, size, _ = start.shape
    index, (rows, columns) = np.arange(size)[None], np.tril_indices(size)
    units, on_diagonal = symmetric_units(size).astype(start.dtype), rows == columns
    may_vanish = (np.arange(count) < count - 1)[:, None]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        factors, ranks, progress, held, steps = state
        null = index >= ranks[:, None]
        bases, roots, gradient = _frame(surface, factors, null)
        expected, observed = surface.curvatures(factors @ factors.mT, bases)
        slopes = jnp.diagonal(gradient, axis1=1, axis2=2)
        stiffness = jnp.diagonal(expected).reshape(count, -1)[:, on_diagonal]
        # Directions that a step of their own would take to zero go there, and the others move.
        barred = (may_vanish & (roots * stiffness + slopes <= 0)) | (index >= bounds[:, None])
        out = barred | (null & held[:, None])
        inside = ~out & (roots > 0)
        moving = (inside[:, rows] | inside[:, columns] | ~(out[:, rows] | out[:, columns])).ravel()
        # Turning a direction towards one that is out bends the path round the cone.
        bend = jnp.where(inside, 2 / roots, 0)[:, None] * jnp.where(out, -slopes, 0)[..., None]
        bend = (bend + bend.mT)[:, rows, columns].ravel()
        both = jnp.stack([expected + jnp.diag(jnp.maximum(bend, 0)), observed + jnp.diag(bend)])
        identity = np.eye(len(moving), dtype=start.dtype)
        scoring, newton = jnp.linalg.cholesky(jnp.where(jnp.outer(moving, moving), both, identity))
        exact = progress.newton & jnp.isfinite(newton).all()
        score = jnp.where(moving, jnp.tensordot(gradient, units, ((1, 2), (1, 2))).ravel(), 0)
        move = jax.scipy.linalg.cho_solve((jnp.where(exact, newton, scoring), True), score)
        gain = score @ move - jnp.where(out, roots * slopes, 0).sum()

        length = progress.length
        diagonal = (roots * jnp.where(out, 1 - length, 1))[:, None] * np.eye(size, dtype=bool)[None]
        allowed = jnp.sum(~(out & (null | (length == 1))), 1)
        change = jnp.tensordot(length * move.reshape(count, -1), units, 1)
        trial, reached = _truncate(diagonal + change, allowed)
        trial = bases @ trial
        value = jnp.where(reached[-1] == size, surface.loglik(trial @ trial.mT), jnp.nan)
        progress, accept = progress.judge(value, gain, exact, (out == barred).all())
        # What was cut off stays out for one move, while the rest adjusts to its absence.
        held = (reached < allowed) | (held & ~accept)
        factors, ranks = jnp.where(accept, trial, factors), jnp.where(accept, reached, ranks)
        return factors, ranks, progress, held, steps + 1

    factors, ranks = project(start, surface.scales(start), bounds)
    progress = Progress.start(surface.loglik(factors @ factors.mT))
    state = (factors, ranks, progress, np.zeros(count, bool), 0)
    return lax.while_loop(lambda s: s[2].active & (s[4] < MAX_STEPS), step, state)[:3]


@jax.custom_jvp
def implicit(surface: Surface, matrices: Array, ranks: Array) -> Array:
    """`matrices`, a maximum of `surface`, with the implicit function theorem's derivatives."""
    return matrices


@implicit.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    surface, _, ranks = primals
    matrices = implicit(*primals)
    size = matrices.shape[-1]
    null = np.arange(size)[None] >= ranks[:, None]
    moving = np.tri(size, dtype=bool)[None] & ~null[:, None]
    with jax.default_matmul_precision("highest"):
        # The matrices of these ranks nearby are squares of lower trapezoids in a fixed basis.
        root = jnp.linalg.cholesky(lax.stop_gradient(surface.scales(matrices)))
        whitened = _solve(root, _solve(root, matrices).mT)
        vectors = _descending(lax.stop_gradient(whitened))[1]
        padding = null[:, None] & np.eye(size, dtype=bool)[None]
        point = jnp.linalg.cholesky(vectors.mT @ whitened @ vectors + padding).ravel()

        def place(point: Array) -> Array:
            factors = root @ vectors @ jnp.where(moving, point.reshape(moving.shape), 0)
            return factors @ factors.mT

        def score(surface: Surface, point: Array) -> Array:
            return jax.grad(lambda x: surface.loglik(place(x)))(point)

        hessian = jax.jacfwd(score, 1)(surface, point) - jnp.diag(~moving.ravel())
        push = jax.jvp(lambda x: score(x, point), (surface,), (tangents[0],))[1]
        return matrices, jax.jvp(place, (point,), (-jnp.linalg.solve(hessian, push),))[1]
