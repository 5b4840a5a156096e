"""The sets that parameters live in, and their coordinates.

A model describes its parameters by a pytree of these, and everything that needs coordinates
(information, verification, maps for optimisers and samplers) is written against them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import put, stop_gradient, xp
from jvarcomp.core.checks import Refusal, count


class Domain:
    """A set of arrays with `size` free parameters.

    In the package's own models the data's covariance is linear in the domains marked
    `is_covariance`, and does not depend on the others.
    """

    is_covariance = False

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return len(self.labels())

    def labels(self) -> list[str]:
        """A suffix that names each free parameter."""
        raise NotImplementedError

    def standard(self) -> Array:
        """A plain interior value, for simulating a statistic whose law does not depend on it."""
        return self.constrain(xp.zeros(self.size))[0]

    def free(self, value: Array) -> Array:
        """The free parameters, on their natural scale."""
        raise NotImplementedError

    def build(self, free: Array) -> Array:
        """The inverse of `free`."""
        raise NotImplementedError

    def unconstrain(self, value: Array) -> Array:
        """Coordinates that range over all the reals as the value ranges over the interior."""
        return self.free(value)

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        """The inverse of `unconstrain`, and the log-Jacobian from `vector` to `free`."""
        return self.build(vector), xp.zeros((), vector.dtype)

    def is_interior(self, value: Array) -> Array:
        """Whether the value is off the set's boundary."""
        return xp.isfinite(value).all()

    def violation(self, reference: Array, value: Array) -> Array:
        """How far a value is from the set, on the scale of an interior `reference`."""
        return xp.zeros((), value.dtype)

    def blocked(self, reference: Array, value: Array) -> Array:
        """For each free parameter, -1 if it can fall no further, 1 if it cannot rise, or 0."""
        return xp.zeros(self.size, value.dtype)

    # Covariances also answer these, each on the scale of a positive definite `reference`.

    def origin(self) -> np.ndarray:
        """Coordinates at which `near` gives about the reference."""
        raise NotImplementedError

    def near(self, reference: Array, coordinates: Array) -> Array:
        """A value, by a smooth map that reaches the boundary at finite coordinates."""
        raise NotImplementedError

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        """The gradient, projected on the directions that stay in the set."""
        raise NotImplementedError


@dataclass(frozen=True)
class Real(Domain):
    """Any array of this shape, by default a scalar."""

    shape: Any = ()

    def __post_init__(self) -> None:
        lengths = self.shape if np.iterable(self.shape) else [self.shape]
        object.__setattr__(self, "shape", tuple(count("a shape", x, 0) for x in lengths))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def labels(self) -> list[str]:
        return [_subscript(*index) for index in np.ndindex(self.shape)]

    def free(self, value: Array) -> Array:
        return xp.ravel(value)

    def build(self, free: Array) -> Array:
        return free.reshape(self.shape)


@dataclass(frozen=True, init=False)
class Interval(Real):
    """Arrays of this shape, by default scalars, whose entries lie between two numbers.

    Either may be infinite. A value at an end is on the boundary.
    """

    lower: float = -math.inf
    upper: float = math.inf

    def __init__(self, lower: float, upper: float, shape: Any = ()) -> None:
        if not lower < upper:
            raise Refusal(f"an interval's lower end must be below its upper, not {lower}, {upper}")
        self.__dict__.update(lower=float(lower), upper=float(upper), shape=shape)
        self.__post_init__()

    def _margins(self, value: Array) -> list[tuple[int, Array]]:
        """For each finite end, the direction that leaves by it, and each entry's distance to it."""
        ends = (-1, self.lower), (1, self.upper)
        return [(sign, sign * (end - self.free(value))) for sign, end in ends if math.isfinite(end)]

    def unconstrain(self, value: Array) -> Array:
        logs = [-sign * xp.log(margin) for sign, margin in self._margins(value)]
        return sum(logs[1:], logs[0]) if logs else self.free(value)

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        lower, upper = self.lower, self.upper
        if math.isfinite(upper - lower):
            below, above = -xp.logaddexp(0, -vector), -xp.logaddexp(0, vector)
            value = lower * xp.exp(above) + upper * xp.exp(below)
            return self.build(value), xp.sum(math.log(upper - lower) + below + above)
        if math.isfinite(lower):
            return self.build(lower + xp.exp(vector)), xp.sum(vector)
        if math.isfinite(upper):
            return self.build(upper - xp.exp(-vector)), -xp.sum(vector)
        return super().constrain(vector)

    def is_interior(self, value: Array) -> Array:
        return xp.all((value > self.lower) & (value < self.upper))

    def _shares(self, reference: Array, value: Array) -> list[tuple[int, Array]]:
        pairs = zip(self._margins(value), self._margins(reference), strict=True)
        return [(sign, margin / unit) for (sign, margin), (_, unit) in pairs]

    def violation(self, reference: Array, value: Array) -> Array:
        outside = ((-share).max(initial=0) for _, share in self._shares(reference, value))
        return sum(outside, super().violation(reference, value))

    def blocked(self, reference: Array, value: Array) -> Array:
        least = xp.finfo(value.dtype).eps ** 0.7
        ends = (xp.where(share <= least, sign, 0) for sign, share in self._shares(reference, value))
        return sum(ends, super().blocked(reference, value))


class Positive(Interval):
    """Arrays of this shape, by default scalars, with no negative entry. Zero is the boundary."""

    def __init__(self, shape: Any = ()) -> None:
        super().__init__(0, math.inf, shape)


@dataclass(frozen=True, init=False)
class Covariance(Domain):
    """Positive semidefinite matrices (dimension, dimension) of at most this rank, by default any.

    The free parameters are the lower triangle of the first `rank` columns, which fix the rest.
    """

    dimension: int
    rank: int
    is_covariance = True

    def __init__(self, dimension: int, rank: int | None = None) -> None:
        dimension = count("the dimension", dimension, 0)
        rank = dimension if rank is None else count("the rank", rank, 0, dimension)
        self.__dict__.update(dimension=dimension, rank=rank)

    @property
    def _entries(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.dimension, 0, self.rank)

    def labels(self) -> list[str]:
        return [_subscript(i, j) for i, j in zip(*self._entries, strict=True)]

    def free(self, value: Array) -> Array:
        return xp.asarray(value)[self._entries]

    def _trapezoid(self, entries: Array) -> Array:
        return put(xp.zeros((self.dimension, self.rank), entries.dtype), self._entries, entries)

    def _factor(self, free: Array) -> Array:
        columns = self._trapezoid(free)
        top = xp.linalg.cholesky(_mirror(columns[: self.rank]))
        return xp.concatenate([top, xp.linalg.solve(top, columns[self.rank :].T).T])

    def build(self, free: Array) -> Array:
        if self.rank == self.dimension:
            return _mirror(self._trapezoid(free))
        factor = self._factor(free)
        return factor @ factor.T

    def unconstrain(self, value: Array) -> Array:
        entries, diagonal = self._factor(self.free(value))[self._entries], np.equal(*self._entries)
        return xp.where(diagonal, xp.log(xp.where(diagonal, entries, 1)), entries)

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        diagonal = np.equal(*self._entries)
        logs = xp.where(diagonal, vector, 0)
        factor = self._trapezoid(xp.where(diagonal, xp.exp(logs), vector))
        powers = (self.dimension + 1 - self._entries[1]).astype(vector.dtype)
        return factor @ factor.T, self.rank * math.log(2) + xp.sum(powers * logs)

    def is_interior(self, value: Array) -> Array:
        if not self.rank:
            return xp.array(True)
        variances = xp.diagonal(value)
        scale = 1 / xp.sqrt(xp.where(variances > 0, variances, 1))
        roots = xp.linalg.eigvalsh(stop_gradient(value * xp.outer(scale, scale)))
        return roots[-self.rank] > 32 * self.dimension * xp.finfo(roots.dtype).eps

    def origin(self) -> np.ndarray:
        return np.eye(self.dimension, self.rank)

    def near(self, reference: Array, coordinates: Array) -> Array:
        factor = xp.linalg.cholesky(reference) @ coordinates
        return factor @ factor.T

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        factor = xp.linalg.cholesky(reference)
        roots, vectors = xp.linalg.eigh(_whiten(factor, value))
        null = roots <= xp.finfo(roots.dtype).eps ** 0.7 * xp.maximum(1, roots[-1])
        null |= np.arange(self.dimension) < self.dimension - self.rank
        basis = factor @ vectors
        slope = basis.T @ (gradient + gradient.T) @ basis / 2
        # Within the null space a step must be semidefinite, and the rank must have room.
        block = xp.outer(null, null)
        gains, directions = xp.linalg.eigh(xp.where(block, slope, 0))
        gains = xp.where(xp.sum(~null) < self.rank, xp.maximum(gains, 0), 0)
        outward = directions * gains[None] @ directions.T
        return basis @ xp.where(block, outward, slope) @ basis.T

    def violation(self, reference: Array, value: Array) -> Array:
        roots = xp.linalg.eigvalsh(_whiten(xp.linalg.cholesky(reference), value))
        surplus = np.arange(self.dimension) < self.dimension - self.rank
        return xp.where(surplus, abs(roots), -roots).max(initial=0)


@dataclass(frozen=True)
class Multiple(Domain):
    """Positive multiples of a known positive definite matrix."""

    matrix: Array
    is_covariance = True

    def labels(self) -> list[str]:
        return [".scale"]

    def free(self, value: Array) -> Array:
        return (value[0, 0] / xp.asarray(self.matrix, value.dtype)[0, 0])[None]

    def build(self, free: Array) -> Array:
        return free[0] * xp.asarray(self.matrix, free.dtype)

    def unconstrain(self, value: Array) -> Array:
        return xp.log(self.free(value))

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        return self.build(xp.exp(vector)), vector[0]

    def is_interior(self, value: Array) -> Array:
        return self.free(value)[0] > 0

    def origin(self) -> np.ndarray:
        return np.zeros(1)

    def near(self, reference: Array, coordinates: Array) -> Array:
        return self.build(self.free(reference) * xp.exp(coordinates))

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        return value * xp.sum(value * gradient)

    def violation(self, reference: Array, value: Array) -> Array:
        return abs(
            _whiten(xp.linalg.cholesky(reference), value - self.build(self.free(value)))
        ).max()


def _subscript(*index: int) -> str:
    return f"[{','.join(map(str, index))}]" if index else ""


def _mirror(lower: Array) -> Array:
    return lower + xp.tril(lower, -1).T


def _whiten(factor: Array, matrix: Array) -> Array:
    return xp.linalg.solve(factor, xp.linalg.solve(factor, matrix).T)
