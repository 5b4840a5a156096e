"""The analysis of variance of a multi-way layout: its table, its tests and its intervals."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import (
    CURE,
    in_sequence,
    is_large,
    run_test,
    run_tests,
)
from jvarcomp.analyze.report.description import (
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    variances,
)
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.models.multiway import MultiWay, MultiWayStats
from jvarcomp.models.multiway.hypotheses import compare

_MOST_BOOTSTRAPS = 4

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


def strata(model: MultiWay, stats: MultiWayStats) -> Strata:
    """Each term's own line of the table."""
    sources = {
        x.name: (x, s) for x, s in zip(model.layout.random_sources, stats.scatter, strict=True)
    }
    own = [sources[term] for term in model.terms]
    multiples = np.array([source.multiples for source, _ in own])
    weights = np.linalg.inv(multiples > 0).round() / multiples.diagonal()[:, None]

    def components(*squares: np.ndarray) -> list[Any]:
        return [sum(w * x for w, x in zip(row, squares, strict=True) if w) for row in weights]

    return independent_strata([(s, source.df) for source, s in own], components)


def tests(fitted: Fitted, shown: Names, options: Options) -> Inference:
    """A test of each term of a `MultiWay`, complete or not, and a paragraph on them."""
    model, stats, _ = fitted
    layout: MultiWay = getattr(model, "model", model)
    sources = {x.name: x for x in layout.layout.sources}
    fixed = [x.name for x in layout.layout.fixed_sources[1:]]
    builders = {
        f"no {shown.get(x, x)} effect": functools.partial(model.fixed_test, x) for x in fixed
    } | {f"no {shown[x]} variance": functools.partial(model.random_test, x) for x in layout.random}
    quick = _approximate(layout, stats, builders) if layout is model and not options.draws else {}
    rest = {name: build for name, build in builders.items() if name not in quick}
    done = quick | {
        x.name: x for x in run_tests(rest, stats, options, ["chi-square"] * (layout is not model))
    }
    found = [done[name] for name in builders]
    if layout is not model:
        lines = ["Statistics are likelihood ratios" + ", by ML for fixed terms" * bool(fixed) + "."]
        lines.append("The chi-square law ignores that a variance cannot be negative.")
    else:
        lines = ["Statistics are F ratios." if layout.responses == 1 else "Exact laws are Wilks's."]
        if any(isinstance(x, Outcome) and x.law != "exact" for x in found):
            lines.append("A term with no one error stratum is compared with a sum of mean squares.")
    chosen, level = [], options.test_level
    for term, first in zip(layout.random, found[len(fixed) :], strict=True):
        if layout.responses > 1 and isinstance(first, Outcome):
            most = min(layout.responses, sources[term].df)
            test = functools.partial(_rank_test, fitted, term, shown[term], first, options)
            more, rank = in_sequence(range(most), test, options)
            found += more[1:]
            chosen += [f"{shown[term]} {rank}"] * (rank is not None)
    if chosen:
        lines.append(f"Ranks chosen, the first not rejected at {level:.3g}: {', '.join(chosen)}.")
    return Inference(tests=found, conclusion=" ".join(lines))


def _approximate(
    model: MultiWay, stats: MultiWayStats, builders: Mapping[str, Callable[[], Any]]
) -> dict[str, Outcome | Skipped]:
    """Satterthwaite's tests in place of bootstraps, if too many would each need a fit."""
    sources = [x.name for x in model.layout.fixed_sources[1:]] + list(model.random)
    compared = {name: compare(model, term) for name, term in zip(builders, sources, strict=True)}
    inexact = {name: x.sides for name, x in compared.items() if not x.exact}
    if len(inexact) <= _MOST_BOOTSTRAPS:
        return {}
    note = "So many bootstraps would be slow. Set draws (--draws) to run them."
    if model.responses > 1:
        return {name: Skipped(name, note) for name in inexact}
    anova = jax.device_get(model.anova(stats))
    found: dict[str, Outcome | Skipped] = {}
    for name, sides in inexact.items():
        parts = sides * anova.scatter.ravel()
        above, below = sums = parts.sum(1)
        tail = special.fdtrc(*sums**2 / (parts**2 / anova.df).sum(1), above / below)
        found[name] = Outcome(name, above / below, float(tail), "satterthwaite", note=note)
    return found


def _rank_test(
    fitted: Fitted, term: str, name: str, first: Outcome, options: Options, rank: int
) -> Outcome | Skipped:
    """The test of a term's rank. That of rank 0 is the `first` test of the term."""
    if rank == 0:
        return first
    title = f"{name} has rank {rank}"
    if (first.law != "exact" and not options.draws) or is_large(fitted.stats, options):
        return Skipped(title, f"Its simulation is slow. {CURE}")
    return run_test(
        title, functools.partial(fitted.model.rank_test, term, rank), fitted.stats, options
    )
