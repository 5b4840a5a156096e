"""What the figures are made from, and the table that they are shown in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.inference.intervals import Intervals, Strata

BY_REML = "These figures are estimated by REML, whatever the method of the fit."


class Variances:
    """Estimated components, the residual last, and intervals for functions of their variances."""

    def __init__(
        self,
        matrices: Sequence[np.ndarray],
        strata: Strata | None,
        responses: Sequence[str],
        options: Options,
    ) -> None:
        self.matrices, self.responses = [np.atleast_2d(x) for x in matrices], list(responses)
        self._intervals = strata and Intervals(strata, options.confidence_level, options.seed)

    def rows(self, quantity: str, function: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
        """A row for each response. `function` takes variances (..., responses, terms)."""

        def of_matrices(*matrices: np.ndarray) -> np.ndarray:
            return function(np.stack([np.diagonal(x, axis1=-2, axis2=-1) for x in matrices], -1))

        lower, upper, method = (
            self._intervals(of_matrices) if self._intervals else (np.nan, np.nan, "")
        )
        columns = {"quantity": quantity, "response": self.responses}
        limits = {"lower": lower, "upper": upper, "interval": method}
        return pd.DataFrame(columns | {"estimate": of_matrices(*self.matrices)} | limits)


class Terms(NamedTuple):
    """The random terms' names and factors, with those that they are nested in. No residual."""

    names: Sequence[str]
    factors: Sequence[frozenset[str]]

    def within(self, factors: frozenset[str]) -> np.ndarray:
        """Which components vary while these factors stay as they are."""
        return np.array([not term <= factors for term in self.factors] + [True])

    @property
    def residual(self) -> np.ndarray:
        return np.arange(len(self.names) + 1) == len(self.names)


def deviation(members: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The standard deviation of the sum of some components."""
    return np.sqrt(np.maximum(variances @ members, 0))


def ratio(part: np.ndarray, whole: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """One weighted sum of the variances over another, cut off at 0 and 1 only as a whole."""
    return np.clip((variances @ part) / (variances @ whole), 0, 1)


def transformed(rows: pd.DataFrame, increasing: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """Rows with their estimates and limits put through one function."""
    return rows.assign(**increasing(rows[["estimate", "lower", "upper"]]))
