"""Print the sizes and coverage of `mixed` in awkward designs: `python -m benchmarks.small_samples`.

Raw data are drawn here, in NumPy, with every fixed effect zero and a residual variance of 1.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.model import hypotheses, mixed_model
from jvarcomp.analyze.formula import Matrices, build, read_formula, type_three
from jvarcomp.analyze.reading import read_table
from jvarcomp.analyze.report.description import share
from jvarcomp.analyze.report.estimates import correlations
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.inference.wald_intervals import interval_source
from jvarcomp.mixed import Mixed, MixedStats, Residual, Term
from jvarcomp.mixed.inference.fixed_effects import METHODS, FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests, residual_test
from jvarcomp.mixed.pedigree import Pedigree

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


def simulate(matrices: Matrices, truth: list[np.ndarray], replicates: int) -> Maximum:
    """The REML fits of so many data sets."""
    rng = np.random.default_rng([1, round(1000 * sum(map(np.sum, truth)))])
    values = rng.normal(size=(replicates, len(matrices.rows)))
    for term, covariance in zip(matrices.random, truth, strict=True):
        shape = replicates, len(term.groups.levels)
        effects = rng.multivariate_normal(0 * covariance[0], covariance, shape, method="eigh")
        values += np.sum(effects[:, term.groups.codes] * term.design, -1)
    model, stats = mixed_model(matrices, None, "reml"), MixedStats(values[..., None], None)
    return Maximum.of(model, stats, many=True)


def rejected(pvalues: np.ndarray) -> np.ndarray:
    """A test that could not be made counts against us."""
    return np.mean(~(pvalues > LEVEL), 0)


def extremes(shares: np.ndarray) -> str:
    ends = [shares.min(), shares.max()] if len(shares) else []
    return " to ".join(dict.fromkeys(f"{100 * x:.1f}" for x in ends))


def fixed(design: Design, variance: float, replicates: int) -> dict[str, Any]:
    """Over the coefficients, and over the type III tests."""
    matrices, cells = design.matrices(), {}
    maximum = simulate(matrices, design.truth(variance), replicates)
    for method in (None, *METHODS):
        effects, name = FixedEffects(maximum, method), method or "default"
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
        maximum = simulate(matrices, truth, replicates)
        tests = TermTests(maximum.model)
        if (found := tests.best(maximum, term, slopes)).law[0] == "exact":
            sizes["exact"].append(rejected(found.pvalue))
            found = tests.ratio(maximum, term, slopes)
        sizes["simulated" if found.draws.any() else "mixture"].append(rejected(found.pvalue))
    return sizes


def bootstrap(replicates: int) -> Iterator[dict[str, str]]:
    """Sizes for the term with the fewest df, in the designs where the default falls short.

    Each bootstrap has 19 draws, the fewest with which a 5% test can reject.
    """

    def row(title: str, fits: list[Maximum], contrasts: np.ndarray) -> dict[str, str]:
        cells = {"design": title}
        for df in (None, "bootstrap"):
            tests = (FixedEffects(x, df, draws=19).f_test(contrasts) for x in fits)
            cells[df or "default"] = ", ".join(f"{100 * rejected(x.pvalue):.1f}" for x in tests)
        return cells

    # The general model of `twoway`, and its test of no interaction.
    table, times = visits([3] * 8 + [2] * 4 + [1] * 4), np.c_[np.ones(3), np.arange(3)]
    maximum = over_visits(table, "us", times @ np.diag([2, 0.5]) @ times.T + np.eye(3), replicates)
    yield row("`twoway`, 16 subjects, half drop out", [maximum], np.eye(6)[4:] - np.eye(6)[3])
    terms = {"6 groups of 1 to 30": "arm", "30 subjects, 4 stay": "t", "30 subjects, 6 stay": "t"}
    for design in (x for x in designs() if x.title in terms):
        matrices = design.matrices()
        fits = [simulate(matrices, design.truth(x), replicates) for x in VARIANCES]
        yield row(design.title, fits, type_three(matrices)[terms[design.title]])


def over_visits(table: pd.DataFrame, structure: str, cov: np.ndarray, replicates: int) -> Maximum:
    """The fits of a mean at each visit, and the arms' difference at each, with these errors."""
    visit, subject = table.t.to_numpy(), table.g.to_numpy()
    means = np.eye(len(cov))[visit]
    fixed = np.c_[means, means * (table.arm == "b").to_numpy()[:, None]]
    model = Mixed(fixed, (), method="reml", residual=Residual(structure, visit, subject))
    errors = np.random.default_rng(1).multivariate_normal(
        0 * cov[0], cov, (replicates, subject.max() + 1)
    )
    return Maximum.of(model, MixedStats(errors[:, subject, visit, None]), many=True)


def structures(replicates: int) -> Iterator[dict[str, str]]:
    """Four visits, of which two subjects in five miss the last one or two."""
    lags, deviations = abs(np.subtract.outer(range(4), range(4))), np.array([1, 1.2, 1.5, 2])
    decaying, even, unequal = 0.6**lags, 0.5 + 0.5 * np.eye(4), np.outer(deviations, deviations)
    truths = {"ar1": decaying, "csh": even * unequal, "us": decaying * unequal}

    def last_variance(cov: np.ndarray) -> np.ndarray:
        return cov[..., 3, 3:]

    def first_correlation(cov: np.ndarray) -> np.ndarray:
        return correlations(cov)[..., :1]

    for (structure, cov), subjects in itertools.product(truths.items(), (20, 40)):
        table = visits([4, 4, 4, 3, 2] * (subjects // 5))
        maximum, last = over_visits(table, structure, cov, replicates), np.eye(8)[7:]
        independent = over_visits(table, structure, np.eye(4), replicates)
        shares = {
            "last visit, default": rejected(FixedEffects(maximum).t_tests(last).pvalue),
            "Satterthwaite": rejected(FixedEffects(maximum, METHODS[0]).t_tests(last).pvalue),
            "independence": rejected(residual_test(independent).pvalue),
            "variance": coverage(maximum, last_variance, last_variance(cov)),
            "correlation": coverage(maximum, first_correlation, first_correlation(cov), True),
        }
        cells = {name: extremes(np.ravel(x)) for name, x in shares.items()}
        yield {"errors": f"`{structure}`", "subjects": str(subjects), **cells}


def nested(replicates: int) -> Iterator[dict[str, str]]:
    """Ten schools of three classes of five. Each variance is 0.5, unless it is tested."""
    rng, classes = np.random.default_rng(0), np.repeat(np.arange(30), 5)
    within, between = rng.normal(size=150), rng.normal(size=30)[classes]
    table = pd.DataFrame({"school": classes // 3, "cls": classes, "x": within})
    table["z"] = 0.05**0.5 * within + 0.95**0.5 * between
    for terms in [
        "(x | school) + (1 | cls)",
        "(z | school) + (1 | cls)",
        "(1 | school) + (x | cls)",
        "(x | school) + (x | cls)",
    ]:
        matrices = Design("", table, f"~ x + z + {terms}", []).matrices()
        names = [x.name for x in matrices.random]
        for label, term, slopes in hypotheses(matrices.random):
            truth = [0.5 * np.eye(len(x.effects)) for x in matrices.random]
            own = truth[names.index(term)]
            tested, rates = list(slopes or range(len(own))), []
            for varying in [[], *([x] for x in tested)]:
                own[tested, tested], own[varying, varying] = 0, 0.5
                maximum = simulate(matrices, truth, replicates)
                found = TermTests(maximum.model).best(maximum, term, slopes)
                rates.append(rejected(found.pvalue))
            yield {
                "terms": f"`{terms}`".replace("|", r"\|"),
                "tested": label.replace("|", r"\|"),
                "law": max(set(found.law), key=list(found.law).count),
                "size": extremes(np.array(rates[:1])),
                "power": extremes(np.array(rates[1:])),
            }


def coverage(maximum: Maximum, function: Any, true: Any, correlation: bool = False) -> np.ndarray:
    """That of a function of the components, over a batch of fits. No interval is a miss."""
    hits = []
    maximum.uncertainty  # noqa: B018  The whole batch is expanded at once.
    for index in range(len(maximum.fit.loglik)):
        one = maximum.take(index)
        with on_numpy():
            source = None if np.isnan(one.fit.loglik) else interval_source(one)
        lower, upper, _ = source.intervals()(function, correlation) if source else [np.nan] * 3
        hits.append((lower <= true) & (true <= upper))
    return np.mean(np.broadcast_arrays(*hits), 0)


def variances(design: Design, variance: float, replicates: int) -> dict[str, Any]:
    def diagonals(*components: np.ndarray) -> np.ndarray:
        return np.concatenate([x.diagonal(0, -2, -1) for x in components], -1).clip(0)

    truth = design.truth(variance)
    maximum = simulate(design.matrices(), truth, replicates)
    *terms, residual = coverage(maximum, diagonals, diagonals(*truth, np.eye(1)))
    return {"random terms": terms, "residual": [residual]}


def relatives(replicates: int) -> Iterator[dict[str, str]]:
    """Two traits of 300 animals, in three generations from 100 founders, by 10 sires in each."""
    rng, parents = np.random.default_rng(0), np.full((400, 2), -1)
    for start in range(0, 300, 100):
        dams = rng.integers(10, 40, 100)
        parents[start + 100 : start + 200] = start + np.c_[dams % 10, dams]
    matrix = np.asarray(Pedigree(*parents.T))[100:, 100:]
    model = Mixed(np.ones(300), (Term("g", np.arange(300), relationship=matrix),), 2, method="reml")
    for heritability, correlation in [(0, 0), (0.1, 0.5), (0.3, 0.5), (0.5, 0), (0.3, 1)]:
        effects, errors = rng.normal(size=(2, replicates, 300, 2))
        effects = effects @ [[1, correlation], [0, np.sqrt(1 - correlation**2)]]
        values = np.linalg.cholesky(matrix) @ effects * heritability**0.5
        stats = MixedStats(values + errors * (1 - heritability) ** 0.5, None)
        maximum = Maximum.of(model, stats)
        cells = dict.fromkeys(["heritability", "genetic correlation", "size"], "")
        if not heritability or correlation == 1:
            tests = TermTests(model)
            found = tests.rank(maximum, "g", 1) if heritability else tests.best(maximum, "g")
            cells["size"] = f"{100 * rejected(found.pvalue):.1f}"
        for name, function, true in [
            ("heritability", lambda g, e: share(g, g, e), heritability),
            ("genetic correlation", lambda g, _: correlations(g), correlation),
        ][: 2 * bool(heritability)]:
            hits = coverage(maximum, function, true, correlation="correlation" in name)
            cells[name] = f"{100 * hits.mean():.1f}"
        yield {"truth": f"heritability {heritability}, correlation {correlation}", **cells}


def over_designs(table: Callable[..., dict[str, Any]], replicates: int) -> Iterator[dict[str, str]]:
    for design in designs():
        # A lone intercept's null hypothesis leaves no variance to vary.
        is_lone = table is random and np.size(design.shape) == 1
        found = [table(design, x, replicates) for x in VARIANCES[: 1 if is_lone else None]]
        cells = {key: extremes(np.concatenate([x[key] for x in found])) for key in found[0]}
        yield {"design": design.title, **cells}


def main() -> None:
    tables = {x.__name__: functools.partial(over_designs, x) for x in (fixed, random, variances)}
    tables |= {x.__name__: functools.partial(x) for x in (bootstrap, structures, nested, relatives)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--replicates", type=int, default=2000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.tables:
        for row, cells in enumerate(tables[name](arguments.replicates)):
            if not row:
                print(f"\n| {' | '.join(cells)} |\n{'|---' * len(cells)}|")
            print(f"| {' | '.join(cells.values())} |", flush=True)


if __name__ == "__main__":
    main()
