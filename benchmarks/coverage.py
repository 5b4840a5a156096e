"""Print how often the reports' intervals cover the truth, and how often true hypotheses are
rejected: `python -m benchmarks.coverage`.

Each replicate is a whole default report on a table drawn here, in NumPy. Errors have variance 1.
The fits are by REML, on which the intervals and tests rest under either method.
"""

import argparse
import collections
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp import analyze

Figure = tuple[str, dict[str, str], float]
"""The result's table, the cells that pick its row, and the true value."""


class Case(NamedTuple):
    """`effects` has, for each set of `columns` that shares one, its variance or covariance.

    A column named `t` multiplies the second of two effects. `nulls` names true hypotheses.
    """

    title: str
    columns: Mapping[str, Any]
    effects: Mapping[str, Any]
    report: Callable[[dict[str, Any]], analyze.Result]
    figures: Mapping[str, Figure] = {}
    nulls: Mapping[str, str] = {}
    responses: int = 1
    lost: float = 0.0
    mean: float = 0.0

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        rows = len(next(iter(self.columns.values())))
        values = self.mean + rng.normal(size=(rows, self.responses))
        for term, covariance in self.effects.items():
            labels = np.column_stack([self.columns[name] for name in term.split(":")])
            codes = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
            covariance = np.atleast_2d(covariance)
            effects = rng.multivariate_normal(0 * covariance[0], covariance, codes.max() + 1)[codes]
            if len(covariance) > self.responses:
                effects = effects[:, :1] + effects[:, 1:] * self.columns["t"][:, None]
            values += effects
        values[np.random.default_rng(1).random(values.shape) < self.lost] = np.nan
        return {**self.columns, **dict(zip("yzw", values.T, strict=False))}


def grid(keep: Callable[..., Any] | None = None, **sizes: int) -> dict[str, np.ndarray]:
    columns = dict(
        zip(sizes, np.indices(tuple(sizes.values())).reshape(len(sizes), -1), strict=True)
    )
    rows = slice(None) if keep is None else keep(**columns)
    return {name: column[rows] for name, column in columns.items()}


def command(name: str, *arguments: Any, **options: Any) -> Callable[[Any], analyze.Result]:
    return lambda frame: getattr(analyze, name)(frame, *arguments, method="reml", **options)


def of_term(term: str, variance: float, total: float) -> dict[str, Any]:
    return {
        "variance": ("estimates", {"quantity": "variance", "term": term}, variance),
        "share": ("estimates", {"quantity": "share", "term": term}, variance / total),
        "residual": ("estimates", {"quantity": "variance", "term": "residual"}, 1),
    }


def zero(**terms: str) -> dict[str, Any]:
    return {heading: ("fixed", {"term": term}, 0) for heading, term in terms.items()}


def oneway() -> Iterator[Case]:
    uneven = {"g": np.arange(6).repeat([1, 1, 2, 3, 10, 30])}
    for variance in 0.5, 10:
        yield Case(
            f"6 groups of 1 to 30, variance {variance}",
            uneven,
            {"g": variance},
            command("oneway", "y", "g"),
            of_term("g", variance, 1 + variance) | zero(mean="mean"),
        )
    report, null = command("oneway", ["y", "z"], "g"), {"rank 0": "rank 0 against rank 2"}
    yield Case(
        "the same, variance 0, 2 responses, a fifth missing", uneven, {}, report, {}, null, 2, 0.2
    )


def multiway() -> Iterator[Case]:
    yield Case(
        "6 x 3 x 3 crossed, no one error stratum",
        grid(a=6, b=3, c=3),
        {"b": 1, "c": 1, "a:b": 0.5, "a:c": 0.5},
        command("multiway", "y", "a*b + a*c"),
        nulls={"no variance": "no a variance"},
    )
    report = command("multiway", "y", "block/whole", "whole*split")
    nulls = {"whole": "no whole effect", "split": "no split effect"}
    nulls["interaction"] = "no whole:split effect"
    kept = np.random.default_rng(0).permutation(36) >= 3
    yield Case(
        "split plot, 3 x 3 x 4, three plots lost",
        {name: x[kept] for name, x in grid(block=3, whole=3, split=4).items()},
        {"block": 1, "block:whole": 0.5},
        report,
        of_term("block:whole", 0.5, 2.5) | zero(whole="whole[1]", split="split[1]"),
        nulls,
    )


def _subjects(lasts: Sequence[int]) -> dict[str, np.ndarray]:
    """Subjects in two arms, each seen at times 0, 1, ... until it drops out."""
    columns = grid(lambda id, t: t < np.array(lasts)[id], id=len(lasts), t=max(lasts))
    return columns | {"arm": columns["id"] % 2}


def repeated() -> Iterator[Case]:
    slopes, arm = {"id": np.diag([2, 0.5])}, {"arm": "no effect of arm"}
    curves = command("growth", "y", "id", "t", group="arm")
    slope = zero(slope="0: t", difference="1 - 0: t")
    slope["slope variance"] = "estimates", {"quantity": "variance", "response": "t"}, 0.5
    dropout, structure = _subjects([4] * 8 + [3, 3, 2, 2, 2, 2, 1, 1]), "covariance structure"
    yield Case(
        "`profile`, 16 subjects, half drop out",
        dropout,
        {"id": 2},
        command("profile", "y", "id", "t", "arm"),
        of_term("id", 2, 3) | zero(last="0 at t 3", shift="arm: 1 - 0"),
        arm | {"structure": structure},
    )
    yield Case(
        "`twoway`, 16 subjects, half drop out",
        _subjects([3] * 8 + [2, 2, 2, 2, 1, 1, 1, 1]),
        slopes,
        command("twoway", "y", "id", "arm", "t"),
        zero(row="arm: 1 - 0", column="t: 2 - 0"),
        {"row": "no effect of arm", "column": "no effect of t", "interaction": "no interaction"},
    )
    yield Case("`growth`, 16 subjects, half drop out", dropout, slopes, curves, slope, arm)
    yield Case(
        "`growth`, 30 subjects, 26 seen once",
        _subjects([4] * 4 + [1] * 26),
        slopes,
        command("growth", "y", "id", "t"),
        zero(intercept="intercept", slope="t"),
    )
    yield Case(
        "`growth`, 12 subjects, unstructured",
        _subjects([4] * 12),
        slopes,
        command("growth", "y", "id", "t", group="arm", errors="unstructured"),
        zero(slope="0: t", difference="1 - 0: t"),
    )


def figures() -> Iterator[Case]:
    def named(table: str, truths: Mapping[str, float]) -> dict[str, Any]:
        return {name.split(": ")[0]: (table, {"quantity": name}, x) for name, x in truths.items()}

    single = {"ICC(2,1): agreement": 2 / 3.5, "ICC(3,1): consistency": 2 / 3}
    icc = named("ratings", single | {"ICC(2,k): agreement": 2 / (2 + 1.5 / 4)})
    raters, report = grid(id=10, t=4), command("multiway", "y", "id + t", part="id")
    yield Case("10 subjects, 4 raters", raters, {"id": 2, "t": 0.5}, report, icc)
    yield Case("the same, a fifth missing", raters, {"id": 2, "t": 0.5}, report, icc, lost=0.2)
    gauge = {"% study variation: gauge R&R": 100 * (2 / 22) ** 0.5}
    gauge |= {"% tolerance: gauge R&R": 6 * 2**0.5, "distinct categories": 4}
    yield Case(
        "gauge: 10 parts, 3 operators, 2 trials",
        grid(part=10, who=3, trial=2),
        {"part": 20, "who": 0.7, "part:who": 0.3},
        command("multiway", "y", "part*who", part="part", tolerance=100),
        named("gauge", gauge),
    )
    yield Case(
        "precision: 5 days, 2 runs, 2 replicates",
        grid(day=5, run=2, r=2),
        {"day": 1, "day:run": 0.5},
        command("multiway", "y", "day/run", precision=True),
        named("precision", {"std. dev.: total": 2.5**0.5, "CV %: total": 100 * 2.5**0.5 / 15}),
        mean=15,
    )
    yield Case(
        "12 half-sib families of 3 to 14",
        {"sire": np.arange(12).repeat(np.arange(3, 15))},
        {"sire": 1 / 9},
        command("oneway", "y", "sire", relatives="half-sibs"),
        named("heritability", {"heritability": 0.4}),
    )


def _first(frame: pd.DataFrame, cells: Mapping[str, str]) -> int:
    return int(np.flatnonzero(np.all([frame[x].to_numpy() == y for x, y in cells.items()], 0))[0])


def measure(case: Case, replicates: int) -> list[str]:
    """The percentages covered and rejected. A missing interval counts as a miss."""
    rng = np.random.default_rng(0)
    covered, rejected, tested = (collections.Counter[str]() for _ in range(3))
    for _ in range(replicates):
        result = case.report(case.draw(rng))
        for heading, (table, cells, truth) in case.figures.items():
            frame = result.tables[table] if table in result.tables else getattr(result, table)
            row = _first(frame, cells)
            covered[heading] += bool(frame.lower.iat[row] <= truth <= frame.upper.iat[row])
        pvalues = dict(zip(result.tests.name, result.tests.pvalue, strict=True))
        for heading, name in case.nulls.items():
            tested[heading] += name in pvalues
            rejected[heading] += bool(pvalues.get(name, 1) <= 0.05)

    def rate(counts: Mapping[str, int], heading: str) -> str:
        made = tested[heading] if counts is rejected else replicates
        rest = f" (of {made:,} made)" * (made < replicates)
        return f"{heading} {100 * counts[heading] / max(made, 1):.1f}{rest}"

    return [", ".join(map(functools.partial(rate, x), x)) for x in (covered, rejected)]


def main() -> None:
    tables = {x.__name__: x for x in (oneway, multiway, repeated, figures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--replicates", type=int, default=400)
    arguments = parser.parse_args()
    for name in arguments.tables:
        print(f"\n| {name} | covered, % | rejected, % |\n|---|---|---|")
        for case in tables[name]():
            print(
                f"| {' | '.join([case.title, *measure(case, arguments.replicates)])} |", flush=True
            )


if __name__ == "__main__":
    main()
