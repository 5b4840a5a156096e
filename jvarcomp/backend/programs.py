"""Programs that compare by their structure, so that equal ones can share a compilation.

`jit` knows a function by its identity: a new closure compiles again, and an old one keeps the
values that it first read. `trace` reads the function afresh each time and sets its numbers apart.
That is cheap where the work is in calls of `jit`, whose own traces are cached.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jvarcomp.backend import lapack
from jvarcomp.backend.arrays import is_traced, uses_numpy

KEPT = 24
"""How many compiled programs a cache holds. Each takes about 30 MB and 650 memory mappings."""

# Their other parameters are rules for transformations, which compiled code no longer meets,
# or another spelling of the same function.
_BODIES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "on_cpu": "jaxpr",
}


class Program:
    """A function from its constants and arguments to a list of arrays. Equal ones compile alike.

    They may differ in their custom derivative and batching rules, so transform a function
    before it is traced, and never a program that came out of a cache.
    """

    def __init__(self, jaxpr: Any, shapes: Any) -> None:
        self.shapes, self.jaxpr = shapes, jaxpr

    @functools.cached_property
    def _key(self) -> "_Structure":
        return _structure(self.jaxpr)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, constants: list[Any], *arguments: Any) -> list[Any]:
        return jaxpr_as_fun(lapack.guarded_jaxpr(self.jaxpr))(*constants, *arguments)


def record(function: Callable[..., Any], *shapes: Any) -> tuple[Any, Any]:
    """The closed jaxpr of `function` as it is now, and the shapes of its results."""
    return jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*shapes)


def trace(function: Callable[..., Any], *shapes: Any) -> tuple[Program, list[Any]]:
    """`function` as a program, and the constants and literals that it reads outside any `jit`."""
    closed, results = record(function, *shapes)
    jaxpr, constants = closed.jaxpr, list(closed.consts)
    inputs = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        kind: Any = atom.aval
        constants.append(np.asarray(atom.val, kind.dtype))
        inputs.append(Var(kind))
        return inputs[-1]

    eqns = [eqn.replace(invars=list(map(hoist, eqn.invars))) for eqn in jaxpr.eqns]
    outputs, names = list(map(hoist, jaxpr.outvars)), jaxpr.debug_info.with_unknown_names()
    opened = Jaxpr([], inputs + jaxpr.invars, outputs, eqns, jaxpr.effects, names)
    return Program(ClosedJaxpr(opened, []), results), constants


def batched(program: Program, width: int) -> tuple[Program, list[Any]]:
    """`program` for `width` values of its last argument, and constants to go before its own.

    Batching rules are Python, and may differ between equal programs. So the work is spared only
    for a program that calls the very same jaxprs, for which JAX would reuse its own work too.
    """
    slot = _batched(_describe(program.jaxpr, exact=True), width)
    if not slot:
        *fixed, last = program.jaxpr.in_avals
        batch = jax.vmap(jaxpr_as_fun(program.jaxpr), [None] * len(fixed) + [0])
        slot[:] = trace(batch, *fixed, jax.ShapeDtypeStruct((width, *last.shape), last.dtype))
    return slot[0], slot[1]


@functools.lru_cache(KEPT)
def _batched(calls: Hashable, width: int) -> list[Any]:
    return []


def run(function: Callable[[], Any]) -> Any:
    """`function()`, compiled unless an equal program has been, or as part of the caller's trace."""
    if uses_numpy() or is_staging():
        return function()
    program, constants = trace(function)
    if is_traced(constants):
        return function()
    return jax.tree.unflatten(jax.tree.structure(program.shapes), _jitted(program)(constants))


def is_staging() -> bool:
    """Whether a jaxpr is being built, as under `jit`, where even constants are traced."""
    return not uses_numpy() and is_traced(jnp.zeros(()))


@functools.lru_cache(KEPT)
def _jitted(program: Program) -> Callable[[list[Any]], list[Any]]:
    return jax.jit(lambda constants: program(constants))


class _Structure:
    """Everything about a jaxpr that its compiled code depends on, hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and (self is other or self.parts == other.parts)


_structures: weakref.WeakKeyDictionary[Any, _Structure] = weakref.WeakKeyDictionary()


def _structure(closed: Any) -> _Structure:
    if closed not in _structures:
        _structures[closed] = _describe(closed, exact=False)
    return _structures[closed]


def _describe(closed: Any, exact: bool) -> _Structure:
    """A jaxpr's `_Structure`. If `exact`, inner jaxprs and rules are known by their identity."""
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def declare(variables: list[Any]) -> tuple[Hashable, ...]:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atoms: list[Any]) -> tuple[Hashable, ...]:
        return tuple(
            (x.aval, _digest(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms
        )

    parts: list[Hashable] = [declare(jaxpr.constvars), declare(jaxpr.invars)]
    parts += map(_digest, getattr(closed, "consts", ()))
    for eqn in jaxpr.eqns:
        body = None if exact else _BODIES.get(eqn.primitive.name)
        names = [body] if body in eqn.params else sorted(eqn.params)
        settings = tuple((name, _setting(eqn.params[name], exact)) for name in names)
        parts.append((eqn.primitive, eqn.ctx, settings, read(eqn.invars), declare(eqn.outvars)))
    return _Structure((*parts, read(jaxpr.outvars)))


def _setting(value: Any, exact: bool) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr) and not exact:
        return _structure(value)
    return tuple(_setting(x, exact) for x in value) if isinstance(value, tuple | list) else value


def _digest(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    data = np.asarray(value).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()
