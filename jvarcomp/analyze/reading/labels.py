"""Values to labels, and what deserves a remark about them."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, distinct, first, matches, normalize, strings, to_numpy, trim
from .errors import BadCell, listing, quote
from .numbers import MISSING, SPREADSHEET_ERROR, not_a_number
from .spelling import spell

_COLOUR = r"\x1b\[[\d;]*m"  # left in text copied from a terminal, and invisible there
_SUMMARIES = strings(["total", "subtotal", "grand total", "sum", "mean", "average", "sd"])
MERGED = "\u200b"  # stands for a cell merged with the one above. To all but labels it is padding


def as_text(values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        return as_text(values.dictionary).take(values.indices)
    if values.type == TEXT or pa.types.is_integer(values.type):
        return values.cast(TEXT)
    if values.type == pa.float32():  # spelled at its own precision: 0.1, not 0.100000001
        values = values.cast(TEXT).cast(pa.float64())
    return strings([spell(value) for value in values.to_pylist()])


def code_labels(
    column: pa.Array, absent: pa.Array, required: bool = True
) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the tidied labels that occur, a categorical's in its own order.

    A label that is empty or among `absent` is an error if `required`, and otherwise has code -1.
    """
    if pa.types.is_dictionary(column.type):
        codes = to_numpy(column.indices.fill_null(len(column.dictionary)))
        text = pa.concat_arrays([as_text(column.dictionary), strings([""])])
        used = np.bincount(codes, minlength=len(text)) > 0
        codes, text = (np.cumsum(used) - 1)[codes], text.filter(used)
    else:
        codes, values = distinct(column)
        text = as_text(values)
    tidy = normalize(trim(pc.replace_substring_regex(text.fill_null(""), _COLOUR, "")), "NFC")
    if not tidy.equals(text):
        merged, tidy = distinct(tidy)
        codes = merged[codes]

    if (bad := matches(tidy, SPREADSHEET_ERROR)).any():
        row = first(bad[codes])
        problem = not_a_number(tidy[codes[row]].as_py())
        raise BadCell(row, problem.replace(", or leave the cell empty", ""))
    empty = matches(tidy, "") | to_numpy(pc.is_in(tidy, absent))
    if not empty.any():
        return codes, tidy
    if required:
        raise BadCell(
            first(empty[codes]),
            "the label is empty or missing. Write it on every row, or delete the row.",
        )
    return np.where(empty, -1, np.cumsum(~empty) - 1)[codes], tidy.filter(~empty)


def remarks(
    labels: pa.Array, keys: np.ndarray | None, place: Callable[[int], str]
) -> Iterator[str]:
    """Labels that are taken as written although they may be slips; to follow "The labels".

    `place` says where a label first stands, given its index.
    """

    def where(label: str) -> str:
        return place(pc.index(labels, label).as_py())

    if missing := labels.filter(pc.is_in(labels, MISSING)).to_pylist():
        yield f"include {listing(missing)}, kept as a level and not taken as missing."
    folded = pc.utf8_rtrim(pc.utf8_lower(normalize(labels, "NFKC")), ".")
    if summaries := labels.filter(pc.is_in(folded, _SUMMARIES)).to_pylist():
        yield (
            f"include {listing(summaries)} (first on {where(summaries[0])}), kept as data. "
            "Delete such rows if they only summarise the others."
        )
    if keys is None:
        words = labels.filter(~matches(labels, r"[-+.,\d]+"))
        if 0 < 4 * len(words) <= len(labels) and len(words) <= 3 and not missing + summaries:
            stray = words.to_pylist()
            yield f"are numbers except {listing(stray)} (first on {where(stray[0])}), kept as data."
        keys, _ = distinct(pc.replace_substring(folded, " ", ""))
    order = np.argsort(keys, kind="stable")
    alike = keys[order][1:] == keys[order][:-1]
    if alike.any():
        one, other = labels.take(order[first(alike) :][:2]).to_pylist()
        more = f", as are {alike.sum() - 1:,} more" if alike.sum() > 1 else ""
        yield (
            f"{quote(one)} and {quote(other)} differ only in case or spelling, and are kept "
            f"apart{more}. Spell them alike if they are one."
        )
