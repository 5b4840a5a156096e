"""A pedigree to the additive relationships of its individuals."""

import graphlib
from collections.abc import Sequence

import numpy as np

from .errors import InputError, quote

_PIECE = 256


def additive_relationships(names: Sequence[str], parents: np.ndarray) -> np.ndarray:
    """Twice the kinships, so one plus the inbreeding on the diagonal.

    `parents` is (individuals, 2), with their row numbers, or -1 for one that is unknown.
    """
    matrix, halves = np.zeros((len(names), len(names))), (parents >= 0) / 2
    for generation in _generations(names, parents):
        for start in range(0, len(generation), _PIECE):
            own = np.array(generation[start : start + _PIECE])
            (sire, dam), (first, second) = parents[own].T, halves[own].T
            # With anyone no younger, an individual has the mean of its parents' relationships.
            rows = first[:, None] * matrix[sire] + second[:, None] * matrix[dam]
            rows[:, own] = first * rows[:, sire] + second * rows[:, dam]
            rows[np.arange(len(own)), own] = 1 + 2 * first * second * matrix[sire, dam]
            matrix[own], matrix[:, own] = rows, rows.T
    return matrix


def _generations(names: Sequence[str], parents: np.ndarray) -> list[tuple[int, ...]]:
    """Sets of individuals whose parents are all in the earlier sets."""
    order = graphlib.TopologicalSorter(
        {child: [x for x in pair if x >= 0] for child, pair in enumerate(parents.tolist())}
    )
    try:
        order.prepare()
    except graphlib.CycleError as error:
        loop = [quote(names[x]) for x in error.args[1]]
        path = " > ".join(loop if len(loop) < 10 else [*loop[:5], "...", *loop[-3:]])
        raise InputError(
            f"The pedigree has a loop: {loop[0]} is its own ancestor ({path}, from parent to "
            "child). Correct one of these parents."
        ) from None
    generations = []
    while order.is_active():
        generations.append(order.get_ready())
        order.done(*generations[-1])
    return generations
