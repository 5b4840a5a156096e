"""A second table or array, with a value for each sample of each response."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.each import ids as matching
from jvarcomp.analyze.designs.each.ids import SEARCHED, SHOWN, UNNAMED, only_counts, overlap
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.reading import InputError, Table, read_table
from jvarcomp.analyze.reading.errors import counted, listing, option, quote
from jvarcomp.analyze.reading.spelling import spell

_GIVE_ID = f"Name the column of the samples' ids, as in {option('id', 'sample')}."


class Matrix(NamedTuple):
    """Values (responses, samples), which stay where the user holds them until they are needed.

    Attributes:
        take: gives those of some responses, by a slice or by their numbers.
        samples: for each row of the table of samples its place here, or -1.
        codes: numbers that stand for a missing value.
    """

    names: pd.Index
    take: Callable[[Any], np.ndarray]
    samples: np.ndarray
    codes: Sequence[float] = ()

    def values(self, responses: Any, rows: np.ndarray) -> np.ndarray:
        """(responses, these rows of the table) in float64, with NaN where there is none."""
        raw = np.asarray(self.take(responses))[:, self.samples[rows]]
        values = raw.astype(float, order="C")
        if len(self.codes):
            codes = np.array(self.codes, raw.dtype if raw.dtype.kind == "f" else None)
            values[np.isin(raw, codes)] = np.nan
        return values


def is_file(source: Any) -> bool:
    """Whether this is a path, an open file, or the name of a file that exists."""
    if isinstance(source, str):
        return os.path.isfile(os.path.expanduser(source))
    return isinstance(source, os.PathLike) or hasattr(type(source), "read")


def is_table(source: Any) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns")


def with_labels(source: Any) -> Any:
    """As a frame, whatever else has labels: a series, a list or a dict of them, or an xarray."""
    if hasattr(source, "dims") and hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.Series):
        return source.astype(float).to_frame() if source.dtype.kind in "biuf" else source
    members = list(source.values()) if isinstance(source, Mapping) else source
    is_series = isinstance(members, list | tuple) and {*map(type, members)} == {pd.Series}
    if is_series and all(x.index.is_unique for x in members):
        return pd.concat(source, axis=1, sort=False)
    return source


@dataclasses.dataclass
class MatrixReader:
    """Matches matrices to the `table` of samples, which was read from `data`.

    Attributes:
        id: the table's column that names the samples, if the user gave it.
        what: what the messages call the matrix, such as "responses".
    """

    table: Table
    data: Any
    id: str | None
    options: Options
    what: str

    def read(self, source: Any) -> Matrix:
        """A file, a frame or an array, with the samples in its rows or in its columns."""
        if is_table(source):
            by_labels = isinstance(source, pd.DataFrame) and self.id not in source.columns
            found = self._from_frame(source) if by_labels else None
            return self._from_table(source) if found is None else found
        if not (isinstance(source, str) or is_file(source)):
            return self._from_array(source)
        if self.id is None:
            raise InputError(f"A file of {self.what} is matched to the table by id. {_GIVE_ID}")
        return self._from_table(source)

    def columns(
        self,
        table: Table,
        source: Any,
        names: list[str],
        rows: np.ndarray,
        unasked: Sequence[str] = (),
    ) -> Matrix:
        """Columns of a table, less those that hold text and were `unasked` for by name.

        `rows` has that table's row for each sample. A frame's plain numbers are not copied.
        """
        if isinstance(source, pd.DataFrame) and self.options.stack is None:
            labels = pd.Index(list(map(spell, source.columns)))
            places = labels.get_indexer(names) if labels.is_unique else np.array([-1])
            if (places >= 0).all() and _is_plain(source.dtypes.iloc[places]):
                return Matrix(
                    source.columns[places],
                    lambda chosen: source.iloc[:, places[chosen]].to_numpy().T,
                    np.append(table.kept, -1)[rows],
                    self._codes,
                )
        notes = list(table.notes)
        try:
            values = table.matrix(names, rows=rows).T if names else np.empty((0, len(table)))
            return Matrix(pd.Index(names), values.__getitem__, rows)
        except InputError:
            texts = [x for x in unasked if not table.is_numeric(x) and any(table.texts(x))]
            if not texts:
                raise
        table.notes[:] = notes
        table.note(f"Left out {counted(len(texts), 'column')} of text: {listing(texts, SHOWN)}.")
        return self.columns(table, source, pd.Index(names).drop(texts).tolist(), rows)

    @property
    def _codes(self) -> list[float]:
        """The codes for a missing value that are numbers."""
        codes = pd.Series(np.ravel(self.options.missing), dtype=object)
        return pd.to_numeric(codes, errors="coerce").dropna().tolist()

    @property
    def _source_rows(self) -> int:
        return len(self.table.with_skipped_rows(np.zeros(len(self.table))))

    def _from_array(self, source: Any) -> Matrix:
        if self.id is not None:
            raise InputError("An array has no ids. Give a data frame, or leave out id.")
        is_sparse, rows = hasattr(source, "tocsr"), self._source_rows
        array = source.tocsr() if is_sparse else _as_array(source, self.what)
        if array.ndim != 2 or rows not in array.shape or array.dtype.kind == "c":
            raise InputError(
                f"The {self.what} must be real numbers with a row for each of the table's "
                f"{rows:,} rows, but their shape is {array.shape}."
            )
        if array.shape[0] == rows:
            array = array.T
        else:
            self.table.note(
                "The array's columns were taken as the samples, in the order of the table."
            )
        take = (lambda chosen: array[chosen].toarray()) if is_sparse else array.__getitem__
        return Matrix(pd.RangeIndex(array.shape[0]), take, self.table.kept, self._codes)

    def _from_table(self, source: Any) -> Matrix:
        """A table whose header, or one of whose columns, has the ids. With no id, row for row."""
        ids = None if self.id is None else matching.read_ids(self.table, self.id)
        try:
            other = self._read(source)
            if ids is not None:
                found = self._by_id(other, source, ids)
            elif len(other) == self._source_rows:
                self.table.note(
                    f"The {self.what}' rows were taken to be in the order of the table's."
                )
                found = self.columns(other, source, other.names, self.table.kept)
            else:
                raise InputError(
                    f"There are {counted(len(other), 'row')}, but the table has "
                    f"{self._source_rows:,}."
                )
        except InputError as error:
            cure = f" {_GIVE_ID}" if ids is None else ""
            raise InputError(f"In the {self.what}: {error}{cure}") from None
        for note in other.notes:
            if "had missing values" not in note:  # The report counts those by response.
                self.table.note(f"In the {self.what}: {note}")
        return found

    def _read(self, source: Any) -> Table:
        options = self.options
        return read_table(
            source,
            as_is=True,
            encoding=options.encoding,
            decimal=options.decimal,
            missing=options.missing,
        )

    def _by_id(self, other: Table, source: Any, ids: pd.Index) -> Matrix:
        header, is_named = pd.Index(other.names), other.has(str(self.id))
        key = other.name(str(self.id)) if is_named else matching.column_of_ids(other, ids)
        down = pd.Index(other.texts(key))
        if not (overlap(ids, down) or overlap(ids, header)):
            raise InputError(
                f"None of the ids ({listing(ids.tolist(), 3)}) is in the header "
                f"({listing(header.tolist(), 3)}) or in the column {quote(key)} "
                f"({listing(down.tolist(), 3)}). Spell the ids alike in both tables."
            )
        if matching.sample_axis(ids, down, header, is_named) == 0:
            names = [x for x in header if x not in (key, *UNNAMED)]
            rows = matching.match(self.table, ids, down, self.what)
            return self.columns(other, source, names, rows, names)
        places = matching.places(ids, header)
        others = header.delete(places[places >= 0])
        title = matching.column_of_names(other, others)
        header = header[~header.isin([title, *UNNAMED])]
        samples = matching.match(self.table, ids, header, self.what)
        is_used = samples >= 0
        values = other.matrix(header[samples[is_used]].tolist(), across=True)
        return Matrix(
            pd.RangeIndex(len(other)) if title is None else pd.Index(other.texts(title)),
            values.__getitem__,
            np.where(is_used, np.cumsum(is_used) - 1, -1),
        )

    def _from_frame(self, frame: pd.DataFrame) -> Matrix | None:
        """A frame whose index or columns name the samples, or None if neither does."""
        axes = frame.axes
        if self.id is not None:
            ids = matching.read_ids(self.table, self.id)
            # An index that only counts the rows names no sample, though it may equal some.
            axes = [x[:0] if only_counts(x) else x for x in axes]
            if not len(axes[0]) or not any(overlap(ids, x) for x in axes):
                return None
        else:
            self._refuse_shared_ids(frame)
            index = self.data.index if isinstance(self.data, pd.DataFrame) else None
            if index is not None and index.identical(frame.index):
                return self._along(frame, 0, self.table.kept)
            if (ids := matching.find_ids(self.table, index, frame, self.what)) is None:
                return self._unmatched(index, frame)
        is_named = self.id is None or frame.index.name == self.id
        axis = matching.sample_axis(ids, axes[0], axes[1], is_named)
        if axis == 1 and only_counts(frame.index):
            places = matching.places(ids, frame.columns)
            kinds = frame.dtypes.drop(frame.columns[places[places >= 0]])
            if len(texts := [name for name, kind in kinds.items() if kind.kind == "O"]):
                frame = frame.set_index(texts[0])
        samples = matching.match(self.table, ids, frame.axes[axis], self.what)
        return self._along(frame, axis, samples)

    def _unmatched(self, index: pd.Index | None, frame: pd.DataFrame) -> Matrix | None:
        """A frame whose labels are no ids. If both tables have labels, they must be the same."""
        if index is not None and index.equals(frame.index):
            return self._along(frame, 0, self.table.kept)
        if index is None or only_counts(index) or only_counts(frame.index):
            return None
        raise InputError(
            f"The table's rows ({listing(index.tolist(), 3)}) and the {self.what}' "
            f"({listing(frame.index.tolist(), 3)}) have different labels. {_GIVE_ID} If they "
            f"are in the same order, give the {self.what} as an array."
        )

    def _refuse_shared_ids(self, frame: pd.DataFrame) -> None:
        for name in frame.columns.intersection(self.table.names[:SEARCHED]):
            labels = frame[name]
            if labels.ndim == 1 and labels.dtype.kind != "f" and labels.is_unique:
                raise InputError(
                    f"Both tables have the column {quote(name)}. To match the samples by it, give "
                    f"{option('id', name)}. Otherwise leave it out of the {self.what}."
                )

    def _along(self, frame: pd.DataFrame, axis: int, samples: np.ndarray) -> Matrix:
        """A frame whose samples run along this axis, at these places."""
        names = frame.axes[1 - axis]
        names = names.to_flat_index() if names.nlevels > 1 else names
        used = np.arange(frame.shape[1])
        if axis == 1:
            used = samples[samples >= 0]
            samples = np.where(samples >= 0, np.cumsum(samples >= 0) - 1, -1)
        if _is_plain(frame.dtypes.iloc[used]):

            def take(chosen: Any) -> np.ndarray:
                if axis == 1:
                    return frame.iloc[chosen].iloc[:, used].to_numpy()
                return frame.iloc[:, chosen].to_numpy().T

            return Matrix(names, take, samples, self._codes)
        other = self._read(frame.iloc[:, used])
        try:
            values = other.matrix(list(map(spell, frame.columns[used])), across=axis == 1)
        except InputError as error:
            cure = f" {_GIVE_ID}" if axis == 0 else ""
            raise InputError(f"In the {self.what}: {error}{cure}") from None
        values = other.with_skipped_rows(values)
        return Matrix(names, (values if axis == 1 else values.T).__getitem__, samples)


def _as_array(source: Any, what: str) -> np.ndarray:
    try:
        if np.ma.is_masked(source):
            source = source.astype(float).filled(np.nan)
        array = np.asarray(source)
        array = array if array.dtype.kind in "biufc" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"The array of {what} must hold numbers, with NaN for none.") from None
    return array[:, None] if array.ndim == 1 else array


def _is_plain(dtypes: pd.Series) -> bool:
    return all(isinstance(x, np.dtype) and x.kind in "iuf" for x in set(dtypes))
