"""Integrate out the random terms: `log|V|` and `columns' V^-1 columns` for the cell means.

The largest chain of nested terms goes first, a level at a time: its children are replaced by
their weighted mean, whose covariance then grows by the term's. That costs as much as the
cells. Only the terms that cross the chain are solved together, as one dense system. Nothing
takes a root or an inverse of a term's covariance, so all is smooth where that is singular.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacks import (
    padded_inverse,
    pick,
    pool,
    pooled_product,
    product,
    solve_with_log_det,
)
from jvarcomp.models.incomplete.description import (
    PatternError,
    check_size,
    classify,
    is_nested,
    parents,
)

MAX_CROSSED = 6000
"""The most levels, times responses, in the terms outside the largest nested chain."""

_DENSE_ADVANTAGE = (
    100  # A product in a large matrix costs about this much less than a scattered one.
)


class Links(NamedTuple):
    """The crossed levels that each level of a chained term meets, as a sparse matrix.

    `merged` maps the links of the step before to these. `pairs` lists the pairs of links
    of one level, or is None where it is cheaper to form the matrix.
    """

    merged: Any
    level: Any
    crossed: Any
    pairs: Any


class Step(NamedTuple):
    """A chained term: each child's level, the entries seen in each level, and its links."""

    parent: Any
    seen: Any
    links: Links | None


class _Pooled(NamedTuple):
    """A step's children's weights, and for its levels the covariance of the mean before the
    term's is added, and the weight after."""

    children: Array
    noise: Array
    weights: Array


class Elimination(Pytree):
    """The order of the work, which depends only on the pattern.

    Attributes:
        chain, crossed: the positions of the chained terms, innermost first, and of the others.
        sizes: the number of levels of each crossed term.
        codes: (cells, crossed terms), each cell's levels, numbered through all those terms.
    """

    chain: tuple[int, ...]
    crossed: tuple[int, ...]
    sizes: tuple[int, ...]
    steps: tuple[Step, ...] = leaf()
    codes: Any = leaf()

    @classmethod
    def of(cls, terms: Sequence[np.ndarray], names: Sequence[str], present: np.ndarray) -> Self:
        """The plan for cells with these levels of each term and these observed entries."""
        sizes, width = [int(term.max()) + 1 for term in terms], present.shape[1]
        chain = _largest_chain(terms, sizes)
        crossed = tuple(i for i in range(len(terms)) if i not in chain)
        starts = np.cumsum([0, *(sizes[i] for i in crossed)])
        if starts[-1] * width > MAX_CROSSED:
            names = [name.removeprefix("components.") for name in names]
            raise PatternError(
                f"the crossed terms {', '.join(names[i] for i in crossed)} have {starts[-1]:,} "
                f"levels of {width} response{'s' * (width > 1)}, and the limit is {MAX_CROSSED:,} "
                "levels times responses: drop one of them, merge levels or fit fewer responses",
                "size",
                terms=tuple(names[i] for i in crossed),
            )
        codes = links = None
        child = np.arange(len(present), dtype=np.int32)
        if crossed:
            codes = np.stack([terms[i] + at for i, at in zip(crossed, starts, strict=False)], 1)
            links = Links(None, np.repeat(child, len(crossed)), codes.ravel(), None)
        steps = []
        for index in chain:
            parent, seen = parents(child, terms[index]), np.zeros((sizes[index], width), bool)
            cell, entry = np.nonzero(present)
            seen[terms[index][cell], entry] = True
            links = links and _link(links, parent, int(starts[-1]), width)
            steps.append(Step(parent, seen, links))
            child = terms[index]
        return cls(chain, crossed, tuple(sizes[i] for i in crossed), tuple(steps), codes)

    def products(
        self, weights: Array, covs: Sequence[Array], columns: Array
    ) -> tuple[Array, Array]:
        """What the terms add to `log|V|`, and `columns' V^-1 columns`.

        `weights` (cells, width, width) are the inverse covariances of the cells' errors, and
        `columns` is (cells, width, any).
        """
        pooled, log_det, top = [], jnp.zeros((), weights.dtype), weights
        for index, step in zip(self.chain, self.steps, strict=True):
            noise, inner = padded_inverse(_gather_up(top, step), step.seen)
            level, outer = padded_inverse(noise + covs[index][None], step.seen)
            pooled.append(_Pooled(top, noise, level))
            log_det, top = log_det + jnp.sum(inner + outer), level
        if not self.crossed:
            return log_det, self._squares(pooled, top, columns)

        covs = [covs[index] for index in self.crossed]
        matrix, right = self._equations(pooled, covs, columns)
        # Row exchanges must not depend on the responses' units.
        units = lax.stop_gradient(jnp.diagonal(weights.sum(0))) ** 0.5
        units = jnp.tile(units, sum(self.sizes))[:, None]
        matrix = self._times(covs, matrix) * (units / units.T)
        scores, dense = solve_with_log_det(
            jnp.eye(len(matrix), dtype=matrix.dtype) + matrix.T, right / units
        )
        scores *= units
        effects = self._times(covs, scores)
        # The penalised sum of squares is stationary in the effects, and has no cancellation.
        fitted = effects.reshape(-1, *columns.shape[1:])[self.codes].sum(1)
        return log_det + dense, self._squares(pooled, top, columns - fitted) + scores.T @ effects

    def _squares(self, pooled: list[_Pooled], top: Array, columns: Array) -> Array:
        """`columns' V^-1 columns` under the errors and the chain alone."""
        parts = []
        for step, (children, noise, _) in zip(self.steps, pooled, strict=True):
            if len(children) > len(noise):
                means = product(noise, _gather_up(product(children, columns), step))
                parts.append((children, columns - pick(means, step.parent)))
                columns = means
        parts.append((top, columns))
        return sum(pooled_product(x, product(weights, x)) for weights, x in parts)  # type: ignore[return-value]

    def _equations(
        self, pooled: list[_Pooled], covs: list[Array], columns: Array
    ) -> tuple[Array, Array]:
        """`Z' V^-1 Z` and `Z' V^-1 columns` for the crossed terms, with `V` as in `_squares`."""
        size, terms, weights = sum(self.sizes), len(self.sizes), pooled[0].children
        width = weights.shape[1]
        matrix = jnp.zeros((size, size, width, width), weights.dtype)
        matrix = matrix.at[self.codes[:, :, None], self.codes[:, None]].add(weights[:, None, None])
        blocks, sums = jnp.repeat(weights, terms, 0), product(weights, columns)
        right = pool(jnp.repeat(sums, terms, 0), self.codes.ravel(), size)
        for step, (_, noise, level) in zip(self.steps, pooled, strict=True):
            assert step.links is not None
            merged, owner, crossed, pairs = step.links
            blocks, sums = pool(blocks, merged, len(owner)), _gather_up(sums, step)
            kept = product(level, noise)
            absorbed = product(pick(noise - product(noise, kept), owner), blocks).mT
            right -= pool(product(absorbed, pick(sums, owner)), crossed, size)
            if pairs is None:
                empty = jnp.zeros((len(noise), size, width, width), weights.dtype)
                halves = (empty.at[owner, crossed].add(x) for x in (absorbed, blocks))
                matrix -= jnp.einsum("naij,nbjk->abik", *halves)
            else:
                one, other = pairs
                squares = product(pick(absorbed, one), pick(blocks, other))
                matrix = matrix.at[crossed[one], crossed[other]].add(-squares)
            blocks, sums = product(pick(kept, owner), blocks), product(kept, sums)
        flat = size * width
        return matrix.transpose(0, 2, 1, 3).reshape(flat, flat), right.reshape(flat, -1)

    def _times(self, covs: list[Array], matrix: Array) -> Array:
        """The covariance of all the crossed effects, times a matrix."""
        stack = jnp.concatenate(
            [lax.broadcast(cov, (size,)) for cov, size in zip(covs, self.sizes, strict=True)]
        )
        return product(stack, matrix.reshape(*stack.shape[:2], -1)).reshape(matrix.shape)


def _gather_up(values: Array, step: Step) -> Array:
    """The sum over each level's children."""
    return pool(values, step.parent, len(step.seen))


def _largest_chain(terms: Sequence[np.ndarray], sizes: list[int]) -> tuple[int, ...]:
    """The terms, each nested in the next, that have the most levels between them."""
    chains: list[tuple[int, ...]] = [()]

    def levels(chain: tuple[int, ...]) -> int:
        return sum(sizes[index] for index in chain)

    for index in sorted(range(len(terms)), key=sizes.__getitem__):
        outer = [x for x in chains if not x or is_nested(terms[index], terms[x[0]])]
        chains.append((index, *max(outer, key=levels)))
    return max(chains, key=levels)


def _link(before: Links, parent: np.ndarray, size: int, width: int) -> Links:
    merged, first = classify(parent[before.level], before.crossed)
    level, crossed = parent[before.level[first]], before.crossed[first]
    counts = np.bincount(level)
    sparse, dense = int(counts @ counts), len(counts) * size
    what = f"{len(counts):,} levels crossed with {size:,}"
    if sparse * _DENSE_ADVANTAGE > dense * size and dense < 2 * sparse:
        check_size(dense * width**2, what)
        return Links(merged, level, crossed, None)
    check_size(sparse * width**2, what)
    partners = counts[level]
    one = np.repeat(np.arange(len(level)), partners)
    shift = (np.cumsum(partners) - partners) - (np.cumsum(counts) - counts)[level]
    return Links(merged, level, crossed, np.array([one, np.arange(sparse) - shift[one]], np.int32))
