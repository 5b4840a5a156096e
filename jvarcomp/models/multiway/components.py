"""The likelihood of strata whose covariances are sums of components, and its maximum."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.backend.lanes import MAX_SIZE
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import log, matmul, stacked, total
from jvarcomp.linalg.stacked import product
from jvarcomp.mixed.solvers.strata.blocks import FactoredChanges
from jvarcomp.mixed.solvers.strata.likelihood import Changes, DenseChanges
from jvarcomp.models.shared import strata
from jvarcomp.optimise import search
from jvarcomp.optimise.search import Optimum
from jvarcomp.optimise.surface import Local, Stacks, Surface, symmetric_units

MAX_UNKNOWNS = 1000

_RANDOM_STARTS = 3
_CLEAR_SHARE = 0.7
_ROUNDS = 6
_MAX_SUBTREES = 64
# With more responses than this, it is cheaper not to write out a class's derivatives.
_FEW_RESPONSES = 5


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


class Classes(Surface):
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

    def loglik(self, matrices: Stacks) -> Array:
        if matrices[0].shape[-1] == 1:
            spread = combine(self.table, matrices[0]).ravel()
            return self._value(log(spread), self.scatter.ravel() / spread)
        logs, _, whitened = self._whiten(matrices[0])
        return self._value(logs, stacked.diagonals(whitened).sum(1))

    def scales(self, matrices: Stacks) -> Stacks:
        return (combine(self.table[self.own] / self.multiples[:, None], matrices[0]),)

    def expand(self, matrices: Stacks, bases: Stacks) -> Local:
        (stack,), (turns,), halves = matrices, bases, self.weights / 2
        size = stack.shape[-1]
        if size == 1:
            spread = combine(self.table, stack).ravel()
            ratios = self.scatter.ravel() / spread
            slopes = self.table * (turns * turns).ravel()[None] / spread[:, None]
            pairs = slopes[:, :, None] * slopes[:, None]
            return Local(
                self._value(log(spread), ratios),
                total(slopes * (ratios / 2 - halves)[:, None], fuse=True),
                *(total(pairs * x[:, None, None], fuse=True) for x in (halves, ratios - halves)),
            )
        logs, inverse, whitened = self._whiten(stack)
        # Each class is a stratum with no `X`, in which a component has one level.
        designs = xp.sqrt(self.table)[..., None, None] * product(inverse[:, None], turns[None])
        changes = _changes(designs, symmetric_units(size, stack.dtype))
        usual = halves[:, None, None] * np.eye(size, dtype=stack.dtype)[None]
        return Local(
            self._value(logs, stacked.diagonals(whitened).sum(1)),
            changes.traces([whitened / 2 - usual]),
            changes.pair_traces([usual]),
            changes.pair_traces([whitened - usual]),
        )

    def is_highest(self, matrices: Stacks) -> Array:
        spare = len(self.present) - len(self.own)
        if matrices[0].shape[-1] > 1 or spare > 1:
            return np.False_
        # With no spare class an interior maximum fits every mean square. With one, a second
        # maximum would pool a class with others, which costs too much if it far exceeds them.
        return (matrices[0] > spare * _CLEAR_SHARE * self.scales(matrices)[0]).all()

    def _value(self, logs: Array, traces: Array) -> Array:
        constant = self.weights.sum() * self.scatter.shape[-1] * strata.LOG_TWO_PI
        return -(total(self.weights * logs + traces, fuse=True) + constant) / 2

    def _whiten(self, matrices: Array) -> tuple[Array, Array, Array]:
        """Each class's log-determinant and inverse factor, and the scatter that this whitens."""
        factor, inverse = stacked.factorise(combine(self.table, matrices))
        logs = 2 * log(stacked.diagonals(factor)).sum(1)
        return logs, inverse, product(product(inverse, self.scatter), inverse.mT)


def maximise(classes: Classes, bounds: Sequence[int]) -> Optimum:
    """The maximum over components of at most these ranks, in closed form if there is one."""
    count, size = len(bounds), classes.scatter.shape[-1]
    parents = _parents(classes)
    if count == 1:
        return Optimum((classes.mean_squares,), xp.array([size], xp.int32), xp.array(True))
    if size == 1 and parents is not None and _count_subtrees(parents, count - 1) <= _MAX_SUBTREES:
        return _isotonic(classes, parents)
    if len(classes.weights) == 2:
        best = strata.maximise_ordered(*classes.scatter, *classes.weights, bounds[0])  # type: ignore[call-arg]
        matrices = xp.stack([best.excess / classes.multiples[0], best.noise])
        return Optimum(
            (matrices,),
            xp.array([best.rank, size + 0 * best.rank]).astype(xp.int32),
            xp.array(True),
        )
    if (unknowns := count * size * (size + 1) // 2) > MAX_UNKNOWNS:
        raise Refusal(
            f"{count} components of {size} responses have {unknowns} variances and covariances, "
            f"and the limit is {MAX_UNKNOWNS}: use fewer responses or terms"
        )
    # Constraints that only order the classes are convex in the precisions: one maximum.
    starts = _starts(stop_gradient(classes), several=parents is None or min(bounds) < size)
    return search.maximise(classes, (starts,), np.array(bounds, np.int32))


def _changes(designs: Array, units: np.ndarray) -> Changes:
    """Those along each component's `units`, for designs (classes, components, size, size)."""
    classes, count, size, _ = designs.shape
    if size > _FEW_RESPONSES:
        return FactoredChanges([[designs[:, i, :, None]] for i in range(count)], [units] * count)
    sides = designs[:, :, None]
    changes = product(product(sides, units[None, None]), sides.mT)
    return DenseChanges([changes.reshape(classes, -1, size, size)])


def _starts(classes: Classes, several: bool) -> Array:
    """The ANOVA estimate made feasible, and then some ways to share out the total variance."""
    rows, size = classes.present[classes.own], classes.scatter.shape[-1]
    count, squares = len(rows), classes.mean_squares[classes.own]
    # Inverting the pattern of zeros and ones, not the multiples, gives exact whole numbers.
    if size == 1 and len(classes.present) == count + 1:
        squares = _with_spare_class(classes)[:, None, None]
    anova = combine(np.linalg.inv(rows).round(), squares) / classes.multiples[:, None, None]
    anova = xp.maximum(anova, 0) if size == 1 else search.project(anova, squares + squares[-1:])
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


def _with_spare_class(classes: Classes) -> Array:
    """One response's mean squares, if each class also has its share of the one that is left over.

    The likelihood equations say so. A few rounds of them spare most of the search's steps.
    """
    own, (spare,) = classes.own, np.setdiff1d(range(len(classes.present)), classes.own)
    scatter, weights = classes.scatter.ravel(), classes.weights
    signs = (classes.present[spare] @ np.linalg.inv(classes.present[own])).round()
    signs, first = signs.astype(scatter.dtype), scatter[own] / weights[own]
    squares, sound = first, xp.asarray(True)
    for _ in range(_ROUNDS):
        whole = total(signs * squares, fuse=True)
        pull = signs * (weights[spare] - scatter[spare] / whole) / whole
        root = (weights[own] ** 2 + 4 * pull * scatter[own]) ** 0.5
        squares, sound = 2 * scatter[own] / (weights[own] + root), sound & (whole > 0)
    return xp.where(sound & xp.isfinite(total(squares, fuse=True)), squares, first)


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


def _isotonic(classes: Classes, parents: list[int]) -> Optimum:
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
    return Optimum((matrices,), (matrices.ravel() > 0).astype(xp.int32), xp.array(True))
