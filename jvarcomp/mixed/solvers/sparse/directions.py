"""Products with the changes `V_i` in the data's covariance, none of which is ever formed."""

from collections.abc import Iterator, Sequence

import numpy as np

from jvarcomp.linalg.stacked import pool, product
from jvarcomp.mixed.solvers.sparse.equations import Levels
from jvarcomp.mixed.solvers.sparse.henderson import Data


class Directions:
    """Each component's `directions`, applied to `weighted`: `V^-1 D` for the data's columns `D`."""

    def __init__(
        self,
        terms: Sequence[Levels],
        data: Data,
        directions: Sequence[np.ndarray],
        weighted: np.ndarray,
    ) -> None:
        self._terms, self._data, self._weighted = terms, data, weighted
        self._of_terms, self._of_errors = directions[:-1], data.error_blocks(directions[-1])
        # For each term `Z' V^-1 D` and `A` times that, each (levels, effects, columns).
        flat, columns = weighted.reshape(len(weighted), -1), weighted.shape[2]
        self._sums = [
            term.sums(design, flat).reshape(term.count, -1, columns)
            for term, design in zip(terms, data.designs, strict=True)
        ]
        self._related = [term.related(x) for term, x in zip(terms, self._sums, strict=True)]

    def forms(self) -> np.ndarray:
        """(directions, columns, columns), `D' V^-1 V_i V^-1 D`."""
        columns = self._weighted.shape[2]
        errors = np.zeros((len(self._of_errors), columns, columns))
        for rows, moving, blocks in self._kinds():
            own = self._weighted[rows]
            errors[moving] += _forms(blocks, own, own)
        return np.concatenate([*map(_forms, self._of_terms, self._sums, self._related), errors])

    def variates(self, combinations: np.ndarray) -> np.ndarray:
        """The working variates `V_i V^-1 D combinations`, (rows, responses, directions * count)."""
        (rows, responses, _), count = self._weighted.shape, combinations.shape[1]
        ends = np.cumsum([*map(len, self._of_terms), len(self._of_errors)])
        variates = np.zeros((rows, responses, ends[-1], count))
        *parts, errors = np.split(variates, ends[:-1], 2)
        for index, (term, part) in enumerate(zip(self._terms, parts, strict=True)):
            effects = _moved(self._of_terms[index], self._related[index], combinations)[term.codes]
            effects = effects.reshape(rows, term.slopes, -1)
            part[...] = product(self._data.designs[index][:, None], effects).reshape(part.shape)
        for own, moving, blocks in self._kinds():
            moved = _moved(blocks, self._weighted[own], combinations)
            errors[own[:, None], :, moving] = moved.swapaxes(1, 2)
        return variates.reshape(rows, responses, -1)

    def traces(self, of_terms: Sequence[np.ndarray], of_rows: np.ndarray) -> np.ndarray:
        """(directions,), `tr(V^-1 V_i)`, from the gradients of `log det V`."""
        of_kinds = pool(of_rows, self._data.kinds, len(self._data.seen))
        errors = np.tensordot(self._of_errors, of_kinds, 3)
        return np.concatenate([*map(np.tensordot, self._of_terms, of_terms), errors])

    def _kinds(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The rows of each kind, which of the errors' directions move them, and by what blocks."""
        kinds = self._data.kinds
        members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        for rows, blocks in zip(members, self._of_errors.swapaxes(0, 1), strict=True):
            moving = np.flatnonzero(blocks.any((1, 2)))
            yield rows, moving, blocks[moving]


def _forms(along: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each direction, the sum of `left' direction right` over the first axis of those two."""
    products = left.reshape(len(left), -1).T @ right.reshape(len(right), -1)
    return np.tensordot(along, products.reshape(left.shape[1:] * 2), ((1, 2), (0, 2)))


def _moved(along: np.ndarray, values: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    """`direction values combinations`, (levels or rows, size, directions, combinations)."""
    combined = np.tensordot(values, combinations, 1)
    return np.tensordot(combined, along, (1, 2)).transpose(0, 3, 2, 1)
