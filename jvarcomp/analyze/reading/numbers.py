"""Text to correctly rounded numbers, without guessing what 1.234 or 1,234 means."""

import contextlib
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import TEXT, first, matches, normalize, pieces, strings, to_numpy, trim, whole
from .errors import BadCell, option, quote

UNCOMPUTED = "#UNCOMPUTED!"  # stands for a workbook's formula that has no stored value
SPREADSHEET_ERROR = r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|UNCOMPUTED!)"
_MISSING = ["", "NA", "N/A", "N.A.", "#N/A", "<NA>", "NaN", "null", "None", "missing", "\\N"]
_MISSING += [".", "-", "--", "\u2013", "\u2014", "?"]
MISSING = strings(
    sorted({case(s) for s in _MISSING for case in (str, str.lower, str.upper, str.title)})
)
SAMPLE = 1000

_OTHER = {".": ",", ",": "."}
_SPACERS = " '\u2019\u00a0\u202f"
_EITHER = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def _plain(mark: str) -> str:
    return rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?"


def _grouped(mark: str, spacers: str) -> str:
    thousands = "|".join(rf"([{spacer}]\d{{3}})+" for spacer in spacers)
    return rf"[-+]?[1-9]\d{{0,2}}({thousands})([{mark}]\d*)?"


def _number(mark: str) -> str:
    return f"{_plain(mark)}|{_grouped(mark, _OTHER[mark] + _SPACERS)}"


def marks_shown(text: pa.Array) -> set[str]:
    """The decimal marks that some entry proves, as 0,5 does and 1,234 does not."""
    text = text.filter(matches(text, ".*[.,].*") & ~matches(text, _EITHER))
    return {mark for mark in _OTHER if matches(text, _number(mark)).any()}


def parse_numbers(text: pa.Array, decimal: str | None, hint: Callable[[], set[str]]) -> np.ndarray:
    """Numbers, NaN where missing. `hint` gives the decimal marks of the surrounding table."""
    # Nearly always the first rows settle the mark and the rest is plain, so a cast does it.
    marks = {decimal} if decimal else marks_shown(_tidy(whole(text[:SAMPLE]))) or hint()
    numbers = np.empty(len(text))
    with contextlib.suppress(pa.ArrowInvalid):
        for rows, piece in pieces(text):
            if marks != {"."} and _has_point(piece) and _has_point(_tidy(piece)):
                break
            if marks == {","}:
                piece = pc.replace_substring(piece, ",", ".")
            numbers[rows] = to_numpy(_cast(piece))
        else:
            return numbers
    return _parse_strictly(_tidy(whole(text)), decimal, hint)


def _has_point(text: pa.Array) -> bool:
    return bool(pc.match_substring(text, ".").true_count)


def _cast(text: pa.Array) -> pa.Array:
    try:
        text[:SAMPLE].cast(pa.float64())  # a cast is slow on cells that fail, so try a few
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return _tidy(text).cast(pa.float64())


def _tidy(text: pa.Array) -> pa.Array:
    """Without padding, and null where missing."""
    text = trim(text)
    missing = pc.is_in(text, MISSING)
    return pc.if_else(missing, pa.scalar(None, TEXT), text) if missing.true_count else text


def _parse_strictly(
    original: pa.Array, decimal: str | None, hint: Callable[[], set[str]]
) -> np.ndarray:
    text = pc.replace_substring(normalize(original, "NFKC"), "\u2212", "-")
    either = matches(text, _EITHER)
    marks = {decimal} if decimal else marks_shown(text) or hint()
    fits = {mark: matches(text, _number(mark)) for mark in ".," if mark in marks or not marks}
    mark = max(fits, key=lambda mark: fits[mark].sum())
    other = _OTHER[mark]

    if not decimal and either.any():
        # Among values like 2,5 a lone 1.234 may be a slip, unless thousands are plainly marked.
        doubtful = either if len(marks) != 1 else either & ~matches(text, _plain(mark))
        thousands = (matches(text, _grouped(mark, other)) & ~either).any()
        if doubtful.any() and not (thousands and marks | hint() == {mark}):
            value = text[first(doubtful)].as_py()
            used = "." if "." in value else ","
            raise BadCell(
                first(doubtful),
                f"{quote(value)} is ambiguous. Give {option('decimal', used)} if the mark is "
                f"a decimal one, or {option('decimal', _OTHER[used])} if it separates thousands.",
            )

    bad = ~fits[mark] & to_numpy(text.is_valid())
    if bad.any():
        raise BadCell(first(bad), not_a_number(original[first(bad)].as_py(), mark))
    text = pc.replace_substring_regex(text, f"[{other}{_SPACERS}]", "")
    return to_numpy(pc.replace_substring(text, mark, ".").cast(pa.float64()))


def not_a_number(value: str, mark: str = ".") -> str:
    """What is wrong with a cell, and the cure."""
    if value == UNCOMPUTED:
        return "the formula has no stored value. Open the workbook in a spreadsheet and save it."
    if re.fullmatch(SPREADSHEET_ERROR, value):
        problem = "is a spreadsheet error. Mend the formula"
    elif re.match("[<>\u2264\u2265]", value):
        problem = "is a limit, and censored values cannot be fitted. Put a number in its place"
    elif re.fullmatch(r"(?i)[-+]?(inf|infinity|\u221e)", value):
        problem = "is not finite. Correct it"
    elif re.fullmatch(_plain(_OTHER[mark]), value):
        problem = f"does not have {mark!r} as its decimal mark. Use one mark throughout"
    else:
        return (
            f"{quote(value)} is not a number. Write the number alone, or NA if it is missing; "
            "delete a row that holds units or remarks."
        )
    return f"{quote(value)} {problem}, or leave the cell empty."
