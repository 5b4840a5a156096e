"""The solver of errors in continuous time: which rows are joined, and draws of their errors."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, contained
from jvarcomp.core.pytree import leaf
from jvarcomp.linalg import log
from jvarcomp.linalg.stacked import diagonals, factorise, pool, product
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, check_size
from jvarcomp.mixed.solvers.continuous.blocks import (
    Group,
    error_blocks,
    gather,
    padding_blocks,
    same_code,
)
from jvarcomp.mixed.solvers.continuous.problem import ContinuousProblem
from jvarcomp.mixed.solvers.protocol import (
    Problem,
    Solver,
)
from jvarcomp.sampling import keys

MAX_UNIT = 2000
"""The most rows that are joined by their subjects and their terms' levels."""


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
                same_code(subjects[rows]), abs(times[rows, None] - times[rows][:, None]), -1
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
            roots = factorise(error_blocks(group, errors) + padding_blocks(group, dtype))[0]
            own = product(roots, gather(group, white)) * group.present[..., None].astype(dtype)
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
            constants = gather(group, problem.constants[:, None])[..., 0]
            found.append((constants - log(diagonals(root)) - white * white / 2).sum(1))
        return xp.concatenate(found)[xp.argsort(xp.concatenate([x.units for x in self.groups]))]

    def restricting(self) -> Self:
        return self.replace(restricted=self.columns.free)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        values, observed = statistics
        return ContinuousProblem(self, values[:, 0], observed, coefficients)


def _components(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's unit, among the connected sets of rows that share a level of any factor."""
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(x.max() + 1 for x in factors)])
    nodes = np.concatenate([x + start for x, start in zip(factors, starts, strict=False)])
    links = np.ones(len(nodes)), (np.tile(factors[0], len(factors)), nodes)
    return csgraph.connected_components(coo_array(links, (starts[-1],) * 2), False)[1][factors[0]]
