"""CSV and its relatives to columns of text, with the line on which each row begins."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from .arrays import TEXT, strings
from .decoding import to_utf8
from .errors import InputError, check_shape, check_size, counted
from .grid import ROW_NAMES, Grid, name_key
from .header import HEAD_ROWS, filled, find_header, no_table, read_header

_SEPARATORS = "\t;|, "
_HEAD_BYTES = 1 << 21
_LARGE_BYTES = 1 << 18
_BATCH_ROWS = 1 << 10
_MOST_UNEVEN = 1000
_QUOTED_ROWS = 20

Record = tuple[int, int, list[str]]  # first line, last line, cells
Body = tuple[list[pa.ChunkedArray], Sequence[int] | np.ndarray]  # columns, each row's line


def read_delimited(data: bytes, wanted: Sequence[str], encoding: str | None) -> Grid:
    data, notes = to_utf8(data, encoding, wanted)
    line_count = data.count(b"\n") + (not data.endswith(b"\n"))
    check_size(line_count - 1, "rows")
    head = data[: data.find(b"\n", _HEAD_BYTES) + 1 or None]
    separator, records, index = _layout(head, wanted)
    header, end, tiers, remarks = read_header(
        [cells for _, _, cells in records], index, lambda row: f"line {records[row][0]}"
    )
    skip = records[end - 1][1]
    check_shape(line_count - skip, len(header))
    notes += remarks
    if header[:1] == [ROW_NAMES] and ROW_NAMES.encode() not in head:
        notes.append(
            f"Each row has one cell more than the header, so its first is taken as its name, as R "
            f"writes it. That column is called {ROW_NAMES!r}."
        )

    body = None
    uneven: dict[int, InputError] = {}
    if len(data) > _LARGE_BYTES:
        body = _read_regular(data, separator, len(header), range(skip + 1, line_count + 1))
    columns, lines = body or _read_any(data, separator, header, skip, wanted, notes, uneven)
    return Grid(
        header,
        len(lines),
        columns.__getitem__,
        lambda row: f"line {lines[row]}",
        notes,
        point_is_decimal=separator == ",",
        typed=False,
        quoted=_quoted(head, skip, separator),
        tiers=tiers,
        uneven=uneven,
    )


def read_records(data: bytes, separator: str) -> Iterator[Record]:
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", errors="replace", newline="")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        for cells in reader:
            yield last + 1, reader.line_num, cells
            last = reader.line_num
    except csv.Error:
        raise InputError(
            f"Line {last + 1} has a cell of more than {csv.field_size_limit():,} characters. "
            "Close its quotation mark, or shorten it."
        ) from None


def _layout(head: bytes, wanted: Sequence[str]) -> tuple[str, list[Record], int]:
    """The separator that best finds the wanted names and even rows; its rows, and the header."""
    declared = re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', head)  # a line that Excel obeys
    layouts = []
    failure = no_table()
    for separator in declared[1].decode() if declared else _SEPARATORS:
        records: list[Record] = []
        try:
            records.extend(
                itertools.islice(read_records(head, separator), bool(declared), HEAD_ROWS)
            )
        except InputError as error:
            failure = error  # perhaps only the wrong separator; if not, it comes again later
        rows = [cells for _, _, cells in records]
        index, found = find_header(rows, wanted)
        if found < 0:
            continue
        if _has_row_names(head, separator, records[index:]):
            rows[index].insert(0, ROW_NAMES)
        width = len(rows[index])
        even = sum(len(row) == width for row in rows[index:]) if width > 1 else 0
        if separator == " " and even <= len(rows[index:]) / 2:
            continue  # these spaces are those of a title or of labels
        score = found, even > 0 and separator != " ", even, width, separator == ","
        layouts.append((score, separator, records, index))
    if not layouts:
        raise failure
    return max(layouts, key=lambda layout: layout[0])[1:]


def _has_row_names(head: bytes, separator: str, records: list[Record]) -> bool:
    """Whether each row begins with a name of its own that has no heading, as R writes tables."""
    (_, _, header), *below = (record for record in records if record[2])
    rows = [cells for _, _, cells in below]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    line = head.split(b"\n", below[0][0])[below[0][0] - 1].decode(errors="replace")
    if not any(filled(row[-1:]) for row in rows):
        # The extra cell may as well come from a closing separator. But R quotes its row
        # numbers, and no other numbers.
        return bool(re.match(rf'"\d+".*[{separator}](-?[\d.,]+|NA)[{separator}]', line))
    # It may also come from a decimal comma, or from a space within a label.
    numbered = separator == " " and all(row[0].isdigit() for row in rows)
    return line.startswith('"') or numbered or separator not in ", "


def _quoted(head: bytes, skip: int, separator: str) -> set[int]:
    """The columns that have quotation marks on the first rows, unless all of them do."""
    mark = re.escape(separator)
    cell = re.compile(rf'(?:^|{mark})(?:((?:"[^"]*")+)|[^{mark}]*)')
    lines = head[:_LARGE_BYTES].split(b"\n", skip + _QUOTED_ROWS)[skip:-1] if b'"' in head else []
    rows = [cell.findall(line.decode(errors="replace")) for line in lines if line]
    found = {index for row in rows for index, text in enumerate(row) if text}
    return found if len(found) < max(map(len, rows), default=0) else set()


def _read_regular(data: bytes, separator: str, width: int, lines: range) -> Body | None:
    """The fast way for a large file; None unless each line is one full row."""
    import pyarrow.csv

    if separator == " " or (b'"' in data and f'{separator} "'.encode() in data):
        return None
    start = sum(map(len, itertools.islice(io.BytesIO(data), lines.start - 1)))
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data)[start:],
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return (table.columns, lines) if len(table) == len(lines) else None


def _read_any(
    data: bytes,
    separator: str,
    header: list[str],
    skip: int,
    wanted: Sequence[str],
    notes: list[str],
    uneven: dict[int, InputError],
) -> Body:
    """Row by row, which also takes uneven rows and line breaks within cells.

    `uneven` gains the error of each row that cannot be data, though it may be a footnote.
    """
    width = len(header)
    keys = set(map(name_key, wanted)) or set(map(name_key, filled(header)))
    needed = max((i + 1 for i, name in enumerate(header) if name_key(name) in keys), default=0)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines: list[np.ndarray] = []
    short = []
    records = itertools.dropwhile(lambda record: record[0] <= skip, read_records(data, separator))
    while batch := list(itertools.islice(records, _BATCH_ROWS)):
        for row, (line, last, cells) in enumerate(batch, _BATCH_ROWS * len(lines)):
            if last > line:
                _check_quotes(line, last, cells, separator, width)
            if len(cells) == width:
                continue
            if filled(cells[width:]) or (len(cells) < needed and filled(cells)):
                uneven[row] = _uneven(line, len(cells), width, separator)
                if len(uneven) > _MOST_UNEVEN:
                    raise uneven[min(uneven)]
            elif filled(cells) and filled(header[len(cells) :]):
                short.append(line)
            cells[:] = cells[:width] + [""] * (width - len(cells))
        starts, _, rows = zip(*batch, strict=True)
        lines.append(np.array(starts))
        for chunk, column in zip(chunks, zip(*rows, strict=True), strict=True):
            chunk.append(strings(column))
    if short:
        notes.append(
            f"Took the last, unused columns as empty in {counted(len(short), 'short row')} "
            f"(the first is line {short[0]})."
        )
    return [pa.chunked_array(c, TEXT) for c in chunks], np.concatenate(lines) if lines else []


def _check_quotes(line: int, last: int, cells: list[str], separator: str, width: int) -> None:
    """A stray quotation mark swallows the rows below it into one cell."""
    for index, cell in enumerate(cells):
        below = cell.split("\n")[1:]
        if any(part.count(separator) >= max(width - 1, 1) for part in below):
            raise InputError(
                f"Line {line}, column {index + 1}: a quotation mark takes everything down to "
                f"line {last} into one cell. Close it or remove it."
            )


def _uneven(line: int, count: int, width: int, separator: str) -> InputError:
    cure = (
        f"Put quotation marks round a value that contains {separator!r}, and name every column."
        if count > width
        else "Write NA for each missing value, or delete the line if it is not data."
    )
    return InputError(
        f"Line {line} has {counted(count, 'cell')} but the header has {width}. {cure}"
    )
