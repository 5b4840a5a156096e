"""A grid of sizes for each model, with the same study written in batched NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats as exact

import jvarcomp as jv
from benchmarks import bench_growth, bench_profile, bench_relationship, bench_twoway

LEVEL = 0.05
_Generator = np.random.Generator


class Grid(NamedTuple):
    """`design(size)` gives a test and the truth. `plain(size, rng, draws)` gives NumPy's
    estimates, each with a first axis of draws, and whether each replicate rejects."""

    name: str
    design: Callable[[int], tuple[Any, Any]]
    plain: Callable[[int, _Generator, int], tuple[list[np.ndarray], np.ndarray]]


EFFECT = np.diag([0.3, 0.1, 0.0])
REPLICATES = 3


def oneway(groups: int) -> tuple[Any, Any]:
    truth = jv.OneWayParams(np.zeros(3), EFFECT, np.eye(3))
    return jv.OneWay(groups, REPLICATES, 3).rank_test(), truth


def oneway_power(groups: int, rng: _Generator, draws: int) -> float:
    """The rank test's power, with its critical value simulated from as many null draws."""
    a, b, index = groups, groups * (REPLICATES - 1), np.arange(3)

    def bartlett(df: int) -> np.ndarray:
        factor = np.zeros((draws, 3, 3))
        factor[:, *np.tril_indices(3, -1)] = rng.standard_normal((draws, 3))
        factor[:, index, index] = np.sqrt(rng.chisquare(df - index, (draws, 3)))
        return factor

    def statistic(between: np.ndarray) -> np.ndarray:
        white = np.linalg.solve(bartlett(b), between)
        roots = np.maximum(np.linalg.eigvalsh(white @ white.mT) * (b / a), 1)
        return ((a + b) * np.log((a * roots + b) / (a + b)) - a * np.log(roots)).sum(-1)

    critical = np.quantile(statistic(bartlett(a - 1)), 1 - LEVEL)
    root = np.linalg.cholesky(np.eye(3) + REPLICATES * EFFECT)
    return np.mean(statistic(root @ bartlett(a - 1)) > critical)


_SAMPLES, _VARIANCES = 6, {"plate": 0.1, "sample": 0.5, "residual": 1.0}


def _multiway(plates: int) -> tuple[Any, Any]:
    factors = {"plate": plates, "sample": _SAMPLES}
    model = jv.MultiWay(factors, "plate + sample", responses=1, method="reml")
    components = {name: np.full((1, 1), x) for name, x in _VARIANCES.items()}
    return model.random_test("plate"), jv.MultiWayParams(np.zeros((1, 1)), components)


def _plain_multiway(plates: int, rng: _Generator, draws: int) -> tuple[list, np.ndarray]:
    df = np.array([plates - 1, _SAMPLES - 1, (plates - 1) * (_SAMPLES - 1)])
    multiples = np.array([[_SAMPLES, 0, 1], [0, plates, 1], [0, 0, 1], [_SAMPLES, plates, 1]])
    *spreads, overall = multiples @ list(_VARIANCES.values())
    squares = spreads * rng.chisquare(df, (draws, 3))
    mean = rng.normal(0, np.sqrt(overall / (plates * _SAMPLES)), draws)
    subsets = np.array([[0, 0, 1], [1, 0, 1], [0, 1, 1], [1, 1, 1]])
    noise = (squares @ subsets.T / (subsets @ df)).min(1, keepdims=True)
    excess = np.maximum(squares[:, :2] / df[:2] - noise, 0) / [_SAMPLES, plates]
    ratio = squares[:, 0] / squares[:, 2] * (df[2] / df[0])
    return [mean, excess, noise], ratio > exact.f.isf(LEVEL, df[0], df[2])


def _profile_problem(subjects: int) -> Any:
    problem = bench_profile.problem(2, np.array([subjects, subjects + 5]))
    return problem._replace(params=problem.params._replace(effect_cov=np.diag([0.1, 0.05])))


def _profile(subjects: int) -> tuple[Any, Any]:
    problem = _profile_problem(subjects)
    return problem.model.random_effect_test(), problem.params


def _plain_profile(subjects: int, rng: _Generator, draws: int) -> tuple[list, np.ndarray]:
    problem, sizes = _profile_problem(subjects), np.array([subjects, subjects + 5])
    rows, count = sizes.sum(), bench_profile.OCCASIONS

    def statistic(levels: np.ndarray, errors: np.ndarray, loglik: np.ndarray) -> np.ndarray:
        pooled = np.linalg.slogdet(2 * np.pi * np.e * (levels + errors) / (rows * count))[1]
        return 2 * loglik + rows * count * pooled

    # The null law needs only the two strata.
    dfs = rows - 2, (rows - 1) * (count - 1)
    null = [bench_profile.repeated.wishart(rng, np.eye(2), df, draws) for df in dfs]
    (loglik,) = bench_profile.maximise(sizes, *null, False)
    critical = np.quantile(statistic(*null, loglik), 1 - LEVEL)
    stats = bench_profile.sample(sizes, problem.params, rng, draws)
    *estimates, loglik = problem.fit(stats)
    return estimates, statistic(*bench_profile.strata(sizes, stats)[1:], loglik) > critical


def _growth_problem(subjects: int) -> Any:
    problem = bench_growth.problem((subjects, subjects + 5), 5)
    return problem._replace(params=problem.params._replace(effect_cov=np.diag([0.05, 0.01])))


def _growth(subjects: int) -> tuple[Any, Any]:
    problem = _growth_problem(subjects)
    return problem.model.random_terms_test(), problem.params


def _plain_growth(subjects: int, rng: _Generator, draws: int) -> tuple[list, np.ndarray]:
    problem = _growth_problem(subjects)
    model, rows = problem.model, problem.model.subjects

    def statistic(leading: np.ndarray, errors: np.ndarray) -> np.ndarray:
        roots = np.linalg.eigvalsh(leading)
        pools = np.cumsum(np.column_stack([errors, roots]), 1) / [3, 4, 5]
        least = pools.min(1, keepdims=True)
        logs = np.log(np.maximum(roots, least)).sum(1) + 3 * np.log(least[:, 0])
        return rows * (5 * np.log(pools[:, -1]) - logs)

    leading = bench_growth.repeated.wishart(rng, np.eye(2), model.subject_df, draws)
    critical = np.quantile(statistic(leading, rng.chisquare(model.error_df, draws)), 1 - LEVEL)
    stats = bench_growth.sample(model, problem.params, rng, draws)
    curves, _, effect, variance, _ = problem.fit(stats)
    errors = np.einsum("nii->n", stats.residual[:, 2:, 2:])
    errors += (stats.projections[:, :, 2:] ** 2).sum((1, 2))
    return [curves, effect, variance], statistic(stats.residual[:, :2, :2], errors) > critical


def _twoway_problem(replicates: int) -> Any:
    problem = bench_twoway.problem(3, 4, replicates)
    means = np.add.outer([0, 0.1, 0.3], np.arange(4))
    return problem._replace(means=means, params=problem.params._replace(mean=means))


def _plain_twoway(replicates: int, rng: _Generator, draws: int) -> tuple[list, np.ndarray]:
    problem, df = _twoway_problem(replicates), 3 * (replicates - 1) - 3
    stats = problem.sample(rng, draws)
    critical = 3 * replicates * np.log1p(2 / df * exact.f.isf(LEVEL, 2, df))
    return list(problem.fit(*stats)[:-1]), problem.statistic(*stats) > critical


_SLOPES = [1.4, 1.6]


def _plain_relationship(replicates: int, rng: _Generator, draws: int) -> tuple[list, np.ndarray]:
    problem, df = bench_relationship.problem(6, 3, replicates), 6 * (replicates - 1)
    points, within = problem.sample(rng, draws)
    normal = np.append(_SLOPES, -1)
    ratio = 6 * replicates * (points @ normal).var(1) / (within @ normal @ normal) * (df / 5)
    return list(problem.fit(points, within)[:-1]), ratio > exact.f.isf(LEVEL, 5, df)


def _twoway(replicates: int) -> tuple[Any, Any]:
    problem = _twoway_problem(replicates)
    return problem.test, problem.params


def _relationship(replicates: int) -> tuple[Any, Any]:
    problem = bench_relationship.problem(6, 3, replicates)
    return problem.model.coefficient_test([_SLOPES]), problem.params


GRIDS = {
    "multiway": Grid("two crossed terms, REML", _multiway, _plain_multiway),
    "profile": Grid("profile, 4 occasions x 2 responses", _profile, _plain_profile),
    "growth": Grid("growth curve, 5 times, 2 random terms", _growth, _plain_growth),
    "twoway": Grid("two-way, 3 rows x 4 columns", _twoway, _plain_twoway),
    "relationship": Grid(
        "relationship, 6 points x 3 responses",
        _relationship,
        _plain_relationship,
    ),
}


def plain_study(grid: Grid, size: int, rng: _Generator, draws: int) -> tuple[np.ndarray, float]:
    """The moments that give each estimate's bias and RMSE with their errors, and the power."""
    estimates, rejected = grid.plain(size, rng, draws)
    # Of a covariance matrix, only the lower triangle is wanted.
    columns = [
        x[:, *np.tril_indices(x.shape[1])]
        if x.ndim == 3 and x[0].shape == x[0].T.shape and np.allclose(x[0], x[0].T)
        else x.reshape(draws, -1)
        for x in estimates
    ]
    table = np.hstack(columns)
    squares = table * table
    return np.stack([x.mean(0) for x in (table, squares, squares * squares)]), rejected.mean()
