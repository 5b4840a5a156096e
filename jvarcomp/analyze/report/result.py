"""The result of an analysis: one source for text, HTML, data frames, JSON and plots."""

import dataclasses
import functools
import json
import math
import os
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.report import estimates
from jvarcomp.analyze.report import contents
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report import render
from jvarcomp.analyze.report.description import Description, fixed_effects, labelled
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import Outcome, Skipped
from jvarcomp.core.contract import Status

_TEST_COLUMNS = [field for field in Outcome._fields if field not in ("beside", "note")]


class Result:
    """A fitted model. Print it, or show it in a notebook, for the report.

    Attributes:
        estimates: variances, shares, correlations and derived quantities, with intervals.
        components: each term's covariance matrix, the residual last.
        fixed: the fixed effects, with standard errors.
        predicted: each random term's predicted effects.
        tests: each test's statistic, p-value, law and Monte Carlo error.
        skipped: the reason why each other test was impossible.
        tables: the model's further tables, by name.
        verification: the evidence from `jvarcomp.verify`, if it was asked for.
        model, stats, fit: the engine's objects, holding NumPy arrays in float64.
    """

    def __init__(self, description: Description, options: Options) -> None:
        self.model, self.stats, self.fit = _in_numpy(
            (description.model, description.stats, description.fit)
        )
        self.method = str(getattr(self.model, "method", options.method))
        self.status = Status(int(self.fit.status)).name.lower().replace("_", " ")
        self.design = dict(description.design)
        self.notes = list(description.notes)

        self.loglik = float(self.fit.loglik)
        self.parameters = description.parameters or sum(
            domain.size for domain in jax.tree.leaves(self.model.space())
        )
        self.aic = 2 * self.parameters - 2 * self.loglik
        self.bic = math.log(description.observations) * self.parameters - 2 * self.loglik

        components = estimates.distinct(description.components)
        self.components = {name: labelled(x, rows, rows, "") for name, x, rows in components}
        self.estimates = estimates.tabulate(components, description.derived, description.intervals)
        fixed = description.fixed
        self.fixed = fixed_effects([], [], [], []) if fixed is None else fixed
        self.predicted = dict(description.predicted)
        self.tables = {section.key: section.frame for section in description.sections}

        self._outcomes = [test for test in description.tests if isinstance(test, Outcome)]
        self.skipped = {t.name: t.reason for t in description.tests if isinstance(t, Skipped)}
        self.tests = pd.DataFrame(self._outcomes, columns=Outcome._fields)[_TEST_COLUMNS].join(
            pd.DataFrame([test.beside for test in self._outcomes]).add_prefix("pvalue_")
        )

        self.verification = None
        if options.verify:
            from jvarcomp.inference.verify import verify  # optax is slow to import

            self.verification = _in_numpy(verify(self.model, self.stats, self.fit))
        self._options = options
        self._blocks = list(contents.blocks(self, description))
        # Without its functions and draws, a result is small and can be pickled.
        self._description = dataclasses.replace(description, intervals=None, derived=())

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
        """A matplotlib figure of the fit, which is also saved if a `path` is given."""
        panels = list(self._description.panels)
        if self.components:
            level = self._options.confidence_level
            panels.insert(0, functools.partial(plots.components, self.estimates, level))
        with jax.enable_x64(True):
            return plots.figure(panels, self._blocks[0].title, path)


def _in_numpy(tree: Any) -> Any:
    """JAX would round its own float64 arrays at their first use by a caller with x64 off."""
    return jax.tree.map(lambda x: np.array(x)[()] if isinstance(x, jax.Array) else x, tree)
