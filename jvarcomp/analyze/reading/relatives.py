"""Who is related to whom, from a pedigree or a labelled square matrix."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.mixed.relatives import MAX_RELATED

from .arrays import PADDING, is_blank, trim, whole
from .errors import InputError, counted, listing, quote
from .grid import Grid, name_key
from .labels import as_text
from .pedigrees import additive_relationships
from .sources import read_grid
from .spelling import spell
from .table import Table

_SIRES = {"sire", "father", "pat", "sire_id", "sireid", "father_id", "male parent"}
_DAMS = {"dam", "mother", "mat", "dam_id", "damid", "mother_id", "female parent"}
_INDIVIDUALS = {"individual", "animal", "id", "iid", "progeny", "offspring"}
_BLANK = re.compile(r"(?i)|#?N/?A|<NA>|nan|null|none|unknown|[.*?-]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Relationships(NamedTuple):
    """A `matrix` with a row and a column for each of `names`, whose `kind` of source is named."""

    names: tuple[str, ...]
    matrix: np.ndarray
    kind: str
    notes: list[str]


def read_relationships(
    source: Any, ids: Sequence[str] = (), missing: Sequence[str] = (), as_is: bool = False
) -> Relationships:
    """Read a frame or a file: a matrix labelled on both sides, or individual, sire and dam."""
    if isinstance(source, np.ndarray):
        raise InputError(
            "The array has no labels to match with the table's. Give "
            "pandas.DataFrame(matrix, index=ids, columns=ids)."
        )
    if isinstance(source, pd.DataFrame) and len(source) == source.shape[1]:
        rows, columns = ([_tidy(spell(x)) for x in side] for side in source.axes)
        if set(rows) == set(columns):
            _check_count(len(rows))
            try:
                return _square(rows, columns, source.to_numpy(float, na_value=np.nan))
            except (TypeError, ValueError):  # The slow way names the cell.
                source = source.reset_index(names="individual's name")
    grid = read_grid(source, ())
    for error in grid.uneven.values():
        raise error
    width = max((i + 1 for i, name in enumerate(grid.header) if name), default=0)
    if width and grid.rows:
        grid = grid.take(np.flatnonzero(~_all_blank(grid, min(width, 3))))
        rows, columns = _texts(grid, 0), [_tidy(x) for x in grid.header[1:width]]
        if 2 * len(set(rows) & set(columns)) > len(rows) and (width != 3 or len(rows) == 2):
            _check_count(len(rows))
            table = Table(grid, (), None, None, (), ())
            return _square(rows, columns, table.matrix(grid.header[1:width]))
    if len(grid.header) < 3 or not grid.rows or (width > 3 and not _named(grid)):
        raise InputError(
            f"It has {counted(grid.rows, 'row')} and the columns {listing(grid.header, 5)}. Give a "
            "pedigree with the columns individual, sire and dam, or a square matrix with the "
            "same ids in its header and in its first column."
        )
    return _pedigree(grid, missing)


def _square(rows: list[str], columns: list[str], matrix: np.ndarray) -> Relationships:
    for side in rows, columns:
        for name in pd.Index(side)[pd.Index(side).duplicated()][:1]:
            raise InputError(f"The matrix has {quote(name)} twice. Give each individual one row.")
    if odd := sorted(set(rows) ^ set(columns)):
        raise InputError(
            f"The matrix has {listing(odd)} on only one side. Give each a row and a column."
        )
    if rows != columns:
        matrix = matrix[:, pd.Index(columns).get_indexer(rows)]
    return Relationships(tuple(rows), matrix, "matrix", [])


def _pedigree(grid: Grid, missing: Sequence[str]) -> Relationships:
    records = list(zip(*(_texts(grid, i) for i in _named(grid) or range(3)), strict=True))
    places, notes = list(map(grid.place, range(len(records)))), []
    if _is_record(top := tuple(map(_tidy, grid.header[:3])), records) and not grid.typed:
        if any("header" in note for note in grid.notes):
            raise InputError("The pedigree has no header. Begin it with individual, sire, dam.")
        records, places = [top, *records], ["the first line", *places]
        notes.append("The pedigree has no header, so its columns are individual, sire and dam.")
    # Individuals that are numbered from 0 leave only the blanks to mean unknown.
    has_zero = any(one == "0" and all(map(_BLANK.fullmatch, both)) for one, *both in records)
    if has_zero:
        notes.append("The pedigree lists an individual 0, so a parent 0 is that one.")

    def is_unknown(name: str) -> bool:
        return name in missing or bool(_BLANK.fullmatch(name)) or (name == "0" and not has_zero)

    known: dict[str, tuple[list[str], str]] = {}
    for (one, *both), place in zip(records, places, strict=True):
        if is_unknown(one):
            raise InputError(
                f"On {place} of the pedigree the individual is {quote(one)}, which means an "
                "unknown parent. Give it another id, or delete the row."
            )
        parents = sorted(x for x in both if not is_unknown(x))
        if (earlier := known.setdefault(one, (parents, place)))[0] != parents:
            raise InputError(
                f"The pedigree lists {quote(one)} twice with different parents, on {earlier[1]} "
                f"and {place}. Keep one of the rows."
            )
    added = list(dict.fromkeys(x for both, _ in known.values() for x in both if x not in known))
    if added:
        notes.append(
            f"Took {counted(len(added), 'parent')} with no row in the pedigree as unrelated "
            f"founders: {listing(added, 5)}."
        )
    _check_count(len(names := (*known, *added)))
    index, pairs = {name: i for i, name in enumerate(names)}, np.full((len(names), 2), -1)
    for row, (parents, _) in enumerate(known.values()):
        pairs[row, : len(parents)] = [index[x] for x in parents]
    return Relationships(names, additive_relationships(names, pairs), "pedigree", notes)


def _named(grid: Grid) -> list[int] | None:
    """The columns of the individual, the sire and the dam, if the header names the parents."""
    keys = list(map(name_key, grid.header))
    if len(parents := [i for i, key in enumerate(keys) if key in _SIRES | _DAMS]) != 2:
        return None
    others = [i for i in range(len(keys)) if i not in parents]
    named = [i for i in others if keys[i] in _INDIVIDUALS]
    before = [i for i in others if i < parents[0]]
    return [(named or before[::-1] or others)[0], *parents]


def _is_record(header: Sequence[str], records: Sequence[Sequence[str]]) -> bool:
    """Whether what was taken for the header is the first individual."""
    ids = {name for record in records for name in record}
    return any(x in ids or _NUMBER.fullmatch(x) or _BLANK.fullmatch(x) for x in header)


def _all_blank(grid: Grid, columns: int) -> np.ndarray:
    return np.all([is_blank(whole(grid.column(i))) for i in range(columns)], 0)


def _texts(grid: Grid, column: int) -> list[str]:
    return [_tidy(x or "") for x in trim(as_text(whole(grid.column(column)))).to_pylist()]


def _tidy(name: str) -> str:
    """A column of numbers with gaps is often written as 1.0, 2.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", name.strip(PADDING))


def _check_count(count: int) -> None:
    if count > MAX_RELATED:
        raise InputError(
            f"There are {count:,} individuals, past the limit of {MAX_RELATED:,}. Keep only those "
            "with records and their nearer ancestors."
        )
