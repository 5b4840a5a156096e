"""The front end of the multi-way model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze import intervals, plots
from jvarcomp.analyze.crossing import Crossing, possible_names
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
from jvarcomp.analyze.outcomes import Outcome, Skipped, run_test, run_tests
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.result import Result
from jvarcomp.contract import Fit, Model, Status
from jvarcomp.models.multiway import terms
from jvarcomp.models.multiway.model import MultiWay, MultiWayStats

_MOST_PANELS, _MOST_TICKS, _MOST_POINTS = 3, 26, 500


class Study(NamedTuple):
    """The rows as read: `values` is (rows, responses)."""

    table: Table
    responses: list[str]
    crossing: Crossing
    values: np.ndarray


class Analysis(NamedTuple):
    """What fitting gives the report. `effects` and `errors` are (levels, responses) by term."""

    model: Model
    stats: Any
    fit: Fit
    mean_errors: np.ndarray
    effects: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    intervals: intervals.Intervals | None
    tests: list[Outcome | Skipped]
    conclusion: str = ""
    sections: Sequence[Section] = ()


@analysis
def multiway(
    data: Any,
    response: str | Sequence[str],
    random: str | Sequence[str],
    fixed: str | Sequence[str] = (),
    *,
    part: str | Sequence[str] = (),
    options: Options,
) -> Result:
    """Split the covariance of the responses among crossed and nested factors, and test each.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each measurement.
        response: the column or columns of measurements.
        random, fixed: terms, written `a`, `a:b`, `a/b` or `a*b`. Rows that agree on all
            their factors are replicates.
        part: in a study of a measuring system, the factor whose levels are the things measured.
            Their variance is then not counted in the reproducibility.
    """
    study = _read(data, names(response), names(random), names(fixed), options)
    _, responses, crossing, _ = study
    derived = _precision(study, names(part))
    random, fixed = list(crossing.random.values()), list(crossing.fixed.values())
    model = MultiWay(crossing.sizes, random, fixed, len(responses), method=options.method)
    return Result(
        _describe(study, model, _balanced(study, model, options), derived, options), options
    )


def _read(
    data: Any, response: list[str], random: list[str], fixed: list[str], options: Options
) -> Study:
    if not response:
        raise InputError("No response is named. Name at least one column of measurements.")
    table = options.read(data, response, hints=possible_names(random + fixed))
    responses = [table.name(column) for column in response]
    crossing = Crossing(table, random, fixed)
    for name in set(responses) & set(crossing.factors):
        raise InputError(f"Column {quote(name)} is named twice. Give each column one role.")
    values = np.column_stack([table.numbers(name) for name in responses])
    require_values(values, responses)
    return Study(table, responses, crossing, values)


def _balanced(study: Study, model: MultiWay, options: Options) -> Analysis:
    crossing, layout = study.crossing, model.layout
    if not crossing.is_complete or np.isnan(study.values).any():
        raise InputError("The layout is not balanced.")
    data = crossing.arrange(study.values)
    stats = model.reduce(data)
    fit = model.fit(stats)
    _require_variation(model, stats, fit, data, study.responses)
    matrices = np.array([fit.params.components[term] for term in model.terms])
    squares = layout.table[layout.owners] @ variances(matrices)
    effects, spreads = jax.device_get(
        (model.predict(fit.params, data), model.prediction_cov(fit.params))
    )
    found = {name: _levels(crossing, name, effects[x]) for name, x in crossing.random.items()}
    errors = {
        name: np.broadcast_to(np.sqrt(variances(spreads[x])), found[name].shape)
        for name, x in crossing.random.items()
    }
    return Analysis(
        model,
        stats,
        fit,
        np.sqrt(layout.decoding**2 @ squares),
        found,
        errors,
        _intervals(model, stats, options),
        *_tests(crossing, model, stats, options),
        [_anova(study, model, stats)],
    )


def _levels(crossing: Crossing, name: str, effects: np.ndarray) -> np.ndarray:
    """A term's effects, from its axes to the order of its labels."""
    axes, rows = terms.expand(crossing.random[name], crossing.sizes)[0], crossing.levels(name)[1]
    return effects[tuple(crossing.places[axis][rows] for axis in axes)]


def _require_variation(
    model: MultiWay, stats: MultiWayStats, fit: Fit, data: np.ndarray, responses: list[str]
) -> None:
    """Refuse a residual that is singular, or no larger than the rounding of the data."""
    rounding = 4 * np.finfo(float).eps * np.abs(data).reshape(-1, len(responses)).max(0)
    error = model.layout.random_sources[-1]
    flat = variances(np.asarray(stats.scatter)[-1]) <= error.df * rounding**2
    if flat.any() or int(fit.status) == Status.DEGENERATE:
        residuals = np.zeros_like(data)
        for stratum in error.strata:
            piece = data
            for axis, size in enumerate(model.layout.levels(stratum)):
                mean = piece.mean(axis, keepdims=True)
                piece = piece - mean if size > 1 else mean
            residuals += piece
        failed = fit._replace(status=np.int32(Status.DEGENERATE))  # type: ignore[arg-type]
        require_fit(failed, residuals * ~flat, responses, "once the terms are fitted")


def _intervals(model: MultiWay, stats: MultiWayStats, options: Options) -> intervals.Intervals:
    sources = {
        x.name: (x, s) for x, s in zip(model.layout.random_sources, stats.scatter, strict=True)
    }
    own = [sources[term] for term in model.terms]
    multiples = np.array([source.multiples for source, _ in own])
    weights = np.linalg.inv(multiples > 0).round() / multiples.diagonal()[:, None]

    def components(*squares: np.ndarray) -> list[np.ndarray]:
        return [sum(w * x for w, x in zip(row, squares, strict=True) if w) for row in weights]

    return intervals.from_strata([(s, source.df) for source, s in own], components, options)


def _tests(
    crossing: Crossing, model: MultiWay, stats: MultiWayStats, options: Options
) -> tuple[list[Outcome | Skipped], str]:
    shown = _shown(crossing)
    builders = {
        f"no {shown.get(x.name, x.name)} effect": functools.partial(model.fixed_test, x.name)
        for x in model.layout.fixed_sources[1:]
    }
    tests, chosen = run_tests(builders, stats, options), []
    for name, term in crossing.random.items():
        build = functools.partial(model.random_test, term)
        tests.append(run_test(f"no {name} variance", build, stats, options))
        if model.responses > 1 and isinstance(first := tests[-1], Outcome):
            more, rank = _rank_tests(model, name, term, first, stats, options)
            tests, chosen = tests + more, chosen + [f"{name} {rank}"] * (rank is not None)
    lines = ["Statistics are F ratios." if model.responses == 1 else "Exact laws are Wilks's."]
    if any(isinstance(x, Outcome) and x.law == "bootstrap" for x in tests):
        lines.append("A term with no one error stratum is compared with a sum of mean squares.")
    if chosen:
        level = 1 - options.confidence_level
        lines.append(f"Ranks chosen, the first not rejected at {level:.3g}: {', '.join(chosen)}.")
    return tests, " ".join(lines)


def _rank_tests(
    model: MultiWay, name: str, term: str, last: Outcome, stats: MultiWayStats, options: Options
) -> tuple[list[Outcome | Skipped], int | None]:
    """After the test of rank 0, test ranks 1, 2, ... until one stands."""
    tests: list[Outcome | Skipped] = []
    most = min(model.responses, next(x.df for x in model.layout.sources if x.name == term))
    for rank in range(1, most + 1):
        if last.pvalue > 1 - options.confidence_level:
            return tests, rank - 1
        if rank == most:
            break
        title = f"{name}: rank {rank} against rank {model.responses}"
        if last.law == "bootstrap" and options.draws is None:
            return [Skipped(title, "Its bootstrap is slow: set draws to run it.")], None
        outcome = run_test(title, functools.partial(model.rank_test, term, rank), stats, options)
        assert isinstance(outcome, Outcome)
        tests.append(last := outcome)
    return tests, most


def _shown(crossing: Crossing) -> dict[str, str]:
    """The user's name for each of the model's terms."""
    return {"1": "mean"} | {x: name for name, x in (crossing.fixed | crossing.random).items()}


def _anova(study: Study, model: MultiWay, stats: MultiWayStats) -> Section:
    anova, shown, rows = model.anova(stats), _shown(study.crossing), []
    lines = zip(anova.sources, anova.fixed, anova.df, anova.expected, strict=True)
    for (source, fixed, df, multiples), scatter in zip(
        lines, np.asarray(anova.scatter), strict=True
    ):
        name = shown.get(source, source)
        parts = sorted(zip(multiples, range(len(multiples), 0, -1), model.terms, strict=True))
        sums = [f"{n} " * (n > 1) + shown.get(term, term) for n, _, term in parts if n]
        expected = " + ".join(sums + [f"Q({name})"] * fixed)
        for response, squares in zip(study.responses, variances(scatter), strict=True):
            rows.append((name, response, df, squares, squares / df, expected))
    columns = ["source", "response", "df", "sum of squares", "mean square", "expected"]
    frame = pd.DataFrame(rows[model.responses :], columns=columns)
    note = "A term's name stands for its variance"
    note += ", and Q for a quadratic in fixed effects" * bool(model.fixed)
    return Section("anova", "Analysis of variance", frame, f"{note}.")


def _precision(study: Study, part: list[str]) -> list[Derived]:
    """The shares of a measuring system: the residual, and the random terms that are not parts."""
    table, responses, crossing, _ = study
    measured = set()
    for name in map(table.name, part):
        if name not in crossing.factors:
            raise InputError(
                f"The part {quote(name)} is not a factor of the terms. Name one of "
                f"{listing(list(crossing.factors))}."
            )
        measured |= {name, *crossing.parents[name]}
    parts = np.array([measured.issuperset(crossing.members[x]) for x in crossing.random] + [False])
    residual = np.arange(len(parts)) == len(parts) - 1
    chosen = {"repeatability share": residual, "reproducibility share": ~parts & ~residual}
    if parts.any():
        chosen |= {"gauge R&R share": ~parts, "intraclass correlation": parts}
    elif not part:
        table.note(
            "Reproducibility counts every random term. If one factor is the things measured, "
            "name it with part (--part) to leave it out."
        )

    def share(members: np.ndarray, *matrices: np.ndarray) -> np.ndarray:
        each = np.array([variances(x) for x in matrices])
        return each[members].sum(0) / each.sum(0)

    return [Derived(name, functools.partial(share, x), responses) for name, x in chosen.items()]


def _describe(
    study: Study, model: MultiWay, found: Analysis, derived: list[Derived], options: Options
) -> Description:
    table, responses, crossing, values = study
    mean, matrices = jax.device_get(found.fit.params)
    labels = {name: crossing.levels(name)[0] for name in crossing.random}
    fitted = _row_means(crossing, model, mean) + sum(
        effects[crossing.groups(crossing.members[name])] for name, effects in found.effects.items()
    )
    errors = [np.sqrt(np.mean(x**2, 0)) for x in found.errors.values()]
    few, many = int(crossing.replicates.min()), int(crossing.replicates.max())
    level = options.confidence_level
    effect_panels = [
        functools.partial(_effects_panel, x, labels[x], found.effects[x], error, responses, level)
        for x, error in found.errors.items()
        if error[:, 0].any()
    ]
    return Description(
        name="multiway",
        title="Multi-way variance components",
        model=found.model,
        stats=found.stats,
        fit=found.fit,
        design={
            "responses": responses,
            "factors": crossing.describe(),
            "replicates": many if few == many else f"{few} to {many}",
            "random": list(crossing.random),
        }
        | ({"fixed": list(crossing.fixed)} if crossing.fixed else {}),
        observations=int(np.isfinite(values).sum()),
        components=[
            Component(name, matrices[term], responses)
            for name, term in [*crossing.random.items(), ("residual", "residual")]
        ],
        intervals=found.intervals,
        derived=derived,
        fixed=fixed_effects(
            [crossing.coefficient(x) if model.fixed else "mean" for x in model.coefficients],
            responses,
            mean,
            found.mean_errors,
        ),
        predicted={x: labelled(found.effects[x], labels[x], responses, x) for x in labels},
        tests=found.tests,
        conclusion=found.conclusion,
        sections=[
            *found.sections,
            Section(
                "prediction_errors",
                "Typical standard error of a predicted effect",
                labelled(errors, list(labels), responses, "term"),
            ),
        ],
        boundary=_boundary(list(labels), np.asarray(found.fit.rank).tolist(), len(responses)),
        notes=table.notes,
        panels=[
            *effect_panels[:_MOST_PANELS],
            functools.partial(plots.residual_quantiles, values - fitted, responses),
            functools.partial(plots.residual_spread, fitted, values - fitted, responses),
        ],
    )


def _row_means(crossing: Crossing, model: MultiWay, mean: np.ndarray) -> np.ndarray:
    """The fixed part of each row, without an array of the whole layout."""
    rows = np.zeros((crossing.rows, mean.shape[1]))
    for levels, value in zip(model.coefficients, mean, strict=True):
        rows[np.all([crossing.places[x] == i for x, i in levels.items()], 0)] += value
    return rows


def _boundary(random: list[str], ranks: list[int], responses: int) -> str:
    parts = [
        f"the effects of {name} vary in only {rank} of {responses} directions"
        if rank
        else f"the variance of {name} is zero"
        for name, rank in zip(random, ranks, strict=False)
        if rank < responses
    ]
    return (
        f"The estimate is on the boundary: {' and '.join(parts)}, as the other terms explain "
        "all the rest of the variation."
    )


def _effects_panel(
    term: str,
    labels: list[str],
    effects: np.ndarray,
    errors: np.ndarray,
    responses: list[str],
    level: float,
    axes: Any,
) -> None:
    """The first response's predicted effects in order, with their intervals."""
    ranks = np.unique(np.linspace(0, len(labels) - 1, _MOST_POINTS).round().astype(int))
    order = np.argsort(effects[:, 0], kind="stable")[ranks]
    centre, reach = effects[order, 0], special.ndtri((1 + level) / 2) * errors[order, 0]
    axes.axvline(0, color="0.3", linewidth=1)
    axes.hlines(ranks + 1, centre - reach, centre + reach, "C0", alpha=0.5)
    axes.plot(centre, ranks + 1, "o", markersize=4 if len(labels) <= 100 else 2)
    if len(labels) <= _MOST_TICKS:
        axes.set_yticks(ranks + 1, [plots.plain(labels[i]) for i in order], fontsize=8)
    else:
        axes.set_ylabel("levels, in order")
    axes.set_title(f"Predicted effects of {plots.plain(term)}")
    axes.set_xlabel(f"{plots.plain(responses[0])}, with {100 * level:g}% intervals")
