"""Errors that are correlated within subjects, or whose variances differ."""

import functools
import re
from typing import Any

import numpy as np

from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.pytree import Pytree
from jvarcomp.mixed import structures
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, classify, is_nested, number
from jvarcomp.mixed.structures import Structure
from jvarcomp.mixed.terms import read_columns, read_levels

OVER_VISITS = "us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"

MAX_VISITS = {"us": 30, "csh": 30, "ar1h": 30, "toeph": 30, "cs": 100, "ar1": 100, "toep": 100}
"""The most visits, counted once for each arm that has a structure of its own."""

MAX_VARIANCES = 300
"""The most levels that have a variance of their own."""


class Residual(Pytree):
    """The errors' covariance, for `Mixed(residual=)`. Each array has a value for each row.

    | `structure` | `positions` | the component "residual" |
    |---|---|---|
    | "us", "cs", "csh", "ar1", "ar1h", "toep", "toeph" | visits | (visits, visits) |
    | "exp" | times | (2, 2), that of two errors which are `lag` apart |
    | "diag" | the levels of a factor | diagonal, (levels, levels) |
    | "known" | the errors' variances | (1, 1), which a fit holds at 1 |

    Args:
        positions: visits are equally spaced, in the sorted order of their labels, with any numbers
            in text taken as numbers. A name that ends in "h" has a variance for each visit.
        levels: the subjects, within which errors are correlated. None is one series.
        by: the subjects' arms, each with its own parameters. The component is then block
            diagonal, with a block for each arm in sorted order.

    >>> Residual("ar1", ["week 2", "week 10", "week 2"], levels=[1, 1, 2]).labels
    ['week 2', 'week 10']
    """

    structure: str
    positions: Any
    levels: Any = None
    by: Any = None

    def __post_init__(self) -> None:
        checks.choice(
            "the residual's structure", self.structure, (*OVER_VISITS, "exp", "diag", "known")
        )
        if self.structure in ("exp", "known"):
            values = read_columns(
                "the residual's positions", read_levels("the residual", self.positions)
            )
            self._set(positions=values[:, 0])
        else:
            self._set(positions=read_levels("the residual", self.positions))
        for name in ("levels", "by"):
            if (given := getattr(self, name)) is None:
                continue
            if not self.is_correlated:
                raise Refusal(
                    f"errors of the structure {self.structure} are independent: leave out {name}"
                )
            self._set(**{name: read_levels(f"the residual's {name}", given)})
            if len(getattr(self, name)) != len(self.positions):
                raise Refusal(
                    f"the residual has {len(self.positions)} positions, and needs as many {name}"
                )
        if self.structure == "known" and (self.positions <= 0).any():
            row = (self.positions <= 0).argmax()
            raise Refusal(
                f"the known variance of row {row} is {self.positions[row]:g}: make it positive, or "
                "drop the row"
            )
        self._check_size()
        if self.is_correlated:
            self._check_subjects()
        if self.by is not None and self.structure != "exp":
            self._check_arms()

    @property
    def is_correlated(self) -> bool:
        return self.structure not in ("diag", "known")

    @functools.cached_property
    def labels(self) -> list[Any]:
        """The distinct positions, in their order."""
        labels = np.unique(self.positions).tolist()
        return sorted(labels, key=_natural) if self.positions.dtype.kind == "U" else labels

    @functools.cached_property
    def visits(self) -> np.ndarray:
        """Each row's place among the `labels`."""
        if self.positions.dtype.kind != "U":
            return number(self.positions)
        return np.argsort(self.labels).astype(np.int32)[number(self.positions)]

    @functools.cached_property
    def subjects(self) -> np.ndarray:
        """Each row's, numbered from zero."""
        return self._numbered(self.levels)

    @functools.cached_property
    def arms(self) -> np.ndarray:
        """Each row's, numbered from zero."""
        return self._numbered(self.by)

    @functools.cached_property
    def lag(self) -> float:
        """For "exp", the least time from one of a subject's rows to the next."""
        order = np.lexsort((self.positions, self.subjects))
        gaps = np.diff(self.positions[order])[np.diff(self.subjects[order]) == 0]
        return float(gaps.min()) if len(gaps) else 1.0

    @property
    def covariance(self) -> Structure:
        """The set of the component's matrices."""
        groups = int(self.arms.max()) + 1
        if self.structure == "known":
            return structures.Known(1, True)
        if self.structure == "exp":
            return structures.Exponential(2, True, groups)
        return structures.named(self.structure, len(self.labels), groups)

    def applied_to(self, design: MixedDesign) -> MixedDesign:
        """A design with independent errors, given these instead."""
        if self.structure == "known":
            weights = 1 if design.weights is None else design.weights
            return design.replace(weights=weights / self.positions)
        if self.structure == "exp":
            times = (self.positions - self.positions.min()) / self.lag
            return design.replace(
                error_levels=self.arms, error_subjects=self.subjects, error_times=times
            )
        if self.covariance.dimension == 1:
            return design
        return design.replace(
            error_levels=self.arms * len(self.labels) + self.visits,
            error_subjects=self.subjects if self.is_correlated else None,
        )

    def unseen(self, rows: np.ndarray) -> PatternError | None:
        """The visit, or pair of visits, that the structure needs and these observed `rows` lack."""
        if self.structure in ("known", "exp"):
            return None
        for arm in range(self.arms.max() + 1):
            own = rows & (self.arms == arm)
            where = "" if self.by is None else f" in the arm {np.unique(self.by)[arm]}"
            if error := self._unseen(self.subjects[own], self.visits[own], where):
                return error
        return None

    def _unseen(self, subjects: np.ndarray, visits: np.ndarray, where: str) -> PatternError | None:
        labels, name = self.labels, self.structure
        counts = np.bincount(visits, minlength=len(labels))
        if name not in ("cs", "ar1", "toep") and not counts.all():
            what = "visit" if self.is_correlated else "level"
            return _fault(
                f"the {what} {labels[counts.argmin()]} is never observed{where}, so its variance "
                "cannot be estimated: drop its rows"
            )
        if name not in ("us", "toep", "toeph"):
            return None
        seen = np.zeros((self.subjects.max() + 1, len(labels)))
        seen[subjects, visits] = 1
        together = seen.T @ seen
        if name != "us":  # Any pair at the same lag will do.
            together = np.array([[np.trace(together, lag) for lag in range(len(labels))]])
        if not together.all():
            one, other = (labels[i] for i in np.argwhere(together == 0)[0])
            return _fault(
                f"no subject{where} is observed at both the visits {one} and {other}"
                + ", or at any two as far apart" * (name != "us")
                + f", so {name} cannot estimate their correlation: use ar1h or csh"
            )
        if name == "us" and (count := len(np.unique(subjects))) <= len(labels):
            return _fault(
                f"{count} subjects{where} are too few for an unstructured covariance of "
                f"{len(labels)} visits: use toeph, ar1h or csh, or fewer visits"
            )
        return None

    def _numbered(self, labels: Any) -> np.ndarray:
        return np.zeros(len(self.positions), np.int32) if labels is None else number(labels)

    def _check_size(self) -> None:
        if self.structure in ("known", "exp"):
            return
        count, most = len(self.labels) * (int(self.arms.max()) + 1), MAX_VARIANCES
        what, cure = "levels", "merge some"
        if self.is_correlated:
            most, what = (
                MAX_VISITS[self.structure],
                "visits" + " over all arms" * (self.by is not None),
            )
            cure = "use exp, which takes any times, or fewer visits"
        if count > most:
            raise PatternError(
                f"the residual has {count:,} {what}, and the limit for {self.structure} is "
                f"{most}: {cure}",
                "size",
                terms=("residual",),
            )

    def _check_arms(self) -> None:
        seen = np.zeros((self.arms.max() + 1, len(self.labels)), bool)
        seen[self.arms, self.visits] = True
        if not seen.all():
            arm, visit = np.argwhere(~seen)[0]
            raise _fault(
                f"the arm {np.unique(self.by)[arm]} has no row at the visit {self.labels[visit]}, "
                "so it cannot have a covariance of its own: drop that visit, or leave out the arms"
            )

    def _check_subjects(self) -> None:
        codes, examples = classify(self.subjects, self.visits)
        if len(examples) < len(codes):
            row = (np.bincount(codes)[codes] > 1).argmax()
            whose = "the series" if self.levels is None else f"the subject {self.levels[row]}"
            raise _fault(
                f"{whose} has {np.sum(codes == codes[row])} rows at {self.positions[row]}, and "
                "correlated errors allow one: correct or average them, or give each series its own "
                "subject"
            )
        if not is_nested(self.subjects, self.arms):
            raise _fault(
                "a subject has rows in two arms, and can have only one covariance: correct that, "
                "or leave out the arms"
            )


def _fault(message: str) -> PatternError:
    return PatternError(message, "residual", terms=("residual",))


def _natural(label: str) -> list[Any]:
    """A key that sorts the numbers in a text by their values."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [float(x) if i % 2 else x for i, x in enumerate(parts)]
