"""The front end of the one-way model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.analyze import intervals, plots
from jvarcomp.analyze.degenerate import require_fit, require_values
from jvarcomp.analyze.description import (
    Component,
    Derived,
    Description,
    Section,
    fixed_effects,
    labelled,
    variances,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.outcomes import Outcome, Skipped, run_test
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import counted, quote
from jvarcomp.analyze.result import Result
from jvarcomp.contract import Fit
from jvarcomp.models.oneway import OneWay, OneWayParams, OneWayStats
from jvarcomp.montecarlo.simulate import simulate

_ENVELOPE_DRAWS = 4000


class Layout(NamedTuple):
    """The rows as read: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    groups: Factor
    values: np.ndarray


@analysis
def oneway(
    data: Any,
    response: str | Sequence[str],
    group: str | None = None,
    *,
    rank: int | None = None,
    errors: str = "free",
    mean_of: int | None = None,
    options: Options,
) -> Result:
    """Split the covariance of the responses between and within groups, and test its rank.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each replicate.
        response: the column or columns of measurements.
        group: the column of labels. Without one each row is a group, which with spherical
            errors is probabilistic PCA.
        rank: a bound on the rank of the groups' covariance.
        errors: "free", or "spherical" for uncorrelated errors with one variance.
        mean_of: give the reliability of a mean of this many. By default, of a group's replicates.
    """
    layout = read(data, names(response), group, options)
    values = balanced(layout)
    model = OneWay(*values.shape, rank=rank, errors=errors, method=options.method)
    stats = model.reduce(values)
    fit = model.fit(stats)
    return Result(describe(layout, values, model, stats, fit, mean_of, options), options)


def read(data: Any, response: list[str], group: str | None, options: Options) -> Layout:
    if not response:
        raise InputError("No response is named. Name at least one column of measurements.")
    table = options.read(data, [*response, group])
    responses = [table.name(column) for column in response]
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    if group is None:
        groups = Factor("row", np.arange(len(table)), tuple(map(str, range(1, len(table) + 1))))
    else:
        groups = table.labels(str(group))
    if len(groups.levels) < 2:
        raise InputError(f"All rows have the same {quote(groups.name)}. Give at least two groups.")
    return Layout(table, responses, groups, values)


def balanced(layout: Layout) -> np.ndarray:
    """The values as (groups, replicates, responses). Anything else is refused, and only here."""
    table, responses, groups, values = layout
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(
            f"Column {quote(responses[column])} has no value on {table.place(row)}. This "
            "analysis needs complete data: fill it in, or leave out that column or its group."
        )
    sizes = np.bincount(groups.codes)
    if sizes.min() < sizes.max():
        few, many = (quote(groups.levels[i]) for i in (sizes.argmin(), sizes.argmax()))
        raise InputError(
            f"In column {quote(groups.name)}, {few} has {counted(sizes.min(), 'row')} and {many} "
            f"has {sizes.max():,}. This analysis needs groups of equal size: check the labels."
        )
    return values[np.argsort(groups.codes, kind="stable")].reshape(len(sizes), sizes[0], -1)


def describe(
    layout: Layout,
    values: np.ndarray,
    model: OneWay,
    stats: OneWayStats,
    fit: Fit,
    mean_of: int | None,
    options: Options,
) -> Description:
    responses, group, size = layout.responses, layout.groups.name, model.replicates
    within = values - values[:, :1] if size > 1 else values - values[:1]
    require_fit(fit, within, responses, "within groups" if size > 1 else "over the rows")
    mean, effect_cov, error_cov = jax.device_get(fit.params)
    effects = np.asarray(model.predict(fit.params, values))
    residuals = values - mean - effects[:, None]
    mean_error = np.sqrt(variances(effect_cov + error_cov / size) / model.groups)
    tests, chosen, conclusion = rank_tests(model, stats, options)
    roots = np.asarray(model.roots(stats))[: model.groups - 1]
    null = functools.partial(_null_roots, model, len(roots), options)
    return Description(
        name="oneway",
        title="One-way variance components",
        model=model,
        stats=stats,
        fit=fit,
        design={
            "responses": responses,
            "group": group,
            "groups": model.groups,
            "replicates": size,
            "errors": model.errors,
        }
        | ({} if model.rank is None else {"rank bound": model.rank}),
        observations=values.size,
        components=[
            Component(group, effect_cov, responses),
            Component("residual", error_cov, responses),
        ],
        intervals=_intervals(model, stats, options),
        derived=_reliabilities(size if mean_of is None else mean_of, responses),
        fixed=fixed_effects(["mean"], responses, mean, mean_error),
        predicted={group: labelled(effects, layout.groups.levels, responses, group)},
        tests=tests,
        conclusion=conclusion,
        sections=_relations(model, stats, int(fit.rank), responses),
        boundary=_boundary(group, int(fit.rank), model.responses),
        notes=layout.table.notes,
        panels=[
            functools.partial(plots.roots, roots, null, options.confidence_level),
            functools.partial(plots.residual_quantiles, residuals, responses),
            functools.partial(plots.residual_spread, mean + effects[:, None], residuals, responses),
        ],
        extras={"rank": int(fit.rank), "rank_chosen": chosen, "roots": roots},
    )


def rank_tests(
    model: OneWay, stats: OneWayStats, options: Options
) -> tuple[list[Outcome | Skipped], int | None, str]:
    """Test ranks 0, 1, ... until one stands. Also the rank so chosen, and a sentence on it."""
    free = model.replace(rank=None)
    level, most = 1 - options.confidence_level, free.largest_rank
    tests: list[Outcome | Skipped] = []
    for rank in range(most):
        build = functools.partial(free.rank_test, rank)
        tests.append(run_test(f"rank {rank} against rank {most}", build, stats, options, ["limit"]))
        if isinstance(last := tests[-1], Skipped):
            return tests, rank, f"Rank chosen: {rank}, the most that {model.groups} groups show."
        if last.pvalue > level:
            return tests, rank, f"Rank chosen: {rank}, the first not rejected at {level:.3g}."
    if not tests:
        reason = "With one replicate it needs at least 2 responses and 3 groups."
        return [Skipped("the rank", reason)], None, ""
    return tests, most, f"Rank chosen: {most}, as every lower rank is rejected at {level:.3g}."


def _intervals(model: OneWay, stats: OneWayStats, options: Options) -> intervals.Intervals | None:
    if model.replicates == 1:
        return None
    within, df = np.asarray(stats.within), model.error_df
    spherical = model.errors == "spherical"

    def components(outer: np.ndarray, inner: np.ndarray) -> list[np.ndarray]:
        noise = inner * np.eye(model.responses) if spherical else inner
        return [(outer - noise) / model.replicates, noise]

    inner = (within.trace(), df * model.responses) if spherical else (within, df)
    return intervals.from_strata([(stats.between, model.groups - 1), inner], components, options)


def _reliabilities(size: int, responses: list[str]) -> list[Derived]:
    def reliability(size: int, effect: np.ndarray, error: np.ndarray) -> np.ndarray:
        return variances(effect) / (variances(effect) + variances(error) / size)

    sizes = {f"reliability of a mean of {size}": size} if size > 1 else {}
    return [
        Derived(name, functools.partial(reliability, size), responses)
        for name, size in ({"intraclass correlation": 1} | sizes).items()
    ]


def _relations(model: OneWay, stats: OneWayStats, rank: int, responses: list[str]) -> list[Section]:
    if not 0 < rank < model.responses:
        return []
    rows = np.asarray(model.relations(stats))[rank:]
    frame = labelled(rows, [str(i + 1) for i in range(len(rows))], responses, "relation")
    note = "Each combination of responses has no group effect, and unit mean square error."
    return [Section("relations", "Structural relations", frame, note)]


def _boundary(group: str, rank: int, responses: int) -> str:
    if rank == 0:
        return (
            f"The estimate is on the boundary: the levels of {group} differ no more than the "
            "errors alone explain, so their variance is zero."
        )
    return (
        f"The estimate is on the boundary: the effects of {group} vary in only {rank} of "
        f"{responses} directions, and in the others the errors explain all the variation."
    )


def _null_roots(model: OneWay, count: int, options: Options) -> np.ndarray:
    size = model.responses
    params = OneWayParams(np.zeros(size), np.zeros((size, size)), np.eye(size))
    draws = simulate(options.key(1), model, params, model.roots, _ENVELOPE_DRAWS)
    return np.asarray(draws)[:, :count]
