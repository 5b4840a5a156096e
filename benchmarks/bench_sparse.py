"""Whole reports on pedigrees and on a large crossed trial.

The public tables are read from the folder that JVARCOMP_DATA names, and a row is left out if its
file is not there: gryphon.csv with gryphon_pedigree.csv (Wilson et al., 2010), milk.csv with
milk_pedigree.csv (R's pedigreemm), and maize.csv (barrero.maize in R's agridat).
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from benchmarks.harness import Row, agree, has_r, race, run_python, run_r
from jvarcomp import Pedigree
from jvarcomp.analyze import Result, mixed
from jvarcomp.backend.arrays import on_numpy

GRYPHONS = " ~ factor(sex) + (1 | animal) + (1 | byear) + (1 | mother)"
MILK = "I(milk / sd(milk)) ~ lact + log(dim) + (1 | id) + (1 | factor(id)) + (1 | herd)"
MAIZE = "yield ~ env + (1 | gen) + (1 | env:rep) + (1 | gen:year) + (1 | gen:loc) + (1 | gen:env)"
SUPERLU = "SuperLU's estimates alone"

_REPORT = """
import json, time
from benchmarks.bench_sparse import herd_book
from benchmarks.harness import peak_memory
from jvarcomp.analyze import mixed
table, related = {inputs}
start = time.perf_counter()
text = str(result := mixed(table, {formula!r}, related=related, tests={tests}))
print(json.dumps([time.perf_counter() - start, peak_memory(), result.loglik]))
"""
# `ranova` would fit five models more, so leaving it out favours lmerTest.
_LMERTEST = """
suppressMessages(library(lmerTest))
table <- read.csv(path)
fit <- system.time(m <- lme4::lmer(as.formula(formula), table))[["elapsed"]]
rest <- system.time({full <- as_lmerModLmerTest(m); summary(full); anova(full)})[["elapsed"]]
result <- c(fit, fit + rest, logLik(m))
"""


def superlu(
    values: np.ndarray,
    fixed: np.ndarray,
    individuals: pd.Series,
    pedigree: pd.DataFrame,
    factors: list[pd.Series],
) -> np.ndarray:
    """REML variances from Henderson's equations, by L-BFGS on the variance ratios' logarithms."""
    ids = pd.Index(pedigree.iloc[:, 0])
    inverse = Pedigree(*(ids.get_indexer(pedigree.iloc[:, i]) for i in (1, 2))).inverse()
    codes = [ids.get_indexer(individuals), *(pd.factorize(x)[0] for x in factors)]
    precisions = [inverse, *(sparse.eye_array(x.max() + 1) for x in codes[1:])]
    effects = [
        sparse.eye_array(x.shape[0], format="csr")[y]
        for x, y in zip(precisions, codes, strict=True)
    ]
    design = sparse.hstack([sparse.csr_array(fixed), *effects])
    gram, sums, df = design.T @ design, design.T @ values, len(values) - fixed.shape[1]
    counts, flat = [x.shape[0] for x in precisions], sparse.csr_array((fixed.shape[1],) * 2)

    def solve(logs: np.ndarray) -> tuple[float, float]:
        """The profiled deviance, and the residual variance."""
        prior = sparse.block_diag(
            [flat, *(x / y for x, y in zip(precisions, np.exp(logs), strict=True))]
        )
        factor = splu((gram + prior).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        variance = (values @ values - sums @ factor.solve(sums)) / df
        return np.log(factor.U.diagonal()).sum() + counts @ logs + df * np.log(variance), variance

    start = np.zeros(len(counts))
    found = optimize.minimize(
        lambda x: solve(x)[0], start, method="L-BFGS-B", options={"eps": 1e-6}
    )
    return np.append(np.exp(found.x), 1) * solve(found.x)[1]


def variances(result: Result) -> np.ndarray:
    return np.array([x.iloc[0, 0] for x in result.components.values()])


def printed(table: pd.DataFrame, formula: str, **related: pd.DataFrame) -> Result:
    str(result := mixed(table, formula, related=related))
    return result


def gryphons(table: pd.DataFrame, pedigree: pd.DataFrame) -> Iterator[Row]:
    own = table.dropna(subset="bwt")
    inputs = own.bwt.to_numpy(), np.c_[np.ones(len(own)), own.sex], own.animal, pedigree
    entrants = {
        "one": lambda: printed(table, f"bwt{GRYPHONS}", animal=pedigree),
        "two": lambda: printed(table, f"cbind(bwt, tarsus){GRYPHONS}", animal=pedigree),
        SUPERLU: lambda: superlu(*inputs, [own.byear, own.mother]),
    }
    seconds, _, results = race(entrants, rounds=2)
    agree(variances(results["one"]), results[SUPERLU], 2e-3)
    agree(variances(results["two"]), [1.9894, 0.9746, 1.1445, 1.8443], 1e-4)
    baseline, name = seconds[SUPERLU], f"{SUPERLU}, of one trait"
    yield Row("report on gryphons, one trait", seconds["one"], {SUPERLU: baseline}, {SUPERLU: 1})
    yield Row("report on gryphons, two traits", seconds["two"], {name: baseline}, {name: 0.1})


def milk(table: pd.DataFrame, pedigree: pd.DataFrame) -> Iterator[Row]:
    values = (table.milk / table.milk.std()).to_numpy()
    fixed = np.c_[np.ones(len(table)), table.lact, np.log(table.dim)]
    entrants = {
        "ours": lambda: printed(table, MILK, id=pedigree),
        SUPERLU: lambda: superlu(values, fixed, table.id, pedigree, [table.id, table.herd]),
    }
    seconds, _, results = race(entrants, rounds=1)
    agree(variances(results["ours"]), results[SUPERLU], 5e-3)
    work = f"report on {len(table):,} lactations, with a pedigree of {len(pedigree):,}"
    yield Row(work, seconds["ours"], {SUPERLU: seconds[SUPERLU]}, {SUPERLU: 3})


def maize(path: str) -> Iterator[Row]:
    theirs = run_r(_LMERTEST, path=path, formula=MAIZE) if has_r("lmerTest") else None
    for tests, peer in enumerate(["lme4's fit alone", "lmerTest's report without ranova"]):
        script = _REPORT.format(inputs=(path, None), formula=MAIZE, tests=bool(tests))
        seconds, memory, loglik = run_python(script)
        assert not theirs or -1e-6 < loglik - theirs[2] < 1e-2, "the likelihoods differ"
        baselines = {peer: theirs[tests]} if theirs else {}
        work = f"report on maize, {'with' if tests else 'without'} tests"
        yield Row(work, seconds, baselines, {peer: 3}, note=_megabytes(memory, 600))


def herd_book(count: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Ten generations, with a sire for every 50 young. All but the founders have records."""
    rng, size = np.random.default_rng(0), count // 10
    before = (np.arange(count) // size - 1) * size
    sire = np.maximum(before + rng.integers(size // 50, size=count), -1)
    dam = np.maximum(before + rng.integers(size // 2, size, count), -1)
    pedigree, animal = Pedigree(sire, dam), np.arange(size, count)
    with on_numpy():
        genes = pedigree.draw(rng.normal(size=(count, 1)))[:, 0]
    herd = rng.integers(count // 200, size=len(animal))
    y = genes[animal] + rng.normal(0, 0.7, count)[herd] + rng.normal(0, 1.3, len(animal))
    book = pd.DataFrame({"animal": np.arange(count), "sire": sire, "dam": dam}) + 1
    return pd.DataFrame({"animal": animal + 1, "herd": herd, "y": y}), {"animal": book}


def simulated(count: int = 100_000) -> Iterator[Row]:
    formula = "y ~ (1 | animal) + (1 | herd)"
    tenth, whole = (
        run_python(_REPORT.format(inputs=f"herd_book({x})", formula=formula, tests=True))
        for x in (count // 10, count)
    )
    name, work = "thirty reports on a tenth", f"report on a pedigree of {count:,} with herds"
    yield Row(work, whole[0], {name: 30 * tenth[0]}, {name: 1}, note=_megabytes(whole[1], 1500))


def _megabytes(memory: int, target: int) -> str:
    return f"{memory / 1e6:.0f} MB (target {target}{', MISSED' * (memory > target * 1e6)})"


def _files(*names: str) -> list[Path]:
    """These tables' paths, or none if any is absent."""
    folder = os.environ.get("JVARCOMP_DATA")
    paths = [Path(folder, f"{name}.csv") for name in names] if folder else []
    if paths and all(x.exists() for x in paths):
        return paths
    print(f"{names[0]}.csv is not in the folder JVARCOMP_DATA, so it is left out.")
    return []


def run() -> Iterator[Row]:
    for name, rows in ("gryphon", gryphons), ("milk", milk):
        if paths := _files(name, f"{name}_pedigree"):
            yield from rows(*map(pd.read_csv, paths))
    if paths := _files("maize"):
        yield from maize(str(paths[0]))
    yield from simulated()
