"""Print the sizes and coverage of `mixed` in awkward designs: `python -m benchmarks.small_samples`.

Raw data are drawn here, in NumPy, with every fixed effect zero and a residual variance of 1.
"""

import argparse
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import hypotheses, mixed_model
from jvarcomp.analyze.formula import Matrices, build, read_formula, type_three
from jvarcomp.analyze.reading import read_table
from jvarcomp.core.arrays import on_numpy, vmap
from jvarcomp.inference.effective_strata import effective_strata
from jvarcomp.inference.fixed_effects import METHODS, FixedEffects
from jvarcomp.inference.intervals import Intervals
from jvarcomp.inference.peak import Peak
from jvarcomp.inference.random_terms import TermTests
from jvarcomp.mixed import MixedStats

LEVEL, VARIANCES = 0.05, (0.1, 1, 4)


class Design(NamedTuple):
    """`shape` has each term's covariance, to be multiplied by each of the `VARIANCES`."""

    title: str
    table: pd.DataFrame
    formula: str
    shape: Sequence[Any]

    def matrices(self) -> Matrices:
        return build(read_formula(self.formula), read_table(self.table))

    def truth(self, variance: float) -> list[np.ndarray]:
        return [variance * np.atleast_2d(x) for x in self.shape]


def visits(counts: Sequence[int]) -> pd.DataFrame:
    """Groups in two arms, with so many rows at times 0, 1, 2 and so on."""
    rows = [(g, "ab"[g % 2], t) for g, count in enumerate(counts) for t in range(count)]
    return pd.DataFrame(rows, columns=["g", "arm", "t"])


def plots(blocks: int, lost: Sequence[int]) -> pd.DataFrame:
    cells = itertools.product(range(blocks), "ABC", "pqr")
    return pd.DataFrame(cells, columns=["block", "whole", "split"]).drop(index=list(lost))


def designs() -> Iterator[Design]:
    for sizes in [(3, 4, 5, 6, 7, 8), (1, 1, 2, 3, 10, 30)]:
        title = f"6 groups of {sizes[0]} to {sizes[-1]}"
        yield Design(title, visits(sizes), "~ arm + t + (1 | g)", [1])
    split = "~ whole * split + (1 | block/whole)"
    yield Design("split plot, 3 blocks, 1 plot lost", plots(3, [4]), split, [1, 1])
    lost = [0, 1, 2, 13, 20, 25, 29, 39, 43]
    yield Design("split plot, 6 blocks, 9 plots lost", plots(6, lost), split, [1, 1])
    slopes, both = "~ arm * t + (t | g)", [[[1, 0.1], [0.1, 0.25]]]
    yield Design("6 subjects, 2 to 7 visits", visits(range(2, 8)), slopes, both)
    yield Design("30 subjects, 6 stay", visits([1] * 16 + [2] * 8 + [5] * 6), slopes, both)
    yield Design("30 subjects, 4 stay", visits([1] * 26 + [4] * 4), "~ t + (t | g)", both)
    cells = [(a, b, "ab"[a % 2]) for a in range(6) for b in range(6) if (a * a + 2 * b) % 5 > 1]
    crossed = pd.DataFrame(cells, columns=["a", "b", "arm"])
    title = f"6 by 6 crossed, {len(cells)} cells"
    yield Design(title, crossed, "~ arm + (1 | a) + (1 | b)", [1, 1])


def simulate(matrices: Matrices, truth: list[np.ndarray], replicates: int) -> Peak:
    """The REML fits of so many data sets."""
    rng = np.random.default_rng([1, round(1000 * np.sum(truth))])
    values = rng.normal(size=(replicates, len(matrices.rows)))
    for term, covariance in zip(matrices.random, truth, strict=True):
        shape = replicates, len(term.groups.levels)
        effects = rng.multivariate_normal(0 * covariance[0], covariance, shape, method="eigh")
        values += np.sum(effects[:, term.groups.codes] * term.design, -1)
    model, stats = mixed_model(matrices, None, "reml"), MixedStats(values[..., None], None)
    with on_numpy():
        return Peak(model, stats, vmap(model.fit)(stats))


def rejected(pvalues: np.ndarray) -> np.ndarray:
    """A test that could not be made counts against us."""
    return np.mean(~(pvalues > LEVEL), 0)


def extremes(shares: np.ndarray) -> str:
    return f"{100 * shares.min():.1f} to {100 * shares.max():.1f}" if len(shares) else ""


def fixed(design: Design, variance: float, replicates: int) -> dict[str, Any]:
    """Over the coefficients, and over the type III tests."""
    matrices, cells = design.matrices(), {}
    peak = simulate(matrices, design.truth(variance), replicates)
    for method in (None, *METHODS):
        effects, name = FixedEffects(peak, method), method or "default"
        tests = effects.t_tests(np.eye(matrices.fixed.shape[1]))
        cells[f"coverage, {name}"] = 1 - rejected(tests.pvalue)
        sizes = [rejected(effects.f_test(x).pvalue) for x in type_three(matrices).values()]
        cells[f"size, {name}"] = sizes
    return dict(sorted(cells.items()))


def random(design: Design, variance: float, replicates: int) -> dict[str, Any]:
    """Over the hypotheses, each made true in its turn, by each law that it has."""
    matrices, sizes = design.matrices(), {"exact": [], "simulated": [], "mixture": []}
    for _, term, slopes in hypotheses(matrices.random):
        truth = design.truth(variance)
        own = truth[[x.name for x in matrices.random].index(term)]
        own[list(slopes) or slice(None)] = own[:, list(slopes) or slice(None)] = 0
        peak = simulate(matrices, truth, replicates)
        tests = TermTests(peak.model)
        if (found := tests.best(peak, term, slopes)).law == "exact":
            sizes["exact"].append(rejected(found.pvalue))
            found = tests.ratio(peak, term, slopes)
        sizes[found.law].append(rejected(found.pvalue))
    return sizes


def variances(design: Design, variance: float, replicates: int) -> dict[str, Any]:
    """The coverage of their intervals. No interval is a miss."""
    truth = design.truth(variance)
    peak, hits = simulate(design.matrices(), truth, replicates), []
    true = np.concatenate([*map(np.diag, truth), [1]])

    def diagonals(*components: np.ndarray) -> np.ndarray:
        return np.concatenate([x.diagonal(0, -2, -1) for x in components], -1).clip(0)

    for index in range(replicates):
        stats, fit = jax.tree.map(lambda x, index=index: x[index], (peak.stats, peak.fit))
        strata = effective_strata(Peak(peak.model, stats, fit, peak.balance))
        lower, upper, _ = Intervals(strata)(diagonals) if strata else [np.nan] * 3
        hits.append((lower <= true) & (true <= upper))
    *terms, residual = np.mean(hits, 0)
    return {"random terms": terms, "residual": [residual]}


def main() -> None:
    tables = {table.__name__: table for table in (fixed, random, variances)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--replicates", type=int, default=2000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.tables:
        for row, design in enumerate(designs()):
            found = [tables[name](design, x, arguments.replicates) for x in VARIANCES]
            cells = {"design": design.title}
            cells |= {key: extremes(np.concatenate([x[key] for x in found])) for key in found[0]}
            if not row:
                print(f"\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|")
            print(f"| {' | '.join(cells.values())} |", flush=True)


if __name__ == "__main__":
    main()
