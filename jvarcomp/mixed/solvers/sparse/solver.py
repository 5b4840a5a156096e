"""The sparse solver: which designs it takes, what they will cost, and what it refuses."""

import math
from typing import Any, Self

import numpy as np

from jvarcomp.core.pytree import leaf
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import MAX_ENTRIES, PatternError, check_size
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.mixed.solvers.protocol import Solver
from jvarcomp.mixed.solvers.sparse.equations import Equations, Levels
from jvarcomp.mixed.solvers.sparse.likelihood import MOST_DIRECTIONS
from jvarcomp.mixed.solvers.sparse.problem import SparseProblem

# Some 30 generations of selfing leave less Mendelian variance than this, and the inverse of the
# pedigree then swamps the data in the equations.
_LEAST_MENDELIAN = 1e-9
# Seconds, as the ordering's are: for an evaluation, and for each number in the rows' arrays.
_OVERHEAD, _ROW_ENTRY = 3e-3, 4e-8
# The two kinds of information and the `Q_ij` are found only if they take no more than this.
_MOST_SECONDS, _MOST_VARIATES = 5, 10**7


class Sparse(Solver):
    """Henderson's equations in float64 on the host. It cannot be traced."""

    design: MixedDesign = leaf()
    equations: Equations
    is_restricted: bool = False

    _options = frozenset({"is_restricted"})

    @staticmethod
    def applies(design: MixedDesign) -> bool:
        """Whether the design has terms, and their relationships are all pedigrees."""
        related = [x.relationship for x in design.terms if x.relationship is not None]
        return bool(design.terms) and all(
            isinstance(x, Pedigree) and x.mendelian_variances.min() > _LEAST_MENDELIAN
            for x in related
        )

    @classmethod
    def of(cls, design: MixedDesign) -> Self:
        """The solver of a design to which it `applies`, unless that is too large."""
        rows, responses = len(design.fixed), design.responses
        what = f"{rows:,} rows of {responses:,} responses, with their effects and covariances,"
        check_size(_row_entries(design), what)
        equations = Equations([Levels.of(x, pruned=True) for x in design.terms], responses)
        if not equations.ordering.fits:
            names = tuple(x.name for x in design.terms)
            raise PatternError(
                f"the levels of {', '.join(names)} are so interlinked that "
                f"{len(equations.ordering.rest) * responses:,} of their effects form one dense "
                f"system, which with the rest needs {equations.ordering.memory / 1e9:,.1f} GB. The "
                f"limit is {math.isqrt(MAX_ENTRIES):,} such effects: drop a term, merge levels, "
                "or fit fewer slopes, responses or generations",
                "size",
                terms=names,
            )
        return cls(design, equations)

    @property
    def seconds(self) -> float:
        """The predicted time of one evaluation of the likelihood with its derivatives."""
        return _OVERHEAD + self.equations.ordering.seconds + _ROW_ENTRY * _row_entries(self.design)

    @property
    def predicts(self) -> bool:
        return True

    @property
    def takes_holes(self) -> bool:
        return True

    @property
    def needs_host(self) -> bool:
        return True

    @property
    def is_averaged(self) -> bool:
        design, directions = self.design, _directions(self.design)
        variates = len(design.fixed) * design.responses * directions * (design.coefficients + 1)
        is_slow = directions > MOST_DIRECTIONS or directions * self.seconds > _MOST_SECONDS
        return is_slow or variates > _MOST_VARIATES

    def restricting(self) -> Self:
        return self.replace(is_restricted=True)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> SparseProblem:
        (values, observed), design = statistics, self.design
        weights = np.ones(values.shape)
        row_weights = None if design.weights is None else np.asarray(design.weights)[:, None]
        for factor in observed, design.observed, row_weights:
            if factor is not None:
                weights = weights * factor
        return SparseProblem(self, values, weights, None if self.is_restricted else coefficients)


def _directions(design: MixedDesign) -> int:
    """The most variances and covariances that the components can have."""
    *sizes, errors = design.sizes
    count = sum(x * (x + 1) // 2 for x in sizes)
    return count + (errors * (errors + 1) // 2 if design.error_levels is None else errors)


def _row_entries(design: MixedDesign) -> int:
    """The numbers in the rows' arrays: the fixed design, the working variates and the cliques."""
    columns = design.coefficients + 1 + _directions(design) + sum(design.sizes[:-1])
    slopes = sum(x.slopes for x in design.terms)
    return len(design.fixed) * (design.responses * columns + slopes**2 // 2)
