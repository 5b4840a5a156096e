"""Orthogonal bases that are fixed by a rule, so that no machine finds other ones. All NumPy."""

from collections.abc import Sequence

import numpy as np

NEGLIGIBLE = 1e-12
"""An entry this small, beside the largest of its kind, is the rounding error of a rotation."""

# A column may be the next pivot if it has this share of the longest one's squared length.
_LEADING = 0.99e-4
# Eigenvalues closer than this are equal, and a smaller entry links no eigenvectors.
_DISTINCT = 1e-8


def echelon(matrices: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """(count, rows, greatest rank): Gram and Schmidt's basis for the columns of each matrix.

    It takes the columns in order, but for any that is left too short to be accurate. It stops
    when all are shorter than the `floor`, and a matrix of lower rank ends in zeros.
    """
    count, rows, width = matrices.shape
    if rows == 1:
        lead = matrices[np.arange(count), 0, _leading(matrices[:, 0] ** 2)]
        return (np.sign(lead) * (abs(matrices).max((1, 2)) > floor))[:, None, None]
    if rows > 4 * width > 16:  # LAPACK first makes a tall matrix square.
        tall, square = np.linalg.qr(matrices)
        return tall @ echelon(square, floor)
    basis, left = np.zeros((count, rows, min(rows, width))), matrices.copy()
    for rank in range(basis.shape[2]):
        squares = np.einsum("kij,kij->kj", left, left)
        going = squares.max(1) > floor**2
        if not going.any():
            return basis[..., : max(rank, 1)]
        vector = left[np.arange(count), :, _leading(squares)][..., None]
        vector = vector - basis @ (basis.mT @ vector)
        lengths = np.sqrt(vector.mT @ vector)
        vector = vector / np.where(going[:, None, None], lengths, np.inf)
        basis[..., rank] = vector[..., 0]
        left -= vector * (vector.mT @ left)
    return basis


def split(designs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The strata of one unit, whose terms have these designs, (rows, levels, slopes).

    Returns:
        For each stratum, the orthonormal columns of its copies, (copies, rows, size). A unit that
        does not come apart is one copy.
    """
    random = np.random.RandomState(0)  # Its stream will never change.
    mixtures = [_mixture(designs, random) for _ in range(3)]
    roots, vectors = np.linalg.eigh(mixtures[0] + mixtures[0].T)
    starts = np.flatnonzero(np.diff(roots, prepend=-np.inf) > _DISTINCT)
    spaces = [x @ echelon(x.T[None], NEGLIGIBLE)[0] for x in np.split(vectors, starts[1:], 1)]
    links = (vectors.T @ mixtures[1] @ vectors) ** 2
    links = np.add.reduceat(np.add.reduceat(links, starts, 0), starts, 1) ** 0.5

    strata, waiting = [], np.ones(len(spaces), bool)
    while waiting.any():
        strata.append(_linked(spaces, links, mixtures[1], waiting))
    # The third mixture had no part in this, and is block diagonal only if every `V_i` is.
    if any(_misfit(copies, mixtures[2]) > NEGLIGIBLE for copies in strata):
        return [np.eye(len(roots))[None]]
    return strata


def _leading(squares: np.ndarray) -> np.ndarray:
    """The first column of each matrix that is long enough, given their squared lengths."""
    return np.argmax(squares >= _LEADING * squares.max(1, keepdims=True), 1)


def _mixture(designs: Sequence[np.ndarray], random: np.random.RandomState) -> np.ndarray:
    """A random sum of the terms' `Z_a Z_b'`, for their slopes `a` and `b`, scaled alike."""
    total = np.zeros((len(designs[0]),) * 2)
    for design in designs:
        rows, _, slopes = design.shape
        mixed = design @ random.uniform(-1, 1, (slopes, slopes))
        square = design.reshape(rows, -1) @ design.reshape(rows, -1).T
        scale = abs(square).sum(1).max() or 1
        total += mixed.reshape(rows, -1) @ design.reshape(rows, -1).T / scale
    return total


def _misfit(copies: np.ndarray, mixture: np.ndarray) -> float:
    """How far a mixture is from acting on each copy alone, with the first copy's block."""
    applied = mixture @ copies
    return abs(applied - copies @ (copies[0].T @ applied[0])).max()


def _linked(
    spaces: list[np.ndarray], links: np.ndarray, mixture: np.ndarray, waiting: np.ndarray
) -> np.ndarray:
    """The stratum of the first `waiting` eigenspace, whose members are then struck off.

    Each is turned to match the member to which it has its strongest link.
    """
    either = np.maximum(links, links.T)
    newest = int(np.argmax(waiting))
    turned = {newest: spaces[newest]}
    strength, partner = np.zeros(len(links)), np.zeros(len(links), int)
    while True:
        waiting[newest] = False
        # Links that are equal but for rounding must not displace each other.
        stronger = either[newest] > 1.001 * strength
        strength[stronger], partner[stronger] = either[newest, stronger], newest
        candidates = strength * waiting
        if candidates.max() <= _DISTINCT:
            break
        # The first of the strongest, so that rounding does not choose among equals.
        newest = int(np.argmax(candidates > 0.999 * candidates.max()))
        space, other = spaces[newest], partner[newest]
        # The mixture is not symmetric, and may link the two in one direction only. The
        # forward link is used unless it is under about half the other.
        joining = mixture if links[newest, other] > 0.499 * either[newest, other] else mixture.T
        left, _, right = np.linalg.svd(space.T @ joining @ turned[other])
        turned[newest] = space @ left @ right if left.shape == right.shape else space
    members = list(turned.values())
    if len({x.shape for x in members}) == 1:
        copies = np.stack(members, 2).swapaxes(0, 1)
        if _misfit(copies, mixture) <= _DISTINCT:
            return copies
    return np.hstack(members)[None]
