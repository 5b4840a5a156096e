"""The covariance of a mixed model's estimated components, with and without their boundary."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.linalg import block_diagonal
from jvarcomp.linalg.stacked import diagonals, eigenpairs, product
from jvarcomp.mixed.structures import Structure
from jvarcomp.optimise.surface import symmetric_units, triangle


class Uncertainty(NamedTuple):
    """In the `k` coordinates of an `Expansion`.

    Attributes:
        coordinates: (k,), the change that adds each component to itself. For a free matrix these
            are its own coordinates.
        expected: (k, k), from the expected information, as if there were no boundary.
        observed: (k, k), from the observed information, with what is on the boundary held there.
    """

    coordinates: Array
    expected: Array
    observed: Array


def uncertainty(
    structures: Sequence[Structure],
    bounds: Array,
    covs: Sequence[Array],
    ranks: Array,
    expansion: Any,
) -> Uncertainty:
    """That of these components, which have these `ranks` within their `bounds`."""
    parts, rows, columns = [], slice(0), slice(0)
    for index, (structure, cov) in enumerate(zip(structures, covs, strict=True)):
        rows = slice(rows.stop, rows.stop + structure.count)
        columns = slice(columns.stop, columns.stop + len(triangle(len(cov))[0]))
        if structure.is_free:
            directions, entries = expansion.directions[rows, columns], cov[triangle(len(cov))]
            own = xp.linalg.solve(directions.T, entries[:, None])[:, 0]
            parts.append((own, *_rank_face(own, expansion.score[rows], ranks[index], len(cov))))
        else:
            parts.append(_limit_face(structure, cov))
    coordinates, tangents, bends = zip(*parts, strict=True)
    tangent = block_diagonal(*tangents)
    observed = product(product(tangent, expansion.observed - block_diagonal(*bends)), tangent.T)
    owners = np.repeat(np.arange(len(covs)), [x.count for x in structures])
    is_live = xp.asarray(bounds)[owners] > 0
    return Uncertainty(
        xp.concatenate(coordinates),
        generalised_inverse(xp.where(is_live[:, None] & is_live[None], expansion.expected, 0)),
        product(product(tangent.T, generalised_inverse(observed)), tangent),
    )


def generalised_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix over its positive eigenvalues, whatever the units."""
    if not len(matrix):
        return matrix
    diagonal = diagonals(matrix[None])[0]
    scale = xp.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scale = scale[:, None] * scale[None]
    scaled = matrix * scale
    values, vectors = (x[0] for x in eigenpairs(xp.where(xp.isfinite(scaled), scaled, 0)[None]))
    least = float(np.finfo(matrix.dtype).eps) ** 0.77
    return scale * product(vectors / xp.where(values > least, values, np.inf)[None], vectors.T)


def _rank_face(coordinates: Array, score: Array, rank: Array, size: int) -> tuple[Array, Array]:
    """The projection on matrices of this rank, and what their bend takes from the information."""
    basis = symmetric_units(size, coordinates.dtype)
    matrix = (coordinates[:, None, None] * basis).sum(0)
    gradient = ((score / basis.sum((1, 2)))[:, None, None] * basis).sum(0)
    values, vectors = (x[0] for x in eigenpairs(matrix[None]))
    is_live = (np.arange(size, dtype=np.int32) < rank) & (values > 0)
    null = product(xp.where(is_live[None], 0, vectors), vectors.T)[None]
    inverse = product(vectors / xp.where(is_live, values, np.inf)[None], vectors.T)[None]
    tangent = (basis - product(product(null, basis), null))[:, *triangle(size)]
    # Matrices of one rank lie on a curved surface, across which the likelihood slopes.
    outward = product(product(null, gradient[None]), null)
    bend = product(product(outward, basis), inverse).reshape(len(basis), -1)
    return tangent, 2 * product(bend, basis.reshape(len(basis), -1).T)


def _limit_face(structure: Structure, cov: Array) -> tuple[Array, Array, Array]:
    """A structure's `scaling`, the projection that holds parameters at a limit, and no bend."""
    parameters, identity = structure.parameters(cov), np.eye(structure.count, dtype=cov.dtype)
    count, size = structure.blocks
    lower, upper = structure.limits.T.astype(cov.dtype)
    margins = xp.minimum(parameters.correlations - lower, upper - parameters.correlations)
    is_positive = parameters.blocks[:, 0, 0] > 0
    moving = [
        is_positive[np.repeat(np.arange(count), size * (size + 1) // 2)],
        margins > float(np.finfo(cov.dtype).eps) ** 0.7,
    ]
    tangent = xp.where(xp.concatenate(moving)[None], identity, 0)
    return structure.scaling(parameters), tangent, 0 * identity
