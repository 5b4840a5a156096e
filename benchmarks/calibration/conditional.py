"""The size and power of the conditional law of a rank test, from raw data.

`python -m benchmarks.calibration.conditional` prints the tables of docs/calibration.md.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jvarcomp as jv

# The granted roots, in units of the errors' variance: all alike, or falling by halves or tenths.
PATTERNS = [(x, 1.0) for x in (0.2, 0.5, 1, 2, 100)] + [(2, 0.5), (10, 0.1)]
# Groups, replicates, responses, the null rank and the method.
ONE_WAY = [
    (6, 3, 3, 1, "ml"),
    (6, 8, 4, 2, "reml"),
    (25, 3, 4, 2, "ml"),
    (25, 3, 4, 2, "reml"),
    (15, 2, 5, 3, "ml"),
    (200, 2, 3, 2, "reml"),
    (40, 4, 6, 1, "ml"),
    (60, 3, 6, 4, "reml"),
    (30, 3, 9, 3, "ml"),
    (50, 2, 12, 6, "reml"),
]

Truth = Callable[[np.ndarray], Any]


def designs() -> Iterator[tuple[str, Any, int, Truth]]:
    """A name, a test, its null rank, and the parameters that have given roots."""
    for groups, replicates, size, rank, method in ONE_WAY:
        test = jv.OneWay(groups, replicates, size, method=method).rank_test(rank)
        yield f"`OneWay({groups}, {replicates}, {size})`, {method.upper()}", test, rank, _one_way
    model = jv.MultiWay({"a": 12, "b": 3, "r": 2}, "a/b", responses=3)
    yield "`MultiWay`, `a` in `a/b`, 12 x 3 x 2, 3 responses", model.rank_test("a", 1), 1, _nested
    for points, size, rank in (8, 2, 1), (20, 4, 2):
        test = jv.Relationship(points, 3, size, size - rank).relations_test()
        yield f"`Relationship({points}, 3, {size})`", test, rank, _flat(points)


def _one_way(roots: np.ndarray) -> Any:
    return jv.OneWayParams(np.zeros(len(roots)), np.diag(roots), np.eye(len(roots)))


def _nested(roots: np.ndarray) -> Any:
    eye = np.eye(len(roots))
    components = {"a": np.diag(roots), "a:b": eye / 2, "residual": eye}
    return jv.MultiWayParams(np.zeros((1, len(roots))), components)


def _flat(points: int) -> Truth:
    def truth(roots: np.ndarray) -> Any:
        size = len(roots)
        axes = np.linalg.qr(np.vander(np.linspace(-1, 1, points), size + 1, increasing=True))[0]
        positions = axes[:, 1:] * np.sqrt(roots * (points - 1))
        return jv.RelationshipParams(np.zeros((0, size)), np.zeros(0), positions, np.eye(size))

    return truth


def rate(test: Any, params: Any, law: str | None, draws: int) -> float:
    key, sample = jax.random.key(0), test.model.sample
    return 100 * float(jv.power(key, test, params, draws, law=law, sample=sample))


def raw(draws: int = 50_000) -> Iterator[str]:
    yield "| design | null rank | size, roots 0.5 | largest size | power, roots 0.3 |"
    yield "|---|---|---|---|---|"
    for name, test, rank, truth in designs():
        index = np.arange(test.model.responses)
        null = [np.where(index < rank, first * fall**index, 0) for first, fall in PATTERNS]
        largest = max(rate(test, truth(x), "conditional", draws) for x in null)
        size, power = (
            " / ".join(f"{rate(test, truth(x), law, draws):.1f}" for law in (None, "conditional"))
            for x in (0.5 * (index < rank), 0.3 * (index <= rank))
        )
        yield f"| {name} | {rank} | {size} | {largest:.1f} | {power} |"


def peaks(draws: int = 250_000) -> Iterator[str]:
    """The size where it is greatest, from statistics, which allow more draws."""
    yield "| responses | null rank | largest size |\n|---|---|---|"
    for size, rank in (4, 2), (6, 3), (8, 4), (10, 3), (10, 5), (12, 6):
        test, key = jv.OneWay(60, 3, size).rank_test(rank), jax.random.key(1)
        truths = (_one_way(x * (np.arange(size) < rank)) for x in (0.6, 0.9))
        rates = (float(jv.power(key, test, x, draws, law="conditional")) for x in truths)
        yield f"| {size} | {rank} | {100 * max(rates):.2f} |"


def fixed_points(draws: int = 300_000) -> Iterator[str]:
    """The same for relationships, whose peak moves with the replicates."""
    yield "| points | replicates | responses | null rank | largest size |\n|---|---|---|---|---|"
    for design in (3, 6, 2, 1), (5, 2, 2, 1), (8, 3, 2, 1), (12, 3, 6, 1), (20, 3, 4, 3):
        points, replicates, size, rank = design
        test = jv.Relationship(points, replicates, size, size - rank).relations_test()
        truths = (_flat(points)(x * (np.arange(size) < rank)) for x in (0.7, 1, 2, 4))
        rates = (jv.power(jax.random.key(3), test, x, draws, law="conditional") for x in truths)
        yield f"| {' | '.join(map(str, design))} | {100 * max(map(float, rates)):.2f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for table in raw, peaks, fixed_points:
        print(*table(), "", sep="\n", flush=True)
