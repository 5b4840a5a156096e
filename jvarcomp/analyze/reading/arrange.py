"""Rows to the arrays that models take, with each conflict traced back to two rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np

from .arrays import first
from .errors import LIMITS, InputError, quote
from .spelling import spell
from .table import Factor, Table


class RepeatedMeasures(NamedTuple):
    subjects: Factor  # a code for each row
    occasions: Factor  # a code for each row of a long table, or each column of a wide one
    times: np.ndarray | None  # (occasions,)
    values: np.ndarray  # (subjects, occasions, responses), NaN where absent


@overload
def per_subject(table: Table, subject: Factor, other: Factor, name: str) -> Factor: ...
@overload
def per_subject(table: Table, subject: Factor, other: np.ndarray, name: str) -> np.ndarray: ...
def per_subject(
    table: Table, subject: Factor, other: Factor | np.ndarray, name: str
) -> Factor | np.ndarray:
    """The one label or number that each subject has in the column called `name`.

    A number may be given on only some of a subject's rows. It is NaN if given on none.
    """
    values = other.codes if isinstance(other, Factor) else np.asarray(other, float)
    given = np.flatnonzero(~np.isnan(values))
    source = np.full(len(subject.levels), len(values))
    np.minimum.at(source, subject.codes[given], given)
    differs = values[given] != values[source[subject.codes[given]]]
    if differs.any():
        row = given[first(differs)]
        code = subject.codes[row]
        one, two = (
            f"{quote(other.levels[values[at]]) if isinstance(other, Factor) else spell(values[at])}"
            f" on {table.place(at)}"
            for at in (source[code], row)
        )
        raise InputError(
            f"Column {quote(name)} must have one value for each {quote(subject.name)}, but "
            f"{quote(subject.levels[code])} has {one} and {two}. Correct one of them or, if "
            "these are different subjects, give them different labels."
        )
    if isinstance(other, Factor):
        return other._replace(codes=values[source])
    return np.append(values, np.nan)[source]


def cells(table: Table, factors: Sequence[Factor], values: np.ndarray) -> np.ndarray:
    """Values (rows,) or (rows, responses) as (levels, ..., responses), NaN where absent."""
    values = np.asarray(values, float).reshape(len(table), -1)
    shape = tuple(len(factor.levels) for factor in factors)
    size = math.prod(shape)
    if size * values.shape[1] > LIMITS["cells"]:
        design = " by ".join(f"{len(f.levels):,} levels of {quote(f.name)}" for f in factors)
        raise InputError(
            f"A grid of {design} is past the limit of {LIMITS['cells']:,} cells. "
            "Check that these columns hold labels, not measurements."
        )
    index = np.ravel_multi_index([factor.codes for factor in factors], shape)
    occupied = np.zeros(size, bool)
    occupied[index] = True
    if np.count_nonzero(occupied) < len(index):
        raise _duplicate(table, factors, index)
    grid = np.full((size, values.shape[1]), np.nan)
    grid[index] = values
    return grid.reshape(*shape, -1)


def _duplicate(table: Table, factors: Sequence[Factor], index: np.ndarray) -> InputError:
    repeated = np.ones(len(index), bool)
    repeated[np.unique(index, return_index=True)[1]] = False
    row = first(repeated)
    cell = " and ".join(f"{quote(f.name)} = {quote(f.levels[f.codes[row]])}" for f in factors)
    return InputError(
        f"The cell with {cell} is on both {table.place(first(index == index[row]))} and "
        f"{table.place(row)}. If they are different subjects, give them different labels or name "
        "their groups' column. Otherwise correct the labels, or delete or average repeated rows."
    )


def repeated_measures(
    table: Table,
    responses: Sequence[str],
    subject: str | None,
    occasion: str | None,
    numeric_time: bool,
    group: str | None = None,
    *,
    arranged: bool = True,
) -> RepeatedMeasures:
    """Arrange a long table or, if `occasion` is None, a wide one with a column an occasion.

    Subjects whose labels start again in each `group` are told apart by it. Unless `arranged`,
    a long table's values stay (rows, responses), and rows may share a cell.
    """
    names = [table.name(column) for column in responses]
    if not names:
        raise InputError("No response is named. Name at least one column of measurements.")
    roles = names + [table.name(column) for column in (subject, occasion) if column is not None]
    if len(set(roles)) < len(roles):
        twice = next(name for name in roles if roles.count(name) > 1)
        raise InputError(f"Column {quote(twice)} is named twice. Give each column one role.")
    if subject is not None:
        subjects = table.labels(subject)
    elif occasion is None:
        subjects = Factor(
            "subject", np.arange(len(table)), tuple(map(str, range(1, len(table) + 1)))
        )
    else:
        raise InputError("A table with a row for each occasion needs a subject column. Name it.")
    values = np.column_stack([table.numbers(name) for name in names])

    if occasion is None:
        subjects = _within_groups(table, subjects, group, 0)
        occasions, times = table.occasions(names, numeric_time)
        wide = cells(table, [subjects], values)[:, np.argsort(occasions.codes), None]
        return RepeatedMeasures(subjects, occasions, times, wide)
    occasions, times = table.times(occasion) if numeric_time else (table.sequence(occasion), None)
    subjects = _within_groups(table, subjects, group, occasions.codes)
    values = cells(table, [subjects, occasions], values) if arranged else values
    return RepeatedMeasures(subjects, occasions, times, values)


def _within_groups(
    table: Table, subjects: Factor, group: str | None, occasions: np.ndarray | int
) -> Factor:
    """The subjects as `group:label`, if many labels are in two groups on one occasion.

    One or two such labels among many are more likely slips, and are refused later.
    """
    if group is None:
        return subjects
    groups, count = table.labels(group), len(subjects.levels)
    pairs, codes = np.unique(groups.codes * count + subjects.codes, return_inverse=True)
    if len(pairs) == count:
        return subjects
    visits = np.unique(occasions * len(pairs) + codes)
    cell = visits // len(pairs) * count + pairs[visits % len(pairs)] % count
    shared, repeats = np.unique(cell, return_counts=True)
    most = np.zeros(count, int)
    np.maximum.at(most, shared % count, repeats - 1)
    if 2 * most.sum() < max(len(pairs) - np.bincount(pairs // count).max(), 3):
        return subjects
    levels = tuple(f"{groups.levels[x // count]}:{subjects.levels[x % count]}" for x in pairs)
    table.note(
        f"The labels of {quote(subjects.name)} start again in each {quote(groups.name)}, so they "
        f"are taken as {len(pairs):,} different subjects, such as {quote(levels[0])}. If the same "
        "subjects were in several groups, this model does not apply."
    )
    return Factor(subjects.name, codes, levels)
