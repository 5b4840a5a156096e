"""A column of any type to numbers, by a table's decimal mark and its codes for missing values."""

import functools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, first, is_text, matches, strings, to_numpy, trim, whole
from .errors import BadCell
from .grid import Grid
from .labels import as_text
from .numbers import (
    SAMPLE,
    marks_shown,
    not_a_number,
    numbers_or_nan,
    parse_numbers,
    symbol_of,
    truth_values,
    without_symbol,
)

_MOST_SAMPLED = 200


def decimal_marks(grid: Grid) -> set[str]:
    """The decimal marks of a table at large, for a column that does not show its own."""
    if grid.point_is_decimal:
        return {"."}
    samples = [whole(grid.column(i)[:SAMPLE]) for i in range(len(grid.header))[:_MOST_SAMPLED]]
    return marks_shown(trim(pa.concat_arrays([x for x in samples if x.type == TEXT])))


class Conversion:
    """The `decimal` mark and the missing `codes` that were declared, and the `marks` on show."""

    def __init__(self, grid: Grid, decimal: str | None, missing: Sequence[str]) -> None:
        self.decimal, self.codes = decimal, trim(strings(missing))
        self.marks = functools.cache(lambda: decimal_marks(grid))

    def undeclared_word(self, cells: pa.Array, pattern: str) -> str | None:
        """The first of these cells that fits a pattern, and is not a code declared missing."""
        if not (len(cells) and is_text(cells)):
            return None
        words = trim(self.undeclared(pc.unique(as_text(whole(cells)))))
        return next(iter(words.filter(matches(words, pattern)).to_pylist()), None)

    def undeclared(self, text: pa.Array) -> pa.Array:
        """Null in place of the codes declared missing."""
        if not len(self.codes):
            return text
        return pc.if_else(pc.is_in(trim(text), self.codes), None, text)

    def finite(self, values: np.ndarray) -> np.ndarray:
        """NaN in place of the codes declared missing, however they were written: -999.0 too."""
        if len(self.codes):
            codes = numbers_or_nan(self.codes, self.decimal or ".")
            single = codes.astype(np.float32).astype(float)  # as a column in float32 holds them
            values = np.where(np.isin(values, [codes, single]), np.nan, values)
        if (infinite := np.isinf(values)).any():
            raise BadCell(first(infinite), not_a_number(str(values.flat[first(infinite)])))
        return values

    def numbers(self, values: pa.Array) -> np.ndarray:
        """A column of any type in float64. True and false are 1 and 0."""
        kind = values.type
        if pa.types.is_dictionary(kind):
            codes = to_numpy(values.indices.fill_null(len(values.dictionary)))
            used = np.flatnonzero(np.bincount(codes)[: len(values.dictionary)])
            numbers = np.full(len(values.dictionary) + 1, np.nan)
            try:
                numbers[used] = self.numbers(values.dictionary.take(used))
            except BadCell as bad:
                raise BadCell(first(codes == used[bad.index]), bad.problem) from None
            return numbers[codes]
        if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return to_numpy(values.cast(pa.float64(), safe=False))
        if pa.types.is_decimal(kind):  # through text, since Arrow's own cast rounds twice
            return to_numpy(values.cast(TEXT).cast(pa.float64()))
        text, decimal = self.undeclared(as_text(values)), self.decimal
        if (truths := truth_values(text)) is not None:
            return truths
        if symbol := symbol_of(text):
            text = without_symbol(text, symbol)
            if symbol in "$£" and marks_shown(text) != {","}:  # Then $1,200 is no small amount.
                decimal = decimal or "."
        return parse_numbers(text, decimal, self.marks)
