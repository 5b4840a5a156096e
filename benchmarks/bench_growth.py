"""Growth curves whose coefficients are all random, and the test of the last one's variance."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

import jvarcomp as jv
from benchmarks import repeated
from benchmarks.harness import Row

Params, Stats = jv.GrowthCurveParams, jv.GrowthCurveStats


def factors(model: jv.GrowthCurve) -> list[np.ndarray]:
    """The triangles that take coefficients to the statistics' orthonormal coordinates."""
    return [np.linalg.qr(x, mode="r") for x in (model.between_design, model.within_design)]


def sample(model: jv.GrowthCurve, params: Params, rng: np.random.Generator, count: int) -> Stats:
    (between, within), rest = factors(model), model.occasions - model.terms
    leading = within @ params.effect_cov @ within.T + params.error_cov * np.eye(model.terms)
    root = np.linalg.cholesky(linalg.block_diag(leading, params.error_cov * np.eye(rest)))
    mean = np.pad(between @ params.coefficients @ within.T, ((0, 0), (0, rest)))
    noise = rng.standard_normal((count * model.groups, model.occasions)) @ root.T
    scatter = repeated.wishart(rng, root, model.subject_df, count)
    return Stats(mean + noise.reshape(count, *mean.shape), scatter)


def maximise(model: jv.GrowthCurve, stats: Stats, roots: np.ndarray) -> tuple[np.ndarray, ...]:
    """The error variance and the log-likelihood, given the random terms' ascending roots."""
    size, rows, count = roots.shape[1], model.subjects, model.occasions
    errors = np.einsum("nii->n", stats.residual[:, size:, size:])
    errors = (errors + (stats.projections[:, :, model.terms :] ** 2).sum((1, 2))) / rows
    variance = errors / (count - size)
    for pooled in range(size):
        errors = errors + roots[:, pooled]
        variance = np.minimum(variance, errors / (count - size + pooled + 1))
    logs = np.log(np.maximum(roots, variance[:, None])).sum(1) + (count - size) * np.log(variance)
    return variance, -rows / 2 * (count * np.log(2 * np.pi * np.e) + logs)


def fit(model: jv.GrowthCurve, stats: Stats) -> tuple[np.ndarray, ...]:
    (between, within), size = map(np.linalg.inv, factors(model)), model.terms
    roots, vectors = np.linalg.eigh(stats.residual[:, :size, :size] / model.subjects)
    variance, loglik = maximise(model, stats, roots)
    basis = within @ vectors
    effect = (basis * np.maximum(roots - variance[:, None], 0)[:, None]) @ basis.mT
    curves = between @ stats.projections[:, :, :size] @ within.T
    return curves, np.zeros(0), effect, variance, loglik


def statistic(model: jv.GrowthCurve, stats: Stats) -> np.ndarray:
    leading = stats.residual[:, : model.terms, : model.terms] / model.subjects
    many, few = (
        maximise(model, stats, np.linalg.eigvalsh(x))[1] for x in (leading, leading[:, :-1, :-1])
    )
    return 2 * (many - few)


def problem(sizes: tuple[int, ...], count: int, terms: int = 2) -> repeated.Problem:
    """The parameters are near those of lme4's sleepstudy, in units of its error."""
    between = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    model = jv.GrowthCurve(between, np.vander(np.arange(count), terms, increasing=True), terms)
    curves = np.tile([10, 0.4, 0][:terms], (len(sizes), 1))
    effect = np.array([[0.86, 0.017, 0], [0.017, 0.05, 0], [0, 0, 0.01]])[:terms, :terms]
    params = Params(curves, np.zeros((0, count)), effect, np.array(1.0))
    return repeated.Problem(
        f"growth curve, {sum(sizes)} subjects x {count} times, {terms} random",
        model,
        params,
        model.random_terms_test(terms - 1),
        functools.partial(sample, model, params),
        functools.partial(fit, model),
        functools.partial(statistic, model),
        count * (count + 1) // 2 + len(sizes) * count,
    )


def run() -> Iterator[Row]:
    subject, time = np.indices((18, 10)).reshape(2, -1)
    large, formulas = problem((18,), 10), [f"y ~ time + ({x} | subject)" for x in ("time", 1)]
    peer = repeated.lme4(large, {"subject": subject, "time": time}, formulas)
    yield from (repeated.fits(problem((16, 11), 4, terms), {}) for terms in (1, 2, 3))
    yield repeated.fits(large, peer, target=None)
    yield from repeated.simulations(large, peer, target=5000)
