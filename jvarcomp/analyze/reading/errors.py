"""How input is refused: the error, the pieces of its messages, and the size limits."""

import shlex
from collections.abc import Sequence

LIMITS = {
    "bytes": 4_000_000_000,
    "bytes of unpacked workbook": 1_000_000_000,
    "rows": 50_000_000,
    "columns": 200_000,
    "cells": 500_000_000,
    "cells of a sheet": 50_000_000,
}


class InputError(ValueError):
    """Input that is wrong or ambiguous. The message names the place and the cure."""


class BadCell(Exception):
    """A problem with one entry of an array, for the caller to place in the user's file."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = int(index)
        self.problem = problem


def check_size(count: int, unit: str) -> None:
    if count > LIMITS[unit]:
        raise InputError(
            f"The input is past the limit of {LIMITS[unit]:,} {unit}. "
            "Keep only the rows and columns that the analysis needs."
        )


def check_shape(rows: int, columns: int) -> None:
    check_size(rows, "rows")
    check_size(columns, "columns")
    check_size(rows * columns, "cells")


def quote(text: object) -> str:
    """A user's text for a message: short, on one line, with control characters spelled out."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(texts: Sequence[object], most: int = 12) -> str:
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quote, texts[:most])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option(name: str, value: str | Sequence[str]) -> str:
    """An option as both Python and the command line spell it."""
    words = repr(value) if isinstance(value, str) else shlex.join(value)
    return f"{name}={value!r} (--{name} {words})"


def stacking_advice(columns: Sequence[str], into: Sequence[str] = ("value", "column")) -> str:
    return (
        "If the columns of numbers are levels of a factor, such as raters, trials or laboratories, "
        f"give {option('stack', list(columns))} and {option('into', list(into))}, which names the "
        "values and then the factor."
    )
