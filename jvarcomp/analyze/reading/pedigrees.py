"""A table of individuals and their parents to the engine's `Pedigree`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jvarcomp.mixed.pedigree import MAX_PEDIGREE, LoopError, Pedigree

from .arrays import all_match, distinct, first, matches, strings, to_numpy
from .errors import InputError, counted, listing, option, quote
from .grid import Grid
from .individuals import as_ids, heading_key, needs_families, within_families

_NAME = "(id)?(?:{})(i?id|no|num|number|code|name)?"
_SIRE = _NAME.format("sire|father|dad|pat|paternal|maleparent|vater|padre|p[eè]re|vader")
_DAM = _NAME.format("dam|mother|mom|mum|mat|maternal|femaleparent|mutter|madre|m[eè]re|moeder")
# Names that mean the parents only as a pair: FID alone is PLINK's family.
_PAIRS = ["pid mid", "fid mid", "sid did", "fa mo", "male female", "parent1 parent2", "p1 p2"]
_INDIVIDUAL = "i?id|" + _NAME.format("individual|indiv|ind|animal|progeny|offspring")
_FAMILY = _NAME.format("f|fam|family|ped|pedigree")
_NO_PARENT = r"sex|gender|m?g[sd](id)?|.*grand.*|dams?sire.*|year|yob|born|herd|gen(eration)?"

BLANK = r"(?i)|#?N[/.]?A\.?|<NA>|nan|null|nil|none|missing|unk(nown)?|[.*?]|-+"
_CODE = r"0+|-\d+"  # an unknown parent, or a group of them, unless an individual has it as its id
_SEX = r"(?i)[12mf]|male|female"
_FEWEST_SELFED = 3
_MOST_COLUMNS = 30


class Columns(NamedTuple):
    individual: int
    sire: int
    dam: int
    family: int | None = None


def names_a_parent(header: Sequence[str]) -> bool:
    return any(_parents(list(map(heading_key, header[:_MOST_COLUMNS]))))


def read_pedigree(
    grid: Grid, headed: bool, wanted: Sequence[str], missing: Sequence[str], as_is: bool
) -> tuple[tuple[str, ...], Pedigree]:
    """The ids and their pedigree. Parents that have no row come last, as founders."""
    named = names_a_parent(grid.header)
    columns = _by_name(grid, wanted) if named else _by_position(grid, headed)
    own, sire, dam = (as_ids(grid.column(index)) for index in columns[:3])
    unknown = _unknown_codes(grid, own, sire, dam, missing)
    if columns.family is not None:
        families = as_ids(grid.column(columns.family))
        if needs_families(families, own, wanted):
            own, sire, dam = _by_family(families, own, sire, dam, unknown)

    # Codes follow first mention, so the individuals that have rows come first.
    codes, ids = distinct(pa.concat_arrays([own, sire, dam]))
    is_known = ~to_numpy(pc.is_in(ids, unknown))
    codes, ids = np.where(is_known, np.cumsum(is_known) - 1, -1)[codes], ids.filter(is_known)
    if len(ids) > MAX_PEDIGREE:
        raise InputError(
            f"There are {len(ids):,} individuals, past the limit of {MAX_PEDIGREE:,}. Keep only "
            "those with records and their nearer ancestors."
        )
    names, rows, parents = tuple(ids.to_pylist()), codes[: grid.rows], codes[grid.rows :]
    parents = _one_row_each(grid, names, rows, parents.reshape(2, -1).T)
    if added := names[len(parents) :]:
        if not as_is:
            _refuse_undeclared_code(names, parents, wanted)
            _refuse_lost_zeros(ids, len(parents))
        grid.note(
            f"Took {counted(len(added), 'parent')} with no row in the pedigree as unrelated "
            f"founders: {listing(added, 5)}."
        )
    if not named and len(both := np.intersect1d(*(x[x >= 0] for x in parents.T))):
        grid.note(
            f"{listing([names[i] for i in both], 3)} are both sires and dams in the pedigree. "
            "Check that its third column has dams, and not their sires."
        )
    try:
        return names, Pedigree(*np.vstack([parents, np.full((len(added), 2), -1)]).T)
    except LoopError as error:
        loop = [quote(names[x]) for x in error.loop]
        path = " > ".join(loop if len(loop) < 10 else [*loop[:5], "...", *loop[-3:]])
        raise InputError(
            f"The pedigree has a loop: {loop[0]} is its own ancestor ({path}, from parent to "
            "child). Correct one of these parents."
        ) from None


def _matching(keys: list[str], pattern: str) -> list[int]:
    return [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]


def _parents(keys: list[str]) -> tuple[list[int], list[int]]:
    """The columns that are named as sires, and as dams."""
    sires, dams = _matching(keys, _SIRE), _matching(keys, _DAM)
    for sire, dam in map(str.split, _PAIRS):
        if not (sires and dams) and sire in keys and dam in keys:
            return [keys.index(sire)], [keys.index(dam)]
    return sires, dams


def _by_name(grid: Grid, wanted: Sequence[str]) -> Columns:
    keys = list(map(heading_key, grid.header[:_MOST_COLUMNS]))
    sires, dams = _parents(keys)
    others = [index for index, key in enumerate(keys) if key and index not in sires + dams]
    if len(sires) != 1 or len(dams) != 1 or not others:
        raise InputError(
            f"The columns are {listing(grid.header)}, and a pedigree needs one each for "
            "individual, sire and dam. Name them so. If dams are not known, add an empty column "
            "dam; for a maternal grandsire, give the dam an id and a row with him as her sire."
        )
    families = [index for index in _matching(keys, _FAMILY) if index in others]
    choices = [index for index in _matching(keys, _INDIVIDUAL) if index in others] or others
    if len(choices) > 1:  # The individuals' column has the parents and the records' ids.
        parents = [as_ids(grid.column(index)) for index in (*sires, *dams)]
        sought = pc.unique(pa.concat_arrays([*parents, strings(wanted)]))
        sought = sought.filter(~matches(sought, f"{BLANK}|{_CODE}"))
        choices.sort(key=lambda index: (index > sires[0], abs(index - sires[0])))
        choices.sort(key=lambda index: -pc.is_in(sought, as_ids(grid.column(index))).true_count)
    family = next((index for index in families if index != choices[0]), None)
    return Columns(choices[0], sires[0], dams[0], family)


def _by_position(grid: Grid, headed: bool) -> Columns:
    """Individual, sire and dam in the first columns, or after the family as in PLINK's .fam."""
    width = len(grid.header)
    if width < 3 or (headed and width > 3):
        raise InputError(
            f"It has {counted(grid.rows, 'row')} and the columns {listing(grid.header, 5)}. Give a "
            "pedigree with the columns individual, sire and dam, or a square matrix with the "
            "same ids in its header and in its first column."
        )
    cells = [as_ids(grid.column(index)) for index in range(min(width, 5))]
    known = [x.filter(~matches(x, f"{BLANK}|{_CODE}")) for x in cells]
    if width > 4 and len(known[1]) == grid.rows and all_match(known[4], _SEX):
        grid.note("The pedigree is read as PLINK's: family, individual, father and mother.")
        return Columns(1, 2, 3, family=0)
    # A column of parents has some that are unknown, or some that have rows of their own.
    is_linked = [len(x) < grid.rows or pc.is_in(x, cells[0]).true_count > 0 for x in known]
    for index in 1, 2:
        is_sex = len(pc.unique(known[index])) == 2 and all_match(known[index], _SEX)
        if (
            re.fullmatch(_NO_PARENT, heading_key(grid.header[index]))
            or (is_sex and (len(known[index]) == grid.rows or not is_linked[index]))
            or (not is_linked[index] and (width > 3 or is_linked[3 - index]))
        ):
            raise InputError(
                f"Column {index + 1}, with {listing(pc.unique(known[index])[:3].to_pylist())}, "
                "does not seem to hold parents. Give the pedigree a header that names the "
                "individual, sire and dam."
            )
    unnamed = "does not name its parents" if headed else "has no header"
    grid.note(f"The pedigree {unnamed}, so its first columns are individual, sire and dam.")
    return Columns(0, 1, 2)


def _unknown_codes(
    grid: Grid, own: pa.Array, sire: pa.Array, dam: pa.Array, missing: Sequence[str]
) -> pa.Array:
    """The ids that stand for an unknown parent."""
    ids = pc.unique(pa.concat_arrays([own, sire, dam]))
    is_blank = matches(ids, BLANK) | to_numpy(pc.is_in(ids, as_ids(missing)))
    listed = own.filter(pc.and_(pc.not_equal(own, sire), pc.not_equal(own, dam)))
    codes = ids.filter(matches(ids, _CODE) & ~is_blank)
    if len(real := codes.filter(pc.is_in(codes, listed))):
        name = real[0].as_py()
        grid.note(f"The pedigree lists an individual {name}, so a parent {name} is that one.")
    codes = codes.filter(pc.invert(pc.is_in(codes, real)))
    unknown = pa.concat_arrays([ids.filter(is_blank), codes])
    if (wrong := to_numpy(pc.is_in(own, unknown))).any():
        raise InputError(
            f"On {grid.place(first(wrong))} of the pedigree the individual is "
            f"{quote(own[first(wrong)].as_py())}, which means an unknown parent. Give it another "
            "id, or delete the row."
        )
    if len(unusual := unknown.filter(~matches(unknown, "|0|NA"))):
        grid.note(f"In the pedigree, a parent {listing(unusual.to_pylist(), 5)} is unknown.")
    return unknown


def _by_family(
    families: pa.Array, own: pa.Array, sire: pa.Array, dam: pa.Array, unknown: pa.Array
) -> list[pa.Array]:
    """The three columns as `family:id`. A parent is of its child's family, if ids are shared."""
    joint = within_families(families, own)
    is_shared = len(pc.unique(joint)) > len(pc.unique(own))
    found = [joint]
    for parents in sire, dam:
        if is_shared:
            renamed = within_families(families, parents)
        else:
            renamed = pc.coalesce(joint.take(pc.index_in(parents, own)), parents)
        found.append(pc.if_else(pc.is_in(parents, unknown), parents, renamed))
    return found


def _one_row_each(
    grid: Grid, names: Sequence[str], rows: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """The parents (individuals, 2), from each individual's first row. Any other must agree."""
    starts = np.unique(rows, return_index=True)[1]
    pairs = np.sort(parents, axis=1)
    if (differs := (pairs != pairs[starts[rows]]).any(1)).any():
        row = first(differs)
        raise InputError(
            f"The pedigree lists {quote(names[rows[row]])} twice with different parents, on "
            f"{grid.place(starts[rows[row]])} and {grid.place(row)}. Keep one of the rows."
        )
    return parents[starts]


def _refuse_lost_zeros(ids: pa.Array, listed: int) -> None:
    """Stop at a parent 7 with no row where 007 has one, as when a spreadsheet dropped zeros."""
    bare = pc.utf8_ltrim(ids, "0")
    places = pc.index_in(bare[listed:], bare[:listed])
    if (found := to_numpy(places.is_valid())).any():
        parent, own = ids[listed + first(found)].as_py(), ids[places[first(found)].as_py()].as_py()
        raise InputError(
            f"The parent {quote(parent)} has no row, but {quote(own)} has. Spell them alike if "
            "they are one individual, and otherwise add a row for the parent."
        )


def _refuse_undeclared_code(
    names: Sequence[str], parents: np.ndarray, wanted: Sequence[str]
) -> None:
    """Stop at an id with no row and no record that is both the parents of several individuals."""
    sire, dam = parents.T
    counts = np.bincount(sire[(sire == dam) & (sire >= len(parents))])
    selfed, recorded = np.flatnonzero(counts >= _FEWEST_SELFED).tolist(), set(wanted)
    if suspects := [index for index in selfed if names[index] not in recorded]:
        name = names[suspects[0]]
        raise InputError(
            f"{quote(name)} has no row, and is both sire and dam of {counts[suspects[0]]:,} "
            f"individuals. If it means unknown, give {option('missing', name)}. If it is a selfed "
            "parent, add a row for it."
        )
