"""Print the speed table: `python -m benchmarks [NAME...]`, with names such as `oneway`."""

import argparse
import importlib
import platform
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks.harness import describe, has_r


def main() -> int:
    known = sorted(x.stem.removeprefix("bench_") for x in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(known)}")
    names = parser.parse_args().names or known
    if set(names) - set(known):
        parser.error(f"choose from {', '.join(known)}")
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}, NumPy {np.__version__},", end=" ")
    print(f"Python {platform.python_version()}")
    if not has_r():
        print("R with lme4 and jsonlite was not found, so those comparisons are left out.")
    missed = 0
    for name in names:
        print(f"\n### {name}\n\n| work | time | speed | compile |\n|---|---|---|---|")
        for row in importlib.import_module(f"benchmarks.bench_{name}").run():
            line, met = describe(row)
            print(line, flush=True)
            missed += not met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
