"""Statistics remember the design that made them, so that another design can refuse them."""

import copy
from typing import Any, TypeVar

import jax
import numpy as np

from jvarcomp.backend.arrays import is_traced

T = TypeVar("T")


class Provenance:
    """All that a model's `reduce` depends on: hashable `facts`, and arrays.

    What is unknown agrees with anything: the arrays if they are traced, and everything for
    statistics built by hand. So those still have the pytree structure of any others.
    """

    def __init__(self, facts: Any = None, *arrays: Any) -> None:
        self.facts, self.arrays = facts, () if is_traced(arrays) else arrays

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Provenance):
            return False
        if self is other or self.facts is None or other.facts is None:
            return True
        pairs = zip(self.arrays, other.arrays, strict=False)
        return self.facts == other.facts and all(_agree(*pair) for pair in pairs)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "any design" if self.facts is None else f"design {self.facts}"


UNKNOWN = Provenance()


def _agree(first: Any, second: Any) -> bool:
    """Equal, but for the rounding of a model that has passed through float32."""
    if first is second or np.shape(first) != np.shape(second):
        return first is second
    return np.allclose(first, second, rtol=0, atol=1e-5 * np.abs(first).max(initial=0))


class _Statistics:
    provenance = UNKNOWN


def statistics(fields: type[T]) -> type[T]:
    """Let a NamedTuple keep a `Provenance` through `jit`, `vmap` and `jax.tree.map`."""
    members = {"__doc__": fields.__doc__, "__module__": fields.__module__}
    members["__annotations__"] = fields.__annotations__  # type: ignore[assignment]
    kind: Any = type(fields.__name__, (fields, _Statistics), members)
    keys = [jax.tree_util.GetAttrKey(name) for name in kind._fields]
    jax.tree_util.register_pytree_with_keys(
        kind,
        lambda stats: (list(zip(keys, stats, strict=True)), stats.provenance),
        lambda provenance, arrays: _mark(kind._make(arrays), provenance),
        lambda stats: (tuple(stats), stats.provenance),
    )
    return kind


def _mark(stats: Any, provenance: Provenance) -> Any:
    stats.provenance = provenance
    return stats


def marked(value: Any, provenance: Provenance) -> Any:
    """A copy with this provenance, if the value is statistics."""
    return _mark(copy.copy(value), provenance) if isinstance(value, _Statistics) else value


def is_foreign(value: Any, provenance: Provenance) -> bool:
    """Whether the value is the statistics of another design."""
    return isinstance(value, _Statistics) and value.provenance != provenance
