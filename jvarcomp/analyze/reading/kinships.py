"""Relationship matrices: square, as a triangle, as triplets, or as GCTA and PLINK save them."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jvarcomp.mixed.relatives import MAX_RELATED

from .arrays import distinct, first, matches, to_numpy
from .errors import InputError, counted, listing, quote
from .grid import Grid
from .individuals import as_ids, needs_families, within_families
from .numbers import mostly_numbers
from .sources import read_grid
from .table import Table

Labelled = tuple[list[str], np.ndarray]
"""The ids, and a square matrix with a row and a column for each."""

_ROUNDING = 1e-4  # the engine takes roots down to this share of the diagonal as zero
_MOST_CHANGE = 0.1  # of the mean diagonal: a matrix that must change by more is simply wrong


def labelled(rows: Sequence[str], columns: Sequence[str], matrix: np.ndarray) -> Labelled:
    """A matrix with its columns in the order of its rows, and both triangles if it has only one."""
    for side in pd.Index(rows), pd.Index(columns):
        if side.has_duplicates:
            name = quote(side[side.duplicated()][0])
            raise InputError(f"The matrix has {name} twice. Give each individual one row.")
    if odd := sorted(set(rows) ^ set(columns)):
        raise InputError(
            f"The matrix has {listing(odd)} on only one side. Give each a row and a column."
        )
    if list(rows) != list(columns):
        matrix = matrix[:, pd.Index(columns).get_indexer(rows)]
    below, is_empty = np.tri(len(matrix), k=-1, dtype=bool), np.isnan(matrix)
    for half in below.T, below:
        if is_empty[half].all() or not matrix[half].any():  # PLINK's square0 has zeros there
            return list(rows), np.where(half, matrix.T, matrix)
    return list(rows), matrix


def has_ids_across(header: Sequence[str], ids: pa.Array) -> bool:
    """Whether a header has most of the ids that a column has, as a square matrix's does."""
    if len(ids) > 2 * len(header):
        return False
    across, down = as_ids(header).to_pylist(), as_ids(ids).to_pylist()
    if len(across) == 3:  # A row of a pedigree has ids too.
        return across[1:] == down
    return 2 * len(set(across) & set(down)) > len(down)


def read_matrix(grid: Grid, headed: bool) -> Labelled | None:
    """The matrix that a table holds, or None if it has the form of none."""
    width, everything = len(grid.header), range(len(grid.header))
    for side in (0, width - 1) if headed else ():  # Parquet keeps a frame's index last.
        if has_ids_across(grid.header, grid.column(side)):
            check_count(grid.rows)
            columns = [index for index in everything if index != side]
            across = as_ids([grid.header[index] for index in columns]).to_pylist()
            return labelled(as_ids(grid.column(side)).to_pylist(), across, _numbers(grid, columns))
    if width == 3 and _are_triplets(grid):
        return _triplets(grid)
    extra = width - grid.rows
    if extra not in (0, 1) or not all(mostly_numbers(grid.column(i)) for i in (1, width - 1)):
        return None
    if width <= 6 and not matches(as_ids(grid.column(extra)), r".*\d[.,]\d.*").any():
        return None  # a pedigree of very few
    check_count(grid.rows)
    if not (headed or extra):
        raise InputError(
            f"The matrix has {counted(grid.rows, 'row')} but no ids, so it cannot be matched with "
            "the records. Put the ids in its header and its first column, or one a line in a file "
            "of the same name followed by .id."
        )
    ids = as_ids(grid.column(0) if extra else grid.header).to_pylist()
    return labelled(ids, ids, _numbers(grid, everything[extra:]))


def read_with_ids(path: Path, wanted: Sequence[str]) -> Labelled | None:
    """A matrix whose ids are in a file beside it, as x.grm.id has those of x.grm.bin, or None."""
    id_path = path.parent / (re.sub(r"\.(bin|gz|zst|sp)$", "", path.name) + ".id")
    if not (os.path.isfile(path) and os.path.isfile(id_path)):
        if path.suffix == ".bin" and os.path.isfile(path):
            raise InputError(f"The matrix has no ids. Put its file {id_path.name} beside it.")
        return None
    listed = read_grid(id_path, (), headed=False)
    ids = as_ids(listed.column(min(len(listed.header), 2) - 1))
    if len(listed.header) > 1 and needs_families(as_ids(listed.column(0)), ids, wanted):
        ids = within_families(as_ids(listed.column(0)), ids)
    check_count(count := len(ids))
    matrix: np.ndarray | None = None
    if path.suffix == ".bin":
        matrix = _binary(path, count)
    elif len((grid := read_grid(path, (), headed=False)).header) == grid.rows == count:
        matrix = _numbers(grid, range(count))
    elif len(grid.header) in (3, 4) and _are_triplets(grid):  # GCTA's rows: i, j, markers, value
        one, other, values = _numbers(grid, [0, 1, len(grid.header) - 1]).T
        start = 0 if one.min() == 0 else 1
        if np.isin([one, other], np.arange(start, start + count)).all():
            matrix = _from_pairs(
                grid, (one - start).astype(int), (other - start).astype(int), values
            )
    if matrix is None or len(matrix) != count:
        raise InputError(
            f"{quote(path.name)} is not a matrix of the {counted(count, 'individual')} in "
            f"{quote(id_path.name)}. Give two files that were made together."
        )
    return labelled(ids.to_pylist(), ids.to_pylist(), matrix)


def bent(matrix: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The nearest semidefinite matrix, with a note, if this one is slightly indefinite.

    Any other fault is left for the engine to name.
    """
    from scipy.linalg import eigh, issymmetric
    from scipy.linalg.lapack import dpotrf

    size = abs(matrix.diagonal()).mean()
    if not np.isfinite(matrix).all():
        return matrix, []
    padded = matrix.copy()
    padded.flat[:: len(matrix) + 1] += _ROUNDING * size
    is_semidefinite = not dpotrf(padded.T, overwrite_a=True, clean=False)[1]
    if is_semidefinite or not size or not issymmetric(matrix, atol=1e-6 * size, rtol=0):
        return matrix, []
    roots, vectors = eigh(matrix, subset_by_value=(-np.inf, 0), check_finite=False)
    change = (vectors * -roots) @ vectors.T
    if (most := change.diagonal().max()) > _MOST_CHANGE * size:
        return matrix, []
    return matrix + change, [
        f"The relationship matrix was not semidefinite, as happens with rounding or missing "
        f"genotypes, so {counted(len(roots), 'negative eigenvalue')} became zero. The least was "
        f"{roots[0]:.3g}, beside a mean diagonal of {size:.3g}, and no entry changed by more than "
        f"{most:.2g}."
    ]


def check_count(count: int) -> None:
    if count > MAX_RELATED:
        raise InputError(
            f"The matrix has {count:,} individuals, past the limit of {MAX_RELATED:,}. Keep only "
            "those with records."
        )


def _numbers(grid: Grid, columns: Sequence[int]) -> np.ndarray:
    """Without a table's notes: a diagonal is no outlier, and half a matrix is not missing."""
    table = Table(dataclasses.replace(grid, notes=[]), (), None, None, (), ())
    return table.matrix([grid.header[index] for index in columns])


def _binary(path: Path, count: int) -> np.ndarray | None:
    """A lower triangle or a square, in single or double precision, as the file's size shows."""
    for cells in np.tri(count, dtype=bool), np.ones((count, count), bool):
        for kind in np.dtype("<f4"), np.dtype("<f8"):
            if path.stat().st_size == cells.sum() * kind.itemsize:
                matrix = np.full((count, count), np.nan)
                matrix[cells] = np.fromfile(path, kind)
                return matrix
    return None


def _are_triplets(grid: Grid) -> bool:
    """Whether rows pair individuals with themselves, or have fractions, as no pedigree's do."""
    if not mostly_numbers(last := grid.column(len(grid.header) - 1)):
        return False
    one, other = as_ids(grid.column(0)), as_ids(grid.column(1))
    if 2 * pc.equal(one, other).true_count > (count := len(pc.unique(one))):
        return True
    return count < grid.rows and bool(matches(as_ids(last[:1000]), r"-?0?[.,]\d+").any())


def _triplets(grid: Grid) -> Labelled:
    """From a row for each pair of ids, with their relationship."""
    codes, ids = distinct(pa.concat_arrays([as_ids(grid.column(0)), as_ids(grid.column(1))]))
    check_count(len(ids))
    one, other = codes.reshape(2, -1)
    if len(lacking := np.setdiff1d(np.arange(len(ids)), one[one == other])):
        raise InputError(
            f"The rows are pairs of individuals, but none pairs {quote(to_numpy(ids)[lacking[0]])} "
            "with itself. Add the matrix's diagonal."
        )
    return ids.to_pylist(), _from_pairs(grid, one, other, _numbers(grid, [2])[:, 0])


def _from_pairs(grid: Grid, one: np.ndarray, other: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The symmetric matrix with these entries, and zero for each pair that has no row."""
    low, high = np.minimum(one, other), np.maximum(one, other)
    matrix = np.zeros((high.max() + 1,) * 2)
    matrix[high, low] = values
    if (differs := abs(matrix[high, low] - values) > 1e-6 * abs(matrix.diagonal()).mean()).any():
        raise InputError(
            f"The pair on {grid.place(first(differs))} has another value on a later row. Keep one."
        )
    matrix[low, high] = matrix[high, low]
    return matrix
