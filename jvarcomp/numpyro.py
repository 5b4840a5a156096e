"""Any model as a NumPyro distribution over its raw data. It needs the `numpyro` extra."""

import copy
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.backend.arrays import floats, is_traced, on_numpy, stop_gradient, suited_to, vmap, xp
from jvarcomp.core import checks
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.contract import Model
from jvarcomp.core.domains import Domain, Interval
from jvarcomp.linalg import stacked

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
except ImportError as error:
    raise ImportError('jvarcomp.numpyro needs NumPyro: pip install "jvarcomp[numpyro]"') from error

__all__ = ["ModelDistribution"]


class ModelDistribution(Distribution):
    """The law of a model's raw data, with its random effects integrated out.

    One event is a whole data set. Observed data are reduced once, before a sampler starts.

    Args:
        model: any `Model`. Its `method` is ignored: a density of the data is ML's.
        params: its parameters. Leading axes make a batch. Where a parameter has one entry, a number
            may stand for it, and an array of numbers for a batch, as a `plate` gives.
        validate_args: as in NumPyro. A variance that is negative, or any other parameter outside
            its range, is then refused; or if it is traced has a log density of minus infinity.

    >>> import jvarcomp as jv
    >>> from jvarcomp.numpyro import ModelDistribution
    >>> ModelDistribution(jv.OneWay(6, 3), jv.OneWayParams(0.0, 0.5, 1.0)).event_shape
    (6, 3, 1)
    """

    pytree_data_fields = ("model", "params")
    pytree_aux_fields = ("_first_shape", "_own_batch_shape")

    def __init__(self, model: Model, params: Any, *, validate_args: bool | None = None) -> None:
        checks.require_model(model)
        self.model = model.as_ml()
        self.params, batch_shape = _broadcast(self.model, as_arrays(params))
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[len(batch_shape) :], x.dtype), self.params
        )
        event = jax.eval_shape(lambda x: self.model.sample(jax.random.key(0), x), one)
        self._first_shape = jax.tree.leaves(self.params)[0].shape
        self._own_batch_shape = batch_shape
        super().__init__(batch_shape, event.shape, validate_args=validate_args)
        if self._validate_args and not is_traced(self.params):
            _refuse_invalid(self.model, self.params)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Data sets, of shape `sample_shape + batch_shape + event_shape`."""
        shape = (*sample_shape, *self.batch_shape)
        if not shape:
            return self.model.sample(key, self.params)
        keys = jax.random.split(key, math.prod(shape))
        data = self._for_each(lambda model, params, key: model.sample(key, params), shape, keys)
        return data.reshape(*shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of each data set."""
        value = as_arrays(value)
        given = value.shape[: max(0, value.ndim - self.event_dim)]
        shape = np.broadcast_shapes(given, self.batch_shape)
        if self._steps:

            def of_step(model: Model, params: Any, data: Array) -> Array:
                return self._density(model, params, model.reduce(data))

            return self._for_each(of_step, shape, _rows(value, given, shape)).reshape(shape)
        # On NumPy, known data become constants of the sampler's program, not work in each step.
        with suited_to(self.model, value):
            if given:
                stats = vmap(self.model.reduce)(value.reshape(-1, *value.shape[len(given) :]))
                stats = jax.tree.map(lambda x: x.reshape(*given, *x.shape[1:]), stats)
            else:
                stats = self.model.reduce(value)
        if not shape:
            return self._density(self.model, self.params, stats)
        return self._for_each(self._density, shape, _rows(stats, given, shape)).reshape(shape)

    @property
    def _steps(self) -> tuple[int, ...]:
        """The axes that `scan` has put before all its arrays, the model's designs among them."""
        shape = jax.tree.leaves(self.params)[0].shape
        return shape[: len(shape) - len(self._first_shape)]

    def _density(self, model: Model, params: Any, stats: Any) -> Array:
        value = model.loglik(params, stats)
        if self._validate_args and is_traced(params) and _has_space(model, params):
            return _unless_invalid(value, model, params)
        return value

    def _for_each(self, function: Any, shape: tuple[int, ...], rows: Any) -> Array:
        """`function(model, params, row)` for each member of a batch of this shape, flattened."""
        params = _rows(self.params, self._steps + self._own_batch_shape, shape)
        if not self._steps:
            return jax.vmap(lambda *x: function(self.model, *x))(params, rows)
        leading = self._steps + (1,) * len(self._own_batch_shape)
        models = jax.tree.map(
            lambda x: x.reshape(leading + x.shape[len(self._steps) :]), self.model
        )
        return jax.vmap(function)(_rows(models, leading, shape), params, rows)


@promote_batch_shape.register
def _with_steps(law: ModelDistribution) -> ModelDistribution:
    """NumPyro calls this on what a `scan` has stacked."""
    law = copy.copy(law)
    law._batch_shape = law._steps + law._own_batch_shape
    return law


def _has_space(model: Model, params: Any) -> bool:
    """Whether the model says what its parameters are, and these have that form."""
    if type(model).space is Model.space:
        return False
    form: Any = jax.tree.structure(model.space())
    return form == jax.tree.structure(params)


def _broadcast(model: Model, params: Any) -> tuple[Any, tuple[int, ...]]:
    """The parameters with the same leading axes, and those axes.

    NumPyro first runs a model outside `jit`, where each JAX operation is compiled apart. So known
    values stay in NumPy, and an array that has its shape is left alone.
    """
    params = jax.tree.map(lambda x: np.asarray(x, floats(x)) if np.isscalar(x) else x, params)
    if not _has_space(model, params):  # The model itself says if anything is wrong with them.
        return params, ()
    one = jax.eval_shape(lambda: jax.tree.map(lambda x: x.standard(), model.space()))

    def with_own_axes(x: Array, like: Any) -> Array:
        has_them = x.shape[max(0, x.ndim - like.ndim) :] == like.shape
        return x if has_them or like.size != 1 else x.reshape(x.shape + like.shape)

    leaves, tree = jax.tree.flatten(jax.tree.map(with_own_axes, params, one))
    pairs = zip(leaves, jax.tree.leaves(one), strict=True)
    leading = [x.shape[: max(0, x.ndim - like.ndim)] for x, like in pairs]
    shape = np.broadcast_shapes(*leading)
    wide = [_widen(x, axes, shape) for x, axes in zip(leaves, leading, strict=True)]
    return jax.tree.unflatten(tree, wide), shape


def _widen(array: Any, leading: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """An array with these leading axes broadcast to `shape`."""
    namespace: Any = jnp if isinstance(array, Array) else np
    whole = shape + array.shape[len(leading) :]
    return array if leading == shape else namespace.broadcast_to(array, whole)


def _rows(tree: Any, leading: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """Arrays with these leading axes, broadcast to `shape` and given one axis for it."""

    def flatten(x: Array) -> Array:
        return _widen(x, leading, shape).reshape(math.prod(shape), *x.shape[len(leading) :])

    return jax.tree.map(flatten, tree)


def _refuse_invalid(model: Model, params: Any) -> None:
    if not _has_space(model, params):
        return
    domains = jax.tree.leaves_with_path(model.space())
    for (path, domain), value in zip(domains, jax.tree.leaves(params), strict=True):
        with on_numpy():
            is_valid = _is_in_range(domain, np.asarray(value))
        if not is_valid:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if isinstance(domain, Interval):
                raise checks.Refusal(f"{name} must be from {domain.lower:g} to {domain.upper:g}")
            raise checks.Refusal(
                f"{name} must be semidefinite, with no negative variance: build it from a root"
            )


@compiled
def _unless_invalid(value: Array, model: Model, params: Any) -> Array:
    flags = jax.tree.map(_is_in_range, model.space(), stop_gradient(params))
    return jnp.where(jnp.stack(jax.tree.leaves(flags)).all(), value, -np.inf)


def _is_in_range(domain: Domain, values: Any) -> Any:
    """Whether all of a batch lie in an interval, or are semidefinite but for rounding."""
    if isinstance(domain, Interval):
        return ((values >= domain.lower) & (values <= domain.upper)).all()
    if not (domain.is_covariance and values.size):
        return np.True_
    order = math.isqrt(jax.eval_shape(domain.standard).size)
    covs = values.reshape(-1, order, order).astype(floats(values))
    limits, identity = np.finfo(covs.dtype), np.eye(covs.shape[1], dtype=bool)[None]
    slack = float(limits.eps) ** 0.5 * abs(covs) + float(limits.tiny) ** 0.5
    root, _ = stacked.factorise(xp.where(identity, covs + slack, covs))
    return xp.isfinite(root).all()
