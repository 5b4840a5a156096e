"""Errors whose correlation decays exponentially in time, by each independent unit's dense block.

The times need not repeat, so the data's covariance is not linear in any small matrix. The errors'
component has a block `v [[1, r], [r, 1]]` for each arm, and two of a subject's errors that are `d`
lags apart have the covariance `v r^d`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, contained
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import block_diagonal, log
from jvarcomp.linalg.stacked import diagonals, factorise, invert_definite, pick, pool, product
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, check_size
from jvarcomp.mixed.solvers.protocol import (
    Derivatives,
    Likelihood,
    Problem,
    Profiled,
    Solver,
    Units,
)
from jvarcomp.mixed.solvers.strata.likelihood import Copies, DenseChanges, Sample, factorise_part
from jvarcomp.sampling import keys

MAX_UNIT = 2000
"""The most rows that are joined by their subjects and their terms' levels."""


class Group(NamedTuple):
    """`K` independent units, each padded to `s` rows.

    Attributes:
        units: (K,), their numbers.
        rows, present: (K, s), the rows of the data, and which of them are not padding.
        arms: (K, s), each row's.
        lags: (K, s, s), the distance in time between two rows of one subject, and otherwise -1.
    """

    units: Any
    rows: Any
    present: Any
    arms: Any
    lags: Any


class Continuous(Solver):
    """It takes traced columns and masks, and any terms but related ones.

    Attributes:
        typical_lag: the median from a row to the nearest other of its subject.
        restricted: which coefficients are integrated out.
    """

    arms: int
    typical_lag: float
    columns: Columns = leaf()
    groups: tuple[Group, ...] = leaf()
    restricted: Any = leaf()

    @classmethod
    def of(cls, design: MixedDesign) -> Self:
        if related := [x.name for x in design.terms if x.relationship is not None]:
            raise Refusal(
                f"{related[0]} has related levels, beside which exp is not offered: use ar1"
            )
        subjects, times, groups = design.error_subjects, design.error_times, []
        unit = _components([subjects, *design.columns.codes])
        sizes, order = np.bincount(unit), np.argsort(unit, kind="stable")
        if sizes.max() > MAX_UNIT:
            raise PatternError(
                f"the subjects and the random terms join {sizes.max():,} rows, and the limit for "
                f"exp is {MAX_UNIT:,}: drop a term that crosses the subjects, or use ar1",
                "size",
            )
        entries = sum(x * (x + 1) // 2 for x in design.sizes)
        check_size(int(entries * (sizes**2).sum()), f"units of up to {sizes.max():,} rows")
        # Sizes within a factor of the root of two share a group, so padding costs little.
        classes, starts = np.ceil(2 * np.log2(sizes)), np.cumsum(sizes) - sizes
        for members in (np.flatnonzero(classes == x) for x in np.unique(classes)):
            places = np.arange(sizes[members].max())
            present = places < sizes[members, None]
            rows = order[starts[members, None] + places * present]
            lags = np.where(
                _same(subjects[rows]), abs(times[rows, None] - times[rows][:, None]), -1
            )
            groups.append(Group(members, rows, present, design.error_levels[rows], lags))
        nearest = np.concatenate(
            [np.where(x.lags > 0, x.lags, np.inf).min(2)[x.present] for x in groups]
        )
        columns, typical = design.columns, np.median([*nearest[nearest < np.inf], 1])
        return cls(
            design.sizes[-1] // 2,
            float(typical),
            columns,
            tuple(groups),
            np.zeros_like(columns.free),
        )

    @property
    def predicts(self) -> bool:
        return True

    @property
    def takes_holes(self) -> bool:
        return True

    @compiled
    def noise(self, key: Any, errors: Array) -> Array:
        """(rows, 1), a draw of the errors that have this component."""
        rows, dtype = self.columns.patterns.rows, errors.dtype
        white, found = keys.normal(key, (rows, 1), dtype), 0
        for group in self.groups:
            roots = factorise(_errors(group, errors) + _padding(group, dtype))[0]
            own = product(roots, _gather(group, white)) * group.present[..., None].astype(dtype)
            found = found + pool(own.reshape(-1, 1), group.rows.reshape(-1), rows)
        weights = self.columns.weights
        return found if weights is None else found / xp.asarray(weights, dtype)[:, None] ** 0.5

    @compiled
    @contained
    def unit_logliks(self, centre: Array, covs: Sequence[Array], data: Any) -> Array:
        """The log density of each unit, in the order of their first subjects."""
        problem = ContinuousProblem(self, data[0][:, 0], data[1], centre)
        likelihood, found = problem.likelihood, []
        blocks = likelihood.blocks(problem.units.standardise(covs))
        for group, copies, block in zip(
            likelihood.groups, likelihood.sample.groups, blocks, strict=True
        ):
            root, inverse = factorise(block)
            white = product(inverse, copies.values[..., None])[..., 0]
            constants = _gather(group, problem.constants[:, None])[..., 0]
            found.append((constants - log(diagonals(root)) - white * white / 2).sum(1))
        return xp.concatenate(found)[xp.argsort(xp.concatenate([x.units for x in self.groups]))]

    def restricting(self) -> Self:
        return self.replace(restricted=self.columns.free)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        values, observed = statistics
        return ContinuousProblem(self, values[:, 0], observed, coefficients)


class ContinuousLikelihood(Likelihood):
    """Each list has an item for each of the `groups`, in which a missing row is padding.

    Attributes:
        slopes, codes: for each term, its weighted columns (K, s, slopes), and its levels (K, s).
        levels_per_row: for each term, the inverse of the rows that a level has on average.
    """

    levels_per_row: tuple[float, ...]
    sample: Sample = leaf()
    groups: Sequence[Group] = leaf()
    slopes: Sequence[Sequence[Array]] = leaf()
    codes: Sequence[Sequence[Array]] = leaf()

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self.sample.profile(self.blocks(covs))

    def blocks(self, covs: Sequence[Array]) -> list[Array]:
        """(K, s, s), the covariance of each unit's weighted rows."""
        found = []
        for index, group in enumerate(self.groups):
            terms = (x[:, 0] for x in self._terms(index, [x[None] for x in covs[:-1]]))
            found.append(sum(terms, _errors(group, covs[-1]) + _padding(group, covs[-1].dtype)))
        return found

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        # Each arm has three directions: its variance, its correlation, and that one's bend.
        errors, changes = covs[-1], []
        arms, dtype = len(errors) // 2, errors.dtype
        for index, group in enumerate(self.groups):
            variance, correlation = (x[..., None] for x in _by_row(errors, group.arms))
            first, bend = (variance * _decay(group, correlation, n) for n in (1, 2))
            parts = _decay(group, correlation, 0), first, bend
            own = (group.arms[:, None] == np.arange(arms)[None, :, None]).astype(dtype)[..., None]
            terms = self._terms(index, directions[:-1])
            changes.append(xp.concatenate([*terms, *(own * x[:, None] for x in parts)], 1))
        found = self.sample.differentiate(self.blocks(covs), DenseChanges(changes), second)

        # `v r^d` is homogeneous in the entries `v` and `v r`, so only `r` bends it.
        variance, correlation = _by_row(errors, np.arange(arms))
        first = np.arange(0, 2 * arms, 2)
        stretch = directions[-1][:, first, first]
        turn = (directions[-1][:, first + 1, first] - correlation[None] * stretch) / variance[None]
        count = len(found.score) - 3 * arms
        chain = block_diagonal(
            xp.eye(count, dtype=dtype), xp.concatenate([stretch, turn, 0 * turn], 1)
        )
        bend = product(turn * found.score[None, -arms:], turn.T)
        bend = block_diagonal(xp.zeros((count, count), dtype), bend)
        absorbed = xp.concatenate([found.absorbed[:count], np.zeros(len(turn), bool)])
        return found.along(chain, bend)._replace(absorbed=absorbed)

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, errors = covs
        noise = diagonals(errors[None]).mean()
        pairs = zip(terms, self.levels_per_row, strict=True)
        return [*(x + noise * n * np.eye(len(x), dtype=x.dtype) for x, n in pairs), errors]

    def _terms(self, group: int, matrices: Sequence[Array]) -> list[Array]:
        """(K, k, s, s), what each term adds to the blocks for its `k` matrices."""
        return [
            product(product(slopes[:, None], own[None]), slopes.mT[:, None])
            * _same(codes)[:, None].astype(own.dtype)
            for slopes, codes, own in zip(
                self.slopes[group], self.codes[group], matrices, strict=True
            )
        ]


class ContinuousProblem(Problem):
    """The values are taken about their least-squares fit, in units of what that leaves.

    Attributes:
        constants: (rows,), what the units and the weights add to each row's log density.
    """

    likelihood: ContinuousLikelihood

    def __init__(self, solver: Continuous, values: Array, observed: Any, centre: Any) -> None:
        columns, dtype, self._solver = solver.columns, values.dtype, solver
        weights = xp.asarray(
            np.ones(len(values)) if columns.weights is None else columns.weights, dtype
        )
        for mask in (columns.patterns.observed, observed):
            weights = weights if mask is None else weights * xp.asarray(mask[:, 0], dtype)
        seen, fitted = weights > 0, columns.free if centre is None else solver.restricted
        roots = xp.where(seen, xp.where(seen, weights, 1) ** 0.5, 0)[:, None]
        fixed, *slopes = (xp.asarray(x.vectors, dtype) * roots for x in columns.bases)
        forward, back = ([xp.asarray(x[i], dtype) for x in columns.bases] for i in (1, 2))
        origin = np.zeros(len(fitted), dtype) if centre is None else centre
        values = xp.where(seen, values, 0)[:, None] * roots
        self._rounding = 64 * float(np.finfo(dtype).eps) * abs(values).max()
        values = values - product(fixed, product(forward[0], origin[:, None]))
        pivots, inverse = factorise_part(stop_gradient(product(fixed.T, fixed)), fitted)
        step = stop_gradient(product(inverse.T, product(inverse, product(fixed.T, values))))
        values, count = (values - product(fixed, step))[:, 0], seen.astype(dtype).sum()
        unit = stop_gradient(((values * values).sum() / count) ** 0.5)
        self._is_independent = xp.concatenate(
            [pivots > 1e-6, *(x.independent for x in columns.bases)]
        ).all()

        groups, copies = [], []
        for group in solver.groups:
            group = group._replace(present=group.present & seen[group.rows])
            number, size = group.rows.shape
            own = _gather(group, fixed), _gather(group, values[:, None] / unit)[..., 0]
            copies.append(
                Copies(
                    np.ones(number, dtype),
                    np.arange(number),
                    *own,
                    np.zeros((number, size, size), dtype),
                )
            )
            groups.append(group)
        self.likelihood = ContinuousLikelihood(
            tuple(x / len(values) for x in columns.counts),
            Sample(tuple(copies), fitted, solver.restricted),
            groups,
            [[_gather(group, x) for x in slopes] for group in groups],
            [[x[group.rows] for x in columns.codes] for group in groups],
        )
        restricted, identity = xp.asarray(solver.restricted), np.eye(2 * solver.arms, dtype=dtype)
        each = log(unit) + math.log(2 * math.pi) / 2
        self.constants = xp.where(seen, log(xp.where(seen, weights, 1)) / 2 - each, 0)
        volumes = log(diagonals(back[0][None])[0]) + each
        offset = self.constants.sum() + xp.where(restricted, volumes, 0).sum()
        self.units = Units(
            tuple(x / unit for x in (*forward[1:], identity)),
            tuple(x * unit for x in (*back[1:], identity)),
            origin + product(back[0], step)[:, 0],
            back[0] * unit,
            offset,
        )

    def starts(self) -> list[list[Array]]:
        """Large terms with a weak correlation, and none with a strong one, can both be maxima."""
        *sizes, arms = (len(x) for x in self.units.forward)
        dtype, points = self.units.offset.dtype, []
        for share, neighbours in (0.5, 0.2), (0, 0.8):
            correlation = neighbours ** (1 / self._solver.typical_lag)
            errors = np.kron(np.eye(arms // 2), [[1, correlation], [correlation, 1]]) * (1 - share)
            points.append([x.astype(dtype) for x in (*(share * np.eye(n) for n in sizes), errors)])
        return points

    def is_valid(self, covs: Sequence[Array]) -> Array:
        deviations = diagonals(covs[-1][None]) ** 0.5 * self.units.back[-1][0, 0]
        return self._is_independent & (deviations > self._rounding).all()

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        coefficients = self.likelihood.profile(covs).coefficients
        residual = xp.concatenate([-coefficients, np.ones(1, coefficients.dtype)])[None, :, None]
        return [
            product(cov[None], product(sums[..., len(cov) :], residual))[..., 0]
            for cov, sums in zip(covs, self._level_products(covs), strict=False)
        ]

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        found, spread = [], self.likelihood.profile(covs).covariance[None]
        for cov, sums in zip(covs, self._level_products(covs), strict=False):
            own, fixed = sums[..., : len(cov)], sums[..., len(cov) : -1]
            seen = own - product(product(fixed, spread), fixed.mT)
            found.append(cov[None] - product(product(cov[None], seen), cov[None]))
        return found

    def _level_products(self, covs: Sequence[Array]) -> list[Array]:
        """For each term, `Z' V^-1 [Z, X, y]` with the columns `Z` of each level in turn."""
        likelihood, counts = self.likelihood, self._solver.columns.counts
        found: list[Array] = [0] * len(counts)
        for group, block in enumerate(likelihood.blocks(covs)):
            inverse, copies = invert_definite(block)[0], likelihood.sample.groups[group]
            data = product(inverse, xp.concatenate([copies.fixed, copies.values[..., None]], 2))
            for term, slopes in enumerate(likelihood.slopes[group]):
                codes = likelihood.codes[group][term]
                right = xp.concatenate(
                    [product(xp.where(_same(codes), inverse, 0), slopes), data], 2
                )
                rows = (slopes[..., None] * right[:, :, None]).reshape(
                    codes.size, slopes.shape[2], -1
                )
                found[term] = found[term] + pool(rows, codes.reshape(-1), counts[term])
        return found


def _components(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's unit, among the connected sets of rows that share a level of any factor."""
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(x.max() + 1 for x in factors)])
    nodes = np.concatenate([x + start for x, start in zip(factors, starts, strict=False)])
    links = np.ones(len(nodes)), (np.tile(factors[0], len(factors)), nodes)
    return csgraph.connected_components(coo_array(links, (starts[-1],) * 2), False)[1][factors[0]]


def _same(codes: Array) -> Array:
    """(K, s, s), whether two rows of a unit have the same code."""
    return codes[:, :, None] == codes[:, None]


def _gather(group: Group, rows: Array) -> Array:
    """(K, s, columns), a group's rows of a matrix, with zeros for padding."""
    own = pick(rows, group.rows.reshape(-1)).reshape(*group.rows.shape, -1)
    return xp.where(group.present[..., None], own, 0)


def _by_row(errors: Array, arms: Array) -> tuple[Array, Array]:
    """The variance and the correlation of each of these arms."""
    variance = errors[2 * arms, 2 * arms]
    return variance, errors[2 * arms + 1, 2 * arms] / variance


def _errors(group: Group, errors: Array) -> Array:
    """(K, s, s), the covariance of each unit's weighted errors."""
    variance, correlation = (x[..., None] for x in _by_row(errors, group.arms))
    return variance * _decay(group, correlation, 0)


def _padding(group: Group, dtype: Any) -> Array:
    """(K, s, s), a variance of 1 for each row of padding, which then adds nothing."""
    return xp.where(group.present[..., None], 0, np.eye(group.rows.shape[1], dtype=dtype)[None])


def _decay(group: Group, correlation: Array, order: int) -> Array:
    """(K, s, s), the derivative of this order of `correlation^lag`, within subjects.

    At a correlation of zero, one that is infinite is taken as zero.
    """
    lags = xp.asarray(group.lags, correlation.dtype)
    factor = math.prod((lags - n for n in range(order)), start=xp.ones_like(lags))
    power = xp.where(correlation > 0, correlation, 1) ** (lags - order)
    power = xp.where(correlation > 0, power, (lags == order).astype(lags.dtype))
    is_pair = (lags >= 0) & group.present[:, :, None] & group.present[:, None]
    return xp.where(is_pair, factor * power, 0)
