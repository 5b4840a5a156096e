"""Student's and Fisher's ratios in a report: limits for estimates, and tests on the scale of F."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.report.description import Section
from jvarcomp.analyze.options import Options


def with_limits(fixed: pd.DataFrame, scale: Any, df: Any, options: Options) -> pd.DataFrame:
    """The fixed effects with their intervals, where each error over `scale` has Student's law."""
    df = np.broadcast_to(np.ravel(df).astype(float), len(fixed))
    reach = np.ravel(scale) * special.stdtrit(df, (1 + options.confidence_level) / 2)
    df = np.where(np.isfinite(df), df.round(6), np.nan)
    return fixed.assign(df=df, lower=fixed.estimate - reach, upper=fixed.estimate + reach)


def f_ratios(tests: Mapping[str, Any], stats: Any) -> list[Section]:
    """A table of each test's `f_statistic`, if there are any tests."""
    ratios = {name: test.f_statistic(stats) for name, test in tests.items()}
    rows = [(name, float(x.value), x.numerator_df, x.denominator_df) for name, x in ratios.items()]
    frame = pd.DataFrame(rows, columns=["hypothesis", "F", "numerator df", "denominator df"])
    for column in frame.columns[2:]:
        if (frame[column] % 1 == 0).all():
            frame[column] = frame[column].astype(int)
    note = "" if all(x.exact for x in ratios.values()) else "Some are Rao's approximation."
    return [Section("f_ratios", "The same tests as F ratios", frame, note)] if rows else []
