"""The order and wording of a report, the same in text and in HTML."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.description import Description, labelled
from jvarcomp.analyze.outcomes import Outcome, Skipped
from jvarcomp.analyze.render import Block, Figure, number

if TYPE_CHECKING:
    from jvarcomp.analyze.result import Result

_STATUS = {
    "boundary": "The estimate is on the boundary: a variance, or that of some combination of "
    "responses, is zero, which is a valid answer.",
    "not converged": "The fit did not converge, so do not rely on these estimates. Try a "
    "simpler model.",
}


def blocks(result: "Result", description: Description) -> Iterator[Block]:
    yield _heading(result, description)
    yield from _components(result, description)
    if len(result.fixed):
        yield Block("Fixed effects", result.fixed.rename(columns={"error": "std. error"}))
    if description.tests or description.conclusion:
        yield _tests(description.tests, description.conclusion)
    for _, title, frame, note in description.sections:
        yield Block(title, frame, [note] if note else [])
    for term, frame in result.predicted.items():
        yield Block(f"Predicted effects of {term}", frame)
    if result.verification is not None:
        yield _verification(result.verification)
    if result.notes:
        yield Block("Notes", None, [f"- {note}" for note in result.notes])


def _heading(result: "Result", description: Description) -> Block:
    def show(value: Any) -> str:
        if isinstance(value, list | tuple | np.ndarray):
            more = f" and {len(value) - 12:,} more" * (len(value) > 12)
            return ", ".join(map(show, value[:12])) + more
        return f"{value:g}" if isinstance(value, float) else str(value)

    facts = "; ".join(f"{name}: {show(value)}" for name, value in description.design.items())
    criterion = "Log-likelihood" if result.method == "ml" else "Restricted log-likelihood"
    lines = [
        facts[:1].upper() + facts[1:],
        f"{criterion} {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f} "
        f"({result.parameters} parameters)",
    ]
    if result.status == "boundary" and description.boundary:
        lines.append(description.boundary)
    elif result.status in _STATUS:
        lines.append(_STATUS[result.status])
    return Block(f"{description.title}, fitted by {result.method.upper()}", None, lines)


def _components(result: "Result", description: Description) -> Iterator[Block]:
    estimates, intervals = result.estimates, description.intervals
    limits = [] if intervals is None else ["lower", "upper", "interval"]
    suffix = "" if intervals is None else f", with {100 * intervals.level:g}% intervals"

    def rows(quantity: str) -> pd.DataFrame:
        return estimates[estimates.quantity == quantity].reset_index(drop=True)

    if len(table := rows("variance").rename(columns={"estimate": "variance"})):
        table["std. dev."] = np.sqrt(table.variance)
        columns = ["term", "response", "std. dev.", "variance", *limits]
        if len(shares := rows("share")):
            table["share"] = pd.Series([Figure(f"{x:.1%}") for x in shares.estimate], dtype=object)
            columns.insert(2, "share")
        yield Block(f"Variance components{suffix}", table[columns])
    for term, frame in result.components.items():
        if len(frame) > 1 and frame.to_numpy().any():
            yield Block(
                f"Covariance of {term}, with correlations above the diagonal",
                _with_correlations(frame),
            )
    if len(table := estimates[estimates.term == ""].reset_index(drop=True)):
        yield Block(
            f"Derived quantities{suffix}", table[["quantity", "response", "estimate", *limits]]
        )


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

    done = [test for test in tests if isinstance(test, Outcome)]
    columns: dict[str, list] = {
        "hypothesis": [test.name for test in done],
        "statistic": [Figure(f"{test.statistic:z.3f}") for test in done],
        "p-value": [tail(test.pvalue) for test in done],
        "law": [test.law for test in done],
    }
    lines = []
    if draws := sorted({test.draws for test in done} - {0}):
        columns["MC error"] = [Figure(number(t.error, 2) if t.draws else "") for t in done]
        lines.append(f"Simulated p-values use {' or '.join(f'{n:,}' for n in draws)} draws.")
        if any(test.draws and test.pvalue * (test.draws + 1) < 1.5 for test in done):
            lines[-1] += " None can be below 1 / (draws + 1)."
    for law in dict.fromkeys(law for test in done for law in test.beside):
        columns[f"p ({law})"] = [tail(test.beside.get(law, np.nan)) for test in done]
    lines += [
        f"{test.degenerate:,} draws for {test.name} could not be fitted and were left out."
        for test in done
        if test.degenerate
    ]
    lines += [f"Not tested: {t.name}. {t.reason}" for t in tests if isinstance(t, Skipped)]
    frame = pd.DataFrame(columns, dtype=object) if done else None
    return Block("Tests", frame, lines + [conclusion] * bool(conclusion))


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
