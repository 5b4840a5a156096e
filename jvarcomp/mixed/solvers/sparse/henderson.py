"""Henderson's equations at one value of the components, solved. docs/methods.md has the symbols.

Each term's covariance is `G = Lambda Lambda'`, and its effects are `Lambda` times standardised
ones, whose covariance is `A`. With `T` whitening the errors and `W = T Z Lambda`, the equations'
matrix is `C = W'W + A^-1`, which stays definite where `G` is singular.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import product
from jvarcomp.mixed.solvers.sparse import steps
from jvarcomp.mixed.solvers.sparse.cholesky import Factor, by_rows
from jvarcomp.mixed.solvers.sparse.equations import Cliques, Equations

LEAST_VARIANCE = 1e-9
"""The equations invert a level's error variance, so zero is taken as this, in standard units."""

# A zero eigenvalue of `G` is carried as this, which is too small to change any sum with the others.
# The entries of `C^-1` that it multiplies keep all their digits, so dividing by it gives the
# exact score at zero, as a dual number would.
_INFINITESIMAL = 1e-40
# An eigenvalue that is negative by more than this share of the largest is not rounding error.
_ROUNDING = 1e-5
# The right-hand sides that are solved at once.
_COLUMNS = 64


class Data(NamedTuple):
    """The rows in standard units, each times the root of its weight.

    Attributes:
        designs: each term's, (rows, slopes).
        columns: (rows, responses, coefficients + 1), the fixed design and then the values.
        kinds: (rows,), a code that rows share if their errors have the same covariance.
        seen: (kinds, responses), which values each kind has.
        levels: (kinds,), each kind's own variance among the errors', or None if they share it.
    """

    designs: list[np.ndarray]
    columns: np.ndarray
    kinds: np.ndarray
    seen: np.ndarray
    levels: Any

    def errors(self, covs: Sequence[np.ndarray]) -> np.ndarray:
        """The errors' component, with no level's own variance below `LEAST_VARIANCE`."""
        if self.levels is None:
            return covs[-1]
        return np.diag(np.maximum(covs[-1].diagonal(), LEAST_VARIANCE))

    def error_blocks(self, matrices: np.ndarray) -> np.ndarray:
        """(..., kinds, responses, responses), from matrices of the errors' component."""
        if self.levels is None:
            return np.repeat(matrices[..., None, :, :], len(self.seen), -3)
        return matrices[..., self.levels, self.levels][..., None, None]


class Henderson:
    """The equations, with each of the data's `columns` as a right-hand side.

    Attributes:
        roots: each term's `Lambda`, whose columns are orthogonal.
        solutions: (unknowns, columns), the standardised effects that each column predicts.
        residuals: (rows, responses, columns), what those leave of the whitened columns.
        products: (columns, columns), the columns' products in the metric `V^-1`.
        log_det: that of `V`.
    """

    def __init__(self, equations: Equations, data: Data, covs: Sequence[np.ndarray]) -> None:
        self._equations, self._data, pattern = equations, data, equations.pattern
        self.roots = [_root(x) for x in covs[:-1]]
        both = data.seen[:, :, None] & data.seen[:, None]
        errors = np.where(both, data.error_blocks(data.errors(covs)), np.eye(pattern.size)[None])
        roots, inverses = stacked.factorise(errors)
        self._whitening = np.where(both, inverses, 0)[data.kinds]
        self._loadings = self._sorted_loadings()

        blocks, rows = equations.without_rows(), equations.rows
        for piece in pattern.pieces(*rows.nodes.shape):
            own = self._loadings[piece]
            pattern.add(blocks, rows.entries[piece], product(own, own.mT))
        self._factor = Factor(pattern, blocks)
        steps.count_one()
        error_log_dets = 2 * np.log(stacked.diagonals(roots)).sum(1)
        self.log_det = self._factor.log_det + equations.log_det + error_log_dets[data.kinds].sum()
        self.solutions, self.residuals = self._solve(data.columns)
        # As penalised sums of squares, in which nothing cancels.
        flat = self.residuals.reshape(-1, data.columns.shape[2])
        penalised = equations.precision @ self.solutions.reshape(pattern.nodes, -1)
        self.products = flat.T @ flat + self.solutions.T @ penalised.reshape(self.solutions.shape)

    def products_of(self, columns: np.ndarray) -> np.ndarray:
        """The `products` of other columns, (rows, responses, count), solved a few at a time."""
        count = columns.shape[2]
        flat, products = columns.reshape(-1, count), np.empty((count, count))
        for start in range(0, count, _COLUMNS):
            piece = slice(start, start + _COLUMNS)
            weighted = product(self._whitening.mT, self._solve(columns[..., piece])[1])
            products[start:, piece] = flat[:, start:].T @ weighted.reshape(len(flat), -1)
        return np.tril(products) + np.tril(products, -1).T

    def weighted(self) -> np.ndarray:
        """`V^-1` times the data's columns, (rows, responses, columns)."""
        return product(self._whitening.mT, self.residuals)

    def gradients(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The gradients of `log det V`: in each term's covariance, and in each row's errors'.

        Nothing can be solved afterwards, as the selected inverse takes the factor's place.
        """
        pattern, rows, whitening = self._equations.pattern, self._equations.rows, self._whitening
        inverse, gains = self._factor.selected_inverse(), np.empty_like(self._loadings)
        for piece in pattern.pieces(*rows.nodes.shape):
            gains[piece] = pattern.gather(inverse, rows.entries[piece]) @ self._loadings[piece]
        left = np.eye(pattern.size)[None] - self._loadings.mT @ gains
        gains = _unsorted(product(gains, whitening), rows)
        gradients, start = [], 0
        for design, root in zip(self._data.designs, self.roots, strict=True):
            own, start = gains[:, start : start + len(root)], start + len(root)
            # The gradient times `Lambda` is the sum over rows of `Z' T' W C^-1`.
            sums = np.tensordot(design, own, (0, 0)).swapaxes(1, 2).reshape(root.shape)
            gradients.append(sums / (root * root).sum(0) @ root.T)
        return gradients, product(product(whitening.mT, left), whitening)

    def effect_covariances(self, covariance: np.ndarray) -> list[np.ndarray]:
        """Those of each level's prediction error, if the coefficients have this `covariance`.

        Nothing can be solved afterwards.
        """
        pattern, inverse, found = self._equations.pattern, self._factor.selected_inverse(), []
        by_node = self.solutions.reshape(pattern.nodes, pattern.size, -1)
        for index, root in enumerate(self.roots):
            levels = self._equations.levels(index)
            fixed = by_node[levels.nodes].reshape(len(levels.nodes), len(root), -1)[..., :-1]
            own = pattern.gather(inverse, levels.entries) + np.dot(fixed, covariance) @ fixed.mT
            found.append(root @ _unsorted(_unsorted(own, levels).mT, levels) @ root.T)
        return found

    def _solve(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `solutions` and `residuals` of any columns."""
        flat = product(self._whitening, columns).reshape(-1, columns.shape[2])
        solutions = self._factor.solve(self._design.T @ flat)
        flat -= self._design @ solutions
        return solutions, flat.reshape(columns.shape)

    def _sorted_loadings(self) -> np.ndarray:
        """(rows, unknowns of a row, responses): each row of `W'`, in its nodes' order."""
        order, size = self._equations.rows.order, self._equations.responses
        parts = [
            (design @ root.reshape(design.shape[1], -1)).reshape(len(design), size, -1)
            for design, root in zip(self._data.designs, self.roots, strict=True)
        ]
        by_node = product(self._whitening, np.concatenate(parts, 2)).mT.reshape(order.size, -1)
        return by_node.take(_flat(order), 0).reshape(len(order), -1, size)

    @functools.cached_property
    def _design(self) -> Any:
        """`W`, as a sparse array."""
        nodes, pattern = self._equations.rows.nodes, self._equations.pattern
        blocks = self._loadings.reshape(nodes.size, pattern.size, pattern.size).mT
        pointers = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=np.int32)
        return by_rows(blocks, nodes.reshape(-1), pointers, pattern.nodes)


def _root(cov: np.ndarray) -> np.ndarray:
    """`Lambda`, or NaN for a matrix that is not semidefinite."""
    if not np.isfinite(cov).all():
        return cov * np.nan
    values, vectors = np.linalg.eigh(cov)
    if values[0] < -_ROUNDING * values[-1]:
        return cov * np.nan
    return vectors * np.sqrt(np.maximum(values, _INFINITESIMAL))


def _flat(order: np.ndarray) -> np.ndarray:
    """An order within each row, as one of all the rows' entries."""
    return (order + np.arange(0, order.size, order.shape[1])[:, None]).reshape(-1)


def _unsorted(values: np.ndarray, cliques: Cliques) -> np.ndarray:
    """(sets, unknowns, columns), with each set's nodes back in the order in which it gave them."""
    by_node = values.reshape(cliques.order.size, -1)
    restored = np.empty_like(by_node)
    restored[_flat(cliques.order)] = by_node
    return restored.reshape(values.shape)
