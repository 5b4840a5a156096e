"""What a user waits for with one table: a first report, and a whole command, beside lmerTest's.

Each time is taken in a new process, with no compiled code on disk. A report in R is `lmer`,
`summary`, `anova` and `ranova`, for the nearest model that lme4 has.
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Row, clock, has_r
from jvarcomp.cli import cache

IMPORTS = "`import jax, pandas`"

PYTHON = """
import json, sys, time
import jvarcomp as jv
command = getattr(jv.analyze, sys.argv[1])
start = time.perf_counter()
report = command(sys.argv[2], **json.loads(sys.argv[3]))
str(report)
print(json.dumps([time.perf_counter() - start, report.loglik]))
"""

R = """
suppressMessages(library(lmerTest))
given <- commandArgs(TRUE)
start <- Sys.time()
frame <- read.csv(given[1])
fit <- suppressMessages(eval(bquote(lmer(.(as.formula(given[2])), frame, REML = FALSE))))
text <- capture.output(summary(fit), anova(fit), suppressMessages(ranova(fit)))
cat(sprintf("[%f, %.9f]", as.numeric(Sys.time() - start, units = "secs"), logLik(fit)))
"""


class Case(NamedTuple):
    """A command on an example, and lme4's formula, which may be for the `same` model."""

    command: str
    example: str
    options: dict[str, Any]
    formula: str
    same: bool = True


DENTAL = {"response": "distance", "subject": "child", "group": "sex"}
CASES = [
    Case(
        "oneway", "rootstock", {"response": "ext4", "group": "rootstock"}, "ext4 ~ (1 | rootstock)"
    ),
    Case(
        "multiway",
        "penicillin",
        {"response": "diameter", "random": ["plate", "sample"]},
        "diameter ~ (1 | plate) + (1 | sample)",
    ),
    Case(
        "profile",
        "dental",
        DENTAL | {"occasion": "age"},
        "distance ~ factor(age) + sex + (1 | child)",
    ),
    Case("growth", "dental", DENTAL | {"time": "age"}, "distance ~ sex * age + (age | child)"),
    Case(
        "twoway",
        "citrate",
        {"response": "citrate", "subject": "patient", "row": "level", "column": "hour"},
        "citrate ~ level * factor(hour) + (1 | patient)",
        False,
    ),
    Case(
        "relationship",
        "rootstock",
        {"response": ["ext4", "girth4"], "point": "rootstock"},
        "girth4 ~ ext4 + (1 | rootstock)",
        False,
    ),
]


def process(*command: Any) -> tuple[float, bytes]:
    """The seconds that a new process takes, and what it prints."""
    settings = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    settings[cache.VARIABLE] = "off"
    return clock(lambda: subprocess.check_output(list(map(str, command)), env=settings))


def first_report(command: str, path: Path, options: dict[str, Any]) -> list[float]:
    """The seconds of a first report in a running process, and its log-likelihood."""
    return json.loads(process(sys.executable, "-c", PYTHON, command, path, json.dumps(options))[1])


def compare(case: Case, path: Path, kind: str) -> Iterator[Row]:
    flags = [x for name, value in case.options.items() for x in (f"--{name}", *np.ravel(value))]
    first, loglik = first_report(case.command, path, case.options)
    whole = process(sys.executable, "-m", "jvarcomp", case.command, path, *flags)[0]
    theirs, script = {}, {}
    if has_r("lmerTest"):
        script["Rscript"], printed = process("Rscript", "-e", R, path, case.formula)
        theirs["lmerTest"], expected = json.loads(printed)
        assert not case.same or abs(loglik - expected) < 1e-4, "the fits differ"
    yield Row(f"first `{case.command}` report, {kind}", first, theirs, {"lmerTest": 1})
    yield Row(f"`jvarcomp {case.command}`, {kind}, whole process", whole, script, {"Rscript": 1})


def many_responses(folder: Path) -> Iterator[Row]:
    """Effects of full rank, so that every rank is tested and every draw is made."""
    imports = {IMPORTS: process(sys.executable, "-c", "import jax, pandas")[0]}
    for size, target in (4, 1), (20, 1 / 5):
        rng, groups = np.random.default_rng(0), np.arange(60).repeat(5)
        values = 2 * rng.normal(size=(60, size))[groups] + rng.normal(size=(300, size))
        frame = pd.DataFrame(values).add_prefix("y")
        frame.assign(group=groups).to_csv(path := folder / "many.csv", index=False)
        seconds, _ = first_report("oneway", path, {"response": list(frame), "group": "group"})
        yield Row(f"first `oneway` report, {size} responses", seconds, imports, {IMPORTS: target})


def run() -> Iterator[Row]:
    # An installation has its bytecode, and a checkout may not.
    compileall.compile_dir(str(resources.files("jvarcomp")), quiet=2)
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            example = Path(str(resources.files("jvarcomp"))) / "examples" / f"{case.example}.csv"
            yield from compare(case, example, "balanced")
            frame = pd.read_csv(example)
            frame[frame.index % 7 > 0].to_csv(path := Path(folder, "table.csv"), index=False)
            yield from compare(case, path, "a seventh of the rows lost")
        yield from many_responses(Path(folder))
