"""The first stage of the elimination, in which `V` is the covariance of the errors alone."""

from typing import Any

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.solvers.elimination.products import Products, Sparsity, summed
from jvarcomp.mixed.solvers.elimination.stages import Covariances, Curvature

# From this many responses, their products with the columns are fewer than their covariances'.
_MANY_RESPONSES = 4


class Errors(Pytree):
    """The rows' own covariance, with which the elimination begins."""

    def forward(self, sparsity: Sparsity, expansion: Array) -> tuple[Products, Array, Array]:
        """The expansion of `D' V^-1 D`, `log|V|` and the traces, from that of the covariance."""
        raise NotImplementedError

    def curvature(
        self,
        sparsity: Sparsity,
        expansion: Array,
        passes: Any,
        matrices: list[Any],
        vectors: list[Any],
    ) -> Curvature:
        """The errors' own sums. `matrices` and `vectors` are those of the backward pass."""
        raise NotImplementedError


class OneResponse(Errors):
    """One response: the cross-products are formed once, and only scaled after that."""

    products: Products = leaf()
    count: Array = leaf()

    def forward(self, sparsity: Sparsity, expansion: Array) -> tuple[Products, Array, Array]:
        variance, shares = expansion[0, 0, 0], expansion[:, 0] / expansion[:1, 0]
        scales = shares / variance
        scaled = (x if x is None else x * scales[(None,) * (x.ndim - 2)] for x in self.products)
        return Products(*scaled), self.count * log(variance), self.count * shares[1:, 0]

    def curvature(
        self,
        sparsity: Sparsity,
        expansion: Array,
        passes: Any,
        matrices: list[Any],
        vectors: list[Any],
    ) -> Curvature:
        # Its second derivatives are multiples of its first, which have already been carried up.
        share, first, last = (
            expansion[1:, 0] / expansion[:1, 0],
            passes.cross[:, 1],
            vectors[-1].shared,
        )
        left = passes.traces[0] - (matrices[-1].shared * first).sum()
        squares = share * product(last.T, product(first, last))
        return Curvature(share * (2 * left - self.count * share), squares)


class SeveralResponses(Errors):
    """Several responses, of which each row has some.

    Attributes:
        columns: (rows, responses, columns), zero where a response is missing.
        seen, totals: for each pattern, the responses that it has and its number of rows.
        pattern: each row's, or None if each row is its own.
        within: (patterns, responses, responses), any further scatter of the data alone.
    """

    columns: Array = leaf()
    seen: Array = leaf()
    totals: Array = leaf()
    pattern: Any = leaf()
    within: Any = leaf()

    def forward(self, sparsity: Sparsity, expansion: Array) -> tuple[Products, Array, Array]:
        inverses, logs = stacked.invert_definite(expansion[:1], self.seen)
        weighted, flat = self._weigh(inverses, self.columns), expansion.reshape(len(expansion), -1)
        _, size, columns = weighted.shape
        if size < _MANY_RESPONSES or sparsity.nested or sparsity.crossed:
            products = sparsity.pool(
                sparsity.gram(weighted, Covariances([expansion], [1]).expansion(weighted))
            )
        else:
            pairs = summed(weighted[:, None], weighted[:, None]).transpose((1, 0, 2, 3))
            products = Products(None, product(flat[None], pairs.reshape(columns, -1, columns)))
        if self.within is not None:
            squares = (flat * self._scatter(inverses).sum(0).reshape(1, -1)).sum(1)
            last = np.arange(len(products.shared)) == len(products.shared) - 1
            added = xp.where((last[:, None] & last[None])[:, None], squares[None, :, None], 0)
            products = Products(products.nested, products.shared + added)
        pooled = (inverses * self.totals[:, None, None]).sum(0).reshape(1, -1)
        return products, (self.totals * logs).sum(), (flat[1:] * pooled).sum(1)

    def curvature(
        self,
        sparsity: Sparsity,
        expansion: Array,
        passes: Any,
        matrices: list[Any],
        vectors: list[Any],
    ) -> Curvature:
        inverses, _ = stacked.invert_definite(expansion[:1], self.seen)
        weighted = self._weigh(inverses, self.columns)
        explained = product(sparsity.times_matrix(weighted, matrices[0]), weighted.mT)
        if self.pattern is not None:
            explained = pool(explained, self.pattern, len(self.seen))
        traces = _paired(
            expansion[1:], inverses, inverses * self.totals[:, None, None] - 2 * explained
        )
        moved = Covariances([expansion], [1]).along(sparsity.times_vectors(weighted, vectors[0]))
        moved = moved.reshape(*moved.shape[:2], -1)
        squares = summed(moved, self._weigh(inverses, moved))
        if self.within is not None:
            data = vectors[0].shared[-1]
            added = _paired(expansion[1:], inverses, self._scatter(inverses))[:, None, :, None]
            squares = squares + (added * xp.outer(data, data)[None, :, None]).reshape(squares.shape)
        return Curvature(traces, squares)

    def _weigh(self, inverses: Array, rows: Array) -> Array:
        own = (
            inverses if self.pattern is None or len(inverses) == 1 else pick(inverses, self.pattern)
        )
        return product(own, rows)

    def _scatter(self, inverses: Array) -> Array:
        return product(product(inverses, self.within), inverses)


def _paired(directions: Array, left: Array, right: Array) -> Array:
    """The sum over two stacks of symmetric matrices of `tr(E_i left E_j right)`."""
    flat = directions.reshape(len(directions), -1)
    pairs = summed(left[:, None], right[:, None]).swapaxes(1, 2).reshape(flat.shape[1], -1)
    return product(product(flat, pairs), flat.T)
