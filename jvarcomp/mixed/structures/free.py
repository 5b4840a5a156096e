"""Unstructured covariance matrices."""

from dataclasses import dataclass

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.domains import Covariance, Domain
from jvarcomp.linalg import block_diagonal
from jvarcomp.mixed.structures.base import Chart, Parameters, Structure
from jvarcomp.mixed.structures.domains import BlockDiagonal
from jvarcomp.optimise.surface import directions, triangle


@dataclass(frozen=True)
class Free(Structure):
    """Any semidefinite matrix (size, size), for each of some independent `groups`."""

    size: int
    groups: int = 1

    @property
    def dimension(self) -> int:
        return self.groups * self.size

    @property
    def blocks(self) -> tuple[int, int]:
        return self.groups, self.size

    @property
    def is_free(self) -> bool:
        return self.groups == 1

    @property
    def variances(self) -> np.ndarray:
        return np.tile(np.equal(*triangle(self.size)), self.groups)

    @property
    def domain(self) -> Domain:
        one = Covariance(self.size)
        return one if self.is_free else BlockDiagonal(one, self.size, self.groups)

    def matrix(self, parameters: Parameters) -> Array:
        return parameters.blocks[0] if self.is_free else block_diagonal(*parameters.blocks)

    def parameters(self, matrix: Array) -> Parameters:
        places = np.arange(self.dimension).reshape(self.groups, self.size)
        blocks = matrix[None] if self.is_free else matrix[places[:, :, None], places[:, None]]
        return Parameters(blocks, np.zeros(0, matrix.dtype))

    def chart(self, parameters: Parameters, bases: Array) -> Chart:
        if self.is_free:
            return Chart(directions(bases[0]))
        each = xp.stack([directions(basis) for basis in bases])
        own = np.eye(self.groups, dtype=bases.dtype)
        places = (own[:, :, None] * own[:, None])[:, None, :, None, :, None]
        spread = places * each[:, :, None, :, None, :]
        return Chart(spread.reshape(-1, self.dimension, self.dimension))

    def scaling(self, parameters: Parameters) -> Array:
        return parameters.blocks[:, *triangle(self.size)].reshape(-1)
