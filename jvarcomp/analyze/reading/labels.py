"""Values to labels, and what deserves a remark about them."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, distinct, first, matches, normalize, strings, to_numpy, trim
from .errors import BadCell, listing, quote
from .frames import spell
from .numbers import MISSING, SPREADSHEET_ERROR, not_a_number

_COLOUR = r"\x1b\[[\d;]*m"  # left in text copied from a terminal, and invisible there
_SUMMARIES = strings(["total", "grand total", "sum", "mean", "average"])


def as_text(values: pa.Array) -> pa.Array:
    if values.type == TEXT or pa.types.is_integer(values.type):
        return values.cast(TEXT)
    if values.type == pa.float32():  # spelled at its own precision: 0.1, not 0.100000001
        values = values.cast(TEXT).cast(pa.float64())
    return strings([spell(value) for value in values.to_pylist()])


def code_labels(column: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each row's code, and the tidied labels that occur, a categorical's in its own order."""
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

    bad = matches(tidy, f"|{SPREADSHEET_ERROR}")
    if bad.any():
        row = first(bad[codes])
        if label := tidy[codes[row]].as_py():
            raise BadCell(row, not_a_number(label).replace(", or leave the cell empty", ""))
        raise BadCell(
            row,
            "the label is empty. Write it on every row, without merging cells; delete a row "
            "that holds units or totals.",
        )
    return codes, tidy


def remarks(labels: pa.Array, keys: np.ndarray | None) -> Iterator[str]:
    """Labels that are taken as written although they may be slips; to follow "The labels"."""
    if missing := labels.filter(pc.is_in(labels, MISSING)).to_pylist():
        yield f"include {listing(missing)}, kept as a level and not taken as missing."
    folded = pc.utf8_rtrim(pc.utf8_lower(normalize(labels, "NFKC")), ".")
    if summaries := labels.filter(pc.is_in(folded, _SUMMARIES)).to_pylist():
        yield f"include {listing(summaries)}. Delete its rows if they only summarise the others."
    if keys is None:
        words = labels.filter(~matches(labels, r"[-+.,\d]+"))
        if len(words) == 1 and len(labels) > 3 and not missing and not summaries:
            yield f"are numbers except {quote(words[0].as_py())}, which is a level of its own."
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
