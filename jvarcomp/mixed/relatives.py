"""The relationship matrix of a term whose levels are related."""

from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, is_traced
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed.levels import PatternError

MAX_RELATED = 12_000
"""The most individuals in a relationship matrix."""

# Matrices come from files with few digits, so roots this far below zero count as rounding.
_ROUNDING = 1e-4
# A larger matrix takes seconds to factorise, so that waits until a model's size has been accepted.
_CHECKED_AT_ONCE = 6000


class Spectrum(NamedTuple):
    """The eigenvalues and vectors of `D K D`, for the `levels` that have records.

    `D` has the roots of their total weights, which are the `lengths`.
    """

    levels: np.ndarray
    lengths: np.ndarray
    roots: np.ndarray
    vectors: np.ndarray

    @property
    def floor(self) -> float:
        """A positive number below all the roots, or zero if the matrix is singular."""
        least = float(self.roots[0] / 2)
        return least if least > 1e-8 * self.roots.mean() else 0.0


class Relatives:
    """A checked relationship `matrix`, which remembers its latest eigendecomposition."""

    def __init__(self, matrix: Any, unchecked: str = "") -> None:
        """`unchecked` is what to call a matrix that has yet to be shown semidefinite."""
        self.matrix, self._unchecked = matrix, unchecked
        self._spectrum: Spectrum | None = None

    @classmethod
    def read(cls, name: str, matrix: Any) -> Self:
        shape, what = np.shape(matrix), f"the relationship of {name}"
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise Refusal(f"{what} must be a square matrix, not of shape {shape}")
        if shape[0] > MAX_RELATED:
            raise PatternError(
                f"{what} has {shape[0]:,} individuals, and the limit is {MAX_RELATED:,}: leave "
                "out those that are not wanted",
                "size",
                terms=(name,),
            )
        if is_traced(matrix):
            return cls(matrix)
        try:
            matrix = np.asarray(matrix, float)
        except (TypeError, ValueError):
            raise Refusal(f"{what} must hold numbers") from None
        _check_entries(what, matrix)
        relatives = cls(matrix, what)
        if len(matrix) <= _CHECKED_AT_ONCE:
            relatives._check()
        return relatives

    @property
    def scale(self) -> Array:
        """The mean of the diagonal."""
        return self.matrix.diagonal().mean()

    def among(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A block of the matrix, in units of its `scale`."""
        self._check()
        return self.matrix[rows[:, None], columns] / self.scale

    def spectrum(self, levels: np.ndarray, lengths: np.ndarray) -> Spectrum:
        """That of these levels, whose total weights have these roots."""
        self._check()
        known = self._spectrum
        if known is None or not all(map(np.array_equal, known, (levels, lengths))):
            from scipy.linalg import eigh

            scaled, self._spectrum = self.matrix[levels[:, None], levels], None
            scaled *= lengths
            scaled *= lengths[:, None]
            # The faster driver needs twice the memory.
            driver = "evd" if len(levels) <= 6000 else "evr"
            roots, vectors = eigh(scaled.T, overwrite_a=True, check_finite=False, driver=driver)
            roots = np.where(roots > 1e-13 * roots[-1], roots, 0)
            known = self._spectrum = Spectrum(levels, lengths, roots, vectors)
        return known

    def _check(self) -> None:
        if self._unchecked:
            _check_semidefinite(self._unchecked, self.matrix)
            self._unchecked = ""


def _check_entries(what: str, matrix: np.ndarray) -> None:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise Refusal(f"{what} is not finite in row {row}, column {column}: fill that in")
    size = abs(matrix.diagonal()).mean()
    for start in range(0, len(matrix), 256):
        own = slice(start, start + 256)
        differs = abs(matrix[own, start:] - matrix[start:, own].T) > 1e-6 * size
        if differs.any():
            row, column = start + np.argwhere(differs)[0]
            raise Refusal(
                f"{what} is not symmetric: row {row}, column {column} differs from its mirror "
                "image. Fill in both triangles alike"
            )


def _check_semidefinite(what: str, matrix: np.ndarray) -> None:
    from scipy.linalg.lapack import dpotrf

    padded = matrix.copy()
    padded.flat[:: len(matrix) + 1] += _ROUNDING * abs(matrix.diagonal()).mean()
    if failed := dpotrf(padded.T, overwrite_a=True, clean=False)[1]:
        raise Refusal(
            f"{what} is zero or not positive semidefinite, as rows 0 to {failed - 1} show: "
            "compute it again with more digits, or set its negative eigenvalues to zero"
        )
