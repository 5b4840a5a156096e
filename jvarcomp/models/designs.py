"""Known design matrices and unequal groups: their checks and their algebra."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.models import checks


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
