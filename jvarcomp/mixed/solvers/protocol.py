"""What the search and the inference ask of a solver. docs/methods.md defines the symbols.

A `Solver` is a prepared design. With one data set it gives a `Problem`, whose `Likelihood` is a
function of the components: each term's covariance matrix, and then the errors'.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array
from jvarcomp.core.pytree import Pytree
from jvarcomp.linalg.stacked import product


class Profiled(NamedTuple):
    """The log-likelihood at the best coefficients `b`, those, and their covariance `Phi`."""

    value: Array
    coefficients: Array
    covariance: Array


class Derivatives(NamedTuple):
    """The likelihood's derivatives along `k` directions, for `p` coefficients.

    Attributes:
        score: (k,).
        expected, observed: the two kinds of information, (k, k). A solver that `is_averaged`
            gives the average information for both.
        first: (k, p, p), `P_i = X' V^-1 V_i V^-1 X`.
        second: (k, k, p, p), `Q_ij = X' V^-1 V_i V^-1 V_j V^-1 X`, or None if not asked for.
        absorbed: (k,), whether the fixed effects take up all that a direction adds to `V`. It
            has a meaning only for a semidefinite direction.
    """

    profiled: Profiled
    score: Array
    expected: Array
    observed: Array
    first: Array
    second: Any
    absorbed: Array

    def along(self, jacobian: Array, bend: Array) -> "Derivatives":
        """The chain rule, to coordinates that move the directions by the rows of `jacobian`.

        `bend` is the sum of the score times the directions' second derivatives in them.
        """
        return self._replace(
            score=transform(jacobian, self.score),
            expected=transform_both(jacobian, self.expected),
            observed=transform_both(jacobian, self.observed) - bend,
            first=transform(jacobian, self.first),
            second=None if self.second is None else transform_both(jacobian, self.second),
        )


class Likelihood(Pytree):
    """One data set's log-likelihood, in the standard `Units` of its problem."""

    @property
    def errors_may_vanish(self) -> bool:
        """Whether `V` stays definite when the errors' covariance is singular."""
        return False

    def for_search(self) -> tuple[Self | None, Self]:
        """This likelihood with the average information, or None; and with both informations."""
        return None, self

    def profile(self, covs: Sequence[Array]) -> Profiled:
        """The value at these components. It is differentiable in them and in the data."""
        raise NotImplementedError

    def differentiate(
        self, covs: Sequence[Array], directions: Sequence[Array], second: bool = False
    ) -> Derivatives:
        """Along the `directions` of each component, (one or more, size, size), in their order."""
        raise NotImplementedError

    def scales(self, covs: Sequence[Array]) -> list[Array]:
        """For each component, a definite matrix at least as large, by which steps are whitened.

        For a term that is about the covariance of one level's least-squares estimate.
        """
        raise NotImplementedError


class Units(NamedTuple):
    """A change to standard units, in which no scale or offset of the data costs any digits.

    Attributes:
        forward, back: for each component, the map of its effects to those units, and its inverse.
        origin, coefficient_map: the flat coefficients are `origin + coefficient_map @ standard`.
        offset: what the change of units and the constants add to the log-likelihood.
    """

    forward: tuple[Array, ...]
    back: tuple[Array, ...]
    origin: Array
    coefficient_map: Array
    offset: Array

    def standardise(self, covs: Sequence[Array]) -> list[Array]:
        """The components, or stacks of their directions, in standard units."""
        return list(map(congruent, self.forward, covs))

    def restore(self, covs: Sequence[Array]) -> list[Array]:
        """The inverse of `standardise`."""
        return list(map(congruent, self.back, covs))

    def coefficients(self, standard: Array) -> Array:
        """The flat coefficients, from those of the likelihood."""
        return self.origin + (self.coefficient_map * standard[None]).sum(1)


class Problem:
    """One data set, reduced and standardised. Every `covs` here is in standard units."""

    likelihood: Likelihood
    units: Units

    def starts(self) -> list[list[Array]]:
        """Components from which to search, the most promising first. The errors' are definite."""
        raise NotImplementedError

    def is_valid(self, covs: Sequence[Array]) -> Array:
        """Whether the designs have full rank, and the errors are more than rounding error."""
        raise NotImplementedError

    def effects(self, covs: Sequence[Array]) -> list[Array]:
        """Each term's predicted effects, (levels, size), if the solver `predicts`."""
        raise NotImplementedError

    def effect_covariances(self, covs: Sequence[Array]) -> list[Array]:
        """Those of each level's prediction less its effect, (levels, size, size), likewise."""
        raise NotImplementedError


class Solver(Pytree):
    """A `MixedDesign`, prepared for one way of computing its likelihood. It starts under ML."""

    @property
    def predicts(self) -> bool:
        """Whether its problems give the terms' effects."""
        return False

    @property
    def takes_holes(self) -> bool:
        """Whether data may lack values that the design has, or give them other weights."""
        return False

    @property
    def needs_host(self) -> bool:
        """Whether it takes only plain NumPy arrays in float64, and so cannot be traced."""
        return False

    @property
    def is_averaged(self) -> bool:
        """Whether it has only the average information, and no `Q_ij`."""
        return False

    @property
    def draws_statistics(self) -> bool:
        """Whether it has `draw_statistics`."""
        return False

    def draw_statistics(self, key: Any, coefficients: Array, covs: Sequence[Array]) -> Any:
        """One data set's statistics, with no raw data, at flat coefficients and components."""
        raise NotImplementedError

    def restricting(self) -> Self:
        """The same under REML, with lme4's constant."""
        raise NotImplementedError

    def reduce(self, values: Array, observed: Any) -> Any:
        """The statistics that `problem` takes.

        Args:
            values: (rows, responses), with any number where a value is missing.
            observed: None for the design's own mask. If it `takes_holes`, 0 for a missing value
                and 1 for the others, or for one response any factor of the row's weight.
        """
        return values, observed

    def problem(self, statistics: Any, covs: Any = None, coefficients: Any = None) -> Problem:
        """The problem of one data set.

        Args:
            covs: the components at which it will be evaluated, if known. They may set the units.
            coefficients: flat values at which to hold those that are not integrated out. By
                default all are estimated.
        """
        raise NotImplementedError


def is_absorbed(left: Array, traces: Array) -> Array:
    """Whether what the fixed effects leave of each `tr(V^-1 V_i)` is rounding error."""
    return left < float(np.finfo(traces.dtype).eps) ** 0.75 * traces


def congruent(matrix: Array, cov: Array) -> Array:
    """`matrix cov matrix'`, exactly symmetric. `cov` may have leading axes."""
    matrix = matrix[(None,) * (cov.ndim - 2)]
    cov = product(product(matrix, cov), matrix.mT)
    return (cov + cov.mT) / 2


def transform(matrix: Array, array: Array) -> Array:
    """A matrix times the first axis of an array."""
    flat = product(matrix, array.reshape(len(array), -1))
    return flat.reshape(len(matrix), *array.shape[1:])


def transform_both(matrix: Array, array: Array) -> Array:
    """The same for its first two axes."""
    return transform(matrix, transform(matrix, array).swapaxes(0, 1)).swapaxes(0, 1)
