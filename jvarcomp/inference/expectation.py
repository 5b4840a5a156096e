"""Expectations of a log-likelihood over the data, from the contract alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jvarcomp.core.checks import Refusal
from jvarcomp.core.contract import Model
from jvarcomp.inference import coordinates
from jvarcomp.linalg import cholesky, solve_lower

MOST_VALUES = 2500
"""The largest data set whose dense covariance matrix we form."""

OBSERVED = "For the observed information pass stats, or in a study pass coverage=False"


def split_loglik(model: Model, centre: Any, stats: Any) -> Callable[[Any], Array]:
    """A function of the parameters whose derivatives at `centre` define the estimates.

    It is the log-likelihood under ML. Our restricted likelihoods are free of the means, which
    then come from the full one at the covariances of `centre`.
    """
    if not coordinates.is_linear(model) or model.as_ml() is model:
        return lambda params: model.loglik(params, stats)
    return lambda params: jnp.add(*_halves(model, centre, params, stats))


def linear_curvature(model: Model, centre: Any) -> Callable[[Any], Array]:
    """A function whose Hessian at `centre` is minus the expected information, if `is_linear`.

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


def expected_loglik(model: Model, centre: Any) -> tuple[Callable[[Any], Array], Array]:
    """Any Gaussian model's log-likelihood averaged over data drawn at `centre`, and whether the
    model failed to be Gaussian.

    The log-likelihood is then quadratic in the data. So its derivatives in the data give their
    mean and covariance, and its mean over any points with those two moments is exact.
    """
    drawn, unravel = ravel_pytree(model.sample(jax.random.key(0), centre))
    size, ml = len(drawn), model.as_ml()
    if size > MOST_VALUES:
        raise Refusal(
            f"the expected information of a model of one's own is limited to {MOST_VALUES:,} "
            f"values in a data set, and this has {size:,}. It adds over independent parts, so "
            f"use a model of fewer. {OBSERVED}"
        )
    if not jnp.issubdtype(drawn.dtype, jnp.floating):
        return lambda params: jnp.zeros(()), jnp.array(True)

    def density(data: Array) -> Array:
        return ml.loglik(centre, ml.reduce(unravel(data)))

    root = solve_lower(cholesky(-jax.hessian(density)(drawn)), jnp.eye(size, dtype=drawn.dtype))
    mean = drawn + (root @ jax.grad(density)(drawn)) @ root
    points = mean[None] + size**0.5 * jnp.concatenate([root, -root])
    # A Gaussian density is the same at all these points. Storing them blurs it a little.
    eps, peak = jnp.finfo(drawn.dtype).eps, density(mean)
    blur = 100 * eps * size * (abs(mean) / jnp.linalg.norm(root, axis=0)).max()
    misfit = abs(jax.vmap(density)(points) - peak + size / 2).max()
    failed = jnp.isfinite(density(drawn)) & ~(misfit <= eps**0.4 * (size + abs(peak)) + blur)
    stats = jax.vmap(lambda data: model.reduce(unravel(data)))(points)
    return lambda params: jax.vmap(model.loglik, (None, 0))(params, stats).mean(), failed
