"""Running a model's tests for a report, with draws that depend on the data and the seed alone."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options, sentence
from jvarcomp.analyze.report.description import Outcome, Section, Skipped
from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Bootstrap, Conditional, HypothesisTest, Simulated
from jvarcomp.laws import FLaw
from jvarcomp.models.incomplete import Incomplete
from jvarcomp.models.relationship import Relationship
from jvarcomp.montecarlo.null import PValue, pvalue, sequential_pvalue

_MOST_DRAWS = {200: 9_999, 1_000: 999, 20_000: 199}
"""The most draws that a test takes by default, if the statistics hold up to so many numbers."""

_MOST_FOR_A_SERIES, _MOST_FOR_REFITS = 2_500, 50
"""The most numbers for which a report simulates a series of tests, and one that refits."""

CURE = "Set draws (--draws) to run it."


def default_draws(model: Any, stats: Any) -> int:
    """The most draws for a p-value unless the user says: fewer where each is more work."""
    numbers = _numbers(model, stats)
    return next((draws for most, draws in _MOST_DRAWS.items() if numbers <= most), 0)


def is_large(model: Any, stats: Any, options: Options) -> bool:
    """Whether a report should leave out a long series of tests, as too slow."""
    most = _MOST_FOR_REFITS if isinstance(model, Incomplete) else _MOST_FOR_A_SERIES
    return not options.draws and _numbers(model, stats) > most


def can_simulate(model: Any, stats: Any, options: Options) -> bool:
    return bool(options.draws or default_draws(model, stats))


def run_test(
    name: str,
    build: Callable[[], HypothesisTest],
    stats: Any,
    options: Options,
    beside: Sequence[str] = (),
) -> Outcome | Skipped:
    """Test by the best law that the options allow, and by those of `beside` that the test has.

    A rank test's conditional law comes first where its size holds, with its usual one beside it.
    If `build` refuses, the test is skipped with its message as the reason.
    """
    try:
        test = build()
        laws = test.laws()
    except Refusal as error:
        return Skipped(name, sentence(error))
    excuses = {law: _excuse(laws[law], test.model, stats, options) for law in laws}
    note, allowed = next(iter(excuses.values())), [law for law in laws if not excuses[law]]
    # Plain chi-square ignores the boundary, and so stands in for no other law.
    if not allowed or (note and allowed[0] == "chi-square"):
        return Skipped(name, note)
    chosen = [law for index, law in enumerate(allowed) if not index or law in beside]
    if _prefers_conditional(test) and can_simulate(test.model, stats, options):
        chosen.insert(0, "conditional")
    best, *rest = found = [_pvalue(test, stats, law, options) for law in chosen]
    if np.isnan(best.statistic):
        return Skipped(name, "The data are too nearly collinear for it.")
    law = laws.get(best.law)
    return Outcome(
        name,
        float(best.statistic),
        float(best.pvalue),
        best.law,
        float(best.error),
        best.draws,
        int(best.degenerate),
        {other.law: float(other.pvalue) for other in rest},
        note and f"{note} The law that stands in for it is approximate.",
        df=(law.numerator_df, law.denominator_df) if isinstance(law, FLaw) else None,
        floors=[x.law for x in found if x.is_floor],
    )


def or_bootstrap(
    name: str,
    usual: Callable[[str], Outcome | Skipped],
    build: Callable[[], HypothesisTest],
    stats: Any,
    options: Options,
) -> Outcome | Skipped:
    """The `usual` test. If draws are asked for, it stands beside a bootstrap of another."""
    try:
        found = usual(name)
    except Refusal as error:
        found = Skipped(name, sentence(error))
    if not options.draws or isinstance(drawn := run_test(name, build, stats, options), Skipped):
        return found
    if isinstance(found, Skipped):
        return drawn
    floors = [*drawn.floors, *found.floors]
    return drawn._replace(beside={found.law: found.pvalue}, floors=floors)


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
    return f_table(
        {
            name: (float(x.value), x.numerator_df, x.denominator_df, x.exact)
            for name, x in ratios.items()
        }
    )


def f_table(ratios: Mapping[str, tuple[float, float, float, bool]]) -> list[Section]:
    """A table of each hypothesis's F, its degrees of freedom, and whether its law is exact."""
    rows = [(name, *x[:3]) for name, x in ratios.items()]
    frame = pd.DataFrame(rows, columns=["hypothesis", "F", "numerator df", "denominator df"])
    for column in frame.columns[2:]:
        if (frame[column] % 1 == 0).all():
            frame[column] = frame[column].astype(int)
    note = "" if all(x[3] for x in ratios.values()) else "Some are Rao's approximation."
    return [Section("f_ratios", "The same tests as F ratios", frame, note)] if rows else []


def _prefers_conditional(test: HypothesisTest) -> bool:
    """It has more power once some effects are granted. Past these bounds its size exceeds 5.5%."""
    law = test.conditional_law()
    if not isinstance(law, Conditional):
        return False
    # The law takes the effects to be random, and fixed points raise its size a little.
    if isinstance(test.model, Relationship) and (law.granted > 1 or law.df[0] < 7):
        return False
    return law.granted <= 4 and law.granted * (law.size - law.granted) <= 21


def _numbers(model: Any, stats: Any) -> int:
    """How many a draw has. The laws that stand in for incomplete data draw two scatter matrices."""
    if isinstance(model, Incomplete):
        return 2 * getattr(model.model, "responses", 1) ** 2
    return sum(np.size(x) for x in jax.tree.leaves(stats))


def _excuse(law: Any, model: Any, stats: Any, options: Options) -> str:
    """Why a law is not used, if it is not."""
    if isinstance(law, Bootstrap) and options.draws == 0:
        return "No bootstrap was run, as draws is 0."
    if isinstance(law, Bootstrap) and options.draws is None and isinstance(model, Incomplete):
        return f"A bootstrap that refits incomplete data is slow. {CURE}"
    if isinstance(law, Bootstrap | Simulated) and not can_simulate(model, stats, options):
        return f"A simulation of data this large would be slow. {CURE}"
    return ""


def _pvalue(test: HypothesisTest, stats: Any, law: str, options: Options) -> PValue:
    level = options.test_level

    def enough(tail: float, error: float) -> bool:
        """Precise, and clearly on one side of the level."""
        return error <= min(0.01, tail / 10, abs(tail - level) / 3)

    if options.draws:
        found = pvalue(test, stats, key=options.key(), law=law, draws=options.draws)
        return jax.device_get(found)
    # Too few draws could not reject, whatever the data.
    most = max(default_draws(test.model, stats), math.ceil(round(10 / level, 6)) - 1)
    return sequential_pvalue(test, stats, options.key(), enough, law=law, draws=most)
