"""The likelihood of strata whose covariances are sums of components, and its maximum."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jvarcomp.core.arrays import stop_gradient, vmap, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.lanes import MAX_SIZE
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import log, matmul, solve_lower, total
from jvarcomp.models.multiway import scalar
from jvarcomp.models.shared import strata
from jvarcomp.optimise import semidefinite
from jvarcomp.optimise.semidefinite import Summit

MAX_UNKNOWNS = 1000

_RANDOM_STARTS = 3
_MAX_SUBTREES = 64


def combine(table: Any, matrices: Array) -> Array:
    """For each row of `table`, the sum of its entries times the matrices."""
    table = xp.asarray(table, matrices.dtype)
    if not 0 < len(matrices) <= 2 * MAX_SIZE:
        sums = matmul(table, matrices.reshape(len(matrices), math.prod(matrices.shape[1:])))
        return sums.reshape(len(table), *matrices.shape[1:])
    return total(table.T[..., None, None] * matrices[:, None])


def own_rows(present: np.ndarray) -> np.ndarray:
    """For each component, the row that has it and the fewest others."""
    return np.where(present, present.sum(1, keepdims=True), np.inf).argmin(0)


class Classes(semidefinite.Surface):
    """Wishart strata, each with covariance `table @ components`, and no two alike.

    The last component is the residual, and the last class has nothing else.
    """

    present: np.ndarray
    table: Array = leaf()
    weights: Array = leaf()
    scatter: Array = leaf()

    @classmethod
    def pool(cls, present: np.ndarray, table: Array, weights: Array, scatter: Array) -> Self:
        """Merge the strata that share a covariance. `present` is where `table` is not zero."""
        rows = np.array(sorted({tuple(x) for x in present.tolist()}, reverse=True))
        members = (rows[:, None] == present).all(2)
        pooled = xp.where(members, weights[None], 0).sum(1)
        return cls(rows, table[members.argmax(1)], pooled, combine(members, scatter))

    @property
    def own(self) -> np.ndarray:
        return own_rows(self.present)

    @property
    def multiples(self) -> Array:
        """The cells in a level of each component."""
        return self.table.max(0)

    @property
    def mean_squares(self) -> Array:
        return self.scatter / self.weights[:, None, None]

    def loglik(self, matrices: Array) -> Array:
        spread, size = combine(self.table, matrices), matrices.shape[-1]
        if size == 1:
            parts = self.weights * log(spread.ravel()) + (self.scatter / spread).ravel()
        else:
            factor, _, whitened = self._whiten(matrices)
            logs = 2 * xp.log(xp.diagonal(factor, axis1=1, axis2=2)).sum(1)
            parts = self.weights * logs + xp.trace(whitened, axis1=1, axis2=2)
        return -(total(parts) + self.weights.sum() * size * strata.LOG_TWO_PI) / 2

    def scales(self, matrices: Array) -> Array:
        return combine(self.table[self.own] / self.multiples[:, None], matrices)

    def gradient(self, matrices: Array) -> Array:
        _, inverse, whitened = self._whiten(matrices)
        expected = self.weights[:, None, None] * np.eye(matrices.shape[-1], dtype=matrices.dtype)
        return combine(self.table.T / 2, inverse.mT @ (whitened - expected) @ inverse)

    def curvatures(self, matrices: Array, bases: Array) -> tuple[Array, Array]:
        count, size, _ = bases.shape
        _, inverse, whitened = self._whiten(matrices)
        if size == 1:
            slopes = self.table.astype(bases.dtype) * (inverse[:, 0] * bases[None, :, 0, 0]) ** 2
            weights = (self.weights / 2, whitened.ravel() - self.weights / 2)
            expected, observed = (slopes.T @ (x[:, None] * slopes) for x in weights)
            return expected, observed
        loadings = xp.sqrt(self.table).astype(bases.dtype).repeat(size, 1)[:, None]
        sides = loadings * (inverse @ xp.concatenate(bases, 1)[None])
        shape = (len(sides), count, size, count, size)
        plain, weighted = ((sides.mT @ x).reshape(shape) for x in (sides, whitened @ sides))
        halves = xp.stack([self.weights.reshape(-1, 1, 1, 1, 1) / 2 * plain, weighted])
        units = semidefinite.symmetric_units(size).astype(bases.dtype)
        products = xp.einsum("xcdiek,cdjel->xdijekl", halves, plain)
        both = xp.einsum("aij,xdijekl,bkl->xdaeb", units, products, units)
        expected, data = both.reshape(2, count * len(units), -1)
        return expected, data - expected

    def _whiten(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Each class's Cholesky factor, its inverse, and the scatter in those coordinates."""
        factor = xp.linalg.cholesky(combine(self.table, matrices))
        identity = xp.broadcast_to(xp.eye(factor.shape[-1], dtype=factor.dtype), factor.shape)
        inverse = vmap(solve_lower)(factor, identity)
        return factor, inverse, inverse @ self.scatter @ inverse.mT


def maximise(classes: Classes, bounds: Sequence[int]) -> Summit:
    """The maximum over components of at most these ranks, in closed form if there is one."""
    count, size = len(bounds), classes.scatter.shape[-1]
    parents = _parents(classes)
    if count == 1:
        return Summit(classes.mean_squares, xp.array([size], xp.int32), xp.array(True))
    if size == 1 and parents is not None and _count_subtrees(parents, count - 1) <= _MAX_SUBTREES:
        return _isotonic(classes, parents)
    if len(classes.weights) == 2:
        best = strata.maximise_ordered(*classes.scatter, *classes.weights, bounds[0])  # type: ignore[call-arg]
        matrices = xp.stack([best.excess / classes.multiples[0], best.noise])
        return Summit(
            matrices, xp.array([best.rank, size + 0 * best.rank]).astype(xp.int32), xp.array(True)
        )
    if (unknowns := count * size * (size + 1) // 2) > MAX_UNKNOWNS:
        raise Refusal(
            f"{count} components of {size} responses have {unknowns} variances and covariances, "
            f"and the limit is {MAX_UNKNOWNS}: use fewer responses or terms"
        )
    # Constraints that only order the classes are convex in the precisions: one maximum.
    frozen = stop_gradient(classes)
    starts = _starts(frozen, several=parents is None or min(bounds) < size)
    if size > 1 or count > MAX_SIZE:
        return semidefinite.maximise(classes, starts, bounds)
    found, done = scalar.maximise(
        frozen.table, frozen.weights, frozen.scatter.ravel(), starts[..., 0, 0]
    )
    ranks = (found > 0).astype(xp.int32)
    return Summit(semidefinite.implicit(classes, found[:, None, None], ranks), ranks, done)


def _starts(classes: Classes, several: bool) -> Array:
    """The ANOVA estimate made feasible, and then some ways to share out the total variance."""
    rows, size = classes.present[classes.own], classes.scatter.shape[-1]
    count, squares = len(rows), classes.mean_squares[classes.own]
    # Inverting the pattern of zeros and ones, not the multiples, gives exact whole numbers.
    anova = combine(np.linalg.inv(rows).round(), squares) / classes.multiples[:, None, None]
    if size == 1:
        anova = xp.maximum(anova, 0)
    else:
        scales = squares + squares[-1:]
        factors, _ = semidefinite.project(anova, scales, np.full(count, size))
        anova = factors @ factors.mT
    if not several:
        return anova[None]
    overall = total(classes.scatter) / classes.weights.sum()
    alone = (np.eye(count)[:-1] + np.eye(count)[-1]) / 2
    shares = np.vstack([np.full(count, 1 / count), alone])[..., None, None] * np.eye(size)
    rng = np.random.default_rng(0)
    scattered = rng.normal(size=(_RANDOM_STARTS, count, size, size + 1))
    scattered *= 10 ** rng.uniform(-1.5, 0, (_RANDOM_STARTS, count, 1, 1))
    shares = np.concatenate([shares, scattered @ scattered.mT]).astype(overall.dtype)
    if size == 1:
        return xp.concatenate([anova[None], shares * overall[None, None]])
    root = xp.linalg.cholesky(overall)[None, None]
    return xp.concatenate([anova[None], root @ shares @ root.mT])


def _parents(classes: Classes) -> list[int] | None:
    """If each class is one component more than another, that other for each component."""
    present = classes.present[classes.own].astype(int)
    if len(present) < len(classes.weights):
        return None
    rows = present.tolist()
    below = (present - np.eye(len(present), dtype=int)).tolist()[:-1]
    return [rows.index(x) for x in below] if all(x in rows for x in below) else None


def _count_subtrees(parents: list[int], root: int) -> int:
    return math.prod(1 + _count_subtrees(parents, x) for x, y in enumerate(parents) if y == root)


def _subtrees(parents: list[int], root: int) -> list[list[int]]:
    branches = [[[], *_subtrees(parents, x)] for x, y in enumerate(parents) if y == root]
    return [[root, *itertools.chain(*choice)] for choice in itertools.product(*branches)]


def _isotonic(classes: Classes, parents: list[int]) -> Summit:
    """Isotonic regression of the mean squares on a tree, rising from the residual.

    A class takes the least pooled mean square of a subtree that starts at it, unless its
    parent's variance is larger. On a chain this is pooling adjacent violators.
    """
    own, count = classes.own, len(parents) + 1
    levels: dict[int, Array] = {}
    for term in np.argsort(classes.present[own].sum(1)).tolist():
        members = np.array([np.isin(range(count), own[x]) for x in _subtrees(parents, term)])
        weights = xp.where(members, classes.weights[None], 0)
        least = combine(
            members.astype(weights.dtype) / weights.sum(1)[:, None], classes.scatter
        ).min(0)
        levels[term] = xp.maximum(least, levels[parents[term]]) if levels else least
    rises = [levels[term] - levels[parent] for term, parent in enumerate(parents)]
    multiples = classes.multiples[:, None, None]
    matrices = xp.stack([*rises, levels[count - 1]]) / multiples
    return Summit(matrices, (matrices.ravel() > 0).astype(xp.int32), xp.array(True))
