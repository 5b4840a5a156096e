"""A power study that is long enough to compile, as in `bench_power`."""

from collections.abc import Iterator

from benchmarks.bench_power import grid_row
from benchmarks.harness import Row


def run() -> Iterator[Row]:
    yield grid_row("crossed", 100_000, 2000)
