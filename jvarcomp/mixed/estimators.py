"""A design's estimators, each made when data or a task first calls for it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, uses_numpy, xp
from jvarcomp.backend.numpy_batch import unwrap
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed import descent, effects, starts
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.solvers import choice
from jvarcomp.mixed.solvers.elimination.pointwise import IndependentUnits
from jvarcomp.mixed.solvers.visits import split
from jvarcomp.mixed.structures import Structure
from jvarcomp.sampling import keys

Data = tuple[Array, Any]
"""The values, (rows, responses), and a mask of those observed or None for the design's own."""


class Estimators:
    """All are under ML. The keywords `needs` are those of `choice.choose`."""

    def __init__(
        self, design: MixedDesign, structures: tuple[Structure, ...], bounds: Sequence[int]
    ) -> None:
        self._design, self._structures, self._bounds = design, structures, bounds
        self._made: dict[tuple[str, ...], Estimator] = {}

    def get(self, seen: Any = None, **needs: bool) -> Estimator:
        """One that runs here, for data with this mask of values or else the design's."""
        estimator = self.cheapest(seen, **needs)
        if estimator.solver.needs_host and not uses_numpy():
            return self.cheapest(seen, traced=True, **needs)
        return estimator

    def cheapest(self, seen: Any = None, **needs: bool) -> Estimator:
        """The same, even if it cannot be traced."""
        key = tuple(sorted(name for name, is_needed in needs.items() if is_needed))
        if seen is None and key in self._made:
            return self._made[key]
        design = self._design if seen is None else self._design.replace(observed=seen)
        solver = choice.choose(design, **needs)
        made = Estimator(self._structures, solver, np.array(self._bounds, np.int32), self._uneven)
        if seen is None:
            self._made[key] = made
        return made

    def prepare(
        self, data: Data, predicts: bool = False, many: bool = False, small: bool = False
    ) -> tuple[Estimator, Any]:
        """The estimator that suits these data, and its statistics of them.

        Holes that are known make another design. Any others, or factors of the weights, need a
        solver that takes them.
        """
        (values, seen), design = data, self._design
        needs = {"many": many, "small": small and not uses_numpy()}
        estimator, mask, holes = self.get(**needs), None, False
        if seen is not None and not estimator.solver.takes_holes:
            own = np.ones(values.shape, bool) if design.observed is None else design.observed
            is_mask = isinstance(seen, np.ndarray) and np.isin(seen, (0, 1)).all()
            if is_mask and ((seen != 0) & own).any(0).all():
                mask, seen = (seen != 0) & own, None
            elif not is_traced(seen) and unwrap(((seen == 1) | ~own).all()).all():
                seen = None
            elif is_traced(seen) and choice.is_one_related_term(design):
                # The rotation is worth keeping, and a hole spoils the result.
                values, seen = xp.where((seen != 0) | ~own, values, np.nan), None
            else:
                holes = True
        can_predict = estimator.solver.predicts and not design.has_counts
        if holes or mask is not None or (predicts and not can_predict):
            estimator = self.get(mask, holes=holes, predicts=predicts, **needs)
        return estimator, estimator.reduce((values, seen))

    def draw(self, key: Array, centre: Array, covs: Sequence[Array]) -> Array:
        """Raw data (rows, responses), observed or not. A seed's draws never change."""
        design, none = self._design, np.zeros((1, 1), centre.dtype)
        if design.has_counts:
            return self._draw_with_effects(key, centre, covs)[1]
        if design.error_times is not None:
            solver: Any = self.cheapest().solver
            means = design.columns.draw(keys.fold_in(key, 0), centre, [*covs[:-1], none])
            return means + solver.noise(keys.fold_in(key, 1), covs[-1])
        if choice.is_one_related_term(design) and not descent.is_needed(design):
            solver = self.cheapest(traced=True).solver
            return solver.draw(key, centre, covs)
        if design.error_levels is not None:
            design, covs = design.with_visit_term, [*covs, none]
        if descent.is_needed(design):
            return descent.draw(design, key, centre, covs)
        return design.columns.draw(key, centre, covs, design.related)

    def predict(self, centre: Array, covs: Sequence[Array], data: Data) -> list[Array]:
        """The mean of each term's effects, given the data."""
        estimator, statistics = self.prepare(data, predicts=True, small=True)
        return estimator.effects(centre, covs, statistics)

    def draw_effects(
        self, key: Array, centre: Array, covs: Sequence[Array], data: Data
    ) -> list[Array]:
        """A draw of them. New effects, less their prediction from new data, have the spread."""
        drawn, noise = self._draw_with_effects(key, xp.zeros_like(centre), covs)
        predicted = self.predict(centre, covs, (data[0] - noise, data[1]))
        return [x + y for x, y in zip(drawn, predicted, strict=True)]

    def _draw_with_effects(
        self, key: Array, centre: Array, covs: Sequence[Array]
    ) -> tuple[list[Array], Array]:
        """Each term's effects, and raw data that they are part of."""
        drawn, added = effects.draw(self._design, keys.fold_in(key, 0), covs)
        return drawn, added + self._without_terms.draw(keys.fold_in(key, 1), centre, covs[-1:])

    @functools.cached_property
    def _without_terms(self) -> "Estimators":
        return Estimators(self._design.replace(terms=()), self._structures[-1:], self._bounds[-1:])

    def pointwise(self, centre: Array, covs: Sequence[Array], data: Data) -> Array:
        """The log density of each independent unit."""
        design = self._design
        if design.error_times is not None:
            solver: Any = self.cheapest().solver
            return solver.unit_logliks(centre, covs, data)
        if design.error_levels is not None:
            design, covs = design.with_visit_term, split(covs)
        return self._units.logliks(design.columns, centre, covs, data)

    @functools.cached_property
    def _uneven(self) -> bool:
        if self._design.has_traced_levels:
            return any(term.design is not None for term in self._design.terms)
        return starts.has_uneven_slopes(self._design.columns)

    @functools.cached_property
    def _units(self) -> IndependentUnits:
        design = self._design if self._design.error_levels is None else self._design.with_visit_term
        if design.has_traced_levels:
            raise Refusal("traced levels leave the independent units unknown: use loglik")
        if related := [x.name for x in design.terms if x.relatives]:
            raise Refusal(
                f"the levels of {related[0]} are related, so there are no independent units: "
                "use loglik"
            )
        names = [term.name for term in design.terms]
        return IndependentUnits.of(len(design.fixed), design.columns.codes, design.sizes, names)
