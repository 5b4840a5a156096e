"""One formula, fitted separately to each of many responses."""

import os
from collections.abc import Callable, Mapping
from contextvars import copy_context
from typing import Any, Unpack

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from jvarcomp.analyze.designs.each import output as files
from jvarcomp.analyze.designs.each.findings import Settings
from jvarcomp.analyze.designs.each.layout import STATUSES, Layout
from jvarcomp.analyze.designs.each.responses import Responses, read_responses
from jvarcomp.analyze.designs.each.result import EachResult
from jvarcomp.analyze.designs.each.rows import Rows
from jvarcomp.analyze.designs.mixed.large import note_methods
from jvarcomp.analyze.designs.mixed.model import columns, hold_unseen_covariances
from jvarcomp.analyze.designs.mixed.related import relate
from jvarcomp.analyze.designs.mixed.residual import build_with_residual, read_residual
from jvarcomp.analyze.formula import read_formula
from jvarcomp.analyze.options import Common, Options
from jvarcomp.analyze.pipeline import analysis, front_end
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.core import checks
from jvarcomp.mixed.inference.fixed_effects import METHODS
from jvarcomp.montecarlo import machines, threads
from jvarcomp.montecarlo.progress import progress

# Chunks come in multiples of the first number, which most counts of cores divide, unless that
# would leave them fewer responses than the second.
_ROUND, _SHORTEST = 4, 500


@analysis(method="reml")
def each(
    data: Any,
    formula: str,
    responses: Any,
    *,
    id: str | None = None,
    weights: Any = None,
    df: str | None = None,
    related: Mapping[str, Any] | None = None,
    residual: str | None = None,
    contrasts: Mapping[str, Any] | None = None,
    intervals: bool = False,
    output: str | os.PathLike | None = None,
    **common: Unpack[Common],
) -> EachResult:
    """Fit one mixed model to each of many responses, as `mixed` would one at a time.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each sample.
        formula: with no left side, such as "~ age + (1 | donor) + (1 | batch)".
        responses: a list of columns of `data`, by name or by a pattern such as "gene*". Or a
            second frame, file or array, with the samples in its rows or in its columns.
        id: the column of `data` that names the samples, by which the second table is matched.
            Without it a frame is matched by its index, and an array has a row for each row.
        weights: as in `mixed`. Or one for each value, as voom gives: a frame, a file or an array
            that is laid out as the responses are.
        df, related, residual: as in `mixed`, but `df` cannot be a bootstrap.
        contrasts: named weights on the coefficients, as {"late": {"armb": 1, "armb:week": 4}}.
            A list of those is one F test.
        intervals: add the limits of each share, which take milliseconds a response.
        output: a .csv, .tsv, .parquet or .xlsx file for the result's `table`.

    Returns a result whose `table` has a row for each response. Print it for a summary.

    >>> table = each("rootstock", "~ (1 | rootstock)", ["girth4", "ext4"]).table
    >>> table[["share: rootstock", "pvalue: rootstock"]].round(3).to_numpy().tolist()
    [[0.104, 0.109], [0.192, 0.024]]
    """
    options, parsed = Options(**common), read_formula(formula)
    if parsed.responses:
        raise InputError(
            f"The formula has the response {quote(parsed.responses[0])}. Leave its left side "
            "empty, as in '~ x + (1 | group)', and name the responses apart."
        )
    if options.verify:
        raise InputError("verify checks a single fit. Run mixed with it on one of the responses.")
    if df is not None:
        checks.choice("df", df := str(df).lower(), METHODS)
    inputs = files.paths([data, responses, weights, *_sources(related)])
    if output is not None:
        files.check_target(output, inputs)
    errors = read_residual(residual)
    roles = [*columns(parsed, weights), *(errors.columns if errors else ())]
    found = read_responses(data, roles, responses, id, weights, options)
    matrices = build_with_residual(parsed, found.table, found.usable, errors)
    matrices = hold_unseen_covariances(relate(matrices, related, found.table), found.table)
    settings = Settings(Layout(matrices, contrasts, intervals), df, intervals, options)
    shared_weights = None if found.row_weights is None else found.row_weights[matrices.rows]
    rows = Rows(matrices, shared_weights, settings)
    note_methods(rows.model, found.table)
    result = EachResult(_tabulate(rows, found), rows, found, inputs)
    if output is not None:
        result.save(output)
    return result


def _sources(related: Any) -> list[Any]:
    """The pedigrees and matrices in `related`. If it is malformed, `relate` will say so."""
    if isinstance(related, Mapping):
        return list(related.values())
    pairs = related if isinstance(related, list | tuple) else ()
    return [x[1] for x in pairs if isinstance(x, list | tuple) and len(x) == 2]


def _tabulate(rows: Rows, responses: Responses) -> pd.DataFrame:
    count, width = len(responses.matrix.names), rows.width
    headings = rows.settings.layout.columns
    numbers = np.empty((count, len(headings)), order="F")
    # Equal chunks in whole rounds. Lest the rounding errors vary, the cores do not decide them.
    chunks = -(-count // width)
    chunks = max(chunks, min(-(-chunks // _ROUND) * _ROUND, count // _SHORTEST))
    width = -(-count // chunks)

    def work(start: int, advance: Callable[[int], object]) -> None:
        with front_end():
            chunk = slice(start, start + width)
            numbers[chunk] = rows(*responses.take(chunk, rows.matrices.rows), advance)

    with progress(count, unit="responses") as advance:
        _on_all_cores(work, range(0, count, width), advance)
    for index, name in enumerate(headings):
        if name.startswith(("qvalue: ", "F qvalue: ")):
            numbers[:, index] = _q_values(numbers[:, index - 1])
    names = responses.matrix.names.rename("response")
    frame = pd.DataFrame(numbers[:, 1:-1], names, headings[1:-1], copy=False)
    frame.insert(0, "status", pd.Index(STATUSES).take(numbers[:, 0].astype(int)).array)
    frame["rows"] = numbers[:, -1].astype(int)
    return frame


def _on_all_cores(work: Callable[..., None], starts: range, advance: Callable[[int], Any]) -> None:
    """NumPy lets go of the interpreter while it computes, so threads are enough."""
    waiting, is_over = iter(starts), False

    def report(count: int) -> None:
        if is_over:
            raise InterruptedError
        advance(count)

    def worker() -> None:
        for start in waiting:
            work(start, report)

    workers = min(machines.cores(), len(starts))
    try:
        # Idle threads of BLAS spin, and would take the cores from ours.
        with threadpool_limits(1 if workers > 1 else None, "blas"):
            futures = [threads.submit(copy_context().run, worker) for _ in range(workers)]
            for future in futures:
                threads.result(future)
    finally:
        is_over = True


def _q_values(pvalues: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among the responses that have a p-value."""
    count = np.count_nonzero(~np.isnan(pvalues))
    order, found = np.argsort(pvalues)[:count][::-1], np.full(len(pvalues), np.nan)
    found[order] = np.minimum.accumulate(pvalues[order] * count / np.arange(count, 0, -1))
    return found
