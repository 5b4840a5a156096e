"""Fitting and inference for the classical models, whose closed forms need a complete table."""

import abc
import copy
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import Design, missing
from jvarcomp.analyze.report.description import Component, Fitted, Inference
from jvarcomp.inference.intervals import Strata


class Classical(Design):
    """A design that one of the classical models describes.

    Attributes:
        model: the model of the table with nothing missing.
        pattern: the cells that are observed, unless all are.
        data: the values, as `model` takes them or as the `pattern` places them.
    """

    options: Options
    model: Any
    data: Any
    pattern: missing.Pattern | None = None

    @property
    def complete(self) -> bool:
        return self.pattern is None

    @property
    def searches(self) -> bool:
        """Whether the fit has no closed form, and so runs compiled."""
        return not self.complete or hasattr(self.model, "layout")

    def fit(self) -> Fitted:
        model = self.model if self.pattern is None else missing.incomplete(self.model, self.pattern)
        stats = jax.device_get(model.reduce(self.data))
        fitted = Fitted(model, stats, jax.device_get(model.fit(stats)))
        self.check(fitted)
        return fitted

    def infer(self, fitted: Fitted) -> Inference:
        def covariances(params: Any) -> list[np.ndarray]:
            return [x.covariance for x in self.components(params)]

        strata = self.strata(fitted) if self.complete else missing.strata(fitted, covariances)
        return self.test(fitted)._replace(strata=strata, fixed=self.fixed_effects(fitted))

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

    @abc.abstractmethod
    def check(self, fitted: Fitted) -> None:
        """Refuse a degenerate fit, naming the column behind it."""

    @abc.abstractmethod
    def components(self, params: Any) -> list[Component]:
        """The report's components: linear in the covariances, which may have leading axes."""

    @abc.abstractmethod
    def strata(self, fitted: Fitted) -> Strata | None:
        """The strata of a complete table."""

    @abc.abstractmethod
    def fixed_effects(self, fitted: Fitted) -> pd.DataFrame:
        """The table of fixed effects."""

    @abc.abstractmethod
    def test(self, fitted: Fitted) -> Inference:
        """The tests, and what they lead to."""
