"""The rank of the one-way model's effect covariance: its tests, and what a report says of it."""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.hypotheses import (
    CURE,
    can_simulate,
    f_table,
    in_sequence,
    is_large,
    run_test,
)
from jvarcomp.analyze.report.description import (
    Fitted,
    Inference,
    Outcome,
    Section,
    Skipped,
    labelled,
)
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Model, Simulated
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import Law, wilks
from jvarcomp.models.oneway import OneWay, OneWayParams
from jvarcomp.montecarlo.simulate import simulate

_ENVELOPE_DRAWS = 4000
_MOST_FOR_LIMIT = 9


class _Unbalanced(HypothesisTest):
    """A rank test on incomplete data. Its second law is that of a like, balanced design.

    The naive chi-square is too conservative to stand in for a bootstrap that would be slow.
    """

    own: HypothesisTest = leaf()
    balanced: HypothesisTest = leaf()

    @property
    def null(self) -> Model:
        return self.own.null

    def statistic(self, stats: Any) -> Any:
        return self.own.statistic(stats)

    def laws(self) -> dict[str, Any]:
        return {"bootstrap": Bootstrap(), "balanced": self.balanced.laws()["simulated"]}

    def pivotal_law(self, params: Any = None) -> Simulated:
        return self.own.pivotal_law(params)


def rank_test(model: Any, replicates: float, rank: int, most: int) -> HypothesisTest:
    """The test for a `OneWay`, complete or not, whose groups average this many `replicates`."""
    test = model.rank_test(rank, most)
    if isinstance(model, OneWay):
        return test
    like = model.model.replace(replicates=math.ceil(replicates))
    return _Unbalanced(test.model, test, like.rank_test(rank, most))


def choose(design: Classical, replicates: float, group: str) -> Inference:
    """Test ranks 0, 1, ... until one stands, and compare it with the fitted rank."""
    model, stats, fit = fitted = design.fitted
    whole, options = design.model, design.options
    level, most = options.test_level, whole.largest_rank
    if not most:
        reason = "With one replicate it needs at least 2 responses and 3 groups."
        return Inference(tests=[Skipped("the rank", reason)], extras={"rank_chosen": None})
    # With many responses the limit law is simulated too, and far from the truth.
    beside = ["balanced", *["limit"] * (whole.responses <= _MOST_FOR_LIMIT)]
    shown = min(most, whole.groups - 1)

    def name(rank: int) -> str:
        return f"rank {rank} against rank {most}" if whole.responses > 1 else f"no {group} variance"

    if whole is model and (whole.responses == 1 or (whole.groups == 2 and whole.errors == "free")):
        return _by_f_ratio(fitted, name(0), options)
    if whole.responses == 1:
        free = whole.replace(rank=None)
        found = design.hypothesis(
            name(0), lambda x: x.rank_test(0, 1), lambda x: design.variant(free).variance_test(x)
        )
        chosen = int(found.pvalue <= level) if isinstance(found, Outcome) else None
        return Inference(tests=[found], extras={"rank_chosen": chosen})

    def test(rank: int) -> Outcome | Skipped:
        if rank and is_large(model, stats, options):
            return Skipped(
                f"ranks from {rank}", f"With so many responses a series of tests is slow. {CURE}"
            )
        if whole is model and whole.errors == "free" and not can_simulate(model, stats, options):
            return _by_wilks(fitted, name(0))
        build = functools.partial(rank_test, model, replicates, rank, most)
        return run_test(name(rank), build, stats, options, beside)

    tests, chosen = in_sequence(range(shown), test, options)
    said = _on_laws(tests)
    if chosen is not None:
        why = "the first not" if chosen < shown else "as every lower rank is"
        said += f"\nRank chosen: {chosen}, {why} rejected at {level:.3g}."
        if chosen == shown < most:
            said += f" {whole.groups} groups can show no more."
        if chosen != fit.rank:
            said += f" The estimates above have rank {fit.rank}; "
            said += f"to refit, set rank (--rank) to {chosen}."
    return Inference(tests=tests, conclusion=said, extras={"rank_chosen": chosen})


def _by_f_ratio(fitted: Fitted, name: str, options: Options) -> Inference:
    """With one response or two groups there is one root, and the likelihood ratio rises with it."""
    model, stats, _ = fitted
    test = model.rank_test(0, model.largest_rank)
    df = max(model.responses, model.groups - 1), model.error_df - model.responses + 1
    ratio = float(model.roots(stats)[0]) * model.between_weight / model.error_df * df[1] / df[0]
    statistic, limit = float(test.statistic(stats)), test.laws()["limit"]
    tail = float(special.fdtrc(*df, ratio)) if statistic else 1.0
    beside = {"limit": float(limit.sf(statistic))} if isinstance(limit, Law) else {}
    return Inference(
        tests=[Outcome(name, statistic, tail, "exact", beside=beside)],
        conclusion="The statistic is the likelihood ratio. The limit law needs many groups.",
        sections=f_table({name: (ratio, *df, True)}),
        extras={"rank_chosen": int(tail <= options.test_level)},
    )


def _by_wilks(fitted: Fitted, name: str) -> Outcome:
    """The exact test of rank 0 that ignores the boundary, and needs no draws."""
    model, stats, _ = fitted
    total, df = model.error_df + model.groups - 1, model.error_df
    statistic = total * np.log1p(model.roots(stats) * model.between_weight / df).sum()
    tail = wilks(model.responses, df, model.groups - 1, total).sf(statistic)
    note = "With so many responses Wilks's test stands in for the likelihood ratio."
    return Outcome(name, float(statistic), float(tail), "exact", note=note)


def _on_laws(tests: list[Any]) -> str:
    if not (tests := [x for x in tests if isinstance(x, Outcome) and x.draws]):
        return ""
    if tests[0].law != "simulated":
        return "The balanced law is approximate: it is that of complete groups of the mean size."
    said = "The simulated law is exact"
    if len(tests) > 1:
        said += " for rank 0. For a higher rank it takes the true roots to be large"
    if any(x.law == "conditional" for x in tests):
        said += ", and the conditional law, which has more power, takes them as observed"
    return f"{said}." + " The limit law needs many groups." * ("limit" in tests[0].beside)


def relations(fitted: Fitted, responses: list[str]) -> Section:
    """The combinations that have no effect, each with its largest weight positive."""
    model, stats, (params, _, rank, _) = fitted
    if isinstance(model, OneWay):
        rows = np.asarray(model.relations(stats))[rank:]
    else:
        whiten = np.linalg.inv(np.linalg.cholesky(params.error_cov))
        rows = np.linalg.eigh(whiten @ params.effect_cov @ whiten.T)[1][:, :-rank].T @ whiten
    rows = rows * np.sign(np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1))
    frame = labelled(rows, [str(i + 1) for i in range(len(rows))], responses, "relation")
    note = "The fit gives these combinations no group effect. Each has a mean square error of 1."
    return Section("relations", "Structural relations", frame, note)


def null_roots(model: OneWay, count: int, options: Options) -> np.ndarray:
    """Draws of the first roots where there are no effects."""
    size = model.responses
    params = OneWayParams(np.zeros(size), np.zeros((size, size)), np.eye(size))
    most = max(100, min(_ENVELOPE_DRAWS, 2 * 10**6 // size**2))
    draws = simulate(options.key(1), model, params, model.roots, most)
    return np.asarray(draws)[:, :count]
