"""What a model and a test must offer. Everything above the models is written against this."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jvarcomp.core.provenance import UNKNOWN, Provenance
from jvarcomp.core.pytree import Pytree, leaf, structure


class Status(enum.IntEnum):
    """How a fit ended. An estimate on the boundary is a valid answer."""

    INTERIOR = 0
    BOUNDARY = 1
    DEGENERATE = 2
    NOT_CONVERGED = 3


class Fit(NamedTuple):
    """What a model's `fit` returns. A degenerate fit holds NaN.

    Attributes:
        params: the estimate, in the model's own parameter type.
        loglik: its log-likelihood, a scalar.
        rank: the rank that it reached, as the model's `fit` describes.
        status: a `Status`, as an integer.
    """

    params: Any
    loglik: Array
    rank: Array
    status: Array


def _missing(owner: Any, name: str) -> NotImplementedError:
    base = Model if isinstance(owner, Model) else HypothesisTest
    return NotImplementedError(
        f"{type(owner).__name__} needs its own `{name}` for this. {getattr(base, name).__doc__}"
    )


class Model(Pytree):
    """A design, with five pure functions that meet at its sufficient statistics."""

    def sample(self, key: Array, params: Any) -> Array:
        """Raw data, from a random key and parameters. Covariances may be singular or zero."""
        raise _missing(self, "sample")

    def reduce(self, data: Array) -> Any:
        """The sufficient statistics of raw data, as a pytree of arrays."""
        raise _missing(self, "reduce")

    def sample_stats(self, key: Array, params: Any) -> Any:
        """Statistics with the law of `reduce(sample(key, params))`."""
        return self.reduce(self.sample(key, params))

    def loglik(self, params: Any, stats: Any) -> Array:
        """The log-likelihood under the model's `method`, with all its constants."""
        raise _missing(self, "loglik")

    def pointwise_loglik(self, params: Any, data: Array) -> Array:
        """A vector with a term of `loglik` for each independent group or subject of raw data."""
        raise _missing(self, "pointwise_loglik")

    def fit(self, stats: Any) -> Fit:
        """The maximum of `loglik` given the statistics, as a `Fit`."""
        raise _missing(self, "fit")

    def space(self) -> Any:
        """The parameters' pytree, with a `Domain` for each array."""
        raise _missing(self, "space")

    def guess(self, stats: Any) -> Any:
        """Crude parameters on the data's scale, with definite covariances, not using `fit`."""
        raise _missing(self, "guess")

    @structure
    def shortfall(self) -> str:
        """Why the design is too small to be fitted, or nothing. `loglik` works all the same."""
        return ""

    @property
    def provenance(self) -> Provenance:
        """What `reduce` depends on. Statistics that remember another design are refused."""
        return UNKNOWN

    def as_ml(self) -> Self:
        """This model under full ML, whose likelihood depends on the means. Itself, if it is."""
        return self if getattr(self, "method", "ml") == "ml" else self.replace(method="ml")


class Simulated(Pytree):
    """A null law known by simulation: `draw`, a `jax.tree_util.Partial`, maps a key to a value."""

    draw: Callable[[Array], Array] = leaf()


class Bootstrap(Pytree):
    """A null law that depends on the parameters, and so is simulated from the null fit."""


class Conditional(Pytree):
    """The null law of a rank test, given the largest roots of one Wishart matrix in another.

    `roots` maps statistics to all those roots, descending. The null hypothesis grants the first
    `granted`, and `statistic` maps the others to the test's statistic. `df` has the degrees of
    freedom of the two matrices, which have `size` rows.
    """

    roots: Callable[[Any], Array] = leaf()
    statistic: Callable[[Array], Array] = leaf()
    granted: int
    size: int
    df: tuple[int, int]


class Assessment(NamedTuple):
    """One data set's `statistic`, its `pvalue`, and the model's `fit` from which they came."""

    statistic: Array
    pvalue: Array
    fit: Fit


class Estimated(Pytree):
    """A null law that each data set estimates for itself, as it does Satterthwaite's df.

    `assess`, a `jax.tree_util.Partial`, maps statistics to an `Assessment`.
    """

    assess: Callable[[Any], Assessment] = leaf()


class HypothesisTest(Pytree):
    """A statistic of `model`'s sufficient statistics, whose large values reject `null`."""

    model: Any = leaf()

    @property
    def name(self) -> str:
        """The hypotheses, in a few words."""
        raise _missing(self, "name")

    @property
    def null(self) -> Model:
        """The model under the null hypothesis. It has the same statistics as `model`."""
        raise _missing(self, "null")

    @property
    def provenance(self) -> Provenance:
        return getattr(self.model, "provenance", UNKNOWN)

    def statistic(self, stats: Any) -> Array:
        """Minus twice the log likelihood ratio, unless the test says otherwise."""
        return 2 * (self.model.fit(stats).loglik - self.null.fit(stats).loglik).clip(0)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, the default first.

        Each is a `laws.Law`, `Simulated`, `Conditional`, `Estimated` or `Bootstrap`.
        """
        return {"bootstrap": Bootstrap()}

    def conditional_law(self) -> Conditional | Simulated | None:
        """The law "conditional", if this tests a rank on two strata with free errors.

        A null rank of 0 grants no roots. This is then the `Simulated` law, and `laws` omits it.
        """
        return None

    def null_params(self) -> Any:
        """Parameters of `null` at which to simulate when none are given."""
        return jax.tree.map(lambda domain: domain.standard(), self.null.space())

    def draw_stats(self, key: Array, params: Any) -> Any:
        """Statistics from `model`. A test that takes smaller ones than the model's draws those."""
        return self.model.sample_stats(key, params)

    def fit_alternative(self, stats: Any) -> Fit:
        """The fit of `model`, to its own statistics or to those of `draw_stats`."""
        return self.model.fit(stats)

    def replicate(self, params: Any, key: Array) -> Array:
        """The statistic of one data set drawn from `null`."""
        return self.statistic(self.null.sample_stats(key, params))

    def pivotal_law(self, params: Any = None) -> Simulated:
        """The law under `null` at `params`: exact if the statistic's law is free of them."""
        return Simulated(jax.tree_util.Partial(_replicate, self, params))


def _replicate(test: HypothesisTest, params: Any, key: Array) -> Array:
    return test.replicate(test.null_params() if params is None else params, key)
