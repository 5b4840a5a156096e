"""The general model's engine: one small fit, refits, a study with dropout, and many rows."""

import importlib.util
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks.harness import Row, agree, has_r, peak_memory, race, run_python, run_r

KEY = jax.random.key(0)

FRAME = """frame <- as.data.frame(columns)
for (name in setdiff(names(frame), c("x", "y"))) frame[[name]] <- factor(frame[[name]])
"""


class Table(NamedTuple):
    """`y ~ x` and a term for each of the `factors`, the first with `slopes` in `x` or not."""

    name: str
    x: np.ndarray
    factors: dict[str, np.ndarray]
    slopes: bool = False

    @property
    def formula(self) -> str:
        sides = ["x" if self.slopes else "1", *["1"] * len(self.factors)]
        return "y ~ x + " + " + ".join(map("({} | {})".format, sides, self.factors))

    def model(self) -> jv.Mixed:
        fixed = np.c_[np.ones(len(self.x)), self.x]
        designs = [fixed if self.slopes else None, *[None] * len(self.factors)]
        terms = map(jv.Term, self.factors, self.factors.values(), designs)
        return jv.Mixed(fixed, tuple(terms), method="reml")

    def draw(self) -> np.ndarray:
        rng = np.random.default_rng(1)
        effects = [rng.normal(size=x.max() + 1)[x] for x in self.factors.values()]
        first = next(iter(self.factors.values()))
        slopes = 1 + self.slopes * 0.4 * rng.normal(size=first.max() + 1)[first]
        return sum(effects, slopes * self.x + rng.normal(size=len(self.x)))


def table(name: str, rows: int, slopes: bool = False, **levels: int) -> Table:
    rng = np.random.default_rng(0)
    factors = {x: rng.integers(0, count, rows) for x, count in levels.items()}
    return Table(name, rng.normal(size=rows), factors, slopes)


def one_fit(case: Table) -> Row:
    """Each program builds its model and fits it, and neither compiles."""
    y = case.draw()

    def ours() -> Any:
        model = case.model()
        return model.fit(model.reduce(y)).loglik

    entrants = {"ours": ours}
    if importlib.util.find_spec("mixedlm"):
        import mixedlm

        frame = pd.DataFrame({"y": y, "x": case.x, **case.factors})
        entrants["mixedlm"] = lambda: -mixedlm.lmer(case.formula, frame).deviance / 2
    best, _, results = race(entrants)
    agree(results["ours"], results.get("mixedlm", results["ours"]), 1e-5)
    note = "" if "mixedlm" in best else "mixedlm is not installed"
    return Row(f"one fit, {case.name}", best.pop("ours"), best, {"mixedlm": 1}, note=note)


def refits(case: Table, draws: int, target: float) -> Row:
    model, y = case.model(), case.draw()
    params, peers = model.fit(model.reduce(y)).params, {}
    best, compiling, _ = race(
        {"ours": lambda: jv.simulate(KEY, model, params, model.fit, draws)}, 2
    )
    if has_r():
        samples = np.array([model.sample(key, params)[:, 0] for key in jax.random.split(KEY, 50)])
        theirs = run_r(
            f"""{FRAME}fit <- lmer(as.formula(formula), frame)
            time <- system.time(logliks <- apply(samples, 1, function(y) logLik(refit(fit, y))))
            first <- as.numeric(logLik(fit))
            result <- list(seconds = time[["elapsed"]], first = first)""",
            columns={"y": y, "x": case.x, **case.factors},
            formula=case.formula,
            samples=samples,
        )
        agree(model.fit(model.reduce(y)).loglik, theirs["first"], 1e-6)
        peers["lme4"] = theirs["seconds"] / len(samples)
    work = f"sample and refit, {case.name}"
    return Row(work, best["ours"] / draws, peers, {"lme4": target}, compiling["ours"])


def dropout_study(draws: int) -> dict[str, Any]:
    """The power to tell two groups' lines apart, when 12% of the subjects leave at each visit."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    start, within = time.perf_counter(), np.vander(np.arange(8.0), 2, increasing=True)
    complete = jv.GrowthCurve(np.repeat(np.eye(2), 25, 0), within, 2)
    effect_cov, lines = np.array([[1, 0.1], [0.1, 0.2]]), np.array([[0, 0], [0, 0.35]])
    params = jv.GrowthCurveParams(lines, np.zeros((0, 8)), effect_cov, np.array(1.0))

    def sample(key: jax.Array, params: Any) -> jax.Array:
        first, second = jax.random.split(key)
        visits = jax.random.geometric(second, 0.12, (50, 1))
        return jax.numpy.where(np.arange(8)[None] < visits, complete.sample(first, params), np.nan)

    test = jv.Incomplete(complete).group_test()
    rate = float(jv.power(KEY, test, params, draws, law="chi-square", sample=sample).rate)
    seconds = time.perf_counter() - start
    data = np.array([sample(key, params) for key in jax.random.split(KEY, 40)])
    statistics = [float(test.statistic(test.model.reduce(x))) for x in data]
    flat = np.nan_to_num(data, nan=1e9).reshape(len(data), -1).tolist()
    return {"seconds": seconds, "rate": rate, "data": flat, "statistics": statistics}


def dropout(draws: int = 10_000) -> Row:
    script = "import json; from benchmarks.bench_mixed import dropout_study as study\n"
    ours, peers = run_python(f"{script}print(json.dumps(study({draws})))"), {}
    if has_r():
        theirs = run_r(
            """frame <- expand.grid(t = 0:7, s = factor(1:50))
            frame$g <- factor(as.integer(frame$s) > 25)
            time <- system.time(statistics <- apply(data, 1, function(y) {
              seen <- cbind(frame, y = y)[y < 1e8, ]
              fit <- function(formula) logLik(lmer(formula, seen, REML = FALSE))
              2 * (fit(y ~ g * t + (t | s)) - fit(y ~ t + (t | s)))
            }))
            result <- list(seconds = time[["elapsed"]], statistics = statistics)""",
            data=ours["data"],
        )
        agree(ours["statistics"], theirs["statistics"], 1e-3)
        peers["lme4"] = theirs["seconds"] / len(ours["data"]) * draws
    work = f"power of a growth curve's group test, fresh dropout in each of {draws:,} replicates"
    note = f"compilation included; power {ours['rate']:.2f}; lme4 scaled from 40"
    return Row(work, ours["seconds"], peers, {"lme4": 20}, note=note)


def footprint(rows: int) -> tuple[float, int]:
    """In a new process: the seconds to build and fit, and the peak bytes that this adds."""
    jax.config.update("jax_enable_x64", True)
    small, case = (table("", n, True, a=n // 10) for n in (1000, rows))
    small.model().fit(small.model().reduce(small.draw()))
    y, before = case.draw(), peak_memory()

    def work() -> Any:
        model = case.model()
        return model.fit(model.reduce(y))

    return race({"ours": work}, 1)[0]["ours"], peak_memory() - before


def many_rows() -> Row:
    script = "from benchmarks.bench_mixed import footprint; print(list(footprint({})))"
    (few, little), (many, much) = (run_python(script.format(n)) for n in (100_000, 1_000_000))
    note = f"{many / few:.1f} x the time and {much / little:.1f} x the memory of a tenth as many"
    work = f"build and fit, a million rows with 100,000 random lines, in {much / 2**20:,.0f} MB"
    return Row(work, many, {}, note=note)


def run() -> Iterator[Row]:
    yield one_fit(table("44 rows, two terms", 44, a=10, b=5))
    yield one_fit(table("578 rows, random slopes", 578, True, a=50))
    yield refits(table("100 rows, three crossed terms", 100, a=20, b=8, c=5), 4000, 100)
    yield dropout()
    yield many_rows()
