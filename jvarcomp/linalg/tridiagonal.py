"""Eigenvalues of a bidiagonal matrix times its transpose, by root-free QR sweeps on lanes."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import either, while_loop, xp
from jvarcomp.backend.batching import stage
from jvarcomp.backend.lanes import with_lanes

_MAX_SIZE = 12
_MAX_SWEEPS = 60


def bidiagonal_roots(diagonal: Array, beside: Array) -> Array:
    """The squared singular values, descending, given the squares of the two diagonals."""
    if len(diagonal) == 1:
        return diagonal
    return (_small if len(diagonal) <= _MAX_SIZE else _by_lapack)(diagonal, beside)


def _by_lapack(diagonal: Array, beside: Array) -> Array:
    off = xp.diag(xp.sqrt(diagonal[:-1] * beside), -1)
    return xp.linalg.eigvalsh(xp.diag(diagonal + xp.pad(beside, (1, 0))) + off + off.T)[::-1]


def _by_sweeps(diagonal: Array, beside: Array) -> Array:
    # The tridiagonal product, with its off-diagonal entries squared.
    main = [diagonal[0], *(diagonal[i + 1] + beside[i] for i in range(len(beside)))]
    off = [diagonal[i] * beside[i] for i in range(len(beside))]
    roots = []
    while len(main) > 2:
        main, off, _ = while_loop(_coupled, _sweep, (main, off, 0))
        roots.append(main.pop())
        off.pop()
    step = _split(main[0], main[1], off[0])
    roots += [main[1] - step, main[0] + step]
    for end in range(1, len(roots)):
        for i in range(end, 0, -1):
            pair = roots[i - 1], roots[i]
            roots[i - 1], roots[i] = lax.max(*pair), lax.min(*pair)
    return jnp.stack(roots)


_small = either(_by_lapack, with_lanes(_by_lapack, _by_sweeps))

_State = tuple[list[Array], list[Array], int]


def _split(first: Array, second: Array, off: Array) -> Array:
    """How far the eigenvalues of a 2 x 2 block lie beyond its diagonal entries."""
    half_gap = (first - second) / 2
    side = jnp.sqrt(half_gap * half_gap + off) + abs(half_gap) + jnp.finfo(off.dtype).tiny
    return jnp.where(half_gap < 0, -off, off) / side


def _coupled(state: _State) -> Array:
    main, off, sweeps = state
    # Dropping a coupling moves a root by the coupling over the gap to its neighbour.
    tolerance = jnp.finfo(off[-1].dtype).eps ** 1.25
    return jnp.any(off[-1] > tolerance * abs(main[-1] * main[-2])) & (sweeps < _MAX_SWEEPS)


def _sweep(state: _State) -> _State:
    """One QR step by the Pal-Walker-Kahan recurrence, with Wilkinson's shift."""
    main, off, sweeps = state
    shift = _shift(main[-2], main[-1], off[-1])
    gamma = main[0] - shift
    carry = (gamma, gamma * gamma, jnp.ones_like(gamma))
    sine, new_main, new_off = jnp.zeros_like(gamma), [], []
    for entry, coupling in zip(main[1:], off, strict=True):
        new_off.append(sine * (carry[1] + coupling))
        old_gamma = carry[0]
        carry, sine = _chase(*carry, entry, coupling, shift)
        new_main.append(old_gamma + (entry - carry[0]))
    return [*new_main, shift + carry[0]], [*new_off[1:], sine * carry[1]], sweeps + 1


@stage
def _shift(first: Array, second: Array, off: Array) -> Array:
    return second - _split(first, second, off)


@stage
def _chase(
    gamma: Array, pivot: Array, old_cosine: Array, entry: Array, coupling: Array, shift: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """Move the bulge down one row. Cosine and sine are those of the rotation, squared."""
    tiny = jnp.finfo(gamma.dtype).tiny
    scale = 1 / (pivot + (coupling + tiny))
    cosine, sine = pivot * scale, (coupling + tiny) * scale
    gamma = cosine * (entry - shift) - sine * gamma
    pivot = jnp.where(cosine > np.sqrt(tiny), gamma * gamma / cosine, old_cosine * coupling)
    return (gamma, pivot, cosine), sine
