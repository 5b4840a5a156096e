"""Recognising how factors cross and nest, and placing each row in the layout that they make."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.pipeline.columns import in_rows
from jvarcomp.analyze.reading import Factor, InputError, Table
from jvarcomp.analyze.reading.errors import quote
from jvarcomp.models.multiway import terms
from jvarcomp.models.multiway.layout import RESIDUAL
from jvarcomp.models.multiway.terms import Term

_MOST_WORDS = 64


def possible_names(formulas: Iterable[str]) -> list[str]:
    """Every stretch of the formulas that could name a column, as `dose (mg/l)` might."""
    found = []
    for formula in formulas:
        pieces = re.split(r"([+*/:()])", formula)[: 2 * _MOST_WORDS]
        ends = range(len(pieces) + 1)
        found += ["".join(pieces[i:j]).strip() for j in ends for i in range(j)]
    return [name for name in dict.fromkeys(found) if name.strip("+*/:() ")]


class Crossing:
    """The axes of a layout, and the place on them of each row that is `kept`.

    A factor is nested in another if it never appears without it, or if its labels determine
    the other's. Its axis then counts its levels within its parents', whatever their labels.

    Attributes:
        random, fixed: for each term as the user named it, the same term of the axes.
        parents: for each factor, all those that it is nested in. Parents come first.
        places: for each axis, the index of each row. Replicates, if any, are the last axis.
    """

    def __init__(
        self, table: Table, random: Sequence[str], fixed: Sequence[str], kept: np.ndarray
    ) -> None:
        varying, constant = _read_terms(table, random, fixed)
        every = constant + varying
        names = list(dict.fromkeys(name for term in varying + constant for name in term))
        terms.check_count(names)
        self.rows, self.factors = (
            len(kept),
            {x: in_rows(table, table.labels(x), kept) for x in names},
        )
        for name in (x for x in names if len(self.factors[x].levels) == 1):
            raise InputError(f"All values have the same {quote(name)}. Leave it out of the terms.")
        keys = {
            name: self.groups(x for x in names if all(x in t for t in every if name in t))
            for name in names
        }
        above = {x: [y for y in names if _determines(keys[x], keys[y])] for x in names}
        order = sorted(names, key=lambda name: len(above[name]))
        self.parents = {x: [y for y in order[:i] if y in above[x]] for i, x in enumerate(order)}
        self.places = {
            _axis(name): _rank_within(self.groups(parents), self.factors[name].codes)
            for name, parents in self.parents.items()
        }
        self.replicates = np.bincount(cells := self.groups(names))
        if self.replicates.max() > 1:
            name = "replicate" + "'" * sum(x.startswith("replicate") for x in names)
            self.places[name] = _rank_within(cells, np.arange(self.rows))
        self.sizes = {name: int(place.max()) + 1 for name, place in self.places.items()}

        def spell(term: Term) -> str:
            implied = [x for x in order if x not in term and any(x in above[y] for y in term)]
            return terms.spell(map(_axis, [*implied, *term]))

        self.members = {terms.spell(term): term for term in every}
        self.random = {terms.spell(term): spell(term) for term in varying}
        self.fixed = {terms.spell(term): spell(term) for term in constant}
        self._check_distinct(varying, constant)

    @property
    def is_complete(self) -> bool:
        return math.prod(self.sizes.values()) == self.rows

    @property
    def names(self) -> dict[str, str]:
        """The user's name for each term of the axes."""
        return {x: name for name, x in (self.fixed | self.random).items()}

    def imbalance(self) -> str:
        """A sentence on how the rows fall short of a complete layout, if they do."""
        cells = math.prod(self.sizes[_axis(name)] for name in self.factors)
        facts = [f"{len(self.replicates):,} of {cells:,} combinations of the factors have values"]
        facts *= len(self.replicates) < cells
        facts += ["replication is unequal"] * bool(np.ptp(self.replicates))
        return f"The layout is unbalanced: {', and '.join(facts)}." if facts else ""

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """The rows of a complete layout as an array."""
        array = np.empty((*self.sizes.values(), values.shape[1]))
        array[tuple(self.places.values())] = values
        return array

    def groups(self, names: Iterable[str]) -> np.ndarray:
        """A code for each combination of these factors' labels that occurs, in their order."""
        codes = np.zeros(self.rows, np.int64)
        for name in names:
            codes = _combine(codes, self.factors[name].codes)
        return codes

    def levels(self, term: str) -> tuple[list[str], np.ndarray]:
        """The labels of a term's levels that occur, and a row in each."""
        factors = [self.factors[name] for name in self.members[term]]
        rows = np.unique(self.groups(self.members[term]), return_index=True)[1]
        return [":".join(x) for x in zip(*(_labels(f, rows) for f in factors), strict=True)], rows

    def coefficient(self, levels: dict[str, int]) -> str:
        """The name of the treatment contrast with these indices on these axes."""
        parts = []
        for name, parents in self.parents.items():
            if _axis(name) in levels:
                axes = map(_axis, [*parents, name])
                here = np.all([self.places[x] == levels.get(x, 0) for x in axes], 0)
                label = _labels(self.factors[name], np.flatnonzero(here)[:1])
                parts.append(f"{name}[{label[0] if label else levels[_axis(name)] + 1}]")
        return ":".join(parts) or "intercept"

    def describe(self) -> list[str]:
        """Each factor, with its levels and what it is nested in."""
        found = []
        for name, parents in self.parents.items():
            size, total = self.sizes[_axis(name)], self.groups([*parents, name]).max() + 1
            even = total == size * (self.groups(parents).max() + 1)
            within = f" in each {':'.join(parents)}" * bool(parents)
            found.append(f"{name} ({'up to ' * (not even)}{size:,}{within})")
        return found

    def _check_distinct(self, varying: list[Term], constant: list[Term]) -> None:
        seen: dict[frozenset[str], Term] = {}
        for term in constant + varying:
            spelt = (self.fixed | self.random)[terms.spell(term)]
            axes = frozenset(x for x in terms.expand(spelt, self.sizes)[0] if self.sizes[x] > 1)
            if (other := seen.setdefault(axes, term)) is not term:
                pair = f"The terms {quote(terms.spell(other))} and {quote(terms.spell(term))}"
                problem = f"{pair} group the rows in the same way, and cannot be told apart"
                if set(other) == set(term):
                    problem = f"The term {quote(terms.spell(term))} is both fixed and random"
                raise InputError(f"{problem}. Drop one of them.")
            if self.groups(term).max() + 1 == self.rows:
                raise InputError(
                    f"The term {quote(terms.spell(term))} has one value in each level, so it "
                    "cannot be told apart from the residual. Drop it, or add replicates."
                )


def _read_terms(
    table: Table, random: Sequence[str], fixed: Sequence[str]
) -> tuple[list[Term], list[Term]]:
    """The random and the fixed terms, with their factors spelt as in the table."""
    known = [name for name in possible_names([*random, *fixed]) if table.has(name)]

    def respell(formula: str) -> str:
        found = terms.expand(formula, known)
        return " + ".join(terms.spell(map(table.name, term)) for term in found)

    columns = map(table.name, known)
    varying, constant = terms.split(list(map(respell, random)), map(respell, fixed), columns)
    if not (varying := [term for term in varying if term]):
        raise InputError("No random term is named. Name at least one, such as a or a/b.")
    return varying, constant


def _axis(name: str) -> str:
    return f"{name} (term)" if name in (RESIDUAL, "1") else name


def _labels(factor: Factor, rows: np.ndarray) -> list[str]:
    return [factor.levels[code] for code in factor.codes[rows].tolist()]


def _combine(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    return pd.factorize(outer * (int(inner.max()) + 1) + inner, sort=True)[0].astype(np.int64)


def _lookup(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the least of the values that rows with its code have."""
    least = np.full(codes.max() + 1, values.max())
    np.minimum.at(least, codes, values)
    return least[codes]


def _determines(codes: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(_lookup(codes, other), other)


def _rank_within(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    pairs = _combine(outer, inner)
    return pairs - _lookup(outer, pairs)
