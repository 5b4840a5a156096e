"""What distinct labels say about their order and, where they are times, about their spacing."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import all_match, first, matches, to_numpy
from .errors import BadCell, option, quote

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"

_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_AFFIXED = r"(?P<prefix>\D*?)(?P<number>-?\d+(?:[.,]\d+)?)(?P<suffix>\D*)"
_CLOCK = r"([ T]\d\d?:\d\d.*)?"
_MONTH = f"(?i:{'|'.join(month[:3] for month in _MONTHS.split())})[a-zA-Z]*[.]?"
_YEAR_FIRST = rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-(0[1-9]|1[0-2]))"
_YEAR_LAST = rf"\d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}}){_CLOCK}"
_WITH_MONTH = rf"(\d\d?[- ]?{_MONTH}[- ]?(\d\d|\d{{4}})|{_MONTH}[- ](\d\d?,? )?\d{{4}}){_CLOCK}"


def natural_order(labels: pa.Array, keys: np.ndarray | None) -> np.ndarray:
    """The indices that sort labels by their keys, or else as text with digits by value."""
    if keys is None:
        padded = pc.replace_substring_regex(pc.utf8_lower(labels), r"(\d+)", "0" * 20 + r"\1")
        keys = pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1")
    order = [("key", "ascending"), ("label", "ascending")]
    return to_numpy(pc.sort_indices(pa.table({"key": keys, "label": labels}), order))


def order_keys(
    labels: pa.Array, dates: str | None, note: Callable[[str], None]
) -> np.ndarray | None:
    """A number to sort each label by, if the labels are numbers, dates, months or weekdays."""
    try:
        if (moments := parse_dates(labels, dates)) is not None:
            return moments.to_numpy(dtype="datetime64[us]")
    except BadCell as doubt:
        note(f"were not put in order of date, since {doubt.problem}")
        return None
    if (numbers := number_parts(labels)) is not None:
        return to_numpy(pc.replace_substring(numbers, ",", ".").cast(pa.float64()))
    for names in _MONTHS.split(), _WEEKDAYS.split():
        rank = {name[:end]: i for i, name in enumerate(names) for end in range(3, 10)}
        if all_match(labels, f"(?i:{'|'.join(rank)})[.]?"):
            return np.array([rank[label.casefold().rstrip(".")] for label in labels.to_pylist()])
    return None


def number_parts(labels: pa.Array) -> pa.Array | None:
    """The number in each label, if all are numbers or one number within the same words."""
    if all_match(labels, _NUMBER):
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


def parse_dates(labels: pa.Array, dates: str | None) -> pd.DatetimeIndex | None:
    """The labels as dates, or None if they do not all look like dates."""
    if not all_match(labels, f"{_YEAR_FIRST}|{_YEAR_LAST}|{_WITH_MONTH}"):
        return None
    open_order = matches(labels, _YEAR_LAST)
    if not open_order.any():
        readings = [_read_dates(labels)]
    else:
        if dates is None and all_match(labels.filter(open_order), r"\d+\.\d+\.\d{4}.*"):
            dates = "dmy"  # with points, the month is never written first
        readings = [
            _read_dates(_year_first(labels, order))
            for order in ([dates] if dates else ["dmy", "mdy"])
        ]
    best = min(readings, key=lambda reading: reading.isna().sum())
    if best.hasnans:
        index = first(best.isna())
        raise BadCell(
            index,
            f"{quote(labels[index].as_py())} is not a valid date in the order of the others. "
            "Write dates as 2024-02-01.",
        )
    for other in readings:
        if not other.hasnans and not other.equals(best):
            index = first(other != best)
            raise BadCell(
                index,
                f"{quote(labels[index].as_py())} may have the day or the month first. Write dates "
                f"as 2024-02-01, or give {option('dates', 'dmy')} or {option('dates', 'mdy')}.",
            )
    return best


def _year_first(labels: pa.Array, order: str) -> pa.Array:
    start = r"^(\d\d?)[-/.](\d\d?)[-/.]"
    rest = r"-\2-\1" if order == "dmy" else r"-\1-\2"
    for year, century in (r"(\d{4})", ""), (r"([0-6]\d)", "20"), (r"([7-9]\d)", "19"):
        labels = pc.replace_substring_regex(labels, start + year, century + r"\3" + rest)
    return labels


def _read_dates(labels: pa.Array) -> pd.DatetimeIndex:
    texts = to_numpy(labels)
    moments = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    # The lenient parser would turn month 13 into a day, so it sees only words and AM or PM.
    worded = matches(labels, rf"{_WITH_MONTH}|\d{{4}}[-/.](0?[1-9]|1[0-2])[-/.].*(?i:[ap]m)")
    if worded.any():
        lenient = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
        moments = lenient.where(worded | moments.notna())
    return moments.tz_localize(None)
