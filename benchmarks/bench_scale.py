"""Null draws on more cores and devices, and streamed in flat memory.

Each setting runs in a process of its own. "One core" is a process that the operating system
holds to one core from before JAX starts, so XLA's own threads cannot borrow a second.
`python -m benchmarks.bench_scale` streams a billion draws on whatever devices JAX finds.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax

import jvarcomp as jv
from benchmarks.harness import Row, agree, clock, peak_memory

_DRAWS, _ROUNDS = 6_000_000, 10


def stream(responses: int, draws: int) -> tuple[float, float, float]:
    """The seconds that a streamed null takes, its 95% point, and the peak megabytes so far."""
    test = jv.OneWay(20, 4, responses).rank_test()
    seconds, null = clock(lambda: jv.null_distribution(jax.random.key(0), test, draws, stream=True))
    return seconds, float(null.quantile(0.95)), peak_memory() / 2**20


def worker(cores: list[int], devices: int) -> subprocess.Popen:
    """A process held to these cores, which calls `stream` for each line that it reads."""
    script = f"""
import json, os, sys
os.sched_setaffinity(0, {cores})
import jax
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", {devices})
from benchmarks.bench_scale import stream
for line in sys.stdin:
    print(json.dumps(stream(*json.loads(line))), flush=True)
"""
    pipe = subprocess.PIPE
    return subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe, text=True)


def ask(workers: list[Any], responses: int, draws: int) -> list[Any]:
    """The slowest answer, when these workers all stream at once."""
    for process in workers:
        print([responses, draws], file=process.stdin, flush=True)
    return max(json.loads(process.stdout.readline()) for process in workers)


def scaling(first: int, second: int) -> Iterator[Row]:
    with (
        worker([first], 1) as one,
        worker([second], 1) as other,
        worker([first, second], 1) as threads,
        worker([first, second], 2) as devices,
    ):
        ask([one, other, threads, devices], 4, 10_000)
        teams = [one], [one, other], [threads], [devices]
        # They take turns, so that a busy spell on the machine slows them all.
        laps = [[ask(team, 4, _DRAWS) for team in teams] for _ in range(_ROUNDS)]
    alone, apart, *shared = map(min, zip(*laps, strict=True))
    note = f"two unrelated processes reach {2 * alone[0] / apart[0]:.2f} x"
    for name, (seconds, quantile, _) in zip(("threads", "devices"), shared, strict=True):
        agree(quantile, alone[1], 1e-9)
        work, baseline = f"streamed null draw, 4 responses, two {name}", alone[0] / _DRAWS
        yield Row(work, seconds / _DRAWS, {"one core": baseline}, {"one core": 1.6}, note=note)


def memory(cores: list[int]) -> Iterator[Row]:
    with worker(cores, 1) as process:
        ask([process], 2, 10_000)
        for draws in (10**7, 10**8):
            seconds, _, peak = ask([process], 2, draws)
            work = f"streamed null draw, 2 responses, {draws:,} draws"
            yield Row(work, seconds / draws, {}, note=f"peak memory {peak:.0f} MB")


def run() -> Iterator[Row]:
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        print("These rows need Linux and two cores, so they are left out.")
        return
    cores = sorted(os.sched_getaffinity(0))[:2]
    yield from scaling(*cores)
    yield from memory(cores)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    for draws in (10**6, 10**7, 10**8, 10**9):
        seconds, quantile, held = stream(2, draws)
        peak = f", peak host memory {held:.0f} MB"
        compiling = " with compilation" * (draws == 10**6)
        print(f"{draws:>13,} draws: {seconds:.2f} s{compiling}, 95% point {quantile:.4f}{peak}")


if __name__ == "__main__":
    main()
