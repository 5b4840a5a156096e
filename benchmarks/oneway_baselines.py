"""The one-way rank statistic and fit, as a competent user would write them without jvarcomp."""

from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np

GROUPS, REPLICATES = 20, 4
A, B = GROUPS, GROUPS * (REPLICATES - 1)


def _statistic(xp: Any, between: Any, within: Any) -> Any:
    """The test of rank 0 against full rank, from Bartlett factors."""
    white = xp.linalg.solve(within, between)
    roots = xp.maximum(xp.linalg.eigvalsh(white @ white.mT) * (B / A), 1)
    return ((A + B) * xp.log((A * roots + B) / (A + B)) - A * xp.log(roots)).sum(-1)


def numpy_null(rng: np.random.Generator, size: int, draws: int) -> np.ndarray:
    def bartlett(df: int) -> np.ndarray:
        factor, index = np.zeros((draws, size, size)), np.arange(size)
        rows, columns = np.tril_indices(size, -1)
        factor[:, rows, columns] = rng.standard_normal((draws, len(rows)))
        factor[:, index, index] = np.sqrt(rng.chisquare(df - index, (draws, size)))
        return factor

    return _statistic(np, bartlett(A - 1), bartlett(B))


def plain_jax_null(key: jax.Array, size: int) -> jax.Array:
    def bartlett(key: jax.Array, df: int) -> jax.Array:
        first, second = jax.random.split(key)
        squares = jax.random.chisquare(first, df - jnp.arange(size))
        return jnp.tril(jax.random.normal(second, (size, size)), -1) + jnp.diag(jnp.sqrt(squares))

    first, second = jax.random.split(key)
    return _statistic(jnp, bartlett(first, A - 1), bartlett(second, B))


def fit(xp: Any, between: Any, within: Any) -> tuple[Any, Any, Any]:
    """Both covariances and the log-likelihood, for a batch, with NumPy or `jax.numpy`."""
    size = between.shape[-1]
    factor = xp.linalg.cholesky(within / B)
    inverse = xp.linalg.inv(factor)
    roots, vectors = xp.linalg.eigh(inverse @ (between / A) @ inverse.mT)
    basis = factor @ vectors
    inner = xp.minimum(1, (A * roots + B) / (A + B))
    outer = xp.maximum(roots, inner)
    log_det = 2 * xp.log(xp.diagonal(factor, 0, -2, -1)).sum(-1)
    deviance = (A + B) * (size * np.log(2 * np.pi * np.e) + log_det)
    deviance += (A * xp.log(outer) + B * xp.log(inner)).sum(-1)
    effect = (basis * ((outer - inner) / REPLICATES)[..., None, :]) @ basis.mT
    return effect, (basis * inner[..., None, :]) @ basis.mT, -deviance / 2


@numba.njit(fastmath=True)
def _bartlett(factor: np.ndarray, df: int) -> None:
    for i in range(len(factor)):
        factor[i, i] = np.sqrt(np.random.chisquare(df - i))
        for j in range(i):
            factor[i, j] = np.random.standard_normal()


@numba.njit(fastmath=True)
def _diagonalise(matrix: np.ndarray) -> None:
    """Cyclic Jacobi rotations, in place, until every off-diagonal entry is negligible."""
    size, rotated = len(matrix), True
    while rotated:
        rotated = False
        for i in range(size - 1):
            for j in range(i + 1, size):
                cross = matrix[i, j]
                if cross * cross <= 1e-20 * matrix[i, i] * matrix[j, j]:
                    continue
                rotated = True
                gap = (matrix[j, j] - matrix[i, i]) / 2
                tangent = cross / (gap + np.copysign(np.sqrt(gap * gap + cross * cross), gap))
                cosine = 1 / np.sqrt(1 + tangent * tangent)
                matrix[i, i] -= tangent * cross
                matrix[j, j] += tangent * cross
                matrix[i, j] = matrix[j, i] = 0
                for k in range(size):
                    if k != i and k != j:
                        x, y = matrix[k, i], matrix[k, j]
                        matrix[k, i] = matrix[i, k] = cosine * (x - tangent * y)
                        matrix[k, j] = matrix[j, k] = cosine * (y + tangent * x)


@numba.njit(parallel=True, fastmath=True)
def numba_null(size: int, draws: int) -> np.ndarray:
    result, parts = np.zeros(draws), 64
    for part in numba.prange(parts):
        white, within = np.zeros((size, size)), np.zeros((size, size))
        matrix = np.zeros((size, size))
        for draw in range(part * draws // parts, (part + 1) * draws // parts):
            _bartlett(white, A - 1)
            _bartlett(within, B)
            for i in range(size):
                for j in range(i + 1):
                    for k in range(j, i):
                        white[i, j] -= within[i, k] * white[k, j]
                    white[i, j] /= within[i, i]
                for j in range(i + 1):
                    product = 0.0
                    for k in range(j + 1):
                        product += white[i, k] * white[j, k]
                    matrix[i, j] = matrix[j, i] = product
            _diagonalise(matrix)
            for i in range(size):
                root = matrix[i, i] * (B / A)
                if root > 1:
                    result[draw] += (A + B) * np.log((A * root + B) / (A + B)) - A * np.log(root)
    return result
