"""The reference grid: the combinations of the predictors over which marginal means average."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jvarcomp.analyze.formula import Matrices, Recipe
from jvarcomp.analyze.formula.coding import Block, Categories, Numbers
from jvarcomp.analyze.formula.hypotheses import nesting
from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.formula.variables import Variables
from jvarcomp.analyze.reading import InputError, Table, read_table
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.reading.spelling import spell

_MOST_POINTS = 100_000

Chosen = Mapping[str, Sequence[Any]]
"""For some columns, the numbers or the levels to use."""


class Cells(NamedTuple):
    """Marginal means, as combinations of the coefficients.

    Attributes:
        labels: a row for each mean, and a column for each variable that tells them apart.
        rows: (means, coefficients), with the aliased columns too.
        offsets: (means,), what the formula's offset adds.
    """

    labels: pd.DataFrame
    rows: np.ndarray
    offsets: np.ndarray


class Grid(NamedTuple):
    """The `columns` of the table that the fixed effects use, on the fitted rows.

    A factor's levels have equal weights. Those of a nested factor have equal weights within each
    level of its parents, and do not occur in the others. Numeric columns are at their means.
    """

    recipe: Recipe
    columns: dict[str, Categories | np.ndarray]

    @classmethod
    def of(cls, matrices: Matrices, table: Table) -> "Grid":
        variables = Variables(table, matrices.recipe.memory)

        def column(name: str, is_factor: bool) -> Categories | np.ndarray:
            node = Node("name", name)
            known = matrices.values.get(node)
            if is_factor:
                if isinstance(known, Categories):
                    return known
                return variables.categories(node).take(matrices.rows).used()
            if isinstance(known, Numbers):
                return known.values[:, 0]
            return variables.numbers(node)[matrices.rows]

        typical = matrices.recipe.typical
        return cls(matrices.recipe, {x: column(x, isinstance(typical[x], tuple)) for x in typical})

    @property
    def factors(self) -> dict[str, Categories]:
        return {name: x for name, x in self.columns.items() if isinstance(x, Categories)}

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        return {name: x for name, x in self.columns.items() if not isinstance(x, Categories)}

    def read_at(self, at: Any) -> dict[str, list[Any]]:
        """A user's choice of one or more values for some columns, checked."""
        if at is not None and not isinstance(at, Mapping):
            raise InputError("at must map a column to its values, as in {'week': [0, 4]}.")
        chosen: dict[str, list[Any]] = {}
        for name, given in (at or {}).items():
            if name not in self.columns:
                raise unknown(name, "a column of the fixed effects", self.columns)
            values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
            if name in self.factors:
                values = [find_level(x, self.factors[name].levels, name) for x in values]
            else:
                values = [finite(x, f"The value of {quote(name)}") for x in values]
            if not values:
                raise InputError(f"at has no value of {quote(name)}. Give one, or leave it out.")
            chosen[name] = list(dict.fromkeys(values))
        return chosen

    def cells(self, varied: Sequence[str], at: Chosen) -> Cells:
        """The mean at each combination of the `varied` columns. The first varies slowest."""
        self._check(varied, at)
        points = {
            name: at.get(name, typical if isinstance(typical, tuple) else [typical])
            for name, typical in self.recipe.typical.items()
        }
        parents = self._parents()
        nested = [x for name in parents for x in (name, *parents[name])]

        def crossing(used: Sequence[str]) -> tuple[dict[str, np.ndarray], np.ndarray]:
            # A factor comes after its parents, which have fewer parents than it has.
            order = sorted({*varied, *nested, *used}, key=lambda x: (len(parents.get(x, ())), x))
            return self._cross({x: points[x] for x in order}, parents, {*varied, *at})

        def classify(places: Mapping[str, np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
            keys = np.column_stack([np.zeros(size, int), *(places[name] for name in varied)])
            distinct, cell = np.unique(keys, axis=0, return_inverse=True)
            return distinct[:, 1:], cell.ravel()

        def average(block: Block) -> np.ndarray:
            used = [name for name in names(block.variables) if name in points]
            places, weights = crossing(used)
            cell = classify(places, size := len(weights))[1]
            table = {name: [points[name][i] for i in places[name]] for name in used}
            values = (
                self.recipe.values(read_table(table, as_is=True), block.variables) if used else {}
            )
            shares = weights / np.bincount(cell, weights)[cell]
            return sparse.csr_array((shares, (cell, np.arange(size)))) @ block.matrix(values, size)

        places, weights = crossing([])
        if not len(weights):
            raise InputError("The levels that at names never occur together. Choose others.")
        distinct = classify(places, len(weights))[0]
        labels = {x: [points[x][i] for i in own] for x, own in zip(varied, distinct.T, strict=True)}
        offsets = [average(Block((x,), (x,), frozenset())) for x in self.recipe.formula.offsets]
        return Cells(
            pd.DataFrame(labels, pd.RangeIndex(len(distinct))),
            np.hstack([np.empty((len(distinct), 0)), *map(average, self.recipe.blocks)]),
            sum(offsets, np.zeros((len(distinct), 1)))[:, 0],
        )

    def describe(self, varied: Sequence[str], at: Chosen) -> str:
        """What the means average over, and what they hold."""
        averaged, held, parents = list[str](), list[str](), self._parents()
        settled = {
            x for name, outer in nesting(self.factors).items() if name in varied for x in outer
        }
        for name, typical in self.recipe.typical.items():
            if name in varied or name in settled:
                continue
            if name in at:
                values = ", ".join(x if isinstance(x, str) else f"{x:.6g}" for x in at[name])
                (held if len(at[name]) == 1 else averaged).append(f"{name} = {values}")
            elif isinstance(typical, tuple):
                within = f" within {' and '.join(parents[name])}" if name in parents else ""
                averaged.append(f"the levels of {name}{within}")
            else:
                held.append(f"{name} = {typical:.6g} (its mean)")
        sentences = [f"Averaged equally over {'; '.join(averaged)}."] * bool(averaged)
        return " ".join(sentences + [f"Held at {', '.join(held)}."] * bool(held))

    def _check(self, varied: Sequence[str], at: Chosen) -> None:
        computed = {str(node): names([node]) for node in self.recipe.predictors}
        for name in varied:
            if name not in self.columns and name in computed:
                raise InputError(
                    f"{quote(name)} is computed from {listing(computed[name])}. Name that column, "
                    "with its values in at if it is numeric, or compute the factor beforehand."
                )
            if name not in self.columns:
                raise unknown(name, "a factor among the fixed effects", self.factors)
            if name in self.covariates and name not in at:
                raise InputError(
                    f"{quote(name)} is not a factor, but a number. Choose its values, as in "
                    f"at={{{name!r}: [0, 1]}}, or write it as factor({name}) in the formula."
                )
            if list(varied).count(name) > 1:
                raise InputError(f"{quote(name)} is named twice. Name different factors.")

    def _parents(self) -> dict[str, list[str]]:
        """The factors that each nested factor is within, by the data or as in `a / b`."""
        terms = [set(names(block.variables)) for block in self.recipe.blocks]
        having = {x: {i for i, term in enumerate(terms) if x in term} for x in self.factors}
        by_data, found = nesting(self.factors), {}
        for name, own in having.items():
            by_formula = [x for x in having if own < having[x] and name not in by_data[x]]
            if parents := [x for x in having if x in by_data[name] or x in by_formula]:
                found[name] = parents
        return found

    def _cross(
        self, points: Chosen, parents: Mapping[str, list[str]], named: set[str]
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The combinations of these points: each column's place among its own, and a weight."""
        places, weights = dict[str, np.ndarray](), np.ones(1)
        for name, own in points.items():
            if name in parents:
                outer = [x for x in parents[name] if x in places]
                occurs = self._occurrences(name, outer, points, places, len(weights))
                if name not in named:
                    # An empty cell of the parents stays, so that its margins are not estimable.
                    occurs[~occurs.any(1), 0] = True
            elif len(weights) * len(own) <= _MOST_POINTS:
                occurs = np.ones((len(weights), len(own)), bool)
            else:
                raise InputError(f"The means need over {_MOST_POINTS:,} cells. Name fewer factors.")
            row, place = np.nonzero(occurs)
            places = {x: old[row] for x, old in places.items()} | {name: place}
            weights = weights[row] / occurs.sum(1)[row]
        return places, weights

    def _occurrences(
        self, name: str, outer: list[str], points: Chosen, places: Mapping[str, Any], size: int
    ) -> np.ndarray:
        """(combinations, levels): whether the data have a factor's level with its parents'."""
        seen = {x: self.factors[x].with_levels(points[x]).codes for x in (*outer, name)}
        keys = [np.zeros(size + len(seen[name]), int), *(np.r_[places[x], seen[x]] for x in outer)]
        cell = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
        occurs = np.zeros((cell.max() + 1, len(points[name]) + 1), bool)
        occurs[cell[size:], seen[name]] = True  # A level that is not among the points is -1.
        return occurs[cell[:size], :-1]


def unknown(name: object, what: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not `what` it should be, with the nearest of those `known`."""

    def key(text: object) -> str:
        """Neither case nor the order within an interaction matters."""
        return ":".join(sorted(str(text).casefold().split(":")))

    spelt = {key(x): x for x in known}
    near = difflib.get_close_matches(key(name), spelt, n=1, cutoff=0.5)
    hint = f" Did you mean {quote(spelt[near[0]])}?" if near else ""
    choice = f"Name one of {listing(list(known))}." if spelt else "The model has none."
    return InputError(f"{quote(name)} is not {what}.{hint} {choice}")


def find_level(value: object, levels: Sequence[str], factor: str) -> str:
    """The level that a label or a number stands for."""
    (place,) = Categories(np.zeros(0, int), tuple(levels)).places([spell(value)])
    if place < 0:
        raise unknown(value, f"a level of {quote(factor)}", levels)
    return levels[place]


def finite(value: Any, what: str) -> float:
    """A user's number. `what` begins the message if it is none."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {quote(value)}.")
    return number
