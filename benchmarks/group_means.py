"""Rows for a model whose statistics are the means of equal groups and the scatter within them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jvarcomp as jv
from benchmarks.harness import Row, agree, agree_in_law, race

KEY = jax.random.key(0)


class Problem(NamedTuple):
    """A model, a test and their truth, with NumPy's versions for a batch of (means, within).

    `fit` gives the parameters in order, and then the log-likelihood.
    """

    name: str
    model: Any
    params: Any
    means: np.ndarray
    test: Any
    fit: Callable[..., tuple]
    statistic: Callable[..., np.ndarray]

    def sample(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        (groups, size), replicates = self.means.shape, self.model.replicates
        root, index = np.linalg.cholesky(self.params.error_cov), np.arange(size)
        noise = rng.standard_normal((count * groups, size)) @ (root.T / np.sqrt(replicates))
        factor, (rows, columns) = np.zeros((count, size, size)), np.tril_indices(size, -1)
        factor[:, rows, columns] = rng.standard_normal((count, len(rows)))
        df = groups * (replicates - 1)
        factor[:, index, index] = np.sqrt(rng.chisquare(df - index, (count, size)))
        half = root @ factor
        return self.means + noise.reshape(count, groups, size), half @ half.mT

    def raw(self, count: int) -> tuple[np.ndarray, Any, np.ndarray]:
        """Data sets for a peer, with our fits and statistics."""

        def one(key: jax.Array) -> tuple:
            data = self.model.sample(key, self.params)
            stats = self.model.reduce(data)
            return data, self.model.fit(stats), self.test.statistic(stats)

        return jax.device_get(jax.lax.map(one, jax.random.split(KEY, count)))


def batched_fits(problem: Problem, count: int = 20_000) -> Row:
    arrays = problem.sample(np.random.default_rng(0), count)
    kind = type(jax.eval_shape(problem.model.sample_stats, KEY, problem.params))
    stats, ours = jax.device_put(kind(*arrays)), jax.jit(jax.vmap(problem.model.fit))
    best, compiling, results = race(
        {"ours": lambda: ours(stats), "NumPy": lambda: problem.fit(*arrays)}, rounds=5
    )
    fits = results["ours"]
    for mine, theirs in zip((*fits.params, fits.loglik), results["NumPy"], strict=True):
        agree(mine, theirs, 1e-9)
    baselines = {"NumPy": best["NumPy"] / count}
    work = f"`jit(vmap(fit))`, {problem.name}"
    return Row(work, best["ours"] / count, baselines, {"NumPy": 5}, compiling["ours"])


def simulations(problem: Problem, peers: dict[str, dict[str, float]]) -> Iterator[Row]:
    """Sampling alone, then with a fit and with a test. `peers` has their seconds for each."""
    rng, size, model = np.random.default_rng(0), len(problem.params.error_cov), problem.model
    variates = problem.means.size + size * (size + 1) // 2
    works: dict[str, tuple[Callable, Callable]] = {
        "sample": (_itself, lambda *stats: stats),
        "sample and refit": (model.fit, lambda *stats: (problem.fit(*stats)[-2],)),
        "sample and test": (problem.test.statistic, lambda *stats: (problem.statistic(*stats),)),
    }
    counts = {"ours": 200_000, "NumPy": 20_000, "floor": 200_000}

    def measure(work: str, ours: Callable, theirs: Callable) -> Row:
        best, compiling, results = race(
            {
                "ours": lambda: jv.simulate(KEY, model, problem.params, ours, counts["ours"]),
                "NumPy": lambda: theirs(*problem.sample(rng, counts["NumPy"])),
                "floor": lambda: rng.bit_generator.random_raw(counts["floor"] * variates, False),
            },
            rounds=3,
        )
        found = results["ours"]
        found = found.params.error_cov if isinstance(found, jv.Fit) else found
        for pair in zip(jax.tree.leaves(found), results["NumPy"], strict=True):
            agree_in_law(*(np.asarray(x).reshape(len(x), -1).sum(1) for x in pair))
        each = {name: best[name] / counts[name] for name in counts} | peers.get(work, {})
        return Row(f"{work}, {problem.name}", each.pop("ours"), each, None, compiling["ours"])

    for work, pair in works.items():
        yield measure(work, *pair)


def _itself(stats: Any) -> Any:
    return stats
