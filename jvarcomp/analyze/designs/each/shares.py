"""Each term's share of a response's whole variance, the fixed terms' too."""

from collections.abc import Iterable, Sequence

import numpy as np


def fixed_parts(
    fixed: np.ndarray, terms: Iterable[np.ndarray], coefficients: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """What each fixed term adds to the variance (responses,), by variancePartition's rule.

    The fitted values' weighted variance over the rows is divided among the terms, in proportion
    to that of each term alone. So the parts add up to it even if the terms are correlated.

    Args:
        fixed: (rows, coefficients).
        terms: for each, which coefficients are its own.
        coefficients: (responses, coefficients).
        weights: (rows,), or (responses, rows) with zero for a missing value.
    """
    centred, weights = fixed - fixed.mean(0), weights / weights.sum(-1, keepdims=True)

    def variance(columns: np.ndarray | slice) -> np.ndarray:
        fitted = coefficients[:, columns] @ centred[:, columns].T
        return (np.vecdot(fitted**2, weights) - np.vecdot(fitted, weights) ** 2).clip(0)

    alone = list(map(variance, terms))
    if len(alone) == 1:
        return alone
    scale = variance(slice(None)) / np.fmax(sum(alone), np.finfo(float).tiny)
    return [part * scale for part in alone]


def shares(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each part over their sum."""
    return [part / sum(parts) for part in parts]
