"""Integer codes, how they nest, and the error for a design that cannot be fitted. All NumPy."""

import math
from typing import Any

import numpy as np

from jvarcomp.core.checks import Refusal

MAX_ENTRIES = 2**28
"""The most numbers in any one array that a design calls for: two gigabytes."""


class PatternError(Refusal):
    """The observed cells cannot support the model.

    Attributes:
        kind: "unobserved" (a response), "apart" (two responses never observed together),
            "component" (a covariance), "residual" (the errors' structure), "fixed" (a fixed
            effect) or "size" (past a limit).
        responses: the positions of the responses at fault, or of the occasions or columns.
        terms: the names of the components or fixed effects at fault.
    """

    def __init__(
        self, message: str, kind: str = "", responses: Any = (), terms: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.kind, self.responses, self.terms = kind, tuple(map(int, responses)), terms


def check_size(entries: int, what: str) -> None:
    if entries > MAX_ENTRIES:
        raise PatternError(
            f"{what} need an array of {entries:,} numbers, and the limit is {MAX_ENTRIES:,}: "
            "use fewer responses, slopes, levels or fixed effects",
            "size",
        )


def classify(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of columns of counts in order: each row's code, each code's row."""
    key, bound = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        size = int(column.max()) + 1
        if math.log2(bound * size) > 62:
            key, bound = classify(key)[0].astype(np.int64), len(key)
        key, bound = key * size + column, bound * size
    if bound > 4 * len(key):
        _, first, codes = np.unique(key, return_index=True, return_inverse=True)
        return codes.astype(np.int32), first
    first = np.full(bound, -1)
    first[key] = np.arange(len(key))
    return (np.cumsum(first >= 0, dtype=np.int32) - 1)[key], first[first >= 0]


def number(labels: np.ndarray) -> np.ndarray:
    """Each label's place among the distinct ones, in sorted order."""
    if labels.dtype.kind == "i" and labels.min() >= 0:
        return classify(labels)[0]
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with the same `inner` code always have the same `outer` one."""
    return bool((parents(inner, outer)[inner] == outer).all())


def parents(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The `outer` code of each `inner` one."""
    table = np.zeros(inner.max() + 1, outer.dtype)
    table[inner] = outer
    return table
