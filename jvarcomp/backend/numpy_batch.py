"""`vmap` for NumPy: an array with a hidden last axis, so that one problem's formulas run on many.

A NumPy function with no rule here is called once for each member, which is slow but right.
"""

import contextvars
import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

active = contextvars.ContextVar("active", default=False)
_sizes: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("sizes", default=None)


class Batch(NDArrayOperatorsMixin):
    """An array of shape `values.shape[:-1]` for each index of the last axis of `values`."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self.dtype = values, values.dtype
        self.shape, self.ndim = values.shape[:-1], values.ndim - 1
        if (sizes := _sizes.get()) is not None:
            sizes.append(values.size)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
        named.pop("out", None)  # So `+=` makes a new array, as in JAX.
        if ufunc is np.matmul:
            return _matmul(*inputs)
        return _elementwise(getattr(ufunc, method), *inputs, **named)

    def __array_function__(self, call: Any, kinds: Any, arguments: Any, named: Any) -> Any:
        return _RULES.get(call.__name__, _one_by_one)(call, *arguments, **named)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("a batch is not one array: compute with xp")

    def __bool__(self) -> bool:
        raise TypeError("a batch has no one truth value: use xp.where")

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Batch":
        index = index if isinstance(index, tuple) else (index,)
        if any(isinstance(x, Batch) for x in index):
            return _one_by_one(lambda array, *at: array[at], self, *index)
        return Batch(self.values[(*index, slice(None))])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return functools.partial(getattr(np, name), self)

    size = property(lambda self: int(np.prod(self.shape)))
    T = property(np.transpose)
    mT = property(lambda self: np.swapaxes(self, -1, -2))

    def astype(self, dtype: Any) -> "Batch":
        return Batch(self.values.astype(dtype, copy=False))

    def clip(self, min: Any = None, max: Any = None) -> "Batch":
        return _elementwise(np.clip, self, min, max)

    def reshape(self, *shape: Any) -> "Batch":
        shape = tuple(shape[0]) if len(shape) == 1 and np.iterable(shape[0]) else shape
        return Batch(self.values.reshape(*shape, self.values.shape[-1]))


def run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """`function` of each index of the first axis of the arguments' arrays, stacked."""
    count = len(jax.tree.leaves(arguments)[0])
    token = active.set(True)
    try:
        batches = jax.tree.map(lambda x: Batch(np.moveaxis(np.asarray(x), 0, -1).copy()), arguments)
        results = function(*batches)
    finally:
        active.reset(token)
    return jax.tree.map(lambda x: np.moveaxis(_widen(x, count), -1, 0), results)


def measure(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, list[int]]:
    """`run`, and the entries in each array that it made."""
    sizes: list[int] = []
    token = _sizes.set(sizes)
    try:
        return run(function, arguments), sizes
    finally:
        _sizes.reset(token)


def unwrap(array: Any) -> np.ndarray:
    """A batch's values, with its members on the last axis; or any other array as it is."""
    return array.values if isinstance(array, Batch) else np.asarray(array)


def on_stacks(call: Callable[..., Any], *arrays: Any, **named: Any) -> Any:
    """A function that broadcasts over leading axes, as those of `numpy.linalg` do."""
    if not _count(arrays):
        return call(*arrays, **named)
    rank = max(np.ndim(x) for x in arrays)
    stacks = [
        np.moveaxis(x.values[(None,) * (rank - x.ndim)], -1, 0) if isinstance(x, Batch) else x
        for x in arrays
    ]
    return jax.tree.map(lambda x: Batch(np.moveaxis(x, 0, -1)), call(*stacks, **named))


def on_blocks(function: Callable[..., Any], width: int, *arguments: Any) -> Any:
    """A function of pytrees that broadcasts over leading axes, on `width` members at a time.

    Its large arrays then stay in a processor's cache, and lie as BLAS needs them. Each result
    must have the leading axis.
    """
    if not (count := _count(arguments)):
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)

    def block(start: int) -> Any:
        stacks = [
            np.moveaxis(x.values[..., start : start + width], -1, 0).copy()
            if isinstance(x, Batch)
            else x
            for x in leaves
        ]
        return function(*jax.tree.unflatten(tree, stacks))

    def join(*stacks: np.ndarray) -> Batch:
        return Batch(np.concatenate([np.moveaxis(x, 0, -1) for x in stacks], -1).copy())

    return jax.tree.map(join, *map(block, range(0, count, width)))


def while_any(going: Callable[..., Any], step: Callable[..., Any], state: Any, given: Any) -> Any:
    """Step each member while it is `going`, with ever fewer members in the batch."""
    members, finished = None, []
    while (is_going := unwrap(going(state, given))).any():
        if not is_going.all():
            members = np.arange(len(is_going)) if members is None else members
            finished.append((members[~is_going], _members(state, ~is_going)))
            members, (state, given) = members[is_going], _members((state, given), is_going)
        state = step(state, given)
    if members is None:
        return state
    places, states = zip(*finished, (members, state), strict=True)
    order = np.argsort(np.concatenate(places))

    def join(*parts: Any) -> Batch:
        wide = [_widen(x, len(own)) for x, own in zip(parts, places, strict=True)]
        return Batch(np.concatenate(wide, -1).take(order, -1))

    return jax.tree.map(join, *states)


def _members(tree: Any, kept: np.ndarray) -> Any:
    """The pytree with only the `kept` members of each batch. Parts with no batch are shared."""
    return jax.tree.map(
        lambda x: Batch(x.values.compress(kept, -1)) if isinstance(x, Batch) else x,
        tree,
        is_leaf=lambda x: not _count(x),
    )


def put(array: Any, index: Any, values: Any) -> Any:
    count = _count((array, values))
    if not count:
        copy = np.array(array)
        copy[index] = values
        return copy
    copy = _widen(array, count).copy()
    copy[(*np.index_exp[index], slice(None))] = _lift(values)
    return Batch(copy)


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    rows, size = unwrap(values), len(codes)
    if rows.size == size and rows.dtype == float:  # One column does not repay a sparse matrix.
        sums = np.bincount(codes, rows.ravel(), count)
    else:
        from scipy.sparse import csr_array

        members = csr_array((np.ones(size, rows.dtype), (codes, np.arange(size))), (count, size))
        sums = members @ rows.reshape(size, -1)
    sums = sums.reshape(count, *rows.shape[1:])
    return Batch(sums) if isinstance(values, Batch) else sums


@functools.cache
def function(name: str) -> Any:
    """NumPy's attribute of this name, made to take batches and to fail as JAX's does."""
    if name in ("asarray", "array"):
        return functools.partial(_as_array, getattr(np, name))
    if name == "linalg":
        factorisations = "cholesky eigh eigvalsh inv qr slogdet solve svd".split()  # noqa: SIM905
        guarded = {x: functools.partial(on_stacks, _or_nan(x)) for x in factorisations}
        return types.SimpleNamespace(**vars(np.linalg) | guarded)
    return getattr(np, name)


def _or_nan(name: str) -> Callable[..., Any]:
    """A function of `numpy.linalg`, which gives NaN for the matrices on which it would raise."""
    call = getattr(np.linalg, name)

    def guarded(matrix: Any, *others: Any, **named: Any) -> Any:
        matrix = np.asarray(matrix)
        try:
            # LAPACK's SVD may never return otherwise.
            if name != "svd" or np.isfinite(matrix).all():
                return call(matrix, *others, **named)
        except np.linalg.LinAlgError:
            pass
        if matrix.ndim == 2:
            harmless = np.eye(*matrix.shape, dtype=matrix.dtype)
            return jax.tree.map(lambda x: x * np.nan, call(harmless, *others, **named))
        # Halve the stack until the failures stand alone.
        stacks = [np.broadcast_to(x, matrix.shape[:-2] + x.shape[-2:]) for x in (matrix, *others)]
        places = [0] if len(matrix) == 1 else np.s_[: len(matrix) // 2, len(matrix) // 2 :]
        parts = [guarded(*(x[at] for x in stacks), **named) for at in places]
        return jax.tree.map(lambda *x: (np.concatenate if x[1:] else np.stack)(x), *parts)

    return guarded


def _as_array(call: Any, value: Any, dtype: Any = None, **named: Any) -> Any:
    if isinstance(value, list | tuple) and _count(value):
        value = np.stack([_as_array(call, x) for x in value])
    if isinstance(value, Batch):
        return value if dtype is None else value.astype(dtype)
    return call(value, dtype, **named)


def _count(tree: Any) -> int:
    """The number of members of the batches in a pytree, or 0 if it has none."""
    return next((x.values.shape[-1] for x in jax.tree.leaves(tree) if isinstance(x, Batch)), 0)


def _lift(array: Any) -> Any:
    """Values that broadcast against a batch's. Python's numbers stay weakly typed."""
    if isinstance(array, Batch):
        return array.values
    return array if array is None or np.isscalar(array) else np.asarray(array)[..., None]


def _widen(array: Any, count: int) -> np.ndarray:
    return np.broadcast_to(_lift(array), (*np.shape(array), count))


def _elementwise(call: Any, *arrays: Any, **named: Any) -> Batch:
    return Batch(call(*map(_lift, arrays), **named))


def _one_by_one(call: Any, *arguments: Any, **named: Any) -> Any:
    def member(i: int) -> Any:
        plain = jax.tree.map(lambda x: x.values[..., i] if isinstance(x, Batch) else x, arguments)
        return call(*plain, **named)

    return jax.tree.map(lambda *x: Batch(np.stack(x, -1)), *map(member, range(_count(arguments))))


def _matmul(left: Any, right: Any) -> Any:
    if np.ndim(left) == 1:
        return _matmul(left[None], right)[(..., 0, slice(None)) if np.ndim(right) > 1 else 0]
    if np.ndim(right) == 1:
        return _matmul(left, right[:, None])[..., 0]
    if isinstance(left, np.ndarray) and left.ndim == 2 == right.ndim:  # One product for them all.
        return Batch(np.tensordot(left, right.values, 1))
    if left.shape[-2] * left.shape[-1] * right.shape[-1] > 256:
        return on_stacks(np.matmul, left, right)
    return Batch(np.einsum("...ijb,...jkb->...ikb", _lift(left), _lift(right)))


def _einsum(call: Any, subscripts: str, *arrays: Any, **named: Any) -> Batch:
    inputs, output = subscripts.split("->")
    marked = (
        x + "Z" * isinstance(y, Batch) for x, y in zip(inputs.split(","), arrays, strict=True)
    )
    named.pop("precision", None)
    return Batch(call(f"{','.join(marked)}->{output}Z", *map(unwrap, arrays), **named))


def _reduce(call: Any, array: Batch, axis: Any = None, **named: Any) -> Batch:
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    return Batch(call(array.values, axes, **named))


def _along(call: Any, array: Batch, axis: Any = None, **named: Any) -> Batch:
    array, axis = (array.reshape(-1), 0) if axis is None else (array, axis)
    return Batch(call(array.values, axis % array.ndim, **named))


def _join(call: Any, arrays: Any, axis: int = 0, **named: Any) -> Batch:
    wide = [_widen(x, _count(arrays)) for x in arrays]
    return Batch(call(wide, axis % (wide[0].ndim - (call is np.concatenate)), **named))


def _permute(call: Any, array: Batch, *arguments: Any) -> Batch:
    """Any permutation of axes, learnt from what it does to an empty array of distinct lengths."""
    order = call(np.empty(range(array.ndim), bool), *arguments).shape
    return Batch(array.values.transpose(*order, -1))


def _select(call: Any, array: Batch, *arguments: Any, **named: Any) -> Any:
    """Any rearrangement of entries, with zeros, learnt from what it does to their numbers."""
    numbers = np.arange(1, array.size + 1).reshape(array.shape)
    entries = array.values.reshape(array.size, array.values.shape[-1])
    entries = np.concatenate([np.zeros_like(entries, shape=(1, entries.shape[1])), entries])
    return jax.tree.map(lambda at: Batch(entries[at]), call(numbers, *arguments, **named))


def _constant(call: Any, *arguments: Any, **named: Any) -> Any:
    """The rule for a function of shapes and types alone, which any one member answers."""
    return call(*(x.values[..., 0] if isinstance(x, Batch) else x for x in arguments), **named)


_KINDS: dict[Any, str] = {
    _elementwise: "where clip",
    _reduce: "sum prod mean max min all any",
    _along: "cumsum argmax argmin",
    _join: "stack concatenate",
    _permute: "transpose swapaxes moveaxis",
    _select: "broadcast_to diag diagonal pad ravel repeat reshape roll split tile tril triu",
    _constant: "shape ndim size result_type zeros_like ones_like full_like",
    _einsum: "einsum",
    lambda _, x, y: x[:, None] * y[None]: "outer",
    lambda _, x, **axes: np.diagonal(x, **axes).sum(-1): "trace",
}
_RULES = {name: rule for rule, names in _KINDS.items() for name in names.split()}
