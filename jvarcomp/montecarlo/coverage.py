"""The standard errors behind a study's Wald intervals, which a mean has on the boundary too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core.compilation import shared_sampler
from jvarcomp.core.contract import Model
from jvarcomp.core.domains import Real
from jvarcomp.inference import coordinates
from jvarcomp.inference.information import information
from jvarcomp.linalg import cholesky, gram, solve_lower

_build = shared_sampler(coordinates.build)


def wald_errors(
    model: Model, params: Any, estimands: Callable[[Any], Array], on_boundary: bool
) -> Array:
    """The standard errors of a vector of `estimands(params)`, by the delta method.

    On the boundary they are NaN, but `on_boundary` keeps those that depend on means alone.
    """
    known = information(model, params)
    slopes_at = jax.jacfwd(lambda vector: estimands(_build(model, vector)))
    errors = _delta_method(slopes_at(known.values), known.covariance)
    if not on_boundary:
        return errors
    is_mean = _each_parameter(model, lambda domain: type(domain) is Real)
    # A slope can vanish on the boundary by chance, as that of a squared variance does.
    inside, covariance = _off_boundary(model, params, known.values, known.matrix)
    slopes = slopes_at(inside)
    of_means = (slopes[:, ~is_mean] == 0).all(1)
    return jnp.where(known.applies | ~of_means, errors, _delta_method(slopes, covariance))


def _each_parameter(model: Model, fact: Callable[[Any], bool]) -> np.ndarray:
    """A fact about each domain, for each of its free parameters."""
    domains = jax.tree.leaves(model.space())
    return np.repeat([fact(x) for x in domains], [x.size for x in domains])


@shared_sampler
def _off_boundary(model: Model, params: Any, values: Array, matrix: Array) -> tuple[Array, Array]:
    """The free parameters with all but the means at an arbitrary interior point, and their
    covariance when the covariances and whatever is on the boundary are taken as known."""
    inside, estimated = [], []
    for domain, value in zip(*map(jax.tree.leaves, (model.space(), params)), strict=True):
        arbitrary = jnp.linspace(0.1, 0.6, domain.size, dtype=values.dtype)
        inside.append(
            domain.free(value if type(domain) is Real else domain.constrain(arbitrary)[0])
        )
        estimated.append(
            jnp.full(domain.size, not domain.is_covariance) & domain.is_interior(value)
        )
    kept, identity = jnp.concatenate(estimated), jnp.eye(len(values), dtype=values.dtype)
    block = jnp.outer(kept, kept)
    covariance = gram(solve_lower(cholesky(jnp.where(block, matrix, identity)), identity))
    return jnp.concatenate(inside, dtype=values.dtype), jnp.where(block, covariance, 0)


@jax.jit
def _delta_method(slopes: Array, covariance: Array) -> Array:
    return jnp.sqrt(jnp.einsum("ki,ij,kj->k", slopes, covariance, slopes, precision="highest"))
