"""The covariance of the observed values, `V = R + sum of Z (K x G) Z'`, from the components.

The values are those of the fitted rows in turn, with the responses varying fastest, and without
any that is missing. Robust errors, prediction and the comparison of models all take `V` from here.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jvarcomp.analyze.formula import Matrices, RandomTerm


class TermCovariance(NamedTuple):
    """A term's sparse `Z` (values, levels * size), its levels' `K` or None, and its `G`."""

    design: Any
    relationship: Any
    component: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        """`Z (K x G) Z'` times a vector (values,)."""
        sums = (self.design.T @ vector).reshape(-1, len(self.component)) @ self.component
        return (
            self.design @ (sums if self.relationship is None else self.relationship @ sums).ravel()
        )


class DataCovariance(NamedTuple):
    """Each term's part, and the sparse `R` (values, values) of the errors."""

    terms: list[TermCovariance]
    errors: Any

    def times(self, vector: np.ndarray) -> np.ndarray:
        """`V` times a vector (values,)."""
        return self.errors @ vector + sum(term.times(vector) for term in self.terms)


def data_covariance(
    matrices: Matrices, model: Any, components: Mapping[str, np.ndarray]
) -> DataCovariance:
    """`V` for the engine's `model` of these matrices. It is linear in the `components`."""
    seen, responses = observed(matrices), matrices.responses.shape[1]
    terms = [
        TermCovariance(term_design(x, responses)[seen], x.relationship, components[x.name])
        for x in matrices.random
    ]
    weights = np.ones(len(matrices.rows)) if model.weights is None else model.weights
    errors = sparse.kron(sparse.diags_array(1 / weights), components["residual"], "csr")
    return DataCovariance(terms, errors[seen][:, seen])


def observed(matrices: Matrices) -> np.ndarray:
    """The places of the observed values among all the rows' responses."""
    return np.flatnonzero(~np.isnan(matrices.responses))


def fixed_design(matrices: Matrices) -> np.ndarray:
    """`X`, (values, coefficients * responses)."""
    return np.kron(matrices.fixed, np.eye(matrices.responses.shape[1]))[observed(matrices)]


def term_design(term: RandomTerm, responses: int) -> Any:
    """`Z`, (rows * responses, levels * slopes * responses). A row with no level is zero."""
    (rows,), slopes = np.nonzero(~term.groups.missing), term.design.shape[1]
    columns = term.groups.codes[rows, None].astype(np.int64) * slopes + np.arange(slopes)
    design = sparse.coo_array(
        (term.design[rows].ravel(), (rows.repeat(slopes), columns.ravel())),
        (len(term.design), len(term.groups.levels) * slopes),
    )
    return sparse.kron(design, sparse.eye_array(responses), "csr")


def groups_by_size(labels: np.ndarray) -> Iterator[np.ndarray]:
    """For each size of group, the members (groups, size) of the groups that have that size."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def diagonal_blocks(matrix: Any, members: np.ndarray) -> np.ndarray:
    """Those (groups, size, size) of a sparse matrix that joins no two of these groups."""
    groups, size = members.shape
    entries = matrix[members.ravel()][:, members.ravel()].tocoo()
    blocks = np.zeros((groups * size, size))
    np.add.at(blocks, (entries.row, entries.col % size), entries.data)
    return blocks.reshape(groups, size, size)


def block_inverse(matrix: Any) -> Any:
    """The inverse of a sparse matrix that falls into small independent blocks."""
    labels, inverse = csgraph.connected_components(matrix, directed=False)[1], 0 * matrix
    for members in groups_by_size(labels):
        blocks = np.linalg.inv(diagonal_blocks(matrix, members))
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        inverse += sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), matrix.shape)
    return inverse
