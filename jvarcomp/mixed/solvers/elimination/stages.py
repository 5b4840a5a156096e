"""One stage of the elimination: integrate out a term, by Woodbury's identity at each level.

In the symbols of docs/methods.md, `V` is the covariance of what has been integrated out so far,
`V_i` its derivative along direction `i`, `Z` and `G` this term's columns and covariance, and `D`
the columns that are left. Nothing takes a root or an inverse of `G`, so all is smooth where that
is singular.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, product
from jvarcomp.mixed.solvers.elimination.products import Products, Sparsity, inner, summed, times


class Curvature(NamedTuple):
    """The sums of second order over the stages so far, for `k` directions and `m` vectors `v`.

    Attributes:
        traces: (k, k), `tr(P V_i P V_j)`, less its part that is quadratic in `Phi`.
        squares: (k m, k m), `v' D' V^-1 V_i V^-1 V_j V^-1 D v`, with the rows `(i, v)`.
    """

    traces: Array
    squares: Array


class Covariances:
    """The covariance of one unit's effects: each term's matrix, repeated along the diagonal.

    Each of the `expansions` is (depth, size, size): `G`, and then each `G_i`. A term
    whose levels are `related` has their matrix in place of the identity.
    """

    def __init__(
        self, expansions: Sequence[Array], copies: Sequence[int], related: Any = ()
    ) -> None:
        self.related = [
            (i, xp.asarray(x, expansions[i].dtype)) for i, x in enumerate(related) if x is not None
        ]
        self.copies, self.values = copies, [x[:1] for x in expansions]
        self.depth, self.expansions, before = 1 + sum(len(x) - 1 for x in expansions), [], 0
        for expansion in expansions:
            size, after = expansion.shape[1], self.depth - before - len(expansion)
            if len(expansions) > 1:
                gaps = (np.zeros((n, size, size), expansion.dtype) for n in (before, after))
                before, expansion = (
                    before + len(expansion) - 1,
                    [expansion[:1], next(gaps), expansion[1:], next(gaps)],
                )
                expansion = xp.concatenate(expansion)
            self.expansions.append(expansion.swapaxes(0, 1).reshape(1, -1, size))

    def times(self, array: Array) -> Array:
        """`G` times (units, size, ...)."""
        return self._apply(self.values, array).reshape(array.shape)

    def expansion(self, array: Array) -> Array:
        """(units, size, depth, columns): `G`, and then each `G_i`, times (units, size, columns)."""
        return self._apply(self.expansions, array).reshape(*array.shape[:2], self.depth, -1)

    def along(self, array: Array) -> Array:
        """The same for each `G_i` alone."""
        shapes = [(1, x.shape[2], self.depth, x.shape[2]) for x in self.expansions]
        matrices = [x.reshape(s)[:, :, 1:] for x, s in zip(self.expansions, shapes, strict=True)]
        result = self._apply([x.reshape(1, -1, x.shape[3]) for x in matrices], array)
        return result.reshape(*array.shape[:2], self.depth - 1, -1)

    def split(self, array: Array) -> list[Array]:
        """Each term's part of (units, size, ...), as (levels, its size, the rest)."""
        parts, start = [], 0
        for value, copies in zip(self.values, self.copies, strict=True):
            size = value.shape[1]
            part, start = array[:, start : start + copies * size], start + copies * size
            parts.append(part.reshape(len(array) * copies, size, -1))
        return parts

    def _apply(self, matrices: Sequence[Array], array: Array) -> Array:
        parts = list(map(product, matrices, self.split(array)))
        for index, matrix in self.related:
            parts[index] = product(matrix, parts[index].reshape(len(matrix), -1))
        parts = [x.reshape(len(array), -1) for x in parts]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts, 1)


class Stage:
    """One term, a level at a time, or all the crossed terms as one level.

    With `Z` for its columns and `G` for their covariance, the incoming `rows` are an expansion of
    `[S, sums] = Z' V^-1 [Z, D]`. Here `D` has had `Z shift` taken out, so that no digits are lost
    however large `G` is, and `fit` puts it back. The `rows` are large, and are not kept.
    """

    def __init__(
        self, sparsity: Sparsity, covs: Covariances, rows: Array, shift: Array | None
    ) -> None:
        size = rows.shape[1]
        squares, sums = rows[:, :, 0, :size], rows[:, :, 0, size:]
        self.sparsity, self.covs = sparsity, covs
        if covs.related or shift is not None:
            self._squares = squares + 0  # Only relatives need it, and a view would hold the rows.
        # `share` is `F = (I + G S)^-1`, that of the effects' variance which the data leave.
        # It is kept transposed: `self._share` is `F'`.
        share, logs = stacked.invert(np.eye(size, dtype=rows.dtype)[None] + covs.times(squares))
        self.log_det, self._share = logs.sum(), share.mT
        right_side = -covs.times(sums)
        if shift is not None:
            # Nothing was taken out of the crossed columns.
            gap, nested = np.zeros((*shift.shape[:2], sparsity.width), shift.dtype), sparsity.nested
            shift = xp.concatenate([shift[..., :nested], gap, shift[..., nested:]], 2)
            right_side, sums = right_side + shift, sums + product(squares, shift)
        # The columns' residuals are `D + Z fit`, and `Z' V^-1` of them is `scores`.
        self._fit, self._scores = product(share, right_side), product(self._share, sums)

    def forward(self, rows: Array) -> Products:
        """What this stage adds to the expansion of `D' V^-1 D`.

        An earlier direction's products are now those of the residual columns `D + Z fit`. Each of
        this stage's own directions has `scores' G_i scores`.
        """
        old = self.sparsity.gram(self._fit, self._moved(rows) + rows[..., rows.shape[1] :])
        new = self.sparsity.gram(self._scores, self.covs.expansion(self._scores))
        return Products(*map(_extend, old, new))

    def traces(self, rows: Array) -> tuple[Array, Array]:
        """What `tr(V^-1 V_i)` loses, `tr(G F' S_i)`; and for its own directions `tr(G_i F' S)`."""
        # `F' S`, and then each `F' S_i`. `curvature` needs these two, so it must come after this.
        self._kept = times(self._share, rows[..., : rows.shape[1]])
        self._moved_derivatives = self._moved(rows[:, :, 1:])
        explained = _traces(self.covs.times(self._kept[:, :, 1:]))
        return explained, _traces(self.covs.along(self._kept[:, :, 0]))

    def curvature(self, before: Curvature, matrix: Products, vectors: Products) -> Curvature:
        """The sum of `before`, from the earlier stages, and what this one adds.

        `matrix` is the conditional covariance of the later columns' coefficients, and `vectors`
        are their estimates. The pairs of earlier directions are corrected, and this stage's own
        directions add rows and columns. docs/methods.md tabulates the three kinds of pair.
        """
        sparsity, covs, share = self.sparsity, self.covs, self._share
        # `share` is `F'`, `weights` is `F' S`, and `moved` has each `moved_i`.
        weights, scores, moved = self._kept[:, :, 0], self._scores, self._moved_derivatives
        flat, (units, size, depth, _) = moved.reshape(len(moved), -1, moved.shape[3]), moved.shape

        pushed = sparsity.times_vectors(flat, vectors).reshape(units, size, depth, -1)
        kept, own = times(share, pushed), covs.along(sparsity.times_vectors(scores, vectors))
        blocks = (
            summed(pushed, covs.times(kept)),
            summed(kept, own),
            summed(own, times(weights, own)),
        )
        squares = _border(before.squares, *(x.reshape(x.shape[0] * x.shape[1], -1) for x in blocks))

        # The same three forms are now traced against `matrix`. `left` has each `F' S_i`.
        spread = sparsity.times_matrix(scores, matrix).mT
        cross = product(flat, spread).reshape(units, size, depth, size)
        left = self._kept[:, :, 1:]
        earlier = _turned_inner(*[covs.times(left)] * 2)
        weighted = sparsity.times_matrix(flat, matrix).reshape(moved.shape)
        earlier = earlier + 2 * inner(weighted, times(self._conditional_covariance(), moved))
        mixed = inner(left, covs.along(share)) - 2 * inner(
            times(share, cross), covs.along(xp.broadcast_to(self._identity, share.shape))
        )
        rest = covs.along(weights - 2 * product(scores, spread))
        traces = _border(before.traces, -earlier, mixed, _turned_inner(covs.along(weights), rest))
        return Curvature(traces, squares)

    def backward(self, matrix: Products, vectors: Products) -> tuple[Products, Products]:
        """The conditional covariance and the estimates, with this stage's effects put first."""
        sparsity, nested = self.sparsity, self.sparsity.nested
        across = sparsity.times_matrix(self._fit, matrix)
        rows = xp.concatenate(
            [product(across, self._fit.mT) + self._conditional_covariance(), across], 2
        )
        entries = sparsity.times_vectors(self._fit, vectors)
        if nested:
            below = xp.concatenate([across[..., :nested].mT, sparsity.rows(matrix)], 2)
            rows = xp.concatenate([rows, below], 1)
            entries = xp.concatenate([entries, pick(vectors.nested, sparsity.parent)], 1)
        return Products(rows, matrix.shared), Products(entries, vectors.shared)

    def effects(self, vectors: Products) -> list[Array]:
        """Each term's predicted effects for the first vector, (levels, size)."""
        scores = self.sparsity.times_vectors(self._scores, vectors)
        return [x[:, :, 0] for x in self.covs.split(self.covs.times(scores))]

    def uncertainties(self, matrix: Products) -> list[Array]:
        """The covariance of each level's prediction less its effect, (levels, size, size)."""
        slopes, blocks, start = self.covs.times(self._scores), [], 0
        whole = self._conditional_covariance() + product(
            self.sparsity.times_matrix(slopes, matrix), slopes.mT
        )
        for value, copies in zip(self.covs.values, self.covs.copies, strict=True):
            size = value.shape[1]
            places = start + np.arange(copies * size).reshape(copies, size)
            blocks.append(whole[:, places[:, :, None], places[:, None]].reshape(-1, size, size))
            start += copies * size
        return blocks

    def for_relatives(
        self, index: int, across: Array, own: Array, given: Products, errors: bool
    ) -> Array:
        """One term's `effects` or `uncertainties` for other individuals, in the last stage.

        `across` has their relationships to the levels, and `own` those to themselves.
        """
        cov, (count, levels) = self.covs.values[index], across.shape
        slopes, size = product(cov, self.covs.split(self._scores)[index]), cov.shape[1]
        moved = product(slopes, given.shared[None])
        if not errors:
            return product(across, moved[:, :, 0])
        weights = self.covs.split(product(self._share, self._squares))[index]
        if len(self._share) > 1 or levels == 1:
            seen = product(across * across, weights.reshape(levels, -1)).reshape(count, size, size)
        else:
            weights = self.covs.split(weights.reshape(1, levels * size, -1).mT)[index]
            half = product(across, weights.reshape(levels, -1)).reshape(count, size, levels, size)
            seen = (half * across[:, None, :, None]).sum(2)
        slopes, moved = (
            product(across, x.reshape(levels, -1)).reshape(count, size, -1) for x in (slopes, moved)
        )
        return (
            own[:, None, None] * cov - product(product(cov, seen), cov) + product(moved, slopes.mT)
        )

    @property
    def _identity(self) -> np.ndarray:
        return np.eye(self._share.shape[1], dtype=self._share.dtype)[None]

    def _conditional_covariance(self) -> Array:
        """`(G^-1 + S)^-1`, the effects' covariance given the data and the later effects."""
        return self.covs.times(self._share)

    def _moved(self, rows: Array) -> Array:
        """`S fit + sums` for each member of an expansion: `Z` against the residual columns."""
        own, across = rows[..., : rows.shape[1]], rows[..., rows.shape[1] :]
        moved = product(own.reshape(len(own), -1, own.shape[3]), self._fit)
        return moved.reshape(across.shape) + across


def _extend(old: Any, new: Any) -> Any:
    """One expansion from two, whose values add and whose directions follow one another."""
    if old is None:
        return None
    return xp.concatenate([old[..., :1, :] + new[..., :1, :], old[..., 1:, :], new[..., 1:, :]], -2)


def _border(before: Array, less: Array, across: Array, own: Array) -> Array:
    """The symmetric matrix `[[before - less, across], [across', own]]`."""
    top, bottom = xp.concatenate([before - less, across], 1), xp.concatenate([across.T, own], 1)
    return xp.concatenate([top, bottom])


def _traces(expansions: Array) -> Array:
    """(depth,), each member's trace, summed over the units."""
    return stacked.diagonals(expansions.sum(0).swapaxes(0, 1)).sum(1)


def _turned_inner(left: Array, right: Array) -> Array:
    """The sums over the units of `tr(left_i right_j)`."""
    return inner(left, right.swapaxes(1, 3))
