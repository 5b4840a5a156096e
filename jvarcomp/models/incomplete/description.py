"""The one form in which every wrapped model is fitted.

A *row* is a vector of entries whose errors share one covariance matrix: a replicate's
responses, or a subject's columns. Each *term* adds one random vector to all the rows that
share a level. The mean is linear in the fixed effects. Only designs may be traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array
from jvarcomp.mixed.levels import classify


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
        slopes: with one term, (rows, slopes), what multiplies its effects. None is an intercept.
        restricted: which of the means' free parameters the likelihood integrates out.
        orthonormal: whether it is the density of orthonormal contrasts, and not lme4's.
    """

    row: np.ndarray
    entry: np.ndarray
    entries: tuple[str, ...]
    kind: np.ndarray
    design: Callable[[np.ndarray, np.ndarray], Array]
    terms: tuple[Term, ...] = ()
    errors: str = "error_cov"
    error_shape: Any = None
    slopes: Any = None
    restricted: Any = False
    orthonormal: bool = False
