"""Timing, peers and the table. Each `bench_*` module here offers `run()`, which yields rows."""

import functools
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Row(NamedTuple):
    """One piece of work: our seconds for an item, and each baseline's.

    `targets` gives the least ratio wanted of a baseline's time to ours.
    """

    work: str
    seconds: float
    baselines: dict[str, float]
    targets: dict[str, float] | None = None
    compile_seconds: float | None = None
    note: str = ""


def clock(function: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes to finish, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(entrants: dict[str, Callable[[], Any]], rounds: int = 15) -> tuple[dict, dict, dict]:
    """Each entrant's best time, its first call's excess over that, and its result.

    They take turns, so that a busy spell on the machine slows them all.
    """
    first = {name: clock(function) for name, function in entrants.items()}
    laps = [{name: clock(f)[0] for name, f in entrants.items()} for _ in range(rounds)]
    best = {name: min(lap[name] for lap in laps) for name in entrants}
    excess = {name: max(0, first[name][0] - best[name]) for name in entrants}
    return best, excess, {name: result for name, (_, result) in first.items()}


def peak_memory() -> int:
    """This process's greatest resident size, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `getrusage` would start from the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def agree(ours: Any, theirs: Any, tolerance: float) -> None:
    """Stop unless two answers match, relative to the largest entry."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def agree_in_law(ours: Any, theirs: Any) -> None:
    """Stop unless two samples could come from one distribution."""
    from scipy.stats import ks_2samp

    assert ks_2samp(np.asarray(ours), np.asarray(theirs)).pvalue > 1e-5, "the laws differ"


def _rscript(package: str) -> str:
    """Debian has no mmrm, so `MMRM_RSCRIPT` may name the Rscript of another installation."""
    return os.environ.get("MMRM_RSCRIPT", "Rscript") if package == "mmrm" else "Rscript"


@functools.cache
def has_r(package: str = "lme4") -> bool:
    check = [_rscript(package), "-e", f"library({package}); library(jsonlite)"]
    return (
        bool(shutil.which(check[0])) and not subprocess.run(check, capture_output=True).returncode
    )


def run_r(script: str, package: str = "lme4", /, **inputs: Any) -> Any:
    """Run R with a package loaded and each input as a variable; return its variable `result`."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in.json").write_text(json.dumps(inputs, default=lambda x: x.tolist()))
        Path(folder, "script.R").write_text(
            f"suppressMessages({{library({package}); library(jsonlite)}})\n"
            'invisible(list2env(fromJSON("in.json"), globalenv()))\n'
            f"{script}\n"
            'write_json(result, "out.json", digits = NA, auto_unbox = TRUE)\n'
        )
        command = [_rscript(package), "script.R"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return json.loads(Path(folder, "out.json").read_text())


def run_python(script: str) -> Any:
    """Run a script in a new process, and return the JSON that it prints."""
    done = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def describe(row: Row) -> tuple[str, bool]:
    """A line of the Markdown table, and whether every target that was measured is met."""
    ratios, met = [], True
    for name, seconds in row.baselines.items():
        ratio, target = seconds / row.seconds, (row.targets or {}).get(name)
        text = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
        wanted = f" (target {target:,g}{', MISSED' * (ratio < target)})" if target else ""
        ratios.append(f"{text} x {name}{wanted}")
        met &= not target or ratio >= target
    compiling = "" if row.compile_seconds is None else f"{row.compile_seconds:.1f} s"
    cells = [
        row.work,
        _duration(row.seconds),
        "; ".join(filter(None, [*ratios, row.note])),
        compiling,
    ]
    return f"| {' | '.join(cells)} |", met


def _duration(seconds: float) -> str:
    for unit, scale in (("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * scale:
            return f"{seconds / scale:.3g} {unit}"
    return f"{seconds:.3g} s"
