"""Numbers that are fitted as written, although they look like a missing-value code or a slip."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .arrays import first
from .errors import counted, option
from .spelling import spell

_NINES = [10**digits - last for digits in range(1, 10) for last in (1, 2, 3)]
_CODES = [*_NINES, 77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_CODES = [-1, 9, *(code for code in _CODES if code > 9), *(-code for code in _CODES)]
_MOST = 10
_MOST_EXAMINED, _MOST_NAMED = 200, 3


def suspects(values: np.ndarray, place: Callable[[int], str]) -> Iterator[str]:
    """What to say of such numbers; to follow "Column x has"."""
    present = values[~np.isnan(values)]
    coded = np.isin(present, _CODES)
    rest = present[~coded]
    if len(rest) >= 3 and (width := np.ptp(rest)) > 0:
        low, high = rest.min(), rest.max()
        for code in np.unique(present[coded]):
            gap = max(low - code, code - high)
            if gap > width * (1 + 10 / len(rest)) or (code <= -9 and low >= 0):
                rows = values == code
                yield (
                    f"{spell(code)} on {counted(rows.sum(), 'row')} (the first is "
                    f"{place(first(rows))}), far from its other values. It was fitted as a number: "
                    f"if it means missing, give {option('missing', spell(code))}."
                )
                present = present[present != code]
    for sign in 1, -1:
        if (edge := _edge(sign * present)) is not None:
            rows = np.isin(values, present[sign * present > edge])
            more = f", and {rows.sum() - 1} more like it" if rows.sum() > 1 else ""
            yield (
                f"{spell(values[first(rows)])} on {place(first(rows))}{more}, far "
                f"{'above' if sign > 0 else 'below'} its other values. It was fitted: check it."
            )


def some_suspects(variables: np.ndarray, place: Callable[[int], str]) -> Iterator[tuple[int, str]]:
    """The first few `suspects` among many variables (rows), each with its variable's index."""
    if not variables.size:
        return
    low, high = np.fmin.reduce(variables, 1), np.fmax.reduce(variables, 1)
    # A suspect is further from the rest than they are wide, so the middle of the range is empty.
    with np.errstate(all="ignore"):
        lower, upper = ((low + share * (high - low))[:, None] for share in (0.45, 0.55))
    hollow = ~((variables > lower) & (variables < upper)).any(1)
    coded = np.isin(low, _CODES) | np.isin(high, _CODES)
    likely = np.flatnonzero(hollow | (coded & (low < 0)))
    likely = likely[np.argsort(~coded[likely], kind="stable")][:_MOST_EXAMINED]
    found = ((int(i), text) for i in likely for text in suspects(variables[i], place))
    yield from itertools.islice(found, _MOST_NAMED)


def _edge(values: np.ndarray) -> float | None:
    """The top of the bulk, if a few values lie above it by much more than its whole range."""
    count = len(values)
    if count < 6:
        return None
    most = min(max(count // 8, 1), _MOST)
    top = np.sort(np.partition(values, count - most - 1)[-most - 1 :])
    widths = top[:-1] - values.min()
    apart = (np.diff(top) > (1 + 18 / count) * widths) & (widths > 0)
    return float(top[first(apart)]) if apart.any() else None
