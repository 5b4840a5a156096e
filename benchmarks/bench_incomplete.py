"""Unbalanced data: refits and one large fit beside lme4, and how the cost grows with the rows."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jvarcomp as jv
from benchmarks.harness import Row, agree, clock, has_r, peak_memory, race, run_python, run_r

KEY = jax.random.key(0)


def oneway(sizes: np.ndarray) -> tuple[Any, jv.OneWayParams]:
    group = np.repeat(np.arange(len(sizes)), sizes)
    replicate = np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]
    model = jv.Incomplete(jv.OneWay(len(sizes), sizes.max()), (group, replicate))
    return model, jv.OneWayParams(np.zeros(1), np.full((1, 1), 0.5), np.eye(1))


def growth() -> tuple[Any, jv.GrowthCurveParams]:
    """Two groups of 25 at 8 times, with random lines. About half drop out."""
    stays = np.random.default_rng(0).integers(2, 14, 50)
    within = np.vander(np.arange(8.0), 2, increasing=True)
    complete = jv.GrowthCurve(np.repeat(np.eye(2), 25, 0), within, 2)
    model = jv.Incomplete(complete, np.nonzero(np.arange(8) < stays[:, None]))
    effect_cov = np.array([[1, 0.1], [0.1, 0.2]])
    return model, jv.GrowthCurveParams(np.eye(2), np.zeros((0, 8)), effect_cov, np.array(1.0))


def sizes(rows: int) -> np.ndarray:
    """Groups of 1 to 19 rows."""
    return np.random.default_rng(0).integers(1, 20, rows // 10)


def refits(work: str, model: Any, params: Any, formula: str, draws: int, target: float) -> Row:
    best, compiling, _ = race(
        {"ours": lambda: jv.simulate(KEY, model, params, model.fit, draws)}, 3
    )
    peers = {}
    if has_r():
        samples, fits = jv.simulate(KEY, model, params, lambda x: (x.values, model.fit(x)), 50)
        result = run_r(
            """frame <- data.frame(y = samples[1, ], s = factor(s), t = t, g = factor(s >= 25))
            fit <- lmer(as.formula(formula), frame, REML = FALSE)
            time <- system.time(logliks <- apply(samples, 1, function(y) logLik(refit(fit, y))))
            result <- list(seconds = time[["elapsed"]], logliks = logliks)""",
            samples=samples,
            formula=formula,
            **dict(zip("st", model.observed, strict=True)),
        )
        agree(fits.loglik, result["logliks"], 1e-5)
        peers["lme4"] = result["seconds"] / len(samples)
    return Row(
        f"sample and refit, {work}",
        best["ours"] / draws,
        peers,
        {"lme4": target},
        compiling["ours"],
    )


def million() -> Row:
    setup, (model, params) = clock(lambda: oneway(sizes(10**6)))
    data = model.sample(KEY, params)
    best, _, fits = race({"ours": lambda: model.fit(model.reduce(data))}, 3)
    peers = {}
    if has_r():
        result = run_r(
            """frame <- data.frame(y = y, g = factor(g))
            control <- lmerControl(calc.derivs = FALSE)
            time <- system.time(fit <- lmer(y ~ (1 | g), frame, REML = FALSE, control = control))
            result <- list(seconds = time[["elapsed"]], loglik = as.numeric(logLik(fit)))""",
            y=data[:, 0],
            g=model.observed[0],
        )
        agree(fits["ours"].loglik, result["loglik"], 1e-9)
        peers["lme4"] = result["seconds"]
    work, note = "one fit, a million one-way rows", f"building the model takes {setup:.2f} s"
    return Row(work, best["ours"], peers, {"lme4": 5}, note=note)


def whole(counts: np.ndarray) -> Any:
    """A function that builds the model of these group sizes, and fits it."""
    data = np.random.default_rng(0).normal(size=(counts.sum(), 1))
    data += np.repeat(np.random.default_rng(1).normal(size=(len(counts), 1)), counts, 0)

    def work() -> jv.Fit:
        model = oneway(counts)[0]
        return model.fit(model.reduce(data))

    return work


def footprint(rows: int) -> tuple[float, int]:
    """In a new process: the seconds to build and fit, and the peak bytes beyond a small fit's."""
    jax.config.update("jax_enable_x64", True)
    clock(whole(sizes(1000)))
    before = peak_memory()
    return race({"ours": whole(sizes(rows))}, 1)[0]["ours"], peak_memory() - before


def growth_with_rows() -> Row:
    script = "from benchmarks.bench_incomplete import *; print(list(footprint({})))"
    (few, little), (many, much) = (run_python(script.format(n)) for n in (500_000, 5_000_000))
    note = f"{many / few:.1f} x the time and {much / little:.1f} x the memory of a tenth as many"
    work = f"build and fit, five million one-way rows, in {much / 2**20:,.0f} MB"
    return Row(work, many, {}, note=note)


def lopsided() -> Row:
    plain = "30,000 rows in groups of 1 to 19"
    best, *_ = race({"ours": whole(np.array([10_000] + [2] * 10_000)), plain: whole(sizes(30_000))})
    work = "build and fit, one group of 10,000 and 10,000 groups of 2"
    return Row(work, best.pop("ours"), best, {plain: 0.67})


def run() -> Iterator[Row]:
    unequal = oneway(np.random.default_rng(0).integers(2, 11, 30))
    yield refits("30 unequal groups", *unequal, "y ~ (1 | s)", 50_000, 1000)
    yield refits("growth of 50 subjects with dropout", *growth(), "y ~ g * t + (t | s)", 8000, 200)
    yield million()
    yield growth_with_rows()
    yield lopsided()
