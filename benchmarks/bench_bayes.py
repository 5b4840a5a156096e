"""NUTS on the likelihood with its effects integrated out, and with them sampled."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import diagnostics, distributions, infer

import jvarcomp as jv
from benchmarks.harness import Row, clock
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


def run_chain(model: Callable[..., None], data: np.ndarray) -> tuple[float, float, float, float]:
    """The seconds in all, the least effective sample size, and the effect's mean with its error."""
    options = {"num_warmup": WARMUP, "num_samples": SAMPLES, "progress_bar": False}
    chain = infer.MCMC(infer.NUTS(model), **options)
    seconds, draws = clock(lambda: chain.run(jax.random.key(0), data) or chain.get_samples())
    sizes = {
        x: diagnostics.effective_sample_size(draws[x][None]) for x in ("mean", "effect", "error")
    }
    error = jnp.std(draws["effect"]) / np.sqrt(sizes["effect"])
    return seconds, float(min(sizes.values())), float(draws["effect"].mean()), float(error)


def compare(groups: int) -> Row:
    rng = np.random.default_rng(0)
    data = 0.5 * rng.normal(size=(groups, 1, 1)) + rng.normal(size=(groups, REPLICATES, 1))
    seconds, size, mean, error = run_chain(integrated, data)
    peers = {}
    for name, model in ("centred effects", centred), ("non-centred effects", non_centred):
        theirs = run_chain(model, data)
        assert abs(theirs[2] - mean) < 6 * np.hypot(error, theirs[3]), "the posteriors differ"
        peers[name] = theirs[0] / theirs[1]
    work = f"an effective sample by NUTS, {groups:,} groups of {REPLICATES}, whole job"
    return Row(work, seconds / size, peers, note=f"{size / seconds:,.0f} a second")


def run() -> Iterator[Row]:
    run_chain(centred, np.ones((2, 2, 1)) * [[0], [1]])  # What any first chain compiles.
    yield from map(compare, (20, 5000))
