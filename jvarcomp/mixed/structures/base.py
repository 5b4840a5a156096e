"""What the search and the inference ask of a covariance structure."""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array
from jvarcomp.core.domains import Domain


class Parameters(NamedTuple):
    """Semidefinite `blocks` (count, size, size), and `correlations` between the `limits`.

    Their *coordinates* are the blocks' lower triangles, and then the correlations.
    """

    blocks: Array
    correlations: Array


class Chart(NamedTuple):
    """A matrix near some parameters, as a combination of `directions` (e, dimension, dimension).

    `first` (k, e) and `second` (k, k, e) are the derivatives of the multiples in the `k`
    coordinates. Both are None if the multiples are the coordinates themselves.
    """

    directions: Array
    first: Any = None
    second: Any = None


class Structure:
    """A set of covariance matrices, and a map to them from `Parameters`. It is hashable."""

    @property
    def dimension(self) -> int:
        """The order of its matrices."""
        raise NotImplementedError

    @property
    def blocks(self) -> tuple[int, int]:
        """The number of the parameters' blocks, and the order of each."""
        raise NotImplementedError

    @property
    def limits(self) -> np.ndarray:
        """(correlations, 2), the least and the greatest value of each."""
        return np.zeros((0, 2))

    @property
    def count(self) -> int:
        """The number of coordinates."""
        count, size = self.blocks
        return count * size * (size + 1) // 2 + len(self.limits)

    @property
    def is_free(self) -> bool:
        """Whether its one block is the matrix, so that it is the same set in any basis."""
        return False

    @property
    def variances(self) -> np.ndarray:
        """For each direction of its charts, whether it is semidefinite."""
        raise NotImplementedError

    @property
    def domain(self) -> Domain:
        """The same set, for `space()`."""
        raise NotImplementedError

    def matrix(self, parameters: Parameters) -> Array:
        """(dimension, dimension)."""
        raise NotImplementedError

    def parameters(self, matrix: Array) -> Parameters:
        """The inverse of `matrix`. Any other semidefinite matrix gives parameters near it."""
        raise NotImplementedError

    def chart(self, parameters: Parameters, bases: Array) -> Chart:
        """In the coordinates of the correlations, and of each `X` in `blocks + bases X bases'`."""
        raise NotImplementedError

    def scaling(self, parameters: Parameters) -> Array:
        """(count,), the change in the coordinates that adds the matrix to itself."""
        raise NotImplementedError
