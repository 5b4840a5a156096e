"""What the way in which a predictor is written says about its meaning."""

import numpy as np
import pyarrow as pa

from .arrays import is_text, matches, strings, trim, whole
from .grid import Grid
from .labels import as_text
from .numbers import SAMPLE

_MOST_LEVELS = 50


def as_factor(name: str) -> str:
    """The end of a sentence that says how to make a column a factor."""
    written = name if name.replace(".", "_").isidentifier() else f"`{name}`"
    return f"write factor({written}) in the formula."


def sample(grid: Grid, index: int) -> pa.Array:
    """A column's first cells, if it is text."""
    cells = grid.column(index)[:SAMPLE]
    return trim(as_text(whole(cells))).fill_null("") if is_text(cells) else strings([])


def is_padded(grid: Grid, index: int) -> bool:
    """Whether a column has codes such as 01."""
    return bool(matches(sample(grid, index), r"0\d+").any())


def has_country_codes(grid: Grid, index: int) -> bool:
    """Whether every label is two capitals, as NA is for Namibia or North America."""
    return is_text(grid.column(index)) and bool(matches(sample(grid, index), "([A-Z]{2})?").all())


def apparent_levels(grid: Grid, index: int, values: np.ndarray) -> int:
    """How many a column has, if its `values` are a few whole numbers written as labels, or 0."""
    is_declared = grid.typed and (is_text(grid.column(index)) or grid.labelled(index) is not None)
    if not (is_declared or index in grid.quoted or is_padded(grid, index)):
        return 0
    levels = np.unique(values[~np.isnan(values)])
    are_few = 2 < len(levels) <= min(_MOST_LEVELS, len(values) / 2)  # Two fit alike either way.
    return len(levels) if are_few and not (levels % 1).any() else 0
