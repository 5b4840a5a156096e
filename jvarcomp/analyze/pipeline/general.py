"""A general mixed model's inference, as the rows of a report."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import run_test
from jvarcomp.analyze.report.description import Outcome, Skipped
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.mixed.inference.fixed_effects import FixedEffects, TTests
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import RankTest, TermTest, TermTests, VarianceTest

T_COLUMNS = ["estimate", "error", "df", "lower", "upper", "pvalue", "method"]

_BEYOND_DOUBT, _CURE = 1e-9, "Set draws (--draws) for a bootstrap."
_APPROXIMATE = {
    "mixture": f"A mixture of chi-squares is a variance test's law for many groups. {_CURE}",
    "simulated": f"Beside other terms, a variance test's simulated law is approximate. {_CURE}",
}


def t_table(tests: TTests, labels: pd.DataFrame, responses: Sequence[str]) -> pd.DataFrame:
    """A row for each row of `labels` and each response, which varies fastest."""
    frame = labels.loc[labels.index.repeat(len(responses))].reset_index(drop=True)
    columns = {name: getattr(tests, name) for name in T_COLUMNS}
    return frame.assign(response=list(responses) * len(labels), **columns)


def fixed_outcome(
    name: str, effects: FixedEffects, contrasts: np.ndarray, term: str | None = None
) -> Outcome | Skipped:
    """The F test that these contrasts are all zero."""
    if not len(contrasts):
        return Skipped(name, "All its columns are aliased with earlier ones.")
    statistic, df, pvalue, method = effects.f_test(contrasts)
    dfs = float(df[0]), float(df[1])
    return Outcome(name, float(statistic), float(pvalue), method, term=term, df=dfs)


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
    name: str, usual: VarianceTest, test: HypothesisTest, maximum: Maximum, options: Options
) -> Outcome | Skipped:
    statistic, pvalue, law, df, draws = usual
    if options.draws and not (law == "exact" and maximum.balance.mean_squares is not None):
        found = run_test(name, lambda: test, maximum.stats, options)
        return found._replace(beside={law: float(pvalue)}) if isinstance(found, Outcome) else found
    if math.isnan(pvalue):
        return Skipped(name, "The model could not be fitted without it.")
    error = math.sqrt(pvalue * (1 - pvalue) / draws) if draws else 0.0
    is_exact = law == "exact" or (law == "simulated" and len(maximum.model.terms) == 1)
    note = "" if is_exact or pvalue < _BEYOND_DOUBT else _APPROXIMATE[law]
    return Outcome(name, float(statistic), float(pvalue), law, error, draws, note=note, df=df)
