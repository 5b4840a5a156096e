"""Which parts of a design repeat: exchangeable levels, and equal independent units. All NumPy."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import classify
from jvarcomp.mixed.solvers.strata.sparse import SparseMatrix


class Rows(NamedTuple):
    """The random design of some rows, whose errors all have one covariance.

    Attributes:
        places: (rows,), their places among all the rows.
        pattern: (rows,), a code for the responses that each has.
        levels: for each term, (rows,), with -1 for a row in which it has no part.
        slopes: for each term, (rows, slopes).
    """

    places: np.ndarray
    pattern: np.ndarray
    levels: list[np.ndarray]
    slopes: list[np.ndarray]

    def with_terms(self) -> "Rows":
        """Those in which some term has a part."""
        kept = np.zeros(len(self.places), bool)
        for own in self.levels:
            kept |= own >= 0
        if kept.all():
            return self
        levels, slopes = ([x[kept] for x in y] for y in (self.levels, self.slopes))
        return Rows(self.places[kept], self.pattern[kept], levels, slopes)


class Pooling(NamedTuple):
    """A design `before` and `after` its exchangeable levels are pooled.

    Attributes:
        before: the weighted rows that have any value.
        after: the rotated rows that still have terms.
        patterns: (codes, responses), what the rows of each `pattern` have.
        reflections: for each step, the unit normals of its reflections, (normals, all the rows).
        unit, counterpart: for each row `after`, those of `units` and `equal_units`.
    """

    before: Rows
    after: Rows
    patterns: np.ndarray
    reflections: tuple[SparseMatrix, ...]
    unit: np.ndarray
    counterpart: np.ndarray

    @property
    def distinct_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each, and the most that its block can have. Other entries are zero."""
        own = np.arange(len(self.unit))
        distinct, effects = self.counterpart == own, np.zeros(len(own))
        for levels, slopes in zip(self.after.levels, self.after.slopes, strict=True):
            effects += ((least(own, levels) == own) & (levels >= 0)) * slopes.shape[1]
        rows, widths = (np.bincount(self.unit, x * distinct) for x in (1, effects))
        return rows, np.minimum(rows, widths * len(self.patterns))


def mask(design: MixedDesign) -> np.ndarray:
    """(rows, responses), the values that the design has."""
    shape = len(design.fixed), design.responses
    return np.ones(shape, bool) if design.observed is None else np.asarray(design.observed)


def weight_roots(design: MixedDesign) -> np.ndarray:
    """(rows, 1), the roots of the weights."""
    weights = np.ones(len(design.fixed)) if design.weights is None else design.weights
    return np.asarray(weights, float)[:, None] ** 0.5


def pool_levels(design: MixedDesign) -> Pooling:
    """Rotate exchangeable levels into their mean and their contrasts, until there are no more.

    If `m` levels have the same rows in all else, their contrasts have only the terms nested in
    them. The mean has the other terms too, times the root of `m`. Equal rows go first.
    """
    before, patterns = _observed_rows(design)
    rows, reflections, count = before.with_terms(), [], len(design.fixed)
    inner_first = sorted(range(len(rows.levels)), key=lambda i: -rows.levels[i].max(initial=0))
    waiting: list[int | None] = [None, *inner_first]  # None stands for the errors.
    while waiting and len(rows.places):
        term = waiting.pop(0)
        own = np.arange(len(rows.places))
        cluster = own if term is None else rows.levels[term] + 1
        shared = [_is_shared(x, cluster) for x in rows.levels]
        tied = np.bincount(cluster, np.any(shared, 0))[cluster] > 0
        if not tied.any():
            continue
        first = np.where(tied, _counterparts(rows, cluster, shared), own)
        if (first == own).all():
            continue
        reflections.append(_reflection(first, rows.places, count))
        rows = _pooled(rows, first, shared)
        waiting += [i for i in inner_first if i != term and i not in waiting]
    unit = units(rows)
    return Pooling(before, rows, patterns, tuple(reflections), unit, equal_units(rows, unit))


def units(rows: Rows) -> np.ndarray:
    """Each row's independent unit, which is named by its first row."""
    unit = np.arange(len(rows.places))
    while True:
        before = unit
        for levels in rows.levels:
            unit = np.where(levels >= 0, least(unit, levels), unit)
        # What a row has learnt is passed to its unit's first row, and from there to the others.
        unit = least(unit, before)
        unit = unit[unit]
        if (unit == before).all():
            return unit


def equal_units(rows: Rows, unit: np.ndarray) -> np.ndarray:
    """For each row, its counterpart in the first unit that has the same design as its own."""
    return _counterparts(rows, unit, [np.zeros(len(unit), bool)] * len(rows.levels))


def least(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each row, the least of the values in its level."""
    lowest = np.full(levels.max(initial=0) + 2, values.max(initial=0))
    np.minimum.at(lowest, levels, values)
    return lowest[levels]


def first_equal(digests: np.ndarray) -> np.ndarray:
    """For each item, the place of the first that equals it."""
    _, first, codes = np.unique(digests, return_index=True, return_inverse=True)
    return first[codes]


def digest(columns: Iterable[np.ndarray]) -> np.ndarray:
    """For each row of some columns of numbers, 64 bits that only an equal row shares.

    Two unequal rows share them once in 1e19 times.
    """
    state: Any = np.uint64(1)
    for column in columns:
        bits = (column + 0.0).view(np.uint64) if column.dtype == float else column.astype(np.uint64)
        state = (state ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        state = state ^ (state >> np.uint64(29))
    return np.asarray(state)


def _observed_rows(design: MixedDesign) -> tuple[Rows, np.ndarray]:
    """The `before` and `patterns` of a `Pooling`."""
    observed = mask(design)
    places = np.flatnonzero(observed.any(1))
    pattern, examples = classify(*np.packbits(observed[places], 1).T)
    roots, levels, slopes = weight_roots(design)[places], [], []
    for term, codes in zip(design.terms, design.columns.codes, strict=True):
        own = roots if term.design is None else np.asarray(term.design, float)[places] * roots
        levels.append(np.where(own.any(1), codes[places].astype(int), -1))
        slopes.append(own)
    return Rows(places, pattern, levels, slopes), observed[places[examples]]


def _reflection(first: np.ndarray, places: np.ndarray, count: int) -> SparseMatrix:
    """The normals of the reflections that take the mean of matching rows to the `first` of them."""
    sizes = np.bincount(first)[first]
    pooled = np.flatnonzero(sizes > 1)
    share, number = sizes[pooled] ** -0.5, classify(first[pooled])[0]
    normal = (share - (first[pooled] == pooled)) / (2 - 2 * share) ** 0.5
    return SparseMatrix.of((int(number.max()) + 1, count), [(number, places[pooled], normal)])


def _pooled(rows: Rows, first: np.ndarray, shared: list[np.ndarray]) -> Rows:
    """The design after those reflections: the `shared` levels are left in the means alone."""
    is_mean = first == np.arange(len(first))
    factor = is_mean * np.bincount(first)[first] ** 0.5
    levels = [np.where(x & ~is_mean, -1, y) for x, y in zip(shared, rows.levels, strict=True)]
    slopes = [np.where(x, factor, 1)[:, None] * y for x, y in zip(shared, rows.slopes, strict=True)]
    return rows._replace(levels=levels, slopes=slopes).with_terms()


def _counterparts(rows: Rows, cluster: np.ndarray, shared: list[np.ndarray]) -> np.ndarray:
    """For each row, the matching row of the first cluster that is exchangeable with its own.

    Such clusters have the same slopes, the same `shared` levels, and their own levels alike.
    """
    outside = [np.where(x, y, -1) for x, y in zip(shared, rows.levels, strict=True)]
    digests = digest([rows.pattern, *outside, *(column for x in rows.slopes for column in x.T)])
    sizes = np.bincount(cluster)
    starts, order = np.cumsum(sizes) - sizes, np.lexsort((digests, cluster))
    position = np.empty_like(order)
    position[order] = np.arange(len(order)) - starts[cluster[order]]
    # A cluster's own level is known by the position of its first row.
    inside = [
        np.where(x | (y < 0), -1, least(position, y))
        for x, y in zip(shared, rows.levels, strict=True)
    ]
    totals = np.zeros(len(sizes), np.uint64)
    np.add.at(totals, cluster, digest([digests, position, *inside]))
    return order[starts[first_equal(totals)[cluster]] + position]


def _is_shared(levels: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """For each row, whether its level also has rows in another cluster."""
    strays = np.bincount(levels + 1, least(cluster, levels) != cluster)
    return (strays[levels + 1] > 0) & (levels >= 0)
