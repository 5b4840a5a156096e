"""The order of a column's distinct labels, whatever the order of its rows."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import all_match, matches, to_numpy
from .dates import MONTHS, parse_dates
from .errors import BadCell
from .grid import name_key
from .numbers import number_parts
from .times import BASELINE, read_times

_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_MOST_TIMES = 10_000


def natural_order(labels: pa.Array, keys: np.ndarray | None) -> np.ndarray:
    """The indices that sort labels by their keys, or else as text with digits by value."""
    if keys is None:
        padded = pc.replace_substring_regex(pc.utf8_lower(labels), r"(\d+)", "0" * 20 + r"\1")
        keys = pc.replace_substring_regex(padded, r"0*(\d{20,})", r"\1")
    order = [("key", "ascending"), ("label", "ascending")]
    return to_numpy(pc.sort_indices(pa.table({"key": keys, "label": labels}), order))


def given_order(labels: pa.Array, order: Sequence[str]) -> np.ndarray | None:
    """Each label's position in the user's list, if the list has them all."""
    if not 0 < len(labels) <= len(order):
        return None
    exact = {name: position for position, name in enumerate(order)}
    loose = {name_key(name): position for position, name in enumerate(order)}
    found = [exact.get(label, loose.get(name_key(label))) for label in labels.to_pylist()]
    return None if None in found else np.array(found)


def order_keys(
    labels: pa.Array, dates: str | None, note: Callable[[str], None]
) -> np.ndarray | None:
    """A number to sort each label by, if the labels are numbers, times, months or weekdays."""
    try:
        if (moments := parse_dates(labels, dates)) is not None:
            return moments.to_numpy(dtype="datetime64[us]")
    except BadCell as doubt:
        note(f"were not put in order of date, since {doubt.problem}")
        return None
    if (numbers := number_parts(labels)) is not None:
        return _roughly(numbers)
    for names in MONTHS.split(), _WEEKDAYS.split():
        rank = {name[:end]: i for i, name in enumerate(names) for end in range(3, 10)}
        if all_match(labels, f"(?i:{'|'.join(rank)})[.]?"):
            return np.array([rank[label.casefold().rstrip(".")] for label in labels.to_pylist()])
    # Codes such as H1, S2 and D3 are not hours, seconds and days.
    if len(labels) <= _MOST_TIMES and (
        not matches(labels, r"\pL-?\d+|\d+[A-Z]").any() or matches(labels, BASELINE).any()
    ):
        with contextlib.suppress(BadCell, pa.ArrowInvalid):
            return read_times(labels, dates, _roughly).values
    return None


def _roughly(numbers: pa.Array) -> np.ndarray:
    return to_numpy(pc.replace_substring(numbers, ",", ".").cast(pa.float64()))
