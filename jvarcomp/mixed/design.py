"""The arrays that describe a mixed model, as a solver receives them."""

import functools
import math
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import is_traced, suited_to
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.columns import Columns
from jvarcomp.mixed.levels import number
from jvarcomp.mixed.terms import Term


class MixedDesign(Pytree):
    """`y = fixed @ coefficients + the terms' effects + errors`.

    Its *components* are each term's covariance matrix and then the errors'. The data's covariance
    is linear in their entries, and a solver knows nothing more of them.

    Attributes:
        fixed: (rows, columns) for every response alike, or (rows, responses, coefficients).
        weights: (rows,) or None. A row's errors have their covariance over its weight.
        observed: a mask (rows, responses) of the values that the design has, or None for all.
        error_levels: (rows,) codes from zero, or None. With them there is one response, the errors'
            component is (levels, levels), and each row has its level's variance.
        error_subjects: (rows,) codes, or None for independent errors. A subject's rows have
            different levels, and the covariances of those.
        error_times: (rows,) or None. With them the `error_levels` are the subjects' arms, and each
            arm's block of the component is the covariance of two errors a unit of time apart.
    """

    fixed: Any = leaf()
    terms: tuple[Term, ...] = leaf()
    responses: int = 1
    weights: Any = leaf(default=None)
    observed: Any = None
    error_levels: Any = None
    error_subjects: Any = None
    error_times: Any = None

    @property
    def sizes(self) -> list[int]:
        """The order of each component's matrix."""
        errors = self.responses
        if self.error_levels is not None:
            errors = int(self.error_levels.max()) + 1
        errors *= 1 if self.error_times is None else 2
        return [term.slopes * self.responses for term in self.terms] + [errors]

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        return self.fixed.shape[2:] or (self.fixed.shape[1], self.responses)

    @property
    def coefficients(self) -> int:
        """Their number."""
        return math.prod(self.coefficient_shape)

    @property
    def has_counts(self) -> bool:
        """Whether some term has a `count`, and so may have absent or traced levels."""
        return any(term.count is not None for term in self.terms)

    @property
    def has_traced_levels(self) -> bool:
        return is_traced([term.levels for term in self.terms])

    @functools.cached_property
    def with_visit_term(self) -> "MixedDesign":
        """With `error_levels`, the design in which a last term has an effect for each of them."""
        rows, codes = len(self.fixed), self.error_levels
        indicators = (codes[:, None] == np.arange(self.sizes[-1])).astype(float)
        if self.weights is not None:
            indicators = indicators / self.weights[:, None] ** 0.5
        subjects = np.arange(rows) if self.error_subjects is None else self.error_subjects
        terms = (*self.terms, Term("the errors", subjects, indicators))
        return MixedDesign(self.fixed, terms, 1, self.weights, self.observed)

    @functools.cached_property
    def columns(self) -> Columns:
        """With the levels numbered in sorted order.

        A related term's slopes carry the root of its matrix's scale, which `related` lacks.
        """
        rows, slopes = len(self.fixed), []
        with suited_to(self):
            for term in self.terms:
                own = term.design
                if term.relatives:
                    own = term.relatives.scale**0.5 * (np.ones((rows, 1)) if own is None else own)
                slopes.append(own)
        codes = [number(term.levels) for term in self.terms]
        return Columns.of(self.fixed, codes, slopes, self.responses, self.weights, self.observed)

    @functools.cached_property
    def related(self) -> tuple[Any, ...]:
        """For each term, the dense relationships among its levels over their scale, or None."""
        with suited_to(self):
            return tuple(
                term.relatives and term.relatives.among(*[np.unique(term.levels)] * 2)
                for term in self.terms
            )
