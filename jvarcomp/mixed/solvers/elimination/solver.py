"""The solver that integrates the terms out one after another."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, suited_to, xp
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.solvers.elimination.plan import Plan
from jvarcomp.mixed.solvers.elimination.problem import EliminationProblem
from jvarcomp.mixed.solvers.protocol import Problem, Solver


class Elimination(Solver):
    """It suits any design that is not too widely crossed, and takes traced designs and masks.

    Attributes:
        restricted: which coefficients are integrated out. They come first.
        shape: the matrix of which the errors' covariance is a multiple, or None if it is free.
            With one, their component is just the multiple, (1, 1).
        orthonormal: whether the restricted likelihood is the density of orthonormal contrasts,
            and not lme4's.
        relatives: for predictions, each term's relationships of all its individuals to its
            levels and to themselves, or None.
    """

    columns: Columns = leaf()
    plan: Plan = leaf()
    restricted: Array = leaf()
    shape: Any = leaf(default=None)
    orthonormal: bool = False
    relatives: Any = leaf(default=None)

    @classmethod
    def of(cls, design: MixedDesign, predicts: bool = False) -> Self:
        """If it `predicts`, it reaches the individuals of related terms that have no records."""
        columns, names = design.columns, [term.name for term in design.terms]
        marks = [term.relationship is not None or None for term in design.terms]
        plan = Plan.of(columns.codes, design.sizes[:-1], names, marks)
        plan.check_size(len(design.fixed), design.responses, design.coefficients)
        with suited_to(design):
            relatives = tuple(map(_reach, design.terms)) if predicts and any(marks) else None
        plan = plan.replace(related=design.related)
        return cls(columns, plan, np.zeros_like(columns.free), relatives=relatives)

    @property
    def predicts(self) -> bool:
        return self.relatives is not None or all(x is None for x in self.plan.related)

    @property
    def takes_holes(self) -> bool:
        return True

    def restricting(self) -> Self:
        return self.replace(restricted=self.columns.free)

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        fitted = self.columns.free if coefficients is None else self.restricted
        values, observed = statistics
        return EliminationProblem(self, values, observed, coefficients, fitted, covs)

    def with_shape(self, covs: Sequence[Array]) -> list[Array]:
        """The components, with the errors' as the covariance of a row."""
        if self.shape is None:
            return list(covs)
        return [*covs[:-1], covs[-1] * xp.asarray(self.shape, covs[-1].dtype)]


def _reach(term: Any) -> Any:
    """The relationships of all a term's individuals, to its levels and to themselves."""
    if (kin := term.relatives) is None:
        return None
    across = kin.among(np.arange(len(kin.matrix)), np.unique(term.levels))
    return across * kin.scale**0.5, kin.matrix.diagonal()
