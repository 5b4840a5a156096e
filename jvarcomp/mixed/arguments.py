"""Read and check the arguments of a `Mixed`, in the user's words."""

from typing import Any

import numpy as np

from jvarcomp.backend.arrays import is_traced
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.residual import Residual
from jvarcomp.mixed.terms import Term, read_columns


def check_term(term: Any, before: tuple[Term, ...], rows: int, responses: int) -> None:
    if not isinstance(term, Term):
        raise TypeError(f"each of the terms must be a Term, not {type(term).__name__}")
    if any(x.name == term.name for x in before):
        raise Refusal(f"two terms are named {term.name}: give each its own name")
    if len(term.levels) != rows:
        raise Refusal(f"{term.name} has {len(term.levels)} rows, but fixed has {rows}")
    if term.rank is not None:
        checks.count(f"the rank of {term.name}", term.rank, 0, term.slopes * responses)
    if term.structure not in ("us", "diag") and term.slopes > 1 and responses > 1:
        raise Refusal(
            f'{term.name} has both slopes and responses, which "{term.structure}" cannot put in '
            'one order: use "us" or "diag", or one response'
        )


def check_residual(residual: Any, rows: int, responses: int) -> None:
    if residual is None:
        return
    if not isinstance(residual, Residual):
        raise TypeError(f"residual must be a Residual, not {type(residual).__name__}")
    if len(residual.positions) != rows:
        raise Refusal(f"the residual has {len(residual.positions)} rows, but fixed has {rows}")
    if responses > 1:
        raise Refusal(
            f"a residual structure is for one response, not {responses}: fit them one at a time, "
            "or put each value on a row of its own"
        )


def check_counts(design: MixedDesign) -> None:
    """Refuse a term's `count` beside what needs to know the levels."""
    counted = [term.name for term in design.terms if term.count is not None]
    is_related = any(term.relationship is not None for term in design.terms)
    if counted and (is_related or design.error_times is not None):
        raise Refusal(
            f"{counted[0]} has a count, which a model with a relationship or with errors in "
            "continuous time cannot take: leave out count"
        )


def read_fixed(fixed: Any, responses: int) -> Any:
    if np.ndim(fixed) != 3:
        return read_columns("fixed", fixed)
    shape = np.shape(fixed)
    if shape[1] != responses or not shape[2]:
        raise Refusal(f"fixed must have shape (rows, {responses}, coefficients), not {shape}")
    fixed = fixed if is_traced(fixed) else np.asarray(fixed)
    return read_columns("fixed", fixed.reshape(shape[0], -1)).reshape(shape)


def read_weights(weights: Any, rows: int) -> Any:
    if weights is None:
        return None
    if np.shape(weights) != (rows,):
        raise Refusal(f"weights must have shape ({rows},), not {np.shape(weights)}")
    weights = read_columns("weights", weights, rows)[:, 0]
    if not is_traced(weights) and (weights <= 0).any():
        row = (weights <= 0).argmax()
        raise Refusal(
            f"the weight of row {row} is {weights[row]:g}: make it positive, or drop the row"
        )
    return weights


def read_mask(observed: Any, rows: int, responses: int) -> Any:
    if observed is None:
        return None
    if is_traced(observed):
        raise TypeError("observed must not be traced: mark values that vary as NaN in the data")
    mask = np.array(observed)
    if mask.dtype != bool or mask.shape not in ((rows,), (rows, responses)):
        raise Refusal(f"observed must be a boolean mask of shape ({rows}, {responses})")
    return None if mask.all() else np.broadcast_to(mask.reshape(rows, -1), (rows, responses))


def check_columns(design: MixedDesign) -> None:
    """Refuse a column of `fixed`, or of a term's design, that adds nothing to those before it."""
    if is_traced(design):
        return
    for name, basis in zip(
        ("", *(x.name for x in design.terms)), design.columns.bases, strict=True
    ):
        if not basis.independent.all():
            raise PatternError(
                f"column {basis.independent.argmin()} of "
                f"{f'the design of {name}' if name else 'fixed'} is zero, "
                "or a combination of those before it: drop it",
                "component" if name else "fixed",
                terms=(name,) if name else (),
            )
