"""A formula's components in the user's words, and the quantities that follow from them."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import error_scale, share_functions, variance_parts
from jvarcomp.analyze.designs.mixed.related import scale
from jvarcomp.analyze.designs.mixed.residual import ErrorStructure
from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.report.description import Component, Derived, Fitted, Pattern, Section
from jvarcomp.mixed.structures import PATTERNS

_CORRELATIONS = {
    "cs": "every pair has this correlation",
    "ar1": "this correlation is raised to the power of the lag",
    "toep": "all pairs at one lag have one correlation",
    "exp": "the correlation falls by a factor of e over each range",
}


def effect_labels(term: RandomTerm, responses: list[str]) -> list[str]:
    """One for each row of a term's covariance."""
    if term.effects == (INTERCEPT,):
        return responses
    if len(responses) == 1:
        return list(term.effects)
    return [f"{effect}: {response}" for effect in term.effects for response in responses]


def components(matrices: Matrices, fitted: Fitted, responses: list[str]) -> list[Component]:
    """Each term's, and then the errors'."""
    model, _, fit = fitted
    *ranks, error_rank = fit.rank.tolist()
    found = []
    for term, rank in zip(matrices.random, ranks, strict=True):
        labels, covariance = effect_labels(term, responses), fit.params.components[term.name]
        # An indicator's effect is in the response's units, and a covariate's is not.
        is_slope = ~np.isin(term.design, (-1, 0, 1)).all(0).repeat(len(responses))
        slopes = [label for label, own in zip(labels, is_slope, strict=True) if own]
        entries = pattern(term.structure, covariance, labels, ["each effect"])
        found.append(Component(term.name, covariance, labels, rank, scale(term), slopes, entries))
    covariance, errors = fit.params.components["residual"], matrices.residual
    last = Component("residual", covariance, responses, error_rank, error_scale(model.weights))
    if errors is not None:
        arms = responses if errors.arms is None else list(errors.arms.levels)
        entries = pattern(errors.structure, covariance, errors.labels(), arms)
        last = last._replace(labels=errors.labels(), pattern=entries)
    return [*found, last]


def derived(matrices: Matrices, fitted: Fitted, responses: list[str]) -> Iterator[Derived]:
    """Heritabilities, the shares that the components cannot show, and the range of `exp`."""
    terms, errors = matrices.random, matrices.residual
    if errors is not None and errors.structure == "known":
        return
    related = sum(term.relationship is not None for term in terms)
    is_plain = errors is None and all(x.effects == (INTERCEPT,) and scale(x) == 1 for x in terms)
    functions = share_functions(terms, fitted.model.weights, errors)
    for term, function in zip(terms, functions, strict=False):
        if term.relationship is not None:
            yield Derived("heritability" + f" by {term.name}" * (related > 1), function, responses)
        elif not is_plain:
            yield Derived(f"share of {term.name}", function, responses)
    if errors is not None and errors.structure == "exp":
        arms = responses if errors.arms is None else list(errors.arms.levels)
        yield Derived("range of the errors", functools.partial(error_range, errors), arms)


def r_squared(matrices: Matrices, fitted: Fitted, responses: list[str]) -> Section:
    """Nakagawa and Schielzeth's, with each variance averaged over the rows."""
    model, _, fit = fitted
    to_parts = variance_parts(matrices.random, model.weights, matrices.residual)
    *random, errors = map(np.diagonal, to_parts(*(fit.params.components[x] for x in model.names)))
    fixed = np.var(matrices.fixed @ fit.params.coefficients, 0, ddof=1)
    total = fixed + sum(random) + errors
    shares = {"marginal": fixed / total, "conditional": 1 - errors / total}
    note = "The share of the variance that the fixed effects explain, alone and with the terms."
    return Section("r_squared", "R squared", pd.DataFrame({"response": responses} | shares), note)


def pattern(
    structure: str, covariance: np.ndarray, labels: list[str], groups: list[str]
) -> Pattern | None:
    """The entries that are a structure's own parameters, in a block for each of the `groups`."""
    if structure == "known":
        return Pattern({}, [])
    if len(labels) == 1 or (structure == "us" and len(groups) == 1):
        return None
    size, family = len(labels) // len(groups), structure.removesuffix("h")
    is_equal = structure == "exp" or (structure in PATTERNS and PATTERNS[structure][1])
    variances, pairs = dict[str, int](), []
    for group, start in zip(groups, range(0, len(labels), size), strict=True):
        own = range(start, start + size)
        variances |= {group: start} if is_equal else {labels[i]: i for i in own}
        if family == "us":
            pairs += [(i, j) for i in own for j in range(start, i)]
        elif family in _CORRELATIONS:
            for lag in range(1, size if family == "toep" else min(size, 2)):
                # The first pair at this lag that has its variances shows the correlation.
                alike = [(i, i - lag) for i in own[lag:]]
                pairs.append(max(alike, key=lambda x: bool(covariance[x, x].all())))
    remark = f"under {structure}, {_CORRELATIONS[family]}" if family in _CORRELATIONS else ""
    return Pattern(variances, pairs, remark)


def error_range(errors: ErrorStructure, *components: np.ndarray) -> np.ndarray:
    """For each arm, the time over which the errors' correlation falls to 1 / e."""
    first = np.arange(0, components[-1].shape[-1], 2)
    correlation = components[-1][..., first + 1, first] / components[-1][..., first, first]
    return errors.lag() / abs(np.log(correlation.clip(0, 1)))
