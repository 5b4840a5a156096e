"""An order of elimination that keeps a sparse Cholesky factor small, and what it will cost.

This is the method of minimum degree, in rounds. Each round takes nodes with few neighbours, no two
of which are neighbours, so that arrays can eliminate them all at once. The nodes that are left
when no round pays form a dense *rest*, for LAPACK.
"""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.mixed.levels import MAX_ENTRIES

# Seconds, on one core, for a factorisation and its selected inverse. Only their ratios matter: for
# a number that is scattered and gathered, for each degree in a round, and for the cube of the rest.
_SCATTERED, _BATCH, _DENSE = 1.5e-8, 1.5e-4, 4.5e-11
# Ordering handles each edge in every round, but its cost is shared by all the steps of a fit.
_EDGE = 2e-9

MAX_PAIRS = 2**27
"""The most pairs of neighbours that the rounds may update. Their addresses take half a gigabyte."""


class Round(NamedTuple):
    """Nodes in order of their `degrees`, with their `neighbours` one node after another."""

    nodes: np.ndarray
    degrees: np.ndarray
    neighbours: np.ndarray


class Ordering(NamedTuple):
    """The `rounds` and the `rest`, for nodes that each stand for `size` unknowns."""

    rounds: list[Round]
    rest: np.ndarray
    size: int

    @property
    def seconds(self) -> float:
        """The predicted time of a factorisation and its selected inverse."""
        dense = _DENSE * float(len(self.rest) * self.size) ** 3
        return dense + sum(_seconds(x.degrees, self.size) for x in self.rounds)

    @property
    def fits(self) -> bool:
        """Whether the rest is within the limit on an array's size."""
        return (len(self.rest) * self.size) ** 2 <= MAX_ENTRIES

    @property
    def memory(self) -> int:
        """The bytes of the factor and its addresses. A rest of blocks is copied for LAPACK."""
        entries = sum(len(x.nodes) + len(x.neighbours) for x in self.rounds)
        entries += len(self.rest) ** 2 * (1 if self.size == 1 else 2)
        return 8 * entries * self.size**2 + 4 * sum(_pairs(x.degrees).sum() for x in self.rounds)


def minimum_degree(graph: Any, size: int) -> Ordering:
    """The ordering for a symmetric boolean CSR array that has all of its diagonal."""
    nodes, rounds, room = np.arange(graph.shape[0], dtype=np.int32), [], MAX_PAIRS
    while len(nodes) > 1:
        degrees = np.diff(graph.indptr) - 1
        # What one node adds to the time of the rest.
        saving = 3 * _DENSE * len(nodes) ** 2 * size**3
        worthwhile = _SCATTERED * size**2 * _pairs(degrees) < saving
        chosen = _independent_set(graph, degrees, worthwhile & (degrees <= _low_degree(degrees)))
        # One node stays, so that the rest is never empty.
        chosen = chosen[np.argsort(degrees[chosen], kind="stable")][: len(nodes) - 1]
        room -= _pairs(degrees[chosen]).sum()
        cost = _seconds(degrees[chosen], size) + _EDGE * graph.nnz
        if room < 0 or cost >= saving * len(chosen):
            break
        others = np.delete(np.arange(len(nodes)), chosen)
        links, taken, nodes = graph[chosen][:, others], nodes[chosen], nodes[others]
        rounds.append(Round(taken, degrees[chosen], nodes[links.indices]))
        # Eliminating a node joins all its neighbours.
        graph = graph[others][:, others] + links.T.tocsr() @ links
    return Ordering(rounds, nodes, size)


def _low_degree(degrees: np.ndarray) -> float:
    """The most neighbours that a round accepts. Fewer would give less fill, but more rounds."""
    return 1.25 * np.quantile(degrees, 0.2) + 1


def _independent_set(graph: Any, degrees: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Allowed nodes of which no two are neighbours, preferring low degrees, by Luby's method."""
    nodes, chosen = np.flatnonzero(allowed), [np.zeros(0, int)]
    # Scrambled ties, since ties in order would free only one end of a chain at a time.
    priority = degrees + np.random.default_rng(0).random(len(degrees))
    graph = graph[nodes][:, nodes]
    while len(nodes):
        own = priority[nodes]
        lowest = own == np.minimum.reduceat(own[graph.indices], graph.indptr[:-1])
        chosen.append(nodes[lowest])
        free = np.flatnonzero(~(graph @ lowest))
        nodes, graph = nodes[free], graph[free][:, free]
    return np.concatenate(chosen)


def _pairs(degrees: np.ndarray) -> np.ndarray:
    return degrees * (degrees.astype(np.int64) + 1) // 2


def _seconds(degrees: np.ndarray, size: int) -> float:
    return _SCATTERED * size**2 * (_pairs(degrees) + 1).sum() + _BATCH * len(np.unique(degrees))
