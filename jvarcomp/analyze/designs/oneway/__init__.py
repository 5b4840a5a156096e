"""The front end of the one-way model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jvarcomp.inference import intervals
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.designs.oneway import ranks
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.report.description import (
    Component,
    Derived,
    Description,
    Panel,
    fixed_effects,
    labelled,
    share,
    variances,
)
from jvarcomp.analyze.options import Options, analysis, names
from jvarcomp.analyze.reading import Factor, InputError
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.report.result import Result
from jvarcomp.core import checks
from jvarcomp.core.contract import Fit
from jvarcomp.models.oneway import OneWay, OneWayStats


class Rows(NamedTuple):
    """The rows that have a value, in order of their groups. `values` is (rows, responses)."""

    responses: list[str]
    groups: Factor
    values: np.ndarray
    absent: int
    notes: list[str]

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups.codes)


class Fitted(NamedTuple):
    """What depends on whether the design is balanced."""

    model: Any
    stats: Any
    fit: Fit
    effects: np.ndarray
    mean_cov: np.ndarray
    intervals: intervals.Intervals | None
    relations: np.ndarray | None
    roots: np.ndarray | None = None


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

    Groups may differ in size, and values may be missing.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each replicate.
        response: the column or columns of measurements.
        group: the column of labels. Without one each row is a group, which with spherical
            errors is probabilistic PCA.
        rank: a bound on the rank of the groups' covariance.
        errors: "free", or "spherical" for uncorrelated errors with one variance.
        mean_of: give the reliability of a mean of this many. By default, of an average group.
    """
    if mean_of is not None:
        mean_of = checks.count("the size of the mean (mean_of)", mean_of, 1)
    rows = _read(data, names(response), group, options)
    sizes = rows.sizes
    shape = len(sizes), sizes.max(), len(rows.responses)
    layout = OneWay(*shape, rank=rank, errors=errors, method=options.method)
    complete = sizes.min() == sizes.max() and not np.isnan(rows.values).any()
    fitted = (_balanced if complete else _unbalanced)(layout, rows, options)
    return Result(_describe(layout, rows, fitted, mean_of, options), options)


def _read(data: Any, response: list[str], group: str | None, options: Options) -> Rows:
    if not response:
        raise InputError("No response is named. Name at least one column of measurements.")
    table = options.read(data, [*response, group])
    responses = [table.name(column) for column in response]
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    for index in np.flatnonzero(np.nanmin(values, 0) == np.nanmax(values, 0)):
        raise InputError(f"Column {quote(responses[index])} is constant. Leave it out.")
    if group is None:
        groups = Factor("row", np.arange(len(table)), tuple(map(str, range(1, len(table) + 1))))
    else:
        groups = table.labels(str(group))
    kept = np.flatnonzero(~np.isnan(values).all(1))
    kept = kept[np.argsort(groups.codes[kept], kind="stable")]
    seen = np.bincount(groups.codes[kept], minlength=len(groups.levels)) > 0
    levels: Any = np.array(groups.levels, object)
    if not seen.all():
        table.note(f"In {quote(groups.name)}, there are no values for {listing(levels[~seen])}.")
    if seen.sum() < 2:
        raise InputError(
            f"All values have the same {quote(groups.name)}. Give at least two groups."
        )
    groups = Factor(groups.name, (np.cumsum(seen) - 1)[groups.codes[kept]], tuple(levels[seen]))
    return Rows(responses, groups, values[kept], int(np.isnan(values).sum()), table.notes)


def _balanced(model: OneWay, rows: Rows, options: Options) -> Fitted:
    data: Any = rows.values.reshape(model.groups, model.replicates, -1)
    stats = model.reduce(data)
    fit = _fit(model, stats, rows)
    _, effect_cov, error_cov = fit.params
    reduced = 0 < fit.rank < model.responses
    return Fitted(
        model,
        stats,
        fit,
        np.asarray(model.predict(fit.params, data)),
        (effect_cov + error_cov / model.replicates) / model.groups,
        strata_intervals(model, stats, options),
        np.asarray(model.relations(stats))[fit.rank :] if reduced else None,
        np.asarray(model.roots(stats))[: model.groups - 1],
    )


def _unbalanced(layout: OneWay, rows: Rows, options: Options) -> Fitted:
    from jvarcomp.analyze.pipeline import missing  # Balanced data need not wait for this import.

    # Indices, and not a mask: one large group must not pad all the others.
    row, response = np.nonzero(~np.isnan(rows.values))
    data: Any = rows.values[row, response]
    group = rows.groups.codes[row]
    observed = group, row - (np.cumsum(rows.sizes) - rows.sizes)[group], response
    model = missing.incomplete(layout, observed, rows.responses, {"effect_cov": rows.groups.name})
    stats = model.reduce(data)
    fit = _fit(model, stats, rows)
    repeated, reduced = layout.replicates > 1, 0 < fit.rank < layout.responses
    return Fitted(
        model,
        stats,
        fit,
        np.asarray(model.predict(fit.params, data)),
        np.asarray(model.mean_covariance(fit.params)),
        missing.intervals(model, stats, fit, lambda x: x[1:], options) if repeated else None,
        ranks.null_space(fit.params, int(fit.rank)) if reduced else None,
    )


def _fit(model: Any, stats: Any, rows: Rows) -> Fit:
    fit, repeated = jax.device_get(model.fit(stats)), rows.sizes.max() > 1
    codes, values = rows.groups.codes * repeated, rows.values
    # Each group's origin is a complete row if it has one, so that linear relations survive.
    origins, seen = np.zeros((len(rows.sizes), values.shape[1])), ~np.isnan(values)
    origins[codes[seen.nonzero()[0]], seen.nonzero()[1]] = values[seen]
    origins[codes[seen.all(1)]] = values[seen.all(1)]
    where = "within groups" if repeated else "over the rows"
    require_fit(fit, values - origins[codes], rows.responses, where)
    return fit


def _describe(
    layout: OneWay, rows: Rows, fitted: Fitted, mean_of: int | None, options: Options
) -> Description:
    responses, group, sizes = rows.responses, rows.groups.name, rows.sizes
    (mean, effect_cov, error_cov), rank = fitted.fit.params, int(fitted.fit.rank)
    choice = ranks.choose(fitted.model, fitted.stats, sizes.mean(), rank, group, options)
    equal, observations = sizes.min() == sizes.max(), int(np.isfinite(rows.values).sum())
    notes = list(rows.notes)
    if rows.absent or not equal:
        from jvarcomp.analyze.pipeline import missing

        notes += missing.notes(rows.absent, observations, "Groups differ in size." * (not equal))
    design = {"responses": responses, "group": group, "groups": layout.groups}
    design["replicates"] = layout.replicates if equal else f"{sizes.min()} to {sizes.max()}"
    design |= {"errors": layout.errors} if layout.responses > 1 else {}
    design |= {} if layout.rank is None else {"rank bound": layout.rank}
    return Description(
        name="oneway",
        title="One-way variance components",
        model=fitted.model,
        stats=fitted.stats,
        fit=fitted.fit,
        design=design,
        observations=observations,
        components=[
            Component(group, effect_cov, responses),
            Component("residual", error_cov, responses),
        ],
        intervals=fitted.intervals,
        derived=_reliabilities(mean_of or round(sizes.mean()), responses)
        if mean_of or layout.replicates > 1
        else [],
        fixed=fixed_effects(["mean"], responses, mean, np.sqrt(variances(fitted.mean_cov))),
        predicted={group: labelled(fitted.effects, rows.groups.levels, responses, group)},
        tests=choice.tests,
        conclusion=choice.conclusion,
        sections=[] if fitted.relations is None else [ranks.relations(fitted.relations, responses)],
        boundary=ranks.boundary(group, rank, layout.responses),
        notes=notes,
        panels=_panels(layout, rows, fitted, options),
        extras={"rank": rank, "rank_chosen": choice.rank, "roots": fitted.roots},
    )


def _panels(layout: OneWay, rows: Rows, fitted: Fitted, options: Options) -> list[Panel]:
    responses, (group, codes, levels), values = rows[:3]
    means = fitted.fit.params.mean + fitted.effects
    if fitted.roots is not None and layout.responses > 1:
        null = functools.partial(ranks.null_roots, layout, len(fitted.roots), options)
        first = functools.partial(plots.roots, fitted.roots, null, options.confidence_level)
    else:
        data = codes, values[:, 0], dict(zip(levels, means[:, 0], strict=True))
        first = functools.partial(plots.groups, *data, xlabel=group, ylabel=responses[0])
    residuals = values - means[codes]
    return [
        first,
        functools.partial(plots.residual_quantiles, residuals, responses),
        functools.partial(plots.residual_spread, means[codes], residuals, responses),
    ]


def strata_intervals(
    model: OneWay, stats: OneWayStats, options: Options
) -> intervals.Intervals | None:
    """From the strata between and within groups. With one replicate there is only one."""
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
        return share(effect, effect, error / size)

    sizes = {f"reliability of a mean of {size}": size} if size > 1 else {}
    return [
        Derived(name, functools.partial(reliability, size), responses)
        for name, size in ({"intraclass correlation": 1} | sizes).items()
    ]
