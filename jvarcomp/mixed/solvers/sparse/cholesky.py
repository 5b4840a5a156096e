"""The factorisation `C = L D L'` of a sparse matrix of square blocks, and its selected inverse.

Nodes are numbered in their order of elimination. The lower triangle of `C`, then its factor, and
then its inverse on the factor's pattern all occupy one array of blocks, (entries, size, size).
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.linalg import stacked
from jvarcomp.mixed.solvers.sparse.ordering import Ordering

# The numbers in one batch of cliques, which then stays in cache.
_BATCH_ENTRIES = 2**17


class Batch(NamedTuple):
    """Nodes of one round and one degree.

    Attributes:
        columns: the entries below their diagonal.
        cliques: (nodes, pairs), the entries that join their neighbours.
    """

    nodes: slice
    columns: slice
    cliques: np.ndarray


class Pattern:
    """Where the blocks are: the rounds' diagonal, their columns, and then the rest by columns.

    Attributes:
        places: each node's number in the order of elimination.
        first_dense, dense_start: the first node of the rest, and its first entry.
        rounds: the nodes of each round, and its batches.
        pointers, neighbours: the rounds' columns, in compressed sparse form.
    """

    def __init__(self, ordering: Ordering, widest: int) -> None:
        """`widest` is the most nodes in any clique that will be added or gathered."""
        order = np.concatenate([*(x.nodes for x in ordering.rounds), ordering.rest])
        self.size, self.nodes, self.dense = ordering.size, len(order), len(ordering.rest)
        self.places = np.argsort(order).astype(np.int32)
        self.first_dense = self.nodes - self.dense
        none = np.zeros(0, np.int32)
        degrees = np.concatenate([none, *(x.degrees for x in ordering.rounds)])
        neighbours = self.places[np.concatenate([none, *(x.neighbours for x in ordering.rounds)])]
        columns = np.repeat(np.arange(self.first_dense, dtype=np.int64), degrees)
        self._keys = np.sort(columns * self.nodes + neighbours)
        self.neighbours = (self._keys % self.nodes).astype(np.int32)
        self.pointers = np.append(0, np.cumsum(degrees)).astype(np.int32)
        self.dense_start = self.first_dense + len(neighbours)
        self._index_triangles(max(widest, degrees.max(initial=0)))
        ends = np.cumsum([0, *(len(x.nodes) for x in ordering.rounds)])
        self.rounds = [
            (slice(start, end), self._batches(start, degrees[start:end]))
            for start, end in itertools.pairwise(ends)
        ]

    def zeros(self) -> np.ndarray:
        """The blocks of a zero matrix."""
        return np.zeros((self.dense_start + self.dense**2, self.size, self.size))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The places of these blocks, which are on the diagonal or below it."""
        first = self.first_dense
        found = self.dense_start + (columns - first).astype(np.int64) * self.dense + (rows - first)
        in_rounds = columns < first
        rows, columns = rows[in_rounds], columns[in_rounds].astype(np.int64)
        below = first + np.searchsorted(self._keys, columns * self.nodes + rows)
        found[in_rounds] = np.where(rows == columns, columns, below)
        return found.astype(np.int32)

    def cliques(self, nodes: np.ndarray) -> np.ndarray:
        """(cliques, pairs), the entries that join the nodes in each ascending row of `nodes`."""
        rows, columns = np.tril_indices(nodes.shape[1])
        return self.entries(nodes[:, rows], nodes[:, columns])

    def add(self, blocks: np.ndarray, cliques: np.ndarray, matrices: np.ndarray) -> None:
        """Add a symmetric matrix, (nodes * size,) * 2, to each of the cliques."""
        area = self.size**2
        rows, columns = (x[: cliques.shape[1] * area] for x in self._lower)
        places = cliques if area == 1 else cliques[..., None] * area + np.arange(area)
        values = matrices.reshape(len(matrices), -1).take(rows * matrices.shape[1] + columns, 1)
        np.add.at(blocks.reshape(-1), places.reshape(-1), values.reshape(-1))

    def gather(self, blocks: np.ndarray, cliques: np.ndarray) -> np.ndarray:
        """The symmetric matrix of each of the cliques."""
        width = int((2 * cliques.shape[1]) ** 0.5) * self.size
        triangles = blocks.take(cliques, 0).reshape(len(cliques), -1)
        return triangles.take(self._positions[:width, :width], 1)

    def pieces(self, count: int, width: int) -> list[slice]:
        """So many cliques of `width` nodes, in batches."""
        step = max(1, _BATCH_ENTRIES // (max(width, 1) * self.size) ** 2)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _index_triangles(self, widest: int) -> None:
        """The maps between a matrix and its lower blocks. A narrower one uses their beginnings."""
        within = np.indices((self.size, self.size))
        self._lower = rows, columns = [
            (nodes[:, None, None] * self.size + own).reshape(-1)
            for nodes, own in zip(np.tril_indices(widest), within[:, None], strict=True)
        ]
        self._positions = np.empty((widest * self.size,) * 2, np.intp)
        lower = np.flatnonzero(rows >= columns)
        self._positions[rows[lower], columns[lower]] = lower
        self._positions[columns[lower], rows[lower]] = lower

    def _batches(self, first: int, degrees: np.ndarray) -> list[Batch]:
        batches = []
        for degree, start, count in zip(*np.unique(degrees, True, False, True), strict=True):
            for piece in self.pieces(count, degree):
                low, high = first + start + piece.start, first + start + piece.stop
                begin, end = self.pointers[[low, high]]
                cliques = self.cliques(self.neighbours[begin:end].reshape(high - low, degree))
                columns = slice(self.first_dense + begin, self.first_dense + end)
                batches.append(Batch(slice(low, high), columns, cliques))
        return batches


class Factor:
    """`L` and the inverse of `D`, in the place of the matrix's `blocks`.

    Attributes:
        log_det: that of the matrix, or NaN if it is not definite.
    """

    def __init__(self, pattern: Pattern, blocks: np.ndarray) -> None:
        from scipy.linalg.lapack import dpotrf

        self._pattern, self._blocks, self.log_det = pattern, blocks, 0.0
        for nodes, batches in pattern.rounds:
            blocks[nodes], log_dets = stacked.invert_definite(blocks[nodes])
            self.log_det += log_dets.sum()
            for batch in batches:
                column = self._columns(batch)
                multipliers = stacked.product(column, blocks[batch.nodes])
                pattern.add(blocks, batch.cliques, stacked.product(-multipliers, column.mT))
                column[...] = multipliers
        width = pattern.dense * pattern.size
        rest = self._rest().reshape(width, width).T
        self._root, failed = dpotrf(rest, lower=True, overwrite_a=True, clean=False)
        self.log_det += np.nan if failed else 2 * np.log(self._root.diagonal()).sum()
        self._multipliers = [self._sparse_columns(nodes) for nodes, _ in pattern.rounds]

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """`C^-1 sides`, in the place of `sides`, (nodes * size, columns)."""
        from scipy.linalg.lapack import dpotrs

        size, steps = self._pattern.size, []
        for (nodes, _), multipliers in zip(self._pattern.rounds, self._multipliers, strict=True):
            own, later = sides[nodes.start * size : nodes.stop * size], sides[nodes.stop * size :]
            later -= multipliers.T @ own
            by_node = own.reshape(-1, size, sides.shape[1])
            own[...] = stacked.product(self._blocks[nodes], by_node).reshape(own.shape)
            steps.append((own, multipliers, later))
        rest = sides[self._pattern.first_dense * size :]
        rest[...] = dpotrs(self._root, rest, lower=True)[0]
        for own, multipliers, later in reversed(steps):
            own -= multipliers @ later
        return sides

    def selected_inverse(self) -> np.ndarray:
        """The blocks of `C^-1` on the pattern, by Takahashi's recurrence. It uses up the factor."""
        from scipy.linalg.lapack import dpotri

        pattern, blocks, rest = self._pattern, self._blocks, self._rest()
        inverse = dpotri(self._root, lower=True, overwrite_c=True)[0]
        del self._root, self._multipliers
        if not np.may_share_memory(inverse, rest):
            rest[...] = inverse.T.reshape(rest.shape)
        for _, batches in reversed(pattern.rounds):
            for batch in batches:
                column = self._columns(batch)
                found = pattern.gather(blocks, batch.cliques) @ column
                blocks[batch.nodes] += column.mT @ found
                column[...] = -found
        return blocks

    def _columns(self, batch: Batch) -> np.ndarray:
        """A view of each node's blocks below the diagonal, (nodes, degree * size, size)."""
        return self._blocks[batch.columns].reshape(len(batch.cliques), -1, self._pattern.size)

    def _rest(self) -> np.ndarray:
        """A view of the dense rest, transposed: (nodes, size, nodes, size)."""
        count, size = self._pattern.dense, self._pattern.size
        blocks = self._blocks[self._pattern.dense_start :]
        return blocks.reshape(count, count, size, size).transpose(0, 3, 1, 2)

    def _sparse_columns(self, nodes: slice) -> Any:
        """A round's columns of `L`, transposed: (its unknowns, the later unknowns)."""
        pattern = self._pattern
        pointers = pattern.pointers[nodes.start : nodes.stop + 1]
        own = slice(pointers[0], pointers[-1])
        places = pattern.neighbours[own] - np.int32(nodes.stop), pointers - pointers[0]
        values = self._blocks[pattern.first_dense :][own].mT
        return by_rows(values, *places, pattern.nodes - nodes.stop)


def by_rows(blocks: np.ndarray, columns: np.ndarray, pointers: np.ndarray, count: int) -> Any:
    """A CSR array, from compressed rows of square blocks in `count` columns of blocks."""
    from scipy import sparse

    size = blocks.shape[1]
    shape = (len(pointers) - 1) * size, count * size
    if size == 1:
        return sparse.csr_array((blocks.reshape(-1), columns, pointers), shape)
    return sparse.bsr_array((blocks, columns, pointers), shape).tocsr()
