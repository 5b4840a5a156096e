"""The front end of the two-way layout."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.inference import intervals
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.report.description import Component, Description, Section, fixed_effects, labelled
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.pipeline.hypotheses import Outcome, Skipped, run_tests
from jvarcomp.analyze.pipeline.fixed_effects import f_ratios, with_limits
from jvarcomp.analyze.reading import Factor, InputError, Table, per_subject, repeated_measures
from jvarcomp.analyze.reading.errors import counted, listing, quote
from jvarcomp.analyze.report.result import Result
from jvarcomp.core.contract import Fit, Status
from jvarcomp.models.twoway import TwoWay, TwoWayStats
from jvarcomp.models.twoway.estimates import Contrasts


class Layout(NamedTuple):
    """The subjects sorted by row: `values` is (subjects, columns), and `rows` has their codes.

    `labels` name the columns where nothing else says what they are: "hour 8", not "8".
    """

    table: Table
    response: str
    rows: Factor
    columns: Factor
    labels: list[str]
    values: Any


class Fitted(NamedTuple):
    """What the complete and the incomplete likelihood each give the report.

    `contrasts(rows, columns)` is `TwoWay.contrasts` for these data.
    """

    model: Any
    stats: Any
    fit: Fit
    contrasts: Callable[[np.ndarray, np.ndarray], Contrasts]
    intervals: intervals.Intervals | None
    notes: Sequence[str] = ()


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

    Groups may differ in size, and subjects may miss occasions.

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
    fitted = (_incomplete if np.isnan(layout.values).any() else _complete)(layout, model, options)
    return Result(_describe(layout, model, fitted, options), options)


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
    seen = np.isfinite(values).any((1, 2))
    if not seen.all():
        empty = [subjects.levels[i] for i in np.flatnonzero(~seen)]
        table.note(f"Left out {counted(len(empty), 'subject')} with no values: {listing(empty)}.")
    order = np.flatnonzero(seen)[np.argsort(rows.codes[seen], kind="stable")]
    return Layout(table, name, rows.take(order), columns, labels, values[order, :, 0])


def _complete(layout: Layout, model: TwoWay, options: Options) -> Fitted:
    stats = jax.device_get(model.reduce(layout.values))
    fit = _fit(layout, model, stats)
    # The scatter that is Wishart under this mean. Without row effects it includes the rows'.
    pooled = stats.within
    if model.pooled_df > model.error_df:
        pooled = model.subjects * np.cov(layout.values.T, bias=True)
    limits = intervals.from_strata([(pooled, model.pooled_df)], lambda x: [x], options)
    return Fitted(model, stats, fit, functools.partial(model.contrasts, stats), limits)


def _incomplete(layout: Layout, complete: TwoWay, options: Options) -> Fitted:
    from jvarcomp.analyze.pipeline import missing  # Complete data need not wait for this import.

    seen, (_, _, rows, _, labels, values) = np.isfinite(layout.values), layout
    counts = np.add.reduceat(seen, np.cumsum(complete.sizes) - complete.sizes)
    for row, column in np.argwhere(counts == 0)[: int(complete.mean == "saturated")]:
        raise InputError(
            f"No subject with {quote(rows.name)} = {quote(rows.levels[row])} has a value for "
            f"{quote(labels[column])}, so that mean cannot be estimated. Use the additive mean."
        )
    model = missing.incomplete(complete, seen, labels, noun="occasion")
    stats = model.reduce(values)
    fit = _fit(layout, model, stats)
    covariance = np.asarray(model.mean_covariance(fit.params)).reshape(counts.shape * 2)

    def contrasts(down: np.ndarray, across: np.ndarray) -> Contrasts:
        squares = np.einsum(
            "ai,bj,ijkl,ak,bl->ab", down, across, covariance, down, across, optimize=True
        )
        error, df = np.sqrt(squares.clip(0)), np.full(squares.shape, complete.pooled_df)
        return Contrasts(down @ fit.params.mean @ across.T, error, error, df)

    notes = [
        *missing.notes(int((~seen).sum()), int(seen.sum())),
        "The fixed effects' standard errors take the covariance as known, so with few subjects "
        "their intervals are too narrow. Trust the tests.",
    ]
    whole = seen.all(1)
    shifts = len(set(rows.codes[whole])) if complete.mean not in ("no_row", "neither") else 1
    if whole.any() and whole.sum() < len(labels) + shifts:
        notes.append(
            f"With only {counted(whole.sum(), 'complete subject')}, the likelihood grows without "
            "limit towards a singular covariance, and this fit is a local maximum. Treat it with "
            "care, or use the profile model, whose covariance has fewer parameters."
        )
    limits = missing.intervals(model, stats, fit, lambda params: params[1:], options)
    return Fitted(model, stats, fit, contrasts, limits, notes)


def _fit(layout: Layout, model: Any, stats: Any) -> Fit:
    fit, values = jax.device_get(model.fit(stats)), layout.values
    if fit.status == Status.DEGENERATE:
        firsts = pd.DataFrame(values).groupby(layout.rows.codes).transform("first").to_numpy()
        require_fit(fit, values - firsts, layout.labels, "within groups")
    return fit


def _describe(layout: Layout, design: TwoWay, fitted: Fitted, options: Options) -> Description:
    table, response, rows, columns, labels, values = layout
    model, stats, fit, contrasts, limits, notes = fitted
    mean, cov = fit.params
    builders = {
        f"no effect of {rows.name}": model.row_test,
        f"no effect of {columns.name}": model.column_test,
        "no interaction": model.interaction_test,
    }
    tests = run_tests(builders, stats, options, ["chi-square"])
    sections = [Section("means", "Fitted means", labelled(mean, rows.levels, labels, rows.name))]
    extras, expected = {}, mean[rows.codes]
    if model is design:
        done = {test.name: builders[test.name]() for test in tests if isinstance(test, Outcome)}
        sections = [*f_ratios(done, stats), *sections, _anova(layout, design, stats)]
        extras["unbiased_cov"] = np.asarray(design.unbiased_cov(stats))
    return Description(
        name="twoway",
        title="Two-way layout with a free covariance",
        model=model,
        stats=stats,
        fit=fit,
        design={
            "response": response,
            "row": rows.name,
            "rows": design.rows,
            "subjects": design.subjects,
            "replicates": design.replicates,
            "column": columns.name,
            "columns": list(columns.levels),
            "mean": design.mean,
        },
        observations=int(np.isfinite(values).sum()),
        parameters=_parameters(design),
        components=[Component("residual", cov, labels)],
        intervals=limits,
        fixed=_effects(layout, design, contrasts, options),
        tests=tests,
        conclusion=_conclusion(tests, options),
        sections=sections,
        notes=[*table.notes, *notes],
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
            functools.partial(plots.residual_quantiles, values - expected, labels),
            functools.partial(plots.residual_spread, expected, values - expected, labels),
        ],
        extras=extras,
    )


def _parameters(model: TwoWay) -> int:
    free, shaped = model.split
    return free * model.columns + shaped + model.columns * (model.columns + 1) // 2


def _effects(layout: Layout, model: TwoWay, contrasts: Callable, options: Options) -> pd.DataFrame:
    """The grand mean, and each row and column against the first, averaged over the other."""
    shares, evenly = model.sizes / model.subjects, np.full(model.columns, 1 / model.columns)
    down, across = (np.eye(size)[1:] - np.eye(size)[0] for size in (model.rows, model.columns))
    found = jax.device_get(contrasts(np.vstack([shares, down]), np.vstack([evenly, across])))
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
