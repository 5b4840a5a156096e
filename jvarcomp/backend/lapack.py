"""Keep batched LAPACK calls from deadlocking XLA's thread pool.

Up to jaxlib 0.11.0 a call with enough work shares its batch out on the pool that it runs in, and
waits. When every thread of the pool is waiting so, none is left to do the work. One program with
independent calls is enough. Calls with less work run where they are, so we make only those.

A batch's size is known only once the caller's `vmap` and `grad` have been applied. So each call
is wrapped in a primitive that survives those, and is split into a loop as it is lowered for a CPU.
"""

import functools
import math
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

AT_RISK = jaxlib.version.__version_info__ <= (0, 11, 0)

# The work from which jaxlib shares a batch between threads.
_SHARED_WORK = 200_000
# Bounds on the work that jaxlib counts for a matrix, in units of its entries times its order.
_WORK = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 32),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 32),
    "tridiagonal_solve": 32,
}


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, which no transformation can make hang. Keywords are static."""

    @functools.cache
    def jitted(**options: Any) -> Callable[..., Any]:
        def lapack(*arrays: Array) -> Any:
            return _run_guarded(functools.partial(function, **options), *arrays)

        return jax.jit(lapack)

    return (lambda *arrays, **options: jitted(**options)(*arrays)) if AT_RISK else function


def guarded_jaxpr(jaxpr: Any) -> Any:
    """The same jaxpr, with each LAPACK call in it guarded."""
    return _rewrite(jaxpr) if AT_RISK else jaxpr


def _run_guarded(function: Callable[..., Any], *arrays: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    results = jaxpr_as_fun(_rewrite(jaxpr))(*jax.tree.leaves(arrays))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


# None stands for a jaxpr that needs no change, which as a value would keep itself alive.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _rewrite(value: Any) -> Any:
    """An equation's parameter, with the jaxprs in it rewritten. Itself, if nothing changes."""
    if isinstance(value, tuple):
        items = list(map(_rewrite, value))
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else getattr(value, "_make", tuple)(items)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if value not in _rewritten:
        jaxpr: Any = getattr(value, "jaxpr", value)
        eqns = list(map(_rewrite_equation, jaxpr.eqns))
        result = None
        if any(new is not old for new, old in zip(eqns, jaxpr.eqns, strict=True)):
            result = jaxpr.replace(eqns=eqns)
            result = result if jaxpr is value else value.replace(jaxpr=result)
        _rewritten[value] = result
    return _rewritten[value] or value


def _rewrite_equation(eqn: Any) -> Any:
    if eqn.primitive.name in _WORK:
        return eqn.replace(primitive=_call, params={"routine": eqn.primitive, **eqn.params})
    params = {name: _rewrite(value) for name, value in eqn.params.items()}
    same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if same else eqn.replace(params=params)


def _unguarded(*arrays: Array, routine: Any, **params: Any) -> list[Array]:
    results = routine.bind(*arrays, **params)
    return list(results) if routine.multiple_results else [results]


def _result_types(*operands: Any, routine: Any, **params: Any) -> list[Any]:
    results, _ = routine.abstract_eval(*operands, **params)
    return list(results) if routine.multiple_results else [results]


def _batch(arrays: Any, axes: Any, **params: Any) -> tuple[list[Array], list[int]]:
    results = _run_guarded(jax.vmap(functools.partial(_unguarded, **params), tuple(axes)), *arrays)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def derivative(primals: list[Array], moving: dict[int, Array]) -> Any:
        def call(changed: dict[int, Array]) -> list[Array]:
            return _unguarded(*(changed.get(i, x) for i, x in enumerate(primals)), **params)

        return jax.jvp(call, ({i: primals[i] for i in moving},), (moving,))

    results, changes = _run_guarded(derivative, list(primals), moving)
    # Pivots are integers, and have no tangent.
    return results, [ad.Zero(jax.typeof(x)) if x.dtype == jax.float0 else x for x in changes]


def _transpose(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    """The transpose of a solve, which is linear in its last operand."""

    def transposed(cotangent: Array, *known: Array) -> Any:
        solve = functools.partial(_unguarded, *known, **params)
        return jax.linear_transpose(solve, cotangent)([cotangent])

    known, cotangent = operands[:-1], ad.instantiate_zeros(*cotangents)
    return [*[None] * len(known), *_run_guarded(transposed, cotangent, *known)]


def _in_small_calls(*arrays: Array, routine: Any, **params: Any) -> Any:
    """The routine, as a loop of calls that each have too little work to be shared out."""
    call = functools.partial(_unguarded, routine=routine, **params)
    batch = max((x.shape for x in arrays), key=len)[:-2]
    count, order = math.prod(batch), max(arrays[0].shape[len(batch) :])
    entries = max(math.prod(x.shape[len(batch) :]) for x in arrays)
    work = _WORK[routine.name] * entries * order * (3 if arrays[0].dtype.kind == "c" else 1)
    if count <= 1 or count * work < _SHARED_WORK:
        return call(*arrays)
    sharding = jax.typeof(arrays[0]).sharding
    if any(sharding.spec):  # Each device loops over its own part of the batch.
        spec = jax.P(*sharding.spec[: len(batch)])
        own = functools.partial(_in_small_calls, routine=routine, **params)
        return jax.shard_map(own, mesh=sharding.mesh, in_specs=spec, out_specs=spec)(*arrays)
    # A power of two usually divides the batch, and so leaves no remainder to compile.
    width = 1 << max(1, (_SHARED_WORK - 1) // work).bit_length() - 1
    flat = [lax.collapse(x, 0, len(batch)) for x in arrays]
    results = lax.map(lambda x: call(*x), flat, batch_size=width)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


_call = Primitive("guarded_lapack")
_call.multiple_results = True
_call.def_impl(_unguarded)
_call.def_abstract_eval(_result_types)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
mlir.register_lowering(_call, mlir.lower_fun(_unguarded))
mlir.register_lowering(_call, mlir.lower_fun(_in_small_calls), platform="cpu")

_ROUTINES = "cholesky eigh eigvalsh inv lstsq qr slogdet solve svd svdvals".split()  # noqa: SIM905
_guarded = {name: guarded(getattr(jnp.linalg, name)) for name in _ROUTINES}


@jax.custom_jvp
def _slogdet(matrix: Array) -> Any:
    """`jnp.linalg.slogdet`, whose own derivative rule would bring an unguarded solve back."""
    return _guarded["slogdet"](matrix)


@_slogdet.defjvp
def _slogdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    result = _slogdet(*primals)
    change = jnp.trace(_guarded["solve"](*primals, *tangents), axis1=-2, axis2=-1)
    return result, result._make([jnp.zeros_like(change), change])


linalg = types.SimpleNamespace(**_guarded | {"slogdet": _slogdet, "norm": jnp.linalg.norm})
"""`xp.linalg` on JAX: the functions of `jax.numpy.linalg` that we use, guarded."""
