"""The general mixed model, on the contract."""

import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, floats, is_traced, uses_numpy, xp
from jvarcomp.backend.numpy_batch import unwrap
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays, direct
from jvarcomp.core.contract import Fit, Model
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed import descent, identify
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.estimator import Estimator, Expansion
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.residual import Residual
from jvarcomp.mixed.solvers import choice
from jvarcomp.mixed.solvers.elimination.pointwise import IndependentUnits
from jvarcomp.mixed.solvers.visits import split
from jvarcomp.mixed.structures import Structure, named
from jvarcomp.mixed.terms import Term, read_columns
from jvarcomp.optimise.surface import triangle

Data = tuple[Array, Any]
"""The values, (rows, responses), and a mask of those observed or None for the design's own."""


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
        fixed = _read_fixed(self.fixed, size)
        terms = (self.terms,) if isinstance(self.terms, Term) else tuple(self.terms)
        for index, term in enumerate(terms):
            _check_term(term, terms[:index], len(fixed), size)
        _check_residual(self.residual, len(fixed), size)
        self._set(
            fixed=fixed,
            terms=terms,
            responses=size,
            weights=_read_weights(self.weights, len(fixed)),
            observed=_read_mask(self.observed, len(fixed), size),
        )
        self._set(_is_checked=True)
        self._check_columns()
        self._chosen()  # A design past the limits is refused now.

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
        weights, residual, errors = self.weights, self.residual, {}
        if residual is None:
            pass
        elif residual.structure == "known":
            weights = (1 if weights is None else weights) / residual.positions
        elif residual.covariance.dimension > 1:
            errors["error_levels"] = residual.arms * len(residual.labels) + residual.visits
            errors["error_subjects"] = residual.subjects if residual.is_correlated else None
        return MixedDesign(self.fixed, self.terms, self.responses, weights, self.observed, **errors)

    @functools.cached_property
    def structures(self) -> tuple[Structure, ...]:
        """That of each of the components."""
        terms = (named(x.structure, x.slopes * self.responses) for x in self.terms)
        errors = named("us", self.responses) if self.residual is None else self.residual.covariance
        return (*terms, errors)

    @property
    def estimator(self) -> Estimator:
        """The model without its names, for data that have just the design's own values."""
        return self._with_method(self._estimator())

    def prepare(self, stats: MixedStats, many: bool = False) -> tuple[Estimator, Any]:
        """The estimator that suits these data, whatever they lack, and its statistics of them.

        Args:
            many: the data are one of a large batch on NumPy.
        """
        estimator, statistics = self._prepare(self._data(stats), many=many)
        return self._with_method(estimator), statistics

    def sample(self, key: Array, params: MixedParams) -> Array:
        """Raw data, (rows, responses). Covariances may be singular or zero."""
        values = self._draw(key, params)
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
        values = self._draw(key, params)
        if self.observed is None:
            return MixedStats(values, xp.ones(values.shape, values.dtype))
        return MixedStats(
            xp.where(self.observed, values, 0), xp.asarray(self.observed, values.dtype)
        )

    @direct
    def loglik(self, params: MixedParams, stats: MixedStats) -> Array:
        """The log-likelihood of the observed values. Under REML it is free of the coefficients."""
        centre, covs, data = self._both(params, stats)
        estimator, statistics = self._prepare(data)
        return self._with_method(estimator).loglik(centre, covs, statistics)

    @direct
    def pointwise_loglik(self, params: MixedParams, data: Array) -> Array:
        """The log density of each independent unit. They sum to `loglik`, and REML has none.

        The units are the sorted levels of the term in which the others are nested, or with no
        terms the rows. Crossed terms leave none, and are refused.
        """
        checks.require_ml(self)
        centre, covs, rows = self._both(params, self.reduce(data))
        covs = covs if self._independent is self.design else split(covs)
        return self._units.logliks(self._independent.columns, centre, covs, rows)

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

        A term with a `relationship` has a row for each of its individuals, with records or not.
        """
        centre, covs, data = self._both(params, self.reduce(data))
        estimator, statistics = self._prepare(data, predicts=True)
        effects = estimator.effects(centre, covs, statistics)
        return dict(zip(self.names, effects, strict=False))

    @direct
    def prediction_covariances(self, params: MixedParams, data: Array) -> dict[str, Array]:
        """For each term, the covariance of each level's prediction less its effect.

        They are (levels, size, size), and allow for the coefficients being estimated.
        """
        _, covs, data = self._both(params, self.reduce(data))
        estimator, statistics = self._prepare(data, predicts=True)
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
        """
        _, covs, data = self._both(params, stats)
        estimator, statistics = self._prepare(data)
        found = self._with_method(estimator).expand(covs, statistics, whiten, inflation)
        count = self.design.coefficients
        square = (..., slice(count), slice(count))
        return found._replace(
            coefficients=self.pack(found.coefficients, covs).coefficients,
            covariance=found.covariance[square],
            slopes=found.slopes[square],
            inflation=found.inflation[square] if inflation else None,
        )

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

    @functools.cached_property
    def _units(self) -> IndependentUnits:
        if related := [x.name for x in self.terms if x.relatives]:
            raise Refusal(
                f"the levels of {related[0]} are related, so there are no independent units: "
                "use loglik"
            )
        design = self._independent
        names = [term.name for term in design.terms]
        return IndependentUnits.of(len(self.fixed), design.columns.codes, design.sizes, names)

    @property
    def _independent(self) -> MixedDesign:
        """The design with independent errors, and a further term for any that are not."""
        return self.design if self.design.error_levels is None else self.design.with_visit_term

    @property
    def _sizes(self) -> list[int]:
        return [x.dimension for x in self.structures]

    @property
    def _bounds(self) -> list[int]:
        ranks = [term.rank for term in self.terms] + [None]
        return [size if x is None else x for x, size in zip(ranks, self._sizes, strict=True)]

    @functools.cached_property
    def _estimators(self) -> dict[Any, Estimator]:
        """Those under ML that have been made. The model's twin under REML shares them."""
        return {}

    def _estimator(self, seen: Any = None, **needs: bool) -> Estimator:
        """Under ML, for data with this mask or else the design's. `needs` go to `choose`."""
        estimator = self._chosen(seen, **needs)
        if estimator.solver.needs_host and not uses_numpy():
            return self._chosen(seen, traced=True, **needs)
        return estimator

    def _chosen(self, seen: Any = None, **needs: bool) -> Estimator:
        design, key = self.design, tuple(name for name, x in needs.items() if x)
        if seen is not None:
            design = design.replace(observed=seen)
        elif key in self._estimators:
            return self._estimators[key]
        solver = choice.choose(design, **needs)
        made = Estimator(self.structures, solver, np.array(self._bounds, np.int32))
        if seen is None:
            self._estimators[key] = made
        return made

    def _with_method(self, estimator: Estimator) -> Estimator:
        return estimator if self.method == "ml" else estimator.restricting()

    def _prepare(
        self, data: Data, predicts: bool = False, many: bool = False
    ) -> tuple[Estimator, Any]:
        """`prepare` under ML. Holes that are known make another design, and others need a solver
        that takes them.
        """
        (values, seen), estimator, mask, holes = data, self._estimator(many=many), None, False
        if seen is not None and not estimator.solver.takes_holes:
            own = np.ones(values.shape, bool) if self.observed is None else self.observed
            if isinstance(seen, np.ndarray) and ((seen != 0) & own).any(0).all():
                mask, seen = (seen != 0) & own, None
            elif not is_traced(seen) and unwrap(((seen != 0) | ~own).all()).all():
                seen = None
            elif is_traced(seen) and choice.is_one_related_term(self.design):
                # The rotation is worth keeping, and a hole spoils the result.
                values, seen = xp.where((seen != 0) | ~own, values, np.nan), None
            else:
                holes = True
        if holes or mask is not None or (predicts and not estimator.solver.predicts):
            estimator = self._estimator(mask, holes=holes, predicts=predicts, many=many)
        return estimator, estimator.reduce((values, seen))

    def _draw(self, key: Array, params: MixedParams) -> Array:
        design, (centre, covs) = self._independent, self.unpack(params)
        covs = covs if design is self.design else [*covs, np.zeros((1, 1), centre.dtype)]
        if descent.is_needed(design):
            return descent.draw(design, key, centre, covs)
        if choice.is_one_related_term(self.design):
            return self._chosen(traced=True).solver.draw(key, centre, covs)  # type: ignore[attr-defined]
        return design.columns.draw(key, centre, covs, design.related)

    def _check_columns(self) -> None:
        if is_traced(self):
            return
        for name, basis in zip(("", *self.names), self.design.columns.bases, strict=False):
            if not basis.independent.all():
                raise PatternError(
                    f"column {basis.independent.argmin()} of "
                    f"{f'the design of {name}' if name else 'fixed'} is zero, "
                    "or a combination of those before it: drop it",
                    "component" if name else "fixed",
                    terms=(name,) if name else (),
                )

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
        if known and ((seen != 0) >= own).all():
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
        coefficients = centre[: math.prod(self._shape)].reshape(self._shape)
        return MixedParams(coefficients, dict(zip(self.names, covs, strict=True)))


def _check_term(term: Any, before: tuple[Term, ...], rows: int, responses: int) -> None:
    if not isinstance(term, Term):
        raise TypeError(f"each of the terms must be a Term, not {type(term).__name__}")
    if any(x.name == term.name for x in before):
        raise Refusal(f"two terms are named {term.name}: give each its own name")
    if len(term.levels) != rows:
        raise Refusal(f"{term.name} has {len(term.levels)} rows, but fixed has {rows}")
    if term.rank is not None:
        checks.count(f"the rank of {term.name}", term.rank, 0, term.slopes * responses)
    if term.structure not in ("us", "diag") and term.slopes > 1 and responses > 1:
        raise Refusal(
            f'{term.name} has both slopes and responses, which "{term.structure}" cannot put in '
            'one order: use "us" or "diag", or one response'
        )


def _check_residual(residual: Any, rows: int, responses: int) -> None:
    if residual is None:
        return
    if not isinstance(residual, Residual):
        raise TypeError(f"residual must be a Residual, not {type(residual).__name__}")
    if len(residual.positions) != rows:
        raise Refusal(f"the residual has {len(residual.positions)} rows, but fixed has {rows}")
    if responses > 1:
        raise Refusal(
            f"a residual structure is for one response, not {responses}: fit them one at a time, "
            "or put each value on a row of its own"
        )


def _read_fixed(fixed: Any, responses: int) -> Any:
    if np.ndim(fixed) != 3:
        return read_columns("fixed", fixed)
    shape = np.shape(fixed)
    if shape[1] != responses or not shape[2]:
        raise Refusal(f"fixed must have shape (rows, {responses}, coefficients), not {shape}")
    fixed = fixed if is_traced(fixed) else np.asarray(fixed)
    return read_columns("fixed", fixed.reshape(shape[0], -1)).reshape(shape)


def _read_weights(weights: Any, rows: int) -> Any:
    if weights is None:
        return None
    if np.shape(weights) != (rows,):
        raise Refusal(f"weights must have shape ({rows},), not {np.shape(weights)}")
    weights = read_columns("weights", weights, rows)[:, 0]
    if not is_traced(weights):
        for row in np.flatnonzero(weights <= 0)[:1]:
            raise Refusal(
                f"the weight of row {row} is {weights[row]:g}: make it positive, or drop the row"
            )
    return weights


def _read_mask(observed: Any, rows: int, responses: int) -> Any:
    if observed is None:
        return None
    if is_traced(observed):
        raise TypeError("observed must not be traced: mark values that vary as NaN in the data")
    mask = np.array(observed)
    if mask.dtype != bool or mask.shape not in ((rows,), (rows, responses)):
        raise Refusal(f"observed must be a boolean mask of shape ({rows}, {responses})")
    return None if mask.all() else np.broadcast_to(mask.reshape(rows, -1), (rows, responses))
