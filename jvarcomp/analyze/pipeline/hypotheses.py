"""Running a model's tests for a report."""

import timeit
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jvarcomp.analyze.options import Options, sentence
from jvarcomp.analyze.report.description import Outcome, Section, Skipped
from jvarcomp.core.contract import Bootstrap, HypothesisTest
from jvarcomp.montecarlo.null import BOOTSTRAP_DRAWS, SIMULATED_DRAWS, pvalue
from jvarcomp.montecarlo.progress import announce

BOOTSTRAP_SECONDS = 4.0
"""How long an analysis spends on its bootstraps, unless the user gives the draws."""

_SIMULATED_SECONDS = 4.0
_FEWEST_REFITS = 64
_WAITING = "Compiling and running a bootstrap (--draws 0 skips it) ..."
_CURE = "Set draws (--draws) to wait for"


def run_test(
    name: str,
    build: Callable[[], HypothesisTest],
    stats: Any,
    options: Options,
    beside: Sequence[str] = (),
    seconds: float = BOOTSTRAP_SECONDS / 2,
) -> Outcome | Skipped:
    """Test by the best law, and by those of `beside` that the test has.

    If `build` raises a `ValueError`, the test is skipped with that message as the reason.
    Unless the user gave the draws, a bootstrap stops after `seconds`. If even a few refits would
    take longer, or the draws are 0, the next law takes its place.
    """
    try:
        test = build()
        laws = test.laws()
    except ValueError as error:
        return Skipped(name, sentence(error))
    note, refits = "", {law for law in laws if isinstance(laws[law], Bootstrap)}
    usable = [law for index, law in enumerate(laws) if not index or law in beside]
    if refits & set(usable) and (note := _excuse(test, stats, options.draws, seconds)):
        others = [law for law in laws if law not in refits]
        usable = [law for index, law in enumerate(others) if not index or law in beside]
        if not usable:
            return Skipped(name, note)

    def run(law: str) -> Any:
        limit = None if options.draws else seconds if law in refits else _SIMULATED_SECONDS
        with announce(_WAITING * (law in refits and not options.draws)):
            draws = options.draws or None
            return pvalue(test, stats, key=options.key(), law=law, draws=draws, seconds=limit)

    best, *rest = map(run, usable)
    usual = BOOTSTRAP_DRAWS if best.law in refits else SIMULATED_DRAWS
    if not options.draws and 0 < best.draws < usual:
        note = f"Drawing was slow, and stopped at its time limit. {_CURE} more."
        if rest and (best.draws + 1) * options.test_level < 1:
            # So few draws could not reject whatever the data.
            best, rest = rest[0], [best, *rest[1:]]
    return Outcome(
        name,
        float(best.statistic),
        float(best.pvalue),
        best.law,
        float(best.error),
        best.draws,
        int(best.degenerate),
        {other.law: float(other.pvalue) for other in rest},
        note,
    )


def run_tests(
    builders: Mapping[str, Callable[[], HypothesisTest]],
    stats: Any,
    options: Options,
    beside: Sequence[str] = (),
) -> list[Outcome | Skipped]:
    """`run_test` for each name. They share the time for bootstraps."""
    return [
        run_test(name, build, stats, options, beside, BOOTSTRAP_SECONDS / len(builders))
        for name, build in builders.items()
    ]


def in_sequence(
    steps: range,
    test: Callable[[int], Outcome | Skipped],
    options: Options,
    *,
    until_rejected: bool = False,
) -> tuple[list[Outcome | Skipped], int | None]:
    """Test each step until one stands, or until one is rejected.

    Also gives that step: `steps.stop` if there is none, and None if a test could not be made.
    """
    found: list[Outcome | Skipped] = []
    for step in steps:
        found.append(last := test(step))
        if isinstance(last, Skipped):
            return found, None
        if (last.pvalue <= options.test_level) == until_rejected:
            return found, step
    return found, steps.stop


def f_ratios(tests: Mapping[str, Any], stats: Any) -> list[Section]:
    """A table of each test's `f_statistic`, if there are any tests."""
    ratios = {name: test.f_statistic(stats) for name, test in tests.items()}
    rows = [(name, float(x.value), x.numerator_df, x.denominator_df) for name, x in ratios.items()]
    frame = pd.DataFrame(rows, columns=["hypothesis", "F", "numerator df", "denominator df"])
    for column in frame.columns[2:]:
        if (frame[column] % 1 == 0).all():
            frame[column] = frame[column].astype(int)
    note = "" if all(x.exact for x in ratios.values()) else "Some are Rao's approximation."
    return [Section("f_ratios", "The same tests as F ratios", frame, note)] if rows else []


def _excuse(test: HypothesisTest, stats: Any, draws: int | None, seconds: float) -> str:
    """Why no bootstrap is run, if none is."""
    if draws == 0:
        return "No bootstrap was run, as draws is 0. A law that stands in for one is approximate."
    if draws is None and _is_slow(test, stats, seconds):
        return f"A bootstrap of these data would be slow, and was not run. {_CURE} it."
    return ""


def _is_slow(test: HypothesisTest, stats: Any, seconds: float) -> bool:
    """Whether the first batch, which cannot be interrupted, would take well over `seconds`."""
    # The first call may compile.
    paces = (timeit.timeit(lambda: float(test.statistic(stats)), number=1) for _ in range(2))
    return all(_FEWEST_REFITS * pace > 2 * seconds for pace in paces)
