"""The options that every analysis takes."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

import numpy as np

from jvarcomp.analyze.reading import InputError, Table, read_table
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core import checks
from jvarcomp.sampling import keys

MOST_DRAWS = 100_000_000


class Common(TypedDict, total=False):
    """The fields of `Options`, as the keywords that a type checker sees on every analysis."""

    method: str
    seed: int
    draws: int | None
    verify: bool
    confidence_level: float
    encoding: str | None
    decimal: str | None
    dates: str | None
    sheet: str | int | None
    missing: Any
    order: Sequence[Any] | None
    stack: str | Sequence[str] | None
    into: str | Sequence[str] | None
    as_is: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Options of every analysis:
    method: "ml" or "reml".
    seed: fixes the random numbers of simulated p-values and intervals.
    draws: for each simulated p-value. By default drawing stops once it is precise enough, or at
        9,999. Giving it also bootstraps the tests that have no closed form. 0 runs no bootstrap.
    verify: check the fit against a numerical optimum and the first-order conditions.
    confidence_level: of the intervals. Sequential tests use one minus this level.
    encoding, decimal, dates, sheet: how to read a file that is ambiguous.
    missing: one or more codes for a missing value, such as -999.
    order: all the labels of one column in their order, such as ["pre", "mid", "post"].
    stack: columns that are levels of a factor, by name or by a pattern such as "Trial*".
    into: names for the stacked values and for their headings. By default "value" and "column".
    as_is: take every row as data and every empty cell as missing, with no guess about either.
    """

    method: str = "ml"
    seed: int = 0
    draws: int | None = None
    verify: bool = False
    confidence_level: float = 0.95
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | int | None = None
    missing: Any = None
    order: Sequence[Any] | None = None
    stack: str | Sequence[str] | None = None
    into: str | Sequence[str] | None = None
    as_is: bool = False

    def __post_init__(self) -> None:
        set_field = functools.partial(object.__setattr__, self)
        set_field("method", str(self.method).lower())
        set_field("seed", checks.count("seed", self.seed, 0, 2**63 - 1))
        if self.draws is not None:
            whole = isinstance(self.draws, float) and self.draws % 1 == 0
            draws = int(self.draws) if whole else self.draws
            set_field("draws", checks.count("draws", draws, 0, MOST_DRAWS))
        level = self.confidence_level
        if not (isinstance(level, numbers.Real) and 0.5 <= float(level) <= 0.999):
            raise InputError(f"The confidence level must be between 0.5 and 0.999, not {level!r}.")
        set_field("confidence_level", float(level))

    @property
    def test_level(self) -> float:
        """The level at which a report acts on a p-value."""
        return 1 - self.confidence_level

    def read(self, data: Any, columns: Sequence[str | None], hints: Sequence[str] = ()) -> Table:
        """The table, in which each of `columns` (None is ignored) must have just one role.

        `hints` are names that it may have, which help to find its header.
        """
        wanted = [str(column) for column in columns if column is not None]
        table = read_table(
            data,
            columns=[*wanted, *hints],
            encoding=self.encoding,
            decimal=self.decimal,
            dates=self.dates,
            sheet=self.sheet,
            missing=self.missing,
            order=self.order,
            stack=self.stack,
            into=self.into,
            as_is=self.as_is,
        )
        seen = set()
        for name in map(table.name, wanted):
            if name in seen:
                raise InputError(f"Column {quote(name)} is named twice. Give each column one role.")
            seen.add(name)
        return table

    def key(self, stream: int = 0) -> Any:
        """A random key for each `stream`."""
        high, low = np.random.SeedSequence([self.seed, stream]).generate_state(2).tolist()
        return keys.key(high << 32 | low)


def names(columns: Any) -> list[str]:
    """One column's name, several or none, as a list."""
    if columns is None:
        return []
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    return [str(column) for column in (columns if several else [columns])]


def sentence(text: object) -> str:
    """An engine's message as a sentence."""
    text = str(text).strip()
    return text[:1].upper() + text[1:] + "." * (not text.endswith((".", "?")))
