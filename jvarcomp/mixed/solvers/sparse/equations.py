"""Which of the random effects meet in Henderson's equations. No data or variance enters here.

A *node* is one slope of one level of one term, and has an unknown for each response. Two nodes meet
if a row has both, or if the inverse of a pedigree joins their levels.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.mixed.levels import number
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.mixed.solvers.sparse.cholesky import Pattern
from jvarcomp.mixed.solvers.sparse.ordering import minimum_degree
from jvarcomp.mixed.terms import Term


@dataclasses.dataclass(frozen=True)
class Levels:
    """Each row's level of a term, their `count`, their pedigree or None, and the term's slopes."""

    codes: np.ndarray
    count: int
    pedigree: Pedigree | None
    slopes: int

    @classmethod
    def of(cls, term: Term, pruned: bool) -> "Levels":
        """If `pruned`, a pedigree keeps only the individuals with rows, and their ancestors."""
        if term.relationship is None:
            codes = number(term.levels)
            return cls(codes, int(codes.max()) + 1, None, term.slopes)
        pedigree, codes = term.relationship, term.levels
        if pruned:
            pedigree, codes = pedigree.pruned(codes)
        return cls(codes, len(pedigree), pedigree, term.slopes)

    def sums(self, design: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`Z' values`, (levels, slopes, columns), for (rows, slopes) and (rows, columns)."""
        from scipy import sparse

        places = self.codes[:, None] * self.slopes + np.arange(self.slopes)
        pointers = np.arange(0, design.size + 1, self.slopes)
        shape = self.count * self.slopes, len(design)
        transposed = sparse.csc_array((design.reshape(-1), places.reshape(-1), pointers), shape)
        return (transposed @ values).reshape(self.count, self.slopes, -1)

    def related(self, values: np.ndarray) -> np.ndarray:
        """`A values`, for an array whose first axis is the levels."""
        if self.pedigree is None:
            return values
        return (self.pedigree @ values.reshape(self.count, -1)).reshape(values.shape)

    def precision(self) -> Any:
        """The inverse of `A`, as a sparse array."""
        from scipy import sparse

        return sparse.eye_array(self.count) if self.pedigree is None else self.pedigree.inverse()

    def links(self) -> Any:
        """A sparse array that is nonzero where the levels' nodes meet, with no rows at all."""
        from scipy import sparse

        return sparse.kron(abs(self.precision()), np.ones((self.slopes, self.slopes)), "csr")


class Cliques(NamedTuple):
    """Sets of nodes that all meet, such as a row's.

    Attributes:
        nodes: (sets, width), their places in the elimination, ascending.
        order: (sets, width), where each of those was in the set as it was given.
        entries: (sets, pairs), the blocks that join them.
    """

    nodes: np.ndarray
    order: np.ndarray
    entries: np.ndarray


class Equations:
    """The pattern of the equations of these `terms`, for so many `responses`.

    It finds the `ordering` at once, so that its cost is known before any room is taken.
    """

    def __init__(self, terms: Sequence[Levels], responses: int) -> None:
        from scipy import sparse

        self.terms, self.responses = terms, responses
        self._starts = np.cumsum([0, *(x.count * x.slopes for x in terms)])
        nodes = self._row_nodes()
        pointers = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        entries = np.ones(nodes.size, bool), nodes.reshape(-1), pointers
        rows = sparse.csr_array(entries, (len(nodes), self._starts[-1]))
        links = sparse.block_diag([x.links() for x in terms], "csr").astype(bool)
        self.ordering = minimum_degree(links + rows.T.tocsr() @ rows, responses)

    @functools.cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.ordering, sum(x.slopes for x in self.terms))

    @functools.cached_property
    def rows(self) -> Cliques:
        """Each row's nodes: every term's slopes in turn."""
        return self._cliques(self._row_nodes())

    def levels(self, index: int) -> Cliques:
        """The nodes of each level of a term."""
        nodes = np.arange(self._starts[index], self._starts[index + 1])
        return self._cliques(nodes.reshape(-1, self.terms[index].slopes))

    @functools.cached_property
    def precision(self) -> Any:
        """The inverse covariance of the nodes' standardised effects, in the nodes' order."""
        from scipy import sparse

        blocks = [sparse.kron(x.precision(), sparse.eye_array(x.slopes), "coo") for x in self.terms]
        matrix, places = sparse.block_diag(blocks, "coo"), self.pattern.places
        return sparse.csr_array((matrix.data, (places[matrix.row], places[matrix.col])))

    @functools.cached_property
    def log_det(self) -> float:
        """That of the covariance of all the standardised effects."""
        related = [(x.slopes, x.pedigree) for x in self.terms if x.pedigree is not None]
        return self.responses * sum(n * np.log(x.mendelian_variances).sum() for n, x in related)

    def without_rows(self) -> np.ndarray:
        """The blocks of the equations before any row is added: the `precision`."""
        entries, values = self._lower_precision
        blocks = self.pattern.zeros()
        blocks[entries] = values[:, None, None] * np.eye(self.responses)[None]
        return blocks

    @functools.cached_property
    def _lower_precision(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy import sparse

        lower = sparse.tril(self.precision)
        return self.pattern.entries(lower.row, lower.col), lower.data

    def _row_nodes(self) -> np.ndarray:
        own = [
            start + x.codes[:, None] * x.slopes + np.arange(x.slopes)
            for start, x in zip(self._starts, self.terms, strict=False)
        ]
        return np.hstack(own, dtype=np.int32)

    def _cliques(self, nodes: np.ndarray) -> Cliques:
        pattern = self.pattern
        order = np.argsort(pattern.places[nodes], 1)
        nodes = np.take_along_axis(pattern.places[nodes], order, 1)
        entries = [pattern.cliques(nodes[piece]) for piece in pattern.pieces(*nodes.shape)]
        return Cliques(nodes, order, np.concatenate(entries))
