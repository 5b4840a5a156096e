"""Print how often the intervals of balanced designs cover the truth: `python -m benchmarks.pivots`.

Raw data are drawn and reduced here, in NumPy, and every design has 6 groups.
"""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jvarcomp.analyze.report import estimates
from jvarcomp.analyze.report.description import Component
from jvarcomp.inference.intervals import Intervals, Strata, independent_strata

Draw = Callable[[np.random.Generator], Strata]
Case = tuple[str, list[np.ndarray], Draw]

GROUPS = 6
COLUMNS = [(name, term) for term in (0, -1) for name in ("variance", "share", "correlation")]


def matrix(variance: float, correlation: float | None = None, size: int = 2) -> np.ndarray:
    if correlation is None:
        return np.array([[variance]], float)
    return variance * (correlation + (1 - correlation) * np.eye(size))


def normal(rng: np.random.Generator, covariance: np.ndarray, *shape: int) -> np.ndarray:
    return rng.multivariate_normal(np.zeros(len(covariance)), covariance, shape, method="eigh")


def balanced(replicates: int, truth: list[np.ndarray], errors: str = "free") -> Draw:
    size, df = len(truth[0]), GROUPS * (replicates - 1)
    unit: Any = np.eye(size) if errors == "spherical" else 1

    def draw(rng: np.random.Generator) -> Strata:
        data = normal(rng, truth[0], GROUPS, 1) + normal(rng, truth[1], GROUPS, replicates)
        means = data.mean(1, keepdims=True)
        outer, inner = (x.reshape(-1, size) for x in (means - means.mean(0), data - means))
        within = (np.sum(inner**2), df * size) if errors == "spherical" else (inner.T @ inner, df)
        return independent_strata(
            [(replicates * outer.T @ outer, GROUPS - 1), within],
            lambda a, e: [(a - e * unit) / replicates, e * unit],
        )

    return draw


def oneway() -> Iterator[Case]:
    for replicates in (2, 8):
        for variance in (0, 0.05, 0.5, 10):
            truth = [matrix(variance), matrix(1)]
            yield (
                f"{replicates} replicates, variance {variance}",
                truth,
                balanced(replicates, truth),
            )


def responses() -> Iterator[Case]:
    for size, errors, variance, correlation in [
        (2, "free", 0.1, 0.5),
        (2, "free", 1, 0.9),
        (2, "free", 10, 0),
        (2, "free", 10, 0.9),
        (4, "free", 1, 0.5),
        (3, "spherical", 1, 0.5),
    ]:
        noise = matrix(1, 0.6 * (errors == "free"), size)
        truth = [matrix(variance, correlation, size), noise]
        title = f"{size} responses, {errors}, variance {variance}, correlation {correlation}"
        yield title, truth, balanced(4, truth, errors)


def crossed() -> Iterator[Case]:
    """6 levels of a, by 3 of b, by 2 replicates."""
    shapes = [(GROUPS, 1, 1), (1, 3, 1), (GROUPS, 3, 1), (GROUPS, 3, 2)]

    def components(a: np.ndarray, b: np.ndarray, ab: np.ndarray, error: np.ndarray) -> list:
        return [(a - ab) / 6, (b - ab) / 12, (ab - error) / 2, error]

    def draw(truth: Sequence[float], rng: np.random.Generator) -> Strata:
        data = sum(rng.normal(0, x**0.5, shape) for x, shape in zip(truth, shapes, strict=True))
        left, strata = data - np.mean(data), []
        for axes, df in zip([(1, 2), (0, 2), (2,), ()], [5, 2, 10, 18], strict=True):
            part = left.mean(axes, keepdims=True) + 0 * left
            strata.append(((part**2).sum(), df))
            left = left - part
        return independent_strata(strata, components)

    for truth in [(0.1, 0.1, 0.1, 1), (1, 1, 1, 1), (10, 0.5, 0.1, 1), (1, 10, 0.5, 1)]:
        title = "a, b, a:b = " + ", ".join(map(str, truth[:3]))
        yield title, list(map(matrix, truth)), functools.partial(draw, truth)


def coverage(truth: list[np.ndarray], draw: Draw, replicates: int) -> dict[tuple[str, int], float]:
    """For the first response or pair, of the first and last components."""
    terms = [*range(len(truth) - 1), -1]
    components = [Component(str(i), x, ["y"] * len(x)) for i, x in zip(terms, truth, strict=True)]
    wanted = {
        (name, int(term)): function
        for name, term, _, function in estimates.quantities(components, ())
        if (name, int(term)) in COLUMNS
    }
    if len(truth) == 2:
        del wanted["share", -1]  # It is one minus the other.
    with np.errstate(divide="ignore", invalid="ignore"):
        true = {key: function(*truth)[0] for key, function in wanted.items()}
    rng, hits = np.random.default_rng(0), dict.fromkeys(wanted, 0.0)
    for found in map(Intervals, (draw(rng) for _ in range(replicates))):
        for key, function in wanted.items():
            lower, upper, _ = found(function, correlation=key[0] == "correlation")
            hits[key] += (lower[0] <= true[key] <= upper[0]) / replicates
    return hits


def main() -> None:
    tables = {table.__name__: table for table in (oneway, responses, crossed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--replicates", type=int, default=2000)
    arguments = parser.parse_args()
    for name in arguments.tables:
        columns: list[tuple[str, int]] = []
        for title, truth, draw in tables[name]():
            hits = coverage(truth, draw, arguments.replicates)
            if columns != list(hits):
                columns = list(hits)
                heads = [f"{'residual ' * (term < 0)}{quantity}" for quantity, term in columns]
                print(f"\n| {name} | {' | '.join(heads)} |\n{'|---' * (len(heads) + 1)}|")
            print(
                f"| {title} | {' | '.join(f'{100 * x:.1f}' for x in hits.values())} |", flush=True
            )


if __name__ == "__main__":
    main()
