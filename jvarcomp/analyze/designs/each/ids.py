"""Matching the ids of one table to the labels of another."""

import re

import numpy as np
import pandas as pd

from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.reading.grid import ROW_NAMES
from jvarcomp.analyze.reading.spelling import spell

SHOWN = 5
"""The most names in a note."""

SEARCHED = 100
"""Ids are looked for among so many of a table's first columns."""

UNNAMED = ROW_NAMES, "Unnamed: 0", "__index_level_0__"
"""What a saved index with no name is called: by our reader, by pandas', and in Parquet."""

_PUNCTUATION, _PREFIX = re.compile(r"\W"), re.compile(r"^X?0*(?=\d+$)|^X(?=\d)")


def read_ids(table: Table, column: str) -> pd.Index:
    """A column that has a different id for each row, or none."""
    ids = pd.Index(table.texts(str(column)))
    if (is_repeated := ids.duplicated() & (ids != "")).any():
        row = int(is_repeated.argmax())
        raise InputError(
            f"The id {quote(ids[row])} is on {table.place(ids.tolist().index(ids[row]))} and on "
            f"{table.place(row)}. Name a column with a different id for each sample."
        )
    return ids


def as_text(labels: pd.Index) -> pd.Index:
    """The labels as a file would spell them."""
    return pd.Index([spell(x).strip() for x in labels.tolist()], object)


def only_counts(index: pd.Index) -> bool:
    """Whether this is pandas' default index, which names nothing."""
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def places(ids: pd.Index, labels: pd.Index) -> np.ndarray:
    """The first place of each id among the `labels`, or -1.

    An id that is not there as it is spelt may be there as a spreadsheet or R would spell it,
    provided that this spelling fits no other id and no other label.
    """
    labels = as_text(labels)
    found = _places(ids, labels)
    if (found < 0).any():
        ours, theirs = _respelt(ids), _respelt(labels)
        ours, theirs = (x.where(~x.duplicated(keep=False), "") for x in (ours, theirs))
        found = np.where(found < 0, _places(ours, theirs), found)
    return found


def overlap(ids: pd.Index, labels: pd.Index) -> int:
    """How many of the ids are among the labels."""
    return int(np.count_nonzero(places(ids, labels) >= 0))


def match(table: Table, ids: pd.Index, labels: pd.Index, what: str) -> np.ndarray:
    """`places`, with the table's notes on what is left over. `what` names the second table."""
    found, labels = places(ids, labels), as_text(labels)
    is_found = found >= 0
    ours, theirs = ids[is_found], labels[found[is_found]]
    if len(twice := labels[labels.isin(theirs) & labels.duplicated()]):
        raise InputError(f"The sample {quote(twice[0])} is in the {what} twice. Keep one of them.")
    if (is_respelt := ours != theirs).any():
        first = is_respelt.argmax()
        table.note(
            f"The {what} spell {counted(is_respelt.sum(), 'id')} otherwise: {quote(theirs[first])} "
            f"was taken for {quote(ours[first])}."
        )
    if len(lacking := ids[~is_found]):
        table.note(
            f"Dropped {counted(len(lacking), 'sample')} that the {what} lack: "
            f"{listing(lacking.tolist(), SHOWN)}."
        )
    if len(spare := labels.delete(found[is_found])):
        table.note(
            f"Left out {counted(len(spare), 'sample')} of the {what} that the table lacks: "
            f"{listing(spare.tolist(), SHOWN)}."
        )
    return found


def sample_axis(ids: pd.Index, down: pd.Index, across: pd.Index, is_named: bool) -> int:
    """0 if the samples run `down`, and 1 if `across`. Numbered responses may look like samples.

    Args:
        is_named: whether `down` is known by its name to hold the ids, which settles a doubt.
    """
    axes = as_text(down), as_text(across)
    verdicts = set()
    for find in _places, places:
        # The share of the ids that an axis has, times the share of its labels that are ids.
        first, second = (np.count_nonzero(find(ids, x) >= 0) ** 2 / max(len(x), 1) for x in axes)
        if max(first, second) > 2 * min(first, second):
            verdicts.add(int(second > first))
    if len(verdicts) == 1:
        return verdicts.pop()
    if not is_named:
        raise InputError(
            "The samples' ids label both the rows and the columns. Give the responses names that "
            "no sample has."
        )
    return 0


def find_ids(
    table: Table, index: pd.Index | None, frame: pd.DataFrame, what: str
) -> pd.Index | None:
    """The table's `index` or column that has most of the frame's labels, if it is mostly those.

    Labels that are named for a column refer to it. Otherwise the index wins a tie.
    """
    axes, candidates = [x for x in frame.axes if not only_counts(x)], dict[str | None, pd.Index]()
    if index is not None and index.is_unique:
        candidates[None] = as_text(index)[table.kept]
    for name in table.names[:SEARCHED] if axes else ():
        if (ids := pd.Index(table.texts(name))).is_unique:
            candidates[name] = ids
    counts = {x: max((overlap(ids, y) for y in axes), default=0) for x, ids in candidates.items()}
    if fitting := [name for name, count in counts.items() if 2 * count > len(table)]:
        named = [x.name for x in axes if x.name is not None and x.name in fitting]
        best = named[0] if named else max(fitting, key=counts.__getitem__)
        if best is not None:
            table.note(f"The {what}' samples were matched to the column {quote(best)}.")
        return candidates[best]
    # Rows that were shuffled or filtered still have their numbers.
    if index is None or only_counts(index) or not only_counts(frame.index) or not index.is_unique:
        return None
    return candidates[None] if overlap(candidates[None], frame.index) == len(table) else None


def column_of_ids(table: Table, ids: pd.Index) -> str:
    """The first column, unless the ids follow pandas' row numbers, or are last as in Parquet."""
    first, *others = dict.fromkeys([*table.names[:2], table.names[-1]])
    least = 0 if _has_row_numbers(table, first) else overlap(ids, pd.Index(table.texts(first)))
    for name in others:
        labels = pd.Index(table.texts(name))
        if labels.is_unique and overlap(ids, labels) > max(least, len(ids) / 2):
            return name
    return first


def column_of_names(table: Table, others: pd.Index) -> str | None:
    """Of these columns, which are no sample's, the one that names the responses, if any does.

    It is usually the first. But pandas may put its rows' numbers before it, or in Parquet put it
    last, and the first may be a sample that the other table lacks.
    """
    for name in (x for x in (*table.names[:2], table.names[-1]) if x in others):
        is_text = not table.is_numeric(name) and any(table.texts(name))
        if is_text or (_is_numbering(table, name) and not _has_row_numbers(table, name)):
            return name
    first = table.names[0]
    return first if first in others and any(table.texts(first)) else None


def _is_numbering(table: Table, name: str) -> bool:
    """Whether a column holds distinct whole numbers."""
    texts = table.texts(name)
    return all(map(str.isdecimal, texts)) and len(set(texts)) == len(texts)


def _has_row_numbers(table: Table, name: str) -> bool:
    """Whether a column is an index that was saved with no name, and whose numbers only rise."""
    if name not in UNNAMED or not _is_numbering(table, name):
        return False
    return pd.Index(map(int, table.texts(name))).is_monotonic_increasing


def _places(ids: pd.Index, labels: pd.Index) -> np.ndarray:
    usable = np.flatnonzero(~labels.duplicated() & (labels != ""))
    return np.append(usable, -1)[labels[usable].get_indexer(ids)]


def _respelt(labels: pd.Index) -> pd.Index:
    """Without what programs change: a number's leading zeros, and R's dots and leading X."""
    dotted = (_PUNCTUATION.sub(".", x) for x in labels)
    return pd.Index([_PREFIX.sub("", x) for x in dotted], object)
