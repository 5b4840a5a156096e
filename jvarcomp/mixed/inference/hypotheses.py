"""A mixed model's tests on the contract, for p-values, power and studies.

Each gives the p-value that a report would. What is exact is decided when the test is built.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jvarcomp.backend.arrays import Array, is_traced, on_numpy, uses_numpy, xp
from jvarcomp.backend.numpy_batch import Batch, unwrap
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import as_arrays, direct
from jvarcomp.core.contract import Assessment, Bootstrap, Estimated, Fit, HypothesisTest
from jvarcomp.core.pytree import leaf
from jvarcomp.mixed.inference import null_models, small_sample
from jvarcomp.mixed.inference.balance import Balance
from jvarcomp.mixed.inference.fixed_effects import ALL_METHODS, BOOTSTRAP, FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum, Reduced, draw, member
from jvarcomp.mixed.inference.random_terms import TermTests
from jvarcomp.mixed.inference.result import TestResult
from jvarcomp.mixed.inference.wald import WaldTest


class MixedTest(HypothesisTest):
    """A test that follows from one `Maximum`. It takes `MixedStats`, or those of `draw_stats`."""

    def at(self, maximum: Maximum) -> TestResult:
        """The result for one fit, which several tests of a model may share."""
        raise NotImplementedError

    def maximum(self, stats: Any) -> Maximum:
        """The model's fit to one data set."""
        stats = stats if isinstance(stats, Reduced) else as_arrays(stats)
        is_many = isinstance(getattr(stats, "values", None), Batch)
        return Maximum.of(self.model, stats, many=is_many)

    @direct
    def assess(self, stats: Any) -> Assessment:
        """The statistic and the p-value of one data set, with its fit."""
        maximum = self.maximum(stats)
        result = self.at(maximum)
        return Assessment(result.statistic, result.pvalue, maximum.fit)

    def statistic(self, stats: Any) -> Array:
        """An F ratio where the report has one, and else the restricted likelihood ratio."""
        return self.assess(stats).statistic

    def laws(self) -> dict[str, Any]:
        return {"default": Estimated(Partial(type(self).assess, self))}

    def draw_stats(self, key: Array, params: Any) -> Any:
        return draw(self.model, key, params, rows=self._needs_rows)

    @direct
    def fit_alternative(self, stats: Any) -> Fit:
        return self.maximum(stats).fit

    @property
    def _needs_rows(self) -> bool:
        return False

    def _is_complete(self, stats: Any) -> Any:
        """Whether these data have all the values that the design has."""
        if isinstance(stats, Reduced):
            return stats.estimator is None
        if stats.observed is None:
            return True
        is_absent = False if self.model.observed is None else ~self.model.observed
        return ((stats.observed == 1) | is_absent).all()


class FixedTest(MixedTest):
    """The F test that some contrasts of the coefficients are all zero.

    Attributes:
        contrasts: (k, coefficients), with the responses varying fastest.
        df: "satterthwaite", "kenward-roger", "bootstrap", or None for the report's default.
        is_exact: whether the design has an exact test of them. A traced design has none.
    """

    contrasts: Any = leaf()
    df: str | None = None
    is_exact: Any = leaf(default=False, init=False)

    def __post_init__(self) -> None:
        if self.df is not None:
            checks.choice("df", self.df, ALL_METHODS)
        self._set(contrasts=_read_contrasts(self.contrasts, self.model), is_exact=np.False_)
        if self.df in (None, BOOTSTRAP) and not is_traced(self):
            self._set(is_exact=np.bool_(Balance(self.model).has_exact_test(self.contrasts)))

    @property
    def name(self) -> str:
        count = len(self.contrasts)
        return "a fixed contrast is zero" if count == 1 else f"{count} fixed contrasts are zero"

    @functools.cached_property
    def null(self) -> Any:  # type: ignore[override]
        # A report's bootstrap draws from the restricted fit, whatever the model's method.
        model = self.model.replace(method="reml") if self.df == BOOTSTRAP else self.model
        return null_models.constrained(model, np.asarray(self.contrasts))

    def at(self, maximum: Maximum) -> TestResult:
        is_complete, exact = self._is_complete(maximum.stats), None
        # One table with holes is a design of its own, whose exact tests can still be found.
        if not isinstance(is_complete, np.bool_) or is_complete:
            exact = self.is_exact & is_complete
        df = None if self.df == BOOTSTRAP else self.df
        return FixedEffects(maximum, df).f_test(self.contrasts, exact)

    def statistic(self, stats: Any) -> Array:
        """The F ratio. For a bootstrap it is minus the logarithm of the default p-value."""
        found = self.assess(stats)
        return -xp.log(found.pvalue) if self.df == BOOTSTRAP else found.statistic

    def laws(self) -> dict[str, Any]:
        (own,) = super().laws().values()
        if self.df != BOOTSTRAP:
            return {self.df or "default": own}
        if not is_traced(self) and self.is_exact:
            return {"default": own}
        return {BOOTSTRAP: Bootstrap(), "default": own}

    @direct
    def noncentral(self, params: Any, stats: Any = None) -> tuple[Array, int, Array]:
        """The noncentrality and the two df of the F law that the ratio has, about, at `params`.

        That law is exact if the test is. Of `stats`, only which values are observed is used.
        """
        model = self.model.replace(method="reml")
        coefficients, covs = model.unpack(params)
        if stats is None:  # Any values will do.
            shape = len(model.fixed), model.responses
            stats = model.reduce(np.random.default_rng(0).normal(size=shape))
        ranks = np.array([len(x) for x in covs], np.int32)
        unused = xp.zeros(())
        fit = Fit(model.pack(coefficients, covs), unused, xp.asarray(ranks), unused)
        truth = Maximum(model, stats, fit)
        known = small_sample.coefficients(truth, adjust=False)._replace(estimate=coefficients)
        return small_sample.noncentral(known, self.contrasts)

    @property
    def _needs_rows(self) -> bool:
        return self.df == BOOTSTRAP


class TermTest(MixedTest):
    """The test that a `term` has no variance, by the `procedure` that suits the design."""

    term: str
    procedure: Any = leaf(default=None, init=False)

    def __post_init__(self) -> None:
        names = [term.name for term in self.model.terms if term.rank != 0]
        if self.term not in names:
            known = f"its terms are {', '.join(names)}" if names else "it has none"
            raise Refusal(f"the model has no random term {self.term!r}: {known}")
        if is_traced(self.model):
            raise TypeError("a term's test is chosen by the design's values: build it outside jit")
        self._set(procedure=TermTests(self.model).choose(Balance(self.model), self.term))

    @property
    def name(self) -> str:
        return f"no {self.term} variance"

    @functools.cached_property
    def null(self) -> Any:  # type: ignore[override]
        return null_models.without(self.model, self.term)

    def at(self, maximum: Maximum) -> TestResult:
        stats, is_complete = maximum.stats, self._is_complete(maximum.stats)
        if not is_traced(is_complete) and unwrap(is_complete).all():
            return self.procedure(maximum)
        if isinstance(stats, Reduced):
            raise Refusal("a term's test of data with holes needs their rows: pass MixedStats")
        # Data with holes are a design of their own, so their test is chosen anew, on the host.
        usual = self.procedure(maximum)
        own = _on_host(self._with_holes, usual[:2], stats)
        statistic, pvalue = (xp.where(is_complete, x, y) for x, y in zip(usual, own, strict=False))
        return usual._replace(statistic=statistic, pvalue=pvalue)

    @property
    def _needs_rows(self) -> bool:
        return isinstance(self.procedure, WaldTest)

    def _with_holes(self, stats: Any) -> tuple[Any, Any]:
        """The statistic and the p-value of one data set on NumPy, or NaN if it is complete."""
        if self._is_complete(stats):
            return np.nan, np.nan
        with on_numpy():
            maximum = self.maximum(stats)
            if np.isnan(maximum.fit.loglik):
                return np.nan, np.nan
            return TermTests(self.model, stats.observed).best(maximum, self.term)[:2]


class NestedTest(HypothesisTest):
    """The likelihood ratio of a model against a `smaller` one, and its bootstrap."""

    smaller: Any = leaf()

    @property
    def name(self) -> str:
        return "a smaller model holds"

    @property
    def null(self) -> Any:
        return self.smaller


def _on_host(function: Any, like: tuple[Array, ...], stats: Any) -> Any:
    """A NumPy function of one data set, applied to each member of a batch or of a traced one."""

    def call(stats: Any) -> tuple[np.ndarray, ...]:
        values = function(jax.tree.map(np.asarray, stats))
        return tuple(np.asarray(x, y.dtype) for x, y in zip(values, like, strict=True))

    if not uses_numpy():
        shapes = tuple(jax.ShapeDtypeStruct((), x.dtype) for x in like)
        return jax.pure_callback(call, shapes, stats, vmap_method="sequential")
    if not isinstance(stats.values, Batch):
        return call(stats)
    own = (member(stats, i) for i in range(unwrap(stats.values).shape[-1]))
    return tuple(Batch(np.array(x)) for x in zip(*map(call, own), strict=True))


def _read_contrasts(contrasts: Any, model: Any) -> Any:
    """Rows of weights (k, coefficients), from those, from one row, or from a column's number."""
    count, columns = model.design.coefficients, model.fixed.shape[-1]
    if isinstance(contrasts, int | np.integer) and not isinstance(contrasts, bool):
        column = checks.count("the column of fixed to test", contrasts, 0, columns - 1)
        return np.kron(np.eye(columns)[[column]], np.eye(count // columns))
    if not is_traced(contrasts):
        try:
            contrasts = np.array(contrasts, float)
        except (TypeError, ValueError):
            raise Refusal(
                f"contrasts must be a column's number or rows of weights, not {contrasts!r}"
            ) from None
    rows = contrasts[None] if contrasts.ndim == 1 else contrasts
    if rows.ndim != 2 or not rows.size or rows.shape[1] not in (count, columns):
        raise Refusal(
            f"contrasts must be a column's number, or have {count} weights in each row, one for "
            f"each coefficient; their shape is {contrasts.shape}"
        )
    if not is_traced(rows, model):
        if not (np.isfinite(rows).all() and rows.any(1).all()):
            raise Refusal("each contrast needs finite weights that are not all zero")
        if null_models.free_directions(rows, model.fixed).shape[1] != rows.shape[1] - len(rows):
            raise Refusal("one of the contrasts is a combination of the others: drop it")
    # Weights on the columns of `fixed` apply to every response.
    each = np.eye(count // rows.shape[1])
    return (rows[:, None, :, None] * each[None, :, None]).reshape(-1, count)
