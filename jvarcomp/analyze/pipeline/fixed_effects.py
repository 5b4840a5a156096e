"""Fixed effects whose errors have a closed form, with their intervals and p-values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.general import t_table
from jvarcomp.laws.estimated_df import df_of_sums
from jvarcomp.mixed.inference.result import NullLaw, t_test

_ROUNDING = 1e-9


class Errors(NamedTuple):
    """The fit's standard `error`. A miss over `scale` has Student's law on `df`, by the `law`."""

    error: Any
    scale: Any
    df: Any
    law: Any

    def adjusted_for(self, contrasts: int) -> "Errors":
        """Those of estimates that were regressed on so many contrasts, each of which takes a df."""
        if not contrasts:
            return self
        df = self.df - contrasts
        return Errors(self.error, self.scale * np.sqrt(self.df / df), df, NullLaw.APPROXIMATE)


def from_strata(variance: np.ndarray, parts: np.ndarray, dfs: Sequence[float]) -> Errors:
    """From the fit's `variance`, and what each mean square adds to it, (strata, effects).

    An effect that varies with one stratum has an exact law, and any other Satterthwaite's.
    """
    parts = parts / variance
    parts = np.where(abs(parts) > _ROUNDING, parts, 0)
    exact, square = np.count_nonzero(parts, axis=0) == 1, parts.sum(0)
    # A difference of mean squares may be negative, and one of rounded data may be zero.
    square = np.where(exact, square, np.maximum(square, 1))
    df = df_of_sums(parts, dfs, square)
    law = np.where(exact, NullLaw.EXACT, NullLaw.SATTERTHWAITE)
    return Errors(np.sqrt(variance), np.sqrt(square * variance), np.minimum(df, sum(dfs)), law)


def table(
    terms: Sequence[str], responses: Sequence[str], estimate: Any, errors: Errors, options: Options
) -> pd.DataFrame:
    """A row for each term and response, from arrays that are (terms, responses) or flattened."""
    estimate = np.ravel(estimate)
    error, scale, df, law = (np.broadcast_to(np.ravel(x), estimate.shape) for x in errors)
    tests = t_test(estimate, scale, df, law, options.confidence_level)
    tests = tests._replace(error=error, df=np.where(np.isfinite(df), df.round(6), np.nan))
    return t_table(tests, pd.DataFrame({"term": list(terms)}), responses)
