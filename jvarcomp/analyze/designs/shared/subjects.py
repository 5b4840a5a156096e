"""What the profile and growth front ends share: subjects in groups, measured repeatedly."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.report import plots
from jvarcomp.analyze.pipeline.degenerate import require_values
from jvarcomp.analyze.report.description import Panel
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import Outcome, Skipped, run_tests
from jvarcomp.analyze.reading import Factor, InputError, Table, per_subject, repeated_measures
from jvarcomp.analyze.reading.arrays import strings
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.analyze.reading.ordering import parse_dates
from jvarcomp.core import checks

MOST_MEASURES = 2000
"""Occasions times responses. The statistics hold the square of this many numbers."""

MOST_UNSTRUCTURED = 12
"""With values missing, the largest unstructured covariance that a default report fits."""


class Layout(NamedTuple):
    """`values` is (subjects, occasions, responses), and `groups` has a code for each subject."""

    table: Table
    responses: list[str]
    subjects: Factor
    groups: Factor
    occasions: Factor
    times: Any
    values: np.ndarray

    @property
    def complete(self) -> bool:
        return not np.isnan(self.values).any()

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

    def axis(self, options: Options) -> str:
        """What the times count."""
        name, _, levels = self.occasions
        dated = parse_dates(strings(levels), options.dates) is not None
        return f"days from {levels[0]}" if dated else name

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
        if self.complete:
            return self.table.notes
        from jvarcomp.analyze.pipeline import missing

        present = self.observations
        if self.times is not None and 2 * present < self.values.size:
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
) -> Layout:
    """A long table or, with no `occasion`, a wide one. `timed` occasions must be times."""
    word = "time" if timed else "occasion"
    if occasion is None and len(response) == 1:
        raise InputError(
            f"Repeated measures need {word}s. Name their column (--{word}), or name a response "
            f"for each {word} of a wide table."
        )
    table = options.read(data, [*response, subject, occasion, group, *others])
    subject, occasion, group = (None if x is None else str(x) for x in (subject, occasion, group))
    if occasion is not None:
        _check_size((table.times(occasion)[0] if timed else table.labels(occasion)), len(response))
    subjects, occasions, times, values = repeated_measures(
        table, response, subject, occasion, timed
    )
    responses = ["value"] if occasion is None else [table.name(name) for name in response]
    occasions = occasions._replace(name=word) if occasion is None else occasions
    _check_size(occasions, len(responses))
    require_values(values, responses)
    groups = Factor("group", np.zeros(len(values), int), ("all",))
    if group is not None:
        groups = per_subject(table, subjects, table.labels(group), table.name(group))
    seen = np.isfinite(values).any(1)
    for index, name in enumerate(responses):
        for code in np.flatnonzero(np.bincount(groups.codes, seen[:, index]) == 0):
            raise InputError(
                f"Group {quote(groups.levels[code])} of {quote(groups.name)} has no values of "
                f"{quote(name)}. Delete its rows."
            )
    return Layout(table, responses, subjects, groups, occasions, times, values)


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


def check_form(form: str | None) -> None:
    if form is not None:
        checks.choice("form", form, ("constrained", "relaxed"))


def require_occasions(layout: Layout) -> None:
    """Refuse an occasion with no values, where each has a mean or a variance of its own."""
    for index in np.flatnonzero(np.isnan(layout.values).all(0)):
        raise InputError(f"There are no values for {quote(layout.measures[index])}. Leave it out.")


def observe(layout: Layout, model: Any, values: np.ndarray) -> Any:
    """The model itself if no value is missing, and otherwise that of its observed cells."""
    if layout.complete:
        return model
    from jvarcomp.analyze.pipeline import missing

    observed, terms = np.isfinite(values), {"effect_cov": layout.subjects.name}
    if model.errors == "unstructured":
        return missing.incomplete(model, observed, layout.measures, terms, noun="occasion")
    return missing.incomplete(model, observed, layout.responses, terms)


def tests(
    layout: Layout,
    model: Any,
    stats: Any,
    variances: Mapping[str, tuple[Callable[..., Any], str]],
    form: str | None,
    options: Options,
) -> tuple[list[Outcome | Skipped], str]:
    """The tests of `variances`, of the groups and of the structure, and a sentence on their forms.

    Each variance has a builder and its preferred form. The other two are relaxed where they can
    be, so that their p-values are exact.
    """
    whole, planned = model if layout.complete else model.model, dict(variances)
    relaxes = whole.errors == "independent" and getattr(whole, "rank", None) is None
    enough = whole.subject_df >= getattr(whole, "random_terms", len(layout.responses))
    usual = "relaxed" if relaxes and enough else "constrained"
    if len(layout.groups.levels) > 1:
        planned[f"no effect of {layout.groups.name}"] = model.group_test, usual
    if whole.errors == "independent":
        large = len(layout.measures) > MOST_UNSTRUCTURED and form is None and not layout.complete
        planned["covariance structure"] = _too_large if large else model.structure_test, usual
    builders = {}
    for name, (build, preferred) in planned.items():
        chosen = form or (preferred if layout.complete else "constrained")
        label = name if chosen == "constrained" else f"{name} ({chosen})"
        builders[label] = functools.partial(build, form=chosen)
    outcomes = run_tests(builders, stats, options, [] if layout.complete else ["chi-square"])
    outcomes = [
        Skipped(x.name, "The data is too nearly collinear for it.")
        if isinstance(x, Outcome) and np.isnan(x.statistic)
        else x
        for x in outcomes
    ]
    done = [x.name for x in outcomes if isinstance(x, Outcome)]
    said = {
        "(F)": "An F test is one-sided.",
        "(relaxed)": "A relaxed test lets the subjects' variance be negative, which makes its law "
        "exact.",
        "structure": "The structure is tested against an unstructured covariance.",
    }
    return outcomes, " ".join(text for word, text in said.items() if word in " ".join(done))


def _too_large(form: str) -> None:
    raise ValueError(
        f"with values missing, an unstructured covariance of over {MOST_UNSTRUCTURED} measures is "
        "slow to fit: ask for it with --form constrained"
    )


def residual_panels(layout: Layout, fitted: np.ndarray, by_measure: bool) -> list[Panel]:
    """Diagnostics for each response or, if each measure has its own variance, for each of those."""
    labels = layout.measures if by_measure else layout.responses
    residuals = (layout.values - fitted).reshape(-1, len(labels))
    return [
        functools.partial(plots.residual_quantiles, residuals, labels),
        functools.partial(
            plots.residual_spread, fitted.reshape(residuals.shape), residuals, labels
        ),
    ]


def within_groups(layout: Layout) -> np.ndarray:
    """Each subject's measures less its group's means. A constant measure gives exact zeros."""
    codes = layout.groups.codes
    rows = pd.DataFrame(layout.values.reshape(len(codes), -1))
    rows -= rows.groupby(codes).transform("first")
    return (rows - rows.groupby(codes).transform("mean")).to_numpy()
