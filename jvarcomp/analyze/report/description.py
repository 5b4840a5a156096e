"""What the steps of an analysis find. `Result` turns it into every kind of report."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.core.contract import Fit

Panel = Callable[[Any], None]
"""Draws on one matplotlib `Axes`."""


class Pattern(NamedTuple):
    """The entries of a structured covariance that determine all the others.

    Attributes:
        variances: for each label, a place on the diagonal.
        correlations: pairs of a row and an earlier column.
        remark: how the other correlations follow from those, if they do.
    """

    variances: Mapping[str, int]
    correlations: Sequence[tuple[int, int]]
    remark: str = ""


class Component(NamedTuple):
    """A term's covariance matrix, with a label for each row, and the `rank` that it reached.

    Attributes:
        scale: what its variances are multiplied by in the shares, as with weights or a genomic
            matrix. The product is what the term adds to a value's variance, on average.
        slopes: the labels whose effects multiply a covariate, and so have units of their own.
        pattern: the entries to report, if not all of them.
    """

    name: str
    covariance: Any
    labels: Sequence[str]
    rank: int | None = None
    scale: float = 1.0
    slopes: Sequence[str] = ()
    pattern: Pattern | None = None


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
    shown as the rows' labels, and gives `{row: {column: value}}`. The text and the HTML leave out
    the `unprinted` columns.
    """

    key: str
    title: str
    frame: pd.DataFrame
    note: str = ""
    unprinted: Sequence[str] = ()


class Outcome(NamedTuple):
    """A test's result.

    `error` is the Monte Carlo error, and `beside` has other laws' p-values. `term` is the term
    of a formula that is tested, and `df` has the two degrees of freedom of an F ratio.
    Under the laws in `floors` no draw reached the statistic, so the p-value may be far smaller.
    """

    name: str
    statistic: float
    pvalue: float
    law: str
    error: float = 0.0
    draws: int = 0
    degenerate: int = 0
    beside: Mapping[str, float] = {}
    note: str = ""
    term: str | None = None
    df: tuple[float, float] | None = None
    floors: Sequence[str] = ()


class Skipped(NamedTuple):
    """A test that this design cannot support."""

    name: str
    reason: str


class Fitted(NamedTuple):
    """The engine's model of the table, its statistics and its fit."""

    model: Any
    stats: Any
    fit: Fit


class FixedTests(NamedTuple):
    """The tests and tables of the fixed terms, in a report that puts them first.

    The `conclusion` is shown below the coefficients.
    """

    tests: Sequence[Outcome | Skipped] = ()
    conclusion: str = ""
    sections: Sequence[Section] = ()


class Inference(NamedTuple):
    """How uncertain a fit is.

    Attributes:
        strata: the source of the intervals for the components and for their functions: `Strata`,
            or anything else that has its `intervals`.
        fixed: columns term, response, estimate and error, and any others.
        conclusion: what the tests lead to, shown below them.
        sections, extras: more tables, and more entries for the JSON.
        of_fixed: if given, the report opens with the fixed effects and these, and `tests` are
            those of the variances.
        deviations: for each component, independent parts of its error, (parts, size, size). They
            give the estimates their standard errors.
    """

    strata: Any = None
    fixed: pd.DataFrame | None = None
    tests: Sequence[Outcome | Skipped] = ()
    conclusion: str = ""
    sections: Sequence[Section] = ()
    extras: Mapping[str, Any] = {}
    of_fixed: FixedTests | None = None
    deviations: Sequence[np.ndarray] | None = None

    @property
    def all_tests(self) -> list[Outcome | Skipped]:
        return [*(self.of_fixed or FixedTests()).tests, *self.tests]

    @property
    def all_sections(self) -> list[Section]:
        return [*(self.of_fixed or FixedTests()).sections, *self.sections]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Description:
    """A fit in the user's words.

    Attributes:
        name: the command's name.
        design: short facts, such as `{"groups": 6}`. Values are numbers, text or lists of them.
        observations: how many numbers were observed, for BIC.
        components: the residual last. Shares are given if all have the same labels.
        on_fixed: what to say under the fixed effects.
        unprinted: derived quantities that are in the estimates, but would mislead in the text.
        prints_errors: whether the text shows the estimates' standard errors.
        has_plain_errors: False if the residual's labels are visits or levels, not responses.
        predicted: for each random term, a frame with its levels as the index.
        panels: the plot, with the data first. The components and the `residuals` are added.
        extras: more entries for the JSON.
        parameters: the count for AIC and BIC, if it is not that of `model.space()`.
    """

    name: str
    title: str
    design: Mapping[str, Any]
    observations: int
    components: Sequence[Component]
    derived: Sequence[Derived] = ()
    on_fixed: str = ""
    unprinted: Sequence[str] = ()
    prints_errors: bool = False
    has_plain_errors: bool = True
    predicted: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    sections: Sequence[Section] = ()
    notes: Sequence[str] = ()
    panels: Sequence[Panel] = ()
    residuals: Residuals | None = None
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


def reliabilities(size: int, labels: Sequence[str]) -> list[Derived]:
    """Those of one value and of a mean of `size`, if the components are an effect and an error."""

    def reliability(size: int, effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        return share(effect, effect, error / size)

    sizes = {f"reliability of a mean of {size}": size} if size > 1 else {}
    return [
        Derived(name, functools.partial(reliability, size), labels)
        for name, size in ({"intraclass correlation": 1} | sizes).items()
    ]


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
