"""The two ways of saying which cells were observed: a mask, or arrays of indices."""

import math
from typing import Any

import numpy as np

from jvarcomp.backend.arrays import is_traced
from jvarcomp.core.checks import Refusal
from jvarcomp.mixed.levels import classify


class Indices(tuple):
    """Arrays of indices that compare by value, as a static field must."""

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, tuple) and len(self) == len(other)
        return same and (self is other or all(map(np.array_equal, self, other)))  # type: ignore[call-overload]

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return len(self[0])


def read(observed: Any, axes: dict[str, int]) -> Any:
    """A checked mask, which may be traced, or `Indices`."""
    if isinstance(observed, tuple):
        if is_traced(observed):
            raise TypeError("indices fix the shape of the work: under jit or vmap, give a mask")
        observed = _indices(observed, axes)
        if not len(observed[0]):
            raise Refusal("nothing is observed")
        return Indices(observed)
    shape, known = tuple(axes.values()), not is_traced(observed)
    observed = np.array(observed) if known else observed
    if observed.dtype != bool:
        raise TypeError(
            "observed must be a boolean mask, such as ~np.isnan(data), or a tuple of index "
            f"arrays, not an array of {observed.dtype}"
        )
    if not observed.ndim or observed.shape != shape[: observed.ndim]:
        raise Refusal(
            f"observed must have the data's shape {shape} ({', '.join(axes)}), or leave off "
            f"its last axes, not {observed.shape}"
        )
    if known and not observed.any():
        raise Refusal("nothing is observed")
    return observed


def places(observed: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The place on every axis of each observed value, or for None of each cell."""
    observed = np.ones(shape[0], bool) if observed is None else observed
    leading = observed if isinstance(observed, tuple) else np.nonzero(observed)
    rest = shape[len(leading) :]
    count = math.prod(rest)
    trailing = np.indices(rest).reshape(len(rest), count)
    return *(np.repeat(x, count) for x in leading), *np.tile(trailing, len(leading[0]))


def _indices(observed: tuple, axes: dict[str, int]) -> tuple[np.ndarray, ...]:
    arrays = tuple(map(np.array, observed))
    if not 0 < len(arrays) <= len(axes) or {(x.ndim, x.size) for x in arrays} != {
        (1, arrays[0].size)
    }:
        raise Refusal(
            "observed must hold vectors of one length, one for each of the first few axes "
            f"({', '.join(axes)})"
        )
    if not arrays[0].size:
        return arrays
    for array, (name, size) in zip(arrays, axes.items(), strict=False):
        if array.dtype.kind not in "iu":
            raise TypeError(f"the indices of the {name} must be integers, not {array.dtype}")
        for index in array[(array < 0) | (array >= size)][:1]:
            raise Refusal(f"observed has the index {index}, but there are {size} {name}")
    arrays = tuple(x.astype(int) for x in arrays)
    codes = classify(*arrays)[0]
    for place in np.flatnonzero(np.bincount(codes)[codes] > 1)[:1]:
        raise Refusal(
            f"observed lists the cell {tuple(int(x[place]) for x in arrays)} more than once: "
            "give each replicate its own index"
        )
    return arrays
