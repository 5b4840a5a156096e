"""Writing the table, so that a file is either whole or as it was."""

import functools
import math
import os
import re
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jvarcomp.analyze.reading import InputError

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
_FORMULA = re.compile(r"(?![+-][\d.]+\Z)[=+\-@\t\r]")


def check_target(path: str | os.PathLike, inputs: Sequence[Any] = ()) -> Path:
    """Refuse a file that could not be written, or that is one of the `inputs`."""
    target, name = Path(os.path.realpath(os.path.expanduser(path))), repr(os.fspath(path))
    if Path(path).suffix.lower() not in _WRITERS:
        raise InputError(
            f"Cannot tell the format of {name}. End it in .csv, .tsv, .parquet or .xlsx."
        )
    if not target.parent.is_dir():
        raise InputError(f"The folder for the output {name} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {name}. Give the path of a file in a writable folder.")
    for source in (os.path.expanduser(x) for x in inputs if isinstance(x, str | os.PathLike)):
        if target.exists() and os.path.exists(source) and target.samefile(source):
            raise InputError(f"The output {name} would overwrite an input. Give it another name.")
    return target


def write(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Save the table, with its index as a first column of text, in the format of the ending."""
    target = check_target(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        _WRITERS[Path(path).suffix.lower()](table.rename(index=str), draft)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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

    if len(table) >= _SHEET_ROWS or table.shape[1] >= _SHEET_COLUMNS:
        raise InputError("The table is too large for a sheet. Write it as .csv or .parquet.")
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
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
