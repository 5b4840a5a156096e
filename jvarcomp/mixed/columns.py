"""The arrays that describe a mixed model, and orthonormal columns that stand for them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, put, scan, stop_gradient, xp
from jvarcomp.core.compilation import compiled
from jvarcomp.core.pytree import Pytree, derived, leaf
from jvarcomp.linalg import square_root, stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.patterns import Patterns
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.sampling import keys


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


class Columns(Pytree):
    """A mixed model's columns. If rows are pooled, a cell stands for a row.

    Attributes:
        counts, codes: each term's number of levels, and each row's level.
        fixed: (rows, columns) for every response alike; or with `kinds`, (kinds, coefficients).
        slopes: each term's (rows, slopes), or None for an intercept.
        free: which coefficients are estimated. The others are zero.
        kinds: (rows, responses), each value's row of `fixed`.
    """

    responses: int
    counts: tuple[int, ...]
    codes: tuple[Any, ...] = leaf()
    patterns: Patterns = leaf()
    fixed: Array = leaf()
    slopes: tuple[Any, ...] = leaf()
    weights: Any = leaf()
    free: Array = leaf()
    kinds: Any = leaf(default=None)

    @classmethod
    def of(
        cls,
        fixed: Array,
        codes: Sequence[np.ndarray],
        slopes: Sequence[Any],
        responses: int,
        weights: Any = None,
        observed: Any = None,
    ) -> Self:
        """With no rows pooled. `fixed` has two axes or three, and `codes` have no gaps."""
        rows, count, kinds = len(fixed), fixed.shape[-1], None
        if not count:  # A column that is held at zero keeps every array from being empty.
            fixed, free = np.ones((rows, 1)), np.zeros(responses, bool)
        elif fixed.ndim == 2:
            free = np.ones(count * responses, bool)
        else:
            fixed, free = fixed.reshape(-1, count), np.ones(count, bool)
            kinds = np.arange(rows * responses).reshape(rows, responses)
        counts, patterns = (
            tuple(int(x.max()) + 1 for x in codes),
            Patterns.of(rows, responses, observed),
        )
        return cls(
            responses, counts, tuple(codes), patterns, fixed, tuple(slopes), weights, free, kinds
        )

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

    @compiled
    def draw(self, key: Array, centre: Array, covs: Sequence[Array], related: Any = None) -> Array:
        """Data (rows, responses), observed or not. `related` has each term's, or None."""
        dtype, size = centre.dtype, self.responses
        shapes = list(zip((*self.counts, self.patterns.rows), map(len, covs), strict=True))
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        noise = keys.normal(key, (ends[-1],), dtype)
        # A term's effects are drawn for its orthonormal slopes, which no offset makes collinear.
        bases = [Basis._make(xp.asarray(x, dtype) for x in y) for y in self.bases[1:]]
        turns = [kron(x.forward, np.eye(size, dtype=dtype)) for x in bases]
        covs = [*(product(product(x, y), x.T) for x, y in zip(turns, covs, strict=False)), covs[-1]]
        *effects, errors = (
            product(noise[start:end].reshape(shape), _root(cov).T)
            for start, end, shape, cov in zip(ends, ends[1:], shapes, covs, strict=False)
        )
        means = self.means(centre)
        related = related or [None] * len(effects)
        for own, codes, basis, matrix in zip(effects, self.codes, bases, related, strict=True):
            if isinstance(matrix, Pedigree):
                own = matrix.draw(own)
            elif matrix is not None:
                roots, vectors = xp.linalg.eigh(xp.asarray(matrix, dtype))
                own = product(vectors, xp.maximum(roots, 0)[:, None] ** 0.5 * own)
            own = pick(own, codes).reshape(len(codes), -1, size)
            means = means + product(basis.vectors[:, None], own)[:, 0]
        if self.weights is not None:
            errors = errors / xp.asarray(self.weights, dtype)[:, None] ** 0.5
        return self.patterns.spread(means) + errors

    def means(self, centre: Array) -> Array:
        """(rows, responses), or those of the cells."""
        fixed = xp.asarray(self.fixed, centre.dtype)
        means = product(fixed, centre.reshape(fixed.shape[1], -1))
        if self.kinds is None:
            return means
        return pick(means, self.kinds.reshape(-1)).reshape(self.kinds.shape)


def kron(left: Array, right: Array) -> Array:
    """The Kronecker product of two matrices."""
    return (left[:, None, :, None] * right[None, :, None]).reshape(len(left) * len(right), -1)


def _root(cov: Array) -> Array:
    if len(cov) > 1:
        return square_root(cov)
    # The root of zero must have a finite derivative, as `square_root` gives it.
    return xp.where(cov == 0, 0, xp.where(cov == 0, 1, cov) ** 0.5)
