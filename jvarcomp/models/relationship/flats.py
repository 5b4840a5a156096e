"""The flat of a given dimension that is closest to some points, in a given metric."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.linalg import (
    decompose,
    diagonal,
    dual_basis,
    gram,
    matmul,
    solve_lower,
    total,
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
        floor = (4 * jnp.finfo(sizes.dtype).eps) ** 2 * total(diagonal(gram(sizes)))
        return total(diagonal(gram(self.distances()))) <= floor

    def slopes(self) -> Array:
        """The flat as a graph: the last coordinates' slopes on the first."""
        dimension, relations = self.along.shape[1], len(self.normals)
        if relations <= dimension:
            return -_solve(self.normals[:, dimension:], self.normals[:, :dimension])
        return _solve(self.along[:dimension].T, self.along[dimension:].T).T

    def intercepts(self, slopes: Array) -> Array:
        first, last = jnp.split(self.centre, [self.along.shape[1]])
        return last - matmul(slopes, first[:, None])[:, 0]

    def positions(self, points: Array) -> Array:
        """The first coordinates of the points' projections on the flat."""
        dimension = self.along.shape[1]
        distances = matmul(points - self.centre[None], self.normals.T)
        return points[:, :dimension] - matmul(distances, self.across[:dimension].T)


def closest_flat(centre: Array, deviations: Array, factor: Array, dimension: int) -> Flat:
    """The flat that minimises squared distances in the metric `factor factor'`."""
    if dimension == len(factor):
        return Flat(centre, factor, deviations, factor, factor[:, :0], factor[:0], jnp.array(True))
    scatter, eps = gram(deviations), jnp.finfo(factor.dtype).eps
    # The flat does not depend on the metric's scale, so choose one that suits the solver.
    unit = lax.stop_gradient(np.sqrt(eps) * total(diagonal(scatter) / diagonal(factor) ** 2))
    roots, basis, *_ = decompose(scatter / unit, factor)
    valid = roots[dimension - 1] - roots[dimension] > 16 * len(factor) * eps * roots[0]
    normals = dual_basis(basis, factor)[dimension:]
    return Flat(
        centre, factor, deviations, basis[:, :dimension], basis[:, dimension:], normals, valid
    )


def trace(matrix: Array, factor: Array) -> Array:
    """The trace in the metric `factor factor'`."""
    return total(diagonal(solve_lower(factor, solve_lower(factor, matrix).T)))


def _solve(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right`, without a call to LAPACK for each of a batch of the smallest."""
    if len(matrix) < 2:
        return right / matrix.reshape(-1, 1) if len(matrix) else right
    if len(matrix) > 2:
        return jnp.linalg.solve(matrix, right)
    (a, b), (c, d) = matrix
    return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (a * d - b * c)
