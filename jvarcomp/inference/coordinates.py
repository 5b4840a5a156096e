"""A model's parameters as one vector: free and named, or unconstrained."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Model


def is_linear(model: Model) -> bool:
    """Whether the data's covariance is known to be linear in the domains marked `is_covariance`,
    and free of the others. It is in all our likelihoods, and nothing is assumed of a caller's."""
    return str(type(model).loglik.__module__).startswith("jvarcomp.")


def names(model: Model) -> tuple[str, ...]:
    """The names of the free parameters, such as `effect_cov[1,0]`."""
    return tuple(
        jax.tree_util.keystr(path, simple=True, separator=".") + label
        for path, domain in jax.tree.leaves_with_path(model.space())
        for label in domain.labels()
    )


def free(model: Model, params: Any) -> Array:
    """The free parameters, on their natural scale."""
    return of_floats(model, as_floats(model, params))


def of_floats(model: Model, params: Any) -> Array:
    """`free`, for parameters that have been checked and are of one float type."""
    pieces = jax.tree.map(lambda domain, value: domain.free(value), model.space(), params)
    return xp.concatenate(jax.tree.leaves(pieces))


def build(model: Model, vector: Array) -> Any:
    """The inverse of `free`."""
    return jax.tree.map(lambda domain, x: domain.build(x), model.space(), _split(model, vector))


@compiled
def unconstrain(model: Model, params: Any) -> Array:
    """Interior parameters as a vector that may take any real values.

    Covariances become Cholesky factors with their diagonals logged. An estimate on the
    boundary has no such vector, and gives infinities or NaN.

    Args:
        model: the design, whose `space()` says what the parameters are.
        params: the model's parameters.

    Returns:
        A vector with an entry for each free parameter.
    """
    checks.require_model(model)
    params = as_floats(model, params)
    pieces = jax.tree.map(lambda domain, value: domain.unconstrain(value), model.space(), params)
    return jnp.concatenate(jax.tree.leaves(pieces))


@compiled
def constrain(model: Model, vector: Array) -> tuple[Any, Array]:
    """The inverse of `unconstrain`.

    Args:
        model: the design, whose `space()` says what the parameters are.
        vector: any real numbers, (free parameters,).

    Returns:
        The parameters, and the log-Jacobian from `vector` to the free parameters, a scalar.
    """
    checks.require_model(model)
    domains, tree = jax.tree.flatten(model.space())
    pieces = jax.tree.leaves(_split(model, vector))
    pairs = [domain.constrain(piece) for domain, piece in zip(domains, pieces, strict=True)]
    values, jacobians = zip(*pairs, strict=True)
    return jax.tree.unflatten(tree, values), jnp.stack(jacobians).sum()


def combine(model: Model, *, means: Any, covariances: Any) -> Any:
    """Parameters with their means from one set and their covariances from another."""
    return jax.tree.map(
        lambda domain, a, b: b if domain.is_covariance else a, model.space(), means, covariances
    )


def as_floats(model: Model, params: Any) -> Any:
    """The parameters in one float type, once the model has found their shapes right."""
    if is_linear(model):
        jax.eval_shape(model.sample_stats, jax.random.key(0), params)
    else:
        _check_shapes(model.space(), params)
    dtype = jnp.result_type(float, *jax.tree.leaves(params))
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), params)


def _check_shapes(space: Any, params: Any) -> None:
    form: Any = jax.tree.structure(space)
    if form != jax.tree.structure(params):
        raise checks.Refusal(
            f"the parameters must have the form of the model's space(), {space}, with an array for "
            f"each domain, and these are {jax.tree.map(jnp.shape, params)}"
        )
    for (path, domain), value in zip(
        jax.tree.leaves_with_path(space), jax.tree.leaves(params), strict=True
    ):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        checks.array(name, value, jax.eval_shape(domain.standard).shape)


def _split(model: Model, vector: Array) -> Any:
    domains, tree = jax.tree.flatten(model.space())
    ends = np.cumsum([domain.size for domain in domains])
    if jnp.shape(vector) != (ends[-1],):
        raise checks.Refusal(
            f"this model's vector has shape ({ends[-1]},), not {jnp.shape(vector)}"
        )
    vector = jnp.asarray(vector, jnp.result_type(float, vector))
    return jax.tree.unflatten(tree, jnp.split(vector, ends[:-1]))
