"""What a fit leaves unexplained, and the note on a value that stands out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jvarcomp.analyze.reading import Factor
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.report.render import number

_FALSE_ALARMS = 0.01


class Residuals(NamedTuple):
    """`values` and `fitted` are (rows, labels), NaN where missing. `places` label each row.

    With weights, the residuals have been multiplied by their `roots` (rows, 1).
    """

    values: np.ndarray
    fitted: np.ndarray
    labels: Sequence[str]
    places: Sequence[Factor] = ()
    roots: Any = 1

    def notes(self) -> list[str]:
        """A note on the largest, if normal errors would give one like it in under 1% of tables."""
        sizes = np.nan_to_num(abs(standardised(self.values)))
        limit = -special.ndtri(_FALSE_ALARMS / 2 / np.isfinite(self.values).sum())
        if sizes.max() <= limit:
            return []
        row, column = divmod(int(sizes.argmax()), len(self.labels))
        value, fitted = (self.values / self.roots)[row, column], self.fitted[row, column]
        where = ", ".join(
            f"{name} {quote(levels[codes[row]])}" for name, codes, levels in self.places
        )
        others = int((sizes > limit).sum()) - 1
        return [
            f"One value of {quote(self.labels[column])}{f' ({where})' * bool(where)} lies "
            f"{number(abs(value), 3)} {'above' if value > 0 else 'below'} "
            f"its fitted value of {number(fitted)}. That is {sizes.max():.1f} standard "
            f"deviations of the residuals, more than normal errors explain"
            f"{f', as with {others:,} more' * bool(others)}. Check it: outliers inflate the "
            "residual variance, and the intervals and tests assume normal errors."
        ]


def standardised(columns: np.ndarray) -> np.ndarray:
    """Each column over its root mean square."""
    spread = np.sqrt(np.nanmean(columns**2, axis=0))
    return columns / np.where(spread > 0, spread, 1)
