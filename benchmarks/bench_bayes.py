"""NUTS on the likelihood with its effects integrated out, and with them sampled."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import diagnostics, distributions, infer

import jvarcomp as jv
from benchmarks.harness import Row, clock, has_r, run_r
from jvarcomp.numpyro import ModelDistribution

WARMUP, SAMPLES, REPLICATES = 1000, 4000, 3


def priors() -> tuple[Any, Any, Any]:
    mean = numpyro.sample("mean", distributions.Normal(0, 10))
    effect, error = (numpyro.sample(x, distributions.HalfNormal(2)) for x in ("effect", "error"))
    return mean, effect, error


def integrated(data: np.ndarray) -> None:
    mean, effect, error = priors()
    params = jv.OneWayParams(mean, effect**2, error**2)
    numpyro.sample("y", ModelDistribution(jv.OneWay(*data.shape), params), obs=data)


def centred(data: np.ndarray) -> None:
    mean, effect, error = priors()
    levels = numpyro.sample("levels", distributions.Normal(mean, effect).expand([len(data), 1, 1]))
    numpyro.sample("y", distributions.Normal(levels, error), obs=data)


def non_centred(data: np.ndarray) -> None:
    mean, effect, error = priors()
    scores = numpyro.sample("scores", distributions.Normal().expand([len(data), 1, 1]))
    numpyro.sample("y", distributions.Normal(mean + effect * scores, error), obs=data)


def line_priors() -> tuple[Any, Any, Any]:
    """The mean line, a root of the covariance of subjects' lines, and the errors' deviation."""
    mean = numpyro.sample("mean", distributions.Normal(np.array([250.0, 0]), np.array([100.0, 50])))
    effect = numpyro.sample("effect", distributions.HalfNormal(np.array([50.0, 20])))
    root = effect[:, None] * numpyro.sample("correlation", distributions.LKJCholesky(2))
    return mean, root, numpyro.sample("error", distributions.HalfNormal(50))


def integrated_lines(lines: np.ndarray, subjects: np.ndarray, data: np.ndarray) -> None:
    mean, root, error = line_priors()
    model = jv.Mixed(lines, [jv.Term("subject", subjects, lines)])
    params = jv.MixedParams(mean[:, None], {"subject": root @ root.T, "residual": error**2})
    numpyro.sample("y", ModelDistribution(model, params), obs=data[:, None])


def non_centred_lines(lines: np.ndarray, subjects: np.ndarray, data: np.ndarray) -> None:
    mean, root, error = line_priors()
    scores = numpyro.sample("scores", distributions.Normal().expand([subjects.max() + 1, 2]))
    means = (lines * (mean + scores @ root.T)[subjects]).sum(1)
    numpyro.sample("y", distributions.Normal(means, error), obs=data)


def run_chain(model: Callable[..., None], *data: np.ndarray) -> tuple[float, float, float, float]:
    """The seconds in all, the least effective sample size, and the effect's mean with its error."""
    options = {"num_warmup": WARMUP, "num_samples": SAMPLES, "progress_bar": False}
    chain = infer.MCMC(infer.NUTS(model), **options)
    seconds, draws = clock(lambda: chain.run(jax.random.key(0), *data) or chain.get_samples())
    size = min(
        np.min(diagnostics.effective_sample_size(draws[x][None]))
        for x in ("mean", "effect", "error")
    )
    effect = draws["effect"].reshape(SAMPLES, -1)[:, 0]
    return seconds, float(size), float(effect.mean()), float(jnp.std(effect) / np.sqrt(size))


def compare(
    what: str, ours: Callable, others: dict[str, Callable], *data: np.ndarray, cold: bool = False
) -> Row:
    """If `cold`, each chain compiles everything for itself, as a user's first does."""
    results = {}
    for name, model in {"ours": ours, **others}.items():
        if cold:
            jax.clear_caches()
        results[name] = run_chain(model, *data)
    seconds, size, mean, error = results.pop("ours")
    for theirs in results.values():
        assert abs(theirs[2] - mean) < 6 * np.hypot(error, theirs[3]), "the posteriors differ"
    peers = {name: theirs[0] / theirs[1] for name, theirs in results.items()}
    work = f"an effective sample by NUTS, {what}, whole job"
    return Row(work, seconds / size, peers, note=f"{size / seconds:,.0f} a second")


def one_way(groups: int) -> Row:
    rng = np.random.default_rng(0)
    data = 0.5 * rng.normal(size=(groups, 1, 1)) + rng.normal(size=(groups, REPLICATES, 1))
    others = {"centred effects": centred, "non-centred effects": non_centred}
    return compare(f"{groups:,} groups of {REPLICATES}", integrated, others, data)


def sleepstudy() -> Row:
    table = run_r("result <- with(sleepstudy, list(Days, as.integer(Subject) - 1, Reaction))")
    days, subjects, data = map(np.array, table)
    given = np.c_[np.ones(len(days)), days], subjects, data
    others = {"non-centred effects": non_centred_lines}
    row = compare("sleepstudy", integrated_lines, others, *given, cold=True)
    return row._replace(targets={"non-centred effects": 2})


def run() -> Iterator[Row]:
    run_chain(centred, np.ones((2, 2, 1)) * [[0], [1]])  # What any first chain compiles.
    yield from map(one_way, (20, 5000))
    if has_r():
        yield sleepstudy()
