"""`analyze.power` as a user times it: in a new process, compilation included, no cache on disk.

The clock starts after the imports. The loop over lmerTest is scaled up from a few replicates at
each size.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks.bench_studies import in_new_process
from benchmarks.harness import Row, clock, has_r, run_r
from benchmarks.planned_studies import STUDIES, lmertest_loop
from jvarcomp.analyze import each, mixed, power

DRAWS, TIMED, REFITS = 2000, 8, 200
_PILOT = "~ x + (x | g)"
_DENTAL = "distance ~ age + (1 | child)"
_BOOT_MER = """
fit <- lmer(as.formula(formula), as.data.frame(rows))
result <- system.time(bootMer(fit, fixef, refits, seed = 1))[["elapsed"]]
"""


def measured(job: Callable[[], Any]) -> list[Any]:
    """Its seconds, and the names of the programs that it compiles."""
    names = []

    def listen(event: str, *_: Any, fun_name: str = "", **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return [clock(job)[0], names]


def grid(name: str, draws: int, multiple: int = 1) -> list[Any]:
    study = STUDIES[name]
    return measured(lambda: study.power([multiple * x for x in study.sizes], draws))


def pilot(command: str) -> list[Any]:
    """No two of its groups are alike. `each` is given its responses, which `power` must draw."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(0, 30, 200), "x": rng.normal(size=200)})
    effects = rng.normal(size=(2, 30, DRAWS))[:, rows.g]
    values = effects[0] + 0.5 * rows[["x"]].to_numpy() * effects[1] + rng.normal(size=(200, DRAWS))
    if command == "each":
        return measured(lambda: each(rows, _PILOT, values).table.shape)
    rows["y"] = values[:, 0]
    return measured(lambda: power(rows, f"y {_PILOT}", "x", draws=DRAWS).table.shape)


def refits() -> list[Any]:
    result, key = mixed("dental", _DENTAL), jax.random.key(0)
    return measured(lambda: jv.bootstrap(key, result.model, result.stats, draws=REFITS))


@functools.cache
def lmertest_seconds(name: str) -> float:
    """Those of one replicate at every size."""
    study = STUDIES[name]
    return sum(lmertest_loop(study, size, TIMED)["seconds"] for size in study.sizes)


def grid_row(name: str, draws: int, target: float) -> Row:
    seconds, compiled = in_new_process(grid, name, draws)
    peers = {"lmerTest": draws * lmertest_seconds(name)} if has_r("lmerTest") else {}
    work = f"{STUDIES[name].title}, {len(STUDIES[name].sizes)} sizes x {draws:,} replicates"
    # Before its first simulation, a process tries each of XLA's options on an empty program.
    own = compiled.count("jit(replicates)")
    note = f"compiled {own} simulations and {len(compiled) - own} other programs; "
    note += f"lmerTest scaled from {TIMED} replicates a size"
    return Row(work, seconds, peers, {"lmerTest": target}, note=note)


def run() -> Iterator[Row]:
    for name, target in {"crossed": 500, "trial": 200, "wedge": 200}.items():
        yield (row := grid_row(name, DRAWS, target))
        if name != "wedge":
            seconds, _ = in_new_process(grid, name, DRAWS, 10)
            yield Row("ten times the subjects", seconds, {"that": row.seconds}, {"that": 1 / 1.5})
    ours, theirs = (in_new_process(pilot, command)[0] for command in ("power", "each"))
    work = f"a pilot of 200 rows with no repetition, {DRAWS:,} replicates"
    yield Row(work, ours, {"`each`": theirs}, {"`each`": 1})
    peers = {}
    if has_r():
        rows = pd.read_csv(f"{jv.__path__[0]}/examples/dental.csv").to_dict("list")
        peers["bootMer"] = run_r(_BOOT_MER, rows=rows, formula=_DENTAL, refits=REFITS)
    work = f"{REFITS} bootstrap refits of a `Mixed` of 108 rows"
    yield Row(work, in_new_process(refits)[0], peers, {"bootMer": 10})
