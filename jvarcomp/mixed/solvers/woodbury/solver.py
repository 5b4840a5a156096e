"""The solver whose work has the same shapes wherever the rows' levels lie."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, put, stop_gradient, xp
from jvarcomp.core.pytree import derived, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import diagonals, pick, product
from jvarcomp.mixed.columns import kron
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, check_size
from jvarcomp.mixed.solvers.elimination.plan import MAX_CROSSED
from jvarcomp.mixed.solvers.protocol import Problem, Solver, Units
from jvarcomp.mixed.solvers.woodbury.likelihood import Solution, WoodburyLikelihood

# Where the search starts: the terms' variances and the errors', as shares of the data's.
_STARTS = (1.0, 0.1), (0.0, 1.0)
# The products in one evaluation that take about a tenth of a millisecond.
_CHEAP_WORK = 500_000
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Standardised(NamedTuple):
    """A design times `back`, (rows, responses, columns), with nearly uncorrelated columns."""

    columns: Array
    forward: Array
    back: Array

    @classmethod
    def of(cls, design: Array, responses: int) -> "Standardised":
        """Any invertible map would serve, so a ridge lets a minibatch lack a column."""
        flat = design.reshape(-1, design.shape[-1])
        flat = xp.where(xp.isnan(flat), 0, flat)
        squares = stop_gradient(product(flat.T, flat)) / len(flat)
        ridge = xp.where(squares > 0, float(np.finfo(flat.dtype).eps) ** (2 / 3) * squares, 1)
        diagonal = np.eye(len(squares), dtype=bool)
        (root,), (inverse,) = stacked.factorise(xp.where(diagonal, squares + ridge, squares)[None])
        parts = product(design.reshape(flat.shape), inverse.T), root.T, inverse.T
        if design.ndim == 2 and responses > 1:  # Each response has its own multiple of a column.
            parts = tuple(kron(x, np.eye(responses, dtype=flat.dtype)) for x in parts)
        return cls(parts[0].reshape(len(design), responses, -1), *parts[1:])


class Woodbury(Solver):
    """It takes unrelated terms. All but the largest are dense columns, so they must be small.

    Attributes:
        counts, codes: each term's number of levels, and each row's level.
        fixed, weights, observed: those of the `MixedDesign`.
        slopes: each term's design.
    """

    responses: int
    counts: tuple[int, ...]
    codes: tuple[Any, ...] = leaf()
    fixed: Array = leaf()
    slopes: tuple[Array, ...] = leaf()
    weights: Any = leaf()
    observed: Any = leaf()
    is_restricted: bool = False

    _options = frozenset({"is_restricted"})

    @classmethod
    def of(cls, design: MixedDesign) -> Self:
        names = [term.name for term in design.terms]
        dense = _dense_effects(design)
        if dense > MAX_CROSSED:
            raise PatternError(
                f"the terms but the largest have {dense:,} effects in these rows, and with a count "
                f"the limit is {MAX_CROSSED:,}: take fewer rows at a time",
                "size",
                terms=tuple(names),
            )
        columns = dense + design.coefficients + 1
        values = len(design.fixed) * design.responses
        check_size(values * columns * max(design.sizes), "these rows, with a count,")
        ones = np.ones((len(design.fixed), 1))
        return cls(
            design.responses,
            tuple(term.level_count for term in design.terms),
            tuple(term.codes for term in design.terms),
            design.fixed,
            tuple(ones if term.design is None else term.design for term in design.terms),
            design.weights,
            design.observed,
        )

    @staticmethod
    def is_cheap(design: MixedDesign) -> bool:
        """Whether it takes the design, at a cost that its quicker compilation makes up for."""
        if any(term.relationship is not None for term in design.terms):
            return False
        columns = _dense_effects(design) + design.coefficients + max(design.sizes)
        return len(design.fixed) * design.responses * columns**2 <= _CHEAP_WORK

    @derived
    def standardised(self) -> tuple[Any, ...]:
        """`fixed`, or None if it has no columns; and then each term's design."""
        return tuple(
            Standardised.of(xp.asarray(x * 1.0), self.responses) if x.shape[-1] else None
            for x in (self.fixed, *self.slopes)
        )

    @property
    def predicts(self) -> bool:
        return True

    @property
    def takes_holes(self) -> bool:
        return True

    def restricting(self) -> Self:
        return self.replace(is_restricted=self.fixed.shape[-1] > 0)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        values, observed = statistics
        return WoodburyProblem(self, values, observed, covs, coefficients)


def _dense_effects(design: MixedDesign) -> int:
    """The effects of all the terms but the largest. No term needs more levels than rows."""
    counts = [min(term.level_count, len(design.fixed)) for term in design.terms]
    return sum(sorted(n * size for n, size in zip(counts, design.sizes, strict=False))[:-1])


class WoodburyProblem(Problem):
    """Each response is in units of its errors' size. If that is not known, the response is taken
    about its least-squares fit, and its residuals set the units.
    """

    likelihood: WoodburyLikelihood

    def __init__(
        self, solver: Woodbury, values: Array, observed: Any, covs: Any, coefficients: Any
    ) -> None:
        dtype, identity = values.dtype, np.eye(solver.responses, dtype=values.dtype)
        weights = _weights(solver, observed, values)
        self._seen, self._eps = weights != 0, float(np.finfo(dtype).eps)
        self._roots = xp.sqrt(xp.where(self._seen, weights, 1))
        basis, *bases = (
            x and Standardised._make(xp.asarray(y, dtype) for y in x) for x in solver.standardised
        )
        fixed, back = np.zeros((*values.shape, 0), dtype), 0 * identity
        if basis is not None:
            back = basis.back
            if coefficients is None or solver.is_restricted:
                fixed = self._weighted(basis.columns)
            if coefficients is not None:
                values = values - self._means(xp.asarray(solver.fixed, dtype), coefficients)
        origin = np.zeros(len(back), dtype) if coefficients is None else coefficients
        residuals = self._weighted(values[..., None])
        if covs is None:
            self._rounding = self._mean_squares(64 * self._eps * residuals)
            residuals, origin = _about_least_squares(fixed, residuals, origin, back)
            variances = self._mean_squares(residuals)
        else:
            self._rounding, variances = 0, diagonals(covs[-1][None])[0]
        self._sizes = sizes = xp.sqrt(stop_gradient(xp.where(variances > 0, variances, 1)))

        renumbered = list(map(_renumber, solver.codes, solver.counts))
        loadings = tuple(self._weighted(x.columns) for x in bases)
        self._places, self._designs = [x.places for x in renumbered], [fixed, *loadings]
        self.likelihood = WoodburyLikelihood(
            tuple(x.total for x in renumbered),
            len(back),
            solver.is_restricted,
            tuple(x.codes for x in renumbered),
            loadings,
            xp.concatenate([fixed, residuals], 2) / sizes[None, :, None],
            self._seen,
        )
        offset = xp.where(self._seen, xp.log(self._roots / sizes[None]) - _LOG_ROOT_TWO_PI, 0).sum()
        if solver.is_restricted:
            offset = offset + (xp.log(diagonals(back[None])) + _LOG_ROOT_TWO_PI).sum()
        maps = [(x.forward, x.back) for x in bases] + [(identity, identity)]
        own = [xp.tile(sizes, len(x) // len(sizes))[None] for x, _ in maps]
        self.units = Units(
            tuple(x / size for (x, _), size in zip(maps, own, strict=True)),
            tuple(x * size for (_, x), size in zip(maps, own, strict=True)),
            origin,
            back,
            offset,
        )

    def starts(self) -> list[list[Array]]:
        *terms, errors = [np.eye(len(x), dtype=x.dtype) for x in self.units.forward]
        return [[*(x * share for x in terms), errors * rest] for share, rest in _STARTS]

    def is_valid(self, covs: Sequence[Array]) -> Array:
        flags = [_pivots(covs[-1]) > self._rounding / self._sizes**2]
        for design in self._designs:
            if design.shape[2]:
                flat = design.reshape(-1, design.shape[2])
                least = self._eps**0.75 * (self._roots**2 * self._seen).sum()
                flags.append(_pivots(product(flat.T, flat)) > least)
        return xp.concatenate(flags).all()

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        solution = self.likelihood.solve(covs)
        coefficients = self.likelihood.profiled(solution)[0].coefficients
        found = []
        for index, own in enumerate(self._by_term(solution)):
            fitted = own[..., :-1] * coefficients[None, None, : own.shape[2] - 1]
            found.append(self._for_all_levels(index, own[..., -1] - fitted.sum(2), 0))
        return found

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        likelihood, solution = self.likelihood, self.likelihood.solve(covs)
        if not likelihood.counts:
            return []
        largest, *others = likelihood.order
        known, start = {largest: solution.within}, 0
        if others:
            spread = product(solution.coupling, solution.between[None])
            known[largest] = solution.within + product(spread, solution.coupling.mT)
        for index in others:
            count, size = likelihood.counts[index], len(covs[index])
            places = start + np.arange(count * size).reshape(count, size)
            known[index] = solution.between[places[:, :, None], places[:, None]]
            start += count * size
        covariance, found = likelihood.profiled(solution)[0].covariance, []
        for index, own in enumerate(self._by_term(solution)):
            spread, moved = known[index] * solution.scale, own[..., :-1]
            if moved.shape[2]:  # The coefficients' errors move the effects too.
                spread = spread + product(product(moved, covariance[None]), moved.mT)
            found.append(self._for_all_levels(index, spread, covs[index][None]))
        return found

    def _by_term(self, solution: Solution) -> list[Array]:
        """Each term's effects in the regression of `[X, y]`, (levels, size, p + 1)."""
        likelihood, found, start = self.likelihood, {}, 0
        for index in likelihood.order:
            count, size = likelihood.counts[index], likelihood.loadings[index].shape[2]
            effects = xp.concatenate(solution.regression.effects)[start : start + count * size]
            found[index], start = effects.reshape(count, size, -1), start + count * size
        return [found[index] for index in sorted(found)]

    def _for_all_levels(self, index: int, found: Array, absent: Any) -> Array:
        """What was `found` for a term's levels, with `absent` for those that were left out."""
        if (places := self._places[index]) is None:
            return found
        is_present = (places >= 0).reshape(-1, *[1] * (found.ndim - 1))
        return xp.where(is_present, pick(found, xp.maximum(places, 0)), absent)

    def _means(self, fixed: Array, coefficients: Array) -> Array:
        """(rows, responses). NaN in a row with no values would otherwise spoil the gradient."""
        rows = xp.where(self._seen.any(1)[:, None], fixed.reshape(len(fixed), -1), 0)
        flat = rows.reshape(-1, fixed.shape[-1])
        return product(flat, coefficients.reshape(flat.shape[1], -1)).reshape(len(fixed), -1)

    def _weighted(self, array: Array) -> Array:
        """Each value's row of (rows, responses, any) times the root of its weight, or zero."""
        return xp.where(self._seen[..., None], array, 0) * self._roots[..., None]

    def _mean_squares(self, residuals: Array) -> Array:
        return (residuals * residuals).sum((0, 2)) / self._seen.sum(0).astype(residuals.dtype)


class _Levels(NamedTuple):
    """Each row's level among a `total`, and each original level's place among those, or None."""

    codes: Array
    total: int
    places: Any = None


def _renumber(codes: Array, count: int) -> _Levels:
    """Where there are more levels than rows, each is known by one of its rows."""
    codes, rows = xp.clip(codes, 0, count - 1), len(codes)
    if count <= rows:
        return _Levels(codes, count)
    places = put(xp.full(count, -1, np.int32), codes, np.arange(rows, dtype=np.int32))
    return _Levels(pick(places, codes), rows, places)


def _weights(solver: Woodbury, observed: Any, values: Array) -> Array:
    """(rows, responses): zero for a missing value, and NaN for any other whose level is unknown."""
    weights = xp.ones_like(values) if observed is None else observed
    if solver.observed is not None:
        weights = xp.where(solver.observed, weights, 0)
    if solver.weights is not None:
        weights = weights * xp.asarray(solver.weights, values.dtype)[:, None]
    for codes, count in zip(solver.codes, solver.counts, strict=True):
        is_known = (codes >= 0) & (codes < count)
        weights = xp.where(is_known[:, None] | (weights == 0), weights, np.nan)
    return weights


def _about_least_squares(
    fixed: Array, values: Array, origin: Array, back: Array
) -> tuple[Array, Array]:
    """The residuals of these `values`, and the coefficients that they are taken about."""
    if not fixed.shape[2]:
        return values, origin
    flat = fixed.reshape(values.size, -1)
    sums = product(flat.T, values.reshape(-1, 1))[:, 0]
    step = stop_gradient(stacked.solve_definite(product(flat.T, flat), sums))[:, None]
    return values - product(flat, step).reshape(values.shape), origin + product(back, step)[:, 0]


def _pivots(matrix: Array) -> Array:
    """Each variable's variance, given those before it."""
    return diagonals(stacked.factorise(matrix[None])[0])[0] ** 2
