"""What follows from a balanced design alone: its strata, sources and fixed coefficients.

A term or a stratum is a set of axes, held as a mask whose highest bit is the first axis.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.models.multiway import terms

RESIDUAL = "residual"
MAX_COEFFICIENTS = 2048


class Source(NamedTuple):
    """A line of the ANOVA table: strata that lie in the same terms, and so share a variance.

    That variance is the sum of the components, each times its entry in `multiples`.
    """

    name: str
    strata: tuple[int, ...]
    df: int
    multiples: tuple[int, ...]


class Layout:
    """Axes, and the masks of the random terms (the residual last) and of the fixed ones."""

    def __init__(
        self, factors: tuple[tuple[str, int], ...], random: tuple[str, ...], fixed: tuple[str, ...]
    ) -> None:
        self.names, self.shape = (tuple(x) for x in zip(*factors, strict=True))
        self.cells = math.prod(self.shape)
        self.bits = [1 << i for i in reversed(range(len(factors)))]
        self.full = sum(bit for bit, n in zip(self.bits, self.shape, strict=True) if n > 1)
        self.strata = [e for e in range(self.full + 1) if _within(e, self.full)]
        self.random = {name: self.mask(name) for name in random} | {RESIDUAL: self.full}
        self.fixed = {name: self.mask(name) for name in sorted(fixed, key=self._order)}
        self._check_identified()
        groups: dict[int, list[int]] = {}
        for stratum in self.strata:
            groups.setdefault(self._closure(stratum), []).append(stratum)
        sources = [self._source(top, groups[top]) for top in sorted(groups, key=_by_order)]
        self.fixed_sources = [x for x in sources if self.is_fixed(x.strata[0])]
        self.random_sources = [x for x in sources if not self.is_fixed(x.strata[0])]
        self.sources = self.fixed_sources + self.random_sources
        self.table = np.array([x.multiples for x in self.sources])
        self.coefficients = sum(x.df for x in self.fixed_sources)
        if self.coefficients > MAX_COEFFICIENTS:
            raise Refusal(
                f"the fixed terms have {self.coefficients} coefficients, and the limit is "
                f"{MAX_COEFFICIENTS}: make a term with many levels random"
            )

    def mask(self, term: str) -> int:
        """The axes of one term, without any of length 1."""
        found = terms.expand(term, self.names)
        if len(found) != 1:
            raise Refusal(f"{term!r} stands for {len(found)} terms: name one of them")
        for name in set(found[0]) - set(self.names):
            raise Refusal(f"{name!r} is not one of the factors: {', '.join(self.names)}")
        return sum(self.bits[self.names.index(name)] for name in found[0]) & self.full

    def find(self, term: str, names: Sequence[str], kind: str) -> str:
        """The one of `names` that is this term, however its factors are ordered."""
        mask = None if term == RESIDUAL else self.mask(term)
        for name in (x for x in names if self.mask(x) == mask):
            return name
        raise Refusal(f"{term} is not one of the {kind} terms: {', '.join(names) or 'none'}")

    def name(self, mask: int) -> str:
        spelt = {own: name for name, own in (self.random | self.fixed).items()}
        return spelt.get(mask) or terms.spell(self.names[i] for i in self.axes(mask))

    def axes(self, mask: int) -> list[int]:
        return [i for i, bit in enumerate(self.bits) if mask & bit]

    def levels(self, mask: int) -> tuple[int, ...]:
        """The shape of a term's effects, with 1 for each axis that it does not have."""
        return tuple(n if mask & bit else 1 for bit, n in zip(self.bits, self.shape, strict=True))

    def df(self, stratum: int) -> int:
        return math.prod(self.shape[i] - 1 for i in self.axes(stratum))

    def multiples(self, stratum: int) -> tuple[int, ...]:
        """The cells in a level of each random term that holds the stratum, else 0."""
        return tuple(
            self.cells // math.prod(self.levels(term)) * _within(stratum, term)
            for term in self.random.values()
        )

    def is_fixed(self, stratum: int) -> bool:
        return any(_within(stratum, term) for term in self.fixed.values())

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        """The multiples in every stratum, in binary order."""
        return np.array([self.multiples(stratum) for stratum in self.strata])

    @functools.cached_property
    def fixed_strata(self) -> list[int]:
        """In the order of the coefficients."""
        return [stratum for source in self.fixed_sources for stratum in source.strata]

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """The level on each axis that each coefficient belongs to, or 0 off its stratum."""
        blocks = [np.zeros((0, len(self.shape)), int)]
        for stratum in self.fixed_strata:
            first = np.greater(self.levels(stratum), 1)
            blocks.append(np.argwhere(np.ones(self.levels(stratum) - first)) + first)
        return np.concatenate(blocks)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The fixed source of each coefficient."""
        dfs = np.array([x.df for x in self.fixed_sources], int)
        return np.repeat(np.arange(len(dfs)), dfs)

    @functools.cached_property
    def coding(self) -> np.ndarray:
        """The treatment-coded design matrix after `spectral.rotate`, less its rows of zeros."""
        matrix = np.ones((self.coefficients, self.coefficients))
        for levels, root in zip(self.indices.T, np.sqrt(self.shape), strict=True):
            row, column = levels[:, None], levels[None]
            contrast = (row == column) - 1 / (root * (root + 1))
            matrix *= np.where(column, np.where(row, contrast, 1 / root), np.where(row, 0, root))
        return matrix

    @functools.cached_property
    def decoding(self) -> np.ndarray:
        return np.linalg.inv(self.coding)

    def _order(self, term: str) -> int:
        return self.mask(term).bit_count()

    def _closure(self, stratum: int) -> int:
        """The largest stratum in the same random terms, and in the same first fixed one."""
        holders = [x for x in self.random.values() if _within(stratum, x)]
        holders += [x for x in self.fixed.values() if _within(stratum, x)][:1]
        return functools.reduce(int.__and__, holders)

    def _source(self, top: int, strata: list[int]) -> Source:
        return Source(self.name(top), tuple(strata), sum(map(self.df, strata)), self.multiples(top))

    def _check_identified(self) -> None:
        seen: dict[int, str] = {}
        for name, mask in self.fixed.items():
            if mask == self.full:
                raise Refusal(
                    f"the fixed term {name} has one observation in each level, which leaves "
                    "nothing to estimate the residual from: drop it, or add replicates"
                )
            if not mask and name != "1":
                raise Refusal(f"the fixed term {name} has only one level: drop it")
        for name, mask in self.random.items():
            if mask in seen:
                cure = "drop it, or add replicates" if name == RESIDUAL else "drop one of them"
                raise Refusal(
                    f"the random term {seen[mask]} cannot be told apart from "
                    f"{'the ' * (name == RESIDUAL)}{name}, as they have the same levels: {cure}"
                )
            seen[mask] = name
            for other in (x for x, outer in self.fixed.items() if mask and _within(mask, outer)):
                raise Refusal(
                    f"the random term {name} lies inside the fixed term {other}, which absorbs "
                    "its effects, so its variance cannot be estimated: drop one of them"
                )


layout = functools.lru_cache(maxsize=64)(Layout)


def read_factors(factors: Any) -> tuple[tuple[str, int], ...]:
    """Each factor's name and number of levels, checked."""
    try:
        levels = dict(factors)
    except (TypeError, ValueError):
        levels = {}
    if not levels or not all(isinstance(x, str) and x for x in levels):
        raise Refusal(
            f'factors must give names and levels, like {{"a": 24, "b": 6}}, not {factors!r}'
        )
    terms.check_count(levels)
    for name in {RESIDUAL, "1"} & set(levels):
        raise Refusal(f"a factor cannot be called {name!r}: rename it")
    pairs = tuple((x, checks.count(f"the levels of {x}", n, 1)) for x, n in levels.items())
    if max(n for _, n in pairs) == 1:
        raise Refusal("the layout has only one cell: some factor needs at least 2 levels")
    return pairs


def _within(inner: int, outer: int) -> bool:
    return not inner & ~outer


def _by_order(mask: int) -> tuple[int, int]:
    return mask.bit_count(), -mask
