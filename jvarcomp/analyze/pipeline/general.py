"""A general mixed model's inference, as the rows of a report."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import run_test
from jvarcomp.analyze.report.description import Outcome, Skipped
from jvarcomp.mixed import Mixed
from jvarcomp.mixed.inference.fixed_effects import BOOTSTRAP, FEW_DF, FixedEffects
from jvarcomp.mixed.inference.hypotheses import NestedTest
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.null_models import with_plain_errors, with_rank, without
from jvarcomp.mixed.inference.random_terms import BEYOND_DOUBT, TermTests, residual_test
from jvarcomp.mixed.inference.result import TestResult

T_COLUMNS = ["estimate", "error", "df", "lower", "upper", "pvalue", "method"]

_CURE = "Set draws (--draws) for a bootstrap."
_APPROXIMATE = {
    "mixture": f"A mixture of chi-squares is a variance test's law for many groups. {_CURE}",
    "chi-square": f"Chi-square is a likelihood ratio's law for many subjects. {_CURE}",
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


def fixed_outcome(name: str, effects: FixedEffects, contrasts: np.ndarray) -> Outcome | Skipped:
    """The F test that these contrasts are all zero."""
    if not len(contrasts):
        return Skipped(name, "All its columns are aliased with earlier ones.")
    return outcome(name, effects.f_test(contrasts))


def fixed_remarks(effects: FixedEffects, contrasts: np.ndarray, cure: bool = False) -> str:
    """What the reader should know of these contrasts' tests. With `cure`, it names `df`."""
    remarks = []
    if effects.is_averaged:
        remarks.append(
            "In a design this large, the degrees of freedom are Satterthwaite's from the average "
            "information."
        )
    if effects.df != BOOTSTRAP and effects.is_rough(contrasts).any():
        remarks.append(
            f"Some fixed effects rest on fewer than {FEW_DF} degrees of freedom, so their tests "
            "and intervals are rough. In designs like this, a 5% test rejects "
            f"{'2% to 8%' if effects.df is None else '0% to 13%'} of the time."
        )
        if cure and not effects.is_averaged:
            remarks.append('A bootstrap holds the level better: df="bootstrap" (--df bootstrap).')
    return " ".join(remarks)


def variance_outcome(
    name: str,
    tests: TermTests,
    maximum: Maximum,
    term: str,
    slopes: Sequence[int],
    options: Options,
) -> Outcome | Skipped:
    """The test of a random term, or of its `slopes`. `draws` bootstraps an unbalanced one."""
    structure = maximum.model.terms[maximum.model.names.index(term)].structure
    if slopes and structure not in ("us", "diag", "csh"):
        return Skipped(name, f"Under {structure}, one effect cannot be left out of the term alone.")
    null = functools.partial(without, name=term, slopes=tuple(slopes))
    return _outcome(name, tests.best(maximum, term, slopes), null, maximum, options)


def rank_outcome(
    name: str, tests: TermTests, maximum: Maximum, term: str, rank: int, options: Options
) -> Outcome | Skipped:
    """The same for the hypothesis that a term's covariance has at most this rank."""
    null = functools.partial(with_rank, name=term, rank=rank)
    return _outcome(name, tests.rank(maximum, term, rank), null, maximum, options)


def residual_outcome(name: str, maximum: Maximum, options: Options) -> Outcome | Skipped:
    """The same for independent errors of one variance, in place of the model's `residual`."""
    if maximum.model.structures[-1].count < 2:
        return Skipped(name, "The errors have no further parameter to test.")
    return _outcome(name, residual_test(maximum), with_plain_errors, maximum, options)


def _outcome(
    name: str, usual: TestResult, null: Callable[[Mixed], Mixed], maximum: Maximum, options: Options
) -> Outcome | Skipped:
    """The `usual` test's row, or beside it a bootstrap against what `null` makes of the model."""
    pvalue, law = usual.pvalue, usual.law
    if options.draws and not (law == "exact" and maximum.balance.mean_squares is not None):
        model = maximum.restricted.model
        found = run_test(name, lambda: NestedTest(model, null(model)), maximum.stats, options)
        return found._replace(beside={law: float(pvalue)}) if isinstance(found, Outcome) else found
    if math.isnan(pvalue):
        return Skipped(name, "The model could not be fitted without it.")
    is_exact = law == "exact" or (law == "simulated" and len(maximum.model.terms) == 1)
    note = "" if is_exact or pvalue < BEYOND_DOUBT else _APPROXIMATE[law]
    return outcome(name, usual)._replace(note=note)
