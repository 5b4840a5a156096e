"""The tables and the figure of the calibration study."""

import csv
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.calibration.cases import Family

LEVEL, TOLERANCE = 0.05, 0.005
HEADING = "## Results\n"
SAMPLES = "small", "medium", "large"


class Size(NamedTuple):
    rate: float
    error: float
    draws: int
    degenerate: int

    @property
    def is_close(self) -> bool:
        """Within the tolerance of the level, or too near it for these draws to tell apart."""
        return abs(self.rate - LEVEL) <= max(TOLERANCE, 3 * self.error)


class Line(NamedTuple):
    """One law of one test, at each sample size."""

    family: Family
    test: str
    law: str
    sizes: list[Size]

    @property
    def advice(self) -> str:
        close = len(list(itertools.takewhile(lambda x: x.is_close, reversed(self.sizes))))
        if close == len(self.sizes):
            return "every n"
        others = "rejects too often"
        if all(x.is_close or x.rate < LEVEL for x in self.sizes):
            others = "conservative"
        return f"n = {self.family.sizes[-close]} up" if close else f"no: {others}"


def write(lines: list[Line], page: Path) -> None:
    """Replace the page's results and the two files beside it, and keep the text above them."""
    picture, cells = page.with_suffix(".png"), page.with_suffix(".csv")
    draw(lines).savefig(picture, dpi=110)
    records = [record(line) for line in lines]
    with cells.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
    preface = page.read_text(encoding="utf-8").partition(HEADING)[0] if page.exists() else ""
    parts = [
        f"![The true size of each law at three sample sizes]({picture.name})",
        summary(lines),
        f"[Every test, with its design and sample sizes]({cells.name}).",
    ]
    page.write_text(preface + HEADING + "\n" + "\n\n".join(parts) + "\n", encoding="utf-8")


def summary(lines: list[Line]) -> str:
    def span(sizes: tuple[Size, ...]) -> str:
        rates = [100 * size.rate for size in sizes]
        return f"{min(rates):.2f} to {max(rates):.2f}"

    rows = [
        [f"`{law}`", len(group), *map(span, zip(*(line.sizes for line in group), strict=True))]
        for law, group in _by_law(lines).items()
    ]
    return _table(["law", "tests", *SAMPLES], rows)


def record(line: Line) -> dict[str, object]:
    """A row of the file of cells. Sizes, and the largest of their errors, are in percent."""
    return {
        "model": line.family.model,
        "test": line.test,
        "law": line.law,
        **{f"{name} n": n for name, n in zip(SAMPLES, line.family.sizes, strict=True)},
        **{f"{x} size": f"{100 * y.rate:.2f}" for x, y in zip(SAMPLES, line.sizes, strict=True)},
        "error": f"{100 * max(size.error for size in line.sizes):.2f}",
        "replicates": line.sizes[0].draws,
        "degenerate": sum(size.degenerate for size in line.sizes),
        "trust": line.advice,
        "design": line.family.design,
    }


def draw(lines: list[Line]) -> Figure:
    groups = _by_law(lines)
    models = list(dict.fromkeys(line.family.model for line in lines))
    rows = math.ceil(len(groups) / 3)
    figure = Figure(figsize=(10, 3 * rows), layout="constrained")
    panels = figure.subplots(rows, 3, sharey=True, squeeze=False).ravel()
    handles = {}
    for axes, (law, group) in itertools.zip_longest(panels, groups.items(), fillvalue=("", [])):
        axes.set_visible(bool(group))
        axes.axhspan(100 * (LEVEL - TOLERANCE), 100 * (LEVEL + TOLERANCE), color="0.88")
        for line in group:
            model, rates = line.family.model, [100 * size.rate for size in line.sizes]
            colour = f"C{models.index(model)}"
            (handles[model],) = axes.plot(np.clip(rates, 0.1, None), ".-", color=colour, lw=1)
        axes.set(title=law, yscale="log", ylim=(0.08, 100), xlim=(-0.2, 2.2))
        axes.set_xticks(range(3), SAMPLES)
        axes.set_yticks([0.1, 0.5, 2, 5, 10, 25, 50], ["≤ 0.1", "0.5", "2", "5", "10", "25", "50"])
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.supylabel(f"true size of a {100 * LEVEL:g}% test (%)")
    place = {"loc": "outside lower center", "ncols": len(models), "frameon": False}
    figure.legend([handles[model] for model in models], models, **place)
    return figure


def _by_law(lines: list[Line]) -> dict[str, list[Line]]:
    """The lines of each law, the most accurate law first."""
    groups = {line.law: [x for x in lines if x.law == line.law] for line in lines}

    def typical_miss(law: str) -> float:
        return float(np.median([abs(line.sizes[0].rate - LEVEL) for line in groups[law]]))

    return {law: groups[law] for law in sorted(groups, key=typical_miss)}


def _table(header: list[str], rows: list[list]) -> str:
    cells = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in cells)
