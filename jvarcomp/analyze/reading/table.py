"""A table as the user gave it, whose columns are read as numbers, labels or times on request."""

import contextlib
import difflib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import hints, stacking
from .arrays import TEXT, first, matches, strings, trim, whole
from .conversion import Conversion
from .errors import BadCell, InputError, counted, listing, option, quote
from .evidence import AS_IS
from .grid import Grid, name_key
from .labels import as_text, code_labels, remarks
from .numbers import (
    MISSING,
    mostly_numbers,
    parse_numbers,
    symbol_of,
)
from .ordering import given_order, natural_order, order_keys
from .outliers import some_suspects, suspects
from .times import Times, durations, read_times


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
    """The rows of data. `notes` grows as columns are read, so report it last."""

    def __init__(
        self,
        grid: Grid,
        wanted: Sequence[str],
        decimal: str | None,
        dates: str | None,
        missing: Sequence[str],
        order: Sequence[str],
        as_is: bool = False,
    ) -> None:
        self.notes, self.missing, self.as_is = grid.notes, missing, as_is
        self._grid, self._wanted, self._dates, self._order = grid, wanted, dates, order
        self._convert = Conversion(grid, decimal, missing)
        self._units: dict[str, str | None] = {}
        if order:
            self._check_order()

    def __len__(self) -> int:
        return self._grid.rows

    @property
    def names(self) -> list[str]:
        return [name for name in self._grid.header if name]

    @property
    def kept(self) -> np.ndarray:
        """Each row's index among the rows of the source, some of which may have been skipped."""
        return self._grid.origin[0] if self._grid.origin else np.arange(len(self))

    def with_skipped_rows(self, values: np.ndarray) -> np.ndarray:
        """Values for these rows as values for the source's, with NaN where one was skipped."""
        if not self._grid.origin or (np.diff(self.kept) == 0).any():  # stacked rows stay stacked
            return values
        spread = np.full((self._grid.origin[1], *values.shape[1:]), np.nan)
        spread[self.kept] = values
        return spread

    def has(self, column: str) -> bool:
        return name_key(column) in self._grid.positions

    def name(self, column: str) -> str:
        """The column's name as the table spells it."""
        return self._grid.header[self._position(column)]

    def place(self, row_index: int) -> str:
        """Where the user finds a row, such as "line 12"."""
        return self._grid.place(int(row_index))

    def note(self, sentence: str) -> None:
        self._grid.note(sentence)

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers. If so, `numbers` refuses a stray word in it."""
        index = self._position(column)
        values = self._grid.column(index)
        if values.type == TEXT:
            values = self._convert.undeclared(values)
            values = values.filter(~matches(trim(values), "(?i)|NA"))
        if self._grid.typed and hints.is_padded(self._grid, index):
            return False
        return index not in self._grid.factors and mostly_numbers(values)

    def numbers(self, column: str, covariate: bool = False) -> np.ndarray:
        """The column in float64, with NaN where a value is missing.

        A `covariate` may be written once a block, as a label may. A response is never filled in.
        """
        name, index = self.name(column), self._position(column)
        cells = self._grid.covariate(index) if covariate else None
        cells = self._grid.column(index) if cells is None else cells
        as_levels = f" If the values are levels, {hints.as_factor(name)}" if covariate else ""
        with self._placing(name, cure=as_levels):
            values = self._convert.finite(self._convert.numbers(cells))
        if symbol := symbol_of(hints.sample(self._grid, index)):
            self.note(f"Column {quote(name)} was read as the numbers beside its {symbol} signs.")
        if (missing := np.isnan(values)).any():
            self.note(
                f"Column {quote(name)} has {counted(missing.sum(), 'missing value')} "
                f"(the first is on {self.place(first(missing))})."
            )
            if word := self._convert.undeclared_word(cells.filter(missing), "(?i)none"):
                self.note(
                    f"In column {quote(name)}, {quote(word)} was taken as missing. If it means "
                    f"zero, write 0.{as_levels}"
                )
        for suspect in suspects(values, self.place):
            self.note(f"Column {quote(name)} has {suspect}")
        return np.require(values, requirements="W")

    def offer_factor(self, column: str, values: np.ndarray) -> None:
        """Note a slope on a few whole numbers that the source writes as it would write labels."""
        name = self.name(column)
        if count := hints.apparent_levels(self._grid, self._position(column), values):
            self.note(
                f"Column {quote(name)} was fitted as a slope, though its {count} values are "
                f"written as labels. To fit them as levels, {hints.as_factor(name)}"
            )

    def has_label_na(self, column: str, groups: bool) -> bool:
        """Whether NA is a label: as a categorical's level, or as one of such `groups` as EU."""
        index = self._position(column)
        declared = self.as_is or index in self._grid.factors
        return declared or (groups and hints.has_country_codes(self._grid, index))

    def matrix(
        self, columns: Sequence[str], across: bool = False, rows: np.ndarray | None = None
    ) -> np.ndarray:
        """Many columns of numbers as (rows, columns), quickly and with few notes.

        With `across`, each row holds one variable, and its values are judged against each other.
        Otherwise only the values on `rows`, by default all, are judged.
        """
        indices = [self._position(column) for column in columns]
        try:
            values = self._grid.matrix(indices)
            if values is None:
                raw = [whole(self._grid.column(index)) for index in indices]
                if all(column.type == TEXT for column in raw):
                    raw = [pa.concat_arrays(raw)]
                values = np.concatenate([self._convert.numbers(column) for column in raw])
                values = values.reshape(-1, len(self)).T
            values = self._convert.finite(values)
        except BadCell:  # the slow way names the cell
            return np.column_stack([self.numbers(column) for column in columns])
        if (missing := np.isnan(values)).any():
            row, column = np.argwhere(missing)[0]
            self.note(
                f"{counted(missing.any(0).sum(), 'column')} had missing values (the first is in "
                f"{quote(columns[column])}, on {self.place(row)})."
            )
        if across:
            for row, text in some_suspects(values, lambda i: f"column {quote(columns[i])}"):
                self.note(f"The row on {self.place(row)} has {text}")
        else:
            judged = values
            if rows is not None and not (used := np.isin(np.arange(len(self)), rows)).all():
                judged = np.where(used[:, None], values, np.nan)
            for index, text in some_suspects(judged.T, self.place):
                self.note(f"Column {quote(columns[index])} has {text}")
        return np.require(values, requirements="W")

    def texts(self, column: str) -> list[str]:
        """The column's cells as they are spelt, without padding."""
        values = self._labelled(self._position(column))
        return trim(as_text(whole(values))).fill_null("").to_pylist()

    def labels(self, column: str, missing: bool = False, keep_na: bool = False) -> Factor:
        """The column as text labels, with the levels in their natural order.

        With `missing` it is read as R reads a factor: an empty cell or NA has the code -1, and
        any categorical keeps its own order. With `keep_na`, NA is a label even so.
        """
        name, index = self.name(column), self._position(column)
        values = self._labelled(index)
        with self._placing(name):
            absent = self._absent(missing and not keep_na)
            codes, labels = code_labels(values, absent, required=not missing)
        if word := self._convert.undeclared_word(values.filter(codes < 0), ".+"):
            self.note(
                f"In column {quote(name)}, {quote(word)} was taken as missing. If it is a label, "
                f"give {AS_IS}."
            )

        def note(remark: str) -> None:
            self.note(f"In column {quote(name)}, the labels {remark}")

        declared = pa.types.is_dictionary(values.type) and (
            values.type.ordered or (missing and index in self._grid.factors)
        )
        keys = given_order(labels, self._order)
        if len(labels) and (keys is not None or not declared):
            keys = order_keys(labels, self._dates, note) if keys is None else keys
            order = natural_order(labels, keys)
            codes, labels = np.append(np.argsort(order), -1)[codes], labels.take(order)
            keys = None if keys is None else keys[order]
        for remark in remarks(labels, keys, lambda level: self.place(first(codes == level))):
            note(remark)
        return Factor(name, codes, tuple(labels.to_pylist()))

    def sequence(self, column: str) -> Factor:
        """The column as occasions whose spacing does not matter, with a note if only spelling
        put them in order."""
        factor, kind = self.labels(column), self._labelled(self._position(column)).type
        labels = strings(factor.levels)
        if not (
            getattr(kind, "ordered", False)
            or matches(labels, r".*\d.*|.").all()
            or given_order(labels, self._order) is not None
            or order_keys(labels, self._dates, lambda remark: None) is not None
        ):
            self.note(
                f"The occasions in column {quote(factor.name)} are in alphabetical order. "
                f"To change it, list them all, as in {option('order', ['pre', 'mid', 'post'])}."
            )
        return factor

    def times(self, column: str) -> tuple[Factor, np.ndarray]:
        """The column as occasions in order of time, and the time of each."""
        name, index = self.name(column), self._position(column)
        try:
            return self._times_of(name, self._labelled(index))
        except InputError:
            if self._grid.labelled(index) is None or not self._grid.typed:
                raise
        self.note(f"The times in column {quote(name)} are its codes, not their value labels.")
        return self._times_of(name, self._grid.column(index))

    def times_of(self, factor: Factor) -> np.ndarray:
        """The time that each level of a column's labels names."""
        kind = self._labelled(self._position(factor.name)).type
        where = f"in column {quote(factor.name)}"
        with self._placing(factor.name, factor.codes):
            return self._times(strings(factor.levels), factor.name, where, kind)

    def unit(self, name: str) -> str | None:
        """What the times read under this name count, such as "minutes", unless plain numbers."""
        return self._units.get(name)

    def occasions(self, columns: list[str], timed: bool) -> tuple[Factor, np.ndarray | None]:
        """The names of a wide table's columns as occasions, and their times if `timed`."""
        names = [self.name(column) for column in columns]
        labels, times = strings(names), None
        keys = given_order(labels, self._order)
        if timed:
            try:
                keys = self._times(labels, "time", "in the header", TEXT)
            except BadCell as bad:
                raise InputError(
                    f"Header, column {quote(names[bad.index])}: {bad.problem}"
                ) from None
        elif keys is None:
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
        key, header, positions = name_key(column), self._grid.header, self._grid.positions
        found = positions.get(key, [])
        if not found:
            near = difflib.get_close_matches(key, positions, n=1)
            hint = f" Did you mean {quote(header[positions[near[0]][0]])}?" if near else ""
            spelt = near and near[0].rstrip("0123456789 ") != key  # Trial is no slip for Trial1
            advice = "" if spelt else stacking.advice(self._grid, self._wanted)
            raise InputError(
                f"There is no column {quote(column)}.{hint} The columns are "
                f"{listing(self.names)}.{advice}"
            )
        found = [index for index in found if header[index] == column] or found
        if len(found) > 1:
            raise InputError(
                f"Columns {found[0] + 1} and {found[1] + 1} are both called {quote(column)}. "
                "Rename one of them."
            )
        return found[0]

    def _labelled(self, index: int) -> pa.Array:
        labelled = self._grid.labelled(index)
        return self._grid.column(index) if labelled is None else labelled

    def _absent(self, missing: bool) -> pa.Array:
        """The labels that stand for none. A code such as 99 may also be a real subject's number."""
        codes = self._convert.codes.filter(~matches(self._convert.codes, r"[\d.,]+"))
        marks = MISSING.filter(matches(MISSING, r"#?N/?A|<NA>|(?i:nan)|NULL|\\N|\."))
        return pa.concat_arrays([codes, marks]) if missing else codes

    def _check_order(self) -> None:
        """Refuse an order that fits no column, which would otherwise do nothing in silence."""
        keys = set(map(name_key, self._order))
        if len(set(self._order)) < len(self._order):
            raise InputError("The order has a label twice. List each label once.")
        if keys <= self._grid.positions.keys():
            return
        problem = f"No column in use has the labels {listing(self._order)}"
        for index in self._grid.find(self._wanted or self.names):
            values = self._grid.column(index) if not self._grid.typed else self._labelled(index)
            labels = pc.unique(trim(as_text(whole(values)))).drop_null().to_pylist()
            others = [label for label in labels if label and name_key(label) not in keys]
            if not others:
                return
            if len(others) < len(list(filter(None, labels))) and len(labels) < 3 * len(keys):
                problem = f"Column {quote(self._grid.header[index])} also has {listing(others)}"
        raise InputError(f"{problem}. The order must list all the labels of one column.")

    @contextlib.contextmanager
    def _placing(
        self, name: str, codes: np.ndarray | None = None, cure: str = ""
    ) -> Iterator[None]:
        """Place a bad cell in the table. With `codes`, it is a level rather than a row."""
        try:
            yield
        except BadCell as bad:
            place = self.place(bad.index if codes is None else first(codes == bad.index))
            raise InputError(
                f"{place[0].upper()}{place[1:]}, column {quote(name)}: {bad.problem}{cure}"
            ) from None

    def _times_of(self, name: str, values: pa.Array) -> tuple[Factor, np.ndarray]:
        with self._placing(name):
            codes, labels = code_labels(values, self._absent(missing=False))
        with self._placing(name, codes):
            times = self._times(labels, name, f"in column {quote(name)}", values.type)
        # Of several spellings of one time, the same one is shown whatever the order of rows.
        order = natural_order(labels, times)
        unique, start = np.unique(times[order], return_index=True)
        levels = tuple(labels.take(order[start]).to_pylist())
        return Factor(name, np.searchsorted(unique, times)[codes], levels), unique

    def _times(self, labels: pa.Array, name: str, where: str, kind: pa.DataType) -> np.ndarray:
        """The time that each label names. Those of a `kind` other than text were spelled here."""
        kind = getattr(kind, "value_type", kind)
        decimal = self._convert.decimal if kind == TEXT else "."
        try:
            times = durations(labels, "days") if pa.types.is_duration(kind) else None
            times = times or read_times(
                labels, self._dates, lambda text: parse_numbers(text, decimal, self._convert.marks)
            )
        except BadCell:
            if (steps := given_order(labels, self._order)) is None:
                raise
            remark = "are taken as 0, 1, ... in the order given, so as evenly spaced."
            times = Times(steps.astype(float), None, (remark,))
        for remark in times.remarks:
            self.note(f"The times {where} {remark}")
        self._units[name] = times.unit
        return times.values
