"""Check a model's `fit` against a numerical optimum and the first-order conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jvarcomp.backend.arrays import on_jax, xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Fit, Model
from jvarcomp.inference import coordinates
from jvarcomp.inference.expectation import linear_curvature, split_loglik
from jvarcomp.linalg import cholesky, solve_lower
from jvarcomp.optimise.lbfgs import minimise

_STARTS = 3
_STEPS = 2000


class Verification(NamedTuple):
    """The evidence on a fit. It is `ok` if the last four are all within rounding error.

    Attributes:
        loglik: the likelihood function at the fitted parameters.
        optimum: the best that L-BFGS found, from starts that do not use the fit.
        gap: `optimum - loglik`. It is negative where the optimiser fell short.
        mismatch: how far the fit's own log-likelihood is from `loglik`.
        score: the gradient along the steepest feasible direction, in standard deviations.
        violation: how far the fit lies outside the parameter space, on the data's scale.
    """

    ok: Array
    loglik: Array
    optimum: Array
    gap: Array
    mismatch: Array
    score: Array
    violation: Array


def verify(model: Model, stats: Any, fit: Fit | None = None) -> Verification:
    """Check a fit against a numerical optimum from other starts, and the first-order conditions.

    Args:
        model: the design. It needs `loglik`, `space` and `guess`, but not Gaussian data.
        stats: the statistics of one data set.
        fit: the fit to check, by default `model.fit(stats)`.

    Returns:
        Whether it is `ok`, and the evidence, all scalars: see `Verification`.
    """
    checks.require_model(model)
    if not isinstance(fit, Fit | None):
        raise TypeError(f"fit must be a Fit, from model.fit, not {checks.described(fit)}")
    with on_jax():
        return _verify(model, stats, fit)


@compiled
def _verify(model: Model, stats: Any, fit: Fit | None) -> Verification:
    fit = model.fit(stats) if fit is None else fit
    params, guess = fit.params, model.guess(stats)
    if not coordinates.is_linear(model):
        params, guess = (coordinates.as_floats(model, x) for x in (params, guess))
    loglik, optimum = model.loglik(params, stats), _optimum(model, stats, guess)
    score, blur = _score(model, stats, guess, params)
    outside = jax.tree.map(lambda domain, *x: domain.violation(*x), model.space(), guess, params)
    violation = jnp.stack(jax.tree.leaves(outside)).max()
    # Means with a large offset cannot be stored to within `blur` standard errors.
    eps = jnp.finfo(loglik.dtype).eps
    slack = eps**0.75 * 10 * (abs(loglik) + 100) + blur**2
    gap, mismatch = optimum - loglik, abs(fit.loglik - loglik)
    stationary = score <= eps**0.375 + blur + 100 * eps * jnp.sqrt(abs(loglik))
    ok = (gap <= slack) & (mismatch <= slack) & stationary & (violation <= eps**0.5)
    return Verification(ok, loglik, optimum, gap, mismatch, score, violation)


def _each_covariance(model: Model, function: Callable[..., Any], *trees: Any) -> Any:
    def apply(domain: Any, *values: Any) -> Any:
        return function(domain, *values) if domain.is_covariance else None

    return jax.tree.map(apply, model.space(), *trees)


def _curvature(model: Model, stats: Any, centre: Any) -> Callable[[Any], Array]:
    """A function whose Hessian at `centre` sets the scale of the parameters."""
    if coordinates.is_linear(model):
        return linear_curvature(model, centre)
    return lambda params: model.loglik(params, stats)


def _mean_chart(
    model: Model, stats: Any, centre: Any, unconstrained: bool = False
) -> tuple[Any, Array, Array, Array]:
    """All but the covariances as a vector: its inverse map, value, score and information root."""
    space = model.space()

    def piece(domain: Any, value: Array) -> Array | None:
        if domain.is_covariance:
            return None
        return domain.unconstrain(value) if unconstrained else domain.free(value)

    def value(domain: Any, kept: Array, piece: Array | None) -> Array:
        if domain.is_covariance:
            return kept
        return domain.constrain(piece)[0] if unconstrained else domain.build(piece)

    vector, unravel = ravel_pytree(jax.tree.map(piece, space, centre))
    vector = vector.astype(jnp.result_type(*jax.tree.leaves(centre)))

    def place(means: Array) -> Any:
        return jax.tree.map(value, space, centre, unravel(means))

    ml = model.as_ml()
    curvature = _curvature(ml, stats, centre)
    bend = -jax.hessian(lambda means: curvature(place(means)))(vector)
    root = cholesky(bend if coordinates.is_linear(model) else _definite(bend))
    return place, vector, jax.grad(lambda means: ml.loglik(place(means), stats))(vector), root


def _definite(matrix: Array) -> Array:
    """An observed information, perhaps indefinite or singular, with its roots made positive."""
    sizes = jnp.sqrt(abs(jnp.diagonal(matrix)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    roots, vectors = xp.linalg.eigh(matrix / jnp.outer(sizes, sizes))
    roots = jnp.maximum(abs(roots), jnp.finfo(roots.dtype).eps ** 0.5)
    return (vectors * roots[None]) @ vectors.T * jnp.outer(sizes, sizes)


def _optimum(model: Model, stats: Any, guess: Any) -> Array:
    """Maximise in coordinates whitened by the guess, so that units do not matter."""
    place, means, _, root = _mean_chart(model, stats, guess, unconstrained=True)
    scale = solve_lower(root, jnp.eye(len(means), dtype=means.dtype))
    origins = _each_covariance(model, lambda domain: domain.origin().astype(means.dtype))
    origin, unravel = ravel_pytree((jnp.zeros_like(means), origins))

    def objective(point: Array) -> Array:
        step, factors = unravel(point)
        params = jax.tree.map(
            lambda domain, value, x: domain.near(value, x) if domain.is_covariance else value,
            model.space(),
            place(means + step @ scale),
            factors,
        )
        return -model.loglik(params, stats)

    noise = jax.random.normal(jax.random.key(0), (_STARTS, len(origin)), origin.dtype)
    starts = origin[None] + noise / (2 + 2 * len(origin) ** 0.25)
    return -lax.map(lambda start: minimise(objective, start, _STEPS)[1], starts).min()


def _score(model: Model, stats: Any, guess: Any, params: Any) -> tuple[Array, Array]:
    """The standardised score, and the part of it that storing the means can cause."""
    _, means, mean_score, root = _mean_chart(model, stats, params)
    blur = jnp.finfo(means.dtype).eps * 4 * jnp.linalg.norm(abs(means) @ abs(root))
    blocked = jax.tree.map(
        lambda d, *x: None if d.is_covariance else d.blocked(*x), model.space(), guess, params
    )
    # A score that points out of the space, at its edge, is no fault.
    mean_score = jnp.where(mean_score * ravel_pytree(blocked)[0] > 0, 0, mean_score)
    gradient = jax.grad(split_loglik(model, params, stats))(params)
    ascent = jax.tree.map(
        lambda d, *x: d.ascent(*x) if d.is_covariance else jnp.zeros_like(x[1]),
        model.space(),
        guess,
        params,
        gradient,
    )
    gain = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, ascent, gradient)))
    expected = _curvature(model, stats, params)
    bend = jax.jvp(lambda x: jax.jvp(expected, (x,), (ascent,))[1], (params,), (ascent,))[1]
    squares = jnp.where(gain == 0, 0, gain**2 / abs(bend))
    return jnp.sqrt(squares + jnp.sum(solve_lower(root, mean_score) ** 2)), blur
