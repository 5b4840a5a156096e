"""A report's blocks as text, as HTML and as strict JSON."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

WIDTH = 100
_MOST_ROWS, _END_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 30, 10, 12, 60

# On each element, since notebooks may strip a style sheet. No colour is set, to suit any theme.
_STYLES = {
    "h3": "margin:0.5em 0",
    "h4": "margin:1.4em 0 0.4em",
    "p": "margin:0.4em 0;max-width:60em;font-size:0.9em",
    "th": "padding:0.2em 0.7em;white-space:nowrap;border-bottom:1px solid",
    "td": "padding:0.15em 0.7em;white-space:nowrap",
}

Columns = Mapping[str, Any]
"""A table as an array or a list for each heading. A small frame costs more than its text."""


class Block(NamedTuple):
    """A heading, a table if there is one, and paragraphs. Text shows any `summary` instead."""

    title: str
    frame: pd.DataFrame | Columns | None = None
    paragraphs: Sequence[str] = ()
    summary: "Block | None" = None


def printable(text: object) -> str:
    """Text on one line, with whatever could steer a terminal spelled out."""
    text = str(text)
    if text.isprintable():
        return text
    joiners = "\u200c\u200d"
    return "".join(
        c if c.isprintable() or c in joiners or unicodedata.category(c) == "Zs" else ascii(c)[1:-1]
        for c in text
    )


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, with an exponent only for the very small or large."""
    if math.isnan(value):
        return ""
    if value == 0 or math.isinf(value):
        return f"{value + 0:g}"
    power = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    if not -5 < power < 9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(0, digits - 1 - power)}f}"


def as_text(blocks: Sequence[Block]) -> str:
    parts = []
    for title, frame, paragraphs, _ in (block.summary or block for block in blocks):
        lines = [] if frame is None else _text_table(frame)
        for paragraph in paragraphs:
            hanging = "  " * paragraph.startswith("- ")
            lines += textwrap.wrap(
                printable(paragraph), WIDTH - 2, subsequent_indent=hanging, break_on_hyphens=False
            )
        parts.append("\n".join([printable(title), *(f"  {line}".rstrip() for line in lines)]))
    return "\n\n".join(parts)


def as_html(blocks: Sequence[Block]) -> str:
    def tag(name: str, text: str, right: bool = False) -> str:
        style = f"{_STYLES[name]};text-align:{'right' if right else 'left'}"
        return f'<{name} style="{style}">{html.escape(printable(text))}</{name}>'

    parts = []
    for index, (title, frame, paragraphs, _) in enumerate(blocks):
        parts.append(tag("h4" if index else "h3", title))
        if frame is not None:
            columns = [_cells(*column) for column in _columns(frame)]
            head = "".join(tag("th", cells[0], right) for cells, right in columns)
            rows = zip(*([tag("td", x, r) for x in cells[1:]] for cells, r in columns), strict=True)
            body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in rows)
            parts.append(
                '<div style="max-height:32em;overflow:auto">'
                '<table style="border-collapse:collapse;font-variant-numeric:tabular-nums">'
                f"<thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table></div>"
            )
        parts += [tag("p", paragraph) for paragraph in paragraphs]
    # The classes stop a notebook from reading a label's dollar signs as mathematics.
    return '<div class="jvarcomp tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def as_json(value: Any) -> Any:
    """Plain dicts, lists, text and finite numbers. Any other number is None."""
    if isinstance(value, pd.DataFrame):
        rows = [dict(zip(map(str, value), row, strict=True)) for row in _rows(value)]
        if isinstance(value.index, pd.RangeIndex):
            return rows
        return dict(zip(map(str, value.index), rows, strict=True))
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "__array__"):
        return as_json(np.asarray(value).tolist())
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value


def _rows(frame: pd.DataFrame) -> Any:
    return zip(*(as_json(column.tolist()) for _, column in frame.items()), strict=True)


def _columns(frame: pd.DataFrame | Columns) -> list[tuple[str, Any]]:
    """Each column's heading and values. A frame's index comes first, unless it only counts."""
    columns = [(str(name), values) for name, values in frame.items()]
    if isinstance(frame, pd.DataFrame):
        columns = [(name, values.to_numpy()) for name, values in columns]
        if not isinstance(frame.index, pd.RangeIndex):
            columns.insert(0, (str(frame.index.name or ""), frame.index.to_numpy(object)))
    return columns


class Figure(str):
    """A number already formatted, which is still aligned as a number."""


def _cells(name: str, values: Any) -> tuple[list[str], bool]:
    """A column's heading and cells as text, and whether it is aligned on the right."""
    kind = values.dtype.kind if isinstance(values, np.ndarray) else "O"
    if kind == "f":
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if (values < 0).any() and (values > 0).any():
            # Among many values on both sides of zero, a few are always tiny and need no digits.
            sizes = np.sort(sizes)[len(sizes) // 10 :]
        places = None
        if (name.endswith("df") or name == "rank") and (sizes % 1 == 0).all():
            places = 0
        # One count of decimals lines the points up, unless it would hide the small values.
        elif len(sizes) and max(1e-4, sizes.max() / 1e3) <= sizes.min() <= sizes.max() < 1e9:
            least, most = np.floor(np.log10([sizes.min(), sizes.max()]))
            places = int(max(0, 3 - most, 2 - least))
        if places is not None:
            return [name, *("" if math.isnan(x) else f"{x:z.{places}f}" for x in values)], True
    right = kind in "iuf" or any(isinstance(x, Figure) for x in values[:_MOST_ROWS])
    return [name, *map(_cell, values)], right


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return number(value)
    return "" if value is None or value is pd.NA else str(value)


def _width(text: str) -> int:
    """How many cells of a terminal the text takes."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.category(c) in ("Mn", "Cf") for c in text)


def _text_table(frame: pd.DataFrame | Columns) -> list[str]:
    columns, count = _columns(frame), len(frame.keys())
    rows, padded = len(columns[0][1]), []
    long = rows > _MOST_ROWS
    ends = np.r_[:_END_ROWS, rows - _END_ROWS : rows]
    for name, values in columns[: len(columns) - max(0, count - _MOST_COLUMNS)]:
        if long:
            values = values[ends] if isinstance(values, np.ndarray) else [values[i] for i in ends]
        cells, right = _cells(name, values)
        cells = [printable(cell) for cell in cells]
        cells = [x if len(x) <= _LONGEST_CELL else f"{x[:37]}...{x[-20:]}" for x in cells]
        width = max(map(_width, cells))
        gaps = [" " * (width - _width(cell)) for cell in cells]
        padded.append([g + x if right else x + g for g, x in zip(gaps, cells, strict=True)])
    lines = ["  ".join(row) for row in zip(*padded, strict=True)]
    if long:
        lines.insert(1 + _END_ROWS, f"... {rows - 2 * _END_ROWS:,} more rows")
    if count > _MOST_COLUMNS:
        lines.append(f"... {count - _MOST_COLUMNS:,} more columns")
    return lines
