"""Who is related to whom: recognise a pedigree or a matrix, and hand it to its reader."""

import collections
import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jvarcomp.mixed.pedigree import Pedigree

from . import kinships
from .arrays import is_blank, matches, whole
from .errors import InputError, counted
from .grid import ROW_NAMES, Grid
from .header import HEAD_ROWS, filled, no_table
from .individuals import as_ids
from .pedigrees import BLANK, names_a_parent, read_pedigree
from .sources import read_grid
from .spelling import spell

_NUMBER = r"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?"
_INVERSE = r"(?i)[aghk]?.?inv(erse)?"
_LEADING = 30  # the columns that are searched for a header's names


class Relationships(NamedTuple):
    """A `matrix` with a row and a column for each of `names`, whose `kind` of source is named."""

    names: tuple[str, ...]
    matrix: np.ndarray | Pedigree
    kind: str
    notes: list[str]


def read_relationships(
    source: Any, ids: Sequence[str] = (), missing: Sequence[str] = (), as_is: bool = False
) -> Relationships:
    """Read a pedigree or a relationship matrix, from a frame or a file.

    Args:
        source: The table.
        ids: The individuals that have records.
        missing: Further codes for an unknown parent.
        as_is: Take an indefinite matrix as it is, and any unusual parent as an individual.
    """
    if isinstance(source, np.ndarray):
        raise InputError(
            "The array has no labels to match with the table's. Give "
            "pandas.DataFrame(matrix, index=ids, columns=ids)."
        )
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    found = kinships.read_with_ids(path, ids) if path else _square_frame(source)
    notes: list[str] = []
    if found is None:
        grid, headed = _with_header(read_grid(source, (), headed=False), ids)
        notes = grid.notes
        if (path and path.suffix == ".giv") or re.fullmatch(_INVERSE, grid.header[-1]):
            raise InputError("This is the inverse of a matrix. Give the matrix, or the pedigree.")
        found = None if names_a_parent(grid.header) else kinships.read_matrix(grid, headed)
        if found is None:
            names, pedigree = read_pedigree(grid, headed, ids, missing, as_is)
            return Relationships(names, pedigree, "pedigree", notes)
    matrix, changes = (found[1], []) if as_is else kinships.bent(found[1])
    return Relationships(tuple(found[0]), matrix, "matrix", notes + changes)


def _square_frame(source: Any) -> kinships.Labelled | None:
    """The matrix of a frame that has the same ids in its index and its columns."""
    if not isinstance(source, pd.DataFrame) or len(source) != source.shape[1]:
        return None
    rows, columns = (as_ids(list(map(spell, side))).to_pylist() for side in source.axes)
    if set(rows) != set(columns):
        return None
    kinships.check_count(len(rows))
    try:
        matrix = source.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):  # The slow way names the cell.
        return kinships.read_matrix(read_grid(source.reset_index(names=ROW_NAMES), ()), True)
    return kinships.labelled(rows, columns, matrix)


def _with_header(grid: Grid, ids: Sequence[str]) -> tuple[Grid, bool]:
    """The filled rows below any titles and header, and whether the columns have names."""
    columns = [whole(grid.column(index)) for index in range(min(len(grid.header), _LEADING))]
    rows = np.flatnonzero(~np.all([is_blank(x) for x in columns], 0)) if columns else np.empty(0)
    if not len(rows):
        raise no_table()
    if grid.typed:
        return grid.take(rows) if len(rows) < grid.rows else grid, True
    head = zip(*(x.take(rows[:HEAD_ROWS]).to_pylist() for x in columns), strict=True)
    top, is_named = _first_row(list(map(filled, head)), ids)
    if top:
        grid.note(f"Skipped {counted(top, 'row')} of text above {grid.place(rows[top])}.")
    header = [grid.column(index)[rows[top]].as_py().strip() for index in range(len(grid.header))]
    below = grid.take(rows[top + 1 :])
    if not is_named and _is_record(header, below, ids):
        header, below = re.split(r"[\s,;|]+", grid.comment.strip()), grid.take(rows[top:])
        if len(header) != len(grid.header) or not names_a_parent(header):
            return _trimmed(below, grid.header), False
    if not below.rows:
        raise InputError("The table has no rows of data. Put them below its header.")
    if not header[-1] and not is_blank(below.column(len(header) - 1)).all():
        is_full = not is_blank(below.column(len(header) - 1)).any()
        if not header[0] or (is_named and not is_full):
            raise InputError("A row has more cells than the header has names. Name every column.")
        header = [ROW_NAMES, *header[:-1]]  # R gives its row names no heading.
    return _trimmed(below, header), True


def _first_row(head: list[list[str]], ids: Sequence[str]) -> tuple[int, bool]:
    """The first row that is no title, and whether it is a header that names a parent."""
    # Parents may well be called P1 and P2, but then other rows have those ids too.
    counts = collections.Counter(cell for cells in set(map(tuple, head)) for cell in set(cells))
    for index, cells in enumerate(head):
        is_new = all(counts[cell] == 1 for cell in cells)
        if len(cells) > 1 and is_new and names_a_parent(cells) and set(cells).isdisjoint(ids):
            return index, True
    return next((i for i, x in enumerate(head) if len(x) > 1 or " " not in "".join(x)), 0), False


def _trimmed(grid: Grid, header: Sequence[str]) -> Grid:
    """With this header, less the empty columns that closing separators leave."""
    width = len(header)
    while width > 3 and header[width - 1] in ("", grid.header[width - 1]):
        if not is_blank(grid.column(width - 1)).all():
            break
        width -= 1
    return dataclasses.replace(grid, header=header[:width])


def _is_record(cells: Sequence[str], below: Grid, ids: Sequence[str]) -> bool:
    """Whether a first row is an individual's or a matrix's, as against a header."""
    tops_a_square = len(set(filled(cells))) == len(cells) == below.rows > 3
    if tops_a_square or kinships.has_ids_across(cells, below.column(0)):
        return False
    own = as_ids(cells[:3])
    if matches(own, f"{BLANK}|{_NUMBER}").any() or cells[0] in ids:
        return True
    return any(pc.is_in(as_ids(below.column(i)), own).true_count for i in range(len(own)))
