"""The general model inside a caller's JAX program, against dense algebra written by hand."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.stats import multivariate_normal

import jvarcomp as jv
from benchmarks.harness import Row, agree, clock, race

SMALL, BATCH, FITS = 100, 4096, 1024
PARAMS = jv.MixedParams(
    np.array([[1.0], [0.5]]), {"subject": np.array([[4, 0.2], [0.2, 0.1]]), "residual": np.eye(1)}
)


def draw(seed: int, rows: int, subjects: int) -> tuple[np.ndarray, ...]:
    """Days, subjects and values."""
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 9, rows), rng.integers(0, subjects, rows), rng.normal(size=rows)


def lines(days: Any) -> Any:
    namespace: Any = np if isinstance(days, np.ndarray) else jnp
    return namespace.stack([namespace.ones(len(days)), days], 1)


def model(days: Any, subjects: Any, count: int | None = None) -> jv.Mixed:
    return jv.Mixed(lines(days), [jv.Term("subject", subjects, lines(days), count=count)])


def dense_cov(params: Any, days: Any, subjects: Any) -> Any:
    cov = params.components["subject"]
    within = lines(days) @ (cov + cov.T) @ lines(days).T / 2
    errors = params.components["residual"] * jnp.eye(len(days))
    return (subjects[:, None] == subjects) * within + errors


def dense_loglik(params: Any, days: Any, subjects: Any, values: Any) -> Any:
    means = lines(days) @ params.coefficients[:, 0]
    return multivariate_normal.logpdf(values, means, dense_cov(params, days, subjects))


def dense_variance(days: Any, subjects: Any) -> Any:
    """That of the estimated slope."""
    weighted = jnp.linalg.solve(dense_cov(PARAMS, days, subjects), lines(days))
    return jnp.linalg.inv(lines(days).T @ weighted)[1, 1]


def dense_information(days: Any, subjects: Any) -> Any:
    inverse = jnp.linalg.inv(dense_cov(PARAMS, days, subjects))
    same = 1.0 * (subjects[:, None] == subjects)
    changes = [
        jnp.eye(len(days)),
        same,
        same * (days[:, None] + days),
        same * jnp.outer(days, days),
    ]
    slopes = inverse @ jnp.stack(changes)
    of_means = lines(days).T @ inverse @ lines(days)
    return block_diag(of_means, jnp.einsum("iab,jba->ij", slopes, slopes) / 2)


def first_gradient(work: str, ours: Callable, dense: Callable, at: Any, times: float) -> Row:
    """The first call of `jit(grad(...))`, with nothing cached. Ours may take so many `times`."""
    found = []
    for function in ours, dense:
        jax.clear_caches()
        found.append(clock(lambda function=function: jax.jit(jax.grad(function))(at)))
    agree(*(jax.tree.leaves(gradient)[0] for _, gradient in found), 1e-8)
    work = f"first call of `jit(grad({work}))`, {SMALL} rows with slopes"
    return Row(work, found[0][0], {"dense": found[1][0]}, {"dense": round(1 / times, 3)})


def first_gradients() -> Iterator[Row]:
    days, subjects, values = draw(0, SMALL, 20)
    jax.jit(jax.grad(dense_variance))(days[:9], subjects[:9])  # What any first program loads.
    yield first_gradient(
        "loglik",
        lambda x: model(days, subjects).loglik(x, jv.MixedStats(values[:, None])),
        lambda x: dense_loglik(x, days, subjects, values),
        PARAMS,
        3,
    )
    yield first_gradient(
        "coefficient_covariance",
        lambda x: model(x, subjects).coefficient_covariance(PARAMS)[1, 1],
        lambda x: dense_variance(x, subjects),
        days,
        3,
    )
    yield first_gradient(
        "log det information",
        lambda x: jnp.linalg.slogdet(jv.information(model(x, subjects), PARAMS).matrix)[1],
        lambda x: jnp.linalg.slogdet(dense_information(x, subjects))[1],
        days,
        6,
    )


def training_step() -> Row:
    def loglik(params: Any, days: Any, subjects: Any, values: Any) -> Any:
        batch = model(days, subjects, count=10_000)
        return batch.loglik(params, batch.reduce(values))

    steps = [jax.jit(jax.value_and_grad(x)) for x in (loglik, dense_loglik)]
    seeds = [iter(range(9)) for _ in steps]
    entrants = {
        name: lambda step=step, own=own: step(PARAMS, *draw(next(own), BATCH, 10_000))
        for name, step, own in zip(("ours", "dense"), steps, seeds, strict=True)
    }
    best, compiling, results = race(entrants, 2)
    agree(results["ours"][0], results["dense"][0], 1e-10)
    assert steps[0]._cache_size() == 1, "new levels were compiled for"
    work = f"a gradient on {BATCH:,} rows with new levels, of 10,000"
    return Row(work, best["ours"], {"dense": best["dense"]}, {"dense": 20}, compiling["ours"])


def batch_of_fits() -> Row:
    days, subjects, _ = draw(0, 180, 18)
    design = model(days, subjects)
    data = jv.simulate(jax.random.key(0), design, PARAMS, lambda x: x.values, FITS)
    start = time.perf_counter()
    fits = jax.jit(jax.vmap(lambda x: design.fit(jv.MixedStats(x)))).lower(data).compile()
    compiling = time.perf_counter() - start
    best = race({"ours": lambda: fits(data)}, 3)[0]["ours"]
    return Row("a fit in `jit(vmap(fit))`, 180 rows with slopes", best / FITS, {}, None, compiling)


def run() -> Iterator[Row]:
    yield from first_gradients()
    yield training_step()
    yield batch_of_fits()
