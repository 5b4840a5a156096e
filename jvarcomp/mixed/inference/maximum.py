"""A mixed model's likelihood around its maximum, from which its tests and intervals follow."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, on_jax, on_numpy, vmap
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.core.contract import Fit
from jvarcomp.core.pytree import Carrying, twins
from jvarcomp.mixed.estimator import Estimator, Expansion
from jvarcomp.mixed.inference.balance import Balance
from jvarcomp.mixed.uncertainty import Uncertainty

# Kenward and Roger's second derivatives have the square of coordinates times coefficients as
# entries. This many take 130 MB.
_MOST_FOR_INFLATION = 4000


class Reduced(NamedTuple):
    """One data set as a solver's `statistics`, with no rows.

    The `estimator` that takes them is the model's `batch_estimator`, unless one is given: for a
    data set that lacks some of the design's rows, and so has none of its exact tests.
    """

    statistics: Any
    estimator: Any = None


class Maximum:
    """A `Mixed`, its data and its fit. The data are reduced once, for every refit and expansion.

    For one data set it is pure `xp`, and so can be built under `vmap` and `jit`. It also takes a
    NumPy batch, in which `stats`, `fit` and every result have a leading axis.

    Args:
        stats: `MixedStats`, or one data set `Reduced`.
        balance: the design's, if it is shared with other fits.
        many: the data are a large batch on NumPy, for which another solver may be faster.
    """

    def __init__(
        self, model: Any, stats: Any, fit: Any, balance: Balance | None = None, many: bool = False
    ) -> None:
        self.model, self.stats, self.fit, self.many = model, stats, fit, many
        self.is_batch = np.ndim(getattr(stats, "values", ())) == 3
        self._balance = balance
        self._reduced: Any = None
        self._namespace = on_jax if is_traced(model, stats, fit) else on_numpy

    @classmethod
    def of(cls, model: Any, stats: Any, balance: Balance | None = None, many: bool = False) -> Self:
        """Fit the model to these data."""
        maximum = cls(model, stats, None, balance, many)
        maximum.fit = maximum._search(maximum.estimator)
        return maximum

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A function of one fit's arrays, applied to each member if this is a batch."""
        with self._namespace():
            return (vmap(function) if self.is_batch else function)(*arguments)

    @property
    def balance(self) -> Balance:
        """What is exact in the design, with the values that are observed."""
        if self._balance is None:
            observed = getattr(self.stats, "observed", None)
            if self.is_batch and observed is not None:
                if (observed != observed[0]).any():
                    raise ValueError("these fits have different rows, and so share no exact tests")
                observed = observed[0]
            self._balance = Balance(self.model, observed)
        return self._balance

    @property
    def estimator(self) -> Estimator:
        return self._reduce().estimator

    @property
    def components(self) -> list[Array]:
        """The fitted covariances, in the order of the model's `names`."""
        return [self.fit.params.components[name] for name in self.model.names]

    @property
    def restricted(self) -> "Maximum":
        """The maximum of the restricted likelihood."""
        # Were it to keep itself, a batch's arrays would wait for the garbage collector.
        return self if self.model.method == "reml" else self._under_reml

    @property
    def has_inflation(self) -> bool:
        """Whether Kenward and Roger's second derivatives can be had, and are few enough."""
        size = len(self.estimator.owners) * self.model.design.coefficients
        is_averaged = self.estimator.solver.is_averaged
        return self.model.method == "reml" and size <= _MOST_FOR_INFLATION and not is_averaged

    @functools.cached_property
    def expansion(self) -> Expansion:
        """The likelihood to second order, in well-conditioned coordinates."""
        return self.expand(self.components)

    def inflated_expansion(self) -> Expansion:
        """The same with Kenward and Roger's terms. Ask for it first, and it serves for both."""
        if getattr(vars(self).get("expansion"), "inflation", None) is None:
            self.expansion = self.expand(self.components, inflation=True)
        return self.expansion

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """The fit in those coordinates, and their covariance by each kind of information."""
        expansion = self.expansion._replace(slopes=None, inflation=None)
        return self.map(self.estimator.uncertainty, self.components, self.fit.rank, expansion)

    @functools.cached_property
    def step(self) -> Array:
        """A step of Fisher scoring that ignores the boundary.

        In a balanced design it leads to the analysis of variance's estimates.
        """
        return self.map(lambda x, y: x @ y, self.uncertainty.expected, self.expansion.score)

    def expand(self, components: list[Array], inflation: bool = False) -> Expansion:
        """The `expansion` at any components."""
        statistics, estimator = self._reduce()
        # With no fixed effects, the estimator still has one column, of zeros.
        own = slice(self.model.design.coefficients)

        def expand(components: list[Array]) -> Expansion:
            found = estimator.expand(components, statistics, True, inflation)
            return found._replace(
                coefficients=found.coefficients[own],
                covariance=found.covariance[own, own],
                slopes=found.slopes[:, own, own],
                inflation=found.inflation[:, :, own, own] if inflation else None,
            )

        return self.map(expand, components)

    def moved(self, components: Mapping[str, Array]) -> "Maximum":
        """The likelihood around other values of some components, as if the fit had those."""
        params = self.fit.params._replace(components={**self.fit.params.components, **components})
        return self._with(self.model, self.fit._replace(params=params), self._reduce())

    def refit(self, null: Any) -> Fit:
        """The fit of a smaller model: a `Mixed`, or this one with an array of lower rank bounds."""
        if not hasattr(null, "terms"):
            return self._search(self.estimator.replace(bounds=null), self._start(self.model))
        other = Maximum(null, self.stats, None, many=self.many)
        return other._search(other.estimator, self._start(null))

    def take(self, members: Any) -> "Maximum":
        """Some members of a batch, or with an integer one, and what has been computed for them."""
        computed = {x: vars(self)[x] for x in ("expansion", "uncertainty") if x in vars(self)}
        stats, fit, computed = jax.tree.map(lambda x: x[members], (self.stats, self.fit, computed))
        taken = Maximum(self.model, stats, fit, self._balance, self.many)
        statistics, estimator = self._reduce()
        taken._reduced = Reduced(member(statistics, members), estimator)
        vars(taken).update(computed)
        if "_under_reml" in vars(self):
            taken._under_reml = self._under_reml.take(members)
        return taken

    @functools.cached_property
    def _under_reml(self) -> "Maximum":
        statistics, estimator = self._reduce()
        reml = self.model.replace(method="reml")
        twin = self._with(reml, None, Reduced(statistics, estimator.restricting()))
        twin.fit = twin._search(twin.estimator, self._start(reml))
        return twin

    def _with(self, model: Any, fit: Any, reduced: Reduced) -> "Maximum":
        other = Maximum(model, self.stats, fit, self._balance, self.many)
        other._reduced = reduced
        return other

    def _reduce(self) -> Reduced:
        """The statistics and their estimator. In a batch they stay as `vmap` holds them."""

        def prepare(stats: Any) -> None:
            estimator, statistics = self.model.prepare(stats, self.many)
            self._reduced = Reduced(statistics, estimator)

        if self._reduced is None and isinstance(self.stats, Reduced):
            # With what grows with the sample left out, one compiled search serves every size.
            own = twins(self.model.batch_estimator, Carrying.NUMBERS)
            estimator = self.stats.estimator or own
            self._reduced = self.stats._replace(estimator=estimator)
        elif self._reduced is None:
            self.map(prepare, self.stats)
        return self._reduced

    def _search(self, estimator: Estimator, start: list[Array] | None = None) -> Fit:
        statistics = self._reduce().statistics

        def search(start: Any, _: Any) -> Fit:
            fit = estimator.fit(statistics, start)
            return fit._replace(params=self.model.pack(*fit.params))

        # The last argument only tells `vmap` how many members there are.
        return self.map(search, start, np.zeros(len(self.stats.values)) if self.is_batch else None)

    def _start(self, model: Any) -> list[Array] | None:
        """This fit as the start for a like model, where each step of a search is costly."""
        if not self.estimator.solver.needs_host:
            return None
        start = [self.fit.params.components[name] for name in model.names]
        has_same_sizes = [x.shape[-1] for x in start] == [x.dimension for x in model.structures]
        return start if has_same_sizes else None


def member(tree: Any, index: Any) -> Any:
    """One member of each `Batch` in a pytree, or with an array of indices a smaller batch."""

    def take(x: Any) -> Any:
        if not isinstance(x, Batch):
            return x
        return Batch(x.values[..., index]) if np.ndim(index) else x.values[..., index]

    return jax.tree.map(take, tree)


def draw(model: Any, key: Array, params: Any, rows: bool = False) -> Any:
    """One data set for a `Maximum`: `Reduced` if the solver can draw that, unless `rows`."""
    solver = model.batch_estimator.solver
    if rows or not solver.draws_statistics:
        return model.sample_stats(key, params)._replace(observed=None)
    return Reduced(solver.draw_statistics(key, *model.unpack(params)))
