"""Structures as `Domain`s, so that `information`, `verify` and `constrain` take them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, stop_gradient, xp
from jvarcomp.core.domains import Domain
from jvarcomp.linalg import block_diagonal
from jvarcomp.mixed.structures.base import Parameters


@dataclass(frozen=True)
class Correlated(Domain):
    """The matrices of a `Patterned` structure with one group.

    The free parameters are its variances, or standard deviations, and then its correlations.
    """

    structure: Any
    is_covariance = True

    def labels(self) -> list[str]:
        def numbered(name: str, count: int) -> list[str]:
            return [f".{name}" + f"[{i}]" * (count > 1) for i in range(count)]

        spread = "deviation" if self.structure.has_deviations else "variance"
        return numbered(spread, self._spreads) + numbered("correlation", len(self.structure.limits))

    def free(self, value: Array) -> Array:
        blocks, correlations = self.structure.parameters(xp.asarray(value))
        return xp.concatenate([blocks[:, 0, 0], correlations])

    def build(self, free: Array) -> Array:
        spreads, correlations = self._split(free)
        return self.structure.matrix(Parameters(spreads[:, None, None], correlations))

    def unconstrain(self, value: Array) -> Array:
        spreads, shares = self._shares(value)
        return xp.concatenate([xp.log(spreads), xp.log(shares / (1 - shares))])

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        def free(vector: Array) -> Array:
            logs, logits = self._split(vector)
            return self._join(xp.exp(logs), 1 / (1 + xp.exp(-logits)))

        # The map is triangular.
        slopes = jax.jacfwd(free)(vector).diagonal() if self.size else vector
        return self.build(free(vector)), xp.log(slopes).sum()

    def is_interior(self, value: Array) -> Array:
        spreads, shares = self._shares(stop_gradient(value))
        least = 32 * self.structure.size * np.finfo(spreads.dtype).eps
        return (spreads > 0).all() & (xp.minimum(shares, 1 - shares) > least).all()

    def origin(self) -> np.ndarray:
        return np.r_[np.ones(self._spreads), np.zeros(len(self.structure.limits))]

    def near(self, reference: Array, coordinates: Array) -> Array:
        roots, angles = self._split(coordinates)
        spreads = self._shares(reference)[0] * roots * roots
        return self.build(self._join(spreads, (1 + xp.sin(angles)) / 2))

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        point, (spreads, shares) = self.free(value), self._shares(value)
        scales = xp.concatenate([self._shares(reference)[0], xp.ones_like(shares)])
        slopes = jax.vjp(self.build, point)[1](gradient)[0]
        least = np.finfo(point.dtype).eps ** 0.7
        below = xp.concatenate([spreads, shares]) / scales
        above = xp.concatenate([xp.ones_like(spreads), 1 - shares])
        is_blocked = xp.where(slopes < 0, below, above) <= least
        return jax.jvp(self.build, (point,), (xp.where(is_blocked, 0, slopes * scales**2),))[1]

    def violation(self, reference: Array, value: Array) -> Array:
        deviations = xp.diagonal(reference) ** 0.5
        scales = xp.outer(deviations, deviations)
        misfit = abs((value - self.build(self.free(value))) / scales).max()
        return xp.maximum(misfit, -xp.linalg.eigvalsh(value / scales)[0])

    @property
    def _spreads(self) -> int:
        return self.structure.blocks[0]

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return vector[: self._spreads], vector[self._spreads :]

    def _shares(self, value: Array) -> tuple[Array, Array]:
        """The spreads, and how far each correlation is from its lower limit to its upper."""
        spreads, correlations = self._split(self.free(value))
        lower, upper = self.structure.limits.T.astype(spreads.dtype)
        return spreads, (self.structure.to_box(correlations) - lower) / (upper - lower)

    def _join(self, spreads: Array, shares: Array) -> Array:
        """The free parameters that have these `_shares`."""
        lower, upper = self.structure.limits.T.astype(spreads.dtype)
        return xp.concatenate([spreads, self.structure.from_box(lower + (upper - lower) * shares)])


@dataclass(frozen=True)
class BlockDiagonal(Domain):
    """Matrices with so many `groups` of blocks (order, order), each in the domain `block`."""

    block: Domain
    order: int
    groups: int
    is_covariance = True

    def labels(self) -> list[str]:
        return [f"[{i}]{x}" for i in range(self.groups) for x in self.block.labels()]

    def free(self, value: Array) -> Array:
        return xp.concatenate(self._each(self.block.free, value))

    def build(self, free: Array) -> Array:
        return block_diagonal(*map(self.block.build, free.reshape(self.groups, -1)))

    def unconstrain(self, value: Array) -> Array:
        return xp.concatenate(self._each(self.block.unconstrain, value))

    def constrain(self, vector: Array) -> tuple[Array, Array]:
        blocks, logs = zip(*map(self.block.constrain, vector.reshape(self.groups, -1)), strict=True)
        return block_diagonal(*blocks), sum(logs)

    def is_interior(self, value: Array) -> Array:
        return xp.stack(self._each(self.block.is_interior, value)).all()

    def origin(self) -> np.ndarray:
        return np.stack([self.block.origin()] * self.groups)

    def near(self, reference: Array, coordinates: Array) -> Array:
        return block_diagonal(*map(self.block.near, self._each(xp.asarray, reference), coordinates))

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        return block_diagonal(*self._each(self.block.ascent, reference, value, gradient))

    def violation(self, reference: Array, value: Array) -> Array:
        return xp.stack(self._each(self.block.violation, reference, value)).max()

    def _each(self, function: Callable[..., Array], *matrices: Array) -> list[Array]:
        """`function` of each group's block of these matrices."""
        spans = (slice(i * self.order, (i + 1) * self.order) for i in range(self.groups))
        return [function(*(x[span, span] for x in matrices)) for span in spans]
