"""A table as the user gave it, whose columns are read as numbers, labels or times on request."""

import contextlib
import difflib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .arrays import PADDING, TEXT, first, is_blank, matches, strings, to_numpy, trim, whole
from .errors import BadCell, InputError, counted, listing, quote
from .frames import spell
from .grid import Grid, name_key
from .labels import as_text, code_labels, remarks
from .numbers import SAMPLE, marks_shown, not_a_number, parse_numbers
from .ordering import natural_order, number_parts, order_keys, parse_dates


class Factor(NamedTuple):
    """A classification: entry i has the label `levels[codes[i]]`."""

    name: str
    codes: np.ndarray
    levels: tuple[str, ...]

    def take(self, entries: np.ndarray) -> "Factor":
        """These entries, with only the levels that they use."""
        used, codes = np.unique(self.codes[entries], return_inverse=True)
        return Factor(self.name, codes, tuple(self.levels[index] for index in used))


class Table:
    """The rows that are not empty. `notes` grows as columns are read, so report it last."""

    def __init__(self, grid: Grid, decimal: str | None = None, dates: str | None = None) -> None:
        self.notes = list(grid.notes)
        self._grid, self._decimal, self._dates = grid, decimal, dates
        self._raw = functools.cache(grid.column)
        self._header = [name.strip(PADDING) for name in grid.header]
        self._positions: dict[str, list[int]] = {}
        for index, name in enumerate(self._header):
            if name:
                self._positions.setdefault(name_key(name), []).append(index)
        self._kept = self._rows_in_use()
        if not len(self):
            raise InputError("The table has no rows of data. Put them below a row of names.")

    def __len__(self) -> int:
        return self._grid.rows if self._kept is None else len(self._kept)

    def has(self, column: str) -> bool:
        return name_key(column) in self._positions

    def name(self, column: str) -> str:
        """The column's name as the table spells it."""
        return self._header[self._position(column)]

    def place(self, row_index: int) -> str:
        """Where the user finds a row, such as "line 12"."""
        return self._grid.place(int(row_index if self._kept is None else self._kept[row_index]))

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def numbers(self, column: str) -> np.ndarray:
        """The column in float64, with NaN where a value is missing."""
        name = self.name(column)
        with self._placing(name):
            values = self._to_numbers(self._column(column))
            if (infinite := np.isinf(values)).any():
                raise BadCell(first(infinite), not_a_number(str(values[first(infinite)])))
        if (missing := np.isnan(values)).any():
            self.note(
                f"Column {quote(name)} has {counted(missing.sum(), 'missing value')} "
                f"(the first is on {self.place(first(missing))})."
            )
        return np.require(values, requirements="W")

    def labels(self, column: str) -> Factor:
        """The column as text labels, with the levels in their natural order."""
        name, values = self.name(column), self._column(column)
        with self._placing(name):
            codes, labels = code_labels(values)

        def note(remark: str) -> None:
            self.note(f"In column {quote(name)}, the labels {remark}")

        keys = None
        if not (pa.types.is_dictionary(values.type) and values.type.ordered):
            keys = order_keys(labels, self._dates, note)
            order = natural_order(labels, keys)
            rank = np.empty(len(order), np.intp)
            rank[order] = np.arange(len(order))
            codes, labels = rank[codes], labels.take(order)
            keys = None if keys is None else keys[order]
        for remark in remarks(labels, keys):
            note(remark)
        return Factor(name, codes, tuple(labels.to_pylist()))

    def times(self, column: str) -> tuple[Factor, np.ndarray]:
        """The column as occasions in order of time, and the time of each."""
        name, values = self.name(column), self._column(column)
        with self._placing(name):
            codes, labels = code_labels(values)
        with self._placing(name, codes):
            kind = getattr(values.type, "value_type", values.type)
            times = self._times(labels, f"in column {quote(name)}", typed=kind != TEXT)
        # Of several spellings of one time, the same one is shown whatever the order of rows.
        order = natural_order(labels, times)
        unique, start = np.unique(times[order], return_index=True)
        levels = tuple(labels.take(order[start]).to_pylist())
        return Factor(name, np.searchsorted(unique, times)[codes], levels), unique

    def occasions(self, columns: list[str], timed: bool) -> tuple[Factor, np.ndarray | None]:
        """The names of a wide table's columns as occasions, and their times if `timed`."""
        names = [self.name(column) for column in columns]
        labels, times = strings(names), None
        if timed:
            try:
                keys: np.ndarray | None = self._times(labels, "in the header", typed=False)
            except BadCell as bad:
                raise InputError(
                    f"Header, column {quote(names[bad.index])}: {bad.problem}"
                ) from None
        else:
            keys = order_keys(labels, self._dates, lambda text: self.note(f"The columns {text}"))
        order = np.arange(len(names)) if keys is None else np.argsort(keys, kind="stable")
        levels = tuple(names[index] for index in order)
        if timed and keys is not None:
            times = keys[order]
            if (same := np.diff(times) == 0).any():
                pair = listing(levels[first(same) :][:2])
                raise InputError(f"Columns {pair} name the same time. Give each time once.")
        return Factor("occasion", np.argsort(order), levels), times

    def _position(self, column: str) -> int:
        key = name_key(column)
        found = self._positions.get(key, [])
        if not found:
            near = difflib.get_close_matches(key, self._positions, n=1)
            hint = (
                f" Did you mean {quote(self._header[self._positions[near[0]][0]])}?" if near else ""
            )
            names = listing([name for name in self._header if name])
            raise InputError(f"There is no column {quote(column)}.{hint} The columns are {names}.")
        found = [index for index in found if self._header[index] == column] or found
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} are both called {quote(column)}. "
                "Rename one of them."
            )
        return found[0]

    def _column(self, column: str) -> pa.Array:
        values = self._raw(self._position(column))
        return values if self._kept is None else values.take(self._kept)

    def _rows_in_use(self) -> np.ndarray | None:
        """The rows that hold anything, or None if all do."""
        if not self._header or not self._grid.rows:
            return np.arange(0)
        empty = np.flatnonzero(is_blank(self._raw(0)))
        for index in range(1, len(self._header)):
            if len(empty):
                empty = empty[is_blank(self._raw(index).take(empty))]
        if not len(empty):
            return None
        kept = np.delete(np.arange(self._grid.rows), empty)
        place = self._grid.place(int(empty[0]))
        self.note(f"Skipped {counted(len(empty), 'empty row')} (the first is {place}).")
        return kept

    @contextlib.contextmanager
    def _placing(self, name: str, codes: np.ndarray | None = None) -> Iterator[None]:
        """Place a bad cell in the table. With `codes`, it is a level rather than a row."""
        try:
            yield
        except BadCell as bad:
            place = self.place(bad.index if codes is None else first(codes == bad.index))
            raise InputError(
                f"{place[0].upper()}{place[1:]}, column {quote(name)}: {bad.problem}"
            ) from None

    def _to_numbers(self, values: pa.Array) -> np.ndarray:
        kind = values.type
        if pa.types.is_dictionary(kind):
            codes = to_numpy(values.indices.fill_null(len(values.dictionary)))
            used = np.flatnonzero(np.bincount(codes)[: len(values.dictionary)])
            numbers = np.full(len(values.dictionary) + 1, np.nan)
            try:
                numbers[used] = self._to_numbers(values.dictionary.take(used))
            except BadCell as bad:
                raise BadCell(first(codes == used[bad.index]), bad.problem) from None
            return numbers[codes]
        if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return to_numpy(values.cast(pa.float64(), safe=False))
        if pa.types.is_decimal(kind):  # through text, since Arrow's own cast rounds twice
            return to_numpy(values.cast(TEXT).cast(pa.float64()))
        return parse_numbers(as_text(values), self._decimal, lambda: self._marks)

    @functools.cached_property
    def _marks(self) -> set[str]:
        """The decimal marks of the table at large, for a column that does not show its own."""
        if self._grid.point_is_decimal:
            return {"."}
        samples = (whole(self._raw(index)[:SAMPLE]) for index in range(len(self._header)))
        return marks_shown(trim(pa.concat_arrays(list(samples))))

    def _times(self, labels: pa.Array, where: str, typed: bool) -> np.ndarray:
        """The time that each label names. `typed` labels were spelled here, with a point."""
        if (moments := parse_dates(labels, self._dates)) is not None:
            self.note(f"The dates {where} are counted in days from {spell(moments.min())}.")
            return np.asarray((moments - moments.min()) / pd.Timedelta(days=1))
        numbers = number_parts(labels)
        try:
            decimal = "." if typed else self._decimal
            times = parse_numbers(
                labels if numbers is None else numbers, decimal, lambda: self._marks
            )
            bad = ~np.isfinite(times)
        except BadCell:
            if numbers is not None:
                raise
            bad = _odd_ones(labels)
        if bad.any():
            raise BadCell(
                first(bad),
                f"{quote(labels[first(bad)].as_py())} is not a time like the others. Write all "
                "times as numbers, as dates (2024-02-01) or as one word with a number (week2).",
            )
        return times


def _odd_ones(labels: pa.Array) -> np.ndarray:
    """The labels to blame when they are not all times: those not of the commonest form."""
    forms = pd.Series(to_numpy(labels)).str.replace(r"-?[\d.,]+", "0", regex=True).to_numpy()
    numbered = matches(labels, r".*\d.*")
    if not numbered.any():
        return ~numbered
    odd = forms != pd.Series(forms[numbered]).mode()[0]
    return odd if odd.any() else numbered
