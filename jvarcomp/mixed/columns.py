"""The arrays that describe a mixed model, and orthonormal columns that stand for them."""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.core.arrays import Array, stop_gradient, xp
from jvarcomp.core.pytree import Pytree, derived, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import product
from jvarcomp.mixed.patterns import Patterns
from jvarcomp.mixed.plan import Plan


class Basis(NamedTuple):
    """`vectors = matrix @ back` are orthonormal under some weights, and `forward` undoes `back`.

    `independent` says of each column whether it adds to those before it.
    """

    vectors: Array
    forward: Array
    back: Array
    independent: Array

    @classmethod
    def of(cls, matrix: Array, roots: Array) -> "Basis":
        """Any such maps would serve, so they carry no derivative."""
        scaled, (rows, columns) = stop_gradient(matrix * roots), matrix.shape
        lengths = (scaled * scaled).sum(0) ** 0.5
        if columns == 1:
            return cls(matrix / lengths[None], lengths[None], 1 / lengths[None], lengths > 0)
        if rows < columns:
            scaled = xp.concatenate([scaled, np.zeros((columns - rows, columns), scaled.dtype)])
        forward = xp.linalg.qr(scaled, mode="r")
        pivots = stacked.diagonals(forward[None])[0]
        forward = xp.where(pivots[:, None] < 0, -forward, forward)
        # A column closer than this to those before it, for its length, keeps few digits.
        floor, back = float(np.finfo(scaled.dtype).eps) ** 0.75 * lengths, xp.linalg.inv(forward)
        return cls(product(matrix, back), forward, back, abs(pivots) > floor)


class Columns(Pytree):
    """All of a mixed model that its fit depends on. If rows are pooled, a cell stands for a row.

    Attributes:
        fixed: (rows, columns) for every response alike, or (rows, responses, coefficients)
            with orthonormal columns.
        slopes: each term's (rows, slopes), or None for an intercept.
        bounds: the greatest rank of each term's covariance, and then of the errors'.
        free: which coefficients are estimated. The others are zero.
        restricted: those of them that are integrated out. They come first.
        shape: the matrix of which the errors' covariance is a multiple, or None if it is free.
    """

    responses: int
    plan: Plan = leaf()
    patterns: Patterns = leaf()
    fixed: Array = leaf()
    slopes: tuple[Any, ...] = leaf()
    weights: Any = leaf()
    bounds: Array = leaf()
    free: Array = leaf()
    restricted: Array = leaf()
    shape: Any = leaf(default=None)

    _options = frozenset({"bounds", "restricted"})

    @derived
    def bases(self) -> tuple[Any, ...]:
        """That of `fixed`, or None if it needs none, and then each term's.

        A term's vectors have a mean square of one. Unless the designs are traced this is done in
        float64, so that an offset in a covariate costs float32 data nothing.
        """
        fixed, counts = xp.asarray(self.fixed), self.patterns.count
        roots = np.ones((len(fixed), 1), fixed.dtype)
        for weights in (self.weights, counts):
            roots = roots if weights is None else xp.asarray(weights, fixed.dtype)[:, None] ** 0.5
        scaled, ones = roots / self.patterns.rows**0.5, np.ones(roots.shape, fixed.dtype)
        return (
            Basis.of(fixed, roots) if fixed.ndim == 2 else None,
            *(
                Basis.of(ones if x is None else xp.asarray(x, fixed.dtype), scaled)
                for x in self.slopes
            ),
        )
