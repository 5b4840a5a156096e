"""The covariance of the observed values, `V = R + sum of Z (K x G) Z'`, from the components.

The values are those of the fitted rows in turn, with the responses varying fastest, and without
any that is missing. Robust errors, prediction and the comparison of models all take `V` from here.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jvarcomp.analyze.formula import Matrices, RandomTerm


class TermCovariance(NamedTuple):
    """A term's sparse `Z` (values, levels * size), its levels' `K` or None, and its `G`."""

    design: Any
    relationship: Any
    component: np.ndarray

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """`Z (K x G) Z'` times `vectors` (values, k)."""
        size, count = len(self.component), vectors.shape[1]
        sums = self.component @ (self.design.T @ vectors).reshape(-1, size, count)
        if self.relationship is not None:
            sums = self.relationship @ sums.reshape(len(sums), -1)
        return self.design @ sums.reshape(-1, count)


class DataCovariance(NamedTuple):
    """Each term's part, and the sparse `R` (values, values) of the errors."""

    terms: list[TermCovariance]
    errors: Any


def data_covariance(
    matrices: Matrices, model: Any, components: Mapping[str, np.ndarray]
) -> DataCovariance:
    """`V` for the engine's `model` of these matrices, at these `components`."""
    seen, responses = observed(matrices), model.responses
    terms = [
        TermCovariance(term_design(x, responses)[seen], x.relationship, components[x.name])
        for x in matrices.random
    ]
    return DataCovariance(terms, error_covariance(model, components["residual"])[seen][:, seen])


def error_covariance(model: Any, component: np.ndarray) -> Any:
    """The sparse `R` of all the rows' responses, observed or not."""
    rows, residual = len(model.fixed), model.residual
    weights = np.ones(rows) if model.weights is None else model.weights
    if residual is None:
        return sparse.kron(sparse.diags_array(1 / weights), component, "csr")
    if residual.structure == "known":
        return sparse.diags_array(residual.positions / weights, format="csr")
    subjects = residual.subjects if residual.is_correlated else np.arange(rows)
    members = sparse.csr_array((np.ones(rows), (np.arange(rows), subjects)))
    one, other = (members @ members.T).nonzero()
    if residual.structure == "exp":
        first = 2 * residual.arms[one]
        variance, gaps = (
            component[first, first],
            residual.positions[one] - residual.positions[other],
        )
        values = variance * (component[first, first + 1] / variance) ** (abs(gaps) / residual.lag)
    else:
        places = residual.arms * len(residual.labels) + residual.visits
        values = component[places[one], places[other]]
    return sparse.csr_array((values / np.sqrt(weights[one] * weights[other]), (one, other)))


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


def independent_blocks(matrix: Any) -> np.ndarray:
    """For each row of a sparse square matrix, a label that it shares with those it is linked to."""
    from scipy.sparse import csgraph  # It is slow to import, and few reports need it.

    return csgraph.connected_components(matrix, directed=False)[1]


def block_inverse(matrix: Any) -> Any:
    """The inverse of a sparse matrix that falls into small independent blocks."""
    labels, inverse = independent_blocks(matrix), 0 * matrix
    for members in groups_by_size(labels):
        blocks = np.linalg.inv(diagonal_blocks(matrix, members))
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        inverse += sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), matrix.shape)
    return inverse
