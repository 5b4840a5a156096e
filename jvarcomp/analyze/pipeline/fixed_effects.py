"""Fixed effects with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.options import Options


def with_limits(fixed: pd.DataFrame, scale: Any, df: Any, options: Options) -> pd.DataFrame:
    """The fixed effects with their intervals, where each error over `scale` has Student's law."""
    df = np.broadcast_to(np.ravel(df).astype(float), len(fixed))
    reach = np.ravel(scale) * special.stdtrit(df, (1 + options.confidence_level) / 2)
    df = np.where(np.isfinite(df), df.round(6), np.nan)
    return fixed.assign(df=df, lower=fixed.estimate - reach, upper=fixed.estimate + reach)
