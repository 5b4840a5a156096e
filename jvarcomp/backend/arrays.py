"""The array namespace in which formulas are written once, to run on JAX or on NumPy.

`xp` is `jax.numpy`, or NumPy inside `on_numpy()`, where nothing is compiled. The functions here
are those that the two spell differently. Never change an array in place: on NumPy `+=` would.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state

from jvarcomp.backend import lapack, numpy_batch
from jvarcomp.backend.numpy_batch import Batch
from jvarcomp.backend.sharding import varying_as

Array = Any
"""An array of either namespace, or a NumPy batch."""

_entered_at: contextvars.ContextVar[Any] = contextvars.ContextVar("entered_at", default=None)


def uses_numpy() -> bool:
    """Whether `xp` is NumPy here. A JAX transformation begun inside `on_numpy` traces as ever."""
    state = _entered_at.get()
    return state is not None and state == get_opaque_trace_state()


@contextlib.contextmanager
def _namespace(state: Any) -> Iterator[None]:
    token = _entered_at.set(state)
    try:
        # Formulas compute both sides of a `where`, and mark trouble with NaN.
        with np.errstate(all="ignore"):
            yield
    finally:
        _entered_at.reset(token)


def on_numpy() -> Any:
    """A context in which the engine runs on NumPy arrays, and compiles nothing."""
    return _namespace(get_opaque_trace_state())


def on_jax() -> Any:
    """A context that returns to JAX, for autodiff or for work that repays compiling."""
    return _namespace(None)


def suited_to(*trees: Any) -> Any:
    """`on_numpy()`, which keeps float64, unless these arrays are traced."""
    return on_jax() if is_traced(trees) else on_numpy()


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """What formulas are traced under, whatever the caller has set. A GPU would round products."""
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def is_traced(*trees: Any) -> bool:
    """Whether a JAX transformation is tracing any array in these pytrees."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        if uses_numpy():
            return numpy_batch.function(name)
        return lapack.linalg if name == "linalg" else getattr(jnp, name)


xp: Any = _Namespace()


def either(numpy: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """One function, from its spelling in each namespace."""

    def call(*arguments: Any, **named: Any) -> Any:
        return (numpy if uses_numpy() else traced)(*arguments, **named)

    return call


def default_float() -> Any:
    """The float type of draws whose arguments set none: float64 only if JAX has it enabled."""
    return jax.dtypes.canonicalize_dtype(float)


def floats(*values: Any) -> Any:
    """The float type that these arrays and numbers have in common."""
    dtypes = [x.dtype if isinstance(x, Batch) else x for x in values]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *dtypes)


def stop_gradient(tree: Any) -> Any:
    """`lax.stop_gradient`, which on NumPy has nothing to do."""
    return tree if uses_numpy() else lax.stop_gradient(tree)


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy of `array` with these values at `index`."""
    if uses_numpy():
        return numpy_batch.put(array, index, values)
    return jnp.asarray(array).at[index].set(values)


def look_up(table: Any, index: Any) -> Any:
    """The row of a table at an index, which may differ between the members of a batch."""
    if isinstance(index, Batch):
        return Batch(np.moveaxis(np.take(table, index.values, 0, mode="clip"), 0, -1))
    return xp.take(table, index, 0, mode="clip")


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    """For each code below `count`, the sum of the rows of `values` that have it."""
    if uses_numpy():
        return numpy_batch.segment_sum(values, codes, count)
    return jax.ops.segment_sum(values, codes, count)


def while_loop(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`. In a batch, each member keeps the state at which it stopped."""
    if not uses_numpy():
        return lax.while_loop(going, step, varying_as(lambda: (going(state), step(state)), state))
    while numpy_batch.unwrap(active := going(state)).any():
        new = step(state)
        if isinstance(active, Batch):
            new = jax.tree.map(lambda x, y: xp.where(active, x, y), new, state)
        state = new
    return state


def while_given(
    going: Callable[[Any, Any], Any], step: Callable[[Any, Any], Any], state: Any, given: Any
) -> Any:
    """`while_loop` for functions of `(state, given)`, which close over nothing that is batched.

    In a NumPy batch the members that have stopped are then set aside, and cost nothing more.
    """
    if uses_numpy():
        return numpy_batch.while_any(going, step, state, given)
    return while_loop(lambda x: going(x, given), lambda x: step(x, given), state)


def scan(
    step: Callable[[Any, Any], Any], state: Any, xs: Any = None, length: int | None = None
) -> tuple[Any, Any]:
    """`lax.scan`, for one step or more."""
    if not uses_numpy():
        first = lambda: step(state, jax.tree.map(lambda x: x[0], xs))  # noqa: E731
        return lax.scan(step, varying_as(first, state), xs, length)
    outputs = []
    for i in range(length or len(jax.tree.leaves(xs)[0])):
        state, output = step(state, jax.tree.map(lambda x: x[i], xs))  # noqa: B023
        outputs.append(output)
    return state, jax.tree.map(lambda *x: xp.stack(x), *outputs)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over the first axis of every argument.

    On NumPy the outermost one is vectorised, and any inside it is a loop.
    """

    def mapped(*arguments: Any) -> Any:
        if not uses_numpy():
            return jax.vmap(function)(*arguments)
        if numpy_batch.active.get():
            return scan(lambda _, x: (None, function(*x)), None, arguments)[1]
        return numpy_batch.run(function, arguments)

    return mapped
