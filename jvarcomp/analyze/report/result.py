"""The result of an analysis: one source for text, HTML, data frames, JSON and plots."""

import dataclasses
import functools
import json
import os
from typing import Any

import jax

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.report import contents, plots, render
from jvarcomp.analyze.report.description import Description, Fitted, Inference, Outcome
from jvarcomp.analyze.report.findings import Findings
from jvarcomp.backend.arrays import on_numpy


class Result(Findings):
    """A fitted model. Print it, or show it in a notebook, for the report.

    Attributes:
        estimates: variances, shares, correlations and derived quantities, with intervals.
        components: each term's covariance matrix, the residual last.
        fixed: the fixed effects, with errors, degrees of freedom, intervals and p-values.
        predicted: each random term's predicted effects.
        tests: each test's statistic, p-value, law and Monte Carlo error.
        skipped: the reason why each other test was impossible.
        tables: the model's further tables, by name.
        verification: the evidence from `jvarcomp.verify`, if it was asked for.
        design, notes: the design as it was understood; what was skipped, missing or assumed.
        method, status: "ml" or "reml"; "interior", "boundary" or "not converged".
        loglik, aic, bic, parameters: the maximum, the criteria, and the count that they use.
        model, stats, fit: the engine's objects, holding NumPy arrays in float64.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.oneway("rootstock", "girth15", "rootstock", method="reml")
        >>> result.fixed[["estimate", "df", "lower", "upper"]].round(2)
           estimate   df  lower  upper
        0      4.09  5.0   3.68    4.5
        >>> result.to_dict()["tests"][0]["law"]
        'exact'
    """

    def __init__(
        self, fitted: Fitted, inference: Inference, description: Description, options: Options
    ) -> None:
        super().__init__(fitted, inference, description, options)
        self._options = options
        self._blocks = list(contents.blocks(self, inference, description, options))
        self._outcomes = [x for x in inference.all_tests if isinstance(x, Outcome)]
        # Without its functions, a result can be pickled.
        extras = {**description.extras, **inference.extras}
        self._description = dataclasses.replace(description, derived=(), extras=extras)

    def __repr__(self) -> str:
        return render.as_text(self._blocks)

    def to_html(self) -> str:
        """The report as a fragment of HTML, with its tables in full."""
        return render.as_html(self._blocks)

    _repr_html_ = to_html

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain lists, dicts, text and finite numbers or None."""
        check = self.verification
        whole = {
            "format": 1,
            "model": self._description.name,
            "method": self.method,
            "loglik": self.loglik,
            "status": self.status,
            "aic": self.aic,
            "bic": self.bic,
            "parameters": self.parameters,
            "observations": self._description.observations,
            "design": self.design,
            "components": {name: frame.to_numpy() for name, frame in self.components.items()},
            "labels": {name: list(frame) for name, frame in self.components.items()},
            "confidence_level": self._options.confidence_level,
            "estimates": self.estimates,
            "fixed": self.fixed,
            "predicted": self.predicted,
            "seed": self._options.seed,
            "tests": [test._asdict() for test in self._outcomes],
            "skipped": self.skipped,
            "verification": None if check is None else check._asdict(),
            "notes": self.notes,
        }
        for key, value in [*self.tables.items(), *self._description.extras.items()]:
            assert key not in whole, f"the JSON already has {key}"
            whole[key] = value
        return render.as_json(whole)

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """A matplotlib figure of the data with the fit, the components and the residuals.

        It is also saved if a `path` is given, whose ending (.png, .pdf, .svg) sets the format.
        """
        panels = list(self._description.panels)
        if (self.estimates.quantity == "variance").any():
            slopes = {label for x in self._description.components for label in x.slopes}
            level = self._options.confidence_level
            panels.insert(1, functools.partial(plots.components, self.estimates, slopes, level))
        if (residuals := self._description.residuals) is not None:
            panels += plots.residual_panels(residuals.fitted, residuals.values, residuals.labels)
        with jax.enable_x64(True), on_numpy():
            return plots.figure(panels, self._blocks[0].title, path)
