"""The likelihood of the observed values, in standard coordinates, and its maximum.

Rank bounds, the method and the design are all arrays here. So a model, its null hypotheses and
its ML twin share one compiled search, and all their bootstraps share another.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jvarcomp.core.compilation import compiled_in_blocks
from jvarcomp.core.compiler_options import hasty
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.linalg import diagonal, square_root
from jvarcomp.linalg.stacks import padded_inverse, product
from jvarcomp.models.incomplete.cells import Cells
from jvarcomp.models.incomplete.charts import Component, Covariances, follow, locate
from jvarcomp.models.incomplete.description import Description, is_nested, parents
from jvarcomp.models.incomplete.means import Means
from jvarcomp.models.incomplete.search import Minimum, search
from jvarcomp.models.incomplete.starts import starts
from jvarcomp.models.incomplete.subjects import Subjects
from jvarcomp.models.shared.strata import LOG_TWO_PI


class Solution(NamedTuple):
    """The means' coordinates, each component's covariance and rank, and how the search went."""

    centre: Array
    covs: Covariances
    loglik: Array
    ranks: Array
    valid: Array
    converged: Array


class Problem(Pytree):
    """The `components` are the terms' covariances in order, and then the errors'."""

    components: tuple[Component, ...] = leaf()
    means: Means = leaf()
    layout: Cells | Subjects = leaf()

    @classmethod
    def of(cls, description: Description, means: Means) -> Self:
        terms, shape = description.terms, description.error_shape
        rows, width = len(description.kind), len(description.entries)
        layout = (Cells if description.loading is None else Subjects).of(description, means)
        levels, components = [*(term.level for term in terms), np.arange(rows)], []
        for term, (count, size) in zip(terms, layout.effects, strict=True):
            blur = [
                np.mean(1 / np.bincount(parents(other, term.level)))
                if other is not term.level and is_nested(other, term.level)
                else 0.0
                for other in levels
            ]
            components.append(
                Component(size, np.array(count, float), np.int32(term.rank), np.array(blur))
            )
        spare = max(rows - max([0, *(count for count, _ in layout.effects)]), rows / 4)
        spare *= len(description.row) / rows if shape is not None else 1
        errors = Component(width if shape is None else 1, np.array(spare, float), shape=shape)
        return cls((*components, errors), means, layout)

    def as_ml(self) -> Self:
        restricted, constant = self.means.restricted & False, self.means.constant * 0
        return self.replace(means=self.means._replace(restricted=restricted, constant=constant))

    def draw(self, key: Array, centre: Array, covs: Covariances) -> Array:
        """The values of one data set."""
        shapes = [*self.layout.effects, self.layout.rows]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        pieces = jnp.split(jax.random.normal(key, (ends[-1],), centre.dtype), ends[:-1])
        *effects, errors = (
            product(piece.reshape(shape), (jnp.sqrt(cov) if len(cov) == 1 else square_root(cov)).T)
            for piece, shape, cov in zip(pieces, shapes, self._spread(covs), strict=True)
        )
        return self.means.at(centre) + self.layout.assemble(effects, errors)

    def loglik(self, values: Array, centre: Array, covs: Covariances) -> Array:
        data = self.layout.reduce(values - self.means.at(centre), self.means)
        value, _ = self._criterion(data, covs, jnp.zeros_like(centre), self.means.restricted)
        return self._loglik(value, 1)

    def predict(self, values: Array, centre: Array, covs: Covariances) -> list[Array]:
        """Each term's effects: their covariance times the density's slope in their means."""

        def density(effects: list[Array]) -> Array:
            shift = self.layout.assemble(effects, jnp.zeros(self.layout.rows, values.dtype))
            return self.as_ml().loglik(values - shift, centre, covs)

        slopes = jax.grad(density)([jnp.zeros(x, values.dtype) for x in self.layout.effects])
        return list(map(product, slopes, covs))

    def mean_covariance(self, covs: Covariances) -> Array:
        """The covariance of the generalised least-squares estimate of the means' coordinates."""
        zeros, centre = (
            jnp.zeros(len(x), covs[0].dtype) for x in (self.means.code, self.means.free)
        )
        data: Any = self.layout.reduce(zeros, self.means)
        _, matrix, _ = self.layout.products(self._spread(covs), data, centre)
        return padded_inverse(matrix[None, :-1, :-1], self.means.free[None])[0][0]

    def guess(self, values: Array) -> tuple[Array, Covariances]:
        """The least-squares means, and definite covariances from the residuals."""
        centre, scale, data = self._standardise(values)
        covs = [x[0] * scale**2 for x in starts(self.components, self.layout, data)[0]]
        return centre, tuple(
            x.reference(self.components, covs, cov)
            for x, cov in zip(self.components, covs, strict=True)
        )

    @hasty
    @compiled_in_blocks
    def solve(self, values: Array) -> Solution:
        return _solve(cast(self, values.dtype), values)

    def criterion(self, data: Any, covs: Covariances, centre: Array) -> tuple[Array, Array]:
        """Minus the log-likelihood at the best means, less a constant; and those means.

        Neither depends on `centre`, but they lose fewer digits the nearer it is to the best.
        """
        return self._criterion(data, covs, centre, self.means.free)

    def _criterion(
        self, data: Any, covs: Covariances, centre: Array, fitted: Array
    ) -> tuple[Array, Array]:
        log_det, matrix, squares = self.layout.products(self._spread(covs), data, centre)
        inverses, logs = padded_inverse(
            matrix[None, :-1, :-1], jnp.stack([fitted, self.means.restricted])
        )
        step = product(inverses[0], matrix[:-1, -1:])[:, 0]
        squares += matrix[-1, -1] - jnp.sum(step * matrix[:-1, -1])
        return (log_det + logs[1] + squares) / 2, centre + step

    def _loglik(self, value: Array, scale: Any) -> Array:
        count = len(self.means.code) - self.means.restricted.sum(dtype=value.dtype)
        return self.means.constant - value - count * (LOG_TWO_PI / 2 + jnp.log(scale))

    def _spread(self, covs: Covariances) -> list[Array]:
        return [x.spread(cov) for x, cov in zip(self.components, covs, strict=True)]

    def _standardise(self, values: Array) -> tuple[Array, Array, Any]:
        """The least-squares means, the residuals' size, and their statistics in that unit."""
        centre = lax.stop_gradient(self.means.project(values))
        residuals = values - self.means.at(centre)
        scale = lax.stop_gradient(abs(residuals).mean())
        return centre, scale, self.layout.reduce(residuals / scale, self.means)

    def _finish(self, values: Array, smooth: bool) -> Solution:
        origin, scale, data = self._standardise(values)
        frozen = lax.stop_gradient(data)
        best: Minimum = search(
            lambda covs, centre: self.criterion(frozen, covs, centre),
            self.components,
            *starts(self.components, self.layout, frozen),
            jnp.zeros_like(origin),
            len(values),
        )
        value, centre = best.value, best.centre
        covs = tuple(chart.covariance for chart in best.charts)
        if smooth:
            place = follow(_value, (data, centre), self, best.charts)
            covs = locate(self.components, best.charts, place)
            value, centre = self.criterion(data, covs, centre)
        covs = tuple(x * scale**2 for x in covs)
        # Values that lie on their means leave only rounding error.
        rounding = self.layout.mean_squares(
            lax.stop_gradient(values) * (64 * jnp.finfo(values.dtype).eps)
        )
        valid = jnp.isfinite(best.value) & (diagonal(self._spread(covs)[-1]) > rounding).all()
        ranks = jnp.stack([jnp.sum(chart.roots > 0, dtype=jnp.int32) for chart in best.charts])
        loglik = jnp.where(valid, self._loglik(value, scale), jnp.nan)
        return Solution(origin + scale * centre, covs, loglik, ranks, valid, best.converged)


def cast(tree: Any, dtype: Any) -> Any:
    """A pytree of JAX arrays, with this type for all its floats."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype if jnp.issubdtype(x.dtype, jnp.floating) else None), tree
    )


def _value(problem: Problem, given: Sequence[Any], covs: Covariances) -> Array:
    return problem.criterion(given[0], covs, given[1])[0]


@jax.custom_jvp
def _solve(problem: Problem, values: Array) -> Solution:
    return problem._finish(values, smooth=False)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Only a derivative pays for evaluating the likelihood again, outside the search."""
    problem = lax.stop_gradient(primals[0])
    return jax.jvp(lambda x: problem._finish(x, smooth=True), primals[1:], tangents[1:])
