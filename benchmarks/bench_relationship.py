"""One relation among replicated points: batched fits, and simulations beside ODRPACK."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import jvarcomp as jv
from benchmarks.group_means import Problem, batched_fits, simulations
from benchmarks.harness import Row, agree, clock

REPLICATES = 4


def _whitened(replicates: int, points: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, ...]:
    centre = points.mean(1, keepdims=True)
    deviations, factor = points - centre, np.linalg.cholesky(within)
    inverse = np.linalg.inv(factor)
    white = deviations @ inverse.mT
    return centre, deviations, factor, inverse, replicates * (white.mT @ white)


def numpy_fit(replicates: int, points: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, ...]:
    units, size = points.shape[1] * replicates, points.shape[2]
    centre, deviations, factor, inverse, scatter = _whitened(replicates, points, within)
    roots, vectors = np.linalg.eigh(scatter)
    normal, across = inverse.mT @ vectors[..., :1], factor @ vectors[..., :1]
    slopes = -normal[:, :-1].mT / normal[:, -1:]
    intercepts = (centre @ normal)[:, 0] / normal[:, -1]
    positions = points[..., :-1] - (deviations @ normal) * across[:, :-1].mT
    cov = (within + roots[:, :1, None] * across * across.mT) / units
    log_det = 2 * np.log(np.diagonal(factor, 0, 1, 2)).sum(1) + np.log1p(roots[:, 0])
    loglik = -units / 2 * (size * np.log(2 * np.pi * np.e / units) + log_det)
    return slopes, intercepts, positions, cov, loglik


def numpy_statistic(replicates: int, points: np.ndarray, within: np.ndarray) -> np.ndarray:
    least = np.linalg.eigvalsh(_whitened(replicates, points, within)[-1])[:, 0]
    return points.shape[1] * replicates * np.log1p(least)


def problem(points: int, size: int, replicates: int = REPLICATES) -> Problem:
    model = jv.Relationship(points, replicates, size)
    positions = np.random.default_rng(0).normal(0, 3, (points, size - 1))
    cov = 0.3 + 0.7 * np.eye(size)
    params = jv.RelationshipParams(np.full((1, size - 1), 1.5), np.ones(1), positions, cov)
    name, means = f"{points} points x {size} responses", np.asarray(params.points)
    plain = partial(numpy_fit, replicates), partial(numpy_statistic, replicates)
    return Problem(name, model, params, means, model.relations_test(), *plain)


def scipy_peers(case: Problem) -> dict[str, dict[str, float]]:
    """Seconds for a data set. ODRPACK needs uncorrelated errors, so the points are whitened."""
    with warnings.catch_warnings(action="ignore"):
        from scipy import odr

    def fit(data: np.ndarray) -> tuple[float, float]:
        groups = data.reshape(-1, REPLICATES, 2)
        residuals = (groups - groups.mean(1, keepdims=True)).reshape(-1, 2)
        factor = np.linalg.cholesky(residuals.T @ residuals)
        x, y = np.linalg.solve(factor, groups.mean(1).T)
        found = odr.ODR(odr.Data(x, y), odr.unilinear, np.polyfit(x, y, 1), sstol=1e-14).run()
        slope = (factor[1, 0] + factor[1, 1] * found.beta[0]) / factor[0, 0]
        return slope, len(data) * np.log1p(REPLICATES * found.sum_square)

    data, fits, statistics = case.raw(200)
    seconds, found = clock(lambda: np.array([fit(x) for x in data]))
    agree(fits.params.slopes[:, 0, 0], found[:, 0], 1e-5)
    agree(statistics, found[:, 1], 1e-8)
    count, cov, df = 5000, case.params.error_cov, len(case.means) * (REPLICATES - 1)
    errors, scatter = stats.multivariate_normal(cov=cov / REPLICATES), stats.wishart(df, cov)
    shape = count, len(case.means)
    sample = clock(lambda: (case.means + errors.rvs(shape), scatter.rvs(count)))[0] / count
    both = {"scipy.odr": sample + seconds / len(data)}
    return {"sample": {"scipy.stats": sample}, "sample and refit": both, "sample and test": both}


def run() -> Iterator[Row]:
    for shape in ((6, 2), (6, 3), (6, 4), (20, 2), (20, 4)):
        yield batched_fits(problem(*shape))
    case = problem(6, 2)
    yield from simulations(case, scipy_peers(case))
