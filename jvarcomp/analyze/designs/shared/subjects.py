"""Reading a table of subjects in groups, measured repeatedly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import missing
from jvarcomp.analyze.pipeline.degenerate import require_values
from jvarcomp.analyze.reading import (
    Factor,
    InputError,
    Table,
    cells,
    per_subject,
    repeated_measures,
)
from jvarcomp.analyze.reading.errors import counted, quote
from jvarcomp.analyze.report.residuals import Residuals

MOST_MEASURES = 2000
"""Occasions times responses. The statistics hold the square of this many numbers."""

_MOST_EMPTY_CELLS = 2**24


class Visits(NamedTuple):
    """`groups` has a code for each subject, and `values` is (subjects, occasions, responses).

    Readings that are not `on_grid` are (rows, responses), with codes of subjects and occasions.
    """

    table: Table
    responses: list[str]
    subjects: Factor
    groups: Factor
    occasions: Factor
    times: Any
    values: np.ndarray

    @property
    def on_grid(self) -> bool:
        return self.values.ndim == 3

    @property
    def complete(self) -> bool:
        return self.on_grid and not np.isnan(self.values).any()

    @property
    def places(self) -> tuple[np.ndarray, ...]:
        """The subject and the occasion of each of the values, as arrays that broadcast."""
        if self.on_grid:
            return np.indices(self.values.shape[:2], sparse=True)
        return self.subjects.codes, self.occasions.codes

    @property
    def attendance(self) -> tuple[np.ndarray, np.ndarray]:
        """How many occasions each subject has a value on, and how many subjects each occasion."""
        if self.on_grid:
            seen = np.isfinite(self.values).any(2)
            return seen.sum(1), seen.sum(0)
        count = len(self.occasions.levels)
        visits = np.unique(self.subjects.codes * count + self.occasions.codes)
        return np.bincount(visits // count), np.bincount(visits % count, minlength=count)

    @property
    def shares_times(self) -> bool:
        """Whether the subjects follow one schedule, which some may leave, and not each its own."""
        times, subjects = self.attendance
        is_dense = 2 * subjects.mean() >= len(times)
        return bool(self.times is None or is_dense or times.max() == len(subjects))

    @property
    def observations(self) -> int:
        return int(np.isfinite(self.values).sum())

    @property
    def moments(self) -> list[str]:
        """The occasions, named for where nothing else says what they are: "age 8", not "8"."""
        name, _, levels = self.occasions
        bare = not any(map(str.isalpha, "".join(levels)))
        return [f"{name} {level}" if bare else level for level in levels]

    @property
    def measures(self) -> list[str]:
        """A name for each of a subject's values."""
        if len(self.responses) == 1:
            return self.moments
        return [f"{name} at {moment}" for moment in self.moments for name in self.responses]

    def axis(self) -> str:
        """What the times count."""
        return self.table.unit(self.occasions.name) or self.occasions.name

    def design(self) -> dict[str, Any]:
        facts = {
            "responses": self.responses,
            "subject": self.subjects.name,
            "subjects": len(self.subjects.levels),
            "occasion": self.occasions.name,
            "occasions": list(self.occasions.levels),
        }
        if len(self.groups.levels) > 1:
            facts |= {"group": self.groups.name, "groups": list(self.groups.levels)}
            facts["group sizes"] = np.bincount(self.groups.codes).tolist()
        return facts

    def notes(self) -> list[str]:
        present = self.observations
        if not self.shares_times:
            # Each subject has its own schedule, so the empty cells were never meant to be filled.
            return [
                *self.table.notes,
                f"The {present:,} values fall at {len(self.times):,} different times. The fit uses "
                "their exact likelihood, and assumes that any others are missing at random.",
            ]
        return [*self.table.notes, *missing.notes(self.values.size - present, present)]


def read(
    data: Any,
    response: list[str],
    subject: Any,
    occasion: Any,
    group: Any,
    options: Options,
    *,
    timed: bool = False,
    others: Sequence[str] = (),
) -> Visits:
    """A long table or, with no `occasion`, a wide one. `timed` occasions must be times."""
    word = "time" if timed else "occasion"
    if occasion is None and len(response) == 1:
        raise InputError(
            f"Repeated measures need {word}s. Name their column (--{word}), or name a response "
            f"for each {word} of a wide table."
        )
    table = options.read(data, [*response, subject, occasion, group, *others])
    subject, occasion, group = (None if x is None else str(x) for x in (subject, occasion, group))
    subjects, occasions, times, values = repeated_measures(
        table, response, subject, occasion, timed, group, arranged=False
    )
    responses = ["value"] if occasion is None else [table.name(name) for name in response]
    occasions = occasions._replace(name=word) if occasion is None else occasions
    on_grid = occasion is None or not timed or _fills_grid(table, subjects, occasions)
    _check_size(occasions, len(responses) * on_grid)
    require_values(values, responses)
    groups = Factor("group", np.zeros(len(subjects.levels), int), ("all",))
    if group is not None:
        groups = per_subject(table, subjects, table.labels(group), table.name(group))
    if not on_grid:
        kept = np.isfinite(values[:, 0])
        table.notes += missing.notes(int((~kept).sum()), int(kept.sum()))
        subjects, occasions = (x._replace(codes=x.codes[kept]) for x in (subjects, occasions))
        values = values[kept]
        seen = np.bincount(subjects.codes, minlength=len(groups.codes))[:, None]
    else:
        values = values if occasion is None else cells(table, [subjects, occasions], values)
        seen = np.isfinite(values).any(1)
    for index, name in enumerate(responses):
        for code in np.flatnonzero(np.bincount(groups.codes, seen[:, index]) == 0):
            raise InputError(
                f"Group {quote(groups.levels[code])} of {quote(groups.name)} has no values of "
                f"{quote(name)}. Delete its rows."
            )
    return Visits(table, responses, subjects, groups, occasions, times, values)


def _fills_grid(table: Table, subjects: Factor, times: Factor) -> bool:
    """Whether a grid of subjects by times can hold the rows. The table notes any repeats."""
    count = len(times.levels)
    repeats = pd.Series(subjects.codes * count + times.codes).duplicated().to_numpy()
    if repeats.any():
        table.note(
            f"The {quote(subjects.name)} and {quote(times.name)} of an earlier row recur on "
            f"{counted(repeats.sum(), 'row')} (the first is {table.place(repeats.argmax())}). "
            "These are taken as repeated readings with independent errors. If they are different "
            "subjects, give them different labels or name their groups' column."
        )
    is_sparse = len(subjects.levels) * count > max(_MOST_EMPTY_CELLS, 2 * len(table))
    return not (repeats.any() or is_sparse or count > MOST_MEASURES)


def _check_size(occasions: Factor, responses: int) -> None:
    count = len(occasions.levels)
    if count == 1:
        raise InputError(
            f"All rows have the same {quote(occasions.name)}. Give at least two occasions."
        )
    if count * responses > MOST_MEASURES:
        raise InputError(
            f"Column {quote(occasions.name)} has {count:,} different values, past the limit of "
            f"{MOST_MEASURES // responses:,}. Round them, or check that they are occasions."
        )


def require_occasions(visits: Visits) -> None:
    """Refuse an occasion with no values, where each has a mean or a variance of its own."""
    empty = np.isnan(visits.values).all(0) if visits.on_grid else visits.attendance[1] == 0
    for index in np.flatnonzero(empty):
        raise InputError(f"There are no values for {quote(visits.measures[index])}. Leave it out.")


def pattern(visits: Visits, errors: str, values: np.ndarray) -> missing.Pattern | None:
    """Which of the `values`, in the model's order, are observed. None if all are."""
    if visits.complete:
        return None
    observed, terms = np.isfinite(values), {"effect_cov": visits.subjects.name}
    if errors == "unstructured":
        return missing.Pattern(observed, visits.measures, terms, "occasion")
    return missing.Pattern(observed, visits.responses, terms)


def residuals(visits: Visits, fitted: np.ndarray, by_measure: bool) -> Residuals:
    """Those of each response or, if each measure has its own variance, of each of those."""
    labels = visits.measures if by_measure else visits.responses
    subject, occasion = map(np.ravel, np.broadcast_arrays(*visits.places))
    places = [visits.subjects._replace(codes=subject), visits.occasions._replace(codes=occasion)]
    if by_measure:
        places = [visits.subjects._replace(codes=np.arange(len(fitted)))]
    left = (visits.values - fitted).reshape(-1, len(labels))
    return Residuals(left, fitted.reshape(left.shape), labels, places)


def within_groups(visits: Visits) -> np.ndarray:
    """Each subject's measures less its group's means. A constant measure gives exact zeros."""
    codes = visits.groups.codes
    rows = pd.DataFrame(visits.values.reshape(len(codes), -1))
    rows -= rows.groupby(codes).transform("first")
    return (rows - rows.groupby(codes).transform("mean")).to_numpy()
