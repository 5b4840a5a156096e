"""Steps in reading a table that several commands share."""

from collections.abc import Sequence

import numpy as np

from jvarcomp.analyze.pipeline.degenerate import require_values
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote

MOST_RESPONSES = 500


def measurements(table: Table, columns: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The responses' names as the table spells them, and their values (rows, responses)."""
    if not columns:
        raise InputError("No response is named. Name at least one column of measurements.")
    if len(columns) > MOST_RESPONSES:
        raise InputError(
            f"There are {len(columns):,} responses, past the limit of {MOST_RESPONSES} whose "
            "covariances one report can hold. Use fewer or, to fit them one at a time, use `each`."
        )
    responses = [table.name(column) for column in columns]
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    return responses, values


def labels_or_rows(table: Table, column: str | None) -> Factor:
    """A column's labels or, without a column, a level for each row."""
    if column is None:
        return Factor("row", np.arange(len(table)), tuple(map(str, range(1, len(table) + 1))))
    return table.labels(str(column))


def in_rows(table: Table, factor: Factor, kept: np.ndarray) -> Factor:
    """A factor in the rows that are kept. The table notes the levels that none of them has."""
    name, codes, levels = factor
    seen, labels = np.bincount(codes[kept], minlength=len(levels)) > 0, np.array(levels, object)
    if not seen.all():
        table.note(f"In {quote(name)}, there are no values for {listing(labels[~seen].tolist())}.")
    return Factor(name, (np.cumsum(seen) - 1)[codes[kept]], tuple(labels[seen]))
