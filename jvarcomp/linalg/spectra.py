"""The symmetric generalised eigenproblem, with derivatives that hold at tied roots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.lanes import MAX_SIZE, stage, with_lanes
from jvarcomp.linalg import jacobi
from jvarcomp.linalg.factors import cholesky, linear_matmul, matmul, solve_lower, square


class Spectrum(NamedTuple):
    """`matrix = basis diag(roots) basis'` and `metric = basis basis'`, roots descending.

    Among tied roots the basis is arbitrary and has no derivative. What is lost travels as
    the tangent of `coupling`, a matrix of zeros, and `compose` puts it back.
    """

    roots: Array
    basis: Array
    coupling: Array

    def compose(self, values: Array, slopes: Array) -> Array:
        """`basis diag(values) basis'`, where each value is a function of its root.

        `slopes` are the derivatives of that function: the limits of its divided differences.
        """
        return _compose(self.basis, values, slopes, self.coupling)


def decompose(matrix: Array, factor: Array) -> Spectrum:
    """The spectrum of a positive semidefinite `matrix` in the metric `factor factor'`.

    `factor` is lower triangular. Roots are resolved to rounding error relative to
    `1 + root`, so scale the metric to make 1 a root that matters.
    """
    return Spectrum(*_decompose(matrix, factor))


def dual_basis(basis: Array, factor: Array) -> Array:
    """The inverse of a spectrum's basis: its rows are the generalised eigenvectors."""
    inverse = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))
    return matmul(matmul(inverse, basis).T, inverse)


def _by_eigenvalues(matrix: Array, factor: Array) -> tuple[Array, Array]:
    whitened = solve_lower(factor, solve_lower(factor, matrix).T)
    roots, vectors = jnp.linalg.eigh(whitened)
    return jnp.maximum(roots[::-1], 0), matmul(factor, vectors[:, ::-1])


def _by_singular_values(matrix: Array, factor: Array) -> tuple[Array, Array]:
    # The squared singular values of factor^-1 chol(matrix + metric) are 1 + roots. That
    # factor exists when `matrix` is singular, and keeps small roots accurate beside large ones.
    whitened = solve_lower(factor, cholesky(matrix + square(factor)))
    squares, vectors = jacobi.left_singular(whitened)
    return jnp.maximum(squares - 1, 0), matmul(factor, vectors)


@stage
def _by_one_rotation(matrix: Array, factor: Array) -> tuple[Array, Array]:
    """Two dimensions on lanes, entry by entry: a third of the passes of the general route."""
    first, last = 1 / factor[0, 0], 1 / factor[1, 1]
    slope = factor[1, 0] * first
    rest = matrix[1, 0] - slope * matrix[0, 0]
    top, cross = matrix[0, 0] * first * first, rest * first * last
    bottom = (matrix[1, 1] - slope * (matrix[1, 0] + rest)) * last * last
    half_gap, tiny = (top - bottom) / 2, jnp.finfo(matrix.dtype).tiny
    tangent = cross / (jnp.sqrt(half_gap * half_gap + cross * cross + tiny) + abs(half_gap))
    cosine = jax.lax.rsqrt(1 + tangent * tangent)
    x, y = (cosine * jnp.where(half_gap < 0, a, b) for a, b in ((tangent, 1), (1, tangent)))
    roots = [jnp.maximum(top, bottom) + tangent * cross, jnp.minimum(top, bottom) - tangent * cross]
    basis = factor[:, :1] * jnp.stack([x, -y])[None] + factor[:, 1:] * jnp.stack([y, x])[None]
    return jnp.maximum(jnp.stack(roots), 0), basis


_two_by_two = with_lanes(_by_singular_values, _by_one_rotation)


@jax.custom_jvp
def _decompose(matrix: Array, factor: Array) -> tuple[Array, Array, Array]:
    solve = _by_singular_values if len(matrix) <= MAX_SIZE else _by_eigenvalues
    roots, basis = (_two_by_two if len(matrix) == 2 else solve)(matrix, factor)
    return roots, basis, jnp.zeros_like(basis)


@_decompose.defjvp
def _decompose_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    (matrix, factor), (matrix_dot, factor_dot) = primals, tangents
    roots, basis, coupling = _decompose(matrix, factor)
    dual = dual_basis(basis, factor)
    # Both changes, in the coordinates where the metric is the identity.
    change = linear_matmul(dual, (matrix_dot + matrix_dot.T) / 2, dual.T)
    half = linear_matmul(dual, jnp.tril(factor_dot), matmul(dual, factor).T)
    stretch = half + half.T
    gaps = roots[None, :] - roots[:, None]
    middle = (roots[None, :] + roots[:, None]) / 2
    eps = jnp.finfo(roots.dtype).eps
    tied = jnp.abs(gaps) <= np.sqrt(eps) * (1 + middle)
    net = change - stretch * middle
    turn = stretch / 2 + jnp.where(tied, 0, net / jnp.where(tied, 1, gaps))
    coupling_dot = jnp.where(tied & ~np.eye(len(roots), dtype=bool), net, 0)
    return (roots, basis, coupling), (jnp.diagonal(net), linear_matmul(basis, turn), coupling_dot)


@jax.custom_jvp
def _compose(basis: Array, values: Array, slopes: Array, coupling: Array) -> Array:
    return square(basis, values)


@_compose.defjvp
def _compose_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (basis, values, slopes, _), (basis_dot, values_dot, _, coupling_dot) = primals, tangents
    half = linear_matmul(basis_dot * values[None, :], basis.T)
    inner = jnp.diag(values_dot) + coupling_dot * (slopes[:, None] + slopes[None, :]) / 2
    return _compose(*primals), half + half.T + linear_matmul(basis, inner, basis.T)
