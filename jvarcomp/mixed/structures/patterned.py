"""Covariances with a few variances, in which each correlation is a power of one parameter."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.domains import Domain
from jvarcomp.linalg.stacked import diagonals
from jvarcomp.mixed.structures.base import Chart, Parameters, Structure
from jvarcomp.mixed.structures.domains import BlockDiagonal, Correlated


class Entries(NamedTuple):
    """The `e` kinds of entry. Those of one kind are equal, whatever the parameters.

    Attributes:
        places: (e, dimension, dimension), 1 where each kind stands.
        row, column: (e,), the variance parameters of its two variables.
        correlation, power: (e,), the parameter of its correlation, and the power to which that
            is raised. A variance has the power 0.
    """

    places: np.ndarray
    row: np.ndarray
    column: np.ndarray
    correlation: np.ndarray
    power: np.ndarray


@dataclass(frozen=True)
class Patterned(Structure):
    """`size` variables in each of some independent `groups`, which have their own parameters.

    The blocks are (1, 1). They are the variances, unless those are unequal and correlated: then
    they are the standard deviations, in which the matrix is smooth at zero.
    """

    size: int
    equal: bool
    groups: int = 1

    def pattern(self, row: np.ndarray, column: np.ndarray) -> tuple[Any, Any]:
        """For pairs with `row > column`, the parameter of their correlation and its power."""
        raise NotImplementedError

    def own_limits(self) -> list[tuple[float, float]]:
        """Those of one group's correlations."""
        raise NotImplementedError

    def from_box(self, values: Array) -> Array:
        """One group's correlations, of a semidefinite matrix for any `values` within the limits."""
        return values

    def to_box(self, correlations: Array) -> Array:
        """The inverse of `from_box`."""
        return correlations

    @property
    def dimension(self) -> int:
        return self.groups * self.size

    @property
    def blocks(self) -> tuple[int, int]:
        return self.groups if self.equal else self.dimension, 1

    @property
    def limits(self) -> np.ndarray:
        return np.reshape(self.own_limits() * self.groups, (-1, 2)).astype(float)

    @property
    def has_deviations(self) -> bool:
        """Whether the blocks are standard deviations."""
        return bool(self.own_limits()) and not self.equal

    @property
    def variances(self) -> np.ndarray:
        return self.entries.power == 0

    @property
    def domain(self) -> Domain:
        if self.groups == 1:
            return Correlated(self)
        return BlockDiagonal(Correlated(type(self)(self.size, self.equal)), self.size, self.groups)

    def matrix(self, parameters: Parameters) -> Array:
        values = self._spreads(parameters)[0] * self._powers(parameters)[0]
        return (values[:, None, None] * self.entries.places.astype(values.dtype)).sum(0)

    def parameters(self, matrix: Array) -> Parameters:
        entries, variances, dtype = self.entries, diagonals(matrix[None])[0], matrix.dtype
        if self.equal:
            variances = variances.reshape(self.groups, self.size).mean(1)
        blocks = _root(variances) if self.has_deviations else variances
        if not len(self.limits):
            return Parameters(blocks[:, None, None], np.zeros(0, dtype))
        # Each correlation is read from the entries that have its first power.
        is_own = _indicators(entries.correlation, len(self.limits)) * (entries.power == 1)
        places = np.tensordot(is_own, entries.places, 1).astype(dtype)
        deviations = _root(diagonals(matrix[None])[0])
        sums = (places * matrix[None]).sum((1, 2))
        most = (places * (deviations[:, None] * deviations[None])[None]).sum((1, 2))
        return Parameters(blocks[:, None, None], sums / xp.where(most > 0, most, 1))

    def chart(self, parameters: Parameters, bases: Array) -> Chart:
        units = bases[:, 0] * bases[:, 0]
        places = self.entries.places.astype(units.dtype)
        if not len(self.limits):
            return Chart(places * units[:, :, None])
        # The product rule, for the part of the variances times that of the correlations.
        spread, spread_first, spread_second = self._spreads(parameters)
        power, power_first, power_second = self._powers(parameters)
        spread_first = spread_first * units
        spread_second = spread_second * units[:, None] * units[None]
        across = spread_first[:, None] * power_first[None]
        top = xp.concatenate([spread_second * power[None, None], across], 1)
        bottom = xp.concatenate([across.swapaxes(0, 1), spread[None, None] * power_second], 1)
        first = xp.concatenate([spread_first * power[None], spread[None] * power_first])
        return Chart(places, first, xp.concatenate([top, bottom]))

    def scaling(self, parameters: Parameters) -> Array:
        blocks = parameters.blocks[:, 0, 0] / (2 if self.has_deviations else 1)
        return xp.concatenate([blocks, np.zeros(len(self.limits), blocks.dtype)])

    @functools.cached_property
    def entries(self) -> Entries:
        count = len(self.own_limits())
        row, column = np.tril_indices(self.size) if count else np.diag_indices(self.size)
        correlation, power = self.pattern(row, column) if count else (0, 0)
        correlation, power = (np.where(row == column, 0, x) for x in (correlation, power))
        group = np.repeat(np.arange(self.groups), len(row))
        row, column = (np.tile(x, self.groups) + group * self.size for x in (row, column))
        table = [
            *((group, group) if self.equal else (row, column)),
            np.tile(correlation, self.groups) + group * count,
            np.tile(power, self.groups),
        ]
        kinds, kind = np.unique(np.column_stack(table), axis=0, return_inverse=True)
        places = np.zeros((len(kinds), self.dimension, self.dimension))
        places[kind, row, column] = places[kind, column, row] = 1
        row, column, correlation = kinds[:, :3].T.astype(int)
        return Entries(places, row, column, correlation, kinds[:, 3])

    def _spreads(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Each kind's product of two standard deviations, and its derivatives in the blocks."""
        entries, values = self.entries, parameters.blocks[:, 0, 0]
        rows, columns = (_indicators(x, len(values)).astype(values.dtype) for x in entries[1:3])
        left, right = values[entries.row], values[entries.column]
        pairs = rows[:, None] * columns[None]
        if not self.has_deviations:
            return left, rows, 0 * pairs
        return left * right, rows * right[None] + columns * left[None], pairs + pairs.swapaxes(0, 1)

    def _powers(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Each kind's correlation, and its derivatives in the parameters."""
        count, dtype = len(self.limits), parameters.blocks.dtype
        power = self.entries.power.astype(dtype)
        if not count:
            return np.ones_like(power), None, None
        base = parameters.correlations[self.entries.correlation]
        own = _indicators(self.entries.correlation, count).astype(dtype)
        first = power * _raised(base, power - 1)
        second = power * (power - 1) * _raised(base, power - 2)
        return _raised(base, power), own * first[None], own[:, None] * (own * second[None])[None]


class Diagonal(Patterned):
    """No correlations."""

    def own_limits(self) -> list[tuple[float, float]]:
        return []


class CompoundSymmetry(Patterned):
    """One correlation for every pair."""

    def pattern(self, row: np.ndarray, column: np.ndarray) -> tuple[Any, Any]:
        return 0, 1

    def own_limits(self) -> list[tuple[float, float]]:
        return [(-1 / (self.size - 1), 1)]


class Autoregressive(Patterned):
    """The correlation of neighbours, raised to the power of the lag."""

    def pattern(self, row: np.ndarray, column: np.ndarray) -> tuple[Any, Any]:
        return 0, row - column

    def own_limits(self) -> list[tuple[float, float]]:
        return [(-1, 1)]


class Exponential(Autoregressive):
    """Two values of a process in continuous time, whose correlation cannot be negative."""

    def own_limits(self) -> list[tuple[float, float]]:
        return [(0, 1)]


class Toeplitz(Patterned):
    """A correlation for each lag. It is the partial autocorrelations that fill their limits."""

    def pattern(self, row: np.ndarray, column: np.ndarray) -> tuple[Any, Any]:
        return row - column - 1, 1

    def own_limits(self) -> list[tuple[float, float]]:
        return [(-1, 1)] * (self.size - 1)

    def from_box(self, values: Array) -> Array:
        return _durbin_levinson(values, partial=True)

    def to_box(self, correlations: Array) -> Array:
        return _durbin_levinson(correlations, partial=False)


class Known(Patterned):
    """The identity matrix, with no parameters: for errors whose variances are in the weights."""

    def own_limits(self) -> list[tuple[float, float]]:
        return []

    @property
    def blocks(self) -> tuple[int, int]:
        return 0, 1

    def matrix(self, parameters: Parameters) -> Array:
        return np.eye(self.size, dtype=parameters.blocks.dtype)

    def parameters(self, matrix: Array) -> Parameters:
        return Parameters(np.zeros((0, 1, 1), matrix.dtype), np.zeros(0, matrix.dtype))

    def chart(self, parameters: Parameters, bases: Array) -> Chart:
        dtype = parameters.blocks.dtype
        identity = np.eye(self.size, dtype=dtype)[None]
        return Chart(identity, np.zeros((0, 1), dtype), np.zeros((0, 0, 1), dtype))


def _indicators(codes: np.ndarray, count: int) -> np.ndarray:
    return np.arange(count)[:, None] == codes


def _root(variances: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return xp.where(variances > 0, xp.where(variances > 0, variances, 1) ** 0.5, 0)


def _raised(base: Array, power: np.ndarray) -> Array:
    """`base ** power`, and 1 for a power that is not positive. It has derivatives at zero."""
    base = xp.where(power > 0, base, 1)
    return xp.where(power == 1, base, base ** np.where(power > 1, power, 2))


def _durbin_levinson(given: Array, partial: bool) -> Array:
    """Autocorrelations from the `partial` ones, or else the partial ones from them."""
    weights, correlations, found, variance = given[:0], given[:0], [], 1
    for value in given:
        predicted = (weights * correlations[::-1]).sum()
        step = value if partial else (value - predicted) / variance
        correlation = predicted + step * variance
        found.append(correlation if partial else step)
        weights = xp.concatenate([weights - step * weights[::-1], step[None]])
        correlations = xp.concatenate([correlations, correlation[None]])
        variance = variance * (1 - step * step)
    return xp.stack(found)
