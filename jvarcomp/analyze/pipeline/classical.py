"""Fitting and inference for the classical models.

A complete table has closed forms, which each design supplies. Any other table is fitted as
`Incomplete`, and all its inference is the general mixed model's.
"""

import abc
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import Design, fixed_effects, missing
from jvarcomp.analyze.pipeline.fixed_effects import Errors
from jvarcomp.analyze.pipeline.hypotheses import or_bootstrap, run_test
from jvarcomp.analyze.pipeline.mixed_form import MixedForm
from jvarcomp.analyze.report.description import Component, Fitted, Inference, Outcome, Skipped
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import HypothesisTest, Status
from jvarcomp.inference.intervals import Strata
from jvarcomp.models.incomplete import Incomplete
from jvarcomp.models.incomplete.general import General


class Classical(Design):
    """A design that one of the classical models describes.

    Attributes:
        model: the model of the table with nothing missing.
        pattern: the cells that are observed, unless all are.
        data: the values, as `model` takes them or as the `pattern` places them.
        responses, effects: the names of the fixed effects. Each response has every effect.
        fitted: what `fit` found.
    """

    options: Options
    model: Any
    data: Any
    pattern: missing.Pattern | None = None
    responses: Sequence[str]
    effects: Sequence[str]
    fitted: Fitted

    @property
    def complete(self) -> bool:
        return self.pattern is None

    def fit(self) -> Fitted:
        model = self.model if self.pattern is None else missing.incomplete(self.model, self.pattern)
        stats = model.reduce(self.data)
        self.fitted = Fitted(model, stats, model.fit(stats))
        self.check(self.fitted)
        return self.fitted

    def infer(self, fitted: Fitted) -> Inference:
        found = self.test(fitted)
        if self.complete:
            strata = self.strata(fitted)
            estimate, errors = self.contrasts(self.means(fitted.fit.params)), self.errors(strata)
            fixed = fixed_effects.table(
                self.effects, self.responses, estimate, errors, self.options
            )
        else:
            strata = self.general.strata()
            fixed = self.general.t_table(self.contrasts, self.effects, self.responses)
            said = filter(None, [found.conclusion, self.general.remarks(self.contrasts)])
            found = found._replace(conclusion="\n".join(said))
        return found._replace(strata=strata and self._reported(strata), fixed=fixed)

    @functools.cached_property
    def general(self) -> MixedForm:
        """The fit of an incomplete table, as a general mixed model's."""
        return MixedForm.of(self.fitted, self.options)

    def of_cells(self, model: Any) -> Incomplete:
        """Another model of the same incomplete table."""
        assert self.pattern is not None
        return Incomplete(model, self.pattern.observed, drop_aliased=True)

    def variant(self, model: Any) -> MixedForm:
        """`general`, for another model of the same cells."""
        if model == self.model:
            return self.general
        # The general tests need only the restricted fit.
        other, stats = self.of_cells(model.replace(method="reml")), self.fitted.stats
        if (fit := other.fit(stats)).status not in (Status.INTERIOR, Status.BOUNDARY):
            raise Refusal("its larger model could not be fitted to these cells")
        return MixedForm.of(Fitted(other, stats, fit), self.options)

    def reduction_test(self, name: str, test: HypothesisTest) -> Outcome | Skipped:
        """The general F test of the means that the complete model's `test` leaves out."""
        return self.variant(test.model).reduction_test(
            name, General(self.of_cells(test.null)).model
        )

    def hypothesis(
        self,
        name: str,
        build: Callable[[Any], HypothesisTest],
        general: Callable[[str], Outcome | Skipped],
        beside: Sequence[str] = (),
    ) -> Outcome | Skipped:
        """Test by what `build` makes of the model or, if it is incomplete, by `general(name)`.

        There the model's own test is a bootstrap, which runs only if draws are asked for.
        """
        own = functools.partial(build, self.fitted.model)
        if self.complete:
            return run_test(name, own, self.fitted.stats, self.options, beside)
        return or_bootstrap(name, general, own, self.fitted.stats, self.options)

    def restricted(self, fitted: Fitted) -> Fitted:
        """The fit by REML, on which the figures of every field are defined."""
        if self.model.method == "reml":
            return fitted
        twin = copy.copy(self)
        twin.model = self.model.replace(method="reml")
        return twin.fit()

    def fitted_components(self, fitted: Fitted) -> list[Component]:
        """The estimated components, each random term with the rank that it reached."""
        *terms, residual = self.components(fitted.fit.params)
        ranks = zip(terms, np.atleast_1d(fitted.fit.rank).tolist(), strict=False)
        return [*(term._replace(rank=rank) for term, rank in ranks), residual]

    def errors(self, strata: Any) -> Errors:
        """How uncertain the fixed effects of a complete table are."""
        params = self.fitted.fit.params
        own = self.variances(params)
        if len(strata.dfs) == 1:
            parts = [self.variances(strata.components(*strata.squares))]
        else:
            # A stratum is added to the fit, since alone it would be a singular covariance.
            sums = (jax.tree.map(_add, params, x) for x in strata.each_alone())
            parts = [self.variances(x) - own for x in sums]
        return fixed_effects.from_strata(own, np.array(parts), strata.dfs)

    def means(self, params: Any) -> np.ndarray:
        """The parameters that are not covariances, flattened."""
        return np.ravel(params.mean)

    def contrasts(self, means: np.ndarray) -> np.ndarray:
        """The `effects` of each response, as a linear map of the first axis of `means`."""
        return means

    def variances(self, params: Any) -> np.ndarray:
        """The variances of the `contrasts` in a complete table. They are linear in its strata."""
        raise NotImplementedError

    @abc.abstractmethod
    def check(self, fitted: Fitted) -> None:
        """Refuse a degenerate fit, naming the column behind it."""

    @abc.abstractmethod
    def components(self, params: Any) -> list[Component]:
        """The report's components: linear in the covariances, which may have leading axes."""

    @abc.abstractmethod
    def strata(self, fitted: Fitted) -> Strata | None:
        """The strata of a complete table, whose `components` give the model's parameters."""

    @abc.abstractmethod
    def test(self, fitted: Fitted) -> Inference:
        """The tests, and what they lead to."""

    def _reported(self, strata: Strata) -> Strata:
        def components(*squares: np.ndarray) -> list[np.ndarray]:
            return [x.covariance for x in self.components(strata.components(*squares))]

        return strata._replace(components=components)


def _add(parameter: np.ndarray, change: np.ndarray) -> np.ndarray:
    return parameter + np.reshape(change, np.shape(parameter))
