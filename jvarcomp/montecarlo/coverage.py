"""The standard errors behind a study's Wald intervals, which a mean has on the boundary too."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jvarcomp.backend.arrays import Array, xp
from jvarcomp.core.compilation import shared_sampler
from jvarcomp.core.contract import Model
from jvarcomp.core.domains import Covariance, Real
from jvarcomp.inference import coordinates
from jvarcomp.inference.information import information
from jvarcomp.linalg import cholesky, gram, solve_lower
from jvarcomp.mixed import Mixed


def needs_autodiff(model: Model) -> bool:
    """Whether only JAX can give the model's information."""
    if not isinstance(model, Mixed):
        return True
    domains = model.space().components.values()
    return not all(isinstance(x, Covariance) and x.rank == x.dimension for x in domains)


def for_all_sizes(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a model's `space()`, traced once for the designs that differ in size alone."""
    shared = shared_sampler(function)

    @functools.wraps(function)
    def call(model: Model, *arguments: Any) -> Any:
        # A `Mixed` would bring its rows into the program, which would then be of one size.
        return (function if isinstance(model, Mixed) else shared)(model, *arguments)

    return call


def wald_errors(
    model: Model, params: Any, estimands: Callable[[Any], Array] | None, on_boundary: bool
) -> Array:
    """The standard errors of a vector of `estimands(params)`, or else of the free parameters.

    On the boundary they are NaN, but `on_boundary` keeps those that depend on means alone.
    """
    known, domains = information(model, params), jax.tree.leaves(model.space())
    is_mean = np.repeat([type(x) is Real for x in domains], [x.size for x in domains])
    held = _held_covariance(model, params, known.matrix)
    if estimands is None:
        usual, of_means, limiting = xp.diagonal(known.covariance), is_mean, xp.diagonal(held)
    else:
        slopes_at = jax.jacfwd(lambda vector: estimands(_build(model, vector)))
        usual = _variances(slopes_at(known.values), known.covariance)
        # A slope can vanish on the boundary by chance, as that of a squared variance does.
        slopes = slopes_at(jnp.where(is_mean, known.values, _inside(model, known.values)))
        of_means, limiting = (slopes[:, ~is_mean] == 0).all(1), _variances(slopes, held)
    return xp.sqrt(xp.where(~known.applies & of_means & on_boundary, limiting, usual))


_build = for_all_sizes(coordinates.build)


@for_all_sizes
def _inside(model: Model, like: Array) -> Array:
    """The free parameters of an arbitrary interior point."""
    domains = jax.tree.leaves(model.space())
    points = (x.constrain(jnp.linspace(0.1, 0.6, x.size, dtype=like.dtype))[0] for x in domains)
    return jnp.concatenate([x.free(y) for x, y in zip(domains, points, strict=True)])


@for_all_sizes
def _held_covariance(model: Model, params: Any, matrix: Array) -> Array:
    """The inverse of an information `matrix`, with the covariances and whatever is on the boundary
    taken as known."""
    pairs = zip(*map(jax.tree.leaves, (model.space(), params)), strict=True)
    are_estimated = [
        np.zeros(domain.size, bool)
        if domain.is_covariance
        else np.ones(domain.size, bool) & domain.is_interior(value)[None]
        for domain, value in pairs
    ]
    kept, identity = xp.concatenate(are_estimated), xp.eye(len(matrix), dtype=matrix.dtype)
    block = kept[:, None] & kept[None]
    covariance = gram(solve_lower(cholesky(xp.where(block, matrix, identity)), identity))
    return xp.where(block, covariance, 0)


@jax.jit
def _variances(slopes: Array, covariance: Array) -> Array:
    return jnp.einsum("ki,ij,kj->k", slopes, covariance, slopes, precision="highest")
