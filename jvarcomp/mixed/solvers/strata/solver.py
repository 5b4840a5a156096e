"""The strata solver: a design with repetition in it, as copies of a few small blocks."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, on_numpy, xp
from jvarcomp.core.compilation import compiled
from jvarcomp.core.pytree import leaf, size, with_options
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import factorise_part, pick
from jvarcomp.mixed.columns import Basis
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import number
from jvarcomp.mixed.solvers.protocol import Solver, congruent
from jvarcomp.mixed.solvers.strata import repetition
from jvarcomp.mixed.solvers.strata.decomposition import decompose, grouped
from jvarcomp.mixed.solvers.strata.draws import draw_copies
from jvarcomp.mixed.solvers.strata.layout import Layout, Slopes, lay_out
from jvarcomp.mixed.solvers.strata.likelihood import join_rows
from jvarcomp.mixed.solvers.strata.problem import StrataProblem
from jvarcomp.mixed.solvers.strata.reduction import Reduction, Statistics

# With no stratum of errors alone, this share of each term's variance stands in for their scale.
_FLOOR = 0.01


class Strata(Solver):
    """Only the `reduction` and the `kinds` grow with the sample, and a fit needs neither.

    Attributes:
        restricted: (p,), which coefficients are integrated out.
        kinds: (rows,), the kind of each row's independent unit, if they were asked for and there
            are several units. Units of one kind have the same fixed and random design.
        units: (kinds,), the number of units of each kind, or None likewise.
    """

    layout: Layout = leaf()
    restricted: Any = leaf()
    reduction: Reduction = size(array=True)
    kinds: Any = size(array=True, default=None)
    units: Any = leaf(default=None)

    _options = frozenset({"restricted"})

    @classmethod
    def of(cls, design: MixedDesign, by_kind: bool = False) -> Self:
        """The strata of a design that is not traced and has no relationships, at any cost.

        Args:
            by_kind: keep the kinds of unit apart, as `with_counts` needs.
        """
        return cls.pooled(design, repetition.pool_levels(design), by_kind)

    @classmethod
    def pooled(cls, design: MixedDesign, pooling: repetition.Pooling, by_kind: bool) -> Self:
        """The same, once its exchangeable levels have been pooled."""
        rows, patterns = pooling.before, pooling.patterns
        bases = [_orthonormal(x) for x in rows.slopes]
        rotation, stacks = decompose(pooling, len(design.fixed), [x.back for x in bases])
        has_errors_alone = any(not any(x.any() for x in stack.designs) for stack in stacks)
        slopes = [
            Slopes(
                basis.forward,
                basis.back,
                basis.independent.all(),
                (levels.max() + 1) / len(levels),
                None if has_errors_alone else np.float64(_FLOOR),
            )
            for basis, levels in zip(bases, rows.levels, strict=True)
        ]
        kinds, units = _kinds(design, rows) if by_kind else (None, None)
        layout, reduction = lay_out(design, slopes, rotation, grouped(stacks), patterns, kinds)
        return cls(layout, layout.columns.latent, reduction, kinds, units)

    @property
    def count(self) -> int:
        """The number of strata."""
        return sum(len(x.counts) for x in self.layout.groups)

    @property
    def draws_statistics(self) -> bool:
        return True

    def restricting(self) -> Self:
        return self.replace(restricted=self.layout.columns.free)

    @compiled
    def reduce(self, values: Array, observed: Any) -> Statistics:
        return self.reduction.reduce(values, observed)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> StrataProblem:
        return StrataProblem(self.layout, self.restricted, statistics, coefficients)

    def draw_statistics(self, key: Any, coefficients: Array, covs: Sequence[Array]) -> Statistics:
        """One data set's statistics, at flat coefficients and components that make `V` definite.

        They have the law of `reduce` of raw data, but for their origin and unit.
        """
        layout, dtype, responses = self.layout, covs[-1].dtype, len(covs[-1])
        plain = map(congruent, layout.maps(np.ones(responses, dtype))[0], covs)
        variances = sum(stacked.diagonals(x[None]).reshape(-1, responses).sum(0) for x in plain)
        unit = variances**0.5
        standard = list(map(congruent, layout.maps(unit)[0], covs))
        origin = layout.columns.orthonormal(xp.asarray(coefficients, dtype))
        exact = np.zeros(responses, dtype)
        return Statistics(origin, unit, exact, *draw_copies(key, layout.groups, standard))

    def with_counts(self, counts: Array) -> Self:
        """The strata of a design with so many units of each kind, (kinds,). It cannot `reduce`.

        The counts may be traced or zero. Only a draw needs them to be whole numbers.
        """
        layout, ratios, groups = self.layout, counts / xp.asarray(self.units), []
        for group in layout.groups:
            own = pick(ratios, xp.maximum(group.kind, 0))
            changed = group._replace(
                fixed=group.fixed * own[:, None, None] ** 0.5,
                kind=xp.where(own > 0, group.kind, -1),
                counts=group.counts * ratios[None],
            )
            groups.append(changed)
        fixed, columns = join_rows([x.fixed for x in groups]), layout.columns
        pivots = factorise_part(fixed.T @ fixed, xp.asarray(columns.free))[0]
        has_rank = (pivots**2 > float(np.finfo(pivots.dtype).eps) ** 0.75 * ratios.max()).all()
        layout = layout.replace(
            groups=tuple(groups),
            columns=columns._replace(independent=columns.independent & has_rank),
            value_counts=layout.value_counts * ratios[:, None],
            log_roots=layout.log_roots * ratios,
        )
        return with_options(self, layout=layout, reduction=None, kinds=None, units=None)


def _orthonormal(slopes: np.ndarray) -> Basis:
    """The maps to slopes with a mean square of one."""
    with on_numpy():
        basis = Basis.of(slopes, np.full((1, 1), len(slopes) ** -0.5))
    if basis.independent.all():
        return basis
    identity = np.eye(slopes.shape[1])  # Every fit is degenerate, and any finite maps will do.
    return basis._replace(forward=identity, back=identity)


def _kinds(design: MixedDesign, rows: repetition.Rows) -> tuple[Any, Any]:
    """The `kinds` and `units` of `Strata`."""
    unit = repetition.units(rows)
    if not unit.any():
        return None, None
    fixed = np.asarray(design.fixed, float).reshape(len(design.fixed), -1)
    fixed = np.hstack([fixed, repetition.weight_roots(design)])[rows.places]
    # The fixed design is compared as the slopes of a term with no levels.
    whole = rows._replace(
        levels=[*rows.levels, np.full(len(unit), -1)], slopes=[*rows.slopes, fixed]
    )
    kinds = np.zeros(len(design.fixed), int)
    kinds[rows.places] = own = number(unit[repetition.equal_units(whole, unit)])
    return kinds, np.bincount(own, unit == np.arange(len(unit)))
