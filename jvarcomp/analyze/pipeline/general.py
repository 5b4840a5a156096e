"""A general mixed model's inference, as the rows of a report."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import run_test
from jvarcomp.analyze.report.description import Outcome, Skipped
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.hypotheses import RankTest, TermTest
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import BEYOND_DOUBT, TermTests
from jvarcomp.mixed.inference.result import TestResult

T_COLUMNS = ["estimate", "error", "df", "lower", "upper", "pvalue", "method"]

_CURE = "Set draws (--draws) for a bootstrap."
_APPROXIMATE = {
    "mixture": f"A mixture of chi-squares is a variance test's law for many groups. {_CURE}",
    "simulated": f"Beside other terms, a variance test's simulated law is approximate. {_CURE}",
}


def t_table(tests: TestResult, labels: pd.DataFrame, responses: Sequence[str]) -> pd.DataFrame:
    """A row for each row of `labels` and each response, which varies fastest."""
    frame = labels.loc[labels.index.repeat(len(responses))].reset_index(drop=True)
    columns = {name: getattr(tests, name) for name in T_COLUMNS[:-1]}
    return frame.assign(response=list(responses) * len(labels), **columns, method=tests.law)


def outcome(name: str, result: TestResult, term: str | None = None) -> Outcome:
    """One test's row in a report."""
    pvalue, draws = float(result.pvalue), int(result.draws)
    return Outcome(
        name,
        float(result.statistic),
        pvalue,
        result.law,
        math.sqrt(pvalue * (1 - pvalue) / draws) if draws else 0.0,
        draws,
        term=term,
        df=None if result.df is None else (float(result.numerator_df), float(result.df)),
        floors=[result.law] if draws and pvalue < 1.5 / (1 + draws) else (),
    )


def fixed_outcome(
    name: str, effects: FixedEffects, contrasts: np.ndarray, term: str | None = None
) -> Outcome | Skipped:
    """The F test that these contrasts are all zero."""
    if not len(contrasts):
        return Skipped(name, "All its columns are aliased with earlier ones.")
    return outcome(name, effects.f_test(contrasts), term)


def fixed_remarks(effects: FixedEffects, contrasts: np.ndarray) -> str:
    """What the reader should know of these contrasts' tests."""
    if not effects.is_rough(contrasts).any():
        return ""
    return (
        "Some fixed effects rest on fewer than 6 degrees of freedom, so their tests and "
        "intervals are rough. In designs like this, a 5% test rejects "
        f"{'2% to 8%' if effects.df is None else '0% to 13%'} of the time."
    )


def variance_outcome(
    name: str,
    tests: TermTests,
    maximum: Maximum,
    term: str,
    slopes: Sequence[int],
    options: Options,
) -> Outcome | Skipped:
    """The test of a random term, or of its `slopes`. `draws` bootstraps an unbalanced one."""
    test = TermTest(maximum.restricted.model, term, tuple(slopes))
    return _outcome(name, tests.best(maximum, term, slopes), test, maximum, options)


def rank_outcome(
    name: str, tests: TermTests, maximum: Maximum, term: str, rank: int, options: Options
) -> Outcome | Skipped:
    """The same for the hypothesis that a term's covariance has at most this rank."""
    test = RankTest(maximum.restricted.model, term, rank)
    return _outcome(name, tests.rank(maximum, term, rank), test, maximum, options)


def _outcome(
    name: str, usual: TestResult, test: HypothesisTest, maximum: Maximum, options: Options
) -> Outcome | Skipped:
    pvalue, law = usual.pvalue, usual.law
    if options.draws and not (law == "exact" and maximum.balance.mean_squares is not None):
        found = run_test(name, lambda: test, maximum.stats, options)
        return found._replace(beside={law: float(pvalue)}) if isinstance(found, Outcome) else found
    if math.isnan(pvalue):
        return Skipped(name, "The model could not be fitted without it.")
    is_exact = law == "exact" or (law == "simulated" and len(maximum.model.terms) == 1)
    note = "" if is_exact or pvalue < BEYOND_DOUBT else _APPROXIMATE[law]
    return outcome(name, usual)._replace(note=note)
