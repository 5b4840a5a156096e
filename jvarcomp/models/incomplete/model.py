"""A model of which only some cells are observed, on the contract."""

import copy
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.compiler_options import hasty
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.pytree import leaf
from jvarcomp.models.growth import GrowthCurve
from jvarcomp.models.incomplete import adapters, identify, observed
from jvarcomp.models.incomplete.description import Description, PatternError
from jvarcomp.models.incomplete.hypotheses import LikelihoodRatio
from jvarcomp.models.incomplete.means import Basis, Means
from jvarcomp.models.incomplete.parameters import Translation, count_means
from jvarcomp.models.incomplete.problem import Problem, Solution, cast
from jvarcomp.models.multiway import MultiWay
from jvarcomp.models.twoway import TwoWay


class IncompleteStats(NamedTuple):
    """The observed values, as one vector in the order of `padded[observed]`."""

    values: Array


class Incomplete(Model):
    """The exact likelihood of the observed cells of a `model`, with that model's parameters.

    Each of the model's tests, such as `rank_test` or `group_test`, is here too, as a
    likelihood ratio whose law is a parametric bootstrap on the same cells.

    Args:
        model: a `OneWay`, `Profile`, `GrowthCurve`, `TwoWay` or `MultiWay`.
        observed: a boolean mask, for data that is the model's padded array; or a tuple of index
            arrays, for data that is just `padded[observed]`. Either may leave off the last axes.
        drop_aliased: hold at zero the fixed effects that the cells cannot identify, as when an
            interaction has an empty cell, and do not refuse them. `aliased` names them.
    """

    model: Any = leaf()
    observed: Any = leaf()
    drop_aliased: bool = False
    _positions: Any = leaf(init=False, repr=False)
    _labels: Any = leaf(init=False, repr=False)
    _translation: Translation = leaf(init=False, repr=False)
    _problem: Problem = leaf(init=False, repr=False)

    def __post_init__(self) -> None:
        self._prepare(self.model)

    def _prepare(self, larger: Any) -> None:
        """Plan the work, padded to the shapes that a `larger` model has."""
        model, axes = self.model, adapters.axes(self.model)
        given, index = observed.read(self.observed, axes)
        description, loadings = _load(adapters.describe(model, index), larger)
        identify.check_entries(description)
        count = count_means(model)
        means, basis = Means.of(description, count, max(1, count, count_means(larger)))
        translation = Translation.of(description, basis, loadings)
        self._set(observed=given, _translation=translation)
        if translation.aliased and not self.drop_aliased:
            names = tuple(adapters.empty_cells(model, index)) or self.aliased
            listed = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
            raise PatternError(
                f"the observed values cannot identify {listed}: observe the groups, occasions or "
                "cells that are empty, simplify the means, "
                "or set drop_aliased to hold such effects at zero",
                "fixed",
                terms=names,
            )
        identify.check_components(description, means)
        self._set(
            _positions=None
            if isinstance(given, tuple)
            else np.ravel_multi_index(index, tuple(axes.values())),
            _labels=tuple(term.labels for term in description.terms),
            _problem=Problem.of(description, means),
        )

    @property
    def method(self) -> str:
        return self.model.method

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        shape = tuple(adapters.axes(self.model).values())
        if self._positions is None:
            return (len(self.observed[0]), *shape[len(self.observed) :])
        return shape

    @property
    def aliased(self) -> tuple[str, ...]:
        """The fixed effects that are held at zero, named as in `information`."""
        return self._translation.aliased_names(self.model)

    @property
    def levels(self) -> dict[str, tuple[np.ndarray, ...]]:
        """For each random term of a `MultiWay`, its observed levels: indices on its factors."""
        return dict(zip(self.model.random, self._labels, strict=True))

    def as_ml(self) -> Self:
        if self.method == "ml":
            return self
        return self._with(model=self.model.as_ml(), _problem=self._problem.as_ml())

    @compiled
    def sample(self, key: Array, params: Any) -> Array:
        """Raw data, with NaN in any cells that are not observed."""
        (values,) = self.sample_stats(key, params)
        if self._positions is not None:
            empty = jnp.full(np.prod(self.shape), jnp.nan, values.dtype)
            values = empty.at[self._positions].set(values)
        return values.reshape(self.shape)

    @compiled
    def reduce(self, data: Array) -> IncompleteStats:
        axes = list(adapters.axes(self.model))
        if self._positions is None:
            axes[: len(self.observed)] = ["observed cells"]
        values = checks.array("the data", data, self.shape, ", ".join(axes)).ravel()
        return IncompleteStats(values if self._positions is None else values[self._positions])

    @compiled
    def sample_stats(self, key: Array, params: Any) -> IncompleteStats:
        problem, centre, covs = self._enter(params)
        return IncompleteStats(problem.draw(key, centre, covs))

    @compiled
    def loglik(self, params: Any, stats: IncompleteStats) -> Array:
        values = self._values(stats)
        problem, centre, covs = self._enter(params, values)
        return problem.loglik(values.astype(centre.dtype), centre, covs)

    def fit(self, stats: IncompleteStats) -> Fit:
        # Compiled apart, so that models which differ only in their restrictions share the search.
        return self._conclude(self._problem.solve(self._values(stats)))

    def space(self) -> Any:
        return self._translation.space(self.model)

    def guess(self, stats: IncompleteStats) -> Any:
        values = self._values(stats)
        return self._translation.leave(self.model, *cast(self._problem, values.dtype).guess(values))

    @hasty
    @compiled
    def predict(self, params: Any, data: Array) -> Any:
        """The best linear predictions, shaped as the model's own. An unseen level has no effect.

        A `MultiWay` that is observed by indices is not padded: each term has a row for each
        of its `levels`.
        """
        (values,), model = self.reduce(data), self.model
        if not self._labels and not isinstance(model, MultiWay):
            raise ValueError("this model has no random effects to predict")
        problem, centre, covs = self._enter(params, values)
        effects = self._translation.effects(
            problem.predict(values.astype(centre.dtype), centre, covs)
        )

        def padded(index: int, *shape: int) -> Array:
            zeros = jnp.zeros((*shape, effects[index].shape[1]), centre.dtype)
            return zeros.at[self._labels[index]].set(effects[index])

        if isinstance(model, GrowthCurve):
            curves = jnp.asarray(model.between_design, centre.dtype) @ params.coefficients
            return curves.at[:, : model.random_terms].add(padded(0, model.subjects))
        if not isinstance(model, MultiWay):
            return padded(0, next(iter(adapters.axes(model).values())))
        if self._positions is not None:
            sizes = [
                [dict(model.factors)[x] for x in adapters.factors(model, y)] for y in model.random
            ]
            effects = [padded(i, *shape) for i, shape in enumerate(sizes)]
        return dict(zip(model.random, effects, strict=True))

    @hasty
    @compiled
    def mean_covariance(self, params: Any) -> Array:
        """The covariance of the estimated fixed effects, given the covariances in `params`.

        Its rows run through the parameters that are not covariances, each one flattened.
        """
        problem, _, covs = self._enter(params)
        return self._translation.mean_covariance(self.model, problem.mean_covariance(covs))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not name.endswith("_test"):
            raise AttributeError(f"'Incomplete' object has no attribute {name!r}")
        build = getattr(self.model, name)
        return functools.wraps(build)(lambda *args, **named: self._test(build(*args, **named)))

    def _test(self, test: Any) -> LikelihoodRatio:
        """The likelihood ratio of the two hypotheses of a test of the complete model."""
        if (form := getattr(test, "form", "constrained")) != "constrained":
            raise checks.Refusal(
                f"the {form} form of this test needs complete data: use the default"
            )
        larger, null = test.model, test.null
        if larger.method == "reml" and count_means(larger) != count_means(null):
            larger, null = larger.as_ml(), null.as_ml()
        pair = [self._with(model=x, drop_aliased=True) for x in (larger, null)]
        for model in pair:
            model._prepare(larger)
        return LikelihoodRatio(pair[0], pair[1], test.name.removesuffix(" (constrained)"))

    def _with(self, **fields: Any) -> Self:
        twin = copy.copy(self)
        twin._set(**fields)
        return twin

    def _values(self, stats: IncompleteStats) -> Array:
        return checks.arrays(IncompleteStats, as_arrays(stats), self._problem.means.code.shape)[0]

    def _enter(self, params: Any, *others: Array) -> tuple[Problem, Array, tuple[Array, ...]]:
        """The problem and the parameters in its coordinates, all in one float type."""
        dtype = jnp.result_type(float, *jax.tree.leaves(params), *others)
        return cast(self._problem, dtype), *self._translation.enter(self.model, params, dtype)

    @hasty
    @compiled
    def _conclude(self, solution: Solution) -> Fit:
        ranks, terms = solution.ranks, self._problem.components[:-1]
        interior = jnp.array([rank == x.rank for rank, x in zip(ranks, terms, strict=False)]).all()
        if not isinstance(self.model, MultiWay):
            ranks = ranks[0] * bool(terms or isinstance(self.model, TwoWay))
        return checks.conclude(
            self._translation.leave(self.model, solution.centre, solution.covs),
            solution.loglik,
            ranks,
            valid=solution.valid,
            interior=interior,
            converged=solution.converged,
        )


def _load(description: Description, larger: Any) -> tuple[Description, Basis | None]:
    """With one term and one response, make its loadings orthonormal on average, and pad them."""
    if len(description.terms) != 1 or len(description.entries) != 1:
        return description, None
    table, place = description.loading or (np.ones((1, 1)), np.zeros_like(description.kind))
    seen, place = np.unique(place, return_inverse=True)
    size, weights = table.shape[1], np.bincount(place) / len(place)
    room = max(1, size, getattr(larger, "random_terms", 0))
    basis = Basis.of(table[seen], weights, np.arange(size), room)
    if len(basis.kept) < size:
        raise PatternError(
            f"the observed occasions cannot identify effect_cov, as they tell apart only "
            f"{len(basis.kept)} of its {size} terms: use fewer random terms",
            "component",
            terms=("effect_cov",),
        )
    return description._replace(loading=(basis.vectors, place), error_shape=None), basis
