"""`vmap` that keeps the batch on the last axis through every operation.

`jax.vmap` moves it to the front at the first reshape, where XLA cannot vectorise the algebra of
small matrices. This reads a function's jaxpr and gives each operation one more axis, the last.
An operation with no rule here goes through `jax.vmap`, which is slower but right.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jvarcomp.backend.arrays import while_loop
from jvarcomp.backend.platforms import stage

_ELEMENTWISE = """abs add and convert_element_type div eq exp ge gt integer_pow is_finite le log lt
    max min mul ne neg not or pow rem rsqrt select_n sqrt square stop_gradient
    sub""".split()  # noqa: SIM905
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# A larger product is left to the library, a problem at a time.
_MOST_PRODUCTS = 2**15
# A sum of up to this many terms is written out term by term.
_UNROLLED = 12
# A sum of up to this many terms costs less to compute again at each use than to store.
_FUSED = 4


class _Lanes(NamedTuple):
    """An array for each index of the last axis of `values`."""

    values: Array


def batch_last(function: Callable[..., Any], mapped: Sequence[bool]) -> Callable[..., Any]:
    """`function` of arrays, over the last axis of those that are `mapped`. It has no derivative."""

    def call(*arrays: Array) -> Any:
        given = [_Lanes(x) if m else x for x, m in zip(arrays, mapped, strict=True)]
        one = (x.values[..., 0] if isinstance(x, _Lanes) else x for x in given)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        results = [_widen(x, _count(given)) for x in _run(closed, given)]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _run(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(
            zip(equation.outvars, _apply(equation, [*map(read, equation.invars)]), strict=True)
        )
    return [*map(read, jaxpr.outvars)]


def _apply(equation: Any, inputs: list[Any]) -> list[Any]:
    name, count = equation.primitive.name, _count(inputs)
    if not count:
        return _bind(equation, *inputs)
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], inputs)
    results = _RULES[name](equation, count, *inputs) if name in _RULES else None
    if results is None:
        axes = [-1 if isinstance(x, _Lanes) else None for x in inputs]
        plain = (x.values if isinstance(x, _Lanes) else x for x in inputs)
        results = jax.vmap(functools.partial(_bind, equation), axes, -1)(*plain)
    return [*map(_Lanes, results if isinstance(results, list | tuple) else [results])]


def _bind(equation: Any, *arrays: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _count(arrays: Sequence[Any]) -> int:
    return next((x.values.shape[-1] for x in arrays if isinstance(x, _Lanes)), 0)


def _widen(array: Any, count: int, shape: Any = None) -> Array:
    """Lanes of any array, broadcast to `shape` if that is given."""
    if isinstance(array, _Lanes):
        array, own = array.values, array.values.shape[:-1]
        shape = own if shape is None else shape
        return lax.broadcast_in_dim(array, (*shape, count), (*range(len(own)), len(shape)))
    shape = np.shape(array) if shape is None else shape
    return lax.broadcast_in_dim(array, (*shape, count), tuple(range(np.ndim(array))))


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _elementwise(equation: Any, count: int, *inputs: Any) -> Any:
    return _bind(equation, *(_widen(x, count, _shape(equation)) for x in inputs))


def _as_it_is(equation: Any, count: int, *inputs: Any) -> Any:
    """The rule for an operation that numbers its axes from the first, and so needs no change."""
    return _bind(equation, *(_widen(x, count) for x in inputs))


def _broadcast(equation: Any, count: int, array: _Lanes) -> Array:
    shape, axes = _shape(equation), equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(array.values, (*shape, count), (*axes, len(shape)))


def _reshape(equation: Any, count: int, array: _Lanes) -> Any:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        return None
    return lax.reshape(array.values, (*_shape(equation), count))


def _transpose(equation: Any, _: int, array: _Lanes) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(array.values, (*order, len(order)))


def _slice(equation: Any, count: int, array: _Lanes) -> Array:
    starts, ends, steps = (
        equation.params[x] for x in ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(array.values, (*starts, 0), (*ends, count), steps and (*steps, 1))


def _pad(equation: Any, _: int, array: Any, filling: Any) -> Any:
    if isinstance(filling, _Lanes):
        return None
    return lax.pad(array.values, filling, (*equation.params["padding_config"], (0, 0, 0)))


def _gather(equation: Any, count: int, array: Any, indices: Any) -> Any:
    if isinstance(indices, _Lanes):
        return None
    options, numbers = dict(equation.params), equation.params["dimension_numbers"]
    offsets = (*numbers.offset_dims, len(_shape(equation)))
    options["dimension_numbers"] = numbers._replace(offset_dims=offsets)
    options["slice_sizes"] = (*options["slice_sizes"], count)
    return lax.gather(array.values, indices, **options)


def _scatter_add(equation: Any, count: int, array: Any, indices: Any, updates: Any) -> Any:
    if isinstance(indices, _Lanes):
        return None
    numbers, updates = equation.params["dimension_numbers"], _widen(updates, count)
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.ndim - 1))
    return lax.scatter_add(
        _widen(array, count), indices, updates, numbers, mode=equation.params["mode"]
    )


def _dot(equation: Any, count: int, *pair: Any) -> Any:
    sums, stacks = equation.params["dimension_numbers"]
    shape, factors = _shape(equation), []
    for array, atom, summed, stacked in zip(pair, equation.invars, sums, stacks, strict=True):
        own = atom.aval.shape
        groups = summed, stacked, [i for i in range(len(own)) if i not in (*summed, *stacked)]
        array = array.values if isinstance(array, _Lanes) else jnp.asarray(array)[..., None]
        array = lax.transpose(array, (*itertools.chain(*groups), len(own)))
        factors.append(array.reshape(*(math.prod(own[i] for i in x) for x in groups), -1))
    terms, stack, entries = *factors[0].shape[:2], factors[0].shape[2] * factors[1].shape[2]
    if not 0 < terms * stack * entries <= _MOST_PRODUCTS or (terms > _UNROLLED and entries > 128):
        return None
    return _sum_of_products(*factors).reshape(*shape, count)


def _sum_of_products(left: Array, right: Array) -> Array:
    """Matrix products, summed over the first axis of (terms, stack, rows or columns, lanes)."""
    if len(left) <= _UNROLLED:
        return (_unrolled if len(left) <= _FUSED else _stored)(left, right)
    left, right = (_folded(x) for x in (left, right))
    sums = _stored(*(x.reshape(len(x), -1, *x.shape[3:]) for x in (left, right)))
    return sums.reshape(*left.shape[1:3], *sums.shape[1:]).sum(0)


def _unrolled(left: Array, right: Array) -> Array:
    terms = (x[:, :, None] * y[:, None] for x, y in zip(left, right, strict=True))
    return functools.reduce(jnp.add, terms)


_stored = stage(_unrolled)


def _folded(terms: Array) -> Array:
    """The first axis as two, of which the first is short. It is padded with zeros if need be."""
    parts = min(range(_UNROLLED, _UNROLLED // 2 - 1, -1), key=lambda n: -len(terms) % n)
    padding = [(0, -len(terms) % parts)] + [(0, 0)] * (terms.ndim - 1)
    return jnp.pad(terms, padding).reshape(parts, -1, *terms.shape[1:])


def _while(equation: Any, count: int, *inputs: Any) -> Any:
    """A loop that runs until all have stopped. Each member keeps the state at which it did."""
    options = equation.params
    middle = options["cond_nconsts"]
    end = middle + options["body_nconsts"]

    def going(state: list[Array]) -> Array:
        return _widen(
            _run(options["cond_jaxpr"], [*inputs[:middle], *map(_Lanes, state)])[0], count
        )

    def step(both: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, state = both
        new = _run(options["body_jaxpr"], [*inputs[middle:end], *map(_Lanes, state)])
        state = [
            jnp.where(_widen(_Lanes(active), count, old.shape[:-1]), _widen(x, count), old)
            for x, old in zip(new, state, strict=True)
        ]
        return going(state), state

    first = [_widen(x, count) for x in inputs[end:]]
    return while_loop(lambda both: both[0].any(), step, (going(first), first))[1]


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_ELEMENTWISE, _elementwise),
    **dict.fromkeys(["concatenate", "rev", "split", "stack", "unstack"], _as_it_is),
    **{f"reduce_{x}": _as_it_is for x in ("and", "max", "min", "or", "sum")},
    **dict.fromkeys(["reshape", "squeeze"], _reshape),
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "gather": _gather,
    "pad": _pad,
    "scatter-add": _scatter_add,
    "slice": _slice,
    "transpose": _transpose,
    "while": _while,
}
