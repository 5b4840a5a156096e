"""`jvarcomp mixed` beside lmerTest, on R's own data. Every answer is checked against R's.

A report in R is `lmer`, `summary`, `anova` and `ranova`. Each one here runs in a new process.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Row, agree, clock, has_r, run_python, run_r


class Case(NamedTuple):
    """`data` is R's expression for the table."""

    name: str
    data: str
    formula: str


CLASSICS = [
    Case("sleepstudy", "sleepstudy", "Reaction ~ Days + (Days | Subject)"),
    Case("cake", "cake", "angle ~ recipe * ordered(temperature) + (1 | recipe:replicate)"),
    Case("Penicillin", "Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    Case("Pastes", "Pastes", "strength ~ 1 + (1 | batch/cask)"),
]
INSTEVAL = Case("InstEval", "InstEval", "y ~ service + (1 | s) + (1 | d)")
UNBALANCED = [
    Case(
        "44 rows, two terms",
        "nlme::Machines[-c(2, 3, 6, 8, 9, 12, 19, 20, 27, 33), ]",
        "score ~ Machine + (1 | Worker/Machine)",
    ),
    Case("162 rows, random slopes", "sleepstudy[-((1:18)^2 %% 181), ]", CLASSICS[0].formula),
    Case("578 rows with dropout", "ChickWeight", "weight ~ factor(Diet) * Time + (Time | Chick)"),
]
MOST_MEGABYTES = 400

_LMERTEST = """
suppressMessages(library(lmerTest))
seconds <- system.time({
  m <- lmer(as.formula(formula), read.csv(path))
  fixed <- coef(summary(m, ddf = ddf))
  tests <- anova(m, ddf = ddf)
  ranova(m)
})[["elapsed"]]
variances <- subset(as.data.frame(VarCorr(m)), is.na(var2))$vcov
result <- list(seconds = seconds, loglik = as.numeric(logLik(m)), variances = variances,
               fixed = fixed[, 1:3, drop = FALSE],
               tests = I(tests[["F value"]]), df = I(tests$DenDF))
"""

_COMMAND = """
import contextlib, io, json, sys
from jvarcomp.cli import main
sys.argv[1:] = {arguments!r}
with contextlib.redirect_stdout(io.StringIO()) as output:
    assert main() == 0
from benchmarks.harness import peak_memory
print(json.dumps([json.loads(output.getvalue()), peak_memory()]))
"""

_FIRST_REPORT = """
import json, time, jax
from jvarcomp.analyze import mixed
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
start = time.perf_counter()
text = str(result := mixed({path!r}, {formula!r}))
assert not compiled, compiled
print(json.dumps([time.perf_counter() - start, result.loglik]))
"""

LARGE = "y ~ x + z + t + (t | g)"
_LARGE_REPORT = """
import json, time
from benchmarks.bench_formula import LARGE, large_table
from benchmarks.harness import peak_memory
from jvarcomp.analyze import mixed
before, table = peak_memory(), large_table({rows})
start = time.perf_counter()
text = str(result := mixed(table, LARGE))
print(json.dumps([time.perf_counter() - start, peak_memory() - before, result.loglik]))
"""
_LME4 = """
table <- read.csv(path)
seconds <- system.time(m <- lmer(as.formula(formula), table))[["elapsed"]]
result <- c(seconds, logLik(m))
"""


def export(cases: list[Case], folder: str) -> list[str]:
    """Have R write each table, and give their paths."""
    paths = [str(Path(folder, f"{case.name}.csv")) for case in cases]
    lines = [
        f"write.csv({case.data}, {json.dumps(path)}, row.names = FALSE)"
        for case, path in zip(cases, paths, strict=True)
    ]
    run_r("\n".join([*lines, "result <- 0"]))
    return paths


def command(case: Case, path: str, *options: str) -> tuple[float, dict[str, Any], int]:
    """The whole command's seconds, JSON and greatest memory."""
    arguments = ["mixed", path, "--formula", case.formula, "--json", *options]
    seconds, (report, memory) = clock(lambda: run_python(_COMMAND.format(arguments=arguments)))
    return seconds, report, memory


def lmertest(case: Case, path: str, ddf: str = "Satterthwaite") -> tuple[float, dict[str, Any]]:
    """The same for R, whose result also has the seconds of the report alone."""
    return clock(lambda: run_r(_LMERTEST, path=path, formula=case.formula, ddf=ddf))


def compare(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    """Stop unless the reports agree, as far as lme4's optimiser and differences allow."""
    assert -1e-6 < ours["loglik"] - theirs["loglik"] < 1e-4, "the likelihoods differ"
    variances = np.concatenate([np.diag(x) for x in ours["components"].values()])
    np.testing.assert_allclose(np.sort(variances), np.sort(theirs["variances"]), rtol=2e-3)
    fixed = np.array([[x["estimate"], x["error"], x["df"]] for x in ours["fixed"]])
    agree(fixed[:, 0], np.array(theirs["fixed"])[:, 0], 1e-5)
    np.testing.assert_allclose(fixed[:, 1:], np.array(theirs["fixed"])[:, 1:], rtol=2e-3)
    tests = [x for x in ours["tests"] if x["name"].endswith(" effect")]
    np.testing.assert_allclose([x["statistic"] for x in tests], theirs["tests"], rtol=2e-3)
    np.testing.assert_allclose([x["df"][1] for x in tests], theirs["df"], rtol=2e-3)


def classics(folder: str) -> Iterator[Row]:
    methods = ["Satterthwaite", *["Kenward-Roger"] * has_r("pbkrtest")]
    for case, path in zip(CLASSICS, export(CLASSICS, folder), strict=True):
        for method in methods[::-1]:
            seconds, ours, _ = command(case, path, "--df", method.lower())
            baseline, theirs = lmertest(case, path, method)
            compare(ours, theirs)
        note = f"agrees, by {' and '.join(methods)}"
        yield Row(f"{case.name}, whole command", seconds, {"R with lmerTest": baseline}, note=note)


def first_reports(folder: str) -> Iterator[Row]:
    for case, path in zip(UNBALANCED, export(UNBALANCED, folder), strict=True):
        seconds, loglik = run_python(_FIRST_REPORT.format(path=path, formula=case.formula))
        theirs = lmertest(case, path)[1]
        assert -1e-6 < loglik - theirs["loglik"] < 1e-4, "the likelihoods differ"
        baseline, target = {"lmerTest": theirs["seconds"]}, {"lmerTest": 1.0}
        yield Row(f"first report, {case.name}", seconds, baseline, target, note="nothing compiled")


def crossed(folder: str) -> Iterator[Row]:
    (path,) = export([INSTEVAL], folder)
    baseline, theirs = lmertest(INSTEVAL, path)
    compare(command(INSTEVAL, path, "--df", "satterthwaite")[1], theirs)
    seconds, _, memory = command(INSTEVAL, path)
    missed = ", MISSED" * (memory > MOST_MEGABYTES * 1e6)
    yield Row(
        "InstEval, whole command",
        seconds,
        {"R with lmerTest": baseline},
        {"R with lmerTest": 3},
        note=f"agrees; {memory / 1e6:.0f} MB (target {MOST_MEGABYTES}{missed})",
    )


def large_table(rows: int) -> pd.DataFrame:
    """About ten rows a group, each at its own time."""
    rng = np.random.default_rng(0)
    group, (x, z, error) = rng.integers(rows // 10, size=rows), rng.normal(size=(3, rows))
    time, effects = rng.uniform(0, 4, rows), rng.normal(size=(2, rows // 10))[:, group]
    y = 1 + x - z / 2 + effects[0] + (0.3 + effects[1] / 2) * time + error
    return pd.DataFrame({"y": y, "x": x, "z": z, "t": time, "g": group})


def large(folder: str, rows: int = 1_000_000) -> Iterator[Row]:
    tenth, whole = (run_python(_LARGE_REPORT.format(rows=x)) for x in (rows // 10, rows))
    baselines = {}
    if has_r():
        large_table(rows // 10).to_csv(path := str(Path(folder, "large.csv")), index=False)
        seconds, loglik = run_r(_LME4, path=path, formula=LARGE)
        assert -1e-6 < tenth[2] - loglik < 1e-2, "the likelihoods differ"
        baselines["lme4's fit alone, scaled from a tenth"] = 10 * seconds
    note = (
        f"{whole[1] / 1e6:.0f} MB; {whole[0] / tenth[0]:.1f} times the time and "
        f"{whole[1] / tenth[1]:.1f} times the memory of a tenth"
    )
    work = f"report on {rows:,} rows with covariates and slopes"
    yield Row(work, whole[0], baselines, dict.fromkeys(baselines, 5), note=note)


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if has_r("lmerTest"):
            for table in (classics, first_reports, crossed):
                yield from table(folder)
        else:
            print("lmerTest was not found, so the rows on R's data are left out.")
        yield from large(folder)
