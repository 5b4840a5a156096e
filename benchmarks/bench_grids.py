"""`study` over a grid of sizes for the other five models, timed as in `bench_studies`."""

from collections.abc import Iterator

from benchmarks.bench_studies import grid_rows
from benchmarks.harness import Row
from benchmarks.study_grids import GRIDS


def run() -> Iterator[Row]:
    for name in GRIDS:
        yield from grid_rows(name)
