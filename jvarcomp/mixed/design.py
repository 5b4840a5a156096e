"""The arrays that describe a mixed model, as a solver receives them."""

from typing import Any

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.terms import Term


class MixedDesign(Pytree):
    """`y = fixed @ coefficients + the terms' effects + errors`, with independent rows of errors.

    Its *components* are each term's covariance matrix and then the errors'. The data's covariance
    is linear in their entries, and a solver knows nothing more of them.

    Attributes:
        fixed: (rows, columns) for every response alike, or (rows, responses, coefficients).
        weights: (rows,) or None. A row's errors have their covariance over its weight.
        observed: a mask (rows, responses) of the values that the design has, or None for all.
    """

    fixed: Any = leaf()
    terms: tuple[Term, ...] = leaf()
    responses: int = 1
    weights: Any = leaf(default=None)
    observed: Any = None

    @property
    def sizes(self) -> list[int]:
        """The order of each component's matrix."""
        return [term.slopes * self.responses for term in self.terms] + [self.responses]
