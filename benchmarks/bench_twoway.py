"""The additive two-way layout: batched fits, and sampling, refitting and testing beside nlme."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jvarcomp as jv
from benchmarks.group_means import Problem, batched_fits, simulations
from benchmarks.harness import Row, agree, has_r, run_r

REPLICATES = 5


def numpy_fit(replicates: int, means: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, ...]:
    count, rows, size = means.shape
    weights = np.linalg.solve(within, np.ones((count, size, 1)))
    centre = means.mean(1, keepdims=True)
    mean = centre + (means - centre) @ (weights / weights.sum(1, keepdims=True))
    misfit, subjects = means - mean, rows * replicates
    cov = (within + replicates * (misfit.mT @ misfit)) / subjects
    deviance = size * np.log(2 * np.pi * np.e) + np.linalg.slogdet(cov)[1]
    return mean, cov, -subjects / 2 * deviance


def numpy_row_statistic(replicates: int, means: np.ndarray, within: np.ndarray) -> np.ndarray:
    count, rows, size = means.shape
    deviations, ones = means - means.mean(1, keepdims=True), np.ones((count, size, 1))
    pooled = within + replicates * (deviations.mT @ deviations)
    inner, outer = (np.linalg.solve(x, ones).sum((1, 2)) for x in (within, pooled))
    return rows * replicates * np.log(inner / outer)


def problem(rows: int, columns: int, replicates: int = REPLICATES) -> Problem:
    model = jv.TwoWay(rows, replicates, columns)
    means = np.add.outer(np.linspace(0, 1, rows), np.arange(columns))
    cov = 0.5 ** abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    name, params = f"{rows} rows x {columns} columns", jv.TwoWayParams(means, cov)
    plain = partial(numpy_fit, replicates), partial(numpy_row_statistic, replicates)
    return Problem(name, model, params, means, model.row_test(), *plain)


def nlme(case: Problem) -> dict[str, dict[str, float]]:
    """Seconds for a data set, drawn by MASS and fitted by `gls` with a free covariance."""
    data, fits, statistics = case.raw(10)
    result = run_r(
        """library(nlme)
        frame <- expand.grid(column = factor(1:nrow(cov)), subject = factor(1:nrow(means)))
        frame$row <- factor((as.integer(frame$subject) - 1) %/% replicates)
        loglik <- function(y, formula) logLik(gls(formula, cbind(frame, y = y), method = "ML",
          correlation = corSymm(form = ~ 1 | subject), weights = varIdent(form = ~ 1 | column)))
        seconds <- function(work) system.time(work)[["elapsed"]]
        draw <- function() means + MASS::mvrnorm(nrow(means), numeric(nrow(cov)), cov)
        invisible(list(draw(), loglik(data[1, ], y ~ column)))
        sample <- seconds(replicate(2000, draw())) / 2000
        first <- seconds(full <- apply(data, 1, loglik, y ~ row + column)) / nrow(data)
        second <- seconds(null <- apply(data, 1, loglik, y ~ column)) / nrow(data)
        result <- list(seconds = cumsum(c(sample, first, second)), full = full, null = null)""",
        data=data.reshape(len(data), -1),
        means=np.repeat(case.means, REPLICATES, 0),
        cov=case.params.error_cov,
        replicates=REPLICATES,
    )
    agree(fits.loglik, result["full"], 1e-7)
    agree(statistics, 2 * np.subtract(result["full"], result["null"]), 1e-6)
    sample, fit, test = result["seconds"]
    return {
        "sample": {"R's mvrnorm": sample},
        "sample and refit": {"nlme": fit},
        "sample and test": {"nlme": test},
    }


def run() -> Iterator[Row]:
    for shape in ((2, 2), (2, 3), (4, 4), (12, 4)):
        yield batched_fits(problem(*shape))
    case = problem(2, 3)
    yield from simulations(case, nlme(case) if has_r("nlme") else {})
