"""A report on related individuals, beside GEMMA on its own mice."""

import gzip
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, agree, race
from jvarcomp.analyze import mixed

GEMMA_EXAMPLES = Path("/usr/share/doc/gemma/example")


def mice(folder: str) -> Iterator[Row]:
    """GEMMA makes the matrix. It then fits the null model by REML and ML, and tests one marker."""

    def gemma(options: str) -> None:
        subprocess.run(["gemma", *options.split()], cwd=folder, capture_output=True, check=True)

    for name in "geno", "pheno":
        packed = GEMMA_EXAMPLES / f"mouse_hs1940.{name}.txt.gz"
        Path(folder, name).write_bytes(gzip.decompress(packed.read_bytes()))
    gemma("-g geno -p pheno -gk 1 -o all")
    traits = np.genfromtxt(Path(folder, "pheno"))[:, [0, 5]]
    kept = ~np.isnan(traits).any(1)
    traits, matrix = traits[kept], np.loadtxt(Path(folder, "output/all.cXX.txt"))[kept][:, kept]
    np.savetxt(Path(folder, "traits"), traits)
    np.savetxt(Path(folder, "matrix"), matrix, "%.10g", "\t")
    Path(folder, "marker").write_text(
        f"m, A, B, {', '.join(str(i % 3) for i in range(len(traits)))}\n"
    )
    table = pd.DataFrame(traits, columns=["a", "b"]).assign(mouse=range(len(traits)))
    seconds, _, results = race(
        {
            "ours": lambda: mixed(
                table, "cbind(a, b) ~ (1 | mouse)", related={"mouse": pd.DataFrame(matrix)}
            ),
            "GEMMA": lambda: gemma("-g marker -p traits -k matrix -lmm 1 -n 1 2 -o fit"),
        },
        rounds=2,
    )
    log = Path(folder, "output/fit.log.txt").read_text()
    for name, ours in zip(("Vg", "Ve"), results["ours"].components.values(), strict=True):
        theirs = log.split(f"REMLE estimate for {name} in the null model:")[1].split("#")[0].split()
        ours = ours.to_numpy()
        agree(
            ours.ravel() if len(theirs) == 4 else ours[np.tril_indices(2)],
            np.array(theirs, float),
            1e-3,
        )
    work = f"report on two traits of {len(traits):,} related mice"
    note = "agrees; ours has the tests, intervals and breeding values too"
    yield Row(work, seconds["ours"], {"GEMMA": seconds["GEMMA"]}, {"GEMMA": 1}, note=note)


def run() -> Iterator[Row]:
    if not (shutil.which("gemma") and GEMMA_EXAMPLES.is_dir()):
        print("GEMMA and its examples were not found, so the mice are left out.")
        return
    with tempfile.TemporaryDirectory() as folder:
        yield from mice(folder)
