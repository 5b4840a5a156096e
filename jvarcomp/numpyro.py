"""Any model as a NumPyro distribution over its raw data. It needs the `numpyro` extra."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jvarcomp.backend.arrays import suited_to, vmap
from jvarcomp.core.compilation import as_arrays
from jvarcomp.core.contract import Model

try:
    from numpyro.distributions import Distribution, constraints
except ImportError as error:
    raise ImportError('jvarcomp.numpyro needs NumPyro: pip install "jvarcomp[numpyro]"') from error

__all__ = ["ModelDistribution"]


class ModelDistribution(Distribution):
    """The law of a model's raw data, with its random effects integrated out.

    One event is a whole data set. Observed data are reduced once, before a sampler starts.

    Args:
        model: any `Model`. Its `method` is ignored: a density of the data is ML's.
        params: its parameters. Leading axes make a batch, and a number may stand for an array
            that has one entry.

    >>> import jvarcomp as jv
    >>> from jvarcomp.numpyro import ModelDistribution
    >>> ModelDistribution(jv.OneWay(6, 3), jv.OneWayParams(0.0, 0.5, 1.0)).event_shape
    (6, 3, 1)
    """

    pytree_data_fields = ("model", "params")

    def __init__(self, model: Model, params: Any, *, validate_args: bool | None = None) -> None:
        self.model = model.as_ml()
        self.params, batch_shape = _broadcast(self.model, as_arrays(params))
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[len(batch_shape) :], x.dtype), self.params
        )
        event = jax.eval_shape(lambda x: self.model.sample(jax.random.key(0), x), one)
        super().__init__(batch_shape, event.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Data sets, of shape `sample_shape + batch_shape + event_shape`."""
        shape = (*sample_shape, *self.batch_shape)
        if not shape:
            return self.model.sample(key, self.params)
        keys = jax.random.split(key, math.prod(shape))
        data = jax.vmap(self.model.sample)(keys, _rows(self.params, self.batch_shape, shape))
        return data.reshape(*shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of each data set."""
        value = as_arrays(value)
        given = value.shape[: max(0, value.ndim - self.event_dim)]
        shape = jnp.broadcast_shapes(given, self.batch_shape)
        # On NumPy, known data become constants of the sampler's program, not work in each step.
        with suited_to(self.model, value):
            if given:
                stats = vmap(self.model.reduce)(value.reshape(-1, *value.shape[len(given) :]))
                stats = jax.tree.map(lambda x: x.reshape(*given, *x.shape[1:]), stats)
            else:
                stats = self.model.reduce(value)
        if not shape:
            return self.model.loglik(self.params, stats)
        rows = _rows(self.params, self.batch_shape, shape), _rows(stats, given, shape)
        return jax.vmap(self.model.loglik)(*rows).reshape(shape)


def _broadcast(model: Model, params: Any) -> tuple[Any, tuple[int, ...]]:
    """The parameters with the same leading axes, and those axes."""
    params = jax.tree.map(jnp.asarray, params)
    if type(model).space is Model.space:  # Nothing tells a batch from one set of parameters.
        return params, ()
    one = jax.eval_shape(lambda: jax.tree.map(lambda x: x.standard(), model.space()))
    if len({jax.tree.structure(one), jax.tree.structure(params)}) > 1:
        return params, ()  # The model itself says what is wrong with them.

    def widen(x: Array, like: Any) -> Array:
        return x.reshape(like.shape) if x.ndim == 0 and like.size == 1 else x

    params = jax.tree.map(widen, params, one)
    leading = [
        x.shape[: max(0, x.ndim - like.ndim)]
        for x, like in zip(jax.tree.leaves(params), jax.tree.leaves(one), strict=True)
    ]
    shape, (leaves, tree) = jnp.broadcast_shapes(*leading), jax.tree.flatten(params)
    pairs = zip(leaves, leading, strict=True)
    wide = [jnp.broadcast_to(x, shape + x.shape[len(axes) :]) for x, axes in pairs]
    return jax.tree.unflatten(tree, wide), shape


def _rows(tree: Any, leading: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    """Arrays with these leading axes, broadcast to `shape` and given one axis for it."""

    def flatten(x: Array) -> Array:
        rest = x.shape[len(leading) :]
        return jnp.broadcast_to(x, shape + rest).reshape(math.prod(shape), *rest)

    return jax.tree.map(flatten, tree)
