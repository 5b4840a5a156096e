"""The order and wording of a report, the same in text and in HTML."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Inference,
    Outcome,
    Skipped,
)
from jvarcomp.analyze.report.findings import Findings
from jvarcomp.analyze.report.render import WIDTH, Block, Columns, Figure, number

_NOT_CONVERGED = "The fit did not converge, so do not rely on these estimates. Try a simpler model."
_METHODS = {
    "pivot": '"Pivot" intervals come from generalised pivots.',
    "approximate": "They come from pivots on effective degrees of freedom.",
}
_OTHER_ERRORS = (
    "The standard errors are this fit's. The limits and p-values use the mean squares or the REML "
    "fit, which allow for the variances being estimated."
)
_HEADINGS = {"interval": "method", "error": "std. error", "pvalue": "p-value"}
_MOST_CORRELATIONS = 12


def blocks(
    result: Findings, inference: Inference, description: Description, options: Options
) -> Iterator[Block]:
    yield _heading(result, description)
    level = inference.strata and options.confidence_level
    yield from _components(result, level, description.unprinted)
    if len(result.fixed):
        yield _fixed(_plain(result.fixed), options.confidence_level, description.on_fixed)
    if inference.tests or inference.conclusion:
        yield _tests(inference.tests, inference.conclusion)
    for _, title, frame, note in (*inference.sections, *description.sections):
        figures = {"quantity", "interval"} <= set(frame)
        table = _brief(_proportions(_plain(frame)), frame) if figures else frame
        yield Block(title, table, [note] if note else [])
    for term, frame in result.predicted.items():
        yield Block(f"Predicted effects of {term}", frame)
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
        f"({result.parameters} parameters)"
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
        for name, _, labels, rank in components
        if rank is not None and rank < len(labels)
    ]
    is_last = components[-1].rank is not None and components[-1].rank < len(components[-1].labels)
    others = "other terms" if len(components) > 2 or is_last else "errors"
    return (
        f"The estimate is on the boundary: {' and '.join(facts) or 'some variance is zero'}, as "
        f"the {others} explain the rest of the variation."
    )


def _plain(frame: pd.DataFrame) -> dict[str, Any]:
    return {str(name): column.to_numpy() for name, column in frame.items()}


def _rows(table: Columns, chosen: np.ndarray) -> dict[str, Any]:
    return {name: values[chosen] for name, values in table.items()}


def _brief(table: Columns, names: Iterable[str]) -> Columns:
    """These columns, but for one that would name the only response on every row."""
    shown = (x for x in names if x != "response" or len(set(table[x])) > 1)
    return {_HEADINGS.get(name, name): table[name] for name in shown}


def _fixed(table: dict[str, Any], level: float, said: str) -> Block:
    """With more digits where the usual four would be coarser than a standard error."""
    quantile = special.stdtrit(np.nan_to_num(table["df"], nan=np.inf), (1 + level) / 2)
    scale = (table["upper"] - table["lower"]) / 2 / quantile
    remarks = [_OTHER_ERRORS] * bool((abs(scale - table["error"]) > 1e-3 * scale).any())
    remarks += [said] * bool(said)
    ratios = np.abs(table["estimate"]) / np.where(table["error"] > 0, table["error"], np.inf)
    if (ratios := np.nan_to_num(ratios)).max() > 300:
        digits = np.ceil(np.log10(ratios.clip(100, 1e13))).astype(int) + 2
        for name in "estimate", "lower", "upper":
            table[name] = [Figure(number(*x)) for x in zip(table[name], digits, strict=True)]
    table["pvalue"] = list(map(_tail, table["pvalue"]))
    table["df"] = [Figure(_degrees(x)) for x in table["df"]]
    return Block(f"Fixed effects, with {100 * level:g}% intervals", _brief(table, table), remarks)


def _degrees(df: float) -> str:
    return "" if np.isnan(df) else f"{round(df, 2 if df < 100 else 0):.12g}"


def _components(result: Findings, level: float | None, unprinted: Sequence[str]) -> Iterator[Block]:
    estimates = _plain(result.estimates)
    estimates = _rows(
        estimates, np.array([x not in unprinted for x in estimates["quantity"]], bool)
    )
    quantity, terms = estimates["quantity"], estimates["term"]
    limits = [] if level is None else ["lower", "upper", "interval"]
    suffix = "" if level is None else f", with {100 * level:g}% intervals"
    if (chosen := quantity == "variance").any():
        table = _rows(estimates, chosen)
        table |= {"variance": table["estimate"], "std. dev.": np.sqrt(table["estimate"])}
        table["share"] = [Figure(f"{x:.1%}") for x in estimates["estimate"][quantity == "share"]]
        names = ["term", "response", *["share"] * bool(table["share"]), "std. dev.", "variance"]
        remarks = _on_intervals(estimates)
        yield Block(f"Variance components{suffix}", _brief(table, names + limits), remarks)
    if (chosen := terms == "").any():
        table = _proportions(_rows(estimates, chosen))
        names = ["quantity", "response", "estimate"]
        yield Block(f"Derived quantities{suffix}", _brief(table, names + limits))
    full = {term: x for term, x in result.components.items() if np.tril(x.to_numpy(), -1).any()}
    for term, frame in full.items():
        title = f"Covariance of {term}, with correlations above the diagonal"
        yield Block(title, _with_correlations(frame))
    known = np.isfinite(np.asarray(estimates["estimate"] + estimates["lower"], float))
    chosen = (quantity == "correlation") & known & np.isin(terms, list(full))
    if 0 < chosen.sum() <= _MOST_CORRELATIONS:
        table = _proportions(_rows(estimates, chosen))
        table |= {"between": table["response"], "and": table["other"]}
        names = ["term", "between", "and", "estimate"]
        yield Block(f"Correlations{suffix}", _brief(table, names + limits))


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


def _proportions(table: dict[str, Any]) -> dict[str, Any]:
    """With fixed decimals for each quantity that looks like a proportion or a correlation."""
    names, quantity = ("estimate", "lower", "upper"), table["quantity"]
    sizes = np.nan_to_num(np.abs([table[name] for name in names])).max(0)
    fixed = {x for x in set(quantity) if 0.1 <= sizes[quantity == x].max() <= 1}

    def show(value: float, name: str) -> Figure:
        if name == "distinct categories":
            return Figure(_degrees(value))
        return Figure(f"{value:z.4f}" if name in fixed and not np.isnan(value) else number(value))

    return table | {name: list(map(show, table[name], quantity)) for name in names}


def _with_correlations(covariance: pd.DataFrame) -> pd.DataFrame:
    matrix = covariance.to_numpy().tolist()
    spread = np.sqrt(np.diagonal(matrix).clip(0)).tolist()

    def cell(row: int, column: int) -> Figure:
        if column <= row:
            return Figure(number(matrix[row][column]))
        scale = spread[row] * spread[column]
        return Figure(f"({matrix[row][column] / scale:z.3f})" if scale else "")

    cells = [[cell(i, j) for j in range(len(matrix))] for i in range(len(matrix))]
    return pd.DataFrame(np.array(cells, object), covariance.index, covariance.columns, object)


def _tail(value: float) -> Figure:
    return Figure("<1e-300" if value == 0 else "1" if value == 1 else number(value, 3))


def _tests(tests: Sequence[Outcome | Skipped], conclusion: str) -> Block:
    def tail(test: Outcome, law: str) -> Figure:
        value = test.pvalue if law == test.law else test.beside.get(law, np.nan)
        return Figure(f"<={value:.3g}") if law in test.floors else _tail(value)

    def degrees(test: Outcome) -> Figure:
        return Figure(", ".join(map(_degrees, test.df or ())))

    done = [test for test in tests if isinstance(test, Outcome)]
    columns: dict[str, list] = {
        "hypothesis": [test.name for test in done],
        "statistic": [Figure(f"{test.statistic:z.3f}") for test in done],
        **({"df": list(map(degrees, done))} if any(test.df for test in done) else {}),
        "p-value": [tail(test, test.law) for test in done],
        "law": [test.law for test in done],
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
    return Block(
        "Tests", columns if done else None, lines + conclusion.split("\n") * bool(conclusion)
    )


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
