"""Text to correctly rounded numbers, without guessing what 1.234 or 1,234 means."""

import contextlib
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import (
    TEXT,
    all_match,
    first,
    matches,
    normalize,
    pieces,
    strings,
    to_numpy,
    trim,
    whole,
)
from .errors import BadCell, option, quote

UNCOMPUTED = "#UNCOMPUTED!"  # stands for a workbook's formula that has no stored value
SPREADSHEET_ERROR = r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|UNCOMPUTED!)"
_MISSING = ["", "NA", "N/A", "N.A.", "#N/A", "<NA>", "NaN", "null", "None", "missing", "\\N"]
_MISSING += [".", "-", "--", "\u2013", "\u2014", "?"]
MISSING = strings(
    sorted({case(s) for s in _MISSING for case in (str, str.lower, str.upper, str.title)})
)
SAMPLE = 1000
TRUE, FALSE = "TRUE|True|true|T", "FALSE|False|false|F"

_BARE = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_AFFIXED = r"(?P<prefix>\D*?)(?P<number>-?\d+(?:[.,]\d+)?)(?P<suffix>\D*)"
_SYMBOL = r"[%\p{Sc}]"  # a percent sign, or a currency's
_NO_VALUE = (
    r"(?i)n[./ ]?[adkmr]\.?|x+|\W+|unk|miss|mv|dk|.{0,40}\b(no|not|lost|unknown|missing|absent"
    r"|dead|died|failed|void|skipped|refused|blank|empty)\b.{0,20}"
)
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


def number_parts(labels: pa.Array) -> pa.Array | None:
    """The number in each label, if all are numbers or one number within the same words."""
    if all_match(labels, _BARE):
        return labels
    if not all_match(labels, _AFFIXED):
        return None
    prefix, number, suffix = pc.extract_regex(labels, f"^{_AFFIXED}$").flatten()
    for affix in prefix, suffix:
        words = pc.unique(affix).to_pylist()
        if len({re.sub(r"(?<=\w{3})s$", "", word.strip().casefold()) for word in words}) > 1:
            return None
    if all_match(number, "-.*") and all_match(prefix, r".*\pL"):
        return pc.utf8_ltrim(number, "-")  # the hyphen of week-2 is not a minus sign
    return number


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def mostly_numbers(column: pa.Array) -> bool:
    """Whether most of a column's first entries, the missing ones apart, are numbers."""
    sample = _decoded(column[:SAMPLE])
    if sample.type != TEXT:
        return is_numeric(sample.type)
    sample = _plainly(_bare(_tidy(sample).drop_null()))
    return 2 * matches(sample, f"{_number('.')}|{_number(',')}").sum() > len(sample)


def numbers_or_nan(column: pa.Array, mark: str) -> np.ndarray:
    """A column's numbers, for evidence about its rows: NaN for anything else, never an error."""
    values = _decoded(column)
    if values.type != TEXT:
        known = is_numeric(values.type)
        return (
            to_numpy(values.cast(pa.float64(), safe=False))
            if known
            else np.full(len(values), np.nan)
        )
    text = _plainly(_bare(trim(values)))
    return _convert(pc.if_else(matches(text, _number(mark)), text, None), mark)


def decimals(number: str, mark: str) -> int:
    """How many decimals a number was written with. 1.5e3 has -2, and 3.0 is a program's 3."""
    digits, _, exponent = number.lower().removesuffix(f"{mark}0").partition("e")
    power = int(exponent) if re.fullmatch(r"[-+]?\d{1,2}", exponent) else 0
    return min(sum(map(str.isdigit, digits.partition(mark)[2])), 30) - power


def symbol_of(text: pa.Array) -> str | None:
    """The percent sign or the currency that a column's first numbers are written with."""
    sample = _tidy(whole(text[:SAMPLE])).drop_null()
    symbols = pc.extract_regex(sample, f"(?P<symbol>{_SYMBOL})").drop_null()
    return symbols[0]["symbol"].as_py() if 2 * len(symbols) > len(sample) else None


def without_symbol(text: pa.Array, symbol: str) -> pa.Array:
    """Amounts or percentages as bare numbers. Among percentages 0.04 could mean 4%."""
    text = _tidy(whole(text))
    if symbol == "%" and (bare := matches(text, r"[-+.,\d]*[1-9][.,\d]*")).any():
        problem = "has no % as the other values do. Write them all in one way."
        raise BadCell(first(bare), f"{quote(text[first(bare)].as_py())} {problem}")
    return _bare(text, re.escape(symbol))


def _bare(text: pa.Array, symbol: str = _SYMBOL) -> pa.Array:
    """Without a symbol before or after the number. An accountant's ($5) is -5."""
    if not pc.match_substring_regex(text, symbol).true_count:
        return text
    text = pc.replace_substring_regex(text, rf"^\(({symbol}.*|.*{symbol})\)$", r"-\1")
    gap = r"[\s\x{a0}\x{202f}]*"
    return pc.replace_substring_regex(text, rf"^([-+]?){symbol}{gap}|{gap}{symbol}$", r"\1")


def truth_values(text: pa.Array) -> np.ndarray | None:
    """1 and 0, with NaN where missing, if a column has only true and false."""
    if not matches(whole(text[:SAMPLE]), f" *({TRUE}|{FALSE}) *").any():
        return None
    text = _tidy(whole(text))
    known = to_numpy(text.is_valid())
    if (matches(text, f"{TRUE}|{FALSE}") != known).any():
        return None
    return np.where(known, matches(text, TRUE), np.nan)


def _decoded(column: pa.Array) -> pa.Array:
    values = whole(column)
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def _plainly(text: pa.Array) -> pa.Array:
    return pc.replace_substring(normalize(text, "NFKC"), "\u2212", "-")


def _convert(text: pa.Array, mark: str) -> np.ndarray:
    text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACERS}]", "")
    return to_numpy(pc.replace_substring(text, mark, ".").cast(pa.float64()))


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
    text = _plainly(original)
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
    return _convert(text, mark)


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
    elif re.fullmatch(_NO_VALUE, value):
        return (
            f"{quote(value)} is not a number. If it means missing, give {option('missing', value)}."
        )
    else:  # It may be real data, such as the grade K, which declaring it missing would delete.
        problem = "is not a number. Write the number alone"
        return f"{quote(value)} {problem}. Only if there is none, leave the cell empty."
    return f"{quote(value)} {problem}, or leave the cell empty."
