"""The numbers of a report, as attributes and data frames."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.report import estimates
from jvarcomp.analyze.report.description import (
    Description,
    Fitted,
    Inference,
    Outcome,
    Skipped,
    fixed_effects,
    labelled,
)
from jvarcomp.backend.arrays import on_jax
from jvarcomp.core.contract import Status

_TEST_COLUMNS = ["name", "statistic", "pvalue", "law", "error", "draws", "degenerate"]


class Findings:
    """The attributes of a `Result`, which describes them."""

    def __init__(
        self, fitted: Fitted, inference: Inference, description: Description, options: Options
    ) -> None:
        self.model, self.stats, self.fit = _in_numpy(fitted)
        self.method = str(getattr(self.model, "method", options.method))
        self.status = Status(int(self.fit.status)).name.lower().replace("_", " ")
        self.design = dict(description.design)
        self.notes = list(description.notes)
        if description.residuals is not None:
            self.notes += description.residuals.notes()

        self.loglik = float(self.fit.loglik)
        self.parameters: int = description.parameters or sum(
            domain.size for domain in jax.tree.leaves(self.model.space())
        )
        self.aic = 2 * self.parameters - 2 * self.loglik
        self.bic = math.log(description.observations) * self.parameters - 2 * self.loglik

        components, strata = estimates.distinct(description.components), inference.strata
        limits = strata and strata.intervals(options.confidence_level, options.seed)
        self.components = {
            x.name: labelled(x.covariance, x.labels, x.labels, "") for x in components
        }
        self.estimates = estimates.tabulate(
            components, description.derived, limits, inference.deviations
        )
        self.fixed = fixed_effects([], [], [], []) if inference.fixed is None else inference.fixed
        self.predicted = dict(description.predicted)
        self.tables = {x.key: x.frame for x in (*inference.all_sections, *description.sections)}

        self.skipped = {x.name: x.reason for x in inference.all_tests if isinstance(x, Skipped)}
        self.tests = _tests([x for x in inference.all_tests if isinstance(x, Outcome)])

        self.verification = None
        if options.verify:
            from jvarcomp.inference.verify import verify  # optax is slow to import

            with on_jax():
                self.verification = _in_numpy(verify(self.model, self.stats, self.fit))


def _tests(outcomes: list[Outcome]) -> pd.DataFrame:
    columns = {name: [getattr(x, name) for x in outcomes] for name in _TEST_COLUMNS}
    columns["floor"] = [x.law in x.floors for x in outcomes]
    for law in dict.fromkeys(law for x in outcomes for law in x.beside):
        columns[f"pvalue_{law}"] = [
            ({x.law: x.pvalue} | dict(x.beside)).get(law, np.nan) for x in outcomes
        ]
    if any(x.term for x in outcomes):
        columns["term"] = [x.term for x in outcomes]
    if any(x.df for x in outcomes):
        for side, name in enumerate(["numerator_df", "denominator_df"]):
            columns[name] = [x.df[side] if x.df else np.nan for x in outcomes]
    return pd.DataFrame(columns)


def _in_numpy(tree: Any) -> Any:
    """JAX would round its own float64 arrays at their first use by a caller with x64 off."""
    return jax.tree.map(lambda x: np.array(x)[()] if isinstance(x, jax.Array) else x, tree)
