"""The arrays that describe a mixed model, and orthonormal columns that stand for them."""

from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, put, scan, stop_gradient, xp
from jvarcomp.core.pytree import Pytree, derived, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pool, product
from jvarcomp.mixed.solvers.elimination.patterns import Patterns
from jvarcomp.mixed.solvers.elimination.plan import Plan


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

    @classmethod
    def in_turn(cls, matrix: Array, roots: Array) -> "Basis":
        """The same by Gram and Schmidt's method, which skips a column that adds nothing.

        It keeps exact zeros, so responses in different units never mix.
        """
        scaled, count = stop_gradient(matrix * roots).T, matrix.shape[1]
        floor = 6 * float(np.finfo(scaled.dtype).eps) ** 0.75

        def add(vectors: Array, item: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            index, column = item
            length, parts = (column @ column) ** 0.5, 0
            for _ in range(2):
                along = product(vectors, column[:, None])
                column, parts = column - product(along.T, vectors)[0], parts + along[:, 0]
            left = (column @ column) ** 0.5
            kept = left > floor * length
            vectors = put(vectors, index, xp.where(kept, column / left, 0))
            return vectors, (put(parts, index, xp.where(kept, left, 1)), kept)

        _, (parts, kept) = scan(add, xp.zeros_like(scaled), (np.arange(count), scaled))
        forward = xp.where(kept[None], parts.T, np.eye(count, dtype=scaled.dtype))
        back = xp.linalg.inv(forward)
        return cls(product(matrix, back), forward, back, kept)


def columns(fixed: Array, responses: int) -> tuple[Array, Any, np.ndarray]:
    """The `fixed`, `kinds` and `free` of `Columns`, for a design with two axes or three."""
    rows, count = len(fixed), fixed.shape[-1]
    if not count:  # A column that is held at zero keeps every array from being empty.
        return np.ones((rows, 1)), None, np.zeros(responses, bool)
    if fixed.ndim == 2:
        return fixed, None, np.ones(count * responses, bool)
    kinds = np.arange(rows * responses).reshape(rows, responses)
    return fixed.reshape(-1, count), kinds, np.ones(count, bool)


class Columns(Pytree):
    """All of a mixed model that its fit depends on. If rows are pooled, a cell stands for a row.

    Attributes:
        fixed: (rows, columns) for every response alike; or with `kinds`, (kinds, coefficients).
        slopes: each term's (rows, slopes), or None for an intercept.
        bounds: the greatest rank of each term's covariance, and then of the errors'.
        free: which coefficients are estimated. The others are zero.
        restricted: those of them that are integrated out. They come first.
        shape: the matrix of which the errors' covariance is a multiple, or None if it is free.
        kinds: (rows, responses), each value's row of `fixed`.
        orthonormal: whether the restricted likelihood is the density of orthonormal contrasts,
            and not lme4's.
        latent: how many of the first coefficients stand for missing values.
        floor: with one term of one row a level, a multiple of its covariance that every row has
            besides what its slope gives. It is counted with the errors, which may then vanish.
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
    kinds: Any = leaf(default=None)
    orthonormal: bool = False
    latent: int = 0
    floor: Any = leaf(default=None)

    _options = frozenset({"bounds", "restricted"})

    @derived
    def bases(self) -> tuple[Any, ...]:
        """That of `fixed`, and then each term's.

        A term's vectors have a mean square of one. Unless the designs are traced this is done in
        float64, so that an offset in a covariate costs float32 data nothing.
        """
        fixed, counts = xp.asarray(self.fixed), self.patterns.count
        roots = np.ones((len(fixed if self.kinds is None else self.kinds), 1), fixed.dtype)
        for weights in (self.weights, counts):
            roots = roots if weights is None else xp.asarray(weights, fixed.dtype)[:, None] ** 0.5
        scaled, ones = roots / self.patterns.rows**0.5, np.ones(roots.shape, fixed.dtype)
        if self.kinds is None:
            first = Basis.of(fixed, roots)
        else:
            seen, sizes = self.patterns.observed, xp.broadcast_to(roots**2, self.kinds.shape)
            sizes = sizes if seen is None else xp.where(self.patterns.select(seen), sizes, 0)
            sizes = pool(sizes.reshape(-1, 1), self.kinds.reshape(-1), len(fixed))
            first = Basis.in_turn(xp.where(self.free[None], fixed, 0), sizes**0.5)
            first = first._replace(independent=first.independent | ~self.free)
        return (
            first,
            *(
                Basis.of(ones if x is None else xp.asarray(x, fixed.dtype), scaled)
                for x in self.slopes
            ),
        )
