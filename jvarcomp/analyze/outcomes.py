"""Running a model's tests for a report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jvarcomp.analyze.options import Options, sentence
from jvarcomp.contract import HypothesisTest
from jvarcomp.montecarlo.null import pvalue


class Outcome(NamedTuple):
    """A test's result. `error` is the Monte Carlo error, and `beside` has other laws' p-values."""

    name: str
    statistic: float
    pvalue: float
    law: str
    error: float = 0.0
    draws: int = 0
    degenerate: int = 0
    beside: Mapping[str, float] = {}


class Skipped(NamedTuple):
    """A test that this design cannot support."""

    name: str
    reason: str


def run_test(
    name: str,
    build: Callable[[], HypothesisTest],
    stats: Any,
    options: Options,
    beside: Sequence[str] = (),
) -> Outcome | Skipped:
    """Test by the best law, and by those of `beside` that the test has.

    If `build` raises a `ValueError`, the test is skipped with that message as the reason.
    """
    try:
        test = build()
        laws = list(test.laws())
    except ValueError as error:
        return Skipped(name, sentence(error))
    best, *others = (
        pvalue(test, stats, key=options.key(), law=law, draws=options.draws)
        for law in [laws[0], *(law for law in beside if law in laws[1:])]
    )
    return Outcome(
        name,
        float(best.statistic),
        float(best.pvalue),
        best.law,
        float(best.error),
        best.draws,
        int(best.degenerate),
        {other.law: float(other.pvalue) for other in others},
    )


def run_tests(
    builders: Mapping[str, Callable[[], HypothesisTest]],
    stats: Any,
    options: Options,
    beside: Sequence[str] = (),
) -> list[Outcome | Skipped]:
    """`run_test` for each name."""
    return [run_test(name, build, stats, options, beside) for name, build in builders.items()]
