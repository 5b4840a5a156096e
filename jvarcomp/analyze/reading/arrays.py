"""Small operations on Arrow arrays, the form in which every source hands over its columns."""

import unicodedata
from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()
PADDING = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


def strings(texts: Iterable[str | None]) -> pa.Array:
    return pa.array(texts, TEXT)


def to_numpy(array: pa.Array) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def pieces(column: pa.Array, rows: int = 1 << 16) -> Iterator[tuple[slice, pa.Array]]:
    """A column in parts that fit the cache: fresh memory costs more than the work on it."""
    for start in range(0, len(column), rows):
        yield slice(start, start + rows), whole(column[start : start + rows])


def trim(text: pa.Array) -> pa.Array:
    return pc.utf8_trim(text, PADDING)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which entries match the whole pattern. A null does not."""
    return to_numpy(pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False))


def all_match(text: pa.Array, pattern: str) -> bool:
    """Whether every entry matches. Most candidates fail early, so a few are tried first."""
    return bool(matches(text[:100], pattern).all() and matches(text, pattern).all())


def normalize(text: pa.Array, form: Literal["NFC", "NFKC"]) -> pa.Array:
    """Unicode normalisation. Arrow's own kernel does not compose accents in every release."""
    foreign = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if not foreign.true_count:
        return text
    codes, values = distinct(text.filter(foreign))
    normal = strings([unicodedata.normalize(form, value) for value in values.to_pylist()])
    return pc.replace_with_mask(text, foreign, normal.take(codes))


def distinct(column: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each entry's index into the distinct values, and those values, a null among them."""
    encoded = whole(pc.dictionary_encode(column, null_encoding="encode"))
    return to_numpy(encoded.indices).astype(np.intp), encoded.dictionary


def is_text(column: pa.Array) -> bool:
    return bool(getattr(column.type, "value_type", column.type) == TEXT)


def is_blank(column: pa.Array) -> np.ndarray:
    if pa.types.is_dictionary(column.type):
        return to_numpy(pa.array(is_blank(column.dictionary)).take(column.indices).fill_null(True))
    if column.type == TEXT:
        blank = np.empty(len(column), bool)
        for rows, piece in pieces(column):
            blank[rows] = to_numpy(pc.equal(trim(piece), "").fill_null(True))
        return blank
    return to_numpy(column.is_null(nan_is_null=True))


def first(mask: np.ndarray) -> int:
    return int(np.argmax(mask))
