"""Whole studies as a user times them: in a new process, compilation included, no cache on disk.

The clock starts after the imports. NumPy's time is scaled up from a sample of the designs.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jvarcomp as jv
from benchmarks import study_grids
from benchmarks.harness import Row, clock, peak_memory, run_python
from benchmarks.study_grids import GRIDS

SIZES, FURTHER = range(10, 110), range(110, 160)
DRAWS, FEW_DRAWS = 100_000, 10_000
_SAMPLED = 25


def powers(sizes: range, draws: int) -> list[float]:
    key = jax.random.key(0)
    return [float(jv.power(key, *study_grids.oneway(size), draws)) for size in sizes]


def studied_powers(name: str, sizes: range, draws: int) -> list[float]:
    design = GRIDS[name].design
    table = jv.study(
        jax.random.key(0), lambda size: design(size), {"size": sizes}, draws=draws, coverage=False
    )
    pairs = zip(table["measure"], table["value"], strict=True)
    return [value for measure, value in pairs if measure == "rejection"]


def whole_job(name: str) -> list[tuple[float, list[float]]]:
    """The seconds and powers of the grid, and then of further designs with fewer draws."""
    work = powers if name == "oneway" else lambda *x: studied_powers(name, *x)
    return [clock(lambda: work(SIZES, DRAWS)), clock(lambda: work(FURTHER, FEW_DRAWS))]


def first_call(name: str) -> float:
    """The seconds for the process's first `power` or `sample_size`."""
    key, truth = jax.random.key(0), study_grids.oneway(10)[1]
    if name == "power":
        return clock(lambda: powers(range(50, 51), DRAWS))[0]
    return clock(lambda: jv.sample_size(key, lambda n: study_grids.oneway(n)[0], truth))[0]


def growth_of_memory() -> list[Any]:
    """The peak megabytes and the memory mappings, after 100 designs and after 1,000."""
    maps, marks = Path("/proc/self/maps"), []
    for sizes in (range(10, 110), range(110, 1010)):
        powers(sizes, 2000)
        mappings = len(maps.read_text().splitlines()) if maps.exists() else 0
        marks.append((peak_memory() / 2**20, mappings))
    return marks


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    return run_python(
        f"""import json, jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
from {function.__module__} import {function.__name__} as work
print(json.dumps(work(*{arguments!r})))"""
    )


def numpy_seconds(name: str, sizes: range, draws: int, ours: list[float]) -> float:
    """NumPy's seconds for a design, from a sample on which it must find the same powers."""
    rng, laps = np.random.default_rng(0), []
    for size, power in list(zip(sizes, ours, strict=True))[:: _SAMPLED * draws // DRAWS]:
        start = time.perf_counter()
        if name == "oneway":
            theirs = study_grids.oneway_power(size, rng, draws)
        else:
            theirs = study_grids.plain_study(GRIDS[name], size, rng, draws)[1]
        laps.append(time.perf_counter() - start)
        # The error of a simulated critical value is most of this.
        assert abs(power - theirs) < 8 * (0.5 / draws) ** 0.5, (name, size, power, theirs)
    return float(np.median(laps))


def grid_rows(name: str) -> Iterator[Row]:
    (seconds, found), (further, more) = in_new_process(whole_job, name)
    what = "`power`, one-way, 3 responses" if name == "oneway" else f"`study`, {GRIDS[name].name}"
    plain = {"NumPy": len(SIZES) * numpy_seconds(name, SIZES, DRAWS, found)}
    work = f"{what}: {len(SIZES)} designs, {DRAWS:,} draws each"
    yield Row(work, seconds, plain, {"NumPy": 7 if name == "oneway" else 2})
    plain = {"NumPy": numpy_seconds(name, FURTHER, FEW_DRAWS, more)}
    work = f"each further design, {FEW_DRAWS:,} draws"
    yield Row(work, further / len(FURTHER), plain, {"NumPy": 1})


def run() -> Iterator[Row]:
    yield from grid_rows("oneway")
    power, search = (in_new_process(first_call, name) for name in ("power", "sample_size"))
    yield Row("first `sample_size`", search, {"first `power`": power}, {"first `power`": 1 / 1.5})
    start = time.perf_counter()
    (early, few), (late, many) = in_new_process(growth_of_memory)
    note = f"peak memory {early:.0f} MB and {few:,} mappings after 100 designs, "
    note += f"{late:.0f} MB and {many:,} after all"
    work = "`power`, one-way: 1,000 designs, 2,000 draws each, whole process"
    yield Row(work, time.perf_counter() - start, {}, note=note)
