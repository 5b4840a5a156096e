"""Variables to the columns of a design matrix, by R's rules."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jvarcomp.analyze.formula.syntax import Node
from jvarcomp.analyze.formula.terms import Product, Terms

INTERCEPT = "(Intercept)"
CODINGS = ("treatment", "sum", "helmert", "poly")


class Numbers(NamedTuple):
    """A numeric variable: `values` (rows, columns), NaN where missing, and a suffix a column."""

    values: np.ndarray
    suffixes: tuple[str, ...]

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.values).any(1)

    def take(self, rows: np.ndarray | slice) -> "Numbers":
        return self._replace(values=self.values[rows])


class Categories(NamedTuple):
    """A factor: row i has the label `levels[codes[i]]`, or none if its code is -1."""

    codes: np.ndarray
    levels: tuple[str, ...]
    coding: str = "treatment"

    @property
    def missing(self) -> np.ndarray:
        return self.codes < 0

    def take(self, rows: np.ndarray | slice) -> "Categories":
        return self._replace(codes=self.codes[rows])

    def places(self, labels: Sequence[str]) -> list[int]:
        """The code of each label, or -1. A number is found however it is spelt."""
        index = {level: code for code, level in enumerate(self.levels)}
        if all(label in index for label in labels):
            return [index[label] for label in labels]
        loose = {_as_number(level): code for level, code in index.items()}
        return [index.get(label, loose.get(_as_number(label), -1)) for label in labels]

    def with_levels(self, levels: Sequence[str]) -> "Categories":
        """Coded by these levels. A row with any other label becomes missing."""
        places = self._replace(levels=tuple(levels)).places(self.levels)
        return Categories(np.array([*places, -1])[self.codes], tuple(levels), self.coding)

    def used(self) -> "Categories":
        """Without the levels that no row has."""
        present = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        codes = np.append(np.cumsum(present) - 1, -1)[self.codes]
        return Categories(codes, tuple(itertools.compress(self.levels, present)), self.coding)

    def crossed(self, other: "Categories") -> "Categories":
        """A level for each combination that occurs."""
        present, size = ~(self.missing | other.missing), len(other.levels)
        codes = np.full(len(present), -1)
        pairs, codes[present] = np.unique(
            (self.codes.astype(np.int64) * size + other.codes)[present], return_inverse=True
        )
        labels = (f"{self.levels[i // size]}:{other.levels[i % size]}" for i in pairs.tolist())
        return Categories(codes, tuple(labels))


Values = Mapping[Node, Numbers | Categories]


class Block(NamedTuple):
    """A term's columns: the products of its variables' columns, the first varying fastest.

    A factor in `full` has an indicator for every level, and any other has contrasts.
    """

    product: Product
    variables: tuple[Node, ...]
    full: frozenset[Node]

    def width(self, values: Values) -> int:
        return math.prod(len(self._suffixes(x, values[x])) for x in self.variables)

    def names(self, values: Values) -> list[str]:
        parts = [[f"{x}{end}" for end in self._suffixes(x, values[x])] for x in self.variables]
        return [":".join(names[::-1]) or INTERCEPT for names in itertools.product(*parts[::-1])]

    def matrix(self, values: Values, rows: int) -> np.ndarray:
        result = np.ones((rows, 1))
        for node in self.variables:
            if isinstance(value := values[node], Numbers):
                columns = value.values
            else:
                coding = "full" if node in self.full else value.coding
                columns = _contrasts(coding, len(value.levels))[value.codes]
                columns[value.missing] = np.nan
            result = (columns[:, :, None] * result[:, None]).reshape(rows, -1)
        return result

    def _suffixes(self, node: Node, value: Numbers | Categories) -> Sequence[str]:
        if isinstance(value, Numbers):
            return value.suffixes
        if node in self.full or value.coding == "treatment":
            return value.levels[node not in self.full :]
        named = {1: ".L", 2: ".Q", 3: ".C"}
        return [
            named.get(i, f"^{i}") if value.coding == "poly" else str(i)
            for i in range(1, len(value.levels))
        ]


def blocks(terms: Terms, values: Values) -> list[Block]:
    """The intercept, if there is one, and each term.

    A factor has contrasts if an earlier term covers the rest of its product. With no intercept,
    the first factor has all its indicators.
    """
    found, needs_constant = [Block((), (), frozenset())] * terms.intercept, not terms.intercept
    for index, product in enumerate(terms.products):
        variables = tuple(x for x in terms.variables if x in product)
        factors = [x for x in variables if isinstance(values[x], Categories)]
        earlier = [set(), *map(set, terms.products[:index])]
        full = {x for x in factors if not any(set(product) - {x} <= other for other in earlier)}
        if factors and needs_constant:
            full, needs_constant = full | {factors[0]}, False
        found.append(Block(product, variables, frozenset(full)))
    return found


def fit_polynomials(values: np.ndarray, degree: int) -> np.ndarray:
    """The recurrence (degree + 1, 2) of the polynomials that are orthonormal over these values."""
    origin = values.mean()
    x, before, now = values - origin, 0 * values, np.full(len(values), len(values) ** -0.5)
    recurrence, norm = [(origin, now[0])], 0.0
    for _ in range(degree):
        centre = now @ (x * now)
        after = (x - centre) * now - norm * before
        norm = float(np.linalg.norm(after))
        before, now = now, after / norm
        recurrence.append((centre, norm))
    return np.array(recurrence)


def evaluate_polynomials(values: np.ndarray, recurrence: np.ndarray) -> np.ndarray:
    """Those polynomials (values, degree), without the constant."""
    (origin, constant), *steps = recurrence
    columns, last = [np.zeros(len(values)), np.full(len(values), constant)], 0.0
    for centre, norm in steps:
        columns.append(((values - origin - centre) * columns[-1] - last * columns[-2]) / norm)
        last = norm
    return np.column_stack(columns[2:])


def _contrasts(coding: str, levels: int) -> np.ndarray:
    if coding == "poly":
        scores = np.arange(float(levels))
        return evaluate_polynomials(scores, fit_polynomials(scores, levels - 1))
    if coding == "sum":
        return np.vstack([np.eye(levels - 1), -np.ones(levels - 1)])
    if coding == "helmert":
        return (np.diag(np.arange(float(levels))) - np.tri(levels, k=-1).T)[:, 1:]
    return np.eye(levels)[:, coding == "treatment" :]


def _as_number(label: str) -> float | str:
    with contextlib.suppress(ValueError):
        if abs(number := float(label)) < 2**53:
            return number
    return {"TRUE": 1.0, "FALSE": 0.0}.get(label.upper(), label)
