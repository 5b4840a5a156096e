"""Frozen dataclasses that pass through `jit`: sizes are static, arrays are leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def leaf(**options: Any) -> Any:
    """A field that holds arrays, or a pytree of them. Other fields must be hashable."""
    return dataclasses.field(metadata={"leaf": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(leaf, dataclasses.field))
class Pytree:
    """Each subclass is a frozen dataclass and a pytree, and compares by value.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds it from tracers.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        leaves = [field.name for field in fields if field.metadata.get("leaf")]
        static = [field.name for field in fields if field.name not in leaves]

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            return children, tuple(getattr(self, name) for name in static)

        def unflatten(values: tuple[Any, ...], children: Any) -> Any:
            self = object.__new__(cls)
            self._set(**dict(zip(static + leaves, (*values, *children), strict=True)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **values: Any) -> None:
        """Set fields while the object is being built."""
        self.__dict__.update(values)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __eq__(self, other: object) -> bool:
        mine: Any = jax.tree.flatten(self)
        theirs = jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(map(np.array_equal, mine[0], theirs[0]))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


def as_pytree(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """A function as an argument for `jit`. Methods of equal models share a compilation."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    owner = getattr(function, "__self__", None)
    if isinstance(owner, Pytree):
        return jax.tree_util.Partial(function.__func__, owner)  # type: ignore[attr-defined]
    return jax.tree_util.Partial(function)
