"""The analysis of variance of a multi-way layout: its table, its tests and its intervals."""

import functools
import operator
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.general import outcome
from jvarcomp.analyze.pipeline.hypotheses import (
    CURE,
    in_sequence,
    is_large,
    or_bootstrap,
    run_test,
)
from jvarcomp.analyze.report.description import (
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    variances,
)
from jvarcomp.core.contract import Fit
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.laws.estimated_df import df_of_sums
from jvarcomp.mixed.inference.result import NullLaw, f_test
from jvarcomp.models.multiway import MultiWay, MultiWayParams, MultiWayStats
from jvarcomp.models.multiway.hypotheses import compare

Names = Mapping[str, str]
"""The user's name for each of the model's terms."""


def table(model: MultiWay, stats: MultiWayStats, shown: Names, responses: list[str]) -> Section:
    anova, rows = model.anova(stats), []
    lines = zip(anova.sources, anova.fixed, anova.df, anova.expected, strict=True)
    for (source, fixed, df, multiples), scatter in zip(
        lines, np.asarray(anova.scatter), strict=True
    ):
        name = shown.get(source, source)
        parts = sorted(zip(multiples, range(len(multiples), 0, -1), model.terms, strict=True))
        sums = [f"{n} " * (n > 1) + shown.get(term, term) for n, _, term in parts if n]
        expected = " + ".join(sums + [f"Q({name})"] * fixed)
        for response, squares in zip(responses, variances(scatter), strict=True):
            rows.append((name, response, df, squares, squares / df, expected))
    columns = ["source", "response", "df", "sum of squares", "mean square", "expected"]
    frame = pd.DataFrame(rows[model.responses :], columns=columns)
    note = "A term's name stands for its variance"
    note += ", and Q for a quadratic in fixed effects" * bool(model.fixed)
    return Section("anova", "Analysis of variance", frame, f"{note}.")


def strata(model: MultiWay, stats: MultiWayStats, fit: Fit) -> Strata:
    """Each term's own line of the table."""
    sources = {
        x.name: (x, s) for x, s in zip(model.layout.random_sources, stats.scatter, strict=True)
    }
    own = [sources[term] for term in model.terms]
    multiples = np.array([source.multiples for source, _ in own])
    weights = np.linalg.inv(multiples > 0).round() / multiples.diagonal()[:, None]

    def components(*squares: np.ndarray) -> MultiWayParams:
        sums = (sum(w * x for w, x in zip(row, squares, strict=True) if w) for row in weights)
        return fit.params._replace(components=dict(zip(model.terms, sums, strict=True)))

    return independent_strata([(s, source.df) for source, s in own], components)


def tests(design: Classical, shown: Names) -> Inference:
    """A test of each term of a `MultiWay`, complete or not, and a paragraph on them."""
    layout, options = design.model, design.options
    sources = {x.name: x for x in layout.layout.sources}
    fixed = [x.name for x in layout.layout.fixed_sources[1:]]
    names = [f"no {shown.get(x, x)} effect" for x in fixed]
    names += [f"no {shown[x]} variance" for x in layout.random]
    found = list(map(functools.partial(_term_test, design), names, [*fixed, *layout.random]))
    lines = []
    if design.complete:
        lines = ["Statistics are F ratios." if layout.responses == 1 else "Exact laws are Wilks's."]
        if any(isinstance(x, Outcome) and x.law != "exact" for x in found):
            lines.append("A term with no one error stratum is compared with a sum of mean squares.")
    chosen, level = [], options.test_level
    for term, first in zip(layout.random, found[len(fixed) :], strict=True):
        if layout.responses > 1 and isinstance(first, Outcome):
            most = min(layout.responses, sources[term].df)
            test = functools.partial(_rank_test, design.fitted, term, shown[term], first, options)
            more, rank = in_sequence(range(most), test, options)
            found += more[1:]
            chosen += [f"{shown[term]} {rank}"] * (rank is not None)
    if chosen:
        lines.append(f"Ranks chosen, the first not rejected at {level:.3g}: {', '.join(chosen)}.")
    return Inference(tests=found, conclusion=" ".join(lines))


def _term_test(design: Classical, name: str, term: str) -> Outcome | Skipped:
    layout, (_, stats, _) = design.model, design.fitted
    is_random = term in layout.random
    build = operator.methodcaller("random_test" if is_random else "fixed_test", term)

    def general(name: str) -> Outcome | Skipped:
        if is_random:
            return design.general.variance_test(name, layout.random.index(term))
        return design.reduction_test(name, build(layout))

    if design.complete and layout.responses == 1 and not compare(layout, term).exact:
        usual = functools.partial(_quasi_f, layout, stats, term)
        return or_bootstrap(name, usual, lambda: build(layout), stats, design.options)
    return design.hypothesis(name, build, general)


def _quasi_f(model: MultiWay, stats: MultiWayStats, term: str, name: str) -> Outcome:
    """A ratio of two sums of mean squares, each on Satterthwaite's degrees of freedom."""
    anova = model.anova(stats)
    parts = compare(model, term).sides * anova.scatter.ravel()
    above, below = parts.sum(1)
    df, error_df = df_of_sums(parts.T, anova.df)
    result = f_test(above / below, df, error_df, NullLaw.SATTERTHWAITE)
    return outcome(name, result if above else result._replace(pvalue=1.0))


def _rank_test(
    fitted: Fitted, term: str, name: str, first: Outcome, options: Options, rank: int
) -> Outcome | Skipped:
    """The test of a term's rank. That of rank 0 is the `first` test of the term."""
    if rank == 0:
        return first
    title = f"{name} has rank {rank}"
    needs_refits = first.law != "exact" or not isinstance(fitted.model, MultiWay)
    if (needs_refits and not options.draws) or is_large(fitted.model, fitted.stats, options):
        return Skipped(title, f"Its simulation is slow. {CURE}")
    return run_test(
        title, functools.partial(fitted.model.rank_test, term, rank), fitted.stats, options
    )
