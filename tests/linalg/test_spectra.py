"""The batched eigenproblems against LAPACK, on random, tied and ill-conditioned matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from jvarcomp import linalg as kernels
from jvarcomp.linalg import bidiagonal_roots, decompose, elementary


def hard_roots(rng, size):
    """Spread, tied, nearly tied, singular and graded spectra."""
    spread, steps = rng.exponential(2, size), np.arange(size)
    return [
        spread,
        np.full(size, 3.0),
        spread[steps // 2],
        2 + 1e-9 * steps,
        spread * (steps < 1),
        0 * spread,
        np.logspace(4, -4, size),
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 5, 9])
def test_the_generalised_eigenproblem(size):
    rng = np.random.default_rng(size)
    roots = np.array([-np.sort(-x) for _ in range(30) for x in hard_roots(rng, size)])
    turns = np.linalg.qr(rng.normal(size=(len(roots), size, size)))[0]
    turns[:7] = np.eye(size)[::-1]  # Diagonal already, and in the wrong order.
    units = 10.0 ** rng.uniform(-8, 8, (len(roots), size, 1))
    factor = units * (np.eye(size) + np.tril(rng.uniform(-0.5, 0.5, turns.shape), -1))
    basis = factor @ turns
    matrix = basis * roots[:, None] @ basis.mT
    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(decompose))(matrix, factor))
    largest = 1 + roots[:, :1]
    assert_allclose(found.roots / largest, roots / largest, atol=1e-13)
    white = np.linalg.solve(factor / units, found.basis / units)
    assert_allclose(white @ white.mT, turns @ turns.mT, atol=1e-13)
    rebuilt = white * (found.roots / largest)[:, None] @ white.mT
    assert_allclose(rebuilt, turns * (roots / largest)[:, None] @ turns.mT, atol=1e-13)


@pytest.mark.parametrize("size", [2, 3, 8, 13])
def test_bidiagonal_roots(size):
    rng = np.random.default_rng(size)
    diagonal, beside = rng.chisquare(1, (3000, size)), rng.chisquare(1, (3000, size - 1))
    diagonal[:500] = 1
    beside[:1000] *= 10.0 ** rng.uniform(-30, 0, (1000, size - 1))
    beside[:5] = 0
    diagonal[1000:1500] *= np.logspace(-6, 6, size)
    matrices = np.sqrt(diagonal)[:, None] * np.eye(size)
    matrices[:, np.arange(1, size), np.arange(size - 1)] = np.sqrt(beside)
    expected = np.linalg.svd(matrices, compute_uv=False) ** 2
    found = jax.jit(jax.vmap(bidiagonal_roots))(diagonal, beside)
    assert_allclose(found / expected[:, :1], expected / expected[:, :1], atol=1e-10)


def test_cholesky_solves_and_products_on_lanes():
    rng = np.random.default_rng(0)
    rows, right = rng.normal(size=(6, 7, 4)), rng.normal(size=(4, 3))

    def work(rows):
        factor = kernels.cholesky(kernels.gram(rows))
        return (
            factor,
            kernels.matmul(rows, kernels.solve_lower(factor, right)),
            kernels.log_det(factor),
        )

    factors = np.linalg.cholesky(rows.mT @ rows)
    solved = np.array([linalg.solve_triangular(x, right, lower=True) for x in factors])
    expected = factors, rows @ solved, np.linalg.slogdet(rows.mT @ rows)[1]
    for ours, theirs in zip(jax.jit(jax.vmap(work))(rows), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


def test_square_roots_of_singular_matrices_in_any_units():
    rows = np.random.default_rng(0).normal(size=(4, 2))
    units = np.array([1e-9, 1, 0, 1e9])
    matrix, scale = rows @ rows.T, np.outer(units, units)
    root = np.asarray(jax.jit(kernels.square_root)(matrix * scale))
    assert_allclose(root @ root.T, matrix * scale, rtol=1e-12)
    assert np.isnan(jax.jit(kernels.square_root)(matrix - 0.01 * np.eye(4))).all()


@pytest.mark.parametrize("size", [1, 3, 8, 11])
def test_a_batched_log_product_never_overflows(size):
    rng = np.random.default_rng(size)
    factors = 10.0 ** rng.uniform(-300, 300, (50, size))
    factors[:2] = [[1e300], [1e-300]]
    factors[2:5, -1] = 0, np.inf, np.nan
    with np.errstate(all="ignore"):
        expected = np.log(factors).sum(1)
    assert_allclose(jax.vmap(elementary.log_product)(factors), expected, rtol=1e-14, atol=1e-12)
