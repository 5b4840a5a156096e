"""The symmetric generalised eigenproblem, with derivatives of any order at tied roots.

Among tied roots the basis is arbitrary, and has no derivative. So derivatives are taken of a
decomposition into blocks, one for each cluster of roots. What is off the diagonal of a block
travels as the tangent of `coupling`, a matrix of zeros, and `Spectrum`'s methods put it back.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import either, stop_gradient, uses_numpy, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import MAX_SIZE, with_lanes
from jvarcomp.linalg import jacobi
from jvarcomp.linalg.elementary import log
from jvarcomp.linalg.factors import cholesky, solve_lower, whiten
from jvarcomp.linalg.products import dense_product, matmul, square


class Spectrum(NamedTuple):
    """`matrix = basis diag(roots) basis'` and `metric = basis basis'`, roots descending.

    The methods take `values` that are, within a cluster, one linear function of the roots,
    and its `slopes`.
    """

    roots: Array
    basis: Array
    coupling: Array
    problem: tuple[Array, Array]

    def clustered(self, labels: Array | np.ndarray) -> "Spectrum":
        """This spectrum, with the roots that share a label in one cluster, as ties always are."""
        if uses_numpy():
            return self
        roots, basis = stop_gradient((self.roots, self.basis))
        together = _tied(roots) | (labels[:, None] == labels[None])
        return Spectrum(*_attach(*self.problem, roots, basis, together), self.problem)

    def in_units_of(self, unit: Array) -> "Spectrum":
        """The spectrum in a metric `unit` times as large."""
        (matrix, factor), root = self.problem, xp.sqrt(unit)
        scaled = self.roots / unit, self.basis * root, self.coupling / unit
        return Spectrum(*scaled, (matrix, factor * root))

    def compose(self, values: Array, slopes: Array) -> Array:
        """`basis diag(values) basis'`."""
        return _compose(self.basis, values, self._scaled_coupling(slopes))

    def log_excess(self, values: Array, slopes: Array) -> Array:
        """Zeros, to add to the logs of `values` so that a cluster's sum has the right curvature."""
        return _log_excess(values, self._scaled_coupling(slopes))

    def _scaled_coupling(self, slopes: Array) -> Array:
        return self.coupling * (slopes[:, None] + slopes[None, :]) / 2


def decompose(matrix: Array, factor: Array) -> Spectrum:
    """The spectrum of a positive semidefinite `matrix` in the metric `factor factor'`.

    `factor` is lower triangular. Roots are resolved to rounding error relative to
    `1 + root`, so scale the metric to make 1 a root that matters.
    """
    problem = matrix, factor
    roots, basis = _solve(*stop_gradient(problem))
    if uses_numpy():
        return Spectrum(roots, basis, xp.zeros(basis.shape, basis.dtype), problem)
    return Spectrum(*_attach(*problem, roots, basis, _tied(roots)), problem)


def _tied(roots: Array) -> Array:
    gaps, middles = roots[:, None] - roots[None], (roots[:, None] + roots[None]) / 2
    return abs(gaps) <= np.sqrt(jnp.finfo(roots.dtype).eps) * (1 + middles)


def dual_basis(basis: Array, factor: Array) -> Array:
    """The inverse of a spectrum's basis: its rows are the generalised eigenvectors."""
    inverse = solve_lower(factor, xp.eye(len(factor), dtype=factor.dtype))
    return matmul(matmul(inverse, basis).T, inverse)


def _solve(matrix: Array, factor: Array) -> tuple[Array, Array]:
    if len(matrix) == 2:
        return _two_by_two(matrix, factor)
    return (_by_singular_values if len(matrix) <= MAX_SIZE else _by_eigenvalues)(matrix, factor)


def _by_eigenvalues(matrix: Array, factor: Array) -> tuple[Array, Array]:
    roots, vectors = xp.linalg.eigh(whiten(factor, matrix))
    return xp.maximum(roots[::-1], 0), matmul(factor, vectors[:, ::-1])


def _by_singular_values(matrix: Array, factor: Array) -> tuple[Array, Array]:
    # The squared singular values of factor^-1 chol(matrix + metric) are 1 + roots. That
    # factor exists when `matrix` is singular, and keeps small roots accurate beside large ones.
    whitened = solve_lower(factor, cholesky(matrix + square(factor)))
    squares, vectors = jacobi.left_singular(whitened)
    return xp.maximum(squares - 1, 0), matmul(factor, vectors)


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
    cosine = lax.rsqrt(1 + tangent * tangent)
    x, y = (cosine * jnp.where(half_gap < 0, a, b) for a, b in ((tangent, 1), (1, tangent)))
    roots = [jnp.maximum(top, bottom) + tangent * cross, jnp.minimum(top, bottom) - tangent * cross]
    basis = factor[:, :1] * jnp.stack([x, -y])[None] + factor[:, 1:] * jnp.stack([y, x])[None]
    return jnp.maximum(jnp.stack(roots), 0), basis


_two_by_two = either(_by_singular_values, with_lanes(_by_singular_values, _by_one_rotation))


@jax.custom_jvp
def _attach(
    matrix: Array, factor: Array, roots: Array, basis: Array, together: Array
) -> tuple[Array, Array, Array]:
    """A solved spectrum, as a differentiable function of its problem."""
    return roots, basis, jnp.zeros_like(basis)


@_attach.defjvp
def _attach_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    (_, factor, _, _, together), (matrix_dot, factor_dot, *_) = primals, tangents
    roots, basis, coupling = _attach(*primals)
    blocks, dual = jnp.diag(roots) + coupling, dual_basis(basis, factor)
    # Both changes, in the coordinates where the metric is the identity.
    change = dense_product(dual, (matrix_dot + matrix_dot.T) / 2, dual.T)
    half = dense_product(dual, jnp.tril(factor_dot), matmul(dual, factor).T)
    stretch = (half + half.T) / 2
    net = change - dense_product(stretch, blocks) - dense_product(blocks, stretch)
    gaps = stop_gradient(roots[None, :] - roots[:, None])

    def commute(turn: Array) -> Array:
        return jnp.where(together, turn, dense_product(turn, blocks) - dense_product(blocks, turn))

    def divide(_: Callable[[Array], Array], right: Array) -> Array:
        return right / jnp.where(together, 1, gaps)

    turn = lax.custom_linear_solve(commute, jnp.where(together, 0, net), divide, symmetric=True)
    coupling_dot = jnp.where(together & ~np.eye(len(roots), dtype=bool), net, 0)
    moved = jnp.diagonal(net), dense_product(basis, stretch + turn), coupling_dot
    return (roots, basis, coupling), moved


def _with_derivatives_of(
    whole: Callable[..., Array], shortcut: Callable[..., Array]
) -> Callable[..., Array]:
    """`shortcut`, which equals `whole` because the coupling is zero."""
    function = jax.custom_jvp(shortcut)
    function.defjvp(lambda primals, tangents: jax.jvp(whole, primals, tangents))
    return either(shortcut, function)


_compose = _with_derivatives_of(
    lambda basis, values, coupling: dense_product(basis, jnp.diag(values) + coupling, basis.T),
    lambda basis, values, _: square(basis, values),
)


def _pivot_logs(values: Array, coupling: Array) -> Array:
    scale = lax.rsqrt(values)
    return 2 * log(
        jnp.diagonal(cholesky(scale[:, None] * (jnp.diag(values) + coupling) * scale[None]))
    )


_log_excess = _with_derivatives_of(_pivot_logs, lambda values, _: xp.zeros_like(values))
