"""The sizes of a one-way model, and its two strata."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.core.provenance import Provenance, statistics
from jvarcomp.core.pytree import leaf, number, sampler, size, structure
from jvarcomp.linalg import cholesky, log_det, trace, whiten
from jvarcomp.models.shared import strata
from jvarcomp.sampling import variates


class OneWayParams(NamedTuple):
    """The parameters of `OneWay`.

    Attributes:
        mean: (responses,).
        effect_cov: the covariance of a group's effect, (responses, responses).
        error_cov: that of the errors, (responses, responses).
    """

    mean: Any
    effect_cov: Any
    error_cov: Any


@statistics
class OneWayStats(NamedTuple):
    """The sufficient statistics of `OneWay`.

    Attributes:
        mean: the grand mean, (responses,).
        between, within: sums of squares and products, each (responses, responses).
    """

    mean: Array
    between: Array
    within: Array


class OneWayDesign(Model):
    """The arguments of `OneWay`, and all that follows from them alone."""

    groups: int = size()
    replicates: int = size()
    responses: int = 1
    rank: int | None = None
    errors: str = "free"
    method: str = "ml"
    error_shape: Any = leaf(default=None)

    _options = frozenset({"rank", "errors", "method"})

    def __post_init__(self) -> None:
        self._set(
            groups=checks.count("groups", self.groups, 1),
            replicates=checks.count("replicates", self.replicates, 1),
            responses=checks.count("responses", self.responses, 1),
        )
        checks.choice("errors", self.errors, ("free", "spherical"))
        checks.choice("method", self.method, ("ml", "reml"))
        if self.error_shape is not None:
            if self.errors != "spherical":
                raise Refusal('error_shape fixes the errors up to scale: set errors="spherical"')
            self._set(error_shape=checks.definite("error_shape", self.error_shape, self.responses))
        if self.rank is not None:
            why = "it cannot exceed the number of responses"
            self._set(rank=checks.count("rank", self.rank, 0, self.responses, why))

    @structure
    def shortfall(self) -> str:
        if self.groups < 2:
            return "groups must be at least 2 for a fit, not 1"
        if self.errors == "free" and self.error_df < self.responses:
            return (
                f"a free error covariance of {self.responses} responses needs at least "
                f"{self.responses} error degrees of freedom, and {self.groups} groups of "
                f"{self.replicates} have {self.error_df}: add groups or replicates, use fewer "
                'responses, or set errors to "spherical"'
            )
        if self.rank_bound > self.largest_rank:
            return (
                f"rank must be between 0 and {self.largest_rank}, not {self.rank}: with one "
                "replicate it must be below the responses and below groups - 1"
            )
        return ""

    @property
    def error_df(self) -> int:
        """The degrees of freedom within groups."""
        return self.groups * (self.replicates - 1)

    @structure
    def largest_rank(self) -> int:
        """The largest bound under which the parameters are identified."""
        if self.replicates > 1:
            return self.responses
        return max(0, min(self.responses - 1, self.groups - 2))

    @property
    def rank_bound(self) -> int:
        """`rank`, or else the largest that can be estimated."""
        return self.largest_rank if self.rank is None else self.rank

    @property
    def between_weight(self) -> int:
        """ML and REML differ only in this weight, and in a constant."""
        return self.groups - (self.method == "reml")

    @functools.cached_property
    def provenance(self) -> Provenance:
        return Provenance((self.groups, self.replicates))

    @sampler
    def _variates(self) -> variates.Plan:
        return variates.plan(
            variates.normal(self.responses, 1),
            variates.bartlett(self.groups - 1, self.responses),
            variates.bartlett(self.error_df, self.responses),
        )

    @number
    def _log_rows(self) -> float:
        return math.log(self.groups * self.replicates)

    @property
    def _constant(self) -> float:
        """REML's term for the mean, in lme4's convention."""
        return -self.responses / 2 * self._log_rows if self.method == "reml" else 0.0


def check(model: OneWayDesign, kind: type, value: Any) -> Any:
    """Parameters or statistics, which have the same shapes."""
    count = model.responses
    return checks.arrays(kind, value, (count,), (count, count), (count, count))


def error_shape(model: OneWayDesign, dtype: Any = float) -> Array:
    shape = np.eye(model.responses) if model.error_shape is None else model.error_shape
    return xp.asarray(shape, dtype)


def error_squares(model: OneWayDesign, scatter: Array) -> Array:
    """The trace in the metric of the errors' shape."""
    if model.error_shape is not None:
        scatter = whiten(cholesky(error_shape(model, scatter.dtype)), scatter)
    return trace(scatter)


def maximise(model: OneWayDesign, stats: OneWayStats) -> strata.Maximum:
    checks.require_fit(model)
    _, between, within = stats
    weight, df, rank = model.between_weight, model.error_df, model.rank_bound
    if model.errors == "free":
        return strata.maximise_ordered(between, within, weight, df, rank)
    shape, residual = error_shape(model, between.dtype), error_squares(model, within)
    best = strata.maximise_spherical(between, residual, weight, model.responses * df, rank, shape)
    return best._replace(loglik=best.loglik - df / 2 * log_det(cholesky(shape)))
