"""The order and wording of a report, the same in text and in HTML."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Inference,
    Outcome,
    Skipped,
    labelled,
)
from jvarcomp.analyze.report.findings import Findings
from jvarcomp.analyze.report.render import WIDTH, Block, Figure, number

_NOT_CONVERGED = "The fit did not converge, so do not rely on these estimates. Try a simpler model."
_METHODS = {
    "pivot": '"Pivot" intervals come from generalised pivots.',
    "approximate": "They come from pivots on effective degrees of freedom.",
}
_MOST_CORRELATIONS = 12


def blocks(
    result: Findings, inference: Inference, description: Description, options: Options
) -> Iterator[Block]:
    yield _heading(result, description)
    level = inference.strata and options.confidence_level
    yield from _components(result, level, description.unprinted)
    if len(result.fixed):
        yield Block("Fixed effects", _fixed(_brief(result.fixed)))
    if inference.tests or inference.conclusion:
        yield _tests(inference.tests, inference.conclusion)
    for _, title, frame, note in (*inference.sections, *description.sections):
        frame = _brief(_proportions(frame)) if {"quantity", "interval"} <= set(frame) else frame
        yield Block(title, frame, [note] if note else [])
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
    others = "other terms" if len(components) > 2 else "errors"
    return (
        f"The estimate is on the boundary: {' and '.join(facts) or 'some variance is zero'}, as "
        f"the {others} explain the rest of the variation."
    )


def _brief(table: pd.DataFrame) -> pd.DataFrame:
    """Without a column that would name the only response on every row."""
    table = table.reset_index(drop=True).rename(columns={"interval": "method"})
    alone = "response" in table and table.response.nunique() == 1
    return table.drop(columns="response") if alone else table


def _fixed(table: pd.DataFrame) -> pd.DataFrame:
    """With more digits where the usual four would be coarser than a standard error."""
    ratios = (table.estimate.abs() / table.error).replace(np.inf, 0).fillna(0)
    if ratios.max() > 300:
        digits = np.ceil(np.log10(ratios.clip(100, 1e13))).astype(int) + 2
        for name in {"estimate", "lower", "upper"} & set(table):
            cells = [Figure(number(*x)) for x in zip(table[name], digits, strict=True)]
            table[name] = pd.Series(cells, dtype=object)
    return table.rename(columns={"error": "std. error"})


def _components(result: Findings, level: float | None, unprinted: Sequence[str]) -> Iterator[Block]:
    estimates = result.estimates[~result.estimates.quantity.isin(unprinted)]
    limits = [] if level is None else ["lower", "upper", "interval"]
    suffix = "" if level is None else f", with {100 * level:g}% intervals"

    def rows(quantity: str) -> pd.DataFrame:
        return estimates[estimates.quantity == quantity].reset_index(drop=True)

    if len(table := rows("variance")):
        remarks = _on_intervals(estimates)
        table = table.rename(columns={"estimate": "variance"})
        table["std. dev."] = np.sqrt(table.variance)
        columns = ["term", "response", "std. dev.", "variance", *limits]
        if len(shares := rows("share")):
            table["share"] = pd.Series([Figure(f"{x:.1%}") for x in shares.estimate], dtype=object)
            columns.insert(2, "share")
        yield Block(f"Variance components{suffix}", _brief(table[columns]), remarks)
    if len(table := estimates[estimates.term == ""]):
        table = _proportions(table)[["quantity", "response", "estimate", *limits]]
        yield Block(f"Derived quantities{suffix}", _brief(table))
    full = {term: x for term, x in result.components.items() if np.tril(x, -1).any()}
    for term, frame in full.items():
        title = f"Covariance of {term}, with correlations above the diagonal"
        yield Block(title, _with_correlations(frame))
    table = rows("correlation").dropna(subset=["estimate", "lower"])
    if 0 < len(table := table[table.term.isin(full)]) <= _MOST_CORRELATIONS:
        table = _proportions(table).rename(columns={"response": "between", "other": "and"})
        columns = ["term", "between", "and", "estimate", *limits]
        yield Block(f"Correlations{suffix}", _brief(table[columns]))


def _on_intervals(estimates: pd.DataFrame) -> list[str]:
    used = [words for method, words in _METHODS.items() if (estimates.interval == method).any()]
    remarks = [" ".join(["The limits are for the variance.", *used])] * bool(
        estimates.lower.count()
    )
    slack = 1e-9 * estimates.estimate.abs()
    below, above = estimates.lower - estimates.estimate, estimates.estimate - estimates.upper
    if ((below > slack) | (above > slack)).any():
        remarks.append(
            "An estimate may lie outside its interval: intervals come from the mean squares, "
            "before the fit pools or constrains them."
        )
    return remarks


def _proportions(table: pd.DataFrame) -> pd.DataFrame:
    """With fixed decimals for each quantity that looks like a proportion or a correlation."""
    values = table[["estimate", "lower", "upper"]]
    fixed = values.abs().max(axis=1).groupby(table.quantity).transform("max").between(0.1, 1)

    def show(value: float, fixed: bool) -> Figure:
        return Figure(f"{value:z.4f}" if fixed and not np.isnan(value) else number(value))

    cells = {name: list(map(show, column, fixed)) for name, column in values.items()}
    return table.assign(**{x: pd.Series(y, table.index, object) for x, y in cells.items()})


def _with_correlations(covariance: pd.DataFrame) -> pd.DataFrame:
    matrix = covariance.to_numpy()
    spread = np.sqrt(matrix.diagonal().clip(0))

    def cell(row: int, column: int) -> Figure:
        if column <= row:
            return Figure(number(matrix[row, column]))
        scale = spread[row] * spread[column]
        return Figure(f"({matrix[row, column] / scale:z.3f})" if scale else "")

    frame = labelled(matrix, list(covariance.index), list(covariance), "")
    cells = [[cell(i, j) for j in range(len(matrix))] for i in range(len(matrix))]
    return pd.DataFrame(cells, frame.index, frame.columns, dtype=object)


def _tests(tests: Sequence[Outcome | Skipped], conclusion: str) -> Block:
    def tail(value: float) -> Figure:
        return Figure("<1e-300" if value == 0 else "1" if value == 1 else number(value, 3))

    def is_least(test: Outcome) -> bool:
        return bool(test.draws) and test.pvalue * (test.draws - test.degenerate + 1) < 1.5

    done = [test for test in tests if isinstance(test, Outcome)]
    columns: dict[str, list] = {
        "hypothesis": [test.name for test in done],
        "statistic": [Figure(f"{test.statistic:z.3f}") for test in done],
        "p-value": [
            Figure(f"<={test.pvalue:.3g}") if is_least(test) else tail(test.pvalue) for test in done
        ],
        "law": [test.law for test in done],
    }
    lines = []
    if draws := {test.draws for test in done} - {0}:
        errors = [number(t.error, 2) if t.draws and not is_least(t) else "" for t in done]
        if any(errors):
            columns["MC error"] = list(map(Figure, errors))
        if len(draws) > 1:
            columns["draws"] = [Figure(f"{t.draws:,}" if t.draws else "") for t in done]
        else:
            lines.append(f"Simulated p-values use {draws.pop():,} draws.")
        if any(map(is_least, done)):
            lines = [" ".join([*lines, "<= means that no draw reached the statistic."])]
    lines += dict.fromkeys(test.note for test in done if test.note)
    for law in dict.fromkeys(law for test in done for law in test.beside):
        columns[f"p ({law})"] = [tail(test.beside.get(law, np.nan)) for test in done]
    lines += [
        f"{test.degenerate:,} draws for {test.name} could not be fitted and were left out."
        for test in done
        if test.degenerate
    ]
    skipped = [test for test in tests if isinstance(test, Skipped)]
    for reason in dict.fromkeys(test.reason for test in skipped):
        names = "; ".join(test.name for test in skipped if test.reason == reason)
        lines.append(f"Not tested: {names}. {reason}")
    frame = pd.DataFrame(columns, dtype=object) if done else None
    return Block("Tests", frame, lines + conclusion.split("\n") * bool(conclusion))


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
