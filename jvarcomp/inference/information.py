"""Fisher information by autodiff, and standard errors by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Model
from jvarcomp.core.pytree import Pytree, as_pytree, leaf
from jvarcomp.inference import coordinates
from jvarcomp.linalg import cholesky, gram, solve_lower


class Information(Pytree):
    """The information `matrix` of the free parameters, with their `names` and `values`.

    On the boundary the estimates are not asymptotically normal: `applies` is then false,
    and `covariance` and `standard_errors` are NaN.
    """

    names: tuple[str, ...]
    values: Array = leaf()
    matrix: Array = leaf()
    covariance: Array = leaf()
    applies: Array = leaf()

    @property
    def standard_errors(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype, copy=copy)


class StandardErrors(NamedTuple):
    """Estimates and their standard errors, which are NaN where `applies` is false."""

    estimate: Any
    error: Any
    applies: Array


@compiled
def information(model: Model, params: Any, stats: Any = None) -> Information:
    """The expected information at `params`, or the observed one if `stats` are given.

    Under REML, the means' block is that of generalised least squares.
    """
    params = coordinates.as_floats(model, params)
    values = coordinates.free(model, params)

    def objective(step: Array) -> Array:
        moved = coordinates.build(model, values + step)
        if stats is not None:
            return split_loglik(model, params, stats)(moved)
        _, change = jax.jvp(lambda x: coordinates.build(model, x), (values,), (step,))
        along = jax.tree.map(jnp.add, params, change)
        return curvature(model, params)(coordinates.combine(model, means=moved, covariances=along))

    matrix = -jax.hessian(objective)(jnp.zeros_like(values))
    covariance = gram(solve_lower(cholesky(matrix), jnp.eye(len(values), dtype=values.dtype)))
    inside = jax.tree.map(lambda domain, value: domain.is_interior(value), model.space(), params)
    applies = jnp.stack([*jax.tree.leaves(inside), jnp.isfinite(covariance).all()]).all()
    covariance = jnp.where(applies, covariance, jnp.nan)
    return Information(coordinates.names(model), values, matrix, covariance, applies)


def standard_errors(
    model: Model, params: Any, function: Callable[[Any], Any] | None = None, *, stats: Any = None
) -> StandardErrors:
    """Standard errors of the parameters, or of any JAX function of them that returns a pytree.

    They come from the expected information, or the observed one if `stats` are given.
    """
    known = information(model, params, stats)
    return _delta_method(model, params, as_pytree(function or _identity), known)


def split_loglik(model: Model, centre: Any, stats: Any) -> Callable[[Any], Array]:
    """A function of the parameters whose derivatives at `centre` define the estimates.

    It is the log-likelihood under ML. A restricted likelihood is free of the means, which
    then come from the full one at the covariances of `centre`.
    """
    if model.as_ml() is model:
        return lambda params: model.loglik(params, stats)
    return lambda params: jnp.add(*_halves(model, centre, params, stats))


def curvature(model: Model, centre: Any) -> Callable[[Any], Array]:
    """A function whose Hessian at `centre` is minus the expected information.

    With no noise in the data, the log-likelihood is the exact quadratic in the means, and
    minus half a log-determinant in the covariances. They enter linearly, so that term's
    Hessian is plus the information. No model has to supply an expectation.
    """
    silent = coordinates.combine(
        model, means=centre, covariances=jax.tree.map(jnp.zeros_like, centre)
    )
    stats = model.sample_stats(jax.random.key(0), silent)
    return lambda params: jnp.subtract(*_halves(model, centre, params, stats))


def _halves(model: Model, centre: Any, params: Any, stats: Any) -> tuple[Array, Array]:
    return (
        model.as_ml().loglik(coordinates.combine(model, means=params, covariances=centre), stats),
        model.loglik(coordinates.combine(model, means=centre, covariances=params), stats),
    )


def _identity(params: Any) -> Any:
    return params


@compiled
def _delta_method(
    model: Model, params: Any, function: Callable[[Any], Any], known: Information
) -> StandardErrors:
    def error(slopes: Array) -> Array:
        return jnp.sqrt(jnp.einsum("...i,ij,...j", slopes, known.covariance, slopes))

    slopes = jax.jacfwd(lambda x: function(coordinates.build(model, x)))(known.values)
    return StandardErrors(function(params), jax.tree.map(error, slopes), known.applies)
