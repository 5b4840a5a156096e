"""Fit a mixed model and expand its likelihood, by any solver and for any structures."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled, contained, searching
from jvarcomp.core.contract import Fit
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import block_diagonal, stacked
from jvarcomp.linalg.stacked import product
from jvarcomp.mixed import starts
from jvarcomp.mixed.solvers.host import on_host_if_needed
from jvarcomp.mixed.solvers.protocol import Problem, Solver, congruent
from jvarcomp.mixed.structures import Chart, Structure
from jvarcomp.mixed.surface import MixedSurface, differentiate
from jvarcomp.mixed.uncertainty import Uncertainty, uncertainty
from jvarcomp.optimise import search
from jvarcomp.optimise.surface import triangle

# A cheaper information that has not converged in so many steps is crawling.
_CHEAP_STEPS = 12


class Expansion(NamedTuple):
    """The likelihood of the components to second order, with the coefficients profiled out.

    It has `k` coordinates: those of each structure in turn. For a free matrix they are as many as
    the entries of its lower triangle.

    Attributes:
        coefficients, covariance: the generalised least-squares estimate, and the covariance `Phi`
            of its entries.
        slopes: (k, ...), the derivatives of `covariance`.
        score, expected, observed: (k,), and the two kinds of information, (k, k).
        directions: (k, entries), the change in the components' lower triangles for a unit of each
            coordinate.
        inflation: (k, k, ...), Kenward and Roger's `Phi (Q_ij - P_i Phi P_j) Phi`, or None.
    """

    loglik: Array
    coefficients: Array
    covariance: Array
    slopes: Array
    score: Array
    expected: Array
    observed: Array
    directions: Array
    inflation: Any


class Estimator(Pytree):
    """A mixed model with no names. Its methods take the `solver`'s own statistics.

    The parameters are the flat coefficients, and a list of the components: each term's covariance
    and then the errors'. Rank `bounds` and the method are arrays, so a model, its ML twin and its
    null hypotheses share one compiled search. A design with `uneven` slopes has further starts.
    """

    structures: tuple[Structure, ...]
    solver: Solver = leaf()
    bounds: Array = leaf()
    uneven: bool = False

    _options = frozenset({"solver", "bounds"})

    @property
    def owners(self) -> np.ndarray:
        """The component of each coordinate."""
        return np.repeat(np.arange(len(self.structures)), [x.count for x in self.structures])

    def restricting(self) -> Self:
        """The same under REML."""
        return self.replace(solver=self.solver.restricting())

    def reduce(self, data: tuple[Array, Any]) -> Any:
        """The statistics of values (rows, responses), and their mask or None."""
        return self.solver.reduce(*data)

    def fit(self, statistics: Any, start: Sequence[Array] | None = None) -> Fit:
        """The maximum. Given components to `start` from, it searches from those alone."""
        return self._search((statistics, start))

    @on_host_if_needed
    @compiled
    @searching
    def _search(self, given: tuple[Any, Any]) -> Fit:
        statistics, start = given
        problem = self.solver.problem(statistics)
        units, (cheap, thorough) = problem.units, problem.likelihood.for_search()
        if start is None:
            points, tries = starts.choose(problem, self.structures, self.bounds, self.uneven)
        else:
            points, tries = [units.standardise(start)], None
        surface, converged = self._surface(problem), False
        if cheap is not None:
            found = _maximise(
                surface.replace(likelihood=cheap), points, self.bounds, tries, _CHEAP_STEPS
            )
            covs, _, _, converged, _ = found
            points, tries = [covs], None
        if not converged:
            found = _maximise(surface.replace(likelihood=thorough), points, self.bounds, tries)
        covs, ranks, interior, converged, proper = found
        profiled = problem.likelihood.profile(covs)
        return checks.conclude(
            (units.coefficients(profiled.coefficients), units.restore(covs)),
            profiled.value + units.offset,
            ranks,
            valid=proper & problem.is_valid(covs),
            interior=interior,
            converged=converged,
        )

    @on_host_if_needed
    @compiled
    @contained
    def loglik(self, coefficients: Array, covs: Sequence[Array], statistics: Any) -> Array:
        problem = self.solver.problem(statistics, covs, coefficients)
        units = problem.units
        return problem.likelihood.profile(units.standardise(covs)).value + units.offset

    @on_host_if_needed
    @compiled
    def guess(self, statistics: Any) -> tuple[Array, list[Array]]:
        """Least-squares coefficients, and definite components on the data's scale."""
        problem = self.solver.problem(statistics)
        surface, units = self._surface(problem), problem.units
        covs = problem.likelihood.scales(problem.starts()[0])
        if any(x.count for x in self.structures):
            covs = surface.covariances(surface.start(covs))
        return units.origin, units.restore(covs)

    @on_host_if_needed
    @compiled
    def effects(self, coefficients: Array, covs: Sequence[Array], statistics: Any) -> list[Array]:
        """Each term's predicted effects, (levels, size). Under ML the coefficients are known."""
        problem = self.solver.problem(statistics, covs, coefficients)
        effects = problem.effects(problem.units.standardise(covs))
        return [product(x, back.T) for x, back in zip(effects, problem.units.back, strict=False)]

    @on_host_if_needed
    @compiled
    def effect_covariances(self, covs: Sequence[Array], statistics: Any) -> list[Array]:
        """For each term, that of each level's prediction error, with the coefficients estimated."""
        problem = self.solver.problem(statistics, covs)
        return problem.units.restore(problem.effect_covariances(problem.units.standardise(covs)))

    @on_host_if_needed
    @compiled
    def coefficient_covariance(self, covs: Sequence[Array], statistics: Any) -> Array:
        """That of the estimated flat coefficients. Of the data it uses only which are missing."""
        problem = self.solver.problem(statistics, covs)
        profiled = problem.likelihood.profile(problem.units.standardise(covs))
        return congruent(problem.units.coefficient_map, profiled.covariance)

    def expand(
        self, covs: Sequence[Array], statistics: Any, whiten: Any = False, inflation: Any = False
    ) -> Expansion:
        """The `Expansion` at these components, with flat coefficients.

        Args:
            whiten: give each free matrix well-conditioned coordinates, and not its entries.
            inflation: also give the second derivatives that Kenward and Roger's method needs.
        """
        # Compiled code can branch on whether an argument is None, but not on its value.
        return self._expand(covs, statistics, whiten or None, inflation or None)

    @on_host_if_needed
    @compiled
    def _expand(
        self, covs: Sequence[Array], statistics: Any, whiten: Any, inflation: Any
    ) -> Expansion:
        problem = self.solver.problem(statistics, covs)
        likelihood, units = problem.likelihood, problem.units
        standard, charts, entries = units.standardise(covs), [], []
        scales = None if whiten is None else likelihood.scales(stop_gradient(standard))
        for index, structure in enumerate(self.structures):
            parameters = structure.parameters(covs[index])
            if scales is not None and structure.is_free:
                chart = structure.chart(parameters, stacked.factorise(scales[index][None])[0])
                own = congruent(units.back[index], chart.directions)
            else:
                chart = structure.chart(parameters, _identities(structure, covs[index].dtype))
                own = chart.directions
                chart = chart._replace(directions=congruent(units.forward[index], own))
            charts.append(chart)
            entries.append(_entries(chart._replace(directions=own)))
        found = differentiate(likelihood, standard, charts, inflation is not None)
        value, coefficients, covariance = found.profiled
        side, first, second = product(units.coefficient_map, covariance), found.first, found.second
        if second is not None:
            second = second - product(product(first, covariance[None])[:, None], first[None])
            second = product(product(side[None, None], second), side.T[None, None])
        return Expansion(
            value + units.offset,
            units.coefficients(coefficients),
            product(side, units.coefficient_map.T),
            product(product(side[None], first), side.T[None]),
            found.score,
            found.expected,
            found.observed,
            block_diagonal(*entries),
            second,
        )

    def uncertainty(self, covs: Sequence[Array], ranks: Array, expansion: Expansion) -> Uncertainty:
        """That of a fit's components, which have these `ranks`, in its expansion's coordinates."""
        return uncertainty(self.structures, self.bounds, covs, ranks, expansion)

    def _surface(self, problem: Problem) -> MixedSurface:
        units, live = problem.units, xp.asarray(self.bounds) > 0
        return MixedSurface(self.structures, problem.likelihood, units.forward, units.back, live)


def _maximise(
    surface: MixedSurface,
    points: Sequence[Sequence[Array]],
    bounds: Array,
    tries: Any,
    steps: int | None = None,
) -> tuple[Any, ...]:
    """The components and their ranks, and whether they are interior, converged and proper."""
    if not any(x.count for x in surface.structures):  # Known errors, and no terms.
        return [congruent(x, xp.ones_like(x)) for x in surface.forward], bounds, True, True, True
    stacks = tuple(map(xp.stack, zip(*map(surface.start, points), strict=True)))
    most = surface.bounds(xp.asarray(bounds))
    matrices, ranks, converged, proper = search.maximise(surface, stacks, most, tries, steps)
    covs = surface.covariances(matrices)
    return (
        covs,
        surface.ranks(stop_gradient(matrices), ranks),
        (ranks == most).all(),
        converged,
        proper,
    )


def _identities(structure: Structure, dtype: Any) -> np.ndarray:
    count, size = structure.blocks
    return np.broadcast_to(np.eye(size, dtype=dtype), (count, size, size))


def _entries(chart: Chart) -> Array:
    """(coordinates, entries), the derivatives of a matrix's lower triangle."""
    entries = chart.directions[:, *triangle(chart.directions.shape[1])]
    return entries if chart.first is None else product(chart.first, entries)
