"""The general mixed model, on the contract."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, floats, uses_numpy, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays, direct
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed import arguments, identify
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.estimator import Estimator, Expansion
from jvarcomp.mixed.estimators import Data, Estimators
from jvarcomp.mixed.inference.hypotheses import FixedTest, TermTest
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.residual import Residual
from jvarcomp.mixed.structures import Structure, named
from jvarcomp.mixed.terms import Term
from jvarcomp.optimise.surface import triangle


class MixedParams(NamedTuple):
    """`coefficients` is (columns of `fixed`, responses), or a vector if `fixed` has three axes.

    `components` has each term's covariance by name, (slopes * responses,) * 2, and then the
    errors' as "residual", (responses, responses).
    """

    coefficients: Array
    components: dict[str, Array]


class MixedStats(NamedTuple):
    """The data, (rows, responses), with zero for a missing value, and 1 where it is `observed`.

    `observed` may be None, for no missing values but the model's own.
    """

    values: Array
    observed: Any = None


class Mixed(Model):
    """`y = fixed @ coefficients + the terms' effects + errors`, with data (rows, responses).

    A NaN in the data is a missing value, and the rest of its row is still used. But if the only
    term has a `relationship`, traced data may lack only what `observed` says, or is degenerate.

    Args:
        fixed: (rows, coefficients), with independent columns. Every response has them all.
            Or (rows, responses, coefficients), for coefficients that responses share.
        terms: the random `Term`s, crossed or nested in any way.
        weights: (rows,), positive. A row's errors have the residual covariance over its weight.
        method: "ml", or "reml" with lme4's constant.
        observed: a mask, (rows,) or (rows, responses), of the values that the design has.
            Samples, and so bootstraps, are NaN elsewhere.
        residual: for one response, errors that are correlated or have unequal variances.

    >>> import numpy as np, jvarcomp as jv
    >>> day, subject = np.tile(np.arange(3.0), 4), np.repeat(np.arange(4), 3)
    >>> model = jv.Mixed(np.c_[np.ones(12), day], [jv.Term("subject", subject)], method="reml")
    >>> data = np.array([1, 3, 4, 5, 6, 9, 2, 2, np.nan, 7, 9, 10])[:, None]
    >>> fit = model.fit(model.reduce(data))
    >>> print(f"{fit.params.coefficients[1, 0]:.3f} {fit.params.components['subject'][0, 0]:.2f}")
    1.548 8.67
    """

    fixed: Any = leaf()
    terms: tuple[Term, ...] = leaf()
    responses: int = 1
    weights: Any = leaf(default=None)
    method: str = "ml"
    observed: Any = None
    residual: Residual | None = None

    _options = frozenset({"method"})
    _is_checked: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("ml", "reml"))
        if self._is_checked:  # Only the method has changed.
            return
        size = checks.count("responses", self.responses, 1)
        fixed = arguments.read_fixed(self.fixed, size)
        terms = (self.terms,) if isinstance(self.terms, Term) else tuple(self.terms)
        for index, term in enumerate(terms):
            arguments.check_term(term, terms[:index], len(fixed), size)
        arguments.check_residual(self.residual, len(fixed), size)
        self._set(
            fixed=fixed,
            terms=terms,
            responses=size,
            weights=arguments.read_weights(self.weights, len(fixed)),
            observed=arguments.read_mask(self.observed, len(fixed), size),
        )
        self._set(_is_checked=True)
        arguments.check_counts(self.design)
        arguments.check_columns(self.design)
        self._estimators.cheapest()  # A design past the limits is refused now.

    @property
    def names(self) -> tuple[str, ...]:
        """The components, in the order of a fit's `rank`: the terms, and then "residual"."""
        return (*(term.name for term in self.terms), "residual")

    @property
    def entries(self) -> tuple[tuple[str, int, int], ...]:
        """The name, row and column of each entry in the components' lower triangles."""
        return tuple(
            (name, int(row), int(column))
            for name, size in zip(self.names, self._sizes, strict=True)
            for row, column in zip(*triangle(size), strict=True)
        )

    @functools.cached_property
    def design(self) -> MixedDesign:
        """The arrays, as a solver takes them."""
        design = MixedDesign(self.fixed, self.terms, self.responses, self.weights, self.observed)
        return design if self.residual is None else self.residual.applied_to(design)

    @functools.cached_property
    def structures(self) -> tuple[Structure, ...]:
        """That of each of the components."""
        terms = (named(x.structure, x.slopes * self.responses) for x in self.terms)
        errors = named("us", self.responses) if self.residual is None else self.residual.covariance
        return (*terms, errors)

    @property
    def estimator(self) -> Estimator:
        """The model without its names, for data that have just the design's own values."""
        return self._with_method(self._estimators.get())

    @property
    def batch_estimator(self) -> Estimator:
        """The same for many simulated data sets, beside which preparation costs nothing."""
        return self._with_method(self._estimators.get(many=True, drawn=True))

    def prepare(self, stats: MixedStats, many: bool = False) -> tuple[Estimator, Any]:
        """The estimator that suits these data, whatever they lack, and its statistics of them.

        Args:
            many: the data are one of a large batch on NumPy.
        """
        estimator, statistics = self._estimators.prepare(self._data(stats), many=many)
        return self._with_method(estimator), statistics

    def sample(self, key: Array, params: MixedParams) -> Array:
        """Raw data, (rows, responses). Covariances may be singular or zero."""
        values = self._estimators.draw(key, *self.unpack(params))
        return values if self.observed is None else xp.where(self.observed, values, np.nan)

    @direct
    def reduce(self, data: Array) -> MixedStats:
        """The statistics of data (rows, responses), or (rows,) for one response."""
        data, shape = as_arrays(data), (len(self.fixed), self.responses)
        data = data[:, None] if shape[1] == 1 and np.shape(data) == shape[:1] else data
        data = checks.array("the data", data, shape, "rows, responses")
        seen = ~xp.isnan(data) if self.observed is None else ~xp.isnan(data) & self.observed
        return MixedStats(xp.where(seen, data, 0), seen.astype(data.dtype))

    def sample_stats(self, key: Array, params: MixedParams) -> MixedStats:
        """`reduce(sample(key, params))`, with a mask that a whole batch shares."""
        values = self._estimators.draw(key, *self.unpack(params))
        if self.observed is None:
            return MixedStats(values, xp.ones(values.shape, values.dtype))
        return MixedStats(
            xp.where(self.observed, values, 0), xp.asarray(self.observed, values.dtype)
        )

    @direct
    def loglik(self, params: MixedParams, stats: MixedStats) -> Array:
        """The log-likelihood of the observed values. Under REML it is free of the coefficients."""
        centre, covs, data = self._both(params, stats)
        estimator, statistics = self._estimators.prepare(data, small=True)
        return self._with_method(estimator).loglik(centre, covs, statistics)

    @direct
    def pointwise_loglik(self, params: MixedParams, data: Array) -> Array:
        """The log density of each independent unit. They sum to `loglik`, and REML has none.

        The units are the sorted levels of the term in which the others are nested, or with no
        terms the rows. Crossed terms leave none, and are refused.
        """
        checks.require_ml(self)
        return self._estimators.pointwise(*self._both(params, self.reduce(data)))

    @direct
    def fit(self, stats: MixedStats) -> Fit:
        """The maximum over semidefinite components, with a `rank` for each of `names`.

        It is degenerate if the observed values do not identify the model: `unidentified` says why.
        """
        estimator, statistics = self.prepare(stats)
        fit = estimator.fit(statistics)
        return fit._replace(params=self.pack(*fit.params))

    def space(self) -> MixedParams:
        """The parameters' domains."""
        covs = [
            x.domain if bound == x.dimension else Covariance(x.dimension, bound)
            for x, bound in zip(self.structures, self._bounds, strict=True)
        ]
        return MixedParams(Real(self._shape), dict(zip(self.names, covs, strict=True)))

    @direct
    def guess(self, stats: MixedStats) -> MixedParams:
        """Least-squares coefficients, and definite components on the data's scale."""
        estimator, statistics = self.prepare(stats)
        return self.pack(*estimator.guess(statistics))

    @direct
    def predict(self, params: MixedParams, data: Array) -> dict[str, Array]:
        """Each term's best linear predictions, (levels in sorted order, slopes * responses).

        A term with a `relationship` has a row for each of its individuals, with records or not,
        and one with a `count` has that many.
        """
        effects = self._estimators.predict(*self._both(params, self.reduce(data)))
        return dict(zip(self.names, effects, strict=False))

    @direct
    def sample_effects(self, key: Array, params: MixedParams, data: Array) -> dict[str, Array]:
        """One joint draw of all the effects, given the data and the parameters.

        Its mean is `predict`, whose shapes it has. The coefficients are taken as known.
        """
        effects = self._estimators.draw_effects(key, *self._both(params, self.reduce(data)))
        return dict(zip(self.names, effects, strict=False))

    @direct
    def coefficient_covariance(self, params: MixedParams) -> Array:
        """That of the estimated coefficients, flattened, when the components are known.

        It holds on the boundary, and is differentiable in the designs, weights and components.
        """
        _, covs = self.unpack(params)
        zeros = np.zeros((len(self.fixed), self.responses), covs[-1].dtype)
        estimator, statistics = self._estimators.prepare((zeros, None), small=True)
        count = self.design.coefficients
        return estimator.coefficient_covariance(covs, statistics)[:count, :count]

    @direct
    def prediction_covariances(self, params: MixedParams, data: Array) -> dict[str, Array]:
        """For each term, the covariance of each level's prediction less its effect.

        They are (levels, size, size), and allow for the coefficients being estimated.
        """
        _, covs, data = self._both(params, self.reduce(data))
        estimator, statistics = self._estimators.prepare(data, predicts=True)
        spreads = estimator.effect_covariances(covs, statistics)
        return dict(zip(self.names, spreads, strict=False))

    @direct
    def expand(
        self, params: MixedParams, stats: MixedStats, whiten: bool = False, inflation: bool = False
    ) -> Expansion:
        """The coefficients' covariance and the likelihood, with derivatives in the `entries`.

        Args:
            whiten: differentiate along well-conditioned `directions`, and not the entries.
            inflation: also give the second derivatives that Kenward and Roger's method needs.
                A design that is too large for them has None.
        """
        _, covs, data = self._both(params, stats)
        estimator, statistics = self._estimators.prepare(data)
        found = self._with_method(estimator).expand(covs, statistics, whiten, inflation)
        count = self.design.coefficients
        square = (..., slice(count), slice(count))
        return found._replace(
            coefficients=self.pack(found.coefficients, covs).coefficients,
            covariance=found.covariance[square],
            slopes=found.slopes[square],
            inflation=None if found.inflation is None else found.inflation[square],
        )

    def fixed_test(self, contrasts: Any, df: str | None = None) -> FixedTest:
        """The F test that contrasts of the coefficients are zero, as `analyze.mixed` makes it.

        Args:
            contrasts: the number of a column of `fixed`, or rows of weights on its columns. With
                several responses each is tested, unless the rows weigh the raveled coefficients.
            df: "satterthwaite", "kenward-roger" or "bootstrap". By default the test is exact if
                the design allows, and else by whichever of the first two is more accurate.
        """
        return FixedTest(self, contrasts, df)

    def term_test(self, name: str) -> TermTest:
        """The test that a term has no variance, as `analyze.mixed` makes it."""
        return TermTest(self, name)

    def unidentified(self) -> PatternError | None:
        """What the design, with its `observed` values, cannot estimate; or None if all is well."""
        rows = np.ones(len(self.fixed), bool) if self.observed is None else self.observed.any(1)
        if self.residual is not None and (error := self.residual.unseen(rows)):
            return error
        try:
            identify.check_design(self.design, self.structures, self._bounds)
        except PatternError as error:
            return error
        return None

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of the coefficients."""
        return self.design.coefficient_shape

    @property
    def _sizes(self) -> list[int]:
        return [x.dimension for x in self.structures]

    @property
    def _bounds(self) -> list[int]:
        ranks = [term.rank for term in self.terms] + [None]
        return [size if x is None else x for x, size in zip(ranks, self._sizes, strict=True)]

    @functools.cached_property
    def _estimators(self) -> Estimators:
        """The model's twin under the other method shares them."""
        return Estimators(self.design, self.structures, self._bounds)

    def _with_method(self, estimator: Estimator) -> Estimator:
        return estimator if self.method == "ml" else estimator.restricting()

    def _data(self, stats: MixedStats) -> Data:
        if not isinstance(stats, MixedStats):
            raise TypeError(
                f"expected MixedStats, not {type(stats).__name__}; pass raw data through the "
                "model's reduce first"
            )
        (values, seen), shape = as_arrays(stats), (len(self.fixed), self.responses)
        values = checks.array("values", values, shape, "rows, responses")
        if seen is None:
            return values, None
        own = True if self.observed is None else self.observed
        known = uses_numpy() and isinstance(seen, np.ndarray) and seen.shape == shape
        if known and ((seen == 1) >= own).all():
            return values, None
        return values, checks.array("observed", seen, shape).astype(values.dtype)

    def unpack(self, params: MixedParams, *others: Any) -> tuple[Array, list[Array]]:
        """The flat coefficients and the components, in one float type with the `others`."""
        if not isinstance(params, MixedParams):
            raise TypeError(f"expected MixedParams, not {type(params).__name__}")
        coefficients, components = as_arrays(params)
        if not isinstance(components, Mapping) or set(components) != set(self.names):
            raise Refusal(f"components must be a dict with the keys {', '.join(self.names)}")
        axes = "columns of fixed" + ", responses" * (self.fixed.ndim == 2)
        centre = checks.array("coefficients", coefficients, self._shape, axes)
        covs = [
            checks.array(f"the component {name}", components[name], (size, size))
            for name, size in zip(self.names, self._sizes, strict=True)
        ]
        dtype = floats(centre, *covs, *others)
        flat: Array = centre.reshape(-1) if centre.size else np.zeros(self.responses)
        return flat.astype(dtype), [x.astype(dtype) for x in covs]

    def _both(self, params: MixedParams, stats: MixedStats) -> tuple[Array, list[Array], Data]:
        values, seen = self._data(stats)
        centre, covs = self.unpack(params, values)
        return centre, covs, (values.astype(centre.dtype), seen)

    def pack(self, centre: Array, covs: list[Array]) -> MixedParams:
        """The inverse of `unpack`."""
        coefficients = centre[: math.prod(self._shape)].reshape(self._shape)
        return MixedParams(coefficients, dict(zip(self.names, covs, strict=True)))
