"""Between a wrapped model's parameters and the coordinates of its `Problem`."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.domains import Domain, Multiple
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.models.incomplete.charts import Covariances
from jvarcomp.models.incomplete.description import Description
from jvarcomp.models.incomplete.means import Basis, Subset


class Translation(Pytree):
    """The linear maps each way.

    Attributes:
        names: the parameter that each component is.
        aliased: the positions, among the means' free parameters, of those held at zero.
        means: the maps of those free parameters to the problem's coordinates, and back.
        loadings: the same for the effects of the only term, or None if they are not changed.
    """

    names: tuple[str, ...]
    aliased: tuple[int, ...]
    means: tuple[Any, Any] = leaf()
    loadings: tuple[Any, Any] | None = leaf()

    @classmethod
    def of(cls, description: Description, means: Basis, loadings: Basis | None) -> Self:
        return cls(
            (*(term.name for term in description.terms), description.errors),
            tuple(np.setdiff1d(np.arange(len(means.back)), means.kept).tolist()),
            (means.forward, means.back),
            loadings and (loadings.forward, loadings.back),
        )

    def aliased_names(self, model: Any) -> tuple[str, ...]:
        names = [name + x for name, domain in _means(model).items() for x in domain.labels()]
        return tuple(names[i] for i in self.aliased)

    def space(self, model: Any) -> Any:
        """The model's space, less the fixed effects that are held at zero."""
        domains, start = _named(model.space()), 0
        for name, domain in _means(model).items():
            kept = np.setdiff1d(start + np.arange(domain.size), self.aliased) - start
            domains[name] = Subset(domain, kept) if len(kept) < domain.size else domain
            start += domain.size
        return jax.tree.unflatten(jax.tree.structure(model.space()), domains.values())

    def enter(self, model: Any, params: Any, dtype: Any) -> tuple[Array, Covariances]:
        """The means' coordinates, and the components."""
        space = model.space()
        if type(params) is not type(space) or _named(params).keys() != _named(space).keys():
            raise TypeError(f"expected {type(space).__name__} with {', '.join(_named(space))}")
        domains, values = _named(space), _named(params)
        for name, domain in domains.items():
            shape = jax.eval_shape(domain.build, jnp.zeros(domain.size, dtype)).shape
            values[name] = checks.array(name, values[name], shape).astype(dtype)
        free = jnp.concatenate([x.free(values[name]) for name, x in _means(model).items()])
        covs, errors = [jnp.atleast_2d(values[x]) for x in self.names], domains[self.names[-1]]
        if isinstance(errors, Multiple) and len(covs[-1]) > 1:
            covs[-1] = errors.free(covs[-1])[None]
        return jnp.asarray(self.means[0], dtype) @ free, self._turn(covs, 0)

    def leave(self, model: Any, centre: Array, covs: Covariances) -> Any:
        """The inverse of `enter`."""
        space, values = model.space(), self._build(model, centre)
        values |= zip(self.names, self._turn(list(covs), 1), strict=True)
        for name, domain in _named(space).items():
            if isinstance(domain, Multiple):
                scale, single = values[name][0], domain.matrix.size == 1
                values[name] = scale.reshape(domain.matrix.shape) if single else domain.build(scale)
            elif name not in values:
                values[name] = jnp.zeros((domain.dimension,) * 2, centre.dtype)
        return jax.tree.unflatten(jax.tree.structure(space), [values[x] for x in _named(space)])

    def effects(self, effects: list[Array]) -> list[Array]:
        """Predicted effects in the model's own basis."""
        if self.loadings is None:
            return effects
        return [effects[0] @ jnp.asarray(self.loadings[1], effects[0].dtype).T]

    def mean_covariance(self, model: Any, covariance: Array) -> Array:
        """The covariance of the flattened means, from that of their coordinates."""

        def flat(centre: Array) -> Array:
            return jnp.concatenate([x.ravel() for x in self._build(model, centre).values()])

        return jax.vmap(flat, 1)(jax.vmap(flat)(covariance))

    def _build(self, model: Any, centre: Array) -> dict[str, Array]:
        domains = _means(model)
        ends = np.cumsum([domain.size for domain in domains.values()])
        pieces = jnp.split(jnp.asarray(self.means[1], centre.dtype) @ centre, ends[:-1])
        return {name: domains[name].build(x) for name, x in zip(domains, pieces, strict=True)}

    def _turn(self, covs: list[Array], way: int) -> Covariances:
        if self.loadings is not None:
            matrix = jnp.asarray(self.loadings[way], covs[0].dtype)
            turned = matrix @ covs[0] @ matrix.T
            covs[0] = (turned + turned.T) / 2
        return tuple(covs)


def count_means(model: Any) -> int:
    """The number of free parameters in a model's means."""
    return sum(domain.size for domain in _means(model).values())


def _named(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in pairs}


def _means(model: Any) -> dict[str, Domain]:
    return {name: x for name, x in _named(model.space()).items() if not x.is_covariance}
