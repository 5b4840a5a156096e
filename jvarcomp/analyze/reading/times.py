"""Labels as times: numbers, dates, durations, times of day, and a baseline among them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .arrays import all_match, first, matches, to_numpy
from .dates import parse_dates
from .errors import BadCell, option, quote
from .numbers import number_parts
from .spelling import spell

BASELINE = r"(?i:base[- ]?line|basal|bl)"
_CLOCK = r"(?i)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?"
# Each unit's spellings, and its length in seconds or, where that varies, in months.
_UNITS = {
    "seconds": ("s|secs?|seconds?", 1),
    "minutes": ("mins?|minutes?", 60),
    "hours": ("h|hrs?|hours?", 3600),
    "days": ("d|days?", 86400),
    "weeks": ("w|wks?|weeks?", 604800),
}
_CALENDAR = {"months": ("mos?|months?", 1), "years": ("y|yrs?|years?", 12)}
_AMOUNT = r"\d+(?:[.,]\d+)?"


class Times(NamedTuple):
    values: np.ndarray
    unit: str | None = None  # what they count, if the labels do not simply give the number
    remarks: tuple[str, ...] = ()  # to follow "The times in column x"


def read_times(
    labels: pa.Array, dates: str | None, numbers: Callable[[pa.Array], np.ndarray]
) -> Times:
    """The time that each distinct label names. `numbers` reads text that is only numbers."""
    baseline = matches(labels, BASELINE)
    if baseline.any() and not baseline.all():
        return _from_baseline(labels, baseline, dates, numbers)
    if (moments := parse_dates(labels, dates)) is not None:
        unit = f"days from {spell(moments.min())}"
        days = np.asarray((moments - moments.min()) / pd.Timedelta(days=1))
        return Times(days, unit, (f"are counted in {unit}.",))
    parts = number_parts(labels)
    if parts is None and (times := _clock(labels) or durations(labels)):
        return times
    try:
        values = numbers(labels if parts is None else parts)
        bad = ~np.isfinite(values)
    except BadCell:
        if parts is not None:
            raise
        bad = _odd_ones(labels)
    if bad.any():
        raise BadCell(
            first(bad),
            f"{quote(labels[first(bad)].as_py())} is not a time like the others. Write all times "
            "as numbers, dates (2024-02-01), durations (30 min), times of day (08:00) or one word "
            "with a number (week2). If they are evenly spaced, list them all, as in "
            f"{option('order', ['pre', 'mid', 'post'])}.",
        )
    return Times(values)


def _from_baseline(
    labels: pa.Array,
    baseline: np.ndarray,
    dates: str | None,
    numbers: Callable[[pa.Array], np.ndarray],
) -> Times:
    name, others = quote(labels[first(baseline)].as_py()), np.flatnonzero(~baseline)
    try:
        later = read_times(labels.take(others), dates, numbers)
    except BadCell as bad:
        raise BadCell(others[bad.index], bad.problem) from None
    if (later.values == 0).any() or (later.unit or "").endswith("of the day"):
        raise BadCell(
            first(baseline),
            f"{name} would be time 0, which does not fit the other times. Write its time as they "
            "are written.",
        )
    values = np.zeros(len(labels))
    values[others] = later.values
    return Times(values, later.unit, (*later.remarks, f"include {name}, taken as time 0."))


def _clock(labels: pa.Array) -> Times | None:
    if not all_match(labels, _CLOCK):
        return None
    values = []
    for label in labels.to_pylist():
        hours, minutes, seconds, half = re.findall(_CLOCK, label)[0]
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        values.append(hour + int(minutes) / 60 + float(seconds or 0) / 3600)
    remark = "are read as hours and minutes of one day, and counted in hours from 00:00."
    return Times(np.array(values), "hours of the day", (remark,))


def durations(labels: pa.Array, unit: str | None = None) -> Times | None:
    """Labels such as `30 min`, `1 h 15 min` and `Day 3`, in `unit` or else in one of their own."""
    for units in _UNITS, _CALENDAR:
        word = "|".join(spellings for spellings, _ in units.values())
        if not all_match(labels, rf"(?i)0|-?({_AMOUNT} ?({word})[.]? ?)+|({word}) ?-?{_AMOUNT}"):
            continue
        totals, used = [], set()
        for label in labels.to_pylist():
            totals.append(0.0)
            words = re.findall("[a-z]+", label.lower())
            for amount, text in zip(re.findall(_AMOUNT, label), words, strict=False):
                if re.fullmatch(r"[1-9]\d{0,2},\d{3}", amount):
                    return None  # its comma may separate thousands
                name = next(name for name in units if re.fullmatch(units[name][0], text))
                used.add(name)
                totals[-1] += float(amount.replace(",", ".")) * units[name][1]
            totals[-1] *= -1 if "-" in label else 1
        least = min(used, key=lambda name: units[name][1], default=next(iter(units)))
        unit = unit or ("days" if "days" in used else least)
        return Times(np.array(totals) / units[unit][1], unit, (f"are counted in {unit}.",))
    return None


def _odd_ones(labels: pa.Array) -> np.ndarray:
    """The labels to blame when they are not all times: those not of the commonest form."""
    forms = pd.Series(to_numpy(labels)).str.replace(r"-?[\d.,]+", "0", regex=True).to_numpy()
    numbered = matches(labels, r".*\d.*")
    if not numbered.any():
        return ~numbered
    odd = forms != pd.Series(forms[numbered]).mode()[0]
    return odd if odd.any() else numbered
