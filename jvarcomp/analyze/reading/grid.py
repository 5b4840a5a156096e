"""What a source hands over: a header and raw columns. Also where a file's header is."""

import statistics
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from .arrays import PADDING
from .errors import InputError, counted, quote

HEAD_ROWS = 200  # how far down a header is looked for


@dataclass
class Grid:
    header: Sequence[str]
    rows: int
    column: Callable[[int], pa.Array]  # called on demand; text may come as a ChunkedArray
    place: Callable[[int], str]
    notes: list[str] = field(default_factory=list)
    point_is_decimal: bool = True  # false where 1.234 may well mean 1234


def name_key(name: object) -> str:
    """What is left of a name when letter case and padding are ignored."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip(PADDING).casefold().split())


def filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell.strip(PADDING)]


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """The header's index among the first rows, and how many of the wanted names it has.

    It is the row with most of those names or, if none has any, the first that is about as
    full as the rest. The count is -1 if every row is empty.
    """
    sizes = [len(filled(row)) for row in rows]
    if not any(sizes):
        return 0, -1
    keys = set(map(name_key, wanted))
    found = [len(keys.intersection(map(name_key, row))) if keys else 0 for row in rows]
    if any(found):
        index = max(range(len(rows)), key=lambda i: (found[i], sizes[i]))
        return index, found[index]
    usual = statistics.median_high(size for size in sizes if size)
    for index, row in enumerate(rows):
        if sizes[index] + (not filled(row[:1])) >= usual and 2 * sizes[index] > usual:
            break  # a blank corner counts as filled: it stands above row names
    return index, 0


def title_notes(above: Sequence[Sequence[str]], header_place: str) -> list[str]:
    titles = [cells for cells in map(filled, above) if cells]
    if not titles:
        return []
    return [
        f"The header is on {header_place}; skipped {counted(len(titles), 'row')} of text "
        f"above it, beginning {quote(titles[0][0])}."
    ]


def no_table() -> InputError:
    return InputError("The input is empty. Give a table with a header and a row for each record.")
