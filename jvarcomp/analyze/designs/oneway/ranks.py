"""The rank of the one-way model's effect covariance: its tests, and what a report says of it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.analyze.report.description import Section, labelled
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline.hypotheses import BOOTSTRAP_SECONDS, Outcome, Skipped, run_test
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Model, Simulated
from jvarcomp.core.pytree import leaf
from jvarcomp.models.oneway import OneWay, OneWayParams
from jvarcomp.montecarlo.simulate import simulate

_ENVELOPE_DRAWS = 4000


class Choice(NamedTuple):
    """The tests, the rank that they lead to if they could be made, and a paragraph on it."""

    tests: list[Outcome | Skipped]
    rank: int | None
    conclusion: str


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


def choose(
    model: Any, stats: Any, replicates: float, fitted: int, group: str, options: Options
) -> Choice:
    """Test ranks 0, 1, ... until one stands, and compare it with the `fitted` rank."""
    layout: OneWay = getattr(model, "model", model)
    level, most = 1 - options.confidence_level, layout.largest_rank
    if not most:
        reason = "With one replicate it needs at least 2 responses and 3 groups."
        return Choice([Skipped("the rank", reason)], None, "")
    beside = ["limit" if layout is model else "balanced"]
    tests: list[Outcome | Skipped] = []
    shown = min(most, layout.groups - 1)
    chosen, why = shown, f"as every lower rank is rejected at {level:.3g}"
    for rank in range(shown):
        name = (
            f"rank {rank} against rank {most}" if layout.responses > 1 else f"no {group} variance"
        )
        build = functools.partial(rank_test, model, replicates, rank, most)
        tests.append(
            last := run_test(
                name, build, stats, options, beside, BOOTSTRAP_SECONDS / min(shown, 2 + rank)
            )
        )
        if isinstance(last, Skipped):
            return Choice(tests, None, "")
        if last.pvalue > level:
            chosen, why = rank, f"the first not rejected at {level:.3g}"
            break
    if layout.responses == 1:
        return Choice(tests, chosen, _on_laws(tests))
    said = f"Rank chosen: {chosen}, {why}."
    if chosen == shown < most:
        said += f" {layout.groups} groups can show no more."
    if chosen != fitted:
        said += f" The estimates above have rank {fitted}; to refit, set rank (--rank) to {chosen}."
    return Choice(tests, chosen, f"{_on_laws(tests)}\n{said}")


def _on_laws(tests: list[Any]) -> str:
    if tests[0].law != "simulated":
        return "The balanced law is approximate: it is that of complete groups of the mean size."
    exact = "is exact"
    if len(tests) > 1:
        exact += " for rank 0. For a higher rank it takes the true roots to be large"
    return f"The simulated law {exact}. The limit law needs many groups."


def boundary(group: str, rank: int, responses: int) -> str:
    if rank == 0:
        return (
            f"The estimate is on the boundary: the levels of {group} differ no more than the "
            "errors alone explain, so their variance is zero."
        )
    return (
        f"The estimate is on the boundary: the effects of {group} vary in only {rank} of "
        f"{responses} directions, and in the others the errors explain all the variation."
    )


def relations(rows: np.ndarray, responses: list[str]) -> Section:
    """The table of the combinations in `rows`, each with its largest weight positive."""
    rows = rows * np.sign(np.take_along_axis(rows, np.abs(rows).argmax(1)[:, None], 1))
    frame = labelled(rows, [str(i + 1) for i in range(len(rows))], responses, "relation")
    note = "The fit gives these combinations no group effect. Each has a mean square error of 1."
    return Section("relations", "Structural relations", frame, note)


def null_space(params: OneWayParams, rank: int) -> np.ndarray:
    """Combinations with no effect, whose errors are uncorrelated and have variance 1."""
    whiten = np.linalg.inv(np.linalg.cholesky(params.error_cov))
    return np.linalg.eigh(whiten @ params.effect_cov @ whiten.T)[1][:, :-rank].T @ whiten


def null_roots(model: OneWay, count: int, options: Options) -> np.ndarray:
    """Draws of the first roots where there are no effects."""
    size = model.responses
    params = OneWayParams(np.zeros(size), np.zeros((size, size)), np.eye(size))
    draws = simulate(options.key(1), model, params, model.roots, _ENVELOPE_DRAWS)
    return np.asarray(draws)[:, :count]
