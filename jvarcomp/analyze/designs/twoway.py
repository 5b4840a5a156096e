"""The front end of the two-way layout."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, missing, run
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.pipeline.fixed_effects import Errors
from jvarcomp.analyze.pipeline.hypotheses import (
    f_ratios,
)
from jvarcomp.analyze.reading import Factor, InputError, Table, per_subject, repeated_measures
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    labelled,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.analyze.report.result import Result
from jvarcomp.core.contract import Status
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.mixed.inference.balance import is_whole
from jvarcomp.mixed.inference.result import NullLaw
from jvarcomp.models.twoway import TwoWay, TwoWayStats

_FEW_COMPLETE = 20


class Cells(NamedTuple):
    """The subjects sorted by row: `values` is (subjects, columns), and `rows` has their codes.

    `labels` name the columns where nothing else says what they are: "hour 8", not "8".
    """

    table: Table
    response: str
    rows: Factor
    columns: Factor
    labels: list[str]
    values: Any


class Weights(NamedTuple):
    """Contrasts of the rows and of the columns, and the `places` of the pairs that are reported."""

    down: np.ndarray
    across: np.ndarray
    places: tuple[np.ndarray, ...]


@analysis
def twoway(
    data: Any,
    response: str | Sequence[str],
    subject: str | None = None,
    row: str | None = None,
    column: str | None = None,
    *,
    mean: str = "additive",
    **common: Unpack[Common],
) -> Result:
    """Test row and column effects, where the columns are correlated measures of one subject.

    Groups may differ in size, and subjects may miss occasions.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the column of measurements or, in a wide table, a column for each occasion.
        subject: the column of subjects. A wide table may have none.
        row: the column of groups of subjects. Without one, all are in one group.
        column: the column of occasions. Leave it out for a wide table.
        mean: the model to report: "additive", "saturated", "no_row", "no_column" or "neither".
            The tests are the same whichever it is.

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.twoway("citrate", "citrate", "patient", "level", "hour")
        >>> result.tests.pvalue.round(4).tolist()
        [0.0137, 0.0557, 0.9284]
    """
    options = Options(**common)
    cells = _read(data, names(response), subject, row, column, options)
    return run(TwoWayDesign(cells, str(mean).lower().replace("-", "_"), options), options)


def _read(
    data: Any,
    response: list[str],
    subject: str | None,
    row: str | None,
    column: str | None,
    options: Options,
) -> Cells:
    if column is not None and len(response) > 1:
        raise InputError(
            f"A long table has one response, not {listing(response)}. Name one or, if each is an "
            "occasion, leave out the column of occasions."
        )
    if column is None and len(response) == 1:
        raise InputError(
            "A two-way layout needs occasions. Name their column (--column), or name a response "
            "for each occasion of a wide table."
        )
    table = options.read(data, [*response, subject, row, column])
    subject, row, column = (None if x is None else str(x) for x in (subject, row, column))
    subjects, columns, _, values = repeated_measures(table, response, subject, column, False, row)
    if row is None:
        rows = Factor("group", np.zeros(len(subjects.levels), int), ("all",))
    else:
        rows = per_subject(table, subjects, table.labels(row), table.name(row))
    bare = [column is not None and not any(map(str.isalpha, x)) for x in columns.levels]
    labels = [f"{columns.name} {x}" if all(bare) else x for x in columns.levels]
    name = "value" if column is None else table.name(response[0])
    require_values(values[..., 0], labels)
    seen = np.isfinite(values).any((1, 2))
    if not seen.all():
        empty = [subjects.levels[i] for i in np.flatnonzero(~seen)]
        table.note(f"Left out {counted(len(empty), 'subject')} with no values: {listing(empty)}.")
    order = np.flatnonzero(seen)[np.argsort(rows.codes[seen], kind="stable")]
    return Cells(table, name, rows.take(order), columns, labels, values[order, :, 0])


class TwoWayDesign(Classical):
    """Groups of subjects by occasions, with a free covariance."""

    def __init__(self, cells: Cells, mean: str, options: Options) -> None:
        self.cells, self.data, self.options = cells, cells.values, options
        _, _, rows, _, labels, values = cells
        sizes, seen = np.bincount(rows.codes), np.isfinite(values)
        self.model = TwoWay(
            len(sizes), tuple(sizes.tolist()), len(labels), mean, method=options.method
        )
        self.responses, (self.effects, self.weights) = [cells.response], _effects(cells, self.model)
        if not seen.all():
            self.pattern = missing.Pattern(seen, labels, noun="occasion")
        counts = np.add.reduceat(seen, np.cumsum(sizes) - sizes)
        for row, column in np.argwhere(counts == 0)[: int(mean == "saturated")]:
            raise InputError(
                f"No subject with {quote(rows.name)} = {quote(rows.levels[row])} has a value for "
                f"{quote(labels[column])}, so that mean cannot be estimated. Use the additive mean."
            )

    def check(self, fitted: Fitted) -> None:
        if fitted.fit.status == Status.DEGENERATE:
            firsts = pd.DataFrame(self.data).groupby(self.cells.rows.codes).transform("first")
            require_fit(
                fitted.fit, self.data - firsts.to_numpy(), self.cells.labels, "within groups"
            )

    def components(self, params: Any) -> list[Component]:
        return [Component("residual", params.error_cov, self.cells.labels)]

    def strata(self, fitted: Fitted) -> Strata:
        """The scatter that is Wishart under this mean. Without row effects it includes theirs."""
        model, pooled = self.model, fitted.stats.within
        if model.pooled_df > model.error_df:
            pooled = model.subjects * np.cov(self.data.T, bias=True)
        params = fitted.fit.params
        return independent_strata(
            [(pooled, model.pooled_df)], lambda x: params._replace(error_cov=x)
        )

    def contrasts(self, means: np.ndarray) -> np.ndarray:
        down, across, places = self.weights
        table = means.reshape(self.model.rows, self.model.columns, *means.shape[1:])
        return np.einsum("ai,bj,ij...->ab...", down, across, table, optimize=True)[places]

    def errors(self, strata: Strata) -> Errors:
        down, across, places = self.weights
        found = self.model.contrasts(self.fitted.stats, down, across)
        _, error, scale, df = (x[places] for x in found)
        return Errors(
            error, scale, df, np.where(is_whole(df), NullLaw.EXACT, NullLaw.SATTERTHWAITE)
        )

    def test(self, fitted: Fitted) -> Inference:
        builders = {
            f"no effect of {self.cells.rows.name}": operator.methodcaller("row_test"),
            f"no effect of {self.cells.columns.name}": operator.methodcaller("column_test"),
            "no interaction": operator.methodcaller("interaction_test"),
        }

        def general(name: str) -> Outcome | Skipped:
            return self.reduction_test(name, builders[name](self.model))

        tests = [self.hypothesis(*x, general, ["chi-square"]) for x in builders.items()]
        done = [x.name for x in tests if self.complete and isinstance(x, Outcome)]
        ratios = f_ratios({name: builders[name](self.model) for name in done}, fitted.stats)
        return Inference(tests=tests, conclusion=_conclusion(tests, self.options), sections=ratios)

    def describe(self, fitted: Fitted) -> Description:
        (table, response, rows, columns, labels, values), model = self.cells, self.model
        mean, extras = fitted.fit.params.mean, {}
        sections = [
            Section("means", "Fitted means", labelled(mean, rows.levels, labels, rows.name))
        ]
        if self.complete:
            sections.append(_anova(self.cells, model, fitted.stats))
            extras["unbiased_cov"] = np.asarray(model.unbiased_cov(fitted.stats))
        return Description(
            name="twoway",
            title="Two-way layout with a free covariance",
            design={
                "response": response,
                "row": rows.name,
                "rows": model.rows,
                "subjects": model.subjects,
                "replicates": model.replicates,
                "column": columns.name,
                "columns": list(columns.levels),
                "mean": model.mean,
            },
            observations=int(np.isfinite(values).sum()),
            parameters=_parameters(model),
            components=self.fitted_components(fitted),
            sections=sections,
            notes=[*table.notes, *([] if self.complete else self._on_missing_values())],
            panels=[
                functools.partial(
                    plots.curves,
                    columns.levels,
                    values,
                    rows.codes,
                    dict(zip(rows.levels, mean, strict=True)),
                    xlabel=columns.name,
                    ylabel=response,
                ),
            ],
            residuals=Residuals(values - mean[rows.codes], mean[rows.codes], labels, [rows]),
            extras=extras,
        )

    def _on_missing_values(self) -> list[str]:
        seen = np.isfinite(self.data)
        notes = missing.notes(int((~seen).sum()), int(seen.sum()))
        whole, pooled = seen.all(1), self.model.mean in ("no_row", "neither")
        shifts = 1 if pooled else len(set(self.cells.rows.codes[whole]))
        if whole.any() and whole.sum() < self.model.columns + shifts:
            notes.append(
                f"With only {counted(whole.sum(), 'complete subject')}, the likelihood grows "
                "without limit towards a singular covariance, and this fit is a local maximum. "
                "Treat it with care, or use the profile model, whose covariance is simpler."
            )
        elif whole.sum() < _FEW_COMPLETE and not self.options.draws:
            notes.append(
                "With few complete subjects the F tests reject too often: with 8 of 16, a 5% test "
                "rejects 6% to 10% of the time. Set draws (--draws) for a bootstrap."
            )
        return notes


def _parameters(model: TwoWay) -> int:
    free, shaped = model.split
    return free * model.columns + shaped + model.columns * (model.columns + 1) // 2


def _effects(cells: Cells, model: TwoWay) -> tuple[list[str], Weights]:
    """The grand mean, and each row and column against the first, averaged over the other."""
    shares, evenly = model.sizes / model.subjects, np.full(model.columns, 1 / model.columns)
    down, across = (np.eye(size)[1:] - np.eye(size)[0] for size in (model.rows, model.columns))
    terms = {"mean": (0, 0)}
    for axis, (name, _, levels) in enumerate((cells.rows, cells.columns)):
        if model.mean not in (("no_row", "no_column")[axis], "neither"):
            for index, level in enumerate(levels[1:], 1):
                terms[f"{name}: {level} - {levels[0]}"] = (index, 0) if axis == 0 else (0, index)
    places = tuple(np.transpose(list(terms.values())))
    return list(terms), Weights(np.vstack([shares, down]), np.vstack([evenly, across]), places)


def _conclusion(tests: Sequence[Outcome | Skipped], options: Options) -> str:
    interaction = tests[-1]
    if isinstance(interaction, Skipped):
        return ""
    if interaction.pvalue > options.test_level:
        return "The first two tests assume that there is no interaction."
    return (
        "The first two tests assume that there is no interaction, which the third rejects: "
        "prefer the saturated mean."
    )


def _anova(cells: Cells, model: TwoWay, stats: TwoWayStats) -> Section:
    sizes, (means, within) = model.sizes, stats
    deviations = means - sizes @ means.mean(1) / model.subjects
    down, across = deviations.mean(1), sizes @ deviations / model.subjects
    frame = pd.DataFrame(
        {
            "source": [cells.rows.name, cells.columns.name, "interaction", "error"],
            "df": [
                model.rows - 1,
                model.columns - 1,
                (model.rows - 1) * (model.columns - 1),
                model.error_df * model.columns,
            ],
            "sum of squares": [
                model.columns * sizes @ down**2,
                model.subjects * across @ across,
                (sizes @ (deviations - down[:, None] - across) ** 2).sum(),
                within.trace(),
            ],
        }
    )
    frame = frame[frame.df > 0].reset_index(drop=True)
    frame["mean square"] = frame["sum of squares"] / frame.df
    note = "For comparison only: ratios of these mean squares do not have the F law."
    return Section("anova", "Analysis of variance that ignores the correlation", frame, note)
