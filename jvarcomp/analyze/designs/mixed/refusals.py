"""Why the data cannot identify a formula's model, in the formula's own words."""

import re
from collections.abc import Sequence

import numpy as np

from jvarcomp.analyze.formula import Matrices, RandomTerm
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.options import sentence
from jvarcomp.analyze.reading.errors import counted, listing, option, quote
from jvarcomp.mixed import PatternError


def explain(error: PatternError, matrices: Matrices, responses: Sequence[str]) -> str:
    """The cause and the cure of the engine's refusal of these matrices."""
    named = listing([responses[i] for i in error.responses]) if len(responses) > 1 else ""
    if error.kind == "apart":
        return f"The responses {named} are never observed together. Leave out one of them."
    if error.kind == "fixed" and named:
        return (
            f"The rows that have {named} cannot estimate every fixed effect. Use fewer terms, or "
            "fit the responses one by one."
        )
    blamed = [term for term in matrices.random if term.name in error.terms]
    if error.kind != "component" or not blamed:
        return sentence(error)
    first, where = blamed[0], f" for {named}" * bool(named)
    if "residual" in error.terms and first.relationship is not None:
        return (
            f"The random term {quote(first.name)} cannot be told from the residual{where}, as the "
            "individuals with records are unrelated or all related alike. Check their relatives."
        )
    if "residual" in error.terms and matrices.residual is not None:
        return (
            f"The random term {quote(first.name)} cannot be told from the errors, as "
            f"{matrices.residual.formula.text} already allows for it. Leave out the term."
        )
    if "residual" in error.terms and (visit := _visit(first)):
        structure = {"homdiag": "us", "diag": "us"}.get(first.structure, first.structure)
        cure = option("residual", f"{structure}({visit} | {first.factor})")
        return (
            f"The random term {quote(first.name)} cannot be told from the residual{where}: each "
            f"level of {quote(first.factor)} has one row for each {quote(visit)}, so the term "
            f"describes the errors. Take it out of the formula, and give {cure}."
        )
    if "residual" in error.terms:
        most = int(np.bincount(first.groups.codes).max())
        return (
            f"The random term {quote(first.name)} cannot be told from the residual{where}: each "
            f"level of {quote(first.factor)} has at most {counted(most, 'row')}, for "
            f"{counted(len(first.effects), 'effect')}. Leave out the term or a slope."
            + f" For a meta-analysis, give {option('residual', 'known(variance)')}."
            * (most == 1)
        )
    if len(blamed) > 1:
        *others, last = blamed
        message = (
            f"The random term {quote(last.name)} adds nothing to "
            f"{listing([term.name for term in others])}{where}: on these rows their variances "
            f"cannot be told apart. Drop {quote(last.name)}."
        )
        is_split = last.factor == first.factor and first.effects == (INTERCEPT,)
        if is_split and len(last.effects) > 1 and len(set(last.owners)) == 1:
            message += " As in lme4, || does not part a factor's levels: write diag(0 + f | g)."
        return message
    if len(first.effects) > 1:
        return (
            f"The covariance of {listing(first.effects)} across {quote(first.factor)} cannot be "
            f"identified{where}: a slope does not vary within the groups, or the other effects "
            "already account for it. Leave out that slope, or for a variance in each level of a "
            "factor f, write (0 + f | g)."
        )
    return (
        f"The variance of {quote(first.name)} cannot be identified{where}, as the fixed effects "
        f"already account for its levels. Make {quote(first.factor)} fixed or random, not both."
    )


def effects_by_level(term: RandomTerm) -> np.ndarray:
    """(levels, effects): how many rows each effect has in each level."""
    return np.column_stack([np.bincount(term.groups.codes, x != 0) for x in term.design.T])


def _visit(term: RandomTerm) -> str | None:
    """The factor, if the term has an effect for each of its levels and one row for each effect."""
    owners = set(term.owners) - {""}
    if len(owners) != 1 or len(term.effects) == 1 or not np.isin(term.design, (0, 1)).all():
        return None
    if effects_by_level(term)[:, int(INTERCEPT in term.effects) :].max() > 1:
        return None
    return re.sub(r"^factor\((.*)\)$", r"\1", owners.pop())
