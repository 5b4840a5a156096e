"""Known design matrices and unequal groups: their checks and their algebra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jvarcomp.backend.arrays import is_traced, put, segment_sum, stop_gradient, suited_to, xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.domains import Domain
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import matmul
from jvarcomp.sampling import keys, variates

# Past this many normal variates JAX's own sampler draws them. Seeded results depend on it.
_MOST_PLANNED = 256
# A column closer than this to those before it, for its length, keeps under five digits.
_COLLINEAR = 1e-11


def replication(replicates: Any, groups: int, unit: str) -> int | tuple[int, ...]:
    """The size of every group, or a tuple of sizes if they differ."""
    if np.ndim(replicates) == 0:
        return checks.count("replicates", replicates, 1)
    sizes = tuple(checks.count("replicates", size, 1) for size in replicates)
    if len(sizes) != groups:
        raise Refusal(
            f"replicates must be one number, or {groups} numbers with one for each {unit}, "
            f"not {len(sizes)}"
        )
    return sizes if len(set(sizes)) > 1 else sizes[0]


def as_array(value: Any, dtype: Any = float, **options: Any) -> Any:
    """A copy in NumPy, which keeps float64 and compiles nothing, unless the value is traced."""
    with suited_to(value):
        return xp.array(value, dtype, **options)


def full_rank(name: str, design: Any, size: int) -> Any:
    """A design of shape (size, terms) with independent columns. None is a column of ones."""
    if design is None:
        return np.ones((size, 1))
    design = as_array(design)
    design = design[:, None] if design.ndim == 1 else design
    if design.ndim != 2 or len(design) != size or not design.size:
        raise Refusal(f"{name} must have shape ({size}, terms), not {design.shape}")
    if not is_traced(design):
        if not np.isfinite(design).all():
            raise Refusal(f"{name} must hold finite numbers")
        lengths = np.linalg.norm(design, axis=0)
        rank = np.linalg.matrix_rank(design / np.where(lengths > 0, lengths, 1))
        if rank < design.shape[1]:
            raise Refusal(
                f"{name} has {design.shape[1]} columns but rank {rank}: drop the columns that "
                "are combinations of the others"
            )
    return design


def orthonormalise(design: Any, mode: str = "reduced") -> tuple[Any, Any, Any]:
    """A QR decomposition, and which columns are independent of those before them.

    A traced design cannot be refused, so if any is not, the factors are NaN.
    """
    with suited_to(design):
        design = xp.asarray(design, float)
        vectors, factor = xp.linalg.qr(design, mode=mode)
        count = design.shape[1]
        factor = xp.pad(factor[:count], ((0, max(0, count - len(factor))), (0, 0)))
        limit = max(_COLLINEAR, 32 * float(xp.finfo(design.dtype).eps))
        squares = stop_gradient(xp.diagonal(factor) ** 2), stop_gradient((design**2).sum(0))
        independent = squares[0] > limit**2 * squares[1]
        if is_traced(design):
            vectors, factor = (xp.where(independent.all(), x, xp.nan) for x in (vectors, factor))
        return vectors, factor, independent


def rotation(design: Any) -> Any:
    """An orthogonal matrix whose first columns span the design's."""
    return orthonormalise(design, "complete")[0]


def centre_groups(data: Array, sizes: np.ndarray) -> tuple[Array, Array]:
    """The means of consecutive groups of rows, and the residuals about them."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    counts = sizes.reshape(-1, *[1] * (data.ndim - 1)).astype(data.dtype)
    # Differences between observations are exact, whatever offset they share.
    origins = data[np.cumsum(sizes) - sizes]
    offsets = data - origins[groups]
    shifts = segment_sum(offsets, groups, len(sizes)) / counts
    if data.dtype != np.float64:  # A long running sum drifts, which a second pass undoes.
        shifts = shifts + segment_sum(offsets - shifts[groups], groups, len(sizes)) / counts
    return origins + shifts, offsets - shifts[groups]


class Noise(Pytree):
    """Standard normal variates of this `shape`, and the Bartlett factor of a Wishart matrix."""

    shape: tuple[int, int]
    plan: variates.Plan = leaf()

    def draw(self, key: Array, dtype: Any) -> list[Array]:
        if len(self.plan.shapes) == 2:
            return self.plan.draw(key, dtype)
        first, second = keys.split(key)
        return [keys.normal(first, self.shape, dtype), *self.plan.draw(second, dtype)]


def noise(groups: int, size: int, df: int) -> Noise:
    normals = [variates.normal(groups, size)] if groups * size <= _MOST_PLANNED else []
    return Noise((groups, size), variates.plan(*normals, variates.bartlett(df, size)))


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
        left, right = (xp.asarray(x, value.dtype) for x in (self.left, self.right))
        return matmul(left.T, value * xp.asarray(self.weights, value.dtype), right)[self.entries]

    def build(self, free: Array) -> Array:
        left, right = (xp.asarray(x, free.dtype) for x in (self.left, self.right))
        rotated = put(xp.zeros((len(left), len(right)), free.dtype), self.entries, free)
        return matmul(left, rotated, right.T) / xp.asarray(self.weights, free.dtype)


@dataclass(frozen=True)
class Known(Domain):
    """One array, and so no free parameters."""

    value: Any

    def labels(self) -> list[str]:
        return []

    def free(self, value: Array) -> Array:
        return xp.zeros(0, value.dtype)

    def build(self, free: Array) -> Array:
        return xp.asarray(self.value, free.dtype)


class KnownCovariance(Known):
    """One positive definite matrix."""

    is_covariance = True

    def origin(self) -> np.ndarray:
        return np.zeros(0)

    def near(self, reference: Array, coordinates: Array) -> Array:
        return self.build(coordinates)

    def ascent(self, reference: Array, value: Array, gradient: Array) -> Array:
        return xp.zeros_like(value)

    def violation(self, reference: Array, value: Array) -> Array:
        scale = xp.sqrt(xp.diagonal(reference))
        return abs((value - self.build(value)) / xp.outer(scale, scale)).max()
