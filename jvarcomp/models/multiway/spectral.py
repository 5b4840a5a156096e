"""The eigenvectors that every covariance matrix of a balanced layout shares, and their uses.

Arrays have an axis for each factor and a last one for the responses.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import put, xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled
from jvarcomp.core.pytree import Pytree, leaf


class Spectral(Pytree):
    """The covariance of a layout, as a sum over `strata` of projector times eigenvalue.

    Attributes:
        strata: for each stratum, which axes it varies along. Its projector centres those
            axes and averages over the others.
        eigenvalues: (strata, responses, responses), a covariance matrix for each stratum.
        multiplicities: the rank of each projector.
    """

    shape: tuple[int, ...]
    strata: tuple[tuple[bool, ...], ...]
    eigenvalues: Array = leaf()

    @property
    def multiplicities(self) -> np.ndarray:
        return np.where(self.strata, np.subtract(self.shape, 1), 1).prod(1)

    @compiled
    def log_det(self) -> Array:
        """The log-determinant of the covariance."""
        logs = xp.linalg.slogdet(self.eigenvalues)[1]
        return logs @ self.multiplicities.astype(logs.dtype)

    @compiled
    def apply(self, data: Array, power: Any = 1) -> Array:
        """Any real power of the covariance, times an array shaped like the data."""
        data = self._check(data)
        if data.shape[-1] == 1:
            return multiply(self.eigenvalues**power, data)
        # Singular values of a factor keep their relative accuracy when units differ.
        vectors, values, _ = xp.linalg.svd(xp.linalg.cholesky(self.eigenvalues))
        return multiply(vectors * values[:, None] ** (2 * power) @ vectors.mT, data)

    @compiled
    def scatter(self, data: Array) -> Array:
        """The data's sums of squares and products in each stratum, shaped like `eigenvalues`."""
        return scatter(rotate(self._check(data)))

    def _check(self, data: Array) -> Array:
        shape = (*self.shape, self.eigenvalues.shape[-1])
        return checks.array("the data", data, shape, "the factors, then responses")


def rotate(data: Array) -> Array:
    """Coordinates along the eigenvectors: on each axis, the mean first and then contrasts."""
    # Differences between observations are exact, whatever offset they share.
    origin = data[(slice(1),) * (data.ndim - 1)]
    array = data - origin
    for axis in range(data.ndim - 1):
        array = _reflect(array, axis, 1)
    corner = (0,) * (data.ndim - 1)
    return put(array, corner, array[corner] + origin.ravel() * math.sqrt(data[..., 0].size))


def unrotate(array: Array) -> Array:
    for axis in range(array.ndim - 1):
        array = _reflect(array, axis, -1)
    return array


def _reflect(array: Array, axis: int, sign: int) -> Array:
    """An orthogonal map that takes a constant to the first coordinate; its inverse for -1."""
    root = math.sqrt(array.shape[axis])
    first, whole = array[(slice(None),) * axis + (slice(1),)], array.sum(axis, keepdims=True)
    head = (whole if sign > 0 else 2 * first - whole) / root
    leading = ~_is_contrast(array.shape, axis)
    return xp.where(leading, head, array - sign * (first + head) / (root + 1))


def _is_contrast(shape: tuple[int, ...], axis: int) -> Array:
    """Whether a coordinate is past the first on this axis, shaped to broadcast."""
    return (xp.arange(shape[axis]) > 0).reshape(*[1] * axis, -1, *[1] * (len(shape) - axis - 1))


def scatter(rotated: Array) -> Array:
    """Sums of squares and products for each stratum, in binary order."""
    *shape, size = rotated.shape
    longest, *others = sorted(range(len(shape)), key=lambda axis: -shape[axis])

    def squares(part: Array) -> Array:
        if size == 1:
            return (part * part).sum(longest)[..., None]
        rows = xp.moveaxis(part, longest, -2)
        return rows.mT @ rows

    sums = xp.stack([squares(x) for x in xp.split(rotated, [1], longest)], longest)
    for axis in (x for x in others if shape[x] > 2):
        sums = xp.stack([x.sum(axis) for x in xp.split(sums, [1], axis)], axis)
    return sums.reshape(-1, size, size)


def multiply(matrices: Array, data: Array) -> Array:
    """The data with each stratum's part multiplied by its matrix, in binary order."""
    *shape, size = data.shape
    stratum = xp.zeros((1,) * len(shape), int)
    for axis in (x for x in range(len(shape)) if shape[x] > 1):
        stratum = 2 * stratum + _is_contrast(tuple(shape), axis).astype(int)
    rotated = rotate(data)
    columns = [matrices[..., j][stratum] * rotated[..., j, None] for j in range(size)]
    return unrotate(sum(columns[1:], columns[0]))
