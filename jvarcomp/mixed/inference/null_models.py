"""A mixed model under each kind of null hypothesis."""

from typing import Any

import numpy as np
from scipy import linalg

# A weight this small beside a contrast's largest is rounding error.
_ROUNDING = 1e-13


def without(model: Any, name: str, slopes: tuple[int, ...] = ()) -> Any:
    """The model without a term, or without these `slopes` of it."""
    terms = []
    for term in model.terms:
        if term.name != name:
            terms.append(term)
        elif 0 < len(slopes) < term.slopes:
            design = np.delete(np.asarray(term.design), slopes, 1)
            most = design.shape[1] * model.responses
            rank = None if term.rank is None else min(term.rank, most)
            terms.append(term.replace(design=design, rank=rank))
    return model.replace(terms=tuple(terms))


def with_rank(model: Any, name: str, rank: int) -> Any:
    """The model with this bound on the rank of a term."""
    terms = (term.replace(rank=rank) if term.name == name else term for term in model.terms)
    return model.replace(terms=tuple(terms))


def with_plain_errors(model: Any) -> Any:
    """The model with independent errors of one variance."""
    return model.replace(residual=None)


def constrained(model: Any, contrasts: np.ndarray) -> Any:
    """The model in which these contrasts (k, coefficients) are zero.

    Contrasts of single columns drop those columns, and leave the others as they are.
    """
    fixed, size = np.asarray(model.fixed), model.responses
    kept = free_directions(contrasts, fixed)
    if fixed.ndim == 2:
        # Responses keep one design if the hypothesis is the same for each.
        by_response = contrasts.reshape(len(contrasts), -1, size).mT.reshape(-1, fixed.shape[1])
        shared = free_directions(by_response, fixed)
        if shared.shape[1] * size == kept.shape[1]:
            return model.replace(fixed=fixed @ shared)
        fixed = np.kron(fixed, np.eye(size)).reshape(len(fixed), size, -1)
    return model.replace(fixed=fixed @ kept if kept.size else np.zeros((len(fixed), 0)))


def free_directions(contrasts: np.ndarray, fixed: Any) -> np.ndarray:
    """Columns that span what the contrasts leave free: first the coefficients that they ignore."""
    # Each weight is judged in units in which the columns of `fixed` are equally long.
    lengths = np.linalg.norm(np.reshape(fixed, (-1, np.shape(fixed)[-1])), axis=0)
    lengths = np.repeat(lengths, contrasts.shape[1] // len(lengths))
    rows = contrasts[contrasts.any(1)] / lengths
    rows = rows / abs(rows).max(1, keepdims=True)
    is_used, identity = abs(rows).max(0) > _ROUNDING, np.eye(len(lengths))
    free = linalg.null_space(rows[:, is_used], _ROUNDING) / lengths[is_used, None]
    return np.hstack([identity[:, ~is_used], identity[:, is_used] @ free])
