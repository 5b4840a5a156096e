"""What a model's module says about its fit. `Result` turns it into every kind of report."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.inference.intervals import Intervals
from jvarcomp.analyze.pipeline.hypotheses import Outcome, Skipped
from jvarcomp.core.contract import Fit, Model

Panel = Callable[[Any], None]
"""Draws on one matplotlib `Axes`."""


class Component(NamedTuple):
    """A term's covariance matrix, with a label for each row."""

    name: str
    covariance: Any
    labels: Sequence[str]


class Derived(NamedTuple):
    """A quantity that people come for, such as a heritability.

    `function` takes the components' matrices in order, in NumPy and with any leading axes, and
    gives one value for each of `labels` along the last axis.
    """

    name: str
    function: Callable[..., np.ndarray]
    labels: Sequence[str]


class Section(NamedTuple):
    """A table of the report, found under `key` in `Result.tables` and in the JSON.

    A frame with the default index becomes a list of records in the JSON. Any other index is
    shown as the rows' labels, and gives `{row: {column: value}}`.
    """

    key: str
    title: str
    frame: pd.DataFrame
    note: str = ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Description:
    """A fit in the user's words.

    Attributes:
        name: the command's name.
        design: short facts, such as `{"groups": 6}`. Values are numbers, text or lists of them.
        observations: how many numbers were observed, for BIC.
        components: the residual last. Shares are given if all have the same labels.
        fixed: columns term, response, estimate and error, and any others.
        predicted: for each random term, a frame with its levels as the index.
        conclusion: what the tests lead to, shown below them.
        boundary: one plain sentence, shown if the fit is on the boundary.
        panels: the plot, to which the components are added.
        extras: more entries for the JSON.
        parameters: the count for AIC and BIC, if it is not that of `model.space()`.
    """

    name: str
    title: str
    model: Model
    stats: Any
    fit: Fit
    design: Mapping[str, Any]
    observations: int
    components: Sequence[Component]
    intervals: Intervals | None = None
    derived: Sequence[Derived] = ()
    fixed: pd.DataFrame | None = None
    predicted: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    tests: Sequence[Outcome | Skipped] = ()
    conclusion: str = ""
    sections: Sequence[Section] = ()
    boundary: str = ""
    notes: Sequence[str] = ()
    panels: Sequence[Panel] = ()
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    parameters: int | None = None


def variances(covariance: np.ndarray) -> np.ndarray:
    """The diagonals of a stack of matrices, with negative values raised to zero."""
    return np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0)


def share(part: np.ndarray, *components: np.ndarray) -> np.ndarray:
    """The variances of `part`, a component or a sum of them, over those of all the components.

    Only the ratio is cut off at 0 and 1. Raising each component's draws to zero would inflate
    the total, and the intervals would cover too seldom.
    """
    own, *parts = (np.diagonal(x, axis1=-2, axis2=-1) for x in (part, *components))
    return np.clip(own / sum(parts), 0, 1)


def fixed_effects(
    terms: Sequence[str], responses: Sequence[str], estimate: Any, error: Any
) -> pd.DataFrame:
    """The table of fixed effects, from arrays of shape (terms, responses)."""
    return pd.DataFrame(
        {
            "term": [term for term in terms for _ in responses],
            "response": list(responses) * len(terms),
            "estimate": np.asarray(estimate, float).ravel(),
            "error": np.asarray(error, float).ravel(),
        }
    )


def labelled(values: Any, rows: Sequence[str], columns: Sequence[str], name: str) -> pd.DataFrame:
    """A matrix as a frame whose index is called `name`."""
    index = pd.Index(list(rows), name=name, dtype=object)
    values = np.array(values, float).reshape(len(rows), len(columns))
    return pd.DataFrame(values, index=index, columns=list(columns))
