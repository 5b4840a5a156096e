"""The order and wording of a report, the same in text and in HTML."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.reading.errors import counted
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Inference,
    Outcome,
    Section,
    Skipped,
)
from jvarcomp.analyze.report.findings import Findings
from jvarcomp.analyze.report.render import WIDTH, Block, Columns, Figure, number
from jvarcomp.analyze.report.tables import (
    aligned,
    brief,
    degrees,
    plain,
    proportions,
    pvalue,
    rows,
    t_tests,
    with_correlations,
)

_NOT_CONVERGED = "The fit did not converge, so do not rely on these estimates. Try a simpler model."
_METHODS = {
    "pivot": '"Pivot" intervals come from generalised pivots.',
    "approximate": "They come from pivots on effective degrees of freedom.",
}
_OTHER_ERRORS = {
    "ml": "The errors are those of this fit, by ML, and tend to be too small. The limits and "
    "p-values use the mean squares or the REML fit, and so do not follow from them.",
    "reml": "The errors are those of this fit, which may pool a mean square with another, as when "
    "a variance is zero. The limits and p-values do not pool, and so do not follow from them.",
}
_BOOTSTRAPPED = (
    "A bootstrap's limits and p-values are simulated, and so do not follow from the errors and df. "
    "No p-value is below 1 / (draws + 1)."
)
# Past these, a table of correlations is left out, and one of predicted effects is summarised.
_MOST_CORRELATIONS, _MOST_LEVELS = 12, 20


def blocks(
    result: Findings, inference: Inference, description: Description, options: Options
) -> Iterator[Block]:
    level, first = options.confidence_level, inference.of_fixed
    remarks = [description.on_fixed, *(first.conclusion.splitlines() if first else ())]
    fixed = [_fixed(result, level, list(filter(None, remarks)))] if len(result.fixed) else []
    yield _heading(result, description)
    if first is not None:
        yield from fixed
        yield from _tests("Tests of fixed terms", first.tests, "")
        yield from _sections(first.sections)
    yield from _components(result, inference.strata and level, description)
    if first is None:
        yield from fixed
    title = "Tests" if first is None else "Tests of variances"
    yield from _tests(title, inference.tests, inference.conclusion)
    yield from _sections([*inference.sections, *description.sections])
    for term, frame in result.predicted.items():
        summary = _summary(term, frame) if len(frame) > _MOST_LEVELS else None
        yield Block(f"Predicted effects of {term}", frame, summary=summary)
    if result.verification is not None:
        yield _verification(result.verification)
    if result.notes:
        yield Block("Notes", None, [f"- {note}" for note in result.notes])


def _heading(result: Findings, description: Description) -> Block:
    def show(value: Any) -> str:
        if isinstance(value, list | tuple | np.ndarray):
            more = f" and {len(value) - 12:,} more" * (len(value) > 12)
            return ", ".join(map(show, value[:12])) + more
        return f"{value:g}" if isinstance(value, float) else str(value)

    lines: list[str] = []
    for name, value in description.design.items():
        fact = f"{name}: {show(value)}"
        if lines and len(lines[-1]) + len(fact) < WIDTH - 4:
            lines[-1] += f"; {fact}"
        else:
            lines.append(fact[:1].upper() + fact[1:])
    criterion = "Log-likelihood" if result.method == "ml" else "Restricted log-likelihood"
    lines.append(
        f"{criterion} {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f} "
        f"({counted(result.parameters, 'parameter')})"
    )
    if result.status == "boundary":
        lines.append(_boundary(description.components))
    if result.status == "not converged":
        lines.append(_NOT_CONVERGED)
    return Block(f"{description.title}, fitted by {result.method.upper()}", None, lines)


def _boundary(components: Sequence[Component]) -> str:
    facts = [
        f"the effects of {name} vary in only {rank} of {len(labels)} directions"
        if rank
        else f"the variance of {name} is zero"
        for name, _, labels, rank, *_ in components
        if rank is not None and rank < len(labels)
    ]
    is_last = components[-1].rank is not None and components[-1].rank < len(components[-1].labels)
    others = "other terms" if len(components) > 2 or is_last else "errors"
    if not facts:
        return "The estimate is on the boundary: a variance is zero, or a correlation at its limit."
    return (
        f"The estimate is on the boundary: {' and '.join(facts)}, as the {others} explain the rest "
        "of the variation."
    )


def _fixed(result: Findings, level: float, remarks: list[str]) -> Block:
    table = plain(result.fixed)
    quantile = special.stdtrit(np.nan_to_num(table["df"], nan=np.inf), (1 + level) / 2)
    scale = (table["upper"] - table["lower"]) / 2 / quantile
    is_drawn = np.asarray(table["method"]) == "bootstrap"
    if is_drawn.any():
        remarks.insert(0, _BOOTSTRAPPED)
    if (differs := ~is_drawn & (abs(scale - table["error"]) > 1e-3 * scale)).any():
        table["method"] = [
            x + " *" * bool(y) for x, y in zip(table["method"], differs, strict=True)
        ]
        remarks.insert(0, f"* {_OTHER_ERRORS[result.method]}")
    if (np.isnan(table["lower"]) & (table["df"] < 1)).any():
        remarks.append(
            "An effect with no degrees of freedom has no limits and no test: its error rests on a "
            "variance that is estimated at or near zero."
        )
    return Block(f"Fixed effects, with {100 * level:g}% intervals", t_tests(table), remarks)


def _sections(sections: Sequence[Section]) -> Iterator[Block]:
    for _, title, whole, note, unprinted in sections:
        frame, remarks = (
            whole.drop(columns=list(unprinted)) if unprinted else whole,
            [note] * bool(note),
        )
        if frame.columns.empty:
            continue
        if {"quantity", "interval"} <= set(frame):
            yield Block(title, brief(proportions(plain(frame)), frame), remarks)
        elif list(frame) == ["response", "marginal", "conditional"]:
            shares = {x: [Figure(f"{y:.4f}") for y in frame[x]] for x in frame.columns[1:]}
            yield Block(title, brief(plain(frame) | shares, frame), remarks)
        elif {"estimate", "error", "df", "lower", "upper", "method"} <= set(frame):
            yield from _combinations(title, plain(frame), remarks)
        else:
            yield Block(title, frame, remarks)


def _combinations(title: str, table: dict[str, Any], remarks: list[str]) -> Iterator[Block]:
    """Means or differences, and those of a logged response again on its original scale."""
    names = list(table)
    labels, numbers = names[: names.index("estimate")], names[names.index("estimate") :]
    unlogged = [table.pop(x) for x in numbers if x.startswith(("original_", "ratio"))]
    yield Block(title, t_tests(table), remarks)
    if unlogged:
        first = "ratio" if "ratio" in numbers else "estimate"
        limits = dict(zip([first, "lower", "upper"], unlogged, strict=True))
        shown = {x: table[x] for x in labels} | aligned(limits, unlogged[2] - unlogged[1])
        yield Block("The same on the original scale", brief(shown, shown))


def _summary(term: str, effects: pd.DataFrame) -> Block:
    values, levels = effects.to_numpy(), effects.index.to_numpy()
    quantiles = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
    names = "least", "lower quartile", "median", "upper quartile", "greatest"
    table: dict[str, Any] = {"effect": list(effects)}
    table |= aligned(dict(zip(names, quantiles, strict=True)), abs(values).max(0))
    table |= {"least at": levels[values.argmin(0)], "greatest at": levels[values.argmax(0)]}
    remark = "The result's `predicted` and the JSON have each level's."
    return Block(f"Predicted effects of {term}, over its {len(levels):,} levels", table, [remark])


def _components(result: Findings, level: float | None, description: Description) -> Iterator[Block]:
    estimates, unprinted = plain(result.estimates), description.unprinted
    estimates = rows(estimates, np.array([x not in unprinted for x in estimates["quantity"]], bool))
    quantity, terms = estimates["quantity"], estimates["term"]
    limits = [] if level is None else ["lower", "upper", "interval"]
    wants_errors = description.prints_errors or level is None
    errors = ["error"] if wants_errors and "error" in estimates else []
    suffix = "" if level is None else f", with {100 * level:g}% intervals"
    if (chosen := quantity == "variance").any():
        table = rows(estimates, chosen)
        variance = table["estimate"]
        table |= aligned({"std. dev.": np.sqrt(variance)}, np.sqrt(variance), 4)
        sizes = np.where(variance > 0, variance, table["upper"])
        table |= aligned(
            {"variance": variance, **{x: table[x] for x in errors + limits[:2]}}, sizes, 4
        )
        # A row may be that of a term's slope, or of the errors at one visit.
        labels = {tuple(x) for x in result.components.values()}
        is_alike = len(labels) == 1 and description.has_plain_errors
        label = "response" if is_alike or len(set(table["response"])) == 1 else "of"
        table[label] = table["response"]
        table["share"] = [Figure(f"{x:.1%}") for x in estimates["estimate"][quantity == "share"]]
        names = ["term", label, *["share"] * bool(table["share"]), "std. dev.", "variance"]
        remarks = _on_intervals(estimates)
        yield Block(f"Variance components{suffix}", brief(table, names + errors + limits), remarks)
    if (chosen := terms == "").any():
        table = proportions(rows(estimates, chosen))
        names = ["quantity", "response", "estimate"]
        yield Block(f"Derived quantities{suffix}", brief(table, names + errors + limits))
    full = {term: x for term, x in result.components.items() if np.tril(x.to_numpy(), -1).any()}
    is_correlation = quantity == "correlation"
    is_open = is_correlation & (estimates["upper"] - estimates["lower"] > 2 - 1e-4)
    # Where a few correlations determine the others, those are shown and the matrix is not.
    rules = {x.name: x.pattern.remark for x in description.components if x.pattern}
    rules = {term: rule for term, rule in rules.items() if rule}
    for term, frame in full.items():
        if term in rules:
            continue
        title = f"Covariance of {term}, with correlations above the diagonal"
        remarks = []
        if count := np.count_nonzero(is_open & (terms == term)):
            total = np.count_nonzero(is_correlation & (terms == term))
            which = "the correlation" if total == 1 else f"{count} of the {total} correlations"
            remarks.append(f"The data leave {which} open, with an interval from -1 to 1.")
        yield Block(title, with_correlations(frame), remarks)
    known = np.isfinite(np.asarray(estimates["estimate"] + estimates["lower"], float))
    chosen = is_correlation & known & ~is_open & np.isin(terms, list(full))
    chosen &= chosen.sum() <= _MOST_CORRELATIONS
    chosen |= is_correlation & np.isin(terms, list(rules))
    if chosen.any():
        table = proportions(rows(estimates, chosen))
        table |= {"between": table["response"], "and": table["other"]}
        names = ["term", "between", "and", "estimate"]
        remarks = [f"For {term}, {rule}." for term, rule in rules.items()]
        yield Block(f"Correlations{suffix}", brief(table, names + errors + limits), remarks)


def _on_intervals(estimates: Columns) -> list[str]:
    estimate, lower, upper = (estimates[x] for x in ("estimate", "lower", "upper"))
    if np.isnan(lower).all():
        return []
    used = [words for method, words in _METHODS.items() if method in estimates["interval"]]
    remarks = [" ".join(["The limits are for the variance.", *used])]
    if (np.fmax(lower - estimate, estimate - upper) > 1e-9 * np.abs(estimate)).any():
        remarks.append(
            "An estimate may lie outside its interval: intervals come from the mean squares, "
            "before the fit pools or constrains them."
        )
    return remarks


def _tests(title: str, tests: Sequence[Outcome | Skipped], conclusion: str) -> Iterator[Block]:
    def tail(test: Outcome, law: str) -> Figure:
        value = test.pvalue if law == test.law else test.beside.get(law, np.nan)
        return Figure(f"<={value:.3g}") if law in test.floors else pvalue(value)

    def both_df(test: Outcome) -> Figure:
        return Figure(", ".join(map(degrees, test.df or ())))

    done = [test for test in tests if isinstance(test, Outcome)]
    columns: dict[str, list] = {
        "hypothesis": [test.name for test in done],
        "statistic": [Figure(f"{test.statistic:z.3f}") for test in done],
        **({"df": list(map(both_df, done))} if any(test.df for test in done) else {}),
        "p-value": [tail(test, test.law) for test in done],
        "method": [test.law for test in done],
    }
    errors = [number(x.error, 2) if x.error and x.law not in x.floors else "" for x in done]
    if any(errors):
        columns["MC error"] = list(map(Figure, errors))
    if any(test.draws for test in done):
        columns["draws"] = [Figure(f"{x.draws:,}" if x.draws else "") for x in done]
    lines = ["<= means that no draw reached the statistic."] * any(x.floors for x in done)
    lines += dict.fromkeys(test.note for test in done if test.note)
    for law in dict.fromkeys(law for test in done for law in test.beside):
        columns[f"p ({law})"] = [tail(test, law) for test in done]
    lines += [
        f"{test.degenerate:,} draws for {test.name} could not be fitted and were left out."
        for test in done
        if test.degenerate
    ]
    skipped = [test for test in tests if isinstance(test, Skipped)]
    for reason in dict.fromkeys(test.reason for test in skipped):
        names = "; ".join(test.name for test in skipped if test.reason == reason)
        lines.append(f"Not tested: {names}. {reason}")
    if tests or conclusion:
        yield Block(title, columns if done else None, lines + conclusion.splitlines())


def _verification(check: Any) -> Block:
    return Block(
        f"Verification: {'passed' if check.ok else 'FAILED'}",
        None,
        [
            f"L-BFGS from independent starts reached {check.optimum:.9f}, against the fit's "
            f"{check.loglik:.9f}.",
            f"Standardised score {check.score:.1e}; violation of the constraints "
            f"{check.violation:.1e}.",
        ],
    )
