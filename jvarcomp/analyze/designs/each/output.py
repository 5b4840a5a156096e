"""Writing the table, so that a file is either whole or as it was."""

import functools
import io
import math
import os
import re
import tempfile
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report.files import check_writable, replacing

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_FORMULA = re.compile(r"(?![+-][\d.]+\Z)[=+\-@\t\r]")


def paths(sources: Iterable[Any]) -> list[str]:
    """The whole paths of those sources that are files, open or not."""
    names = (getattr(x, "name", None) if isinstance(x, io.IOBase) else x for x in sources)
    found = (os.path.expanduser(x) for x in names if isinstance(x, str | os.PathLike))
    return [os.path.realpath(x) for x in found if os.path.isfile(x)]


def check_target(path: str | os.PathLike, inputs: Sequence[str] = ()) -> None:
    """Refuse a file that could not be written, or that is one of the `inputs`."""
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {os.fspath(path)!r}. End it in .csv, .tsv, .parquet or "
            ".xlsx."
        )
    check_writable(path, "output", inputs)


def write(table: pd.DataFrame, path: str | os.PathLike, inputs: Sequence[str] = ()) -> None:
    """Save the table, with its index as a first column of text, in the format of the ending."""
    check_target(path, inputs)
    with replacing(path, "output") as draft:
        _WRITERS[Path(path).suffix.lower()](table.rename(index=str), draft)


def _as_text(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even one in quotes."""
    return f"'{name}" if _FORMULA.match(name) else name


def _delimited(table: pd.DataFrame, path: Path, delimiter: str) -> None:
    from pyarrow import csv

    table = table.rename(index=_as_text, columns=_as_text)
    whole = pa.Table.from_pandas(table.reset_index(), preserve_index=False)
    csv.write_csv(whole, str(path), csv.WriteOptions(delimiter=delimiter))


def _parquet(table: pd.DataFrame, path: Path) -> None:
    table.reset_index().to_parquet(path, index=False)


def _workbook(table: pd.DataFrame, path: Path) -> None:
    import xlsxwriter
    from xlsxwriter.exceptions import FileCreateError

    if len(table) >= _SHEET_ROWS or table.shape[1] >= _SHEET_COLUMNS:
        raise InputError("The table is too large for a sheet. Write it as .csv or .parquet.")
    # The archive is made in memory, for one that fails on a disk prints a traceback when freed.
    archive = io.BytesIO()
    with tempfile.TemporaryDirectory() as folder:
        try:
            with xlsxwriter.Workbook(archive, {"constant_memory": True, "tmpdir": folder}) as book:
                _fill_sheet(book, table)
        except FileCreateError as error:
            cause = error.args[0]
            traceback.clear_frames(cause.__traceback__)  # This frees it while it is still open.
            raise cause from None
    path.write_bytes(archive.getbuffer())


def _fill_sheet(book: Any, table: pd.DataFrame) -> None:
    sheet, text = book.add_worksheet("each"), book.add_format({"num_format": "@"})
    sheet.freeze_panes(1, 1)
    sheet.set_column(0, table.shape[1], 18)
    for column, name in enumerate([table.index.name, *table.columns]):
        sheet.write_string(0, column, name, text)
    for row, values in enumerate(table.itertuples(name=None), 1):
        for column, value in enumerate(values):
            if isinstance(value, str):
                sheet.write_string(row, column, value, text)
            elif math.isfinite(value):
                sheet.write_number(row, column, value)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": functools.partial(_delimited, delimiter=","),
    ".tsv": functools.partial(_delimited, delimiter="\t"),
    ".parquet": _parquet,
    ".xlsx": _workbook,
}
