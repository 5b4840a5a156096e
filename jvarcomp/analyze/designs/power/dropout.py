"""Subjects who leave a study for good, at random and whatever their responses."""

import math
from collections.abc import Mapping, Sized
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jvarcomp.analyze.designs.power.planned import Template
from jvarcomp.analyze.designs.power.resizing import is_nested
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.backend.arrays import Array, scan, xp
from jvarcomp.laws.estimated_df import chi_square_tail, f_tail
from jvarcomp.sampling import keys

_EXAMPLE = "as in {'week': [1, 0.9, 0.8]}"
# Counts are found in multiples of so many binary digits, so that most sizes share compiled code.
_DIGITS = 12


class Dropout(NamedTuple):
    """The `shares` (times,) of the levels of `subject` that remain at each level of `time`.

    `subjects` and `times` have the code of each of the template's rows, and `labels` the times'.
    """

    subject: str
    time: str
    subjects: np.ndarray
    times: np.ndarray
    labels: tuple[str, ...]
    shares: np.ndarray

    def remaining_rows(self, key: Array, subjects: np.ndarray, times: np.ndarray) -> Array:
        """Whether each row of a design is observed, given its subject's and its time's codes."""
        reluctance = keys.normal(key, (int(subjects.max()) + 1,), np.float64)
        return reluctance[subjects] < special.ndtri(self.shares)[times]

    def leaving_counts(self, key: Array, enrolled: np.ndarray) -> Array:
        """(kinds, times), how many of the `enrolled` (kinds,) are last seen at each time."""
        normals = keys.normal(key, (len(self.shares), len(enrolled)), np.float64)
        uniforms = chi_square_tail(normals**2, 1)
        chances = self.shares / np.append(1, self.shares[:-1])
        remaining = [xp.asarray(enrolled, float)]
        for chance, uniform in zip(chances, uniforms, strict=True):
            remaining.append(_binomial(uniform, remaining[-1], chance, enrolled.max()))
        seen = xp.stack([*remaining[1:], 0 * remaining[-1]], 1)
        return seen[:, :-1] - seen[:, 1:]


def read_dropout(given: Any, template: Template) -> Dropout:
    """From `{"time": shares}`, `{"time | subject": shares}` or the shares alone.

    The shares are a list in the order of the times, or a dict by time.
    """
    key, shares = "", given
    if isinstance(given, Mapping) and len(given) == 1:
        ((key, shares),) = given.items()
    if isinstance(shares, str) or not isinstance(shares, Sized):
        raise InputError(f"dropout must have the share that remains at each time, {_EXAMPLE}.")
    time, _, subject = (x.strip() for x in str(key).partition("|"))
    time = time or _time(template, subject, len(shares))
    times = template.codes(time)
    subject, subjects = _subject(template, subject, times)
    labels = template.table.labels(time, missing=True).take(template.matrices.rows).levels
    return Dropout(subject, time, subjects, times, labels, _shares(shares, time, labels))


def _time(template: Template, subject: str, count: int) -> str:
    """The one predictor with `count` levels that varies within a grouping factor."""
    groups = [template.codes(subject)] if subject else template.groupings.values()
    candidates = [
        name
        for name in template.predictors
        if (codes := template.codes(name)).max() + 1 == count
        and not all(is_nested(x, codes) for x in groups)
    ]
    if len(candidates) != 1:
        raise InputError(f"Cannot tell which column has the times of dropout. Name it, {_EXAMPLE}.")
    return candidates[0]


def _subject(template: Template, name: str, times: np.ndarray) -> tuple[str, np.ndarray]:
    """The grouping that is named, or else the finest whose levels are seen at several times."""
    groupings = template.groupings
    if name:
        return name, groupings[name] if name in groupings else template.codes(name)
    followed = {name: x for name, x in groupings.items() if not is_nested(x, times)}
    finest = [
        name
        for name, inner in followed.items()
        if all(other == name or is_nested(inner, x) for other, x in followed.items())
    ]
    if len(finest) != 1:
        raise InputError(
            "Cannot tell who drops out. Name the subjects after the times, as in "
            "{'week | id': [1, 0.9, 0.8]}."
        )
    return finest[0], followed[finest[0]]


def _shares(given: Any, time: str, labels: tuple[str, ...]) -> np.ndarray:
    wanted = f"a share for each of the {counted(len(labels), 'level')} of {quote(time)}"
    if isinstance(given, Mapping):
        places = Categories(np.empty(0), labels).places(list(map(str, given)))
        if sorted(places) != list(range(len(labels))):
            raise InputError(f"dropout needs {wanted}: {listing(labels)}.")
        given = [list(given.values())[i] for i in np.argsort(places)]
    try:
        shares = np.array(given, float).reshape(len(labels))
    except (TypeError, ValueError):
        raise InputError(f"dropout needs {wanted}: {listing(labels)}.") from None
    if not (shares[0] <= 1 and shares[-1] > 0 and (np.diff(shares) <= 0).all()):
        raise InputError(
            f"dropout has the share that remains at each of {listing(labels)}, so it must be "
            f"above 0, at most 1, and never rise, {_EXAMPLE}."
        )
    return shares


def _binomial(uniform: Array, trials: Array, chance: float, most: int) -> Array:
    """Binomial variates by inversion, with a cost that hardly grows with the `most` trials."""
    if chance == 1:
        return trials

    def bisect(least: Array, step: Array) -> tuple[Array, None]:
        # The chance of so many successes or more is a tail of an F law.
        successes = least + step
        failures = xp.maximum(trials - successes + 1, 1)
        tail = f_tail(successes * (1 - chance) / (failures * chance), 2 * failures, 2 * successes)
        return xp.where((successes <= trials) & (uniform < tail), successes, least), None

    digits = _DIGITS * math.ceil(int(most).bit_length() / _DIGITS)
    return scan(bisect, 0 * uniform, 2.0 ** np.arange(digits)[::-1])[0]
