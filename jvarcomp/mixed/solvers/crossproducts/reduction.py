"""A design and its responses, reduced to a few rows and a small matrix.

An orthogonal change of rows makes the leading term's covariance diagonal: its level sums do that,
and for relatives one eigendecomposition after them. The other terms' levels and the fixed effects
are then the `columns` of a narrow dense matrix. All here broadcasts over leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, segment_sum, uses_numpy, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import cholesky, diagonal, solve_lower

# A fixed effect is not estimable if the observed rows leave it less than this share of its
# sum of squares, given those before it.
_ALIASED = 1e-6
# Residuals below this share of the largest value may be mostly rounding error.
_ROUNDING = 1e-11


class DesignProducts(NamedTuple):
    """What the likelihood needs of the design, for one set of weights.

    Attributes:
        roots: (levels,), the eigenvalues of the leading term's covariance at a unit of variance.
        between: (columns, levels), the columns along its eigenvectors.
        within: (columns, columns), the products of what those leave.
        rows: the number of observed values.
        log_weight: the sum of the logarithms of their weights.
    """

    roots: Array
    between: Array
    within: Array
    rows: Array
    log_weight: Array


class DataProducts(NamedTuple):
    """The same of a response, taken about its least-squares fit and in a standard unit.

    Attributes:
        between: (levels,).
        within: (columns + 1,), its products with the columns and then with itself.
        origin: the least-squares coefficients of the orthonormal fixed columns.
        unit: the size of the residuals. It is NaN if there are none, or if the observed rows
            leave a fixed effect open.
    """

    between: Array
    within: Array
    origin: Array
    unit: Array


class Columns(Pytree):
    """A design whose rows are multiplied by the square `roots` of their weights.

    Attributes:
        codes, leading: (rows,), each row's level of the leading term, and that term's column.
        dense: (columns, rows), the other terms' columns, and then so many orthonormal `fixed` ones.
        eigenvalues, eigenvectors: those of the leading term's level sums if it is related, or None.
    """

    levels: int
    fixed: int
    codes: Array = leaf()
    roots: Array = leaf()
    leading: Array = leaf()
    dense: Array = leaf()
    eigenvalues: Any = leaf(default=None)
    eigenvectors: Any = leaf(default=None)

    def design_products(self, weights: Array) -> DesignProducts:
        """Those for these relative `weights` (rows,), which are zero where a value is missing."""
        sizes, is_seen = self._sizes(weights), weights > 0
        weighted = self.dense * weights[..., None, :]
        between = self._level_sums(weighted) / _safe_root(sizes)[..., None, :]
        within = weighted @ self.dense.T - between @ between.mT
        logs = xp.log(xp.where(is_seen, weights * self.roots**2, 1)).sum(-1)
        if self.eigenvectors is not None:
            sizes, between = self.eigenvalues, between @ self.eigenvectors
        return DesignProducts(sizes, between, within, is_seen.sum(-1).astype(logs.dtype), logs)

    def data_products(self, values: Array, weights: Any) -> DataProducts:
        """Those of finite `values` (rows,), with these relative `weights` or None."""
        basis, values = self.dense[-self.fixed :], values * self.roots
        if weights is None:
            weights, origin = np.ones(len(self.codes), values.dtype), values @ basis.T
        else:
            weighted = basis * weights[..., None, :]
            gram = weighted @ basis.T
            inverse, pivots = inverse_factor(gram)
            origin = (inverse.mT @ (inverse @ (weighted @ values[..., None])))[..., 0]
            is_estimable = pivots**2 > _ALIASED * weights.mean(-1, keepdims=True)
            origin = xp.where(is_estimable, origin, np.nan)
        residuals, spreads = values - origin @ basis, weights**0.5
        unit = abs(residuals * spreads).sum(-1) / (weights > 0).sum(-1)
        unit = xp.where(unit > _ROUNDING * abs(values * spreads).max(-1), unit, np.nan)
        residuals = residuals / unit[..., None]

        lengths = _safe_root(self._sizes(weights))
        between = self._level_sums(residuals * weights) / lengths
        # Subtracting the levels' means from the values themselves cancels fewer digits.
        left = residuals - (between / lengths)[..., self.codes] * self.leading
        weighted = left * weights
        within = [weighted @ self.dense.T, xp.vecdot(weighted, left)[..., None]]
        if self.eigenvectors is not None:
            between = between @ self.eigenvectors
        return DataProducts(between, xp.concatenate(within, -1), origin, unit)

    def _sizes(self, weights: Array) -> Array:
        """The weighted sum of squares of the leading term's column in each level."""
        return self._level_sums(self.leading * weights)

    def _level_sums(self, values: Array) -> Array:
        """The products (..., levels) of `values` (..., rows) with the leading term's columns."""
        sums = segment_sum(xp.moveaxis(values * self.leading, -1, 0), self.codes, self.levels)
        return xp.moveaxis(sums, 0, -1)


def inverse_factor(matrices: Array) -> tuple[Array, Array]:
    """The inverses of the matrices' Cholesky factors, and the diagonals of those factors."""
    if matrices.ndim == 2:
        factor = cholesky(matrices)
        return solve_lower(factor, np.eye(len(factor), dtype=factor.dtype)), diagonal(factor)
    factor = xp.linalg.cholesky(matrices)
    pivots = xp.diagonal(factor, 0, -2, -1)
    if not uses_numpy():
        return xp.linalg.inv(factor), pivots
    # For a stack of small matrices, a row at a time is several times as fast as LAPACK.
    inverse, multiples = np.zeros_like(factor), factor / -pivots[..., None]
    for i in range(factor.shape[-1]):
        inverse[..., i, i] = 1 / pivots[..., i]
        inverse[..., i : i + 1, :i] = multiples[..., i : i + 1, :i] @ inverse[..., :i, :i]
    return inverse, pivots


def _safe_root(sizes: Array) -> Array:
    """The roots of the levels' sizes, as divisors: a level with no values gets 1."""
    return xp.where(sizes > 0, sizes, 1) ** 0.5
