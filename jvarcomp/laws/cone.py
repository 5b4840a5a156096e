"""Chi-bar-square weights of the cone of positive semidefinite matrices."""

from functools import cache

import numpy as np
from scipy import special

from jvarcomp.core.checks import Refusal
from jvarcomp.laws.base import require_count

MAX_CONE_DIMENSION = 16
"""The largest dimension at which p-values down to 1e-12 keep six digits (nine up to 12)."""

_RADII = 0.6 ** np.arange(4)


def _pfaffians(matrices: np.ndarray) -> np.ndarray:
    """Pfaffians of a stack of skew matrices of even order, by pivoted elimination."""
    stack = np.arange(len(matrices))
    product = np.ones(len(matrices), complex)
    while size := matrices.shape[1]:
        best = 1 + np.argmax(np.abs(matrices[:, 0, 1:]), axis=1)
        order = np.tile(np.arange(size), (len(stack), 1))
        order[stack, best], order[:, 1] = 1, best
        matrices = matrices[stack[:, None, None], order[:, :, None], order[:, None, :]]
        pivot = matrices[:, 0, 1]
        product *= np.where(best == 1, pivot, -pivot)
        row = matrices[:, 0, 2:] / np.where(pivot == 0, 1, pivot)[:, None]
        update = matrices[:, 1, 2:, None] * row[:, None, :]
        matrices = matrices[:, 2:, 2:] + update - update.swapaxes(1, 2)
    return product


def _generating_function(dimension: int, points: np.ndarray) -> np.ndarray:
    """A fixed multiple of sum_j w_j u^j at each of the points u."""
    i = np.arange(1, dimension + 1)[:, None]
    j, u = i.T, points[:, None, None]
    skew = special.betainc(i / 2, j / 2, 0.5) - special.betainc(j / 2, i / 2, 0.5)
    size = dimension + dimension % 2
    matrices = np.zeros((len(points), size, size), complex)
    matrices[:, :dimension, :dimension] = (
        skew * (u**i * u**j - (-1) ** (i + j)) + (-1) ** j * u**i - (-1) ** i * u**j
    )
    if dimension % 2:
        border = (u**i - (-1) ** i)[..., 0]
        matrices[:, :-1, -1], matrices[:, -1, :-1] = border, -border
    return _pfaffians(matrices)


@cache
def cone_weights(dimension: int) -> tuple[float, ...]:
    """Weights for `ChiBarSquare` in the limiting test that a covariance matrix is zero.

    That law is the sum of the squared positive eigenvalues of (X + X') / 2, where X is a square
    standard normal matrix of this dimension. The weights are the coefficients of a Pfaffian.

    Args:
        dimension: the matrix's rows, from 1 to `MAX_CONE_DIMENSION`.

    Returns:
        The probabilities of 0, 1, ..., dimension (dimension + 1) / 2 degrees of freedom.
    """
    require_count(dimension=dimension)
    if not 1 <= dimension <= MAX_CONE_DIMENSION:
        raise Refusal(
            f"Chi-bar-square weights are accurate for dimensions 1 to {MAX_CONE_DIMENSION}, "
            f"got {dimension}. Simulate the null law instead."
        )
    dimension = int(dimension)
    count = dimension * (dimension + 1) // 2 + 1
    degrees = np.arange(count)
    points = _RADII[:, None] * np.exp(2j * np.pi * degrees / count)
    values = _generating_function(dimension, points.ravel()).reshape(points.shape)
    # The tiny outer weights rule the far tail, and on the unit circle rounding would swamp them.
    # Each is read from the circle on which its share of the sum is largest.
    scales = _RADII[:, None] ** degrees
    circle = np.argmax(scales / np.abs(values[:, :1]), axis=0)
    weights = (np.fft.fft(values).real / scales)[circle, degrees]
    weights = np.maximum(weights[np.minimum(degrees, degrees[::-1])], 0)
    return tuple((weights / weights.sum()).tolist())
