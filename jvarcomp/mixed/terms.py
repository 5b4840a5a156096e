"""A random term, and the checks of the arrays that describe a design."""

import functools
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import is_traced
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.levels import number
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.mixed.relatives import Relatives

STRUCTURES = "us", "diag", "homdiag", "cs", "csh", "ar1", "ar1h"


class Term(Pytree):
    """Random effects, one vector for each level, as `(1 + days | subject)` is in a formula.

    A level has an effect for each slope and response, and the responses vary fastest.

    Args:
        name: the key of its covariance in `MixedParams.components`.
        levels: (rows,), each row's level: integers or labels. Only with `count` may it be traced.
        design: (rows, slopes), what multiplies the effects. None is an intercept alone.
        rank: a bound on the rank of its covariance. Zero leaves the term out.
        relationship: a `Pedigree`, or a known semidefinite matrix, which may be singular. The
            effects of levels `i` and `j` then have their relationship times the term's covariance,
            and `levels` must be its row numbers. It may have individuals with no rows.
        structure: "us" for any covariance; "diag" or "homdiag" for none between its effects; "cs"
            or "csh" for one correlation; "ar1" or "ar1h" for one that is raised to the power of
            the lag between effects. "homdiag", "cs" and "ar1" have equal variances.
        count: the number of levels there could be. `levels` are then integers below it, which are
            data: other levels compile nothing more, and any may be absent.
    """

    name: str
    levels: Any = leaf(when="count")
    design: Any = leaf(default=None)
    rank: int | None = None
    relationship: Any = leaf(default=None)
    structure: str = "us"
    count: int | None = None

    _options = frozenset({"rank", "structure"})

    def __post_init__(self) -> None:
        checks.choice(f"the structure of {self.name}", self.structure, STRUCTURES)
        if self.rank and self.structure != "us":
            raise Refusal(
                f'{self.name} has the structure "{self.structure}", and only "us" takes a rank'
            )
        if self.rank is not None:
            self._set(rank=checks.count(f"the rank of {self.name}", self.rank, 0))
        if "relatives" in self.__dict__:
            return
        if not isinstance(self.name, str) or self.name in ("", "residual"):
            raise Refusal(f'a term\'s name must be text other than "residual", not {self.name!r}')
        if self.count is None:
            self._set(levels=read_levels(self.name, self.levels))
        else:
            self._read_counted_levels()
        if self.design is not None:
            design = read_columns(f"the design of {self.name}", self.design, len(self.levels))
            if not design.shape[1]:
                raise Refusal(f"the design of {self.name} has no columns: drop the term")
            self._set(design=design)
        if isinstance(self.relationship, Pedigree):
            _check_individuals(self.name, self.levels, len(self.relationship))
        elif self.relationship is not None:
            relatives = Relatives.read(self.name, self.relationship)
            _check_individuals(self.name, self.levels, len(relatives.matrix))
            self._set(relationship=relatives.matrix, relatives=relatives)

    def _read_counted_levels(self) -> None:
        name, count = self.name, checks.count(f"the count of {self.name}", self.count, 1)
        if self.relationship is not None:
            raise Refusal(f"the relationship of {name} already counts its levels: leave out count")
        levels = self.levels if is_traced(self.levels) else np.array(self.levels)
        if levels.ndim != 1 or not len(levels) or levels.dtype.kind not in "iu":
            raise Refusal(
                f"with a count, the levels of {name} must be integers of shape (rows,), not "
                f"{levels.dtype} of shape {levels.shape}"
            )
        if not is_traced(levels) and (outside := (levels < 0) | (levels >= count)).any():
            raise Refusal(
                f"row {outside.argmax()} has the level {levels[outside.argmax()]} of {name}, which "
                f"must be from 0 to {count - 1}: number the levels from zero, or raise count"
            )
        self._set(levels=levels, count=count)

    @functools.cached_property
    def codes(self) -> Any:
        """Each row's level, as a number below `level_count`."""
        return number(self.levels) if self.count is None else self.levels

    @property
    def level_count(self) -> int:
        """Its `count`, or else the number of levels that its rows have."""
        return self.count or int(self.codes.max()) + 1

    @functools.cached_property
    def relatives(self) -> Any:
        """The `relationship`, with the eigendecomposition that models of this term share."""
        matrix = self.relationship
        if matrix is None:
            return None
        is_kept = isinstance(matrix, Pedigree) or is_traced(matrix)
        return Relatives(matrix if is_kept else np.asarray(matrix))

    @property
    def slopes(self) -> int:
        """The number of columns in its design."""
        return 1 if self.design is None else self.design.shape[1]


def read_columns(name: str, value: Any, rows: int | None = None) -> Any:
    """A finite matrix, with so many rows. A vector is one column."""
    if not is_traced(value):
        try:
            value = np.array(value, float)
        except (TypeError, ValueError):
            raise Refusal(f"{name} must hold numbers: code its factors as columns") from None
    value = value[:, None] if value.ndim == 1 else value
    if value.ndim != 2 or not len(value) or rows not in (None, len(value)):
        raise Refusal(f"{name} must have shape ({rows or 'rows'}, columns), not {value.shape}")
    if not is_traced(value) and not np.isfinite(value).all():
        row = np.argwhere(~np.isfinite(value))[0, 0]
        raise Refusal(f"{name} is not finite in row {row}: fill that in, or drop the row")
    return value


def _check_individuals(name: str, levels: np.ndarray, count: int) -> None:
    if levels.dtype.kind not in "iu":
        raise Refusal(f"the levels of {name} must be integers: row numbers of its relationship")
    for row in np.flatnonzero((levels < 0) | (levels >= count))[:1]:
        raise Refusal(
            f"row {row} has the level {levels[row]} of {name}, but its relationship has only the "
            f"rows 0 to {count - 1}: add that individual, or drop the row"
        )


def read_levels(name: str, levels: Any) -> np.ndarray:
    """A label for each row."""
    if is_traced(levels):
        raise TypeError(
            f"the levels of {name} fix the shape of the work: set them outside jit, or give a term "
            "its count"
        )
    levels = np.array(levels)
    if levels.ndim != 1 or not len(levels):
        raise Refusal(f"the levels of {name} must have shape (rows,), not {levels.shape}")
    if levels.dtype.kind in "fOM":
        absent = [x is None or str(x) in ("nan", "NaT", "<NA>") for x in levels.tolist()]
        for row in np.flatnonzero(absent)[:1]:
            raise Refusal(f"row {row} has no level of {name}: give it one, or drop the row")
    if levels.dtype.kind == "O":
        levels = np.array(levels.tolist())
    return levels
