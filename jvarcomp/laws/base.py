"""What every law shares: edge values, dtypes, compilation and the quantile solver."""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Halving log t this often narrows the whole float64 range to neighbouring numbers.
_BISECTIONS = 64


class Form(Protocol):
    """A law's numbers as a pytree of arrays, so that laws of one kind share a compilation."""

    def tails(self, t: Array) -> tuple[Array, Array]:
        """P(T <= t) and P(T >= t) for finite t > 0; the smaller has full relative accuracy."""


class Law(abc.ABC):
    """The law of a statistic T >= 0. Methods act elementwise and keep a float dtype."""

    @abc.abstractmethod
    def _form(self) -> Form:
        """The numbers from which the tails are computed."""

    @property
    def _atom(self) -> float:
        """P(T = 0)."""
        return 0.0

    def sf(self, t: ArrayLike) -> Array:
        """P(T >= t), the p-value of an observed t. It is 1 at t = 0."""
        return self._apply(_sf, t)

    def cdf(self, t: ArrayLike) -> Array:
        """P(T <= t)."""
        return self._apply(_cdf, t)

    def quantile(self, probability: ArrayLike) -> Array:
        """The smallest t >= 0 with cdf(t) >= probability; NaN outside [0, 1]."""
        return self._apply(_quantile, probability)

    def _apply(self, method: Callable[..., Array], x: ArrayLike) -> Array:
        # NumPy converts a Python number without compiling anything.
        x = x if isinstance(x, Array) else np.asarray(x)
        return _compiled(method, self._form(), self._atom, x)


def require_positive(**numbers: float) -> None:
    """Refuse any named number that is not positive and finite."""
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise ValueError(f"{name} must be positive and finite, got {number}.")


def require_count(**numbers: int) -> None:
    """Refuse any named number that is not one of 0, 1, 2, ..."""
    for name, number in numbers.items():
        if not (0 <= number < math.inf and number == int(number)):
            raise ValueError(f"{name} must be a whole number, 0 or more, got {number}.")


@partial(jax.jit, static_argnums=0)
def _compiled(method: Callable[..., Array], form: Form, atom: Array, x: Array) -> Array:
    dtype = jnp.result_type(x, float)
    working = jnp.promote_types(dtype, jnp.float32)
    return method(*jax.tree.map(lambda a: a.astype(working), (form, atom, x))).astype(dtype)


def _clip(probability: Array) -> Array:
    # jnp.clip would halve the derivative of a tail that has rounded to exactly 1.
    return jnp.where(probability < 0, 0, jnp.where(probability > 1, 1, probability))


def _tails(form: Form, atom: Array, t: Array) -> tuple[Array, Array]:
    inside = (t > 0) & (t < jnp.inf)
    lower, upper = form.tails(jnp.where(inside, t, 1))
    edge = jnp.where(jnp.isnan(t), jnp.nan, (t > 0).astype(t.dtype))
    return (
        jnp.where(inside, _clip(lower), jnp.where(t == 0, atom, edge)),
        jnp.where(inside, _clip(upper), 1 - edge),
    )


def _cdf(form: Form, atom: Array, t: Array) -> Array:
    return _tails(form, atom, t)[0]


def _sf(form: Form, atom: Array, t: Array) -> Array:
    return _tails(form, atom, t)[1]


def _excess(form: Form, probability: Array, t: Array) -> Array:
    """cdf(t) - probability, taken in the smaller tail."""
    lower, upper = form.tails(t)
    return jnp.where(probability < 0.5, lower - probability, (1 - probability) - upper)


@jax.custom_jvp
def _quantile(form: Form, atom: Array, probability: Array) -> Array:
    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        reached = _excess(form, probability, middle) >= 0
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    limits = jnp.finfo(probability.dtype)
    bracket = jnp.full_like(probability, limits.tiny), jnp.full_like(probability, limits.max)
    t = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)[1]
    t = jnp.where(probability <= atom, 0, jnp.where(probability == 1, jnp.inf, t))
    return jnp.where((probability >= 0) & (probability <= 1), t, jnp.nan)


@_quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The implicit function theorem. A law's own numbers are constants and have no tangent."""
    form, _, probability = primals
    t = _quantile(*primals)
    inside = (t > 0) & (t < jnp.inf)
    excess = partial(_excess, form, probability)
    density = jax.jvp(excess, (jnp.where(inside, t, 1),), (jnp.ones_like(t),))[1]
    return t, tangents[2] / jnp.where(inside, density, jnp.inf)
