"""A mixed model's likelihood around its maximum, from which its tests and intervals follow.

All of it runs on NumPy, for one response or for a batch of them on one design.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.core.contract import Fit
from jvarcomp.mixed import Mixed, MixedStats
from jvarcomp.mixed.inference.balance import Balance


class Block(NamedTuple):
    """One component's `places` among the coordinates, and the entries that each of them moves."""

    places: slice
    directions: np.ndarray

    def matrix(self, coordinates: np.ndarray) -> np.ndarray:
        """The symmetric matrices that have these coordinates (..., places)."""
        basis = _symmetric_basis(math.isqrt(2 * len(self.directions)))
        return np.tensordot(coordinates @ self.directions, basis, 1)

    def coordinates(self, matrix: np.ndarray) -> np.ndarray:
        """The inverse of `matrix`."""
        return matrix[..., *np.tril_indices(matrix.shape[-1])] @ np.linalg.inv(self.directions)


class Maximum:
    """A `Mixed`, its statistics and its fit. For a batch, the last two have a leading axis.

    The variances and covariances are the `model.entries`, in the well-conditioned coordinates
    of `expansion`.
    """

    def __init__(
        self, model: Mixed, stats: MixedStats, fit: Fit, balance: Balance | None = None
    ) -> None:
        self.model, self.stats, self.fit = model, stats, fit
        self.balance = balance or Balance(model, stats.observed)

    def refit(self, model: Mixed) -> Fit:
        """Another model's fit to the same values."""
        return self.map(model.fit, self.stats)

    def moved(self, components: dict[str, Any]) -> "Maximum":
        """The likelihood around other components, as if the fit had those."""
        fit = self.fit._replace(params=self.fit.params._replace(components=components))
        return Maximum(self.model, self.stats, fit, self.balance)

    @property
    def restricted(self) -> "Maximum":
        """The maximum of the restricted likelihood."""
        # Were it to keep itself, a batch's arrays would wait for the garbage collector.
        return self if self.model.method == "reml" else self._twin

    @functools.cached_property
    def _twin(self) -> "Maximum":
        model = self.model.replace(method="reml")
        return Maximum(model, self.stats, self.refit(model), self.balance)

    @functools.cached_property
    def expansion(self) -> Any:
        """The coefficients' covariance and the likelihood, with their derivatives."""
        expand = functools.partial(self.model.expand, whiten=True, inflation=self.has_inflation)
        return self.map(expand, self.fit.params, self.stats)

    @property
    def has_inflation(self) -> bool:
        """Whether Kenward and Roger's second derivatives are few enough to compute."""
        size = len(self.model.entries) * math.prod(self.model.space().coefficients.shape)
        return self.model.method == "reml" and size <= 4000

    @property
    def blocks(self) -> list[Block]:
        """The coordinates of each of the model's `names`."""
        names = [name for name, _, _ in self.model.entries]
        ends = [*map(names.index, self.model.names), len(names)]
        places = itertools.starmap(slice, itertools.pairwise(ends))
        return [Block(x, self.expansion.directions[..., x, x]) for x in places]

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        """The estimates (..., entries)."""
        components = self.fit.params.components
        entries = np.stack([components[x][..., i, j] for x, i, j in self.model.entries], -1)
        return np.linalg.solve(self.expansion.directions.mT, entries[..., None])[..., 0]

    @functools.cached_property
    def expected_covariance(self) -> np.ndarray:
        """That of the estimates, from the expected information, as if there were no boundary."""
        held = {term.name for term in self.model.terms if term.rank == 0}
        free = np.diag([float(name not in held) for name, _, _ in self.model.entries])
        return _inverse(free @ self.expansion.expected @ free)

    @property
    def uncertainty(self) -> Any:
        return self.coordinates, self.expected_covariance, self.observed_covariance

    @property
    def owners(self) -> np.ndarray:
        return np.array([self.model.names.index(name) for name, _, _ in self.model.entries])

    @functools.cached_property
    def step(self) -> np.ndarray:
        """A step of Fisher scoring that ignores the boundary.

        In a balanced design it leads to the analysis of variance's estimates.
        """
        return np.einsum("...ij,...j->...i", self.expected_covariance, self.expansion.score)

    @functools.cached_property
    def observed_covariance(self) -> np.ndarray:
        """That of the estimates, from the observed information, with each rank held as it is."""
        information = np.array(self.expansion.observed)
        tangent = np.zeros_like(information)
        for index, (own, _) in enumerate(self.blocks):
            basis = _symmetric_basis(size := math.isqrt(2 * (own.stop - own.start)))
            matrix = np.tensordot(self.coordinates[..., own], basis, 1)
            slope = np.tensordot(self.expansion.score[..., own] / basis.sum((1, 2)), basis, 1)
            values, vectors = np.linalg.eigh(matrix)
            live = (np.arange(size, 0, -1) <= self.fit.rank[..., index, None]) & (values > 0)
            null = (vectors * ~live[..., None, :]) @ vectors.mT
            inverse = (vectors / np.where(live, values, np.inf)[..., None, :]) @ vectors.mT
            moved = basis - null[..., None, :, :] @ basis @ null[..., None, :, :]
            tangent[..., own, own] = moved[..., *np.tril_indices(size)]
            # Matrices of one rank lie on a curved surface, across which the likelihood slopes.
            bend = np.einsum("...ij,ajk->...aik", null @ slope @ null, basis)
            information[..., own, own] -= 2 * np.einsum(
                "...aik,...kl,bli->...ab", bend, inverse, basis
            )
        return tangent.mT @ _inverse(tangent @ information @ tangent.mT) @ tangent

    def map(self, function: Any, *arguments: Any) -> Any:
        with on_numpy():
            return (vmap(function) if np.ndim(self.fit.loglik) else function)(*arguments)


@functools.cache
def _symmetric_basis(size: int) -> np.ndarray:
    rows, columns = np.tril_indices(size)
    basis, index = np.zeros((len(rows), size, size)), np.arange(len(rows))
    basis[index, rows, columns] = basis[index, columns, rows] = 1
    return basis


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A generalised inverse over the positive eigenvalues, whatever the units."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scale = scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix * scale))
    return scale * ((vectors / np.where(values > 1e-12, values, np.inf)[..., None, :]) @ vectors.mT)
