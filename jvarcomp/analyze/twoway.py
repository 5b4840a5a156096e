"""The front end of the two-way layout."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze import intervals, plots
from jvarcomp.analyze.degenerate import require_fit, require_values
from jvarcomp.analyze.description import Component, Description, Section, fixed_effects, labelled
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.outcomes import Outcome, Skipped, run_tests
from jvarcomp.analyze.ratios import f_ratios, with_limits
from jvarcomp.analyze.reading import Factor, InputError, Table, per_subject, repeated_measures
from jvarcomp.analyze.reading.errors import listing
from jvarcomp.analyze.result import Result
from jvarcomp.models.twoway import TwoWay, TwoWayStats


class Layout(NamedTuple):
    """The subjects sorted by row: `values` is (subjects, columns), and `rows` has their codes.

    `labels` name the columns where nothing else says what they are: "hour 8", not "8".
    """

    table: Table
    response: str
    rows: Factor
    columns: Factor
    labels: list[str]
    values: np.ndarray


@analysis
def twoway(
    data: Any,
    response: str | Sequence[str],
    subject: str | None = None,
    row: str | None = None,
    column: str | None = None,
    *,
    mean: str = "additive",
    options: Options,
) -> Result:
    """Test row and column effects, where the columns are correlated measures of one subject.

    Args:
        data: a data frame, a file's path or an example's name.
        response: the column of measurements or, in a wide table, a column for each occasion.
        subject: the column of subjects. A wide table may have none.
        row: the column of groups of subjects. Without one, all are in one group.
        column: the column of occasions. Leave it out for a wide table.
        mean: the model to report: "additive", "saturated", "no_row", "no_column" or "neither".
            The tests are the same whichever it is.
    """
    layout = _read(data, names(response), subject, row, column, options)
    sizes = tuple(np.bincount(layout.rows.codes).tolist())
    kind = str(mean).lower().replace("-", "_")
    model = TwoWay(len(sizes), sizes, layout.values.shape[1], kind, method=options.method)
    return Result(_describe(layout, model, options), options)


def _read(
    data: Any,
    response: list[str],
    subject: str | None,
    row: str | None,
    column: str | None,
    options: Options,
) -> Layout:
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
    subject, column = (None if x is None else str(x) for x in (subject, column))
    subjects, columns, _, values = repeated_measures(table, response, subject, column, False)
    if row is None:
        rows = Factor("group", np.zeros(len(subjects.levels), int), ("all",))
    else:
        rows = per_subject(table, subjects, table.labels(str(row)), table.name(str(row)))
    bare = [column is not None and not any(map(str.isalpha, x)) for x in columns.levels]
    labels = [f"{columns.name} {x}" if all(bare) else x for x in columns.levels]
    name = "value" if column is None else table.name(response[0])
    require_values(values[..., 0], labels)
    order = np.argsort(rows.codes, kind="stable")
    rows = rows._replace(codes=rows.codes[order])
    return Layout(table, name, rows, columns, labels, values[order, :, 0])


def _describe(layout: Layout, model: TwoWay, options: Options) -> Description:
    table, response, rows, columns, labels, values = layout
    stats = jax.device_get(model.reduce(values))
    fit = jax.device_get(model.fit(stats))
    require_fit(
        fit, values - values[np.searchsorted(rows.codes, rows.codes)], labels, "within rows"
    )
    mean, cov = fit.params
    builders = {
        f"no effect of {rows.name}": model.row_test,
        f"no effect of {columns.name}": model.column_test,
        "no interaction": model.interaction_test,
    }
    tests = run_tests(builders, stats, options, ["chi-square"])
    done = {test.name: builders[test.name]() for test in tests if isinstance(test, Outcome)}
    fitted = mean[rows.codes]
    # The scatter that is Wishart under this mean. Without row effects it includes the rows'.
    pooled = stats.within
    if model.pooled_df > model.error_df:
        pooled = model.subjects * np.cov(values.T, bias=True).reshape(pooled.shape)
    return Description(
        name="twoway",
        title="Two-way layout with a free covariance",
        model=model,
        stats=stats,
        fit=fit,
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
        observations=values.size,
        parameters=_parameters(model),
        components=[Component("residual", cov, labels)],
        intervals=intervals.from_strata([(pooled, model.pooled_df)], lambda x: [x], options),
        fixed=_effects(layout, model, stats, options),
        tests=tests,
        conclusion=_conclusion(tests, options),
        sections=[
            *f_ratios(done, stats),
            Section("means", "Fitted means", labelled(mean, rows.levels, labels, rows.name)),
            _anova(layout, model, stats),
        ],
        notes=table.notes,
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
            functools.partial(plots.residual_quantiles, values - fitted, labels),
            functools.partial(plots.residual_spread, fitted, values - fitted, labels),
        ],
        extras={"unbiased_cov": np.asarray(model.unbiased_cov(stats))},
    )


def _parameters(model: TwoWay) -> int:
    free, shaped = model.split
    return free * model.columns + shaped + model.columns * (model.columns + 1) // 2


def _effects(layout: Layout, model: TwoWay, stats: TwoWayStats, options: Options) -> pd.DataFrame:
    """The grand mean, and each row and column against the first, averaged over the other."""
    shares, evenly = model.sizes / model.subjects, np.full(model.columns, 1 / model.columns)
    down, across = (np.eye(size)[1:] - np.eye(size)[0] for size in stats.means.shape)
    found = jax.device_get(
        model.contrasts(stats, np.vstack([shares, down]), np.vstack([evenly, across]))
    )
    terms = {"mean": (0, 0)}
    for axis, (name, _, levels) in enumerate((layout.rows, layout.columns)):
        if model.mean not in (("no_row", "no_column")[axis], "neither"):
            for index, level in enumerate(levels[1:], 1):
                terms[f"{name}: {level} - {levels[0]}"] = (index, 0) if axis == 0 else (0, index)
    estimate, error, scale, df = (x[*np.transpose(list(terms.values()))] for x in found)
    fixed = fixed_effects(list(terms), [layout.response], estimate, error)
    return with_limits(fixed, scale, df, options)


def _conclusion(tests: Sequence[Outcome | Skipped], options: Options) -> str:
    interaction = tests[-1]
    if isinstance(interaction, Skipped):
        return ""
    if interaction.pvalue > 1 - options.confidence_level:
        return "The first two tests assume that there is no interaction."
    return (
        "The first two tests assume that there is no interaction, which the third rejects: "
        "prefer the saturated mean."
    )


def _anova(layout: Layout, model: TwoWay, stats: TwoWayStats) -> Section:
    sizes, (means, within) = model.sizes, stats
    deviations = means - sizes @ means.mean(1) / model.subjects
    down, across = deviations.mean(1), sizes @ deviations / model.subjects
    frame = pd.DataFrame(
        {
            "source": [layout.rows.name, layout.columns.name, "interaction", "error"],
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
