"""Coordinates for covariance matrices, whitened at the current point.

In them neither the units nor the ratios of the variances matter, and a root can be exactly zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import cholesky, solve_lower
from jvarcomp.linalg.stacks import product

Covariances = tuple[Array, ...]

_PROJECTED_STEP = 0.01
_LEAST_CURVATURE = 0.03


class Component(Pytree):
    """A covariance matrix to estimate.

    Attributes:
        levels: about how many independent vectors have this covariance.
        rank: a bound on its rank, or None if it is the errors', and so definite.
        blur: how much of each component is added to the covariance of those vectors' estimates.
        shape: if it is one variance, the matrix that this multiplies.
    """

    size: int
    levels: Any = leaf()
    rank: Any = leaf(default=None)
    blur: Any = leaf(default=None)
    shape: Any = leaf(default=None)

    @property
    def coordinates(self) -> int:
        return self.size * (self.size + 1) // 2

    def spread(self, cov: Array) -> Array:
        """The covariance of its vectors."""
        return cov if self.shape is None else cov * self.shape

    def reference(
        self, components: Sequence["Component"], covs: Sequence[Array], own: Array
    ) -> Array:
        """A definite matrix on the scale of the uncertainty in `own`, its value among `covs`."""
        if self.rank is None:
            return own
        for index, (other, cov) in enumerate(zip(components, covs, strict=True)):
            cov = other.spread(cov)
            own += self.blur[index] * (
                cov if len(cov) == self.size else cov * np.eye(self.size, dtype=bool)
            )
        return own


class Chart(NamedTuple):
    """Coordinates about the covariance `basis diag(roots) basis'`, with roots descending."""

    basis: Array
    roots: Array

    @property
    def covariance(self) -> Array:
        factor = self.basis * jnp.sqrt(self.roots)[None]
        return product(factor, factor.T)


def locate(components: Sequence[Component], charts: Sequence[Chart], place: Array) -> Covariances:
    """The covariances at these coordinates, which move the lower triangles of their factors."""
    pieces = jnp.split(place, np.cumsum([x.coordinates for x in components])[:-1])
    covs = []
    for component, (basis, roots), piece in zip(components, charts, pieces, strict=True):
        size = component.size
        places, identity = np.zeros((size, size), int), np.eye(size, dtype=bool)
        places[np.tril_indices(size)] = np.arange(len(piece))
        lower = piece[None] if size == 1 else piece[places] * np.tri(size, dtype=bool)
        if component.rank is None:
            factor = jnp.where(identity, 1, lower) * jnp.exp(jnp.sum(lower * identity, 0))[None]
        else:
            # A column of zeros has no gradient, and so stays zero in this chart.
            factor = identity * jnp.sqrt(roots)[None] + lower
        factor = product(basis, factor)
        covs.append(product(factor, factor.T))
    return tuple(covs)


def project(
    components: Sequence[Component], covs: Covariances, slopes: Covariances
) -> tuple[tuple[Chart, ...], Array]:
    """Charts about the end of a short projected gradient step, and the score that it shows.

    The score is in standard errors, and is zero just where the first-order conditions hold.
    """
    charts, squares = [], []
    for component, cov, slope in zip(components, covs, slopes, strict=True):
        matrix, size = component.reference(components, covs, cov), component.size
        root = jnp.sqrt(matrix) if size == 1 else cholesky(matrix)
        step = -product(product(root.T, slope + slope.T), root) / component.levels
        if component.rank is None:
            charts.append(Chart(root, jnp.ones_like(root[0])))
        else:
            length = _PROJECTED_STEP / jnp.maximum(1, abs(step).max())
            if size == 1:
                white = cov / matrix
                roots, vectors = (white + length * step)[0], jnp.ones_like(root)
            else:
                white = solve_lower(root, solve_lower(root, cov).T)
                roots, vectors = (x[..., ::-1] for x in jnp.linalg.eigh(white + length * step))
            floor = 16 * size * jnp.finfo(roots.dtype).eps
            roots = jnp.where((roots <= floor) | (np.arange(size) >= component.rank), 0, roots)
            charts.append(Chart(product(root, vectors), roots))
            step = (product(vectors * roots[None], vectors.T) - white) / length
        squares.append(component.levels / 2 * jnp.sum(step**2))
    return tuple(charts), jnp.sqrt(sum(squares))


def curvature(components: Sequence[Component], charts: Sequence[Chart]) -> Array:
    """About what the Hessian's diagonal would be if the data were balanced."""
    pieces = []
    for component, chart in zip(components, charts, strict=True):
        rows, columns = np.tril_indices(component.size)
        roots = jnp.maximum(chart.roots, _LEAST_CURVATURE)[columns]
        pieces.append(component.levels * jnp.where(rows == columns, 2 * roots, roots))
    return jnp.concatenate(pieces)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def follow(
    criterion: Callable[..., Array], data: Any, problem: Any, charts: tuple[Chart, ...]
) -> Array:
    """The coordinates of the minimum of `criterion(problem, data, covariances)`.

    They are zero in its own `charts`, and move with the data by the implicit function theorem.
    """
    return jnp.zeros(sum(x.coordinates for x in problem.components), charts[0].basis.dtype)


@follow.defjvp
def _follow_jvp(criterion: Callable[..., Array], primals: tuple, tangents: tuple) -> tuple:
    data, problem, charts = primals
    place, components = follow(criterion, *primals), problem.components
    score = jax.grad(lambda x, data: criterion(problem, data, locate(components, charts, x)))
    # A factor's columns of zeros stay on the boundary.
    free = jnp.concatenate([x.roots[np.tril_indices(len(x.roots))[1]] > 0 for x in charts])
    identity = jnp.eye(len(place), dtype=place.dtype)
    hessian = lax.map(lambda x: jax.jvp(lambda y: score(y, data), (place,), (x,))[1], identity)
    hessian = jnp.where(free[:, None] & free[None], hessian, identity)
    # Coordinates that the likelihood ignores, as it does padding, have rows of zeros.
    inverse = jnp.linalg.inv(hessian + identity * (hessian == 0))
    _, push = jax.jvp(functools.partial(score, place), (data,), (tangents[0],))
    return place, -inverse @ jnp.where(free, push, 0)
