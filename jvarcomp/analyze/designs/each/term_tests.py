"""The tests of random terms, in a batch whose responses have their own rows or weights.

Each gets the test that `TermTests.best` gives an unbalanced design. Least squares and the null
models' fits are done for the whole batch, and only a simulated law for one response at a time.
"""

from collections.abc import Sequence

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.mixed import MixedStats
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import BEYOND_DOUBT, TermTests
from jvarcomp.mixed.inference.wald import Regression

Hypothesis = tuple[str, tuple[int, ...]]
"""A term's name, and the slopes that are tested if not all of it."""


def pvalues_by_response(
    maximum: Maximum, hypotheses: Sequence[Hypothesis], seed: int
) -> tuple[list[np.ndarray], bool]:
    """The p-values (responses,) of each hypothesis, and whether all are exact.

    `maximum.stats.observed` has the factors of each response's weights.
    """

    def wald_tests(stats: MixedStats) -> list[Array]:
        regression, pvalues = Regression(maximum.model, stats.observed), []
        for hypothesis in hypotheses:
            test, is_suited = regression.appraise(*hypothesis)
            pvalue = np.nan if test is None else test.test(stats.values).pvalue
            pvalues.append(xp.where(is_suited, pvalue, np.nan))
        return pvalues

    found, is_exact = list(map(np.array, maximum.map(wald_tests, maximum.stats))), True
    for pvalues, hypothesis in zip(found, hypotheses, strict=True):
        if (is_open := np.isnan(pvalues)).any():
            pvalues[is_open] = _likelihood_ratios(maximum.take(is_open), hypothesis, seed)
            is_exact = False
    return found, is_exact


def _likelihood_ratios(maximum: Maximum, hypothesis: Hypothesis, seed: int) -> np.ndarray:
    test = TermTests(maximum.model).likelihood_ratio(*hypothesis)
    null_fit = maximum.restricted.refit(test.null)
    statistics = test.statistic(maximum, null_fit)
    pvalues = np.array(maximum.map(test.mixture, statistics).pvalue)
    inflations = None
    # No law changes the p-value of a statistic of zero, or the conclusion from a huge one.
    for index in np.flatnonzero((statistics > 0) & (pvalues > BEYOND_DOUBT)):
        own = TermTests(maximum.model, maximum.stats.observed[index], seed=seed)
        if (law := own.spectral_law(test.term)) is None:
            continue
        if inflations is None:
            inflations = test.variance_inflation(maximum, null_fit)
        inflation = None if inflations is None else inflations[index]
        pvalues[index] = law(statistics[index], inflation).pvalue
    return pvalues
