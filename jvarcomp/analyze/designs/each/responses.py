"""Finding the responses, and which of their samples belongs to each row of the table."""

import fnmatch
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options, names
from jvarcomp.analyze.reading import InputError, Table, read_table
from jvarcomp.analyze.reading.errors import counted, listing, option, quote
from jvarcomp.analyze.reading.grid import ROW_NAMES, name_key
from jvarcomp.analyze.reading.spelling import spell

_SHOWN = 5
_GIVE_ID = f"Name the column of the samples' ids, as in {option('id', 'sample')}."


class Responses(NamedTuple):
    """A `matrix` (responses, samples), as the user holds it, with the `codes` that mean NaN.

    `samples` has its column for each row of the table, or -1.
    """

    names: pd.Index
    matrix: Any
    samples: np.ndarray
    codes: Sequence[float] = ()

    def values(self, chunk: slice, rows: np.ndarray) -> np.ndarray:
        """Some responses on these rows of the table, in float64."""
        raw = np.asarray(self.matrix[chunk])[:, self.samples[rows]]
        values = raw.astype(float, order="C")
        if len(self.codes):
            values[
                np.isin(raw, np.array(self.codes, raw.dtype if raw.dtype.kind == "f" else None))
            ] = np.nan
        for index in np.flatnonzero(np.isinf(values).any(1))[:1]:
            raise InputError(
                f"The response {quote(self.names[chunk][index])} has an infinite value. Correct "
                "it, or make it missing. If it is the logarithm of zero, add a constant first."
            )
        return values


class _Lazy(NamedTuple):
    """A matrix whose rows are made when they are asked for, so that it is never copied whole."""

    make: Callable[[slice], np.ndarray]

    def __getitem__(self, chunk: Any) -> Any:
        return self.make(chunk)


def read_responses(
    data: Any, responses: Any, id: str | None, roles: Sequence[str], options: Options
) -> tuple[Table, Responses]:
    """The table of samples, in which the columns `roles` are taken, and its responses."""
    is_file = isinstance(responses, os.PathLike) or hasattr(type(responses), "read")
    is_file |= isinstance(responses, str) and (id is not None or os.path.isfile(responses))
    is_table = isinstance(responses, Mapping | pd.DataFrame) or hasattr(responses, "columns")
    listed = None if is_file or is_table else _listed(responses)
    hints = [*roles, *names(id), *(listed or ())[:100]]
    table = options.read(data, [], hints=hints)
    if listed is not None:
        if id is not None:
            raise InputError("Responses that are columns of the table need no id. Leave it out.")
        found = _from_columns(table, data, listed, roles, options)
    elif is_file and id is None:
        raise InputError(f"A file of responses is matched to the table by id. {_GIVE_ID}")
    elif is_file or is_table:
        found = _from_table(table, data, responses, id, options)
    else:
        found = _from_array(table, responses, id, options)
    if not len(found.names):
        raise InputError("There are no responses. Give at least one column of measurements.")
    if name_key(last := found.names[-1]) in ("total", "sum", "mean", "average"):
        table.note(f"{quote(last)} was fitted as a response. If it only sums them up, delete it.")
    if found.names.has_duplicates:
        twice = found.names[found.names.duplicated()].unique().tolist()
        table.note(f"Several responses are called {listing(twice, _SHOWN)}. Each has its row.")
    return table, found


def _listed(responses: Any) -> list[str] | None:
    """The names of columns, if that is what these are."""
    if isinstance(responses, pd.Series) and responses.dtype.kind == "f":
        return None
    if isinstance(responses, str) or not isinstance(responses, Iterable):
        return [] if responses is None else [spell(responses)]
    if getattr(responses, "ndim", 1) > 1 or getattr(responses, "dtype", None) == np.float64:
        return None
    names = list(responses)
    return None if names and np.ndim(names[0]) else list(map(spell, names))


def _from_columns(
    table: Table, data: Any, listed: list[str], roles: Sequence[str], options: Options
) -> Responses:
    taken, names = set(map(name_key, roles)), []
    for name in listed:
        if table.has(name) or not re.search(r"[*?[]", name):
            names.append(table.name(name))
            if name_key(name) in taken and names[-1] in map(table.name, filter(table.has, roles)):
                raise InputError(f"{quote(name)} is both a response and a predictor. Make it one.")
            continue
        pattern = re.compile(fnmatch.translate(name_key(name)))
        keys = ((x, name_key(x)) for x in table.names if x != ROW_NAMES)
        if not (found := [x for x, key in keys if key not in taken and pattern.match(key)]):
            raise InputError(f"No column matches {quote(name)}. There are {listing(table.names)}.")
        names += found
    names = list(dict.fromkeys(names))
    unasked = pd.Index(names).difference(listed, sort=False).tolist()
    return _columns(table, data, names, np.arange(len(table)), options, unasked)


def _columns(
    table: Table,
    source: Any,
    names: list[str],
    rows: np.ndarray,
    options: Options,
    unasked: Sequence[str] = (),
) -> Responses:
    """Columns of a table as the responses, less those `unasked` for by name that hold text.

    A frame's plain numbers are read where they lie.
    """
    if isinstance(source, pd.DataFrame) and options.stack is None:
        labels = pd.Index(list(map(spell, source.columns)))
        places = labels.get_indexer(names) if labels.is_unique else np.array([-1])
        if (places >= 0).all() and _is_plain(source.dtypes.iloc[places]):
            matrix = _Lazy(lambda chunk: source.iloc[:, places[chunk]].to_numpy().T)
            samples = np.append(table.kept, -1)[rows]
            return Responses(source.columns[places], matrix, samples, _codes(options))
    notes = list(table.notes)
    try:
        return Responses(pd.Index(names), table.matrix(names, rows=rows).T if names else None, rows)
    except InputError:
        if not (texts := [x for x in unasked if not table.is_numeric(x) and any(table.texts(x))]):
            raise
    table.notes[:] = notes
    table.note(f"Left out {counted(len(texts), 'column')} of text: {listing(texts, _SHOWN)}.")
    return _columns(table, source, pd.Index(names).drop(texts).tolist(), rows, options)


def _from_array(table: Table, responses: Any, id: str | None, options: Options) -> Responses:
    if id is not None:
        raise InputError("An array has no ids. Give a data frame, or leave out id.")
    if hasattr(responses, "tocsr"):
        array = responses.tocsr()
    else:
        try:
            if np.ma.is_masked(responses):
                responses = responses.astype(float).filled(np.nan)
            array = np.asarray(responses)
            array = array if array.dtype.kind in "biufc" else array.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                "The array of responses must hold numbers, with NaN for none."
            ) from None
        array = array[:, None] if array.ndim == 1 else array
    rows = _source_rows(table)
    if array.ndim != 2 or rows not in array.shape or array.dtype.kind == "c":
        raise InputError(
            f"The responses must be real numbers with a row for each of the table's {rows:,} "
            f"rows, but their shape is {array.shape}."
        )
    if array.shape[0] == rows:
        array = array.T
    else:
        table.note("The array's columns were taken as the samples, in the order of the table.")
    matrix = _Lazy(lambda chunk: array[chunk].toarray()) if hasattr(array, "tocsr") else array
    return Responses(pd.RangeIndex(array.shape[0]), matrix, table.kept, _codes(options))


def _from_table(
    table: Table, data: Any, source: Any, id: str | None, options: Options
) -> Responses:
    by_labels = isinstance(source, pd.DataFrame) and (id is None or id not in source.columns)
    if by_labels and (found := _from_frame(table, data, source, id, options)) is not None:
        return found
    ids = _ids(table, id) if id is not None else None
    try:
        other = read_table(
            source,
            plain=True,
            encoding=options.encoding,
            decimal=options.decimal,
            missing=options.missing,
        )
        if ids is None:
            found = _columns(other, source, other.names, _in_order(table, len(other)), options)
        else:
            found = _by_id(table, other, source, str(id), ids, options)
    except InputError as error:
        raise InputError(f"In the responses: {error}{f' {_GIVE_ID}' * (id is None)}") from None
    # The report counts the missing values by response.
    for note in (x for x in other.notes if "had missing values" not in x):
        table.note(f"In the responses: {note}")
    return found


def _from_frame(
    table: Table, data: Any, frame: pd.DataFrame, id: str | None, options: Options
) -> Responses | None:
    """A frame whose index or columns name the samples. None if a column must, or nothing does."""
    axes = frame.axes
    if id is not None:
        ids = _ids(table, id)
        # An index that only counts the rows names no sample, though it may equal some.
        axes = [x[:0] if _only_counts(x) else x for x in axes]
        if not len(axes[0]) or not any(_overlap(ids, x) for x in axes):
            return None
    else:
        index = data.index if isinstance(data, pd.DataFrame) else None
        _refuse_shared_ids(table, frame)
        if index is not None and index.equals(frame.index):
            return _along(table, frame, 0, table.kept, options)
        if (ids := _own_ids(table, index, frame)) is None:
            return None
    axis = _axis(ids, axes[0], axes[1], id is None or frame.index.name == id)
    return _along(table, frame, axis, _match(table, ids, _labels(axes[axis])), options)


def _refuse_shared_ids(table: Table, frame: pd.DataFrame) -> None:
    for name in frame.columns.intersection(table.names[:100]):
        labels = frame[name]
        if labels.ndim == 1 and labels.dtype.kind != "f" and labels.is_unique:
            raise InputError(
                f"Both tables have the column {quote(name)}. To match the samples by it, give "
                f"{option('id', name)}. Otherwise leave it out of the responses."
            )


def _own_ids(table: Table, index: pd.Index | None, frame: pd.DataFrame) -> pd.Index | None:
    """With no id given: the table's index or column that has the frame's labels, if any does."""
    named = [x for x in frame.axes if not _only_counts(x)]
    if index is not None and index.is_unique:
        ids = _labels(index)[table.kept]
        if any(2 * _overlap(ids, x) > len(ids) for x in named):
            return ids
        # Rows that were shuffled or filtered still have their numbers.
        is_telling = _only_counts(frame.index) and not _only_counts(index)
        if is_telling and _overlap(ids, frame.index) == len(ids):
            return ids
    for name in table.names[:100]:
        if not table.is_numeric(name):
            ids = pd.Index(table.texts(name))
            if ids.is_unique and any(2 * _overlap(ids, x) > len(ids) for x in named):
                table.note(f"The responses' samples were matched to the column {quote(name)}.")
                return ids
    if index is not None and not _only_counts(index) and not _only_counts(frame.index):
        raise InputError(
            f"The table's rows ({listing(index.tolist(), 3)}) and the responses' "
            f"({listing(frame.index.tolist(), 3)}) have different labels. {_GIVE_ID} If they "
            "are in the same order, give the responses as an array."
        )
    return None


def _along(
    table: Table, frame: pd.DataFrame, axis: int, samples: np.ndarray, options: Options
) -> Responses:
    """A frame whose samples run along this axis."""
    names = frame.axes[1 - axis]
    if axis == 1:
        used, places = np.unique(samples[samples >= 0], return_inverse=True)
        samples = np.where(samples >= 0, 0, -1)
        samples[samples == 0] = places
        others = frame.columns.delete(used)
        if _only_counts(names) and len(others) and frame[others[0]].dtype.kind == "O":
            names = pd.Index(frame[others[0]])
    else:
        used = np.arange(frame.shape[1])
    names = names.to_flat_index() if names.nlevels > 1 else names
    if not _is_plain(frame.dtypes.iloc[used]):
        frame = frame.iloc[:, used]
        other = read_table(frame, plain=True, decimal=options.decimal, missing=options.missing)
        try:
            matrix = other.with_skipped_rows(
                other.matrix(list(map(spell, frame.columns)), axis == 1)
            )
        except InputError as error:
            raise InputError(f"In the responses: {error}{f' {_GIVE_ID}' * (axis == 0)}") from None
        return Responses(names, matrix if axis else matrix.T, samples)

    def take(chunk: slice) -> np.ndarray:
        return (
            frame.iloc[chunk].iloc[:, used].to_numpy()
            if axis
            else frame.iloc[:, chunk].to_numpy().T
        )

    return Responses(names, _Lazy(take), samples, _codes(options))


def _by_id(
    table: Table, other: Table, source: Any, id: str, ids: pd.Index, options: Options
) -> Responses:
    """The ids are in a column of that name, or in the header, or in the first column."""
    header = pd.Index(other.names)
    key = other.name(id) if other.has(id) else header[0]
    down = pd.Index(other.texts(key))
    if not (_overlap(ids, down) or _overlap(ids, header)):
        raise InputError(
            f"None of the ids ({listing(ids.tolist(), 3)}) is in the header "
            f"({listing(header.tolist(), 3)}) or in the column {quote(key)} "
            f"({listing(down.tolist(), 3)}). Spell the ids alike in both tables."
        )
    if _axis(ids, down, header, other.has(id)) == 0:
        names = [x for x in header if x not in (key, ROW_NAMES)]
        return _columns(other, source, names, _match(table, ids, down), options, names)
    has_names = not _overlap(ids, header[:1])
    header = header[has_names:]
    samples = _match(table, ids, header)
    used = samples >= 0
    names = pd.Index(other.texts(other.names[0])) if has_names else pd.RangeIndex(len(other))
    matrix = other.matrix(header[samples[used]].tolist(), across=True)
    return Responses(names, matrix, np.where(used, np.cumsum(used) - 1, -1))


def _axis(ids: pd.Index, down: pd.Index, across: pd.Index, is_named: bool) -> int:
    """That of the samples, 0 for `down`. Responses that are numbered may look like them too."""
    first, second = (_overlap(ids, x) ** 2 / max(len(x), 1) for x in (down, across))
    if max(first, second) > 2 * min(first, second):
        return int(second > first)
    if not is_named:
        raise InputError(
            "The samples' ids label both the rows and the columns. Give the responses names that "
            "no sample has."
        )
    return 0


def _ids(table: Table, id: str) -> pd.Index:
    ids = pd.Index(table.texts(str(id)))
    for row in np.flatnonzero(ids.duplicated() & (ids != ""))[:1]:
        raise InputError(
            f"The id {quote(ids[row])} is on {table.place(ids.tolist().index(ids[row]))} and on "
            f"{table.place(row)}. Name a column with a different id for each sample."
        )
    return ids


def _match(table: Table, ids: pd.Index, labels: pd.Index) -> np.ndarray:
    """The place among the `labels` of each id, or -1. The table notes what is left over."""
    is_used = labels.isin(ids) & (labels != "")
    for label in labels[is_used & labels.duplicated()][:1]:
        raise InputError(f"The sample {quote(label)} is in the responses twice. Keep one of them.")
    samples = np.append(np.flatnonzero(is_used), -1)[labels[is_used].get_indexer(ids)]
    if len(lacking := ids[samples < 0]):
        table.note(
            f"Dropped {counted(len(lacking), 'sample')} that the responses lack: "
            f"{listing(lacking.tolist(), _SHOWN)}."
        )
    if len(spare := labels[~is_used]):
        table.note(
            f"Left out {counted(len(spare), 'sample')} of the responses that the table lacks: "
            f"{listing(spare.tolist(), _SHOWN)}."
        )
    return samples


def _in_order(table: Table, count: int) -> np.ndarray:
    if count != (rows := _source_rows(table)):
        raise InputError(f"There are {counted(count, 'row')}, but the table has {rows:,}.")
    table.note("The responses' rows were taken to be in the order of the table's.")
    return table.kept


def _source_rows(table: Table) -> int:
    return len(table.with_skipped_rows(np.zeros(len(table))))


def _labels(index: pd.Index) -> pd.Index:
    return pd.Index([spell(x).strip() for x in index.tolist()], object)


def _overlap(ids: pd.Index, labels: pd.Index) -> int:
    return int(ids[ids != ""].isin(_labels(labels)).sum())


def _only_counts(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _is_plain(dtypes: pd.Series) -> bool:
    return all(isinstance(x, np.dtype) and x.kind in "iuf" for x in set(dtypes))


def _codes(options: Options) -> list[float]:
    """The codes for a missing value that are numbers."""
    codes = pd.to_numeric(pd.Series(np.ravel(options.missing), dtype=object), errors="coerce")
    return codes.dropna().tolist()
