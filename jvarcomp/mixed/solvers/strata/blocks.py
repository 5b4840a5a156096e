"""The strata's blocks as functions of the components: `S_k = sum Z_kl G Z_kl'` over each
component `G` and each of its levels `l`. The errors are a component with a level for each row.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, derived, leaf
from jvarcomp.linalg import stacked
from jvarcomp.linalg.stacked import pick, product
from jvarcomp.mixed.levels import check_size
from jvarcomp.mixed.solvers.protocol import congruent
from jvarcomp.mixed.solvers.strata.likelihood import DenseChanges, join_rows

# A component with no more effects than this has its blocks `B_ki` written out once and for all.
_FEW_EFFECTS = 4


class Blocks(Pytree):
    """A group of `K` blocks of size `s`.

    Attributes:
        designs: for each component, (K, s, levels, effects). One that is absent has zeros.
        padding: (K, s), 1 for a row that only fills a block up to its size, and is otherwise zero.
    """

    designs: tuple[Array, ...] = leaf()
    padding: Array = leaf()

    @classmethod
    def of(cls, terms: Sequence[np.ndarray], seen: np.ndarray) -> Self:
        """The blocks of rows that have the responses `seen`, (K, rows, responses).

        `terms` has each term's design for one response, (K, rows, levels, slopes).
        """
        count, rows, responses = seen.shape
        errors = np.broadcast_to(np.eye(rows)[..., None], (count, rows, rows, 1))
        designs, own = [], seen[:, :, :, None, None, None] * np.eye(responses)[:, None, None]
        for design in (*terms, errors):
            check_size(design.size * responses**2, f"{count:,} blocks of {seen[0].size:,} values")
            whole = design[:, :, None, :, :, None] * own
            designs.append(whole.reshape(count, rows * responses, design.shape[2], -1))
        return cls(tuple(designs), 1.0 - seen.reshape(count, -1))

    @derived
    def tables(self) -> tuple[Any, ...]:
        """For each component, `B_ki` for each of its entries, (K * s * s, effects**2); or None."""
        return tuple(
            xp.einsum("kxla,kylb->kxyab", x, x).reshape(-1, x.shape[3] ** 2)
            if x.shape[3] <= _FEW_EFFECTS
            else None
            for x in self.designs
        )

    @derived
    def errors_alone(self) -> Array:
        """(K,), whether no term has a part in each block."""
        parts = (abs(x).sum((1, 2, 3)) for x in self.designs[:-1])
        return sum(parts, xp.zeros(len(self.designs[-1]))) == 0

    def at(self, covs: Sequence[Array]) -> Array:
        """(K, s, s), the blocks `S_k`."""
        padding = xp.asarray(self.padding, covs[0].dtype)
        padding = padding[:, None] * np.eye(padding.shape[1], dtype=padding.dtype)[None]
        parts = (self._part(index, cov[None])[:, 0] for index, cov in enumerate(covs))
        return sum(parts, padding)

    def along(self, directions: Sequence[Array]) -> Array:
        """(K, k, s, s), the blocks' derivatives along each component's directions."""
        return xp.concatenate([self._part(index, x) for index, x in enumerate(directions)], 1)

    def _part(self, index: int, matrices: Array) -> Array:
        """(K, matrices, s, s), what each of a stack of values of a component adds to the blocks."""
        count, size, _, effects = self.designs[index].shape
        if (table := self.tables[index]) is not None:
            entries = matrices.reshape(len(matrices), -1).T
            parts = product(xp.asarray(table, matrices.dtype), entries)
            return xp.moveaxis(parts.reshape(count, size, size, -1), 3, 1)
        design = xp.asarray(self.designs[index], matrices.dtype)
        halves = product(design.reshape(1, -1, effects), matrices)
        halves = halves.reshape(len(matrices), count, size, -1).swapaxes(0, 1)
        return product(halves, design.reshape(count, 1, size, -1).mT)


class FactoredChanges(NamedTuple):
    """`Changes` that are never written out, for components with many directions.

    Each sum is taken once for all of a component's effects, and only then along its directions.

    Attributes:
        designs: for each component and then each group, (K, s, levels, effects).
        directions: for each component, (k, effects, effects).
    """

    designs: list[list[Array]]
    directions: list[Array]

    @classmethod
    def of(
        cls, groups: Sequence[Blocks], directions: Sequence[Array], scales: Sequence[Array]
    ) -> "FactoredChanges":
        """The effects are measured beside their `scales`, or the sums would cancel."""
        designs, scaled = [], []
        for index, scale in enumerate(scales):
            (root,), (inverse,) = stacked.factorise(scale[None])
            own = [xp.asarray(x.designs[index], scale.dtype) for x in groups]
            designs.append([product(join_rows([x]), root).reshape(x.shape) for x in own])
            scaled.append(congruent(inverse, directions[index]))
        return cls(designs, scaled)

    def whitened(self, inverses: Sequence[Array]) -> "FactoredChanges":
        return self._replace(designs=[list(map(_times, inverses, x)) for x in self.designs])

    def traces(self, weights: Sequence[Array]) -> Array:
        parts = []
        for designs, directions in zip(self.designs, self.directions, strict=True):
            sums = product(join_rows(designs).T, join_rows(list(map(_times, weights, designs))))
            parts.append((directions * sums[None]).sum((1, 2)))
        return xp.concatenate(parts)

    def pair_traces(self, weights: Sequence[Array]) -> Array:
        weighted = [list(map(_times, weights, x)) for x in self.designs]
        flat = [x.reshape(len(x), -1) for x in self.directions]
        order, parts = range(len(flat)), {}
        for i, j in itertools.combinations_with_replacement(order, 2):
            left, right = (
                join_rows(list(map(_between_levels, self.designs[i], x)), 2)
                for x in (self.designs[j], weighted[j])
            )
            rows, columns = self.directions[i].shape[1], self.directions[j].shape[1]
            sums = product(left.T, right).reshape(rows, columns, rows, columns).swapaxes(1, 2)
            parts[i, j] = product(product(flat[i], sums.reshape(rows**2, -1)), flat[j].T)
            parts[j, i] = parts[i, j].T
        return xp.concatenate([xp.concatenate([parts[i, j] for j in order], 1) for i in order])

    def forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        parts, width = [], columns[0].shape[2]
        for designs, directions in zip(self.designs, self.directions, strict=True):
            own = map(pick, designs, strata)
            sums = join_rows(
                [_between_levels(x, y[:, :, None]) for x, y in zip(own, columns, strict=True)], 2
            )
            count, effects, _ = directions.shape
            squares = product(sums.T, sums).reshape(effects, width, effects, width).swapaxes(1, 2)
            forms = product(directions.reshape(count, -1), squares.reshape(effects**2, -1))
            parts.append(forms.reshape(count, width, width))
        return xp.concatenate(parts)

    def pair_forms(self, strata: Sequence[Array], columns: Sequence[Array]) -> Array:
        groups = [Blocks(x, None) for x in zip(*self.designs, strict=True)]
        return DenseChanges([x.along(self.directions) for x in groups]).pair_forms(strata, columns)


def _times(matrices: Array, design: Array) -> Array:
    """Each stratum's matrix times its design."""
    return product(matrices, design.reshape(*design.shape[:2], -1)).reshape(design.shape)


def _between_levels(left: Array, right: Array) -> Array:
    """(K, levels, levels, effects, effects), `Z_l' Z_m` for the levels of two designs."""
    products = product(left.reshape(*left.shape[:2], -1).mT, right.reshape(*right.shape[:2], -1))
    return products.reshape(len(left), *left.shape[2:], *right.shape[2:]).swapaxes(2, 3)
