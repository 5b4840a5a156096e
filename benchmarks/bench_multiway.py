"""The multi-way model: the penicillin design beside NumPy and lme4, and a very large layout."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks.harness import Row, agree, agree_in_law, has_r, race, run_python, run_r

KEY = jax.random.key(0)
PLATES, SAMPLES = 24, 6
DF = np.array([PLATES - 1, SAMPLES - 1, (PLATES - 1) * (SAMPLES - 1)])
MULTIPLES = np.array([[SAMPLES, 0, 1], [0, PLATES, 1], [0, 0, 1], [SAMPLES, PLATES, 1]])

TABLE = pd.read_csv(f"{jv.__path__[0]}/examples/penicillin.csv")
DATA = TABLE.pivot(index="plate", columns="sample", values="diameter").to_numpy(float)[..., None]

STARTS = "ours searches from up to 7 starts, and the others from 1"

LME4 = """frame <- expand.grid(sample = factor(1:6), plate = factor(1:24)); frame$y <- y
fit <- lmer(y ~ 1 + (1 | plate) + (1 | sample), frame, REML = reml)
"""


def design(method: str) -> tuple[jv.MultiWay, jv.MultiWayParams, np.ndarray]:
    """The model, its fit of the penicillin data, and the three variances."""
    model = jv.MultiWay({"plate": PLATES, "sample": SAMPLES}, "plate + sample", method=method)
    params = model.fit(model.reduce(DATA)).params
    return model, params, stacked(model, params)


def stacked(model: jv.MultiWay, params: jv.MultiWayParams) -> np.ndarray:
    return np.stack([params.components[term][..., 0, 0] for term in model.terms], -1)


def numpy_squares(rng: np.random.Generator, variances: np.ndarray, count: int) -> np.ndarray:
    return MULTIPLES[:3] @ variances * rng.chisquare(DF, (count, 3))


def numpy_fit(squares: np.ndarray, method: str) -> np.ndarray:
    """Pooled mean squares under REML, and projected Fisher scoring from them under ML."""
    subsets = np.array([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]])
    noise = (squares @ subsets.T / (subsets @ DF)).min(1, keepdims=True)
    excess = np.maximum(squares[:, :2] / DF[:2] - noise, 0) / [SAMPLES, PLATES]
    variances, active = np.hstack([excess, noise]), np.arange(len(squares) * (method == "ml"))
    weights, squares = np.append(DF, 1), np.pad(squares, ((0, 0), (0, 1)))
    pairs = (MULTIPLES[:, None] * MULTIPLES[..., None]).reshape(4, 9)
    while len(active):
        old = variances[active]
        spread = old @ MULTIPLES.T
        score = (squares[active] / spread - weights) / spread @ MULTIPLES
        free = (old > 0) | (score > 0)
        matrix = (weights / spread**2 @ pairs).reshape(-1, 3, 3)
        matrix = np.where(free[:, None] & free[..., None], matrix, np.eye(3))
        step = np.linalg.solve(matrix, (score * free)[..., None])[..., 0]
        variances[active] = np.maximum(old + step, 0)
        active = active[(abs(step) > 1e-10 * old.sum(1, keepdims=True)).any(1)]
    return variances


def timed(work: str, entrants: dict[str, tuple[int, Any]], **peers: float) -> tuple[Row, dict]:
    """A row from each entrant's count of items and function, and their results."""
    best, compiling, results = race({name: x[1] for name, x in entrants.items()}, rounds=3)
    each = {name: best[name] / count for name, (count, _) in entrants.items()}
    return Row(work, each.pop("ours"), each | peers, {"NumPy": 1}, compiling["ours"]), results


def samples() -> Row:
    (model, params, variances), rng, count = design("reml"), np.random.default_rng(0), 20_000
    keys, ours = jax.random.split(KEY, count), jax.jit(jax.vmap(model.sample, (0, None)))
    shapes, peers = [(count, PLATES, 1), (count, 1, SAMPLES), (count, PLATES, SAMPLES)], {}

    def plain() -> np.ndarray:
        parts = (rng.normal(0, x**0.5, shape) for x, shape in zip(variances, shapes, strict=True))
        return sum(parts, float(params.mean[0, 0]))

    words = count * (PLATES + SAMPLES + DATA.size)
    if has_r():
        theirs = run_r(
            f"""{LME4}time <- system.time(draws <- simulate(fit, 2000, seed = 1))
            spread <- unname(sapply(draws, var))
            result <- list(seconds = time[["elapsed"]] / 2000, spread = spread)""",
            y=DATA.ravel(),
            reml=True,
        )
        peers["lme4"] = theirs["seconds"]
    entrants = {
        "ours": (count, lambda: ours(keys, params)),
        "NumPy": (count, plain),
        "floor": (count, lambda: rng.bit_generator.random_raw(words, output=False)),
    }
    row, results = timed("sample raw data, penicillin design", entrants, **peers)
    spread = np.asarray(results["ours"]).reshape(count, -1).var(1, ddof=1)
    for other in [results["NumPy"].var((1, 2), ddof=1), *([theirs["spread"]] if peers else [])]:
        agree_in_law(spread, other)
    return row


def fits(method: str) -> Row:
    (model, params, _), count = design(method), 30_000
    stats = jv.simulate(KEY, model, params, lambda stats: stats, count)
    squares, ours = np.array(stats.scatter)[..., 0, 0], jax.jit(jax.vmap(model.fit))
    entrants = {
        "ours": (count, lambda: ours(stats)),
        "NumPy": (count, lambda: numpy_fit(squares, method)),
    }
    row, results = timed(f"`jit(vmap(fit))`, penicillin design, {method.upper()}", entrants)
    agree(stacked(model, results["ours"].params), results["NumPy"], 1e-8)
    return row._replace(note=STARTS * (method == "ml"))


def refits(method: str, draws: int, target: float) -> Row:
    (model, params, variances), rng, peers = design(method), np.random.default_rng(0), {}
    if has_r():
        theirs = run_r(
            f"""{LME4}time <- system.time({{
              draws <- simulate(fit, 100, seed = 1)
              logliks <- sapply(draws, function(y) logLik(refit(fit, y)))
            }})
            result <- list(seconds = time[["elapsed"]] / 100, logliks = unname(logliks),
                           data = unname(t(draws)))""",
            y=DATA.ravel(),
            reml=method == "reml",
        )
        data = np.reshape(theirs["data"], (-1, *DATA.shape))
        agree([model.fit(model.reduce(x)).loglik for x in data], theirs["logliks"], 1e-5)
        peers["lme4"] = theirs["seconds"]
    few = draws // 4
    entrants = {
        "ours": (draws, lambda: jv.simulate(KEY, model, params, model.fit, draws)),
        "NumPy": (few, lambda: numpy_fit(numpy_squares(rng, variances, few), method)),
        "floor": (draws, lambda: rng.bit_generator.random_raw(4 * draws, output=False)),
    }
    row, results = timed(
        f"sample and refit, penicillin design, {method.upper()}", entrants, **peers
    )
    agree_in_law(stacked(model, results["ours"].params)[:few, 1], results["NumPy"][:, 1])
    return row._replace(targets={"lme4": target}, note=STARTS * (method == "ml"))


def tests() -> Row:
    """The likelihood ratio of the plates, whose error stratum is the residual."""
    test, rng, draws, peers = (
        design("reml")[0].rank_test("plate"),
        np.random.default_rng(0),
        10**6,
        {},
    )

    def plain() -> np.ndarray:
        ratio, both = np.maximum(rng.f(DF[0], DF[2], draws), 1), DF[0] + DF[2]
        return both * np.log((DF[0] * ratio + DF[2]) / both) - DF[0] * np.log(ratio)

    entrants = {
        "ours": (draws, lambda: jv.null_distribution(KEY, test, draws).statistics),
        "NumPy": (draws, plain),
        "floor": (draws, lambda: rng.bit_generator.random_raw(draws, output=False)),
    }
    if has_r("RLRsim"):
        theirs = run_r(
            """frame <- expand.grid(sample = factor(1:6), plate = factor(1:24))
            X <- model.matrix(~ sample, frame); Z <- model.matrix(~ 0 + plate, frame)
            time <- system.time(draws <- RLRsim::RLRTSim(X, Z, sqrt.Sigma = diag(24), nsim = 1e5))
            upper <- unname(quantile(draws, 0.95))
            result <- list(seconds = time[["elapsed"]] / 1e5, upper = upper)"""
        )
        peers["RLRsim"] = theirs["seconds"]
    row, results = timed("null draw of a random term's test, penicillin design", entrants, **peers)
    agree_in_law(results["ours"][:100_000], results["NumPy"][:100_000])
    if peers:
        agree(np.quantile(results["ours"], 0.95), theirs["upper"], 0.06)
    return row


def bootstrap(method: str) -> Row:
    ours = run_python(
        f"""import json, time, jax, numpy as np, jvarcomp as jv
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)
model = jv.MultiWay(dict(plate=24, sample=6), "plate + sample", method="{method}")
start = time.perf_counter()
stats = model.reduce(np.array({DATA.tolist()}))
draws = jv.bootstrap(jax.random.key(0), model, stats, draws=10_000).replicates
values = draws.components["residual"].ravel().tolist()
print(json.dumps(dict(seconds=time.perf_counter() - start, values=values)))"""
    )
    peers = {}
    if has_r():
        theirs = run_r(
            f"""{LME4}variances <- function(fit) c(sigma(fit)^2, unlist(VarCorr(fit)))
            time <- system.time(draws <- bootMer(fit, variances, 200, seed = 1))
            result <- list(seconds = time[["elapsed"]] * 50, values = draws$t[, 1])""",
            y=DATA.ravel(),
            reml=method == "reml",
        )
        agree_in_law(ours["values"], theirs["values"])
        peers["bootMer"] = theirs["seconds"]
    work = f"10,000-draw bootstrap of the penicillin fit with compilation, {method.upper()}"
    return Row(work, ours["seconds"], peers, {"bootMer": 20}, note="bootMer scaled from 200 draws")


def large_layout() -> Row:
    def measure(shape: tuple[int, ...]) -> dict[str, float]:
        return run_python(
            f"""import json, time, jax, numpy as np, jvarcomp as jv
from benchmarks.harness import peak_memory
jax.config.update("jax_enable_x64", True)
model = jv.MultiWay(dict(zip("abcd", {shape})), "a*b + c + d", method="reml")
work = jax.jit(lambda data: model.fit(model.reduce(data)))
work = work.lower(jax.ShapeDtypeStruct(model.shape, float)).compile()
before, laps = peak_memory(), []
data = jax.device_put(np.random.default_rng(0).standard_normal(model.shape))
for _ in range(3):
    start = time.perf_counter()
    fit = jax.block_until_ready(work(data))
    laps.append(time.perf_counter() - start)
peak = peak_memory() - before
assert abs(fit.params.components["residual"] - 1) < 0.01
print(json.dumps(dict(seconds=min(laps), bytes=peak / data.size)))"""
        )

    small, large = measure((50, 40, 25, 25)), measure((100, 80, 50, 25))
    assert large["bytes"] < 1.5 * small["bytes"], "memory grows faster than the cells"
    name = "8 layouts an eighth the size"
    note = f"peak of {large['bytes']:.0f} bytes a cell, against {small['bytes']:.0f}"
    work = "reduce and fit four factors, 10 million cells"
    return Row(work, large["seconds"], {name: 8 * small["seconds"]}, {name: 0.5}, note=note)


def run() -> Iterator[Row]:
    yield samples()
    yield from map(fits, ("reml", "ml"))
    yield from map(refits, ("reml", "ml"), (1_000_000, 50_000), (2000, 500))
    yield tests()
    yield from map(bootstrap, ("reml", "ml"))
    yield large_layout()
