"""Independent units, such as groups or subjects, and the density of each."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, contained
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import log, stacked
from jvarcomp.linalg.stacked import pick, pool, product
from jvarcomp.mixed.columns import Columns, kron
from jvarcomp.mixed.levels import check_size, is_nested, parents
from jvarcomp.mixed.solvers.elimination.stages import Covariances


class IndependentUnits(Pytree):
    """The levels of the term in which all the others are nested. With no terms, the rows.

    Attributes:
        outer: that term's position.
        copies: for each term, the most levels that it has in one unit.
        unit, columns: each row's unit, and the places of its effects among that unit's.
    """

    count: int
    outer: int | None
    copies: tuple[int, ...]
    unit: Any = leaf()
    columns: Any = leaf()

    @classmethod
    def of(
        cls, rows: int, codes: Sequence[np.ndarray], sizes: Sequence[int], names: Sequence[str]
    ) -> Self:
        if not codes:
            return cls(rows, None, (), np.arange(rows), None)
        outer = int(np.argmin([x.max() for x in codes]))
        unit, copies, columns, width = codes[outer], [], [], 0
        for level, size, name in zip(codes, sizes, names, strict=False):
            if not is_nested(level, unit):
                raise Refusal(
                    f"{name} is crossed with {names[outer]}, so there are no independent units: "
                    "use loglik, or nest all the terms in one"
                )
            owners = parents(level, unit)
            counts, places = np.bincount(owners), np.argsort(np.argsort(owners, kind="stable"))
            places = places - (np.cumsum(counts) - counts)[owners]
            columns.append(width + places[level][:, None] * size + np.arange(size))
            copies.append(int(counts.max()))
            width += copies[-1] * size
        count = int(unit.max()) + 1
        check_size(count * width**2, f"{count:,} units of {width:,} effects")
        return cls(count, outer, tuple(copies), unit, np.hstack(columns))

    @compiled
    @contained
    def logliks(self, columns: Columns, centre: Array, covs: Sequence[Array], data: Any) -> Array:
        """Each unit's log density. `data` has the values, and their mask or None."""
        (values, seen), dtype, spread = data, centre.dtype, columns.patterns.spread
        seen = np.ones(values.shape, bool) if seen is None else seen != 0
        seen = seen if columns.patterns.observed is None else seen & columns.patterns.observed
        residuals = xp.where(seen, values - spread(columns.means(centre)), 0)
        identity, slopes, turned = np.eye(columns.responses, dtype=dtype), [], []
        for basis, cov in zip(columns.bases[1:], covs, strict=False):
            turn = kron(xp.asarray(basis.forward, dtype), identity)
            slopes.append(spread(xp.asarray(basis.vectors, dtype)))
            turned.append(product(product(turn, cov), turn.T))
        weights = None if columns.weights is None else xp.asarray(columns.weights, dtype)
        return self._densities(residuals, seen, weights, slopes, [*turned, covs[-1]])

    def _densities(
        self,
        residuals: Array,
        seen: Array,
        weights: Any,
        slopes: Sequence[Array],
        covs: Sequence[Array],
    ) -> Array:
        """Each unit's log density, from the rows' departures from their means where `seen`."""
        (rows, size), dtype = residuals.shape, residuals.dtype
        inverses, logs = stacked.invert_definite(covs[-1][None], seen)
        values = seen.astype(dtype).sum(1)
        if weights is not None:
            inverses, logs = inverses * weights[:, None, None], logs - values * log(weights)

        def deviances(errors: Array) -> Array:
            squares = (product(inverses, errors) * errors).sum((1, 2))
            return pool(values * math.log(2 * math.pi) + logs + squares, self.unit, self.count)

        if not slopes:
            return -deviances(residuals[..., None]) / 2
        identity = np.eye(size, dtype=dtype)[None, :, None]
        design = (xp.concatenate(slopes, 1)[:, None, :, None] * identity).reshape(rows, size, -1)
        effects = Covariances([x[None] for x in covs[:-1]], self.copies)
        width = sum(n * len(x) for n, x in zip(self.copies, covs, strict=False))
        places, weighted = self.unit[:, None] * width + self.columns, product(design.mT, inverses)
        pairs = places[:, :, None] * width + self.columns[:, None]
        squares, sums = (
            pool(product(weighted, x).reshape(-1), at.reshape(-1), self.count * width * n).reshape(
                self.count, width, n
            )
            for x, at, n in ((design, pairs, width), (residuals[..., None], places, 1))
        )
        share, more = stacked.invert(np.eye(width, dtype=dtype)[None] + effects.times(squares))
        # Two sums of squares, of errors and of effects, so that nothing cancels.
        scores = product(share.mT, sums)
        best = effects.times(scores)
        fitted = product(design, pick(best.reshape(-1), places.reshape(-1)).reshape(rows, -1, 1))
        return -(deviances(residuals[..., None] - fitted) + more + (scores * best).sum((1, 2))) / 2
