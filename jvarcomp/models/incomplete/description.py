"""The one form in which every wrapped model is fitted.

A *row* is a vector of entries whose errors share one covariance matrix: a replicate's
responses, or a subject's columns. Each *term* adds one random vector to all the rows that
share a level. The mean is linear in the fixed effects. All of this is NumPy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.core.checks import Refusal

MAX_ENTRIES = 2**27
"""The most numbers in any one array that the pattern calls for: a gigabyte."""


class PatternError(Refusal):
    """The observed cells cannot support the model.

    Attributes:
        kind: "unobserved" (a response), "apart" (two responses never observed together),
            "component" (a covariance), "fixed" (a fixed effect) or "size" (past a limit).
        responses: the positions of the responses at fault, or of the occasions or columns.
        terms: the names of the components or fixed effects at fault.
    """

    def __init__(
        self, message: str, kind: str = "", responses: Any = (), terms: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.kind, self.responses, self.terms = kind, tuple(map(int, responses)), terms


class Term(NamedTuple):
    """A random term, named as its parameter is.

    Attributes:
        level: each row's level, counted from zero without gaps.
        labels: for each axis of the data that the term has, each level's place on it.
        rank: a bound on the rank of its covariance.
    """

    name: str
    level: np.ndarray
    labels: tuple[np.ndarray, ...]
    rank: int

    @classmethod
    def of(cls, name: str, rank: int, *columns: np.ndarray) -> "Term":
        """The term whose levels are the distinct rows of these columns."""
        level, first = classify(*columns)
        return cls(name, level, tuple(column[first] for column in columns), rank)


class Description(NamedTuple):
    """A model's observed values, in the common form.

    Attributes:
        row, entry: for each value, its row, counted from zero without gaps, and its place there.
        entries: what each place in a full row is called.
        kind: a code for each row, the same only for rows with the same mean.
        design: given rows and places, the design of the means' free parameters.
        errors: the name of the errors' covariance.
        error_shape: the matrix of which that is a multiple, or None if it is free.
        loading: with one term and one entry, a table of what multiplies the term's vector, and
            each row's place in it. None adds the vector as it is.
        restricted: which of the means' free parameters the likelihood integrates out.
        orthonormal: whether it is the density of orthonormal contrasts, and not lme4's.
    """

    row: np.ndarray
    entry: np.ndarray
    entries: tuple[str, ...]
    kind: np.ndarray
    design: Callable[[np.ndarray, np.ndarray], np.ndarray]
    terms: tuple[Term, ...] = ()
    errors: str = "error_cov"
    error_shape: np.ndarray | None = None
    loading: tuple[np.ndarray, np.ndarray] | None = None
    restricted: Any = False
    orthonormal: bool = False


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


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with the same `inner` code always have the same `outer` one."""
    return bool((parents(inner, outer)[inner] == outer).all())


def parents(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """The `outer` code of each `inner` one."""
    table = np.zeros(inner.max() + 1, outer.dtype)
    table[inner] = outer
    return table


def check_size(entries: int, what: str) -> None:
    if entries > MAX_ENTRIES:
        raise PatternError(
            f"{what} need an array of {entries:,} numbers, and the limit is {MAX_ENTRIES:,}: "
            "use fewer responses, occasions or fixed effects",
            "size",
        )
