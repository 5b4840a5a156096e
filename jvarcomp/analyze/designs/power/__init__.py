"""The power of a planned study, for any formula."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import mixed_model, require_variation
from jvarcomp.analyze.designs.power.dropout import Dropout, read_dropout
from jvarcomp.analyze.designs.power.parameters import read_coefficients, read_components
from jvarcomp.analyze.designs.power.planned import Analysis, Template, contrasts, known_components
from jvarcomp.analyze.designs.power.planner import SEARCHED_SIZES, Planner
from jvarcomp.analyze.designs.power.resizing import is_nested, read_sizes
from jvarcomp.analyze.designs.power.result import COLUMNS, PowerResult, Settings
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.options import Common, Options
from jvarcomp.analyze.pipeline import analysis
from jvarcomp.analyze.pipeline.degenerate import require_fit, require_values
from jvarcomp.analyze.reading import InputError, Table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.core import checks
from jvarcomp.mixed import MixedParams
from jvarcomp.mixed.inference.fixed_effects import ALL_METHODS
from jvarcomp.montecarlo.progress import progress

DRAWS = 2000
_MOST_POINTS = 10_000


@analysis(method="reml", draws=DRAWS)
def power(
    data: Any,
    formula: str,
    term: Any,
    *,
    coefficients: Any = None,
    components: Mapping[str, Any] | None = None,
    sizes: Mapping[str, Any] | str | None = None,
    target: float | None = None,
    analyses: Mapping[str, Any] | Sequence[Any] = (),
    dropout: Any = None,
    residual: str | None = None,
    df: str | None = None,
    level: float = 0.05,
    keep: bool = False,
    **common: Unpack[Common],
) -> PowerResult:
    """Simulate a planned study, and find how often `mixed` would reject.

    Here `draws` is the number of replicates at each size. With 0 only the approximation is given.

    Args:
        data: a data frame, a file's path or an example's name: a template of the planned rows,
            or a pilot study.
        formula: with no response for a template. With one, the pilot's fit is the truth.
        term: the name of a fixed term, a coefficient or a random term, or a list of names; or a
            dict of weights on the coefficients, or a list of such dicts for one F test.
        coefficients: true values by name. The others are zero, or the pilot's.
        components: a variance or a covariance matrix for each random term and for "residual". With
            a pilot, only for those that should differ from its estimates.
        sizes: for some factors, a number of levels or a list of them. The levels are repeated in
            turn, each with its rows, until there are so many.
        target: a power, for which to find the smallest size. The factor searched is the first in
            `sizes` that has no number, or else the first with several, of which the greatest is
            the limit, or else the first.
        analyses: other formulas to fit to the same replicates, in a list or by name. A pair of a
            formula and a `residual` has errors of its own.
        dropout: the share of subjects remaining at each time, as in {"week": [1, 0.9, 0.8]}.
        residual, df: as in `mixed`.
        level: the tests' nominal size.
        keep: keep each replicate's estimates and p-value, as the result's `replicates`.

    Returns a result whose `table` has a row for each size, analysis and term.

    >>> formula, slope = "distance ~ age * sex + (1 | child)", {"age:sexmale": 0.2}
    >>> result = power("dental", formula, "age:sex", coefficients=slope, target=0.8, draws=0)
    >>> result.smallest.child.tolist()
    [78]
    """
    options, true, grid = Options(**common), Analysis.read(formula, residual), read_sizes(sizes)
    draws = DRAWS if options.draws is None else options.draws
    if df is not None:
        checks.choice("df", df := str(df).lower(), ALL_METHODS)
    _check_options(options, level, target, grid, keep and not draws)
    formulas, terms = _read_analyses(true, residual, analyses), _read_terms(term)
    wanted = [name for x in formulas.values() for name in x.columns]
    table = options.read(data, [], hints=[*dict.fromkeys(wanted), *grid])
    templates = _templates(table, formulas, options.method, components)
    template = next(iter(templates.values()))
    for own, tested in itertools.product(templates.values(), terms.values()):
        contrasts(own.matrices, tested)
    truth = _truth(template, coefficients, components)
    _check_effects(template, truth, terms, target)
    leaving = None if dropout is None else read_dropout(dropout, template)

    factor, largest = (None, None) if target is None else _searched(template, grid)
    points = _points({name: x for name, x in grid.items() if name != factor})
    count = len(points) * (1 if factor is None else SEARCHED_SIZES)
    with progress(count * len(templates) * len(terms) * draws) as advance:
        planner = Planner(
            templates, truth, leaving, terms, df, level, options.key(), draws, keep, count, advance
        )
        if factor is None or target is None:
            # Sizes too large are refused at once, as are those too small, which come first.
            last = planner.experiment(points[-1])
            experiments = itertools.chain(map(planner.experiment, points[:-1]), [last])
            curves = list(map(planner.rows, experiments))
        else:
            curves = [planner.search(factor, point, target, largest) for point in points]

    settings = Settings(
        true.text,
        {name: x.text for name, x in formulas.items()},
        options.method,
        df,
        float(level),
        draws,
        options.seed,
        None if target is None else float(target),
        leaving and _describe(leaving),
        from_pilot=bool(template.matrices.responses.size),
    )
    means = pd.Series(truth.coefficients[:, 0], template.matrices.recipe.coefficients)
    covariances = {
        name: pd.DataFrame(truth.components[name], list(own), list(own))
        for name, own in template.effects.items()
    }
    return PowerResult(curves, means, covariances, settings, table.notes)


def _check_options(
    options: Options, level: Any, target: Any, grid: Mapping[str, Any], keeps_nothing: bool
) -> None:
    if options.verify:
        raise InputError("verify checks a single fit. Run mixed with it on the pilot.")
    if options.confidence_level != Options.confidence_level:
        raise InputError("There are no intervals here. Give the tests' size as level.")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"The level must be between 0 and 1, not {level!r}.")
    if target is not None and not (isinstance(target, numbers.Real) and level < target < 1):
        raise InputError(f"The target must be a power between {level:g} and 1, not {target!r}.")
    if keeps_nothing:
        raise InputError("With draws=0 there are no replicates to keep. Leave out one of the two.")
    if taken := [name for name in grid if name in COLUMNS]:
        raise InputError(f"The result has its own column {listing(taken)}. Rename that factor.")


def _read_analyses(own: Analysis, residual: str | None, analyses: Any) -> dict[str, Analysis]:
    """The analyses by name. The first is the true model, which may be among the `analyses`."""
    analyses = [analyses] if isinstance(analyses, str) else analyses or ()
    if not isinstance(analyses, Mapping | Sequence):
        raise InputError("analyses must be a list of formulas, or a dict of them by name.")
    others = {}
    for name, given in analyses.items() if isinstance(analyses, Mapping) else enumerate(analyses):
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        other = Analysis.read(*given if is_pair else (given, residual)).without_response()
        others[str(name) if isinstance(analyses, Mapping) else other.text] = other
    same = [name for name, x in others.items() if _right_side(x) == _right_side(own)]
    first = same[0] if same else own.text
    return {first: own} | {name: x for name, x in others.items() if name != first}


def _right_side(analysis: Analysis) -> str:
    return "".join(analysis.text.partition("~")[2].split())


def _read_terms(term: Any) -> dict[str, Any]:
    """What to test, by its label."""
    several = isinstance(term, list | tuple) and term and all(isinstance(x, str) for x in term)
    if several or isinstance(term, str):
        return {name: name for name in (term if several else [term])}
    rows = term if isinstance(term, list | tuple) else [term]
    return {", ".join(_spelt(row) for row in rows if isinstance(row, Mapping)): term}


def _spelt(weights: Mapping[str, Any]) -> str:
    """A contrast as a sum, such as "armb + 4 armb:week"."""
    multiples = {name: f"{x} ".replace(".0 ", " ") for name, x in weights.items()}
    parts = (f"{x.removeprefix('1 ')}{name}" for name, x in multiples.items())
    return " + ".join(parts).replace("+ -1 ", "- ").replace("+ -", "- ")


def _templates(
    table: Table, formulas: Mapping[str, Analysis], method: str, components: Any
) -> dict[str, Template]:
    """Each formula on the rows of the first."""
    (name, own), *others = formulas.items()
    if len(own.formula.responses) > 1:
        raise InputError("Power is found for one response at a time. Name just one.")
    absent = [x for x in names(own.formula.responses) if not table.has(x)]
    if absent and components:
        table.note(f"There is no column {listing(absent)}, so the table is taken as a template.")
        own = own.without_response()
    templates = {name: Template.of(table, own, method)}
    rows = templates[name].matrices.rows
    for other, formula in others:
        templates[other] = Template.of(table, formula, method, np.isin(np.arange(len(table)), rows))
        if len(templates[other].matrices.rows) < len(rows):
            raise InputError(
                f"The analysis {quote(other)} lacks a predictor on some rows. Fill it in, or "
                "remove those rows."
            )
    return templates


def _truth(template: Template, coefficients: Any, components: Any) -> MixedParams:
    """The stated parameters, and for the others the pilot's estimates if there is a pilot."""
    matrices, labels = template.matrices, template.matrices.recipe.coefficients
    means, covariances = np.zeros((len(labels), 1)), known_components(matrices)
    if matrices.responses.size:
        response = [str(matrices.recipe.formula.responses[0])]
        values = matrices.responses - matrices.offset[:, None]
        require_values(values, response)
        model = mixed_model(matrices, None, template.method, response)
        require_variation(matrices.fixed, values, response)
        fit = model.fit(model.reduce(values))
        require_fit(fit, values - values.max(0), response, "once the terms are fitted")
        means, covariances = fit.params
        template.table.note(
            "What is not stated is the pilot's estimate, taken as if it were known. A pilot's "
            "effect is often too large: state the smallest that would matter."
        )
    means = read_coefficients(coefficients, labels, means[:, 0])[:, None]
    covariances = read_components(components, template.effects, covariances)
    if np.linalg.eigvalsh(covariances["residual"])[0] <= 0:
        raise InputError(
            "Every variance of the errors must be above zero, and every correlation short of 1. "
            "Change the component 'residual'."
        )
    return MixedParams(means, covariances)


def _check_effects(
    template: Template, truth: MixedParams, terms: Mapping[str, Any], target: float | None
) -> None:
    """Say which terms have no effect, and refuse a target if the first is among them."""
    for index, (label, term) in enumerate(terms.items()):
        rows = contrasts(template.matrices, term)
        if rows is None:
            is_null = not truth.components[term].any()
        else:
            is_null = (
                abs(rows @ truth.coefficients) <= 1e-12 * abs(truth.coefficients).max()
            ).all()
        if is_null and target is not None and not index:
            raise InputError(
                f"A power of {target:g} cannot be reached, as {quote(label)} truly has no effect. "
                f"Give it one in {'components' if rows is None else 'coefficients'}."
            )
        if is_null:
            template.table.note(
                f"{quote(label)} truly has no effect, so its power is the rate of false positives."
            )


def _searched(template: Template, grid: Mapping[str, list[int]]) -> tuple[str, int | None]:
    """The factor whose smallest size is wanted, and the most that it may have."""
    if grid:
        factor = min(grid, key=lambda name: (len(grid[name]) == 1, len(grid[name]) > 0))
        return factor, grid[factor][-1] if len(grid[factor]) > 1 else None
    groupings = template.groupings
    outermost = [
        name
        for name, outer in groupings.items()
        if all(other == name or is_nested(x, outer) for other, x in groupings.items())
    ]
    if len(outermost) != 1 or not template.table.has(outermost[0]):
        raise InputError(
            "Name the factor whose size should reach the target, as in sizes='subject' "
            "(--sizes subject)."
        )
    return outermost[0], None


def _points(grid: Mapping[str, list[int]]) -> list[dict[str, int]]:
    if empty := [name for name, numbers in grid.items() if not numbers]:
        raise InputError(f"The sizes have no number for {listing(empty)}. Give some, or a target.")
    if math.prod(map(len, grid.values())) > _MOST_POINTS:
        raise InputError(f"The grid has over {_MOST_POINTS:,} points. Give fewer sizes.")
    return [dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values())]


def _describe(dropout: Dropout) -> dict[str, Any]:
    remaining = dict(zip(dropout.labels, dropout.shares.tolist(), strict=True))
    return {"subject": dropout.subject, "time": dropout.time, "remaining": remaining}
