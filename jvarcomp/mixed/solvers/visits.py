"""Errors that are correlated over visits, or differ by level, as one more term for any solver.

A subject has one row at each visit, so errors with the covariance `R` are a term with an effect
for each visit and the covariance `R - c I`, beside independent errors of any variance `c`.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg.stacked import diagonals, invert_definite
from jvarcomp.mixed.solvers.protocol import (
    Derivatives,
    Likelihood,
    Problem,
    Profiled,
    Solver,
    congruent,
)


class Visits(Solver):
    """Its `inner` solver is that of the design's `with_visit_term`."""

    inner: Solver = leaf()

    @property
    def predicts(self) -> bool:
        return self.inner.predicts

    @property
    def takes_holes(self) -> bool:
        return self.inner.takes_holes

    @property
    def needs_host(self) -> bool:
        return self.inner.needs_host

    @property
    def is_averaged(self) -> bool:
        return self.inner.is_averaged

    @property
    def draws_statistics(self) -> bool:
        return self.inner.draws_statistics

    def draw_statistics(self, key: Any, coefficients: Array, covs: Sequence[Array]) -> Any:
        return self.inner.draw_statistics(key, coefficients, split(covs))

    def restricting(self) -> Self:
        return self.replace(inner=self.inner.restricting())

    def reduce(self, values: Array, observed: Any) -> Any:
        if observed is not None:  # Other weights would scale only the nugget, so they give NaN.
            values = xp.where((observed == 0) | (observed == 1), values, np.nan)
        return self.inner.reduce(values, observed)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        return VisitsProblem(self.inner.problem(statistics, covs and split(covs), coefficients))


def split(covs: Sequence[Array]) -> list[Array]:
    """The components with `R` replaced by `R - c I` and `c`, for a `c` below its least root."""
    *terms, errors = covs
    nugget = stop_gradient(0.5 / diagonals(invert_definite(errors[None])[0]).sum())
    return [*terms, errors - nugget * np.eye(len(errors), dtype=errors.dtype), nugget[None, None]]


class VisitsLikelihood(Likelihood):
    """`R` is in the standard units of the `inner` errors, and `turn` takes it to its term's."""

    inner: Likelihood = leaf()
    turn: Array = leaf()

    def for_search(self) -> tuple[Self | None, Self]:
        cheap, thorough = self.inner.for_search()
        return None if cheap is None else self.replace(inner=cheap), self.replace(inner=thorough)

    def inner_covs(self, covs: Sequence[Array]) -> list[Array]:
        """The components as the inner likelihood takes them."""
        *terms, visits, nugget = split(covs)
        return [*terms, congruent(self.turn, visits), nugget]

    def profile(self, covs: Sequence[Array]) -> Profiled:
        return self.inner.profile(self.inner_covs(covs))

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        *terms, visits = directions
        # The nugget needs a direction too, which is then dropped.
        along = [*terms, congruent(self.turn, visits), np.ones((1, 1, 1), visits.dtype)]
        found = self.inner.differentiate(self.inner_covs(covs), along, second)
        return Derivatives(
            found.profiled,
            found.score[:-1],
            found.expected[:-1, :-1],
            found.observed[:-1, :-1],
            found.first[:-1],
            None if found.second is None else found.second[:-1, :-1],
            found.absorbed[:-1],
        )

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        *terms, errors = covs
        typical = diagonals(errors[None]).mean()[None, None]
        return [*self.inner.scales([*terms, 0 * errors, typical])[:-2], errors]


class VisitsProblem(Problem):
    """The `inner` problem, with its last two components joined."""

    likelihood: VisitsLikelihood

    def __init__(self, inner: Problem) -> None:
        (*forward, visits, unit), (*back, undo, size) = inner.units.forward, inner.units.back
        self._inner, self._undo = inner, undo * unit
        self._identity = identity = np.eye(len(visits), dtype=visits.dtype)
        self.likelihood = VisitsLikelihood(inner.likelihood, visits * size)
        self.units = inner.units._replace(
            forward=(*forward, identity * unit), back=(*back, identity * size)
        )

    def starts(self) -> list[list[Array]]:
        points = []
        for *terms, visits, nugget in self._inner.starts():
            errors = congruent(self._undo, visits) + nugget * self._identity
            # Where the visits' means are all that the terms leave, their scatter is singular.
            points.append(
                [*terms, 0.8 * errors + 0.2 * diagonals(errors[None]).mean() * self._identity]
            )
        # With no other term to trade against, the errors have one maximum but in the least designs.
        return points if len(points[0]) > 1 else points[-1:]

    def is_valid(self, covs: Sequence[Array]) -> Array:
        return self._inner.is_valid(self.likelihood.inner_covs(covs))

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        return self._inner.effects(self.likelihood.inner_covs(covs))[:-1]

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        return self._inner.effect_covariances(self.likelihood.inner_covs(covs))[:-1]
