"""The two ways of saying which cells were observed: a mask, or arrays of indices."""

import math
from typing import Any

import jax
import numpy as np

from jvarcomp.models.incomplete.description import classify


def read(observed: Any, axes: dict[str, int]) -> tuple[Any, tuple[np.ndarray, ...]]:
    """`observed` in NumPy once checked, and the place on every axis of each observed value."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(observed)):
        raise TypeError(
            "observed fixes the shape of the work: build the model outside jit and vmap"
        )
    shape = tuple(axes.values())
    if isinstance(observed, tuple):
        observed = leading = _indices(observed, axes)
    else:
        observed = np.array(observed)
        if observed.dtype != bool:
            raise TypeError(
                "observed must be a boolean mask, such as ~np.isnan(data), or a tuple of index "
                f"arrays, not an array of {observed.dtype}"
            )
        if not observed.ndim or observed.shape != shape[: observed.ndim]:
            raise ValueError(
                f"observed must have the data's shape {shape} ({', '.join(axes)}), or leave off "
                f"its last axes, not {observed.shape}"
            )
        leading = np.nonzero(observed)
    if not len(leading[0]):
        raise ValueError("nothing is observed")
    rest = shape[len(leading) :]
    count = math.prod(rest)
    trailing = np.indices(rest).reshape(len(rest), count)
    index = *(np.repeat(x, count) for x in leading), *np.tile(trailing, len(leading[0]))
    return observed, index


def _indices(observed: tuple, axes: dict[str, int]) -> tuple[np.ndarray, ...]:
    arrays = tuple(map(np.array, observed))
    if not 0 < len(arrays) <= len(axes) or {(x.ndim, x.size) for x in arrays} != {
        (1, arrays[0].size)
    }:
        raise ValueError(
            "observed must hold vectors of one length, one for each of the first few axes "
            f"({', '.join(axes)})"
        )
    if not arrays[0].size:
        return arrays
    for array, (name, size) in zip(arrays, axes.items(), strict=False):
        if array.dtype.kind not in "iu":
            raise TypeError(f"the indices of the {name} must be integers, not {array.dtype}")
        for index in array[(array < 0) | (array >= size)][:1]:
            raise ValueError(f"observed has the index {index}, but there are {size} {name}")
    arrays = tuple(x.astype(int) for x in arrays)
    codes = classify(*arrays)[0]
    for place in np.flatnonzero(np.bincount(codes)[codes] > 1)[:1]:
        raise ValueError(
            f"observed lists the cell {tuple(int(x[place]) for x in arrays)} more than once: "
            "give each replicate its own index"
        )
    return arrays
