"""Labels as dates, without guessing whether the day or the month comes first."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import all_match, first, matches, to_numpy
from .errors import BadCell, option, quote

MONTHS = "january february march april may june july august september october november december"


_CLOCK = r"([ T]\d\d?:\d\d.*)?"
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:[-+]\d\d(?::?\d\d)?|Z)"
_MONTH = f"(?i:{'|'.join(month[:3] for month in MONTHS.split())})[a-zA-Z]*[.]?"
_YEAR_FIRST = rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_CLOCK}|-(0[1-9]|1[0-2]))"
_YEAR_LAST = rf"\d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}}){_CLOCK}"
_WITH_MONTH = rf"(\d\d?[- ]?{_MONTH}[- ]?(\d\d|\d{{4}})|{_MONTH}[- ](\d\d?,? )?\d{{4}}){_CLOCK}"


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
    if matches(labels, f".*{_OFFSET}").any():
        # Visits at one local hour are whole days apart, also across a change of the clocks.
        local = _read_dates(pc.replace_substring_regex(labels, f"{_OFFSET}$", r"\1"))
        if (local - local.normalize()).nunique() == 1:
            return local.where(moments.notna())
    return moments.tz_localize(None)
