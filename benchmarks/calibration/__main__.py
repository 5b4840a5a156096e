"""Measure the true size of every law of every test, and write it into docs/calibration.md.

Each cell is saved as it ends, so the same command takes up an interrupted run.
"""

import argparse
import sys
import zlib
from pathlib import Path
from typing import Any

import jax

import jvarcomp as jv
from benchmarks.calibration import report
from benchmarks.calibration.cases import DRAWS, FAMILIES, Case
from jvarcomp.core.contract import Bootstrap
from jvarcomp.montecarlo.checkpoint import Checkpoint, fingerprint

ROOT = Path(__file__).parents[2]


def measure(label: str, case: Case, size: int, draws: int, saved: Checkpoint) -> dict[str, Any]:
    """Each law's size, its error, the replicates, and how many were degenerate."""
    test = case.test(size)
    params = case.change(test.null_params())
    name = f"{label} {fingerprint([test, params, draws, case.draws, case.outer])}"
    if name not in saved.cells:
        print(label, flush=True)
        key, sizes = jax.random.key(zlib.crc32(label.encode())), dict.fromkeys(test.laws())
        for refits, full in ((False, case.draws), (True, case.outer)):
            laws = tuple(
                x for x, law in test.laws().items() if isinstance(law, Bootstrap) == refits
            )
            count = max(50, full * draws // DRAWS)
            options = {"level": report.LEVEL, "params": params, "laws": laws}
            for law, rate in jv.calibrate(key, test, count, **options).items() if laws else ():
                sizes[law] = [float(rate), float(rate.error), count, int(rate.degenerate)]
        saved.cells[name] = sizes
        saved.save()
    return saved.cells[name]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS, help="replicates in a cell")
    parser.add_argument("--checkpoint", type=Path, default=ROOT / ".calibration", metavar="FOLDER")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "calibration.md")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        saved = Checkpoint(options.checkpoint, {"level": report.LEVEL})
    except ValueError as error:
        parser.error(str(error))
    print(f"{len(saved.cells)} cells are already in {options.checkpoint}", flush=True)
    lines = []
    try:
        for family in FAMILIES:
            jax.clear_caches()  # A hundred compiled designs would otherwise stay in memory.
            for case in family.cases:
                cells = [
                    measure(f"{family.model}, {case.name}, n = {n}", case, n, options.draws, saved)
                    for n in family.sizes
                ]
                lines += [
                    report.Line(family, case.name, law, [report.Size(*x[law]) for x in cells])
                    for law in cells[0]
                ]
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.")
        return 130
    report.write(lines, options.page)
    print(f"Wrote {options.page} with its figure and its cells.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
