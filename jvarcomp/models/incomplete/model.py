"""A model of which only some cells are observed, on the contract."""

import dataclasses
import functools
import hashlib
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, is_traced, on_numpy, put, suited_to, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays, direct
from jvarcomp.core.contract import Fit, Model, Status
from jvarcomp.core.provenance import Provenance, is_foreign, marked, statistics
from jvarcomp.core.pytree import derived, leaf, with_options
from jvarcomp.linalg import matmul
from jvarcomp.linalg.stacked import pick
from jvarcomp.mixed import PatternError
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.model import Data
from jvarcomp.mixed.solvers.elimination.pointwise import IndependentUnits
from jvarcomp.models.growth import GrowthCurve
from jvarcomp.models.incomplete import adapters, observed
from jvarcomp.models.incomplete.arrangement import Arrangement
from jvarcomp.models.incomplete.description import Description
from jvarcomp.models.incomplete.hypotheses import LikelihoodRatio
from jvarcomp.models.incomplete.parameters import Translation, count_means
from jvarcomp.models.multiway import MultiWay
from jvarcomp.models.twoway import TwoWay


@statistics
class IncompleteStats(NamedTuple):
    """The observed values, as one vector in the order of `padded[observed]`.

    If the pattern may vary it has every cell, with NaN for those that are missing.
    """

    values: Array


class Incomplete(Model):
    """The exact likelihood of the observed cells of a `model`, with that model's parameters.

    Each of the model's tests, such as `rank_test` or `group_test`, is here too, as a
    likelihood ratio whose law is a parametric bootstrap on the same cells.

    Args:
        model: a `OneWay`, `Profile`, `GrowthCurve`, `TwoWay` or `MultiWay`.
        observed: a boolean mask, for data that is the model's padded array; or a tuple of index
            arrays, for data that is just `padded[observed]`. Either may leave off the last axes.
            With None, each data set lacks the cells where it is NaN. Then, or if the mask is
            traced, one compilation serves every pattern, and a bad one gives a degenerate fit.
        drop_aliased: hold at zero the fixed effects that the cells cannot identify, as when an
            interaction has an empty cell, and do not refuse them. `aliased` names them.

    >>> import numpy as np, jvarcomp as jv
    >>> data = np.array([[1, 3, 2], [6, 5, np.nan], [9, np.nan, np.nan]])[..., None]
    >>> model = jv.Incomplete(jv.OneWay(3, 3), ~np.isnan(data))
    >>> print(f"{model.fit(model.reduce(data)).params.error_cov[0, 0]:.3f}")
    0.838
    """

    model: Any = leaf()
    observed: Any = None
    drop_aliased: bool = False
    # A traced mask, of the data's shape. The others are static, and are set when it is built.
    traced_mask: Any = leaf(init=False, repr=False, default=None)
    _axes: tuple[tuple[str, int], ...] = dataclasses.field(init=False, repr=False)
    _cells: bytes = dataclasses.field(init=False, repr=False)
    component_names: tuple[str, ...] = dataclasses.field(init=False, repr=False)
    mean_order: tuple[int, ...] = dataclasses.field(init=False, repr=False)
    _aliased: tuple[int, ...] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        axes = adapters.axes(self.model)
        given: Any = None if self.observed is None else observed.read(self.observed, axes)
        self._set(_axes=tuple(axes.items()), observed=None if is_traced(given) else given)
        if is_traced(given):
            whole = given.reshape(given.shape + (1,) * (len(axes) - given.ndim))
            self._set(traced_mask=xp.broadcast_to(whole, self.shape))
        self._set(_cells=hashlib.sha256(np.array(self._places, np.int64).tobytes()).digest())
        self._prepare(count_means(self.model))

    def _prepare(self, room: int) -> None:
        """Arrange the work, with `room` for as many fixed effects as a larger model has."""
        described, count = self._described, count_means(self.model)
        later = np.ones(max(room, count, 1), bool)
        later[:count] = ~np.asarray(described.restricted)
        order = np.argsort(later, kind="stable")
        names = (*(x.name for x in described.terms), described.errors)
        self._set(component_names=names, mean_order=tuple(order.tolist()), _aliased=())
        # A model that is too small to fit even when complete still has a likelihood.
        if self.observed is None or is_traced(self.model) or self.shortfall:
            return
        with on_numpy():
            error = self.arrangement.unidentified(described)
        if error and (
            error.kind != "component"
            or not self.arrangement.solver.columns.bases[-1].independent.all()
        ):
            raise error
        if len(aliased := np.sort(order[~self.arrangement.solver.columns.bases[0].independent])):
            self._set(_aliased=tuple(aliased.tolist()))
            del self.__dict__["arrangement"]
        if self._aliased and not self.drop_aliased:
            names = tuple(adapters.empty_cells(self.model, self._places)) or self.aliased
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            raise PatternError(
                f"the observed values cannot identify {listed}: observe the groups, occasions or "
                "cells that are empty, simplify the means, "
                "or set drop_aliased to hold such effects at zero",
                "fixed",
                terms=names,
            )
        if error:
            raise error

    @property
    def method(self) -> str:
        return self.model.method

    @property
    def shortfall(self) -> str:
        return self.model.shortfall

    @property
    def provenance(self) -> Provenance:
        return Provenance(self._cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        if isinstance(self.observed, tuple):
            return (len(self.observed[0]), *self._padded[len(self.observed) :])
        return self._padded

    @property
    def aliased(self) -> tuple[str, ...]:
        """The fixed effects that are held at zero, named as in `information`."""
        labels = self.translation.labels()
        return tuple(labels[i] for i in self._aliased)

    @property
    def levels(self) -> dict[str, tuple[np.ndarray, ...]]:
        """For each random term of a `MultiWay`, its observed levels: indices on its factors."""
        return {x: y.labels for x, y in zip(self.model.random, self._described.terms, strict=True)}

    def replace(self, **changes: Any) -> Self:
        return super().replace(
            **({} if self.traced_mask is None else {"observed": self.traced_mask}) | changes
        )

    def as_ml(self) -> Self:
        if self.method == "ml":
            return self
        arrangement = with_options(self.arrangement, estimator=self.arrangement.ml)
        twin = with_options(self, model=self.model.as_ml(), arrangement=arrangement)
        twin.__dict__.pop("_described", None)
        return twin

    def sample(self, key: Array, params: Any) -> Array:
        """Raw data, with NaN in any cells that are not observed."""
        (values,) = self.sample_stats(key, params)
        if self._positions is not None:
            with suited_to(self._positions):
                sources = put(
                    np.full(math.prod(self.shape), -1), self._positions, np.arange(len(values))
                )
                seen, sources = sources >= 0, sources.clip(0)
            values = xp.where(seen, pick(values, sources), np.nan)
        return values.reshape(self.shape)

    @direct
    def reduce(self, data: Array) -> IncompleteStats:
        axes = [name for name, _ in self._axes]
        if isinstance(self.observed, tuple):
            axes[: len(self.observed)] = ["observed cells"]
        data = checks.array("the data", as_arrays(data), self.shape, ", ".join(axes))
        if self.traced_mask is not None:
            # A NaN that the mask calls observed must spoil the fit, and not pass as missing.
            data = xp.where(self.traced_mask, xp.where(xp.isnan(data), np.inf, data), np.nan)
        values = data.reshape(-1)
        values = values if self._positions is None else pick(values, self._positions)
        return marked(IncompleteStats(values), self.provenance)

    def sample_stats(self, key: Array, params: Any) -> IncompleteStats:
        values = self.arrangement.draw(key, *self.enter(params))
        if self.traced_mask is not None:
            values = xp.where(self.traced_mask.reshape(-1), values, np.nan)
        return marked(IncompleteStats(values), self.provenance)

    @direct
    def loglik(self, params: Any, stats: IncompleteStats) -> Array:
        return self._estimator.loglik(*self._both(params, stats))

    @direct
    def pointwise_loglik(self, params: Any, data: Array) -> Array:
        """The log density of each group or subject, or 0 if it is unseen. REML has none.

        For a `MultiWay` the units are the `levels` of the term in which the others are nested.
        """
        checks.require_ml(self)
        described, plan = self._described, self.arrangement.solver.plan
        names = [x.removeprefix("components.") for x in self.component_names]
        units = IndependentUnits.of(
            len(described.kind), [x.level for x in described.terms], plan.sizes, names
        )
        solver, (centre, covs, rows) = (
            self.arrangement.solver,
            self._both(params, self.reduce(data)),
        )
        found = units.logliks(solver.columns, centre, solver.with_shape(covs), rows)
        if isinstance(self.model, MultiWay):
            return found
        return put(xp.zeros(self._padded[0], found.dtype), np.unique(self._places[0]), found)

    @direct
    def fit(self, stats: IncompleteStats) -> Fit:
        checks.require_fit(self)
        fit = self._estimator.fit(self.data_of(stats))
        params, ranks = self.translation.leave(*fit.params), fit.rank
        if not isinstance(self.model, MultiWay):
            ranks = ranks[0] * int(len(ranks) > 1 or isinstance(self.model, TwoWay))
        valid = fit.status != Status.DEGENERATE.value
        params = jax.tree.map(lambda x: xp.where(valid, x, np.nan), params)
        return fit._replace(params=params, rank=ranks)

    def space(self) -> Any:
        return self.translation.space(self._aliased)

    @direct
    def guess(self, stats: IncompleteStats) -> Any:
        return self.translation.leave(*self._estimator.guess(self.data_of(stats)))

    @direct
    def predict(self, params: Any, data: Array) -> Any:
        """The best linear predictions, shaped as the model's own. An unseen level has no effect.

        A `MultiWay` that is observed by indices is not padded: each term has a row for each
        of its `levels`.
        """
        model, terms = self.model, self._described.terms
        if not terms and not isinstance(model, MultiWay):
            raise Refusal("this model has no random effects to predict")
        effects = self.arrangement.ml.effects(*self._both(params, self.reduce(data)))

        def padded(index: int, *shape: int) -> Array:
            own = effects[index]
            return put(xp.zeros((*shape, own.shape[1]), own.dtype), terms[index].labels, own)

        if isinstance(model, GrowthCurve):
            own, given = padded(0, model.subjects), (model.between_design, params.coefficients)
            curves = matmul(*(xp.asarray(x, own.dtype) for x in given))
            return curves + xp.pad(own, ((0, 0), (0, model.terms - own.shape[1])))
        if not isinstance(model, MultiWay):
            return padded(0, self._padded[0])
        if not isinstance(self.observed, tuple):
            sizes = [
                [dict(model.factors)[x] for x in adapters.factors(model, y)] for y in model.random
            ]
            effects = [padded(i, *shape) for i, shape in enumerate(sizes)]
        return dict(zip(model.random, effects, strict=True))

    @direct
    def mean_covariance(self, params: Any) -> Array:
        """The covariance of the estimated fixed effects, given the covariances in `params`.

        Its rows run through the parameters that are not covariances, each one flattened.
        """
        centre, covs = self.enter(params)
        silent = self.reduce(xp.zeros(self.shape, centre.dtype))
        outer = self.translation.mean_map(centre.dtype)
        return matmul(
            outer, self._estimator.coefficient_covariance(covs, self.data_of(silent)), outer.T
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not name.endswith("_test"):
            raise AttributeError(f"'Incomplete' object has no attribute {name!r}")
        build = getattr(self.model, name)
        return functools.wraps(build)(lambda *args, **named: self._test(build(*args, **named)))

    def _test(self, test: Any) -> LikelihoodRatio:
        """The likelihood ratio of the two hypotheses of a test of the complete model."""
        if (form := getattr(test, "form", "constrained")) != "constrained":
            raise Refusal(f"the {form} form of this test needs complete data: use the default")
        larger, null = test.model, test.null
        if larger.method == "reml" and count_means(larger) != count_means(null):
            larger, null = larger.as_ml(), null.as_ml()
        pair = [with_options(self, model=x, drop_aliased=True) for x in (larger, null)]
        for model in pair:
            for name in ("_described", "arrangement"):
                model.__dict__.pop(name, None)
            model._prepare(count_means(larger))
        return LikelihoodRatio(pair[0], pair[1], test.name.removesuffix(" (constrained)"))

    @property
    def _padded(self) -> tuple[int, ...]:
        return tuple(length for _, length in self._axes)

    @property
    def _places(self) -> tuple[np.ndarray, ...]:
        return observed.places(self.observed, self._padded)

    @derived
    def _positions(self) -> Any:
        """Where the values lie in the flattened data, or None if they are all of it."""
        is_mask = isinstance(self.observed, np.ndarray)
        return np.ravel_multi_index(self._places, self._padded) if is_mask else None

    @functools.cached_property
    def _described(self) -> Description:
        model = self.model
        if not is_traced(model) and any(isinstance(x, jax.Array) for x in jax.tree.leaves(model)):
            model = jax.tree.map(np.asarray, model)
        with suited_to(model):
            return adapters.describe(model, self._places)

    @derived
    def arrangement(self) -> Arrangement:
        order = np.array(self.mean_order)
        free = np.arange(len(order)) < count_means(self.model)
        free[list(self._aliased)] = False
        with suited_to(self.model):
            return Arrangement.of(self._described, order, free, self.observed is None)

    @property
    def _estimator(self) -> Estimator:
        return self.arrangement.estimator

    @property
    def translation(self) -> Translation:
        return Translation(self.model, self.component_names, self.mean_order)

    def values_of(self, stats: IncompleteStats) -> Array:
        if is_foreign(stats, self.provenance):
            raise Refusal(
                "these statistics are the values of other cells, and would be misread. Reduce the "
                "raw data with the model that fits it: model.reduce(truth.sample(key, params))"
            )
        count = math.prod(self.shape) if self._positions is None else len(self._positions)
        return checks.arrays(IncompleteStats, as_arrays(stats), (count,))[0]

    def data_of(self, stats: IncompleteStats) -> Data:
        return self.arrangement.data(self.values_of(stats))

    def enter(self, params: Any, *others: Array) -> tuple[Array, list[Array]]:
        return self.translation.enter(as_arrays(params), *others)

    def _both(self, params: Any, stats: IncompleteStats) -> tuple[Array, list[Array], Data]:
        values, seen = self.data_of(stats)
        centre, covs = self.enter(params, values)
        return centre, covs, (values.astype(centre.dtype), seen)
