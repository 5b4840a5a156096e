"""Checks that every model makes of its arguments, in the user's words."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import floats, xp
from jvarcomp.backend.lanes import settle
from jvarcomp.core.contract import Fit, HypothesisTest, Model, Status


class Refusal(ValueError):
    """What our own checks raise. Unlike any other `ValueError`, it blames the caller's input."""


def count(name: str, value: Any, least: int, most: int | None = None, why: str = "") -> int:
    """`value` as an int, if it is a whole number in range."""
    try:
        number = operator.index(value)
    except TypeError:
        raise Refusal(f"{name} must be a whole number, not {value!r}") from None
    if number < least or (most is not None and number > most):
        wanted = f"at least {least}" if most is None else f"between {least} and {most}"
        raise Refusal(f"{name} must be {wanted}, not {number}" + (f": {why}" if why else ""))
    return number


def choice(name: str, value: Any, options: Sequence[str]) -> None:
    if value not in options:
        raise Refusal(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")


def require_model(model: Any) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        hint = "; pass the test's own, test.model" * isinstance(model, HypothesisTest)
        raise TypeError(f"expected a model, such as OneWay(9, 3), not {described(model)}{hint}")


def require_test(test: Any) -> None:
    """Refuse anything but a test."""
    if not isinstance(test, HypothesisTest):
        makers = [f"{x}()" for x in dir(test) if x.endswith("_test") and not x.startswith("_")]
        hint = f"; this model's methods {', '.join(makers)} give one" * bool(makers)
        raise TypeError(f"expected a test, not {described(test)}{hint}")


def require_function(name: str, function: Any, of: str) -> None:
    """Refuse what cannot be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of {of}, not {described(function)}")


def described(value: Any) -> str:
    """What a wrong kind of argument is, for a message."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    if callable(value) and hasattr(value, "__name__"):
        return f"the function {value.__name__}"
    return type(value).__name__


def array(name: str, value: Any, shape: tuple[int, ...], axes: str = "") -> Array:
    """`value` as a float array, if it has this shape."""
    if np.shape(value) != shape:
        batch = np.ndim(value) > len(shape) and np.shape(value)[-len(shape) :] == shape
        raise Refusal(
            f"{name} must have shape {shape}{f' ({axes})' if axes else ''}, not {np.shape(value)}"
            + ("; use jax.vmap for a batch" if batch else "")
        )
    return xp.asarray(value, floats(value))


def arrays(kind: Any, value: Any, *shapes: tuple[int, ...]) -> Any:
    """The NamedTuple `value`, if its fields have these shapes, in their common float type."""
    if not isinstance(value, kind):
        hint = "; pass raw data through the model's reduce first" * kind.__name__.endswith("Stats")
        raise TypeError(f"expected {kind.__name__}, not {type(value).__name__}{hint}")
    fields = [array(*field) for field in zip(kind._fields, value, shapes, strict=True)]
    return kind(*(x.astype(floats(*fields)) for x in fields))


def definite(name: str, value: Any, size: int) -> Any:
    """A known covariance matrix, which is checked for its values too unless it is traced."""
    if isinstance(value, jax.core.Tracer):
        return array(name, value, (size, size))
    matrix = np.array(value, float)
    array(name, matrix, (size, size))
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    symmetric = np.isfinite(matrix).all() and (np.abs(matrix - matrix.T) <= 1e-6 * scale).all()
    if not (symmetric and scale.all() and np.linalg.eigvalsh(matrix / scale)[0] > 1e-14):
        raise Refusal(f"{name} must be a symmetric, positive definite matrix")
    return matrix


def require_fit(*models: Any) -> None:
    """Refuse a design that is too small to be fitted or tested, though it has a likelihood."""
    for model in models:
        if model.shortfall:
            raise Refusal(model.shortfall)


def require_ml(model: Any) -> None:
    """Refuse pointwise terms of a likelihood from which the means have been projected out."""
    if model.method != "ml":
        raise Refusal(
            f'under method="{model.method}" the likelihood is that of contrasts among all the '
            "units, and has no term for each: use model.as_ml()"
        )


def conclude(
    params: Any, loglik: Array, rank: Any, *, valid: Any, interior: Any, converged: Any = True
) -> Fit:
    """A `Fit` with its status. It is degenerate, and all NaN, unless valid and finite."""
    loglik = settle(loglik)
    valid = settle(valid & xp.isfinite(loglik))
    status = xp.where(interior, Status.INTERIOR.value, Status.BOUNDARY.value)
    status = xp.where(converged, status, Status.NOT_CONVERGED.value)
    status = xp.where(valid, status, Status.DEGENERATE.value).astype(xp.int32)
    params, loglik = jax.tree.map(lambda x: xp.where(valid, x, xp.nan), (params, loglik))
    return Fit(params, loglik, xp.where(valid, rank, 0).astype(xp.int32), status)
