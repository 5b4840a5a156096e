"""The orthogonal `Q` that turns a design's covariance into copies of small blocks.

Exchangeable levels are pooled, and what is left comes apart into independent units. Each distinct
unit is reduced to the span of its random design, which is then split by its eigenvectors.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.levels import check_size
from jvarcomp.mixed.solvers.strata import repetition
from jvarcomp.mixed.solvers.strata.algebra import NEGLIGIBLE, echelon, split
from jvarcomp.mixed.solvers.strata.repetition import Pooling
from jvarcomp.mixed.solvers.strata.sparse import SparseMatrix

# A smaller block gains nothing by a split, and nor does a design with more kinds of unit.
_SMALLEST_SPLIT, _MOST_SPLITS = 4, 16
# Blocks are padded to share a group with ones that are at most this many times as large.
_PADDING = 1.5


class Stack(NamedTuple):
    """`K` strata whose blocks have `s` rows, for one response.

    Attributes:
        designs: for each term, (K, s, levels, slopes).
        pattern: (K, s), the code of the responses that each row has, or -1 for padding.
        stratum: (copies,), that of each copy.
        places: (copies, s), each copy's rows among the rotated ones. The last of those is zero.
        source: (copies,), a row of the data from the same independent unit.
        freedom: (copies,), 1 for a whole copy. What a projection leaves of a row is less.
    """

    designs: list[np.ndarray]
    pattern: np.ndarray
    stratum: np.ndarray
    places: np.ndarray
    source: np.ndarray
    freedom: np.ndarray


class Rotation(Pytree):
    """`Q'`, as `reflections` in the rows of some matrices, and then a projection on the `span`."""

    reflections: tuple[SparseMatrix, ...] = leaf()
    span: SparseMatrix = leaf()

    def forward(self, values: Array) -> Array:
        """Of (rows, columns): what the projection leaves of each row, and then its coordinates."""
        for normals in self.reflections:
            values = values - normals.T.times(2 * normals.times(values))
        inside = self.span.times(values)
        return xp.concatenate([values - self.span.T.times(inside), inside])


def decompose(
    pooling: Pooling, count: int, backs: Sequence[np.ndarray]
) -> tuple[Rotation, list[Stack]]:
    """The rotation of all the `count` rows, and the strata of those that are observed.

    Each term's slopes are multiplied by its matrix in `backs`.
    """
    rows, stacks, entries, end = pooling.before, [], [], 0
    for units in _units(pooling, backs):
        for designs, pattern, stratum, members, basis in _strata(*units):
            places = end + np.arange(len(basis) * pattern.shape[1]).reshape(len(basis), -1)
            entries.append((places[:, None], members[:, :, None], basis))
            whole, end = np.ones(len(basis)), end + places.size
            stacks.append(Stack(designs, pattern, stratum, count + places, members[:, 0], whole))
    span = SparseMatrix.of((end + 1, count), entries)
    freedom = 1 - np.bincount(span.columns, span.entries**2, count)[rows.places]
    if (left := freedom > NEGLIGIBLE).any():
        slopes = [len(x) for x in backs]
        stacks.append(errors_alone(slopes, rows.pattern[left], rows.places[left], freedom[left]))
    return Rotation(pooling.reflections, span), stacks


def errors_alone(
    slopes: Sequence[int], pattern: np.ndarray, places: np.ndarray, freedom: np.ndarray
) -> Stack:
    """The strata of rows in which no term has a part: one for each pattern."""
    patterns, stratum = np.unique(pattern, return_inverse=True)
    designs = [np.zeros((len(patterns), 1, 1, count)) for count in slopes]
    return Stack(designs, patterns[:, None], stratum, places[:, None], places, freedom)


def grouped(stacks: Sequence[Stack]) -> list[Stack]:
    """The same strata in a few groups of nearly one size, largest first, with equal ones merged."""
    groups: list[list[Stack]] = []
    for stack in sorted(stacks, key=lambda x: -x.pattern.shape[1]):
        if not groups or groups[-1][0].pattern.shape[1] > max(2, _PADDING * stack.pattern.shape[1]):
            groups.append([])
        groups[-1].append(stack)
    return [_merged(joined(x)) for x in groups]


def joined(stacks: Sequence[Stack]) -> Stack:
    """The strata of several stacks as one, padded to the largest."""
    starts = np.cumsum([0, *(len(x.pattern) for x in stacks)])
    return Stack(
        [_padded(x, 0) for x in zip(*(x.designs for x in stacks), strict=True)],
        _padded([x.pattern for x in stacks], -1),
        np.concatenate([x.stratum + start for x, start in zip(stacks, starts, strict=False)]),
        _padded([x.places for x in stacks], -1),
        np.concatenate([x.source for x in stacks]),
        np.concatenate([x.freedom for x in stacks]),
    )


def _units(pooling: Pooling, backs: Sequence[np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """For each number `n` of rows in a unit, the arguments of `_strata`."""
    rows, unit, counterpart = pooling.after, pooling.unit, pooling.counterpart
    if not len(unit):
        return
    own, sizes = np.arange(len(unit)), np.bincount(unit)[unit]
    order = np.lexsort((counterpart, unit, sizes))
    firsts = [repetition.least(own, x) for x in rows.levels]
    terms = list(zip(rows.levels, firsts, rows.slopes, backs, strict=True))
    for part in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        members = part.reshape(-1, sizes[part[0]])
        distinct = members[counterpart[members[:, 0]] == members[:, 0]]
        designs = []
        for levels, first, slopes, back in terms:
            number = np.zeros(len(own), int)  # Of each level in its unit, at its first row.
            number[distinct] = np.cumsum((first == own)[distinct] & (levels[distinct] >= 0), 1) - 1
            level = np.where(levels[distinct] >= 0, number[first[distinct]], -1)
            count = max(1, level.max() + 1)
            check_size(level.size * count * len(back), f"units of {level.shape[1]:,} rows")
            marks = level[..., None] == np.arange(count)
            designs.append(marks[..., None] * (slopes[distinct] @ back)[:, :, None])
        kind = np.searchsorted(distinct[:, 0], counterpart[members[:, 0]])
        yield designs, rows.pattern[distinct], kind, rows.places[members]


def _strata(
    designs: list[np.ndarray], pattern: np.ndarray, kind: np.ndarray, members: np.ndarray
) -> Iterator[tuple[Any, ...]]:
    """The strata of units with `n` rows.

    Args:
        designs, pattern: those of the distinct units, (kinds, n, levels, slopes) and (kinds, n).
        kind, members: for each unit, which it is and its rows, (units, n).

    Yields:
        The designs and pattern of some strata of one size `s`; and for each of their copies its
        stratum, its unit's rows and its basis, (copies, n, s).
    """
    basis, designs, pattern = _in_span(designs, pattern)
    ranks, whole = basis.any(1).sum(1), np.ones(len(basis), bool)
    # A block that one level's effects can fill does not come apart.
    smallest = max(_SMALLEST_SPLIT, *(x.shape[3] + 1 for x in designs))
    large = np.flatnonzero(ranks >= smallest)
    for index in large if len(large) <= _MOST_SPLITS else ():
        rank, rows = ranks[index], members[kind == index]
        if np.ptp(pattern[index, :rank]):
            continue
        own, whole[index] = [x[index, :rank] for x in designs], False
        for copies in split(own):
            blocks = [_fewest_levels(np.tensordot(copies[0].T, x, 1)) for x in own]
            turn, blocks, marks = _in_span(blocks, pattern[index, None, : copies.shape[2]])
            bases = np.tile(basis[index, :, :rank] @ copies @ turn, (len(rows), 1, 1))
            yield blocks, marks, np.zeros(len(bases), int), rows.repeat(len(copies), 0), bases
    for rank in np.unique(ranks[whole & (ranks > 0)]):
        chosen = whole & (ranks == rank)
        units, blocks = chosen[kind], [x[chosen, :rank] for x in designs]
        stratum = (np.cumsum(chosen) - 1)[kind[units]]
        yield blocks, pattern[chosen, :rank], stratum, members[units], basis[kind[units], :, :rank]


def _in_span(designs: list[np.ndarray], pattern: np.ndarray) -> tuple[Any, ...]:
    """A basis for each unit's random design, and its designs and pattern in that basis.

    An outer term's span comes first, and has exact zeros below it. So however large its variance,
    it adds no rounding error to the rest of the block. Rows of two patterns are never mixed.
    """
    count, rows = pattern.shape
    outer_first = sorted(designs, key=lambda x: x.shape[2])
    columns = np.concatenate([x.reshape(count, rows, -1) for x in outer_first], 2)
    floor = NEGLIGIBLE * abs(columns).max((1, 2))
    if np.ptp(pattern, 1).any():
        first = np.argmax(pattern[:, :, None] == pattern[:, None], 2)
        marks = first[..., None] == np.unique(first)
        columns = (columns[..., None] * marks[:, :, None]).reshape(count, rows, -1)
    basis, turned = echelon(columns, floor), []
    for design in designs:
        own = basis.mT @ design.reshape(count, rows, -1)
        own = np.where(abs(own) > floor[:, None, None], own, 0)
        turned.append(own.reshape(count, -1, *design.shape[2:]))
    return basis, turned, np.take_along_axis(pattern, abs(basis).argmax(1), 1)


def _fewest_levels(design: np.ndarray) -> np.ndarray:
    """(1, s, fewer levels, slopes), which gives the same block as a design (s, levels, slopes)."""
    size, levels, slopes = design.shape
    rows = design.swapaxes(0, 1).reshape(1, levels, -1)
    rows = echelon(rows, NEGLIGIBLE * max(1, abs(rows).max())).mT @ rows
    return rows.reshape(1, -1, size, slopes).swapaxes(1, 2)


def _padded(arrays: Sequence[np.ndarray], fill: int) -> np.ndarray:
    """The arrays end to end, each filled out to the greatest length on every other axis."""
    shape = np.max([x.shape[1:] for x in arrays], 0)
    whole, start = np.full((sum(map(len, arrays)), *shape), fill, arrays[0].dtype), 0
    for array in arrays:
        whole[start : start + len(array), *map(slice, array.shape[1:])] = array
        start += len(array)
    return whole


def _merged(stack: Stack) -> Stack:
    """The strata whose blocks agree to twelve digits as one, with the copies in their order."""
    entries = np.hstack([stack.pattern, *(x.reshape(len(x), -1) for x in stack.designs)]) + 0.0
    rounded = (entries.view(np.uint64) + np.uint64(2**11)) >> np.uint64(12)
    digests = repetition.digest([rounded, np.arange(entries.shape[1])]).sum(1)
    kept, stratum = np.unique(repetition.first_equal(digests), return_inverse=True)
    order = np.argsort(stratum[stack.stratum], kind="stable")
    copies = stratum[stack.stratum], stack.places, stack.source, stack.freedom
    return Stack([x[kept] for x in stack.designs], stack.pattern[kept], *(x[order] for x in copies))
