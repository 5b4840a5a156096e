"""Frozen dataclasses that pass through `jit`, and their twins in which sizes are data.

To a user, a model's sizes are static integers and its designs are the only leaves. What follows
from them is `derived` when it is needed, so that it can never disagree with them. A compiled
method receives a twin that carries those values, and in place of each size a number.
"""

import copy
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jvarcomp.backend.arrays import is_traced, suited_to

T = TypeVar("T")
P = TypeVar("P", bound="Pytree")


def leaf(*, when: str | None = None, **options: Any) -> Any:
    """A model's field that holds arrays, or a pytree of them. Other fields must be hashable.

    It takes the keywords of `dataclasses.field`, such as `default`. If `when` names another field,
    this one is static while that is None.
    """
    return dataclasses.field(metadata={"leaf": True, "when": when}, **options)


def size(*, array: bool = False, **options: Any) -> Any:
    """A field on which shared code must not depend: a count, or an `array` with a row for each.

    In a twin, a field annotated `int` is a traced float, and any other is None.
    """
    return dataclasses.field(metadata={"size": True, "leaf": array}, **options)


class Carrying(enum.Enum):
    """What a twin carries, besides its `derived` values."""

    SIZES = "its sizes as static integers, and all that is `sized`"
    NUMBERS = "its sizes as data, each `number`, and its `structure`"
    SAMPLERS = "the same, and each `sampler`"


class derived(Generic[T]):
    """A property of arrays or numbers, computed in `xp`: once on NumPy, unless a leaf is traced."""

    def __init__(self, function: Callable[[Any], T]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, owner: Any, _: Any = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        with suited_to(owner):
            value = self.function(owner)
        if not is_traced(value):
            owner.__dict__[self.function.__name__] = value
        return value


class sized(derived[T]):
    """A `derived` value whose shape depends on a size, and which shared code does without."""


class number(derived[T]):
    """A count or an array that follows from the sizes alone, computed in NumPy."""


class structure(derived[T]):
    """A hashable fact about the sizes, on which shared code may branch."""


class sampler(derived[T]):
    """Tables for drawing, which take a millisecond each to fit, and so travel only when needed."""


class _Constant:
    """An array in a static field, compared by value."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant):
            return False
        return self.array is other.array or np.array_equal(self.array, other.array)

    def __hash__(self) -> int:
        return hash(self.array.shape)


@dataclass_transform(frozen_default=True, field_specifiers=(leaf, size, dataclasses.field))
class Pytree:
    """Each subclass is a frozen dataclass and a pytree, and compares by value.

    `__post_init__` runs when a user builds one, and not when JAX rebuilds it from tracers.
    """

    # Fields on which nothing derived depends. Changing them is cheap, and a twin allows it.
    _options: ClassVar[frozenset[str]] = frozenset()
    _carrying: ClassVar[Carrying | None] = None

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

        def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, static = _contents_of(self, self._carrying)
            values = [getattr(self, name) for name in static]
            constants = [_Constant(x) if isinstance(x, np.ndarray) else x for x in values]
            return [getattr(self, x) for x in leaves], (leaves, static, self._carrying, *constants)

        def flatten_with_keys(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children, static = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, static[0])
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: tuple[Any, ...], children: Any) -> Any:
            self, (leaves, names, *constants) = object.__new__(cls), static
            values = (x.array if isinstance(x, _Constant) else x for x in constants)
            self.__dict__.update(zip(("_carrying", *names), values, strict=True))
            self.__dict__.update(zip(leaves, children, strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        """Check the fields, and bring them to their standard form."""

    def _set(self, **values: Any) -> None:
        """Set fields while the object is being built."""
        self.__dict__.update(values)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new one."""
        if not (changes and changes.keys() <= self._options):
            return dataclasses.replace(self, **changes)  # type: ignore[type-var]
        changed = with_options(self, **changes)
        if has_sizes(self):
            changed.__post_init__()
        return changed

    def __getstate__(self) -> dict[str, Any]:
        """What is pickled. Cached values are left out: they may be large, or hold functions."""
        return {
            name: value
            for name, value in self.__dict__.items()
            if name != "_twins"
            and not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def __copy__(self) -> Self:
        """A shallow copy, which keeps the cached values."""
        other = object.__new__(type(self))
        other._set(**self.__dict__)
        return other

    def __eq__(self, other: object) -> bool:
        mine: Any = jax.tree.flatten(self)
        theirs = jax.tree.flatten(other)
        return mine[1] == theirs[1] and all(map(np.array_equal, mine[0], theirs[0]))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


def _find_contents(
    cls: Any, carrying: Carrying | None, unset: tuple[str, ...]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of what an object carries as leaves, and as static values."""

    def properties(kind: type) -> list[str]:
        return [name for name in dir(cls) if type(getattr(cls, name, None)) is kind]

    fields, shared = dataclasses.fields(cls), carrying in (Carrying.NUMBERS, Carrying.SAMPLERS)
    leaves = [x.name for x in fields if x.metadata.get("leaf") or (shared and "size" in x.metadata)]
    leaves = [name for name in leaves if name not in unset]
    static = [x.name for x in fields if x.name not in leaves]
    leaves += properties(derived) if carrying else []
    leaves += properties(sized) if carrying is Carrying.SIZES else []
    leaves += properties(number) if shared else []
    leaves += properties(sampler) if carrying is Carrying.SAMPLERS else []
    return tuple(leaves), tuple(static + (properties(structure) if shared else []))


_contents: Callable[..., Any] = functools.cache(_find_contents)


@functools.cache
def _conditions(cls: Any) -> list[tuple[str, str]]:
    """Each field that is a leaf only `when` another is set, and that other."""
    return [(x.name, x.metadata["when"]) for x in dataclasses.fields(cls) if x.metadata.get("when")]


def _contents_of(node: Any, carrying: Carrying | None) -> tuple[tuple[str, ...], tuple[str, ...]]:
    cls: Any = type(node)
    unset = tuple(name for name, other in _conditions(cls) if getattr(node, other) is None)
    return _contents(cls, carrying, unset)


def has_sizes(node: Pytree) -> bool:
    """False for a twin whose sizes are data."""
    return node._carrying in (None, Carrying.SIZES)


def with_options(node: P, **changes: Any) -> P:
    """An unchecked copy with other options, which keeps what has been derived."""
    changed = copy.copy(node)
    changed._set(**changes, _twins={})
    if has_sizes(node):
        changed.__dict__.pop("shortfall", None)  # Whether a design can be fitted depends on them.
    return changed


def twins(tree: Any, carrying: Carrying) -> Any:
    """A pytree with each `Pytree` in it replaced by its twin."""
    return jax.tree.map(
        lambda x: _twin(x, carrying) if isinstance(x, Pytree) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Pytree),
    )


def _twin(node: Any, carrying: Carrying) -> Any:
    if carrying is node._carrying or (carrying is Carrying.SIZES and not has_sizes(node)):
        return node
    if carrying in node.__dict__.get("_twins", ()):
        return node._twins[carrying]
    leaves, static = _contents_of(node, carrying)
    values = {name: getattr(node, name) for name in leaves}
    if carrying is not Carrying.SIZES and has_sizes(node):
        sizes = {x.name: x.type is int for x in dataclasses.fields(node) if "size" in x.metadata}
        values |= {name: None for name, is_count in sizes.items() if not is_count}
        # Products of counts would overflow 32-bit integers.
        counts = [x for x in leaves if sizes.get(x) or type(getattr(type(node), x, 0)) is number]
        values |= {name: float(values[name]) for name in counts if type(values[name]) is int}
    made = object.__new__(type(node))
    made._set(**twins(values, carrying), **{x: getattr(node, x) for x in static})
    made._set(_carrying=carrying)
    if not is_traced(made):
        node.__dict__.setdefault("_twins", {})[carrying] = made
    return made


def as_pytree(function: Callable[..., Any]) -> jax.tree_util.Partial:
    """A function as an argument for `jit`. Methods of equal models share a compilation."""
    if isinstance(function, jax.tree_util.Partial):
        return function
    owner = getattr(function, "__self__", None)
    if isinstance(owner, Pytree):
        return jax.tree_util.Partial(function.__func__, owner)  # type: ignore[attr-defined]
    return jax.tree_util.Partial(function)
