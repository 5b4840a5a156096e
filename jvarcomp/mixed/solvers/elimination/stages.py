"""Integrate out the random terms, with the first two derivatives in their covariances.

Write `V` for the covariance of what has been integrated out so far, `V_i` for its derivatives,
and `D` for the columns that are left. The way up carries `log|V|`, `tr(V^-1 V_i)` and the jet
of `D' V^-1 D` and `D' V^-1 V_i V^-1 D`. The way down carries the uncertainty of the effects and
their estimates, against which each stage's second derivatives are summed, so that they are never
stored. Nothing takes a root or an inverse of a term's covariance, so all is smooth where that is
singular.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.solvers.elimination.fronts import Front, Products, inner, summed, times
from jvarcomp.mixed.solvers.elimination.plan import Plan

# From this many responses, their products with the columns are fewer than their covariances'.
_MANY_RESPONSES = 4


class Curvature(NamedTuple):
    """What a stage adds to `tr(P V_i P V_j)`, and to `v' V^-1 V_i V^-1 V_j V^-1 v` for vectors.

    The second has the rows `(i, vector)`.
    """

    traces: Array
    squares: Array


class Covariances:
    """The covariance of one unit's effects: each term's matrix, repeated along the diagonal.

    Each of the `jets` is (depth, size, size): a term's covariance, then its directions. A term
    whose levels are `related` has their matrix in place of the identity.
    """

    def __init__(self, jets: Sequence[Array], copies: Sequence[int], related: Any = ()) -> None:
        self.related = [
            (i, xp.asarray(x, jets[i].dtype)) for i, x in enumerate(related) if x is not None
        ]
        self.copies, self.values = copies, [x[:1] for x in jets]
        self.depth, self.jets, before = 1 + sum(len(x) - 1 for x in jets), [], 0
        for jet in jets:
            size, after = jet.shape[1], self.depth - before - len(jet)
            if len(jets) > 1:
                gaps = (np.zeros((n, size, size), jet.dtype) for n in (before, after))
                before, jet = before + len(jet) - 1, [jet[:1], next(gaps), jet[1:], next(gaps)]
                jet = xp.concatenate(jet)
            self.jets.append(jet.swapaxes(0, 1).reshape(1, -1, size))

    def times(self, array: Array) -> Array:
        """The covariance times (units, size, ...)."""
        return self._apply(self.values, array).reshape(array.shape)

    def jet(self, array: Array) -> Array:
        """The covariance, and then each direction, times (units, size, columns)."""
        return self._apply(self.jets, array).reshape(*array.shape[:2], self.depth, -1)

    def along(self, array: Array) -> Array:
        """`jet` for the directions alone."""
        shapes = [(1, x.shape[2], self.depth, x.shape[2]) for x in self.jets]
        matrices = [x.reshape(s)[:, :, 1:] for x, s in zip(self.jets, shapes, strict=True)]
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

    With `Z` for its columns and `G` for their covariance, the incoming `rows` are a jet of
    `[S, T] = Z' V^-1 [Z, D]`. The columns that go on are `D + Z shift`: with the shift taken out
    beforehand, no digits are lost however large `G` is. The `rows` are large, and are not kept.
    """

    def __init__(self, front: Front, covs: Covariances, rows: Array, shift: Array | None) -> None:
        size = rows.shape[1]
        squares, sums = rows[:, :, 0, :size], rows[:, :, 0, size:]
        self.front, self.covs = front, covs
        if covs.related or shift is not None:
            self._squares = squares + 0  # Only relatives need it, and a view would hold the rows.
        # F = (I + G S)^-1 is the share of the effects' variance that the data leave.
        share, logs = stacked.invert(np.eye(size, dtype=rows.dtype)[None] + covs.times(squares))
        self.log_det, self._share = logs.sum(), share.mT
        aim = -covs.times(sums)
        if shift is not None:
            # Nothing was taken out of the crossed columns.
            gap, narrow = np.zeros((*shift.shape[:2], front.width), shift.dtype), front.narrow
            shift = xp.concatenate([shift[..., :narrow], gap, shift[..., narrow:]], 2)
            aim, sums = aim + shift, sums + product(squares, shift)
        # The columns' residuals are `D + Z fit`, and `Z' V^-1` of them is `scores`.
        self._fit, self._scores = product(share, aim), product(self._share, sums)

    def rise(self, rows: Array) -> Products:
        """What each unit adds to the jet, which gains this stage's directions."""
        old = self.front.gram(self._fit, self._moved(rows) + rows[..., rows.shape[1] :])
        new = self.front.gram(self._scores, self.covs.jet(self._scores))
        return Products(*map(_extend, old, new))

    def traces(self, rows: Array) -> tuple[Array, Array]:
        """What comes off the earlier directions' traces, and this stage's own."""
        self._kept = times(self._share, rows[..., : rows.shape[1]])
        self._slopes = self._moved(rows[:, :, 1:])
        explained = _traces(self.covs.times(self._kept[:, :, 1:]))
        return explained, _traces(self.covs.along(self._kept[:, :, 0]))

    def curvature(self, before: Curvature, matrix: Products, vectors: Products) -> Curvature:
        """The sum of `before`, from the earlier stages, and what this one adds."""
        front, covs, share = self.front, self.covs, self._share
        weights, scores, moved = self._kept[:, :, 0], self._scores, self._slopes
        flat, (units, size, depth, _) = moved.reshape(len(moved), -1, moved.shape[3]), moved.shape

        pushed = front.times_vectors(flat, vectors).reshape(units, size, depth, -1)
        kept, own = times(share, pushed), covs.along(front.times_vectors(scores, vectors))
        blocks = (
            summed(pushed, covs.times(kept)),
            summed(kept, own),
            summed(own, times(weights, own)),
        )
        squares = _border(before.squares, *(x.reshape(x.shape[0] * x.shape[1], -1) for x in blocks))

        # Each unit's products of these rows in the metric `matrix` are all that is needed.
        spread = front.times_matrix(scores, matrix).mT
        cross = product(flat, spread).reshape(units, size, depth, size)
        left = self._kept[:, :, 1:]
        earlier = _turned_inner(*[covs.times(left)] * 2)
        weighted = front.times_matrix(flat, matrix).reshape(moved.shape)
        earlier = earlier + 2 * inner(weighted, times(self._gain(), moved))
        mixed = inner(left, covs.along(share)) - 2 * inner(
            times(share, cross), covs.along(xp.broadcast_to(self._identity, share.shape))
        )
        rest = covs.along(weights - 2 * product(scores, spread))
        traces = _border(before.traces, -earlier, mixed, _turned_inner(covs.along(weights), rest))
        return Curvature(traces, squares)

    def descend(self, matrix: Products, vectors: Products) -> tuple[Products, Products]:
        """The matrix and the vectors, with this stage's columns put in front."""
        front, narrow = self.front, self.front.narrow
        across = front.times_matrix(self._fit, matrix)
        rows = xp.concatenate([product(across, self._fit.mT) + self._gain(), across], 2)
        entries = front.times_vectors(self._fit, vectors)
        if narrow:
            below = xp.concatenate([across[..., :narrow].mT, front.rows(matrix)], 2)
            rows = xp.concatenate([rows, below], 1)
            entries = xp.concatenate([entries, pick(vectors.narrow, front.parent)], 1)
        return Products(rows, matrix.wide), Products(entries, vectors.wide)

    def effects(self, vectors: Products) -> list[Array]:
        """Each term's predicted effects for the first vector, (levels, size)."""
        scores = self.front.times_vectors(self._scores, vectors)
        return [x[:, :, 0] for x in self.covs.split(self.covs.times(scores))]

    def uncertainties(self, matrix: Products) -> list[Array]:
        """The covariance of each level's prediction less its effect, (levels, size, size)."""
        slopes, blocks, start = self.covs.times(self._scores), [], 0
        whole = self._gain() + product(self.front.times_matrix(slopes, matrix), slopes.mT)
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
        moved = product(slopes, given.wide[None])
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

    def _gain(self) -> Array:
        """`(G^-1 + S)^-1`, the effects' covariance given the data and the later effects."""
        return self.covs.times(self._share)

    def _moved(self, rows: Array) -> Array:
        own, across = rows[..., : rows.shape[1]], rows[..., rows.shape[1] :]
        moved = product(own.reshape(len(own), -1, own.shape[3]), self._fit)
        return moved.reshape(across.shape) + across


class Errors(Pytree):
    """The rows' own covariance, with which the elimination begins."""

    def rise(self, front: Front, jet: Array) -> tuple[Products, Array, Array]:
        """The jet of the products, `log|V|` and the traces, for this jet of the covariance."""
        raise NotImplementedError

    def curvature(
        self, front: Front, jet: Array, sweep: "Sweep", matrices: list[Any], vectors: list[Any]
    ) -> Curvature:
        """Its part. `matrices` and `vectors` give those of each stage, and then the last."""
        raise NotImplementedError


class OneVariance(Errors):
    """One response: the cross-products are formed once, and only scaled after that."""

    products: Products = leaf()
    count: Array = leaf()

    def rise(self, front: Front, jet: Array) -> tuple[Products, Array, Array]:
        variance, shares = jet[0, 0, 0], jet[:, 0] / jet[:1, 0]
        scales = shares / variance
        scaled = (x if x is None else x * scales[(None,) * (x.ndim - 2)] for x in self.products)
        return Products(*scaled), self.count * log(variance), self.count * shares[1:, 0]

    def curvature(
        self, front: Front, jet: Array, sweep: "Sweep", matrices: list[Any], vectors: list[Any]
    ) -> Curvature:
        # Its second derivatives are multiples of its first, which have already been carried up.
        share, first, last = jet[1:, 0] / jet[:1, 0], sweep.corner[:, 1], vectors[-1].wide
        left = sweep.traces[0] - (matrices[-1].wide * first).sum()
        squares = share * product(last.T, product(first, last))
        return Curvature(share * (2 * left - self.count * share), squares)


class Responses(Errors):
    """Several responses, of which each row has some.

    Attributes:
        columns: (rows, responses, columns), zero where a response is missing.
        seen, totals: for each pattern, the responses that it has and its number of rows.
        pattern: each row's, or None if each row is its own.
        within: (patterns, responses, responses), any further scatter of the data alone.
    """

    columns: Array = leaf()
    seen: Array = leaf()
    totals: Array = leaf()
    pattern: Any = leaf()
    within: Any = leaf()

    def rise(self, front: Front, jet: Array) -> tuple[Products, Array, Array]:
        inverses, logs = stacked.invert_definite(jet[:1], self.seen)
        weighted, flat = self._weigh(inverses, self.columns), jet.reshape(len(jet), -1)
        _, size, columns = weighted.shape
        if size < _MANY_RESPONSES or front.narrow or front.crossed:
            products = front.pool(front.gram(weighted, Covariances([jet], [1]).jet(weighted)))
        else:
            pairs = summed(weighted[:, None], weighted[:, None]).transpose((1, 0, 2, 3))
            products = Products(None, product(flat[None], pairs.reshape(columns, -1, columns)))
        if self.within is not None:
            squares = (flat * self._scatter(inverses).sum(0).reshape(1, -1)).sum(1)
            last = np.arange(len(products.wide)) == len(products.wide) - 1
            added = xp.where((last[:, None] & last[None])[:, None], squares[None, :, None], 0)
            products = Products(products.narrow, products.wide + added)
        pooled = (inverses * self.totals[:, None, None]).sum(0).reshape(1, -1)
        return products, (self.totals * logs).sum(), (flat[1:] * pooled).sum(1)

    def curvature(
        self, front: Front, jet: Array, sweep: "Sweep", matrices: list[Any], vectors: list[Any]
    ) -> Curvature:
        inverses, _ = stacked.invert_definite(jet[:1], self.seen)
        weighted = self._weigh(inverses, self.columns)
        explained = product(front.times_matrix(weighted, matrices[0]), weighted.mT)
        if self.pattern is not None:
            explained = pool(explained, self.pattern, len(self.seen))
        traces = _paired(jet[1:], inverses, inverses * self.totals[:, None, None] - 2 * explained)
        moved = Covariances([jet], [1]).along(front.times_vectors(weighted, vectors[0]))
        moved = moved.reshape(*moved.shape[:2], -1)
        squares = summed(moved, self._weigh(inverses, moved))
        if self.within is not None:
            data = vectors[0].wide[-1]
            added = _paired(jet[1:], inverses, self._scatter(inverses))[:, None, :, None]
            squares = squares + (added * xp.outer(data, data)[None, :, None]).reshape(squares.shape)
        return Curvature(traces, squares)

    def _weigh(self, inverses: Array, rows: Array) -> Array:
        own = (
            inverses if self.pattern is None or len(inverses) == 1 else pick(inverses, self.pattern)
        )
        return product(own, rows)

    def _scatter(self, inverses: Array) -> Array:
        return product(product(inverses, self.within), inverses)


class Sweep:
    """The way up, for a jet of each term's covariance and then of the errors'.

    The derivatives are in the order of the work: the errors, the chain, the crossed terms.

    Attributes:
        corner: the jet of the fixed effects' and the data's products.
        traces, first_traces: `tr(V^-1 V_i)` at the end, and just after each one's own stage.
    """

    def __init__(
        self, plan: Plan, errors: Errors, shifts: Sequence[Array], jets: Sequence[Array]
    ) -> None:
        self.plan, self._errors, self._jet = plan, errors, jets[-1]
        self._stages: list[Stage] = []
        self.corner = self._rise_chain(shifts, jets)
        if plan.crossed:
            size, copies = plan.fronts[0].crossed, [plan.counts[i] for i in plan.crossed]
            covs = Covariances(
                [jets[i] for i in plan.crossed], copies, [plan.related[i] for i in plan.crossed]
            )
            added = self._rise(Front(0, 0, 1, None), covs, self.corner[None, :size], None)
            self.corner = _add(added.wide, self.corner[size:, :, size:])

    def curvature(self, matrix: Array, vectors: Array) -> Curvature:
        """The sums over all stages. Both arguments have a row for each column of `corner`.

        With `matrix` the covariance of some fixed effects, the traces are those of the
        projection that also removes these, less the part that is quadratic in `matrix`.
        """
        errors, front = self._errors, self.plan.fronts[0]
        matrices, entries = self._descend(matrix, vectors, isinstance(errors, Responses))
        result = errors.curvature(front, self._jet, self, matrices, entries)
        for stage, *given in zip(self._stages, matrices[1:], entries[1:], strict=True):
            result = stage.curvature(result, *given)
        return result

    def predictions(
        self, matrix: Array, vector: Array, relatives: Sequence[Any], errors: bool
    ) -> list[Array]:
        """For each term in its own order, the effects, or else the covariances of their errors."""
        matrices, entries = self._descend(matrix, vector[:, None], False)
        order = self.plan.chain + self.plan.crossed
        found: list[Array] = []
        for stage, own, vectors in zip(self._stages, matrices[1:], entries[1:], strict=True):
            for index, each in enumerate(
                stage.uncertainties(own) if errors else stage.effects(vectors)
            ):
                if (kin := relatives[order[len(found)]]) is not None:
                    across, selves = (xp.asarray(x, each.dtype) for x in kin)
                    given = own if errors else vectors
                    each = stage.for_relatives(index, across, selves, given, errors)
                found.append(each)
        return [found[i] for i in np.argsort(order)]

    def _rise_chain(self, shifts: Sequence[Array], jets: Sequence[Array]) -> Array:
        plan = self.plan
        products, self.log_det, self.traces = self._errors.rise(plan.fronts[0], jets[-1])
        self.first_traces = self.traces
        for index, front, shift in zip(plan.chain, plan.fronts[1:], shifts, strict=True):
            rows, size = products.narrow, plan.sizes[index]
            added = self._rise(front, Covariances([jets[index]], [1]), rows[:, :size], shift)
            rest = _add(added.narrow, rows[:, size:, :, size:]) if front.narrow else None
            products = front.pool(Products(rest, _add(added.wide, products.wide)))
        return products.wide

    def _rise(self, front: Front, covs: Covariances, rows: Array, shift: Array | None) -> Products:
        self._stages.append(stage := Stage(front, covs, rows, shift))
        self.log_det, added = self.log_det + stage.log_det, stage.rise(rows)
        if len(self._jet) > 1:
            explained, own = stage.traces(rows)
            self.traces = xp.concatenate([self.traces - explained, own])
            self.first_traces = xp.concatenate([self.first_traces, own])
        return added

    def _descend(self, matrix: Array, vectors: Array, to_rows: bool) -> tuple[list[Any], list[Any]]:
        """What the rows see, if wanted, and then what each stage does."""
        seen: list[tuple[Any, Any]] = [(Products(None, matrix), Products(None, vectors))]
        for stage in self._stages[::-1]:
            if stage is self._stages[0] and not to_rows:
                seen.append((None, None))
                break
            below, entries = stage.descend(*seen[-1])
            if self.plan.crossed and stage is self._stages[-1]:
                rows, size = below.narrow[0], self.plan.fronts[0].crossed
                whole = xp.concatenate([rows, xp.concatenate([rows[:, size:].T, matrix], 1)])
                below = Products(None, whole)
                entries = Products(None, xp.concatenate([entries.narrow[0], vectors]))
            seen.append((below, entries))
        return [x for x, _ in seen[::-1]], [x for _, x in seen[::-1]]


def _extend(old: Any, new: Any) -> Any:
    """One jet from two, whose values add and whose directions follow one another."""
    if old is None:
        return None
    return xp.concatenate([old[..., :1, :] + new[..., :1, :], old[..., 1:, :], new[..., 1:, :]], -2)


def _add(longer: Array, shorter: Array) -> Array:
    depth = shorter.shape[-2]
    return xp.concatenate([longer[..., :depth, :] + shorter, longer[..., depth:, :]], -2)


def _border(before: Array, less: Array, across: Array, own: Array) -> Array:
    top, bottom = xp.concatenate([before - less, across], 1), xp.concatenate([across.T, own], 1)
    return xp.concatenate([top, bottom])


def _traces(jets: Array) -> Array:
    return stacked.diagonals(jets.sum(0).swapaxes(0, 1)).sum(1)


def _turned_inner(left: Array, right: Array) -> Array:
    """The sums over the units of `tr(left_i right_j)`."""
    return inner(left, right.swapaxes(1, 3))


def _paired(directions: Array, left: Array, right: Array) -> Array:
    """The sum over two stacks of symmetric matrices of `tr(E_i left E_j right)`."""
    flat = directions.reshape(len(directions), -1)
    pairs = summed(left[:, None], right[:, None]).swapaxes(1, 2).reshape(flat.shape[1], -1)
    return product(product(flat, pairs), flat.T)
