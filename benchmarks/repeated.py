"""Rows that the profile and growth curve benchmarks share: sample, fit and test."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jvarcomp as jv
from benchmarks.harness import Row, agree, agree_in_law, has_r, race, run_r

KEY = jax.random.key(0)
BATCH = 20_000

_REFITS = """
frame$y <- samples[1, ]
fits <- lapply(formulas, function(f) lmer(as.formula(f), frame, REML = FALSE))
refits <- function(fit) apply(samples, 1, function(y) logLik(suppressMessages(refit(fit, y))))
timed <- function(work) system.time(work)[["elapsed"]] / nrow(samples)
sample <- timed(simulate(fits[[1]], 50 * nrow(samples))) / 50
fit <- timed(logliks <- refits(fits[[1]]))
null <- timed(nulls <- refits(fits[[2]]))
result <- list(sample = sample, fit = fit, null = null, logliks = logliks, nulls = nulls)
"""


class Problem(NamedTuple):
    """A model and one of its tests, with the same work written in batched NumPy.

    Attributes:
        sample: maps a generator and a count to statistics.
        fit: maps statistics to the parameters and the log-likelihood.
        statistic: maps statistics to the test's statistic.
        variates: how many random numbers the statistics take.
    """

    name: str
    model: Any
    params: Any
    test: Any
    sample: Callable[[np.random.Generator, int], Any]
    fit: Callable[[Any], tuple]
    statistic: Callable[[Any], np.ndarray]
    variates: int


def wishart(rng: np.random.Generator, root: np.ndarray, df: int, count: int) -> np.ndarray:
    """Wishart matrices from Bartlett factors."""
    size = len(root)
    factor, index, below = np.zeros((count, size, size)), np.arange(size), np.tril_indices(size, -1)
    factor[:, *below] = rng.standard_normal((count, len(below[0])))
    factor[:, index, index] = np.sqrt(rng.chisquare(df - index, (count, size)))
    factor = root @ factor
    return factor @ factor.mT


def lme4(problem: Problem, frame: dict[str, Any], formulas: list[str]) -> dict[str, float]:
    """Its seconds to sample, to refit and to test, by the alternative's and the null's formula."""
    if not has_r():
        return {}
    model, keys = problem.model, jax.random.split(KEY, 30)
    data = [model.sample(key, problem.params) for key in keys]
    result = run_r(
        "frame <- as.data.frame(frame)" + _REFITS,
        frame=frame,
        formulas=formulas,
        samples=np.reshape(data, (len(data), -1)),
    )
    for ours, theirs in ((model, result["logliks"]), (problem.test.null, result["nulls"])):
        gaps = np.array([ours.fit(model.reduce(x)).loglik for x in data]) - theirs
        assert gaps.min() > -1e-6, "lme4 found a higher maximum"
        assert np.median(gaps) < 1e-4, "lme4 fitted another model"  # it sometimes stalls
    return {
        "sample": result["sample"],
        "fit": result["fit"],
        "test": result["fit"] + result["null"],
    }


def fits(problem: Problem, peer: dict[str, float], target: float | None = 5) -> Row:
    """Batched fits of statistics that are in memory."""
    plain = problem.sample(np.random.default_rng(0), BATCH)
    stats, ours = jax.device_put(plain), jax.jit(jax.vmap(problem.model.fit))
    best, compiling, results = race(
        {"ours": lambda: ours(stats), "NumPy": lambda: problem.fit(plain)}
    )
    fit = results["ours"]
    for mine, theirs in zip((*fit.params, fit.loglik), results["NumPy"], strict=True):
        if theirs.size:
            agree(mine, theirs, 1e-10)
    others = {"NumPy": best["NumPy"] / BATCH} | ({"lme4": peer["fit"]} if peer else {})
    work, targets = f"`jit(vmap(fit))`, {problem.name}", {"NumPy": target} if target else None
    return Row(work, best["ours"] / BATCH, others, targets, compiling["ours"])


def simulations(
    problem: Problem, peer: dict[str, float], target: float | None = None
) -> Iterator[Row]:
    """Drawing statistics, alone and followed by a fit or by the test."""
    model, test, rng, many = problem.model, problem.test, np.random.default_rng(0), 5 * BATCH
    stats = problem.sample(rng, 100)
    single = [test.statistic(jax.tree.map(lambda x, i=i: x[i], stats)) for i in range(100)]
    agree(np.array(single), problem.statistic(stats), 1e-9)
    steps = [
        ("sample", None, _same, _same, lambda x: x[1][:, -1, 0], None),
        ("sample and refit", "fit", model.fit, problem.fit, _loglik, target),
        ("sample and test", "test", test.statistic, problem.statistic, _same, None),
    ]
    for work, step, ours, plain, summary, wanted in steps:
        best, compiling, results = race(
            {
                "ours": lambda f=ours: jv.simulate(KEY, model, problem.params, f, many),
                "NumPy": lambda f=plain: f(problem.sample(rng, BATCH)),
                "floor": lambda: rng.bit_generator.random_raw(many * problem.variates, False),
            },
            rounds=3,
        )
        agree_in_law(summary(results["ours"]), summary(results["NumPy"]))
        others = {"NumPy": best["NumPy"] / BATCH, "floor": best["floor"] / many}
        if peer:
            others["lme4"] = peer["sample"] + peer.get(step or "", 0)
        targets = {"lme4": wanted} if wanted else None
        yield Row(
            f"{work}, {problem.name}", best["ours"] / many, others, targets, compiling["ours"]
        )


def _same(value: Any) -> Any:
    return value


def _loglik(fit: Any) -> np.ndarray:
    return fit.loglik if isinstance(fit, jv.Fit) else fit[-1]
