"""What every law shares: edge values, dtypes, compilation and the quantile solver."""

import abc
import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jvarcomp.backend.arrays import floats, scan, uses_numpy, xp
from jvarcomp.backend.sharding import elementwise, mesh_of
from jvarcomp.core.checks import Refusal

# Halving log t this often narrows the whole float64 range to neighbouring numbers.
_BISECTIONS = 64


class Form(Protocol):
    """A law's numbers as a pytree of arrays, so that laws of one kind share a compilation."""

    def tails(self, t: Array) -> tuple[Array, Array]:
        """P(T <= t) and P(T >= t) for finite t > 0; the smaller has full relative accuracy."""


class Law(abc.ABC):
    """The law of a statistic T >= 0, as `sf`, `cdf` and `quantile`.

    Each takes a number or an array, and returns an array of the same shape and float dtype.
    """

    @abc.abstractmethod
    def _form(self) -> Form:
        """The numbers from which the tails are computed."""

    @property
    def _atom(self) -> float:
        """P(T = 0)."""
        return 0.0

    def sf(self, t: ArrayLike) -> Array:
        """P(T >= t), the p-value of each observed `t`, in the shape of `t`. It is 1 at t = 0."""
        return self._apply(_sf, t)

    def cdf(self, t: ArrayLike) -> Array:
        """P(T <= t) for each value of `t`, in the shape of `t`."""
        return self._apply(_cdf, t)

    def quantile(self, probability: ArrayLike) -> Array:
        """For each `probability`, the smallest t >= 0 whose cdf reaches it; NaN outside [0, 1]."""
        return self._apply(_quantile, probability)

    def _apply(self, method: Callable[..., Array], x: ArrayLike) -> Array:
        if uses_numpy():
            plain = getattr(method, "fun", method)  # without its rule for derivatives
            return _in_floats(plain, self._form(), self._atom, xp.asarray(x))
        # NumPy converts a Python number without compiling anything.
        x = x if isinstance(x, Array) else np.asarray(x)
        with mesh_of(x):
            return _compiled(method, self._form(), self._atom, x)


def require_positive(**numbers: float) -> None:
    """Refuse any named number that is not positive and finite."""
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise Refusal(f"{name} must be positive and finite, got {number}.")


def require_count(**numbers: int) -> None:
    """Refuse any named number that is not one of 0, 1, 2, ..."""
    for name, number in numbers.items():
        if not (0 <= number < math.inf and number == int(number)):
            raise Refusal(f"{name} must be a whole number, 0 or more, got {number}.")


def sum_over(term: Callable[..., Any], t: Array, *rows: Any) -> Any:
    """The sum of `term(t, *row)`, a pytree shaped like `t`, over the first axis of the arrays."""
    if uses_numpy():
        return jax.tree.map(lambda x: x.sum(-1), term(t[..., None], *(x.T for x in rows)))

    # One row at a time, recomputed when differentiated, keeps memory proportional to t.
    @jax.checkpoint
    def add(sums: Any, row: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, term(t, *row)), None

    shapes = jax.eval_shape(term, t, *(x[0] for x in rows))
    return scan(add, jax.tree.map(jnp.zeros_like, shapes), rows)[0]


def _in_floats(method: Callable[..., Array], form: Form, atom: Any, x: Array) -> Array:
    dtype = floats(x)
    working = np.float32 if dtype.itemsize < 4 else dtype
    return method(*jax.tree.map(lambda a: xp.asarray(a, working), (form, atom, x))).astype(dtype)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(method: Callable[..., Array], form: Form, atom: Any, x: Array) -> Array:
    return elementwise(functools.partial(_in_floats, method, form, atom), x)


def _clip(probability: Array) -> Array:
    # A clip would halve the derivative of a tail that has rounded to exactly 1.
    return xp.where(probability < 0, 0, xp.where(probability > 1, 1, probability))


def _tails(form: Form, atom: Array, t: Array) -> tuple[Array, Array]:
    inside = (t > 0) & (t < xp.inf)
    lower, upper = form.tails(xp.where(inside, t, 1))
    edge = xp.where(xp.isnan(t), xp.nan, (t > 0).astype(t.dtype))
    return (
        xp.where(inside, _clip(lower), xp.where(t == 0, atom, edge)),
        xp.where(inside, _clip(upper), 1 - edge),
    )


def _cdf(form: Form, atom: Array, t: Array) -> Array:
    return _tails(form, atom, t)[0]


def _sf(form: Form, atom: Array, t: Array) -> Array:
    return _tails(form, atom, t)[1]


def _excess(form: Form, probability: Array, t: Array) -> Array:
    """cdf(t) - probability, taken in the smaller tail."""
    lower, upper = form.tails(t)
    return xp.where(probability < 0.5, lower - probability, (1 - probability) - upper)


@jax.custom_jvp
def _quantile(form: Form, atom: Array, probability: Array) -> Array:
    def halve(bracket: tuple[Array, Array], _: None) -> tuple[Any, None]:
        low, high = bracket
        middle = xp.sqrt(low) * xp.sqrt(high)
        reached = _excess(form, probability, middle) >= 0
        return (xp.where(reached, low, middle), xp.where(reached, middle, high)), None

    limits = xp.finfo(probability.dtype)
    bracket = xp.full_like(probability, limits.tiny), xp.full_like(probability, limits.max)
    t = scan(halve, bracket, length=_BISECTIONS)[0][1]
    t = xp.where(probability <= atom, 0, xp.where(probability == 1, xp.inf, t))
    return xp.where((probability >= 0) & (probability <= 1), t, xp.nan)


@_quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem. A law's own numbers are constants and have no tangent."""
    form, _, probability = primals
    t = _quantile(*primals)
    inside = (t > 0) & (t < xp.inf)
    excess = partial(_excess, form, probability)
    density = jax.jvp(excess, (xp.where(inside, t, 1),), (xp.ones_like(t),))[1]
    return t, tangents[2] / xp.where(inside, density, xp.inf)
