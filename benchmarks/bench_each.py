"""`each`, with all its tests, beside a loop over lme4's `refit` and beside FLASH-MM.

Ours is the first call in a new process, from a frame and an array to the printed report. The
peers' times are scaled from a sample, and include no test of a random term.
"""

import importlib.util
import time
import tracemalloc
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness import Row, agree, has_r, run_python, run_r

LEVELS = {"donor": 25, "batch": 10, "site": 5}
ROWS, RESPONSES, CHECKED, TIMED = 100, 20_000, 1000, 100

_OURS = """
import json, time
from benchmarks.bench_each import formula, study
from jvarcomp.analyze import each
samples, values = study({count}, {missing})
start = time.perf_counter()
str(each(samples, formula({terms}), values))
print(json.dumps(time.perf_counter() - start))
"""

# The likelihoods are lmer's own, without the steps that are the same for every response.
_LME4 = """
samples <- as.data.frame(samples)
samples$y <- values[, 1]
fit <- lmer(formula, samples)
seconds <- system.time(for (i in 1:timed) suppressMessages(refit(fit, values[, i])))[["elapsed"]]
parts <- lFormula(formula, samples)
loglik <- apply(values, 2, function(y) {
  parts$fr$y <- y
  start <- rep(1, length(parts$reTrms$theta))
  -optimizeLmer(do.call(mkLmerDevfun, parts), start = start, calc.derivs = FALSE)$fval / 2
})
result <- list(seconds = seconds / timed, loglik = loglik)
"""


def formula(terms: int) -> str:
    return "~ age + " + " + ".join(f"(1 | {name})" for name in list(LEVELS)[:terms])


def study(count: int, missing: float = 0) -> tuple[pd.DataFrame, np.ndarray]:
    """Unbalanced samples, and responses (rows, count) in which a third of the variances are 0."""
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({name: rng.permutation(ROWS) % n for name, n in LEVELS.items()})
    samples["donor"] = np.where(rng.random(ROWS) < 0.3, rng.integers(0, 25, ROWS), samples.donor)
    samples["age"] = rng.normal(50, 10, ROWS)
    values = rng.normal(size=(ROWS, count))
    values += np.outer(samples.age, rng.normal(0, 0.01, count))
    for name, levels in LEVELS.items():
        spreads = rng.uniform(-0.5, 1, count).clip(0)
        values += (rng.normal(size=(levels, count)) * spreads)[samples[name]]
    if missing:
        values[rng.random(values.shape) < missing] = np.nan
    return samples, values


def seconds(terms: int, count: int, missing: float = 0) -> float:
    return run_python(_OURS.format(terms=terms, count=count, missing=missing))


def working_memory(terms: int, count: int) -> float:
    """The most megabytes that a call holds, besides its input and its table."""
    from jvarcomp.analyze import each

    samples, values = study(count)
    tracemalloc.start()
    table = each(samples, formula(terms), values).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - table.memory_usage().sum()) / 1e6


def peers(terms: int) -> tuple[dict[str, float], str]:
    """Each one's seconds for a response, once its answers are checked against ours."""
    from jvarcomp.analyze import each

    (samples, values), found, note = study(CHECKED), {}, ""
    table, names = each(samples, formula(terms), values).table, list(LEVELS)[:terms]
    if has_r():
        inputs = {"samples": samples.to_dict("list"), "values": values, "timed": TIMED}
        theirs = run_r(_LME4, formula=f"y {formula(terms)}", **inputs)
        gains = table["loglik"].to_numpy() - theirs["loglik"]
        assert gains.min() > -1e-6 and np.median(gains) < 1e-6, (gains.min(), np.median(gains))
        found["lme4"] = theirs["seconds"]
        note = f"in {CHECKED:,}, our loglik less lme4's is {gains.min():.0e} to {gains.max():.0e}"
    if terms > 1 and importlib.util.find_spec("flash_mm"):
        from flash_mm import lmmfit

        fixed = np.column_stack([np.ones(ROWS), samples.age])
        random = np.hstack([np.eye(LEVELS[name])[samples[name]] for name in names])
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fits = lmmfit(values.T[: 2 * TIMED], fixed, random, [LEVELS[name] for name in names])
        found["FLASH-MM"] = (time.perf_counter() - start) / (2 * TIMED)
        # It allows negative variances, so only the fits inside the boundary are the same.
        ours = table[: 2 * TIMED][[f"variance: {name}" for name in (*names, "residual")]]
        inside = (ours > 0).all(axis=1).to_numpy()
        agree(ours.to_numpy()[inside], np.asarray(fits["theta"]).T[inside], 1e-4)
    return found, note


def run() -> Iterator[Row]:
    cases = [
        (3, "three crossed terms", {"lme4": 30.0, "FLASH-MM": 5.0}),
        (1, "one term", {"lme4": 300.0}),
    ]
    for terms, name, targets in cases:
        (each, note), ours = peers(terms), seconds(terms, RESPONSES)
        baselines = {peer: RESPONSES * x for peer, x in each.items()}
        work = f"{RESPONSES:,} responses, {ROWS} rows, a covariate and {name}"
        yield Row(work, ours, baselines, targets, note=note)
    yield Row("the same, with 5% of the values missing", seconds(1, RESPONSES, 0.05), baselines)
    small, large = (working_memory(1, count) for count in (RESPONSES, 10 * RESPONSES))
    assert large < 1.25 * small, "the working memory grows"
    yield Row(
        f"{10 * RESPONSES:,} responses and one term",
        seconds(1, 10 * RESPONSES),
        {f"ten runs of {RESPONSES:,}": 10 * ours},
        {f"ten runs of {RESPONSES:,}": 1},
        note=f"working memory {large:.0f} MB, against {small:.0f} MB",
    )
