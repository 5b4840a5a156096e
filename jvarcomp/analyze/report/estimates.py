"""The components, their shares and correlations, and derived quantities, with intervals."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.report.description import Component, Derived, Pattern, share, variances
from jvarcomp.inference.intervals import Function, Intervals

_COLUMNS = ["quantity", "term", "response", "other", "estimate", "lower", "upper", "interval"]
# The step of a derivative, in standard errors; and a relative error that is only its rounding.
_STEP, _HELD = 1e-5, 1e-8


class Quantity(NamedTuple):
    """A function of the components, and the two labels of each of its values."""

    name: str
    term: str
    labels: Sequence[tuple[str, str]]
    function: Function


def distinct(components: Sequence[Component]) -> list[Component]:
    """The components in NumPy. A term that has a later one's name, the residual's, is renamed."""
    named: dict[str, Component] = {}
    for own in reversed(components):
        name = own.name
        while name in named:
            name += " (term)"
        matrix = np.atleast_2d(np.array(own.covariance, float))
        named[name] = own._replace(name=name, covariance=matrix, labels=list(own.labels))
    return list(named.values())[::-1]


def correlations(covariance: np.ndarray, pairs: Any = None) -> np.ndarray:
    """Those of the `pairs` (rows, columns), or of all below the diagonal.

    Where a variance is not positive, they are their limit, -1 or 1.
    """
    rows, columns = np.tril_indices(covariance.shape[-1], -1) if pairs is None else pairs
    spread = np.sqrt(variances(covariance))
    return np.clip(covariance[..., rows, columns] / spread[..., rows] / spread[..., columns], -1, 1)


def quantities(components: Sequence[Component], derived: Sequence[Derived]) -> Iterator[Quantity]:
    """All that a report estimates. There are shares if the components have the same variances."""
    patterns = [x.pattern or _whole(x.labels) for x in components]
    shared = len(components) > 1 and all(
        list(pattern.variances) == own.labels == components[0].labels
        for own, pattern in zip(components, patterns, strict=True)
    )

    def variance(index: int, *matrices: np.ndarray) -> np.ndarray:
        return variances(matrices[index])[..., list(patterns[index].variances.values())]

    def portion(index: int, *matrices: np.ndarray) -> np.ndarray:
        parts = [own.scale * matrix for own, matrix in zip(components, matrices, strict=True)]
        return share(parts[index], *parts)

    def correlation(index: int, *matrices: np.ndarray) -> np.ndarray:
        return correlations(matrices[index], np.transpose(patterns[index].correlations))

    for index, (own, pattern) in enumerate(zip(components, patterns, strict=True)):
        if single := [(label, "") for label in pattern.variances]:
            yield Quantity("variance", own.name, single, functools.partial(variance, index))
        if shared:
            yield Quantity("share", own.name, single, functools.partial(portion, index))
        if pairs := [(own.labels[j], own.labels[i]) for i, j in pattern.correlations]:
            yield Quantity("correlation", own.name, pairs, functools.partial(correlation, index))
    for name, function, labels in derived:
        yield Quantity(name, "", [(label, "") for label in labels], function)


def _whole(labels: Sequence[str]) -> Pattern:
    pairs = [(i, j) for i in range(len(labels)) for j in range(i)]
    return Pattern({label: i for i, label in enumerate(labels)}, pairs)


def tabulate(
    components: Sequence[Component],
    derived: Sequence[Derived],
    intervals: Intervals | None,
    deviations: Sequence[np.ndarray] | None = None,
) -> pd.DataFrame:
    """A row for each estimate. `other` is the second response of a correlation."""
    rows, covs = [], [x.covariance for x in components]
    errors: list[float] = []
    for name, term, labels, function in quantities(components, derived):
        with np.errstate(divide="ignore", invalid="ignore"):
            estimate = np.atleast_1d(function(*covs))
            if deviations is not None:
                errors.extend(_standard_errors(function, covs, deviations))
        limits: Sequence = [np.full(len(labels), x) for x in (np.nan, np.nan, "")]
        if intervals is not None and labels:
            limits = intervals(function, correlation=name == "correlation")
        for label, *values in zip(labels, estimate, *limits, strict=True):
            rows.append((name, term, *label, *values))
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    return frame if deviations is None else frame.assign(error=errors)


def _standard_errors(
    function: Function, covs: Sequence[np.ndarray], deviations: Sequence[np.ndarray]
) -> np.ndarray:
    """By the delta method. A value that is held on the boundary has none."""
    above, below = (
        function(*(x + step * y for x, y in zip(covs, deviations, strict=True)))
        for step in (_STEP, -_STEP)
    )
    errors = np.linalg.norm(above - below, axis=0) / (2 * _STEP)
    return np.where(errors > _HELD * np.abs(function(*covs)), errors, np.nan)
