"""A table's numbers as figures: the digits that each kind gets, and plain headings."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.report.render import WIDTH, Columns, Figure, number, printable

_MOST_DECIMALS, _MOST_DIGITS = 8, 16
_HEADINGS = {
    "interval": "method",
    "error": "std. error",
    "pvalue": "p-value",
    "pvalue_holm": "Holm's p",
}


class NotedFrame(pd.DataFrame):
    """A data frame that prints `attrs["note"]` below itself. What is made from it is plain."""

    def __repr__(self) -> str:
        note = textwrap.fill(printable(self.attrs.get("note", "")), WIDTH)
        # Pandas would leave out the middle columns, which are the numbers.
        with pd.option_context("display.max_columns", None, "display.width", WIDTH):
            return f"{super().__repr__()}\n{note}".rstrip()

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        note = html.escape(printable(self.attrs.get("note", "")))
        return table and f'{table}<p class="tex2jax_ignore mathjax_ignore">{note}</p>'


def noted(frame: pd.DataFrame, note: str) -> pd.DataFrame:
    """The frame, with a note that is printed below it."""
    found = NotedFrame(frame)
    found.attrs["note"] = note
    return found


def plain(frame: pd.DataFrame) -> dict[str, Any]:
    """A frame's columns as arrays."""
    return {str(name): column.to_numpy() for name, column in frame.items()}


def rows(table: Columns, chosen: np.ndarray) -> dict[str, Any]:
    return {name: values[chosen] for name, values in table.items()}


def brief(table: Columns, names: Iterable[str]) -> Columns:
    """These columns, but for one that would name the only response on every row."""
    shown: dict[str, Any] = {}
    for name in names:
        heading = _HEADINGS.get(name, name)
        if name != "response" or len(set(table[name])) > 1:
            shown[name if heading in table or heading in shown else heading] = table[name]
    return shown


def aligned(columns: Columns, sizes: np.ndarray, digits: int = 3) -> dict[str, list[Figure]]:
    """Columns whose every row has one count of decimals, enough for `digits` of its size.

    Rows of like size share the count, so that their points line up.
    """
    is_sized = np.isfinite(sizes) & (sizes > 0)
    decimals = digits - 1 - np.floor(np.log10(np.where(is_sized, sizes, 1))).astype(int)
    if is_sized.any() and np.ptp(decimals[is_sized]) <= 2 and decimals.max() <= _MOST_DECIMALS:
        decimals[:] = decimals[is_sized].max()

    def figure(value: float, places: int) -> Figure:
        if not np.isfinite(value) or abs(value) > 10.0 ** (_MOST_DIGITS - places):
            return Figure(number(value))
        if -6 < places <= _MOST_DECIMALS:
            return Figure(f"{value:z.{max(places, 0)}f}")
        if not value:
            return Figure("0")
        power = int(np.floor(np.log10(abs(value))))
        return Figure(f"{value:z.{np.clip(places + power, 0, 15)}e}")

    return {name: list(map(figure, values, decimals)) for name, values in columns.items()}


def t_tests(table: Mapping[str, Any]) -> Columns:
    """Estimates with errors, limits and p-values, each row to three digits of its error."""
    shown = dict(table)
    shown |= aligned({x: table[x] for x in ("estimate", "error", "lower", "upper")}, table["error"])
    shown["df"] = [Figure(degrees(x)) for x in table["df"]]
    shown |= {x: list(map(pvalue, table[x])) for x in ("pvalue", "pvalue_holm") if x in table}
    return brief(shown, table)


def degrees(df: float) -> str:
    """Degrees of freedom, with a decimal unless they are whole or many."""
    if np.isnan(df):
        return ""
    return f"{df:.0f}" if df >= 100 or abs(df - round(df)) < 1e-4 else f"{df:.1f}"


def pvalue(value: float) -> Figure:
    return Figure("<1e-300" if value == 0 else "1" if value == 1 else number(value, 3))


def proportions(table: dict[str, Any]) -> dict[str, Any]:
    """With fixed decimals for each quantity that looks like a proportion or a correlation."""
    names, quantity = ("estimate", "lower", "upper"), table["quantity"]
    sizes = np.nan_to_num(np.abs([table[name] for name in names])).max(0)
    fixed = {x for x in set(quantity) if 0.1 <= sizes[quantity == x].max() <= 1}

    def show(value: float, name: str) -> Figure:
        if name == "distinct categories":
            return Figure(degrees(value))
        return Figure(f"{value:z.4f}" if name in fixed and not np.isnan(value) else number(value))

    shown = [x for x in (*names, "error") if x in table]
    return table | {name: list(map(show, table[name], quantity)) for name in shown}


def with_correlations(covariance: pd.DataFrame) -> pd.DataFrame:
    """A covariance matrix, with its correlations in brackets above the diagonal."""
    matrix = covariance.to_numpy().tolist()
    spread = np.sqrt(np.diagonal(matrix).clip(0)).tolist()

    def cell(row: int, column: int) -> Figure:
        if column <= row:
            return Figure(number(matrix[row][column]))
        scale = spread[row] * spread[column]
        return Figure(f"({matrix[row][column] / scale:z.3f})" if scale else "")

    cells = [[cell(i, j) for j in range(len(matrix))] for i in range(len(matrix))]
    return pd.DataFrame(np.array(cells, object), covariance.index, covariance.columns, object)
