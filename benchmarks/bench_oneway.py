"""The one-way model with 20 groups of 4: null draws, batched fits, and refits beside peers."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jvarcomp as jv
from benchmarks import oneway_baselines as baselines
from benchmarks.harness import Row, agree, agree_in_law, clock, has_r, race, run_r
from benchmarks.oneway_baselines import GROUPS, REPLICATES

KEY = jax.random.key(0)


def design(size: int) -> tuple[jv.OneWay, jv.OneWayParams]:
    """Effects run from none to strong, so that most fits are on the boundary."""
    effects = np.diag(np.linspace(1, 0, size))
    return jv.OneWay(GROUPS, REPLICATES, size), jv.OneWayParams(
        np.zeros(size), effects, np.eye(size)
    )


def null_draws(size: int) -> Row:
    test, rng = design(size)[0].rank_test(0, size), np.random.default_rng(0)
    many, few = 4_000_000 // size**2, 200_000 // size**2
    counts = {"ours": many, "NumPy": few, "Numba": many // 4, "plain JAX": few, "floor": many}
    keys = jax.random.split(KEY, few)
    plain = jax.jit(jax.vmap(lambda key: baselines.plain_jax_null(key, size)))
    best, compiling, results = race(
        {
            "ours": lambda: jv.null_distribution(KEY, test, many).statistics,
            "NumPy": lambda: baselines.numpy_null(rng, size, few),
            "Numba": lambda: baselines.numba_null(size, many // 4),
            "plain JAX": lambda: plain(keys),
            "floor": lambda: rng.bit_generator.random_raw(many * (2 * size - 1), output=False),
        }
    )
    for name in ("NumPy", "Numba", "plain JAX"):
        agree_in_law(results["ours"], results[name])
    each = {name: best[name] / counts[name] for name in counts}
    work = f"null draw of the rank test, {size} responses"
    targets = {"NumPy": 20 if size == 8 else 8, "Numba": 2.5}
    return Row(work, each.pop("ours"), each, targets, compiling["ours"])


def batched_fits(size: int, target: float) -> Row:
    model, params = design(size)
    count = 20_000 if size <= 8 else 1000
    stats = jv.simulate(KEY, model, params, lambda stats: stats, count)
    between, within = np.array(stats.between), np.array(stats.within)
    ours = jax.jit(jax.vmap(model.fit))
    plain = jax.jit(jax.vmap(lambda stats: baselines.fit(jnp, stats.between, stats.within)))
    best, compiling, results = race(
        {
            "ours": lambda: ours(stats),
            "NumPy": lambda: baselines.fit(np, between, within),
            "plain JAX": lambda: plain(stats),
        }
    )
    fits = results["ours"]
    for name in ("NumPy", "plain JAX"):
        for mine, theirs in zip((*fits.params[1:], fits.loglik), results[name], strict=True):
            agree(mine, theirs, 1e-10)
    each = {name: seconds / count for name, seconds in best.items()}
    work = f"`jit(vmap(fit))`, {size} responses"
    return Row(work, each.pop("ours"), each, {"NumPy": target}, compiling["ours"])


def refits() -> Row:
    from statsmodels.regression.mixed_linear_model import MixedLM

    model, params = design(1)
    draws, group = 1_000_000, np.repeat(np.arange(GROUPS), REPLICATES)
    best, compiling, _ = race({"ours": lambda: jv.simulate(KEY, model, params, model.fit, draws)})
    data = jax.vmap(model.sample, (0, None))(jax.random.split(KEY, 50), params)
    logliks = jax.vmap(lambda x: model.fit(model.reduce(x)).loglik)(data)
    samples = np.asarray(data).reshape(len(data), -1)
    with warnings.catch_warnings(action="ignore"):
        ones = np.ones(len(group))
        seconds, theirs = clock(
            lambda: [MixedLM(y, ones, group).fit(reml=False).llf for y in samples]
        )
    agree(logliks, theirs, 1e-5)
    peers = {"statsmodels": seconds / len(samples)}
    if has_r():
        result = run_r(
            """frame <- data.frame(y = samples[1, ], g = factor(group))
            fit <- lmer(y ~ 1 + (1 | g), frame, REML = FALSE)
            time <- system.time(logliks <- apply(samples, 1, function(y) logLik(refit(fit, y))))
            result <- list(seconds = time[["elapsed"]], logliks = logliks)""",
            samples=samples,
            group=group,
        )
        agree(logliks, result["logliks"], 1e-6)
        peers["lme4"] = result["seconds"] / len(samples)
    targets = dict.fromkeys(peers, 10_000.0)
    return Row(
        "sample and refit, 1 response", best["ours"] / draws, peers, targets, compiling["ours"]
    )


def beside_rlrsim() -> Row:
    test, draws = design(1)[0].rank_test(0, 1), 1_000_000
    best, compiling, results = race({"ours": lambda: jv.null_distribution(KEY, test, draws)})
    result = run_r(
        """Z <- model.matrix(~ 0 + factor(group))
        X <- matrix(1, length(group))
        time <- system.time(draws <- RLRsim::LRTSim(X, Z, 0, diag(ncol(Z)), nsim = 1e5))
        upper <- quantile(draws, 0.95, names = FALSE)
        result <- list(seconds = time[["elapsed"]] / 1e5, upper = upper)""",
        group=np.repeat(np.arange(GROUPS), REPLICATES),
    )
    agree(results["ours"].quantile(0.95), result["upper"], 0.06)
    work = "null draw of the rank test, 1 response"
    return Row(work, best["ours"] / draws, {"RLRsim": result["seconds"]}, None, compiling["ours"])


def conditional_law() -> Row:
    def job(law: str) -> Any:
        def point(groups: int) -> tuple[Any, jv.OneWayParams]:
            return jv.OneWay(groups, REPLICATES, 4).rank_test(2), design(4)[1]

        grid = {"groups": [10, 20, 40, 80]}
        return jv.study(KEY, point, grid, draws=100_000, laws=(law,), coverage=False)

    best, compiling, _ = race({x: lambda x=x: job(x) for x in ("conditional", "simulated")}, 3)
    work, peer = "a study of the conditional law, 4 designs, 100,000 draws", "the simulated law"
    peers = {peer: best["simulated"]}
    return Row(work, best["conditional"], peers, {peer: 1 / 3}, compiling["conditional"])


def run() -> Iterator[Row]:
    yield from map(null_draws, (2, 4, 8))
    yield from map(batched_fits, (2, 4, 8, 32), (15, 7, 2, 1))
    yield refits()
    yield conditional_law()
    if has_r("RLRsim"):
        yield beside_rlrsim()
