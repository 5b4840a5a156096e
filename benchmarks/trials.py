"""Simulated trials with two arms and no difference between them.

Subjects leave for good, more often after a low value, so the data are missing at random.
"""

from typing import Any

import numpy as np
import pandas as pd

FORMULA = "y ~ arm * visit"


def truth(structure: str, visits: int = 4) -> np.ndarray:
    """A covariance of the errors over the visits that has this structure."""
    lags = abs(np.subtract.outer(*[np.arange(visits)] * 2))
    correlations = {"cs": 0.5 ** (lags > 0), "ar1": 0.6**lags}.get(structure.removesuffix("h"))
    correlations = 0.3 + 0.7 * 0.5**lags if correlations is None else correlations
    deviations = np.linspace(1, 1.8 if structure.endswith(("h", "us")) else 1, visits)
    return correlations * np.outer(deviations, deviations)


def draw(rng: Any, subjects: int, covariance: np.ndarray, leaving: float = 0.1) -> np.ndarray:
    """(subjects, visits), with NaN from the visit at which a subject has left."""
    values = rng.normal(size=(subjects, len(covariance))) @ np.linalg.cholesky(covariance).T
    leaves = rng.random(values.shape) < np.where(values < 0, 1.5, 0.5) * leaving
    values[:, 1:][leaves[:, :-1].cumsum(1) > 0] = np.nan
    return values


def table(values: np.ndarray) -> pd.DataFrame:
    """The long form of `draw`, with the subjects in alternate arms."""
    subject, week = np.nonzero(~np.isnan(values))
    columns = {"id": subject, "arm": np.array(["a", "b"])[subject % 2], "week": week}
    visits = [f"v{x:02}" for x in week]
    return pd.DataFrame({**columns, "visit": visits, "y": values[subject, week]})
