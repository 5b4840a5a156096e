"""The profile model with groups of 16 and 11 at 4 occasions, and its test of no group effect."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

import jvarcomp as jv
from benchmarks import repeated
from benchmarks.harness import Row

SIZES, OCCASIONS = np.array([16, 11]), 4
SUBJECTS = SIZES.sum()


def sample(
    sizes: np.ndarray, params: jv.ProfileParams, rng: np.random.Generator, count: int
) -> jv.ProfileStats:
    mean, shifts, effect, error = params
    size = len(error)
    root = np.linalg.cholesky(linalg.block_diag(error + OCCASIONS * effect, *[error] * 3))
    turn = np.kron(linalg.helmert(OCCASIONS, full=True), np.eye(size))
    noise = rng.standard_normal((2 * count, len(root))) @ (root.T @ turn)
    noise = noise.reshape(count, 2, OCCASIONS, size) / np.sqrt(sizes)[:, None, None]
    means = mean + np.vstack([shifts, np.zeros(size)])[:, None] + noise
    return jv.ProfileStats(means, repeated.wishart(rng, root, sizes.sum() - 2, count))


def strata(sizes: np.ndarray, stats: jv.ProfileStats) -> tuple[np.ndarray, ...]:
    """The shifts, and the scatters of the levels and of the errors."""
    means, within = stats
    size, gaps = means.shape[-1], means[:, 0] - means[:, 1]
    shifts = gaps.mean(1, keepdims=True)
    rest, blocks = gaps - shifts, within.reshape(-1, OCCASIONS, size, OCCASIONS, size)
    errors = (
        np.einsum("niaib->nab", blocks[:, 1:, :, 1:]) + sizes.prod() / sizes.sum() * rest.mT @ rest
    )
    return shifts, within[:, :size, :size], errors


def maximise(
    sizes: np.ndarray, levels: np.ndarray, errors: np.ndarray, vectors: bool
) -> tuple[np.ndarray, ...]:
    """The log-likelihood and, if `vectors`, the two covariances."""
    factor = np.linalg.cholesky(errors / (sizes.sum() * (OCCASIONS - 1)))
    inverse = np.linalg.inv(factor)
    white = inverse @ levels @ inverse.mT / sizes.sum()
    roots, turn = np.linalg.eigh(white) if vectors else (np.linalg.eigvalsh(white), None)
    small = np.minimum((roots + OCCASIONS - 1) / OCCASIONS, 1)
    large = np.maximum(roots, small)
    scale = np.log(2 * np.pi * np.e * np.diagonal(factor, axis1=1, axis2=2) ** 2)
    logs = OCCASIONS * scale + np.log(large) + (OCCASIONS - 1) * np.log(small)
    loglik = -sizes.sum() / 2 * logs.sum(1)
    if turn is None:
        return (loglik,)
    basis = factor @ turn
    effect, error = ((basis * x[:, None]) @ basis.mT for x in ((large - small) / OCCASIONS, small))
    return effect, error, loglik


def fit(sizes: np.ndarray, stats: jv.ProfileStats) -> tuple[np.ndarray, ...]:
    (shifts, levels, errors), shares = strata(sizes, stats), sizes / sizes.sum()
    mean = shares[0] * (stats.means[:, 0] - shifts) + shares[1] * stats.means[:, 1]
    return mean, shifts, *maximise(sizes, levels, errors, True)


def statistic(sizes: np.ndarray, stats: jv.ProfileStats) -> np.ndarray:
    shifts, levels, errors = strata(sizes, stats)
    between = OCCASIONS * sizes.prod() / sizes.sum() * shifts.mT @ shifts
    return 2 * (
        maximise(sizes, levels, errors, False)[0]
        - maximise(sizes, levels + between, errors, False)[0]
    )


def problem(size: int, sizes: np.ndarray = SIZES) -> repeated.Problem:
    """Effects run from strong to none, so that many fits are on the boundary."""
    model, width = jv.Profile(sizes, OCCASIONS, size), OCCASIONS * size
    mean, effect = (
        np.arange(float(width)).reshape(OCCASIONS, size),
        np.diag(np.linspace(1, 0, size)),
    )
    params = jv.ProfileParams(mean, np.full((1, size), 0.5), effect, np.eye(size))
    name = f"profile, 4 occasions, {size} response{'s' * (size > 1)}"
    draw, variates = functools.partial(sample, sizes, params), width * (width + 5) // 2
    plain = functools.partial(fit, sizes), functools.partial(statistic, sizes)
    return repeated.Problem(name, model, params, model.group_test(), draw, *plain, variates)


def run() -> Iterator[Row]:
    subject, occasion = np.indices((SUBJECTS, OCCASIONS)).reshape(2, -1)
    frame = {"subject": subject, "occasion": occasion, "group": subject < SIZES[0]}
    null = "y ~ factor(occasion) + (1 | subject)"
    peer = repeated.lme4(problem(1), frame, [f"{null} + group", null])
    yield repeated.fits(problem(1), peer)
    yield from (repeated.fits(problem(size), {}) for size in (2, 3, 4))
    yield from repeated.simulations(problem(1), peer)
