"""The derivative of a maximum in its data, by the implicit function theorem. For JAX alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.backend.arrays import xp
from jvarcomp.linalg import stacked
from jvarcomp.optimise.surface import Stacks, Surface, coordinates


@jax.custom_jvp
def follow(surface: Surface, matrices: Stacks, null: Array) -> Stacks:
    """`matrices`, a maximum of `surface` whose `null` roots are zero, moving with its leaves."""
    return matrices


@follow.defjvp
def _follow_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Stacks, Stacks]:
    surface, _, null = primals
    matrices = follow(*primals)
    layout = coordinates(tuple(x.shape[:2] for x in matrices))
    moving = ~null[layout.columns]
    with jax.default_matmul_precision("highest"):
        scales = lax.stop_gradient(surface.scales(matrices))
        bases, factors = zip(*map(_chart, matrices, scales, layout.by_stack(null)), strict=True)
        point = layout.flatten(factors)

        def place(point: Array) -> Stacks:
            lower = map(jnp.tril, layout.matrices(jnp.where(moving, point, 0)))
            return tuple(stacked.product(x, x.mT) for x in map(stacked.product, bases, lower))

        def score(surface: Surface, point: Array) -> Array:
            return jax.grad(lambda x: surface.loglik(place(x)))(point)

        hessian = jax.jacfwd(score, 1)(surface, point) - jnp.diag(~moving).astype(point.dtype)
        push = jax.jvp(lambda x: score(x, point), (surface,), (tangents[0],))[1]
        return matrices, jax.jvp(place, (point,), (-xp.linalg.solve(hessian, push),))[1]


def _chart(matrices: Array, scales: Array, null: Array) -> tuple[Array, Array]:
    """Fixed bases, in which nearby matrices of these ranks are squares of lower trapezoids."""
    root, inverse = stacked.factorise(scales)
    whitened = inverse @ matrices @ inverse.mT
    vectors = stacked.eigenpairs(lax.stop_gradient(whitened))[1]
    padding = (null[:, None] & np.eye(null.shape[1], dtype=bool)[None]).astype(root.dtype)
    return root @ vectors, stacked.factorise(vectors.mT @ whitened @ vectors + padding)[0]
