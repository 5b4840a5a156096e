"""Sizes and coverage in small trials with dropout: `python -m benchmarks.trials [DRAWS]`.

Two arms have four visits and no difference. Subjects leave for good, more often after a low value,
so the data are missing at random. The contrast is that of the arms at the last visit.
"""

import sys
from typing import Any

import jax
import numpy as np
import pandas as pd

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, vmap

FORMULA = "y ~ arm * visit"


def truth(structure: str, visits: int = 4) -> np.ndarray:
    """A covariance of the errors over the visits that has this structure."""
    lags = abs(np.subtract.outer(*[np.arange(visits)] * 2))
    correlations = {"cs": 0.5 ** (lags > 0), "ar1": 0.6**lags}.get(structure.removesuffix("h"))
    correlations = 0.3 + 0.7 * 0.5**lags if correlations is None else correlations
    deviations = np.linspace(1, 1.8 if structure.endswith(("h", "us")) else 1, visits)
    return correlations * np.outer(deviations, deviations)


def draw(rng: Any, subjects: int, covariance: np.ndarray, leaving: float = 0.1) -> np.ndarray:
    """(subjects, visits), with NaN from the visit at which a subject has left."""
    values = rng.normal(size=(subjects, len(covariance))) @ np.linalg.cholesky(covariance).T
    leaves = rng.random(values.shape) < np.where(values < 0, 1.5, 0.5) * leaving
    values[:, 1:][leaves[:, :-1].cumsum(1) > 0] = np.nan
    return values


def table(values: np.ndarray) -> pd.DataFrame:
    """The long form of `draw`, with the subjects in alternate arms."""
    subject, week = np.nonzero(~np.isnan(values))
    columns = {"id": subject, "arm": np.array(["a", "b"])[subject % 2], "week": week}
    visits = [f"v{x:02}" for x in week]
    return pd.DataFrame({**columns, "visit": visits, "y": values[subject, week]})


def sizes(structure: str, subjects: int, draws: int) -> list[float]:
    """The rejection rates of the default test and Satterthwaite's, and the share that failed."""
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(4 * subjects), 4)
    cells = np.eye(8)[4 * (subject % 2) + visit]
    model = jv.Mixed(cells, [], method="reml", residual=jv.Residual(structure, visit, subject))
    tests = [model.fixed_test(np.eye(8)[7] - np.eye(8)[3], df) for df in (None, "satterthwaite")]
    data = np.array([draw(rng, subjects, truth(structure)).ravel() for _ in range(draws)])

    def pvalues(values: Any) -> list[Any]:
        maximum = tests[0].maximum(model.reduce(values))
        return [test.at(maximum).pvalue for test in tests]

    with on_numpy():
        found = np.hstack([vmap(pvalues)(x) for x in np.array_split(data, -(-draws // 200))])
    failed = np.isnan(found).any(0)
    return [*np.mean(found[:, ~failed] < 0.05, 1), failed.mean()]


def main(draws: int = 4000) -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "| errors | subjects | size, default | size, Satterthwaite | no fit |\n" + "|---" * 5 + "|"
    )
    for structure in ("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph"):
        for subjects in (20, 40):
            cells = [f"{x:.1%}" for x in sizes(structure, subjects, draws)]
            print("|", " | ".join([structure, str(subjects), *cells]), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
