"""The responses that the user asked for, and the weights of their values."""

import dataclasses
import fnmatch
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.each import ids
from jvarcomp.analyze.designs.each.matrices import (
    Matrix,
    MatrixReader,
    is_file,
    is_table,
    with_labels,
)
from jvarcomp.analyze.designs.mixed.model import aligned, read_weights
from jvarcomp.analyze.options import Options, names
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.reading.grid import ROW_NAMES, name_key
from jvarcomp.analyze.reading.spelling import spell

# So many of the responses' names are enough to find a sheet's header.
_HINTS = 100


class Responses(NamedTuple):
    """The `table` of samples, and the `matrix` of their values.

    Attributes:
        row_weights: a weight for each of the table's rows, or None.
        value_weights: or else one for each value, with the responses in the same order.
    """

    table: Table
    matrix: Matrix
    row_weights: np.ndarray | None = None
    value_weights: Matrix | None = None

    @property
    def usable(self) -> np.ndarray:
        """Whether each of the table's rows has values, and weights if any has."""
        usable = self.matrix.samples >= 0
        if self.row_weights is not None:
            usable &= ~np.isnan(self.row_weights)
        if self.value_weights is not None:
            usable &= self.value_weights.samples >= 0
        return usable

    def take(self, chunk: slice, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values (responses, rows), and their own weights or None.

        A value is NaN if it is missing, or if its weight is missing or zero.
        """
        values = self.matrix.values(chunk, rows)
        if (is_bad := np.isinf(values)).any():
            name = self.matrix.names[chunk][is_bad.any(1).argmax()]
            raise InputError(
                f"The response {quote(name)} has an infinite value. Correct it, or make it "
                "missing. If it is the logarithm of zero, add a constant first."
            )
        if self.value_weights is None:
            return values, None
        weights = self.value_weights.values(chunk, rows)
        if (is_bad := (weights < 0) | np.isinf(weights)).any():
            response, row = np.argwhere(is_bad)[0]
            raise InputError(
                f"The weight of {quote(self.matrix.names[chunk][response])} for the sample on "
                f"{self.table.place(rows[row])} is {weights[response, row]:g}. Make it positive "
                "and finite, or zero to drop the value."
            )
        return np.where(weights > 0, values, np.nan), weights


def read_responses(
    data: Any, roles: Sequence[str], responses: Any, id: str | None, weights: Any, options: Options
) -> Responses:
    """Read the arguments of `each` that have these names. `roles` are the columns in other use."""
    if not _is_series_of_names(responses, data):
        responses = with_labels(responses)
    is_apart = is_file(responses) or is_table(responses) or (id and isinstance(responses, str))
    listed = None if is_apart else _listed(responses)
    table = options.read(data, [], hints=[*roles, *names(id), *(listed or ())[:_HINTS]])
    reader = MatrixReader(table, data, id, options, "responses")
    if listed is None:
        matrix = reader.read(responses)
    elif id is not None and not _is_matrix(weights, table):
        raise InputError("Responses that are columns of the table need no id. Leave it out.")
    else:
        found = _matching_columns(table, listed, roles)
        unasked = pd.Index(found).difference(listed, sort=False).tolist()
        matrix = reader.columns(table, data, found, np.arange(len(table)), unasked)
    _check_names(table, matrix.names)

    reader = dataclasses.replace(reader, what="weights")
    if _is_matrix(weights, table):
        return Responses(table, matrix, None, _value_weights(reader, weights, responses, matrix))
    return Responses(table, matrix, _row_weights(reader, weights))


def _is_series_of_names(responses: Any, data: Any) -> bool:
    """Whether a series of whole numbers lists columns that are so numbered."""
    is_whole = isinstance(responses, pd.Series) and responses.dtype.kind in "iu"
    return is_whole and isinstance(data, pd.DataFrame) and responses.isin(data.columns).all()


def _listed(responses: Any) -> list[str] | None:
    """The names of columns, if that is what these are."""
    if isinstance(responses, str) or not isinstance(responses, Iterable):
        return [] if responses is None else [spell(responses)]
    if getattr(responses, "ndim", 1) > 1 or getattr(responses, "dtype", None) == np.float64:
        return None
    listed = list(responses)
    return None if listed and np.ndim(listed[0]) else list(map(spell, listed))


def _matching_columns(table: Table, listed: list[str], roles: Sequence[str]) -> list[str]:
    """Those with these names or patterns. A pattern leaves out the columns that have `roles`."""
    taken, found = {table.name(x) for x in roles if table.has(x)}, []
    for name in listed:
        if table.has(name) or not re.search(r"[*?[]", name):
            if table.name(name) in taken:
                raise InputError(f"{quote(name)} is both a response and a predictor. Make it one.")
            found.append(table.name(name))
            continue
        pattern = re.compile(fnmatch.translate(name_key(name)))
        free = (x for x in table.names if x != ROW_NAMES and x not in taken)
        if not (matches := [x for x in free if pattern.match(name_key(x))]):
            raise InputError(f"No column matches {quote(name)}. There are {listing(table.names)}.")
        found += matches
    return list(dict.fromkeys(found))


def _check_names(table: Table, responses: pd.Index) -> None:
    if not len(responses):
        raise InputError("There are no responses. Give at least one column of measurements.")
    if name_key(last := responses[-1]) in ("total", "sum", "mean", "average"):
        table.note(f"{quote(last)} was fitted as a response. If it only sums them up, delete it.")
    if responses.has_duplicates:
        twice = responses[responses.duplicated()].unique().tolist()
        table.note(f"Several responses are called {listing(twice, ids.SHOWN)}. Each has its row.")


def _is_matrix(weights: Any, table: Table) -> bool:
    """Whether these are weights for each value, and not for each row."""
    if isinstance(weights, str):
        return not table.has(weights) and is_file(weights)
    if is_file(weights) or isinstance(weights, dict):
        return True
    try:
        return np.ndim(weights) > 1 and min(np.shape(weights)) > 1
    except ValueError:
        return False


def _row_weights(reader: MatrixReader, weights: Any) -> np.ndarray | None:
    """As `mixed` reads them, but labelled ones may have the samples' ids for labels."""
    table, data = reader.table, reader.data
    if isinstance(weights, pd.DataFrame):
        weights = weights.squeeze()
    weights = aligned(weights, data)
    if isinstance(weights, pd.Series) and not ids.only_counts(weights.index):
        found = dataclasses.replace(reader, id=None).read(weights.rename(None).to_frame())
        values = found.values(slice(1), np.arange(len(table)))[0]
        weights = table.with_skipped_rows(np.where(found.samples >= 0, values, np.nan))
    return read_weights(table, weights)


def _value_weights(reader: MatrixReader, weights: Any, responses: Any, matrix: Matrix) -> Matrix:
    """Weights with labels are matched by them, and an array is laid out as the responses are."""
    weights = with_labels(weights)
    if not (is_file(weights) or is_table(weights)):
        if isinstance(responses, pd.DataFrame) and np.shape(weights) == responses.shape:
            weights = pd.DataFrame(weights, responses.index, responses.columns, copy=False)
        elif is_file(responses) or is_table(responses):
            raise InputError(
                "An array of weights must have the shape of a frame or an array of responses. "
                "Otherwise label the weights as the responses are, in a frame or a file."
            )
        else:
            reader = dataclasses.replace(reader, id=None)
    found = reader.read(weights)
    ours, theirs = matrix.names, found.names
    is_unnamed = ids.only_counts(theirs) or (ids.only_counts(ours) and theirs.dtype.kind == "O")
    if is_unnamed or ours.equals(theirs):
        if len(ours) != len(theirs):
            raise InputError(
                f"There are {len(ours):,} responses, but weights for {len(theirs):,}. Give a "
                "weight for each value."
            )
        return found
    places = ids.places(ids.as_text(ours), theirs)
    if (places < 0).any():
        raise InputError(
            f"The weights lack the responses {listing(ours[places < 0].tolist(), ids.SHOWN)}. "
            "Name the responses alike in both."
        )
    if len(twice := theirs[places].intersection(theirs[theirs.duplicated()])):
        raise InputError(f"The response {quote(twice[0])} is in the weights twice. Keep one.")
    return found._replace(names=ours, take=lambda chunk: found.take(places[chunk]))
