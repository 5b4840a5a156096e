"""The way in: recognise what the user gave, and hand it to the reader of its kind."""

import bz2
import difflib
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from . import stacking
from .blocks import with_blocks
from .body import data_rows
from .conversion import decimal_marks
from .dataframes import read_frame, read_parquet
from .delimited import read_delimited
from .errors import InputError, check_size, listing, option, quote
from .grid import Grid
from .lines import read_lines
from .packages import package_format, read_package
from .rows import filled_rows
from .spelling import spell
from .table import Table

_EXAMPLES = Path(__file__).parents[2] / "examples"
_COMPRESSED = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_UNREAD = {
    rb"%PDF": "a PDF document. Export the table as CSV",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and name the table",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "one of R's own. Save the table with write.csv",
}


def read_table(
    source: Any,
    *,
    columns: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    dates: str | None = None,
    missing: Any = None,
    order: Any = None,
    stack: Any = None,
    into: Any = None,
    as_is: bool = False,
) -> Table:
    """Read a table from a frame, a dict of columns, a file, "-" or an example's name.

    Args:
        source: The table. A file's format is told from its content, not from its name.
        columns: The names or patterns that will be asked for. They help to find the header and
            the sheet, and are the evidence on which rows are told from summaries and footnotes.
        encoding: The encoding of a text file that has no byte-order mark.
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        sheet: A workbook's sheet, by name or by number from 1.
        dates: "dmy" or "mdy", the order in dates such as 01/02/2024.
        missing: One or more codes for a missing value, such as -999.
        order: All the labels of one column, in their order.
        stack: Columns that are levels of a factor, by name or by a pattern such as "Trial*".
        into: Names for the stacked values, and for the headings that they stood under.
        as_is: Take every row that is not empty as data, and fill no cell.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {quote(decimal)}.")
    if dates not in (None, "dmy", "mdy"):
        raise InputError(f"dates must be 'dmy' or 'mdy', not {quote(dates)}.")
    wanted, stack, into = _texts(columns), _texts(stack), _texts(into)
    if into and not stack:
        raise InputError(f"No columns are stacked. Name them, as in {option('stack', ['A', 'B'])}.")
    grid = read_grid(source, wanted + stack, encoding, decimal, sheet)
    levels = stacking.choose(grid, stack, wanted)
    mark = decimal or ("," if decimal_marks(grid) == {","} else ".")
    patterns = [x for x in wanted if re.search(r"[*?[]", x) and not grid.find([x])]
    used = {*grid.find(wanted), *levels, *(i for x in patterns for i in grid.matching(x))}
    if as_is:
        grid = filled_rows(grid)
    else:
        grid = with_blocks(data_rows(grid, sorted(used), mark, _texts(missing)))
    if levels:
        grid = stacking.stacked(grid, levels, into or stacking.INTO)
    return Table(grid, wanted, decimal, dates, _texts(missing), _texts(order), as_is)


def read_grid(
    source: Any,
    wanted: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    headed: bool = True,
) -> Grid:
    """The cells below the header, with no row skipped and no gap filled.

    Unless it is `headed`, the first row of a text file or a workbook is a row like any other.
    """
    if isinstance(source, str | os.PathLike):
        data, path = _unpacked(_load(os.fspath(source))), Path(os.path.expanduser(source))
    elif hasattr(type(source), "read"):
        data, path = _unpacked(_drain(source)), None
    else:
        return read_frame(source, decimal)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from .workbook import read_workbook  # only a workbook need pay for its library

        return read_workbook(data, wanted, sheet, decimal, headed)
    for signature, kind in _UNREAD.items():
        if re.match(signature, data):
            raise InputError(f"The file is {kind}.")
    if sheet is not None:
        raise InputError("The file is not a workbook and has no sheets. Leave out sheet.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return read_parquet(data)
    if reader := package_format(data):
        return read_package(data, reader, path, encoding)
    return read_delimited(data, wanted, encoding) if headed else read_lines(data, encoding)


def _texts(values: Any) -> list[str]:
    """One value, several or none, each as a cell would spell it."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return [spell(value) for value in (values if several else [values] * (values is not None))]


def _unpacked(data: bytes) -> bytes:
    """The content of a compressed file, or of a zip archive that is not a workbook."""
    try:
        for signature, opener in _COMPRESSED.items():
            if re.match(signature, data):
                return _drain(opener(io.BytesIO(data)))  # type: ignore[operator]
        if not data.startswith(b"PK\x03\x04"):
            return data
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [x for x in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", x)]
        if {"[Content_Types].xml", "mimetype", "content.xml"} & set(names):
            return data
        if len(names) != 1:
            raise InputError(f"The archive holds {listing(names)}. Unpack it, and name one table.")
        check_size(archive.getinfo(names[0]).file_size, "bytes")
        return _drain(archive.open(names[0]))
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            "The compressed file is damaged, cut short or locked. Save or download it again."
        ) from None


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
