"""The flat of a given dimension that is closest to some points, in a given metric."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import stop_gradient, xp
from jvarcomp.linalg import (
    decompose,
    diagonal,
    dual_basis,
    gram,
    matmul,
    solve,
    total,
    trace,
    whiten,
)


class Flat(NamedTuple):
    """A flat through `centre`. Every basis here is orthonormal in the metric.

    Attributes:
        factor: the Cholesky factor of the metric.
        deviations: the whitened points about the centre.
        along, across: columns that span the flat, and columns that span the errors it leaves.
        normals: rows that vanish on the flat; `normals @ across` is the identity.
        valid: whether no other flat is as close.
    """

    centre: Array
    factor: Array
    deviations: Array
    along: Array
    across: Array
    normals: Array
    valid: Array

    def distances(self) -> Array:
        """The whitened points' coordinates across the flat.

        Their squares sum to the smallest roots, and stay accurate when the others are huge.
        """
        return matmul(self.deviations, self.normals.T)

    def misfit_scatter(self) -> Array:
        """The sums of squares and products of the whitened points' residuals."""
        return matmul(self.across, gram(self.distances()), self.across.T)

    def is_exact(self) -> Array:
        """Whether the distances are no more than rounding error."""
        sizes = matmul(abs(self.deviations) + abs(self.centre)[None], abs(self.normals).T)
        floor = (4 * xp.finfo(sizes.dtype).eps) ** 2 * total(diagonal(gram(sizes)))
        return total(diagonal(gram(self.distances()))) <= floor

    def slopes(self) -> Array:
        """The flat as a graph: the last coordinates' slopes on the first."""
        dimension, relations = self.along.shape[1], len(self.normals)
        if relations <= dimension:
            return -solve(self.normals[:, dimension:], self.normals[:, :dimension])
        return solve(self.along[:dimension].T, self.along[dimension:].T).T

    def intercepts(self, slopes: Array) -> Array:
        first, last = xp.split(self.centre, [self.along.shape[1]])
        return last - matmul(slopes, first[:, None])[:, 0]

    def positions(self, points: Array) -> Array:
        """The first coordinates of the points' projections on the flat."""
        dimension = self.along.shape[1]
        distances = matmul(points - self.centre[None], self.normals.T)
        return points[:, :dimension] - matmul(distances, self.across[:dimension].T)


def closest_flat(centre: Array, deviations: Array, factor: Array, dimension: int) -> Flat:
    """The flat that minimises squared distances in the metric `factor factor'`."""
    if dimension == len(factor):
        return Flat(centre, factor, deviations, factor, factor[:, :0], factor[:0], xp.array(True))
    scatter, eps = gram(deviations), xp.finfo(factor.dtype).eps
    # The flat does not depend on the metric's scale, so choose one that suits the solver.
    unit = stop_gradient(np.sqrt(eps) * total(diagonal(scatter) / diagonal(factor) ** 2))
    roots, basis, *_ = decompose(scatter / unit, factor).clustered(
        np.arange(len(factor)) < dimension
    )
    valid = roots[dimension - 1] - roots[dimension] > 16 * len(factor) * eps * roots[0]
    normals = dual_basis(basis, factor)[dimension:]
    return Flat(
        centre, factor, deviations, basis[:, :dimension], basis[:, dimension:], normals, valid
    )


def metric_trace(matrix: Array, factor: Array) -> Array:
    """The trace in the metric `factor factor'`."""
    return trace(whiten(factor, matrix))
