"""Keep batched LAPACK calls from deadlocking XLA's thread pool.

Up to jaxlib 0.11.0 a call with enough work shares its batch out on the pool that it runs in, and
waits. When every thread of the pool is waiting so, none is left to do the work. One program with
independent calls is enough. Calls with less work run where they are, so we make only those.
"""

import math
import weakref
from typing import Any

import jax
import jaxlib.version
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr

_AT_RISK = jaxlib.version.__version_info__ <= (0, 11, 0)

_SHARED_WORK = 200_000
# Bounds on the work that jaxlib counts for a matrix, in units of its entries times its order.
_WORK = {
    **dict.fromkeys(["cholesky", "lu", "triangular_solve"], 1),
    **dict.fromkeys(["eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"], 32),
    **dict.fromkeys(["geqp3", "geqrf", "householder_product", "ormqr", "qr"], 32),
    "tridiagonal_solve": 32,
}

# None stands for a jaxpr that needs no change, which as a value would keep itself alive.
_rewritten: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def unthreaded(jaxpr: Any) -> Any:
    """The same jaxpr, with each LAPACK call that could wait on the pool made a loop of calls."""
    return _rewrite(jaxpr) if _AT_RISK else jaxpr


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
        return _loop(eqn)
    params = {name: _rewrite(value) for name, value in eqn.params.items()}
    same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if same else eqn.replace(params=params)


def _loop(eqn: Any) -> Any:
    operands = [atom.aval for atom in eqn.invars]
    batch = max((x.shape for x in operands), key=len)[:-2]
    count, order = math.prod(batch), max(operands[0].shape[len(batch) :])
    entries = max(math.prod(x.shape[len(batch) :]) for x in operands)
    work = _WORK[eqn.primitive.name] * entries * order * (3 if operands[0].dtype.kind == "c" else 1)
    if count <= 1 or count * work < _SHARED_WORK:
        return eqn
    # A power of two usually divides the batch, and so leaves no remainder to compile.
    width = 1 << max(1, (_SHARED_WORK - 1) // work).bit_length() - 1

    def loop(*arrays: Array) -> Any:
        flat = [lax.collapse(x, 0, len(batch)) for x in arrays]
        results = lax.map(lambda x: eqn.primitive.bind(*x, **eqn.params), flat, batch_size=width)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    def whole(*arrays: Array) -> Any:
        return eqn.primitive.bind(*arrays, **eqn.params)

    @jax.jit
    def lapack(*arrays: Array) -> Any:
        return lax.platform_dependent(*arrays, cpu=loop, default=whole)

    with eqn.ctx.manager:
        (call,) = jax.make_jaxpr(lapack)(*operands).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
