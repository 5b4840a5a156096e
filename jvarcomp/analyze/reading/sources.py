"""The way in: recognise what the user gave, and hand it to the reader of its kind."""

import difflib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from .delimited import read_delimited
from .errors import InputError, check_size, listing, quote
from .frames import read_frame, read_parquet
from .grid import Grid
from .table import Table

_EXAMPLES = Path(__file__).parents[2] / "examples"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"\xfd7zXZ": "compressed. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed. Unpack it first",
    b"%PDF": "a PDF document. Export the table as CSV",
}


def read_table(
    source: Any,
    *,
    columns: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    dates: str | None = None,
) -> Table:
    """Read a table from a frame, a dict of columns, a file, "-" or an example's name.

    Args:
        source: The table. A file's format is told from its content, not from its name.
        columns: The names that will be asked for. They help to find the header and the sheet.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        sheet: A workbook's sheet, by name or by number from 1.
        dates: "dmy" or "mdy", the order in dates such as 01/02/2024.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {quote(decimal)}.")
    if dates not in (None, "dmy", "mdy"):
        raise InputError(f"dates must be 'dmy' or 'mdy', not {quote(dates)}.")
    wanted = [columns] if isinstance(columns, str) else [str(name) for name in columns]
    if isinstance(source, str | os.PathLike):
        grid = _parse(_load(os.fspath(source)), wanted, encoding, decimal, sheet)
    elif hasattr(type(source), "read"):
        grid = _parse(_drain(source), wanted, encoding, decimal, sheet)
    else:
        grid = read_frame(source, decimal)
    return Table(grid, decimal, dates)


def _parse(
    data: bytes,
    wanted: Sequence[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Grid:
    if data.startswith(b"PK\x03\x04"):
        from .workbook import read_workbook

        return read_workbook(data, wanted, sheet, decimal)
    for signature, kind in _UNREAD.items():
        if data.startswith(signature):
            raise InputError(f"The file is {kind}.")
    if sheet is not None:
        raise InputError("The file is not a workbook and has no sheets. Leave out sheet.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return read_parquet(data)
    return read_delimited(data, wanted, encoding)


def _load(name: str) -> bytes:
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe a table or name a file.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    path = Path(os.path.expanduser(name))
    examples = {file.stem: file for file in sorted(_EXAMPLES.glob("*.csv"))}
    try:
        if name in examples and not path.is_file():
            path = examples[name]
        check_size(path.stat().st_size, "bytes")
        with path.open("rb") as file:
            return file.read() if path.is_file() else _drain(file)
    except FileNotFoundError:
        near = difflib.get_close_matches(name, examples, n=1)
        hint = f"Did you mean the example {near[0]!r}?" if near else "Check the path."
        raise InputError(
            f"There is no file {name!r}. {hint} The examples are {listing(list(examples))}."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot read {quote(name)}: {error.strerror}. Give the path of a readable file."
        ) from None


def _drain(stream: IO[Any]) -> bytes:
    """A stream's content, whose size is not known beforehand."""
    pieces, size = [], 0
    try:
        while piece := stream.read(1 << 24):
            pieces.append(piece.encode() if isinstance(piece, str) else piece)
            size += len(pieces[-1])
            check_size(size, "bytes")
    except UnicodeError:
        raise InputError("The open file has another encoding. Give its path instead.") from None
    return b"".join(pieces)
