"""Unbalanced and incomplete tables: their model, and what a report says of them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jvarcomp.analyze.options import sentence
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core.contract import Model
from jvarcomp.models.incomplete import Incomplete, PatternError

MOST_RESPONSES = 20
"""A search's time and memory grow as the fourth power of their number."""


class Pattern(NamedTuple):
    """The cells that are `observed`, as `Incomplete` takes them, and the user's names for things.

    Attributes:
        columns: a name for each entry of a row. They are the responses or, where the errors are
            unstructured, the occasions, which `noun` then says.
        terms: names for parameters, such as `{"effect_cov": "child"}`.
    """

    observed: Any
    columns: Sequence[str]
    terms: Mapping[str, str] = {}
    noun: str = "column"
    drop_aliased: bool = False


def incomplete(model: Model, pattern: Pattern) -> Incomplete:
    """The model of the observed cells, or an `InputError` that names what they cannot support."""
    if (count := getattr(model, "responses", 1)) > MOST_RESPONSES:
        raise InputError(
            f"With unbalanced or missing data the limit is {MOST_RESPONSES} responses, and there "
            f"are {count:,}. Use fewer or, to fit them one at a time, use `each`."
        )
    with explained(pattern):
        return Incomplete(model, pattern.observed, pattern.drop_aliased)


@contextlib.contextmanager
def explained(pattern: Any) -> Iterator[None]:
    """Put what the engine says of a `Pattern` in the user's words."""
    try:
        yield
    except PatternError as error:
        raise InputError(_explain(error, pattern)) from error


def _explain(error: PatternError, pattern: Pattern) -> str:
    _, columns, terms, noun, _ = pattern
    named = " and ".join(quote(columns[i]) for i in error.responses if i < len(columns))
    if error.kind == "unobserved" and named:
        return f"{noun.capitalize()} {named} has no values. Leave it out."
    if error.kind == "apart" and named:
        return (
            f"{noun.capitalize()}s {named} are never observed together, so their covariance "
            "cannot be estimated. Leave out one of them."
        )
    if error.kind == "component":
        known = {"error_cov": "residual", **terms}
        names = [quote(known.get(x, x.removeprefix("components."))) for x in error.terms]
        where = f" in {noun}{'s' * (len(error.responses) > 1)} {named}" * bool(named)
        what = "tell apart the variances" if len(names) > 1 else "estimate the variance"
        return (
            f"The observed values cannot {what} of {' and '.join(names)}{where}. Add levels or "
            "repeated values, or use a simpler model."
        )
    text = str(error).replace("components.", "")
    return sentence(text.partition(", or set drop_aliased")[0])


def notes(absent: int, present: int, unequal: str = "") -> list[str]:
    """How many values are `absent`, and what the fit assumes. `unequal` describes any imbalance."""
    said = [f"{unequal} The fit uses the exact likelihood of this design."] * bool(unequal)
    if absent:
        said.append(
            f"{absent:,} of {absent + present:,} values {'is' if absent == 1 else 'are'} missing. "
            "The fit uses the exact likelihood of all the others, and assumes that values are "
            "missing at random: why one is absent may depend on what was observed, but not on "
            "the value itself."
        )
    return said
