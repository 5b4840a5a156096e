"""Fisher information, by autodiff or from a solver, and standard errors by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend import programs
from jvarcomp.backend.arrays import engine_settings, is_traced, on_jax, xp
from jvarcomp.core.checks import Refusal, require_function, require_model
from jvarcomp.core.compilation import direct, shared_sampler
from jvarcomp.core.contract import Model
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.inference import coordinates, expectation
from jvarcomp.inference.mixed_information import expected_information
from jvarcomp.linalg import cholesky, gram, solve_lower
from jvarcomp.mixed import Mixed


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
        """The roots of the diagonal of `covariance`, (free parameters,)."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype, copy=copy)


class StandardErrors(NamedTuple):
    """Estimates and their standard errors, which are NaN where `applies` is false."""

    estimate: Any
    error: Any
    applies: Array


def information(model: Model, params: Any, stats: Any = None) -> Information:
    """The Fisher information of a model's free parameters.

    Under REML, the means' block is that of generalised least squares. The expected information of
    a model of one's own needs Gaussian data: any other is refused, or under `jit` gives NaN.

    Args:
        model: the design.
        params: where to evaluate it.
        stats: statistics, for the observed information. By default it is the expected.

    Returns:
        For `k` free parameters, their `names`, `values` (k,), the `matrix` (k, k), its inverse
        `covariance`, the `standard_errors` (k,), and whether those `applies`.

    >>> import jvarcomp as jv
    >>> result = jv.information(jv.OneWay(9, 4), jv.OneWayParams([0.0], [[2.0]], [[1.0]]))
    >>> result.names[0], round(float(result.standard_errors[0]), 3)
    ('mean[0]', 0.5)
    """
    require_model(model)
    if stats is None and isinstance(model, Mixed) and coordinates.is_linear(model):
        return _of_mixed(model, params)
    with on_jax():
        result, not_gaussian = _information(model, params, stats)
    if not is_traced(not_gaussian) and not_gaussian:
        raise Refusal(
            "the expected information needs Gaussian data, and this log-likelihood is not a "
            f"definite quadratic in what sample returns. {expectation.OBSERVED}"
        )
    return result


def standard_errors(
    model: Model, params: Any, function: Callable[[Any], Any] | None = None, *, stats: Any = None
) -> StandardErrors:
    """Standard errors of the parameters or of a function of them, by the delta method.

    Args:
        model: the design.
        params: the estimates.
        function: any JAX function of the parameters that returns a pytree. By default, themselves.
        stats: statistics, to use the observed information. By default it is the expected.

    Returns:
        The `estimate`, `function(params)`; its `error`, of the same shapes; and whether that
        `applies`. On the boundary it does not, and is NaN.

    >>> import jvarcomp as jv
    >>> params = jv.OneWayParams([0.0], [[2.0]], [[1.0]])
    >>> result = jv.standard_errors(jv.OneWay(9, 4), params, lambda x: 3 * x.mean[0])
    >>> round(float(result.error), 3)
    1.5
    """
    if function is not None:
        require_function("function", function, "the parameters")
    known, quantity = information(model, params, stats), function or (lambda params: params)

    def delta_method() -> StandardErrors:
        centre, steps = _directions(model, params, known.values)
        estimate, slopes = jax.vmap(lambda x: jax.jvp(quantity, (centre,), (x,)), 0, (None, -1))(
            steps
        )
        return StandardErrors(estimate, _errors(slopes, known.covariance), known.applies)

    with on_jax():
        return programs.run(delta_method)


@direct
def _of_mixed(model: Mixed, params: Any) -> Information:
    params = model.pack(*model.unpack(params))
    return _with_inverse(model, params, expected_information(model, params))


def _with_inverse(model: Model, params: Any, matrix: Array) -> Information:
    """An information matrix, with its inverse where the parameters are interior."""
    with engine_settings():
        covariance = gram(solve_lower(cholesky(matrix), xp.eye(len(matrix), dtype=matrix.dtype)))
        space, values = model.space(), coordinates.of_floats(model, params)
        inside = jax.tree.map(lambda domain, value: domain.is_interior(value), space, params)
        applies = xp.stack([*jax.tree.leaves(inside), xp.isfinite(covariance).all()]).all()
        covariance = xp.where(applies, covariance, np.nan)
    return Information(coordinates.names(model), values, matrix, covariance, applies)


@shared_sampler
def _information(model: Model, params: Any, stats: Any) -> tuple[Information, Array]:
    params = coordinates.as_floats(model, params)
    values, not_gaussian = coordinates.free(model, params), jnp.array(False)
    if stats is not None:
        loglik = expectation.split_loglik(model, params, stats)
    elif coordinates.is_linear(model):
        loglik = expectation.linear_curvature(model, params)
    else:
        loglik, not_gaussian = expectation.expected_loglik(model, params)

    def objective(step: Array) -> Array:
        moved = coordinates.build(model, values + step)
        if stats is None and coordinates.is_linear(model):
            _, change = jax.jvp(lambda x: coordinates.build(model, x), (values,), (step,))
            along = jax.tree.map(jnp.add, params, change)
            moved = coordinates.combine(model, means=moved, covariances=along)
        return loglik(moved)

    matrix = jnp.where(not_gaussian, jnp.nan, -jax.hessian(objective)(jnp.zeros_like(values)))
    return _with_inverse(model, params, matrix), not_gaussian


@shared_sampler
def _directions(model: Model, params: Any, values: Array) -> tuple[Any, Any]:
    """The parameters as floats, and along a first axis their change with each free parameter."""
    steps = jax.jacfwd(lambda x: coordinates.build(model, x))(values)
    return coordinates.as_floats(model, params), jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0), steps
    )


@jax.jit
def _errors(slopes: Any, covariance: Array) -> Any:
    def error(x: Array) -> Array:
        return jnp.sqrt(jnp.einsum("...i,ij,...j", x, covariance, x, precision="highest"))

    return jax.tree.map(error, slopes)
