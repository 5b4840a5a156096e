"""A mixed model under each kind of null hypothesis."""

from typing import Any

import numpy as np
from scipy import linalg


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
    kept = free_directions(contrasts)
    if fixed.ndim == 2:
        # Responses keep one design if the hypothesis is the same for each.
        by_response = contrasts.reshape(len(contrasts), -1, size).mT.reshape(-1, fixed.shape[1])
        shared = free_directions(by_response)
        if shared.shape[1] * size == kept.shape[1]:
            return model.replace(fixed=fixed @ shared)
        fixed = np.kron(fixed, np.eye(size)).reshape(len(fixed), size, -1)
    return model.replace(fixed=fixed @ kept if kept.size else np.zeros((len(fixed), 0)))


def free_directions(contrasts: np.ndarray) -> np.ndarray:
    """Columns that span what the contrasts leave free: first the coefficients that they ignore."""
    is_used: Any = contrasts.any(0)
    identity, used = np.eye(len(is_used)), contrasts[:, is_used]
    # Neither a coefficient's units nor a contrast's may decide the rank.
    units = np.abs(used).max(0)
    used = used[used.any(1)] / units
    free = linalg.null_space(used / np.abs(used).max(1, keepdims=True)) / units[:, None]
    return np.hstack([identity[:, ~is_used], identity[:, is_used] @ free])
