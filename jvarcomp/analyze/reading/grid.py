"""What a source hands over: a header and raw columns."""

import dataclasses
import fnmatch
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa

from .arrays import PADDING, is_blank
from .errors import InputError

ROW_NAMES = "row.names"  # what a first column is called if it has no heading


@dataclasses.dataclass
class Grid:
    header: Sequence[str]
    rows: int
    column: Callable[[int], pa.Array]  # called on demand; text may come as a ChunkedArray
    place: Callable[[int], str]
    notes: list[str] = dataclasses.field(default_factory=list)
    point_is_decimal: bool = True  # false where 1.234 may well mean 1234
    typed: bool = True  # false for a sheet, in which an empty cell may be a matter of layout
    # A column as it reads when it holds labels, if that differs: None where it does not.
    labelled: Callable[[int], pa.Array | None] = lambda index: None
    # The same for a predictor's numbers, which may be written once a block as a label is.
    covariate: Callable[[int], pa.Array | None] = lambda index: None
    # Columns of numbers all at once, where a source can do so quickly.
    matrix: Callable[[Sequence[int]], np.ndarray | None] = lambda indices: None
    factors: Collection[int] = ()  # columns that the source declares categorical
    quoted: Collection[int] = ()  # columns that a sheet marks as text, as R's quotes mark factors
    tiers: Sequence[tuple[str, str]] = ()  # each column's two names, under a header of two rows
    uneven: Mapping[int, InputError] = dataclasses.field(default_factory=dict)  # by row
    origin: tuple[np.ndarray, int] | None = None  # each row's index in the source, and its length
    comment: str = ""  # the last one above the rows of a file that is read with no header

    def __post_init__(self) -> None:
        self.header = [name.strip(PADDING) for name in self.header]
        if self.rows and self.header[:1] == [""] and not is_blank(self.column(0)[:1]).any():
            self.header[0] = ROW_NAMES
        self.column, self.labelled = functools.cache(self.column), functools.cache(self.labelled)

    @functools.cached_property
    def positions(self) -> dict[str, list[int]]:
        """The columns that each `name_key` may mean."""
        found: dict[str, list[int]] = {}
        for index, name in enumerate(self.header):
            if name:
                found.setdefault(name_key(name), []).append(index)
        return found

    def find(self, names: Sequence[str]) -> list[int]:
        """The columns that have any of these names, from left to right."""
        return sorted({i for name in names for i in self.positions.get(name_key(name), ())})

    def matching(self, pattern: str) -> list[int]:
        """The columns whose names fit a pattern such as `Trial*`, from left to right."""
        fits = re.compile(fnmatch.translate(name_key(pattern))).match
        return sorted(i for key, found in self.positions.items() if fits(key) for i in found)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def take(self, rows: np.ndarray) -> "Grid":
        """These rows, which keep their places in the source."""
        return dataclasses.replace(
            self,
            rows=len(rows),
            column=lambda index: self.column(index).take(rows),
            place=lambda row: self.place(int(rows[row])),
            labelled=lambda i: None if (x := self.labelled(i)) is None else x.take(rows),
            covariate=lambda i: None if (x := self.covariate(i)) is None else x.take(rows),
            matrix=lambda indices: None if (x := self.matrix(indices)) is None else x[rows],
            origin=(self.origin[0][rows], self.origin[1]) if self.origin else (rows, self.rows),
            uneven={
                int(new): self.uneven[rows[new]]
                for new in np.flatnonzero(np.isin(rows, list(self.uneven)))
            },
        )


def numbered(columns: int) -> list[str]:
    """A header for columns that have none."""
    return [f"V{index + 1}" for index in range(columns)]


def name_key(name: object) -> str:
    """What is left of a name when letter case and padding are ignored."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).strip(PADDING).casefold().split())
