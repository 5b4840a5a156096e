"""What the front ends share for unbalanced and incomplete data.

Where the table does not fill the model's array:

    model = missing.incomplete(complete_model, observed, columns, {"effect_cov": subject})
    stats = model.reduce(data)
    fit = model.fit(stats)
    Description(
        ...,
        intervals=missing.intervals(model, stats, fit, lambda params: params[-2:], options),
        tests=run_tests({name: model.group_test}, stats, options, beside=["chi-square"]),
        notes=[*table.notes, *missing.notes(absent, present)],
    )

`run_tests` limits the time of the bootstraps by itself, and the report says so. The fixed effects'
standard errors come from `model.mean_covariance(fit.params)`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jvarcomp.inference.effective_strata import from_likelihood
from jvarcomp.inference.intervals import Intervals
from jvarcomp.analyze.options import Options, sentence
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core.contract import Fit, Model
from jvarcomp.models.incomplete import Incomplete, PatternError


def incomplete(
    model: Model,
    observed: Any,
    columns: Sequence[str],
    terms: Mapping[str, str] | None = None,
    *,
    noun: str = "column",
    drop_aliased: bool = False,
) -> Incomplete:
    """`Incomplete(model, observed)`, or an `InputError` that names what the pattern cannot support.

    Args:
        columns: the user's name for each entry of a row. They are the responses or, where the
            errors are unstructured, the occasions, which `noun` then says.
        terms: the user's names for parameters, such as `{"effect_cov": "child"}`.
    """
    try:
        return Incomplete(model, observed, drop_aliased)
    except PatternError as error:
        raise InputError(_explain(error, columns, terms or {}, noun)) from error


def _explain(
    error: PatternError, columns: Sequence[str], terms: Mapping[str, str], noun: str
) -> str:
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


def intervals(
    model: Incomplete,
    stats: Any,
    fit: Fit,
    components: Callable[[Any], Sequence[np.ndarray]],
    options: Options,
) -> Intervals | None:
    """Approximate intervals, from the restricted likelihood whatever the method of the `fit`.

    `components` maps parameters to the report's components, in NumPy, and is linear. It is given
    covariances of shape (draws, p, p), with p = 1 for a variance.
    """
    if model.method == "ml":
        try:
            model = Incomplete(model.model.replace(method="reml"), model.observed, True)
        except ValueError:
            return None
    return from_likelihood(model, stats, fit.params, components, options)
