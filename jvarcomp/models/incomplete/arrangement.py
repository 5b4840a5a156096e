"""A vector of observed values, arranged in the rows of a mixed model's design."""

from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg.stacked import pick
from jvarcomp.mixed import identify, starts
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.levels import PatternError, check_size, classify
from jvarcomp.mixed.patterns import Patterns
from jvarcomp.mixed.solvers.elimination.plan import Plan
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.structures import Free
from jvarcomp.models.incomplete.description import Description


class Arrangement(Pytree):
    """It has no names, so tests whose designs have the same shapes share their compiled code.

    Attributes:
        varying: whether any value may be missing, which NaN then says.
        slots, sources: each value's place in the flattened rows, and the value in each such
            place. Both are None if the values fill the rows in order.
    """

    varying: bool
    estimator: Estimator = leaf()
    slots: Any = leaf()
    sources: Any = leaf()

    @classmethod
    def of(cls, described: Description, order: np.ndarray, free: np.ndarray, varying: bool) -> Self:
        """`order` has the means' free parameters and then any padding, and `free` marks them."""
        row, entry, terms, count = described.row, described.entry, described.terms, len(order)
        rows, width, slopes = len(described.kind), len(described.entries), described.slopes
        check_size(rows * width, f"{rows:,} rows of {width:,} values")
        slots, sources = row.astype(int) * width + entry, np.full(rows * width, -1)
        sources[slots] = np.arange(len(slots))
        seen = None if len(slots) == len(sources) else sources.reshape(rows, width) >= 0
        sources = np.maximum(sources, 0)
        alike = [*(x.level for x in terms), described.kind]
        repeats = not varying and 2 * len(classify(*alike)[1]) <= rows
        patterns = Patterns.of(rows, width, seen, alike if repeats else None)

        kinds, first = classify(described.kind[row], entry)
        check_size(max(len(first), count) * count, f"{count:,} fixed effects")
        table = described.design(row[first], entry[first])
        wanted = np.zeros(count, bool)
        wanted[: table.shape[1]] = described.restricted
        padding = np.zeros((len(first), count - table.shape[1]), table.dtype)
        sizes = [width if slopes is None else slopes.shape[1]] * len(terms)
        plan = Plan.of([_select(patterns, x.level) for x in terms], sizes, [x.name for x in terms])
        kinds = _select(patterns, kinds[sources].reshape(rows, width))
        plan.check_size(len(kinds), width, count)
        columns = Columns(
            width,
            plan.counts,
            plan.codes,
            patterns,
            xp.concatenate([table, padding], 1)[:, order],
            (None if slopes is None else _select(patterns, slopes),) * len(terms),
            None,
            free[order],
            kinds,
        )
        shape, restricted = described.error_shape, (wanted & free)[order]
        solver = Elimination(columns, plan, restricted, shape, described.orthonormal)
        sizes.append(width if shape is None else 1)
        bounds = np.array([*(x.rank for x in terms), sizes[-1]], np.int32)
        estimator = Estimator(
            tuple(map(Free, sizes)), solver, bounds, starts.has_uneven_slopes(columns)
        )
        if seen is None and (np.diff(slots) == 1).all():
            return cls(varying, estimator, None, None)
        return cls(varying, estimator, slots, sources)

    @property
    def solver(self) -> Any:
        """The estimator's `Elimination`."""
        return self.estimator.solver

    @property
    def ml(self) -> Estimator:
        """The estimator with no coefficients integrated out."""
        restricted = np.zeros(len(self.solver.restricted), bool)
        return self.estimator.replace(solver=self.solver.replace(restricted=restricted))

    def data(self, values: Array) -> tuple[Array, Any]:
        """The rows that these values fill."""
        rows = values if self.sources is None else pick(values, self.sources)
        rows = rows.reshape(-1, self.solver.columns.responses)
        if not self.varying:
            return rows, None
        seen = ~xp.isnan(rows)
        return xp.where(seen, rows, 0), seen.astype(rows.dtype)

    def draw(self, key: Array, centre: Array, covs: list[Array]) -> Array:
        """The values of one data set."""
        rows = self.solver.columns.draw(key, centre, self.solver.with_shape(covs)).reshape(-1)
        return rows if self.slots is None else pick(rows, self.slots)

    def unidentified(self, described: Description) -> PatternError | None:
        """Why these cells cannot identify the covariances, if they cannot."""
        design, shape = self.solver.columns, described.error_shape
        spread = design.patterns.spread
        if is_traced(design):
            return None
        first, *bases = design.bases
        terms = [
            identify.Effects(x.name, x.level, x.rank, spread(basis.vectors))
            for x, basis in zip(described.terms, bases, strict=True)
        ]
        spherical = shape is not None and len(shape) > 1
        row, entry, names = described[:3]
        seen = identify.Observations(row, entry, names, terms, described.errors, spherical)
        try:
            identify.check_entries(seen)
            for term, (*_, kept) in zip(terms, bases, strict=True):
                if not kept.all():
                    raise PatternError(
                        f"the observed occasions cannot identify {term.name}, as they tell apart "
                        f"only {kept.sum()} of its {len(kept)} terms: use fewer random terms",
                        "component",
                        terms=(term.name,),
                    )
            kinds = spread(design.kinds)[row, entry]
            identify.check_components(seen, identify.projector(first.vectors, kinds))
        except PatternError as error:
            return error
        return None


def _select(patterns: Patterns, rows: Any) -> Any:
    """`Patterns.select`, which leaves NumPy's arrays as they are in a trace."""
    return rows if patterns.cell is None else rows[patterns.first]
