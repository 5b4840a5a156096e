"""The options that every analysis takes, and the wrapper that makes a function an analysis."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jvarcomp.analyze.reading import InputError, Table, read_table
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core import checks

T = TypeVar("T")

MOST_DRAWS = 100_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Options of every analysis:
    method: "ml" or "reml".
    seed: fixes the random numbers of simulated p-values and intervals.
    draws: for each simulated p-value. By default 100,000, or for a bootstrap as many of 9,999
        as a few seconds allow. 0 runs no bootstrap.
    verify: check the fit against a numerical optimum and the first-order conditions.
    confidence_level: of the intervals. Sequential tests use one minus this level.
    encoding, decimal, dates, sheet: how to read a file that is ambiguous.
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
            raise ValueError(f"the confidence level must be between 0.5 and 0.999, not {level!r}")
        set_field("confidence_level", float(level))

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
        )
        seen = set()
        for name in map(table.name, wanted):
            if name in seen:
                raise InputError(f"Column {quote(name)} is named twice. Give each column one role.")
            seen.add(name)
        return table

    def key(self, stream: int = 0) -> jax.Array:
        """A random key for each `stream`, made without compiling anything."""
        words: Any = np.random.SeedSequence([self.seed, stream]).generate_state(2)
        return jax.random.wrap_key_data(words, impl="threefry2x32")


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


def analysis(function: Callable[..., T]) -> Callable[..., T]:
    """Make public a function with the keyword `options`, whose fields become its own keywords.

    It runs in float64 whatever the caller's setting. A design that the engine refuses with a
    `ValueError` is the user's bad input, and becomes an `InputError`.
    """
    own, common = inspect.signature(function), inspect.signature(Options).parameters
    kept = [parameter for name, parameter in own.parameters.items() if name != "options"]
    signature = own.replace(parameters=[*kept, *common.values()])

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        shared = {name: named.pop(name) for name in common if name in named}
        try:
            with jax.enable_x64(True):
                return function(*arguments, options=Options(**shared), **named)
        except ValueError as error:
            refusal = type(error).__module__.startswith(("builtins", "jvarcomp.models"))
            if not refusal:
                raise
            raise InputError(sentence(error)) from error

    call.__signature__ = signature  # type: ignore[attr-defined]
    shared_help = inspect.cleandoc(Options.__doc__ or "").replace("\n", "\n    ")
    call.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{shared_help}"
    return call
