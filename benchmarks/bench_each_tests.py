"""`each` on slopes, holes and weights, beside a loop over lmerTest with the same tests.

Ours is the first call in a new process, from a frame and an array to the printed report. A report
in R is `lmer`, `summary`, `anova` and `ranova`, and its time is scaled from a few responses. With
weights the loop leaves out `ranova`, as an analysis of expression would.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Row, agree, has_r, run_python, run_r

TIMED = 12

_OURS = """
import json, time
from benchmarks.bench_each_tests import CASES, study
from benchmarks.harness import peak_memory
from jvarcomp.analyze import each
case = CASES[{index}]
samples, values, weights = study(case, {count})
start = time.perf_counter()
str(each(samples, case.formula, values, weights=weights))
print(json.dumps([time.perf_counter() - start, peak_memory()]))
"""

_LMERTEST = """
suppressMessages(library(lmerTest))
samples <- as.data.frame(samples)
report <- function(i) {
  samples$y <- ifelse(seen[, i], values[, i], NA)
  samples$w <- weights[, i]
  own <<- na.omit(samples)
  m <- lmer(as.formula(formula), own, weights = w)
  summary(m)
  tests <- anova(m)
  if (tests_terms) ranova(m)
  c(as.numeric(logLik(m)), tests[1, "F value"])
}
quietly <- function(i) suppressWarnings(suppressMessages(report(i)))
invisible(quietly(1))
seconds <- system.time(found <- sapply(1:ncol(values), quietly))[["elapsed"]]
result <- list(seconds = seconds / ncol(values), loglik = found[1, ], F = found[2, ])
"""


class Case(NamedTuple):
    """So many `responses` on a `design`, of which lmerTest's time should be `target` times ours."""

    work: str
    design: str
    formula: str
    responses: int
    target: float
    missing: float = 0
    is_weighted: bool = False


CASES = [
    Case(
        "a Latin square of 32 subjects and 24 items, with crossed slopes",
        "latin square",
        "~ x + (x | a) + (x | b)",
        2000,
        500,
    ),
    Case("120 rows, nested terms, 5% missing", "nested", "~ x + (1 | a / b)", 1000, 10, 0.05),
    Case("120 rows, random slopes, 5% missing", "nested", "~ x + (x | b)", 1000, 10, 0.05),
    Case(
        "120 rows, a factor, two crossed terms, a weight for each value",
        "crossed",
        "~ arm + x + (1 | a) + (1 | b)",
        5000,
        50,
        is_weighted=True,
    ),
]


def study(case: Case, count: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
    """Samples, and responses (rows, count) with their weights. A third of the variances are 0."""
    rng = np.random.default_rng(0)
    if case.design == "latin square":
        a, b = np.divmod(np.arange(32 * 24), 24)
        x = (a + b) % 2 - 0.5
    else:
        b, x = np.divmod(np.arange(120), 5)
        a = b // 3 if case.design == "nested" else rng.integers(0, 6, 120)
    samples = pd.DataFrame({"a": a, "b": b, "x": x, "arm": np.array(list("uvw"))[b % 3]})
    weights = rng.gamma(4, size=(len(x), count)) / 4 if case.is_weighted else None
    values = rng.normal(size=(len(x), count)) / np.sqrt(1 if weights is None else weights)
    for name, codes in ("a", a), ("b", b):
        slopes = [x / x.std()] if f"(x | {name})" in case.formula else []
        for column in np.ones(len(x)), *slopes:
            effects = rng.normal(size=(codes.max() + 1, count)) * rng.uniform(-0.5, 1, count).clip(
                0
            )
            values += column[:, None] * effects[codes]
    values[rng.random(values.shape) < case.missing] = np.nan
    return samples, values, weights


def lmertest_seconds(case: Case, count: int = TIMED) -> float:
    """Its seconds for a response, once its answers are checked against ours."""
    from jvarcomp.analyze import each

    samples, values, weights = study(case, count)
    table = each(samples, case.formula, values, weights=weights, df="satterthwaite").table
    theirs = run_r(
        _LMERTEST,
        samples=samples.to_dict("list"),
        values=np.nan_to_num(values),
        seen=~np.isnan(values),
        weights=np.ones_like(values) if weights is None else weights,
        formula=f"y {case.formula}",
        tests_terms=not case.is_weighted,
    )
    gains = table["loglik"].to_numpy() - theirs["loglik"]
    is_same = gains < 1e-5
    assert gains.min() > -1e-6 and is_same.mean() >= 0.5, gains
    ratios = table[f"F: {case.formula.split()[1]}"].to_numpy()
    agree(ratios[is_same], np.array(theirs["F"])[is_same], 5e-3)
    return theirs["seconds"]


def run() -> Iterator[Row]:
    for index, case in enumerate(CASES):
        seconds, memory = run_python(_OURS.format(index=index, count=case.responses))
        baselines, note = {}, f"peak memory {memory / 1e6:.0f} MB"
        if has_r("lmerTest"):
            baselines["lmerTest"] = case.responses * lmertest_seconds(case)
            note += f"; lmerTest scaled from {TIMED}"
        work = f"{case.responses:,} responses, {case.work}"
        yield Row(work, seconds, baselines, {"lmerTest": case.target}, note=note)
