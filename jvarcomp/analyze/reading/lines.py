"""A text file as lines of cells, which may have no header and need not be of one length."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, matches, strings, to_numpy, trim
from .decoding import to_utf8
from .delimited import read_records
from .errors import check_size, counted
from .grid import Grid, numbered
from .header import no_table

_SAMPLE = 50


def read_lines(data: bytes, encoding: str | None) -> Grid:
    """Every line but empty ones and comments, with empty cells after those that are short."""
    data, notes = to_utf8(data, encoding, ())
    check_size(data.count(b"\n"), "rows")
    lines = pc.split_pattern(pa.array([data], pa.large_binary()), "\n").flatten().cast(TEXT)
    is_empty = matches(lines, r'[\s,;|]*|"?sep=."?[\s,;]*|```\w*')
    is_comment = matches(lines, r"\s*(#|//).*")
    if 2 * is_comment.sum() > (~is_empty).sum():  # Then a # may be part of an id.
        is_comment = matches(lines, r"\s*(#+|//)(\s.*)?")
    if not len(numbers := np.flatnonzero(~is_empty & ~is_comment)):
        raise no_table()
    if is_comment.any():
        count, line = is_comment.sum(), is_comment.argmax() + 1
        notes.append(f"Skipped {counted(count, 'comment')} (the first is line {line}).")
    above = lines[: numbers[0]].filter(is_comment[: numbers[0]]).to_pylist()
    lines = lines.take(numbers)
    rows = _split(pc.replace_substring_regex(lines, r"\s+#\s.*", "") if b"#" in data else lines)
    cells, offsets = rows.flatten(), to_numpy(rows.offsets)
    starts, sizes = offsets[:-1], np.diff(offsets)
    check_size(len(cells), "cells")
    return Grid(
        numbered(sizes.max()),
        len(numbers),
        lambda i: cells.take(pa.array(starts + i, mask=sizes <= i)).fill_null(""),
        lambda row: f"line {numbers[row] + 1}",
        notes,
        typed=False,
        comment=above[-1].lstrip("#/ \t") if above else "",
    )


def _split(lines: pa.Array) -> pa.Array:
    """Each line's cells, by the separator of the last lines. The first may have spaces instead."""
    last = lines[-_SAMPLE:].to_pylist()
    separator = next((x for x in "\t;|," if 2 * sum(x in line for line in last) > len(last)), " ")
    if separator == " ":
        rows = pc.utf8_split_whitespace(trim(lines))
    else:
        words = (top := lines[0].as_py()).split()
        if separator not in top and 0 <= last[-1].count(separator) + 1 - len(words) <= 1:
            lines = pa.concat_arrays([strings([separator.join(words)]), lines[1:]])
        rows = pc.split_pattern(lines, separator)
    if not pc.match_substring(lines, '"').true_count:
        return rows
    cells = trim(rows.flatten())
    if pc.starts_with(cells, '"').equals(pc.ends_with(cells, '"')):
        return type(rows).from_arrays(rows.offsets, pc.utf8_trim(cells, '"'))
    # A separator stands within quotation marks, which needs the slow way.
    texts = (read_records(line.encode(), separator) for line in lines.to_pylist())
    return pa.array([x[2] for x in itertools.chain.from_iterable(texts)], pa.list_(TEXT))
