"""The front end of the growth curve model."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jvarcomp.analyze.designs.growth.curves import Curves
from jvarcomp.analyze.designs.growth.design import GrowthDesign
from jvarcomp.analyze.designs.growth.polynomials import Powers
from jvarcomp.analyze.designs.growth.readings import ReadingsDesign
from jvarcomp.analyze.designs.shared import subject_tests, subjects
from jvarcomp.analyze.designs.shared.subjects import Visits
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, run
from jvarcomp.analyze.pipeline.degenerate import require_values
from jvarcomp.analyze.reading import InputError, per_subject
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report.result import Result
from jvarcomp.core import checks

_ON_BASELINE = "A free baseline has a mean at each time, which suits subjects with shared times."


@analysis
def growth(
    data: Any,
    response: str | Sequence[str],
    subject: str | None = None,
    time: str | None = None,
    degree: int = 1,
    random_terms: int | None = None,
    group: str | None = None,
    covariate: str | Sequence[str] | None = None,
    *,
    origin: float = 0.0,
    free_baseline: bool = False,
    errors: str = "independent",
    form: str | None = None,
    **common: Unpack[Common],
) -> Result:
    """Fit each group a polynomial in time, with random coefficients.

    Each subject may have times of its own, and several readings at one time.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the column of measurements or, in a wide table, a column for each time.
        subject: the column of subjects. A wide table may have none.
        time: the column of times or dates. Leave it out for a wide table.
        degree: that of each group's polynomial.
        random_terms: how many leading coefficients vary between subjects. By default the
            intercept and the slope, if there are three times or more.
        group: the column of groups, each of which has a curve.
        covariate: numbers that describe a subject. Each has a free effect at each time. For one
            effect at all times, use `mixed`.
        origin: report the curves in powers of `time - origin`.
        free_baseline: give the first group a free mean at each time, from which the others
            differ by a polynomial.
        errors: "independent", or "unstructured" for any covariance of a subject's values.
        form: make every test "constrained" or "relaxed". By default each is exact if it can be.

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.growth("dental", "distance", "child", "age", random_terms=1)
        >>> result.fixed.estimate.round(3).tolist()
        [16.761, 0.66]
    """
    options = Options(**common)
    response, covariates = names(response), names(covariate)
    if time is not None and len(response) > 1:
        raise InputError(
            f"A growth curve has one response, not {listing(response)}. Name one or, if each is "
            "a time, leave out the column of times."
        )
    if not (isinstance(origin, numbers.Real) and math.isfinite(origin)):
        raise InputError(f"The origin must be a number, not {origin!r}.")
    subject_tests.check_form(form)
    visits = subjects.read(
        data, response, subject, time, group, options, timed=True, others=covariates
    )
    count = len(visits.times)
    degree = checks.count("the degree", degree, 0, count - 1, f"there are {count} times")
    checks.choice("errors", errors, ("independent", "unstructured"))
    # Repeated readings leave an error even where a subject's curve has a term for each time.
    most = min(degree + 1, count - visits.on_grid)
    why = f"the curve has {counted(degree + 1, 'term')}, and they must be fewer than the times"
    if errors == "unstructured":
        most, why = 0, "unstructured errors absorb them"
    random_terms = min(2, most, count - 1) if random_terms is None else random_terms
    random_terms = checks.count("the number of random terms", random_terms, 0, most, why)
    _require_times(visits, degree)
    powers = Powers.of(visits.times, degree + 1, float(origin))
    covariates = [visits.table.name(name) for name in covariates]
    between, free = _between(visits, covariates, free_baseline)
    if free.size or errors == "unstructured":
        subjects.require_occasions(visits)
    if errors == "unstructured" and not visits.on_grid:
        raise InputError(
            "An unstructured covariance needs times that the subjects share, with one reading at "
            "each. Use independent errors."
        )
    if free.size and not visits.shares_times:
        said = _on_covariate(visits, covariates, degree) if covariates else _ON_BASELINE
        if visits.attendance[1].min() <= free.shape[1]:
            raise InputError(f"{said} Here too few subjects are seen at some of the times.")
        visits.table.note(said)
    curves = Curves(
        visits, powers, between, free, random_terms, errors, covariates, bool(free_baseline)
    )
    return run((GrowthDesign if visits.on_grid else ReadingsDesign)(curves, form, options), options)


def _require_times(visits: Visits, degree: int) -> None:
    """Refuse a group that is seen at too few times to have a curve."""
    subject, time = (
        np.nonzero(np.isfinite(visits.values[..., 0])) if visits.on_grid else visits.places
    )
    (name, codes, levels), count = visits.groups, len(visits.times)
    seen = np.bincount(np.unique(codes[subject] * count + time) // count)
    if seen.min() <= degree:
        who = f"Group {quote(levels[seen.argmin()])} of {quote(name)}"
        raise InputError(
            f"{who if len(levels) > 1 else 'The table'} has values at only "
            f"{counted(seen.min(), 'time')}, and its curve needs {degree + 1}. Check the labels, "
            "or lower the degree."
        )


def _between(visits: Visits, names: list[str], free_baseline: bool) -> tuple[np.ndarray, ...]:
    """The columns that have a curve, and those that have a free effect at each time."""
    table, count = visits.table, len(visits.groups.levels)
    design = np.eye(count)[visits.groups.codes]
    for name in names:
        column = per_subject(table, visits.subjects, table.numbers(name), name)
        require_values(column, [name])
        for index in np.flatnonzero(np.isnan(column)):
            raise InputError(
                f"Column {quote(name)} has no value for {visits.subjects.name} "
                f"{quote(visits.subjects.levels[index])}. Fill it in, or delete that subject."
            )
        before = np.linalg.qr(design)[0]
        design = np.column_stack([design, column])
        if np.linalg.norm(column - before @ (column @ before)) <= 1e-9 * np.linalg.norm(column):
            raise InputError(
                f"Covariate {quote(name)} is constant within groups, or a combination of them and "
                "the covariates before it. Leave it out or, for a free mean at each time, use "
                "--free-baseline."
            )
    if not free_baseline:
        return design[:, :count], design[:, count:]
    if count == 1:
        raise InputError("A free baseline needs two or more groups. Name their column (--group).")
    return design[:, 1:count], np.column_stack([np.ones(len(design)), design[:, count:]])


def _on_covariate(visits: Visits, covariates: list[str], degree: int) -> str:
    """What a covariate means here, and the formula that gives it one effect."""
    columns = visits.responses[0], visits.occasions.name, visits.subjects.name, visits.groups.name
    response, time, subject, group, *others = map(_in_formula, [*columns, *covariates])
    curve = {0: "1", 1: time}.get(degree, f"poly({time}, {degree})")
    curve = f"{group} * {curve}" if len(visits.groups.levels) > 1 and degree else curve
    return (
        f"A covariate has a separate effect at each of the {len(visits.times):,} different "
        "times, which suits subjects who share their times. For one effect at all times, use "
        f"`mixed` with a formula such as '{response} ~ {' + '.join([curve, *others])} + "
        f"(1 | {subject})'."
    )


def _in_formula(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
