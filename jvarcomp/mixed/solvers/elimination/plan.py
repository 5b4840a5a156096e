"""The order in which the terms are integrated out. It depends only on their levels and sizes.

The largest chain of nested terms goes first, innermost first, each a level at a time. The terms
that cross it then go together, as one dense system.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.levels import PatternError, check_size, classify, is_nested, parents
from jvarcomp.mixed.solvers.elimination.products import Sparsity

MAX_CROSSED = 6000
"""The most effects in the terms outside the largest nested chain."""

# A product in a large matrix costs about this much less than a scattered one.
_DENSE_ADVANTAGE = 400
# With no more crossed effects than this, every level holds them all, and lists none.
_FEW_CROSSED = 48


class Plan(Pytree):
    """The terms' places in the elimination.

    Attributes:
        sizes, counts: for each term, the effects of one level, and the number of levels.
        chain, crossed: the positions of the chained terms, innermost first, and of the others.
        codes: for each term, each row's level.
        sparsities: that of the rows, and then that of each chained term's levels.
        related: for each term, its levels' relationships or None. Such a term is never chained.
    """

    sizes: tuple[int, ...]
    counts: tuple[int, ...]
    chain: tuple[int, ...]
    crossed: tuple[int, ...]
    codes: tuple[Any, ...] = leaf()
    sparsities: tuple[Sparsity, ...] = leaf()
    related: tuple[Any, ...] = leaf()

    @classmethod
    def of(
        cls,
        codes: Sequence[np.ndarray],
        sizes: Sequence[int],
        names: Sequence[str],
        related: Any = None,
    ) -> Self:
        """The plan for terms with these levels, numbered from zero without gaps."""
        counts = [int(x.max()) + 1 for x in codes]
        effects = [count * size for count, size in zip(counts, sizes, strict=True)]
        related = (None,) * len(codes) if related is None else tuple(related)
        free = [i for i, x in enumerate(related) if x is None]
        chain = _largest_chain(free, codes, counts, effects)
        crossed = tuple(i for i in range(len(codes)) if i not in chain)
        starts = np.cumsum([0, *(effects[i] for i in crossed)]).tolist()
        if starts[-1] > MAX_CROSSED:
            culprits = tuple(names[i] for i in crossed)
            raise PatternError(
                f"the {'crossed' if len(free) == len(codes) else 'related or crossed'} terms "
                f"{', '.join(culprits)} have {starts[-1]:,} levels times slopes "
                f"and responses, and the limit is {MAX_CROSSED:,}: drop one of them, merge levels, "
                "or fit fewer slopes or responses",
                "size",
                terms=culprits,
            )
        nested = np.cumsum([0, *(sizes[i] for i in chain[::-1])]).tolist()[::-1]
        sparsities, child = [], None
        for index, left in zip((*chain, None), nested, strict=True):
            parent = None
            if index is not None:
                parent = codes[index] if child is None else parents(child, codes[index])
                child = codes[index]
            sparsities.append(
                Sparsity(left, starts[-1], 1 if index is None else counts[index], parent)
            )
        if crossed:
            own = [
                start + codes[i][:, None] * sizes[i] + np.arange(sizes[i], dtype=np.int32)
                for i, start in zip(crossed, starts, strict=False)
            ]
            listed = np.hstack(own)
            if chain:
                sparsities[:2] = _list_columns(sparsities[0], sparsities[1], listed)
            else:
                sparsities[0] = sparsities[0].listing(listed, listed, starts[-1])
        return cls(
            tuple(sizes), tuple(counts), chain, crossed, tuple(codes), tuple(sparsities), related
        )

    def check_size(self, rows: int, responses: int, coefficients: int) -> None:
        """Refuse work that would fill the memory."""
        entries, sparsity = responses * (responses + 1) // 2, self.sparsities[0]
        columns = sparsity.nested + sparsity.width + coefficients + 1
        what = f"{rows:,} rows of {responses:,} responses and {columns:,} effects"
        check_size(rows * responses * columns * (entries if self.chain else 1), what)
        for index, sparsity in zip(self.chain, self.sparsities[1:], strict=True):
            size, count = self.sizes[index], self.counts[index]
            entries += size * (size + 1) // 2
            columns = size + sparsity.nested + sparsity.width + coefficients + 1
            what = f"{count:,} levels, each with {columns:,} effects and {entries:,} covariances,"
            check_size(count * (size + sparsity.nested) * columns * entries, what)
        entries += sum(self.sizes[i] * (self.sizes[i] + 1) // 2 for i in self.crossed)
        columns = sparsity.crossed + coefficients + 1
        check_size(columns**2 * entries, f"{columns:,} effects and {entries:,} covariances")


def crossed_effects(codes: Sequence[np.ndarray], sizes: Sequence[int], free: list[int]) -> int:
    """The order of the dense system, if only the `free` terms may be chained."""
    counts = [int(x.max()) + 1 for x in codes]
    effects = [count * size for count, size in zip(counts, sizes, strict=True)]
    return sum(effects) - sum(effects[i] for i in _largest_chain(free, codes, counts, effects))


def _largest_chain(
    free: list[int], codes: Sequence[np.ndarray], counts: list[int], effects: list[int]
) -> tuple[int, ...]:
    """The `free` terms, each nested in the next, that have the most effects between them."""
    chains: list[tuple[int, ...]] = [()]

    def covered(chain: tuple[int, ...]) -> int:
        return sum(effects[index] for index in chain)

    for index in sorted(free, key=lambda i: (counts[i], -i)):
        outer = [x for x in chains if not x or is_nested(codes[index], codes[x[0]])]
        chains.append((index, *max(outer, key=covered)))
    return max(chains, key=covered)


def _list_columns(rows: Sparsity, levels: Sparsity, own: np.ndarray) -> tuple[Sparsity, Sparsity]:
    """The first two sparsities, given each row's `own` crossed columns.

    The first term's levels list theirs too, if they meet few enough of them.
    """
    level, slots = np.repeat(rows.parent, own.shape[1]), own
    if rows.crossed > _FEW_CROSSED:
        link, first = classify(level, own.ravel())
        met = np.bincount(level[first])
        width = int(met.max())
        if width**2 * _DENSE_ADVANTAGE < rows.crossed**2:
            place = np.arange(len(first)) - (np.cumsum(met) - met)[level[first]]
            columns = np.zeros((len(met), width), np.int32)
            columns[level[first], place] = own.ravel()[first]
            slots = place[link].reshape(own.shape)
            levels = levels.listing(columns, columns, levels.crossed)
    return rows.listing(own, slots, levels.width), levels
