"""Known design matrices and unequal groups: their checks and their algebra."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.domains import Domain
from jvarcomp.linalg import matmul
from jvarcomp.sampling import variates

_MOST_TABULATED = 256


def numpy_for(*values: Any) -> Any:
    """NumPy, which keeps float64 and compiles nothing, unless a value is traced."""
    return jnp if any(isinstance(x, jax.core.Tracer) for x in values) else np


def replication(replicates: Any, groups: int, unit: str) -> int | tuple[int, ...]:
    """The size of every group, or a tuple of sizes if they differ."""
    if np.ndim(replicates) == 0:
        return checks.count("replicates", replicates, 1)
    sizes = tuple(checks.count("replicates", size, 1) for size in replicates)
    if len(sizes) != groups:
        raise ValueError(
            f"replicates must be one number, or {groups} numbers with one for each {unit}, "
            f"not {len(sizes)}"
        )
    return sizes if len(set(sizes)) > 1 else sizes[0]


def full_rank(name: str, design: Any, size: int) -> Any:
    """A design of shape (size, terms) with independent columns. None is a column of ones."""
    if design is None:
        return np.ones((size, 1))
    xp = numpy_for(design)
    design = xp.array(design, float)
    design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or len(design) != size or not design.size:
        raise ValueError(f"{name} must have shape ({size}, terms), not {design.shape}")
    if xp is np:
        if not np.isfinite(design).all():
            raise ValueError(f"{name} must hold finite numbers")
        lengths = np.linalg.norm(design, axis=0)
        rank = np.linalg.matrix_rank(design / np.where(lengths > 0, lengths, 1))
        if rank < design.shape[1]:
            raise ValueError(
                f"{name} has {design.shape[1]} columns but rank {rank}: drop the columns that "
                "are combinations of the others"
            )
    return design


def rotation(design: Any) -> Any:
    """An orthogonal matrix whose first columns span the design's."""
    return numpy_for(design).linalg.qr(design, mode="complete")[0]


def centre_groups(data: Array, sizes: np.ndarray) -> tuple[Array, Array]:
    """The means of consecutive groups of rows, and the residuals about them."""
    groups, counts = np.repeat(np.arange(len(sizes)), sizes), sizes[:, None].astype(data.dtype)
    # Differences between observations are exact, whatever offset they share.
    origins = data[np.cumsum(sizes) - sizes]
    offsets = data - origins[groups]
    shifts = jax.ops.segment_sum(offsets, groups, len(sizes), indices_are_sorted=True) / counts
    return origins + shifts, offsets - shifts[groups]


def draw_noise(key: Array, dtype: Any, groups: int, size: int, df: int) -> list[Array]:
    """Standard normal variates (groups, size), and the Bartlett factor of a Wishart matrix."""
    if groups * size <= _MOST_TABULATED:
        return variates.draw(key, dtype, variates.normal(groups, size), variates.bartlett(df, size))
    # `draw` compiles a table entry for each variate.
    first, second = jax.random.split(key)
    factor, _ = variates.draw(second, dtype, variates.bartlett(df, size), variates.normal())
    return [jax.random.normal(first, (groups, size), dtype), factor]


@dataclass(frozen=True)
class Rotated(Domain):
    """Matrices `x` for which only these `entries` of `left' (weights * x) right` are not zero."""

    left: Any
    weights: np.ndarray
    right: Any
    entries: tuple[np.ndarray, ...]

    def labels(self) -> list[str]:
        return [f".rotated[{i},{j}]" for i, j in zip(*self.entries, strict=True)]

    def free(self, value: Array) -> Array:
        left, right = (jnp.asarray(x, value.dtype) for x in (self.left * self.weights, self.right))
        return matmul(left.T, value, right)[self.entries]

    def build(self, free: Array) -> Array:
        left, right = (jnp.asarray(x, free.dtype) for x in (self.left / self.weights, self.right))
        rotated = jnp.zeros((len(left), len(right)), free.dtype).at[self.entries].set(free)
        return matmul(left, rotated, right.T)


@dataclass(frozen=True)
class Known(Domain):
    """One array, and so no free parameters."""

    value: Any

    def labels(self) -> list[str]:
        return []

    def free(self, value: Array) -> Array:
        return jnp.zeros(0, value.dtype)

    def build(self, free: Array) -> Array:
        return jnp.asarray(self.value, free.dtype)


class KnownCovariance(Known):
    """One positive definite matrix."""

    is_covariance = True

    def origin(self) -> np.ndarray:
        return np.zeros(0)

    def near(self, reference: Array, coordinates: Array) -> Array:
        return self.build(coordinates)

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        return jnp.zeros_like(value)

    def violation(self, reference: Array, value: Array) -> Array:
        scale = jnp.sqrt(jnp.diagonal(reference))
        return abs((value - self.build(value)) / jnp.outer(scale, scale)).max()
