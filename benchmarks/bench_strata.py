"""The strata solver: many responses in little memory, and a cost that ignores the sample size."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import pandas as pd

import jvarcomp as jv
from benchmarks.harness import Row, clock, peak_memory, race, run_python
from jvarcomp.backend import arrays
from jvarcomp.sampling import keys


def footprint(responses: int) -> tuple[float, int]:
    """In a new process: the seconds for a report on 600 rows in unequal groups, and peak bytes."""
    rng = np.random.default_rng(0)
    group, names = rng.integers(0, 60, 600), [f"y{i}" for i in range(responses)]
    values = rng.normal(size=(600, responses)) + rng.normal(size=(60, responses))[group]
    frame = pd.DataFrame(values, columns=names).assign(g=group, x=rng.normal(size=600))
    formula = f"cbind({', '.join(names)}) ~ x + (1 | g)"
    return clock(lambda: str(jv.analyze.mixed(frame, formula)))[0], peak_memory()


def many_responses(responses: int = 20) -> Row:
    script = f"from benchmarks.bench_strata import footprint; print(list(footprint({responses})))"
    seconds, peak = run_python(script)
    note = f"{peak / 2**20:,.0f} MB in all (target 1,024{', MISSED' * (peak > 2**30)})"
    return Row(f"report on `cbind` of {responses} responses, 600 rows", seconds, {}, note=note)


def refits(subjects: int, draws: int) -> Callable[[], jax.Array]:
    """A function that finds the strata of subjects by 10 items, then draws and fits replicates."""
    subject, item, x = np.indices((subjects, 10, 2)).reshape(3, -1)
    line, covs = np.c_[np.ones(len(x)), x], [np.eye(2), np.eye(2) / 2, np.eye(1)]

    def work() -> jax.Array:
        terms = [jv.Term("subject", subject, line), jv.Term("item", item, line)]
        estimator = jv.Mixed(line, terms, method="reml").estimator

        def replicate(key: jax.Array) -> jax.Array:
            return estimator.fit(estimator.solver.draw_statistics(key, np.ones(2), covs)).loglik

        with arrays.on_numpy():
            return arrays.vmap(replicate)(keys.split(keys.key(0), draws))

    return work


def sample_size(draws: int = 2000) -> Row:
    fewer = "30 subjects"
    best, *_ = race({"ours": refits(300, draws), fewer: refits(30, draws)}, 3)
    work = "draw and fit crossed slopes on NumPy, 300 subjects x 10 items"
    return Row(work, best["ours"] / draws, {fewer: best[fewer] / draws}, {fewer: 0.67})


def run() -> Iterator[Row]:
    yield many_responses()
    yield sample_size()
