"""Checks that every model makes of its arguments, in the user's words."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.contract import Fit, Status
from jvarcomp.core.lanes import settle


def count(name: str, value: Any, least: int, most: int | None = None, why: str = "") -> int:
    """`value` as an int, if it is a whole number in range."""
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if number < least or (most is not None and number > most):
        wanted = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {wanted}, not {number}" + (f": {why}" if why else ""))
    return number


def choice(name: str, value: Any, options: Sequence[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def array(name: str, value: Any, shape: tuple[int, ...], axes: str = "") -> Array:
    """`value` as a float array, if it has this shape."""
    if jnp.shape(value) != shape:
        batch = jnp.ndim(value) > len(shape) and jnp.shape(value)[-len(shape) :] == shape
        raise ValueError(
            f"{name} must have shape {shape}{f' ({axes})' if axes else ''}, not {jnp.shape(value)}"
            + ("; use jax.vmap for a batch" if batch else "")
        )
    return jnp.asarray(value, jnp.result_type(float, value))


def arrays(kind: Any, value: Any, *shapes: tuple[int, ...]) -> Any:
    """The NamedTuple `value`, if its fields have these shapes, in their common float type."""
    if not isinstance(value, kind):
        hint = "; pass raw data through the model's reduce first" * kind.__name__.endswith("Stats")
        raise TypeError(f"expected {kind.__name__}, not {type(value).__name__}{hint}")
    fields = [array(*field) for field in zip(kind._fields, value, shapes, strict=True)]
    return kind(*(x.astype(jnp.result_type(*fields)) for x in fields))


def definite(name: str, value: Any, size: int) -> Any:
    """A known covariance matrix, which is checked for its values too unless it is traced."""
    if isinstance(value, jax.core.Tracer):
        return array(name, value, (size, size))
    matrix = np.array(value, float)
    array(name, matrix, (size, size))
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    symmetric = np.isfinite(matrix).all() and (np.abs(matrix - matrix.T) <= 1e-6 * scale).all()
    if not (symmetric and scale.all() and np.linalg.eigvalsh(matrix / scale)[0] > 1e-14):
        raise ValueError(f"{name} must be a symmetric, positive definite matrix")
    return matrix


def conclude(
    params: Any, loglik: Array, rank: Any, *, valid: Any, interior: Any, converged: Any = True
) -> Fit:
    """A `Fit` with its status. It is degenerate, and all NaN, unless valid and finite."""
    loglik = settle(loglik)
    valid = settle(valid & jnp.isfinite(loglik))
    status = jnp.where(interior, Status.INTERIOR.value, Status.BOUNDARY.value)
    status = jnp.where(converged, status, Status.NOT_CONVERGED.value)
    status = jnp.where(valid, status, Status.DEGENERATE.value).astype(jnp.int32)
    params, loglik = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), (params, loglik))
    return Fit(params, loglik, jnp.where(valid, rank, 0).astype(jnp.int32), status)
