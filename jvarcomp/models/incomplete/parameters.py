"""A wrapped model's parameters, as free means and a list of covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jvarcomp.backend.arrays import Array, floats, put, vmap, xp
from jvarcomp.core import checks
from jvarcomp.core.domains import Domain, Multiple


@dataclass(frozen=True)
class Subset(Domain):
    """The arrays of a domain of means in which only the `kept` free parameters are not zero."""

    whole: Domain
    kept: np.ndarray

    def labels(self) -> list[str]:
        labels = self.whole.labels()
        return [labels[i] for i in self.kept]

    def free(self, value: Array) -> Array:
        return self.whole.free(value)[self.kept]

    def build(self, free: Array) -> Array:
        return self.whole.build(put(xp.zeros(self.whole.size, free.dtype), self.kept, free))


class Translation:
    """The maps between a `model`'s parameters and those of its design.

    Args:
        names: the parameter that each covariance is.
        order: the means' free parameters as the design has them, followed by its padding.
    """

    def __init__(self, model: Any, names: Sequence[str], order: Sequence[int]) -> None:
        space = model.space()
        self._kind, self._tree = type(space), jax.tree.structure(space)
        self._names, self._order, self._domains = names, np.array(order), _named(space)
        self._means = {name: x for name, x in self._domains.items() if not x.is_covariance}
        self._count = sum(x.size for x in self._means.values())

    def labels(self) -> list[str]:
        """A name for each of the means' free parameters."""
        return [name + x for name, domain in self._means.items() for x in domain.labels()]

    def space(self, aliased: Sequence[int]) -> Any:
        """The model's space, less the fixed effects that are held at zero."""
        domains, start = dict(self._domains), 0
        for name, domain in self._means.items():
            kept = np.setdiff1d(start + np.arange(domain.size), aliased) - start
            domains[name] = Subset(domain, kept) if len(kept) < domain.size else domain
            start += domain.size
        return jax.tree.unflatten(self._tree, domains.values())

    def enter(self, params: Any, *others: Array) -> tuple[Array, list[Array]]:
        """The design's coefficients and covariances, in one float type with the `others`."""
        if type(params) is not self._kind or _named(params).keys() != self._domains.keys():
            raise TypeError(f"expected {self._kind.__name__} with {', '.join(self._domains)}")
        values = _named(params)
        dtype = floats(*values.values(), *others)
        for name, domain in self._domains.items():
            values[name] = checks.array(name, values[name], _shape(domain, dtype)).astype(dtype)
        padding = np.zeros(len(self._order) - self._count, dtype)
        free = xp.concatenate([*(x.free(values[name]) for name, x in self._means.items()), padding])
        covs = [values[x] if values[x].size else xp.zeros((1, 1), dtype) for x in self._names]
        if isinstance(errors := self._domains[self._names[-1]], Multiple):
            covs[-1] = errors.free(covs[-1])[None]
        return free[self._order], covs

    def leave(self, centre: Array, covs: Sequence[Array]) -> Any:
        """The inverse of `enter`."""
        values = dict(zip(self._names, covs, strict=True)) | self._build(centre)
        for name, domain in self._domains.items():
            if isinstance(domain, Multiple):
                values[name] = domain.build(values[name][0])
            elif name not in values:
                values[name] = xp.zeros((domain.dimension,) * 2, centre.dtype)
        return jax.tree.unflatten(self._tree, [values[x] for x in self._domains])

    def mean_map(self, dtype: Any) -> Array:
        """The matrix from the design's coefficients to the means, each flattened in turn."""

        def flat(centre: Array) -> Array:
            return xp.concatenate([x.reshape(-1) for x in self._build(centre).values()])

        return vmap(flat)(np.eye(len(self._order), dtype=dtype)).T

    def _build(self, centre: Array) -> dict[str, Array]:
        free, built, start = centre[np.argsort(self._order)], {}, 0
        for name, domain in self._means.items():
            # JAX cannot reshape an empty slice of a sharded batch.
            own = free[start : start + domain.size] if domain.size else xp.zeros(0, centre.dtype)
            built[name], start = domain.build(own), start + domain.size
        return built


def count_means(model: Any) -> int:
    """The number of free parameters in a model's means."""
    return sum(x.size for x in jax.tree.leaves(model.space()) if not x.is_covariance)


def _named(tree: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in pairs}


def _shape(domain: Any, dtype: Any) -> tuple[int, ...]:
    if hasattr(domain, "dimension"):
        return (domain.dimension,) * 2
    return domain.build(xp.zeros(domain.size, dtype)).shape
