"""Likelihood ratio tests on incomplete data."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jvarcomp.core.compilation import compiled
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Simulated
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import ChiSquare
from jvarcomp.models.incomplete.charts import Covariances
from jvarcomp.models.incomplete.description import PatternError
from jvarcomp.models.incomplete.problem import Problem, cast


class LikelihoodRatio(HypothesisTest):
    """`restricted` against `model`. Build it with a test method of `Incomplete`.

    Laws: "bootstrap", from the null fit on the same cells; and the naive "chi-square", which
    is the limit for fixed effects and is conservative where the null is on the boundary.
    """

    restricted: Any = leaf()
    title: str

    def __post_init__(self) -> None:
        if self.df < 1:
            message = f"the observed cells leave no degrees of freedom for the test of {self.name}"
            raise PatternError(message, "fixed")

    @property
    def name(self) -> str:
        return self.title

    @property
    def null(self) -> Any:
        return self.restricted

    @property
    def df(self) -> int:
        """How many more free parameters the alternative has."""
        sizes = [sum(x.size for x in jax.tree.leaves(y.space())) for y in (self.model, self.null)]
        return sizes[0] - sizes[1]

    def statistic(self, stats: Any) -> Array:
        values = self.model._values(stats)
        logliks = [x._problem.solve(values).loglik for x in (self.null, self.model)]
        return _ratio(*logliks, len(values))

    def laws(self) -> dict[str, Any]:
        return {"bootstrap": Bootstrap(), "chi-square": ChiSquare(self.df)}

    def pivotal_law(self, params: Any = None) -> Simulated:
        # The function sees only the problems, so tests of one shape share its compilation.
        place = _enter(self.null, self.null_params() if params is None else params)
        return Simulated(Partial(_replicate, self.null._problem, self.model._problem, *place))


@compiled
def _enter(model: Any, params: Any) -> tuple[Array, Covariances]:
    return model._enter(params)[1:]


@jax.jit
def _ratio(null: Array, alternative: Array, values: int) -> Array:
    """Two searches that end at one point differ by rounding, which must count as no gain."""
    gain = alternative - null
    return jnp.where(gain < 100 * jnp.finfo(gain.dtype).eps * (abs(null) + values), 0, 2 * gain)


def _replicate(
    null: Problem, model: Problem, centre: Array, covs: Covariances, key: Array
) -> Array:
    values = cast(null, centre.dtype).draw(key, centre, covs)
    if jax.tree.map(jnp.shape, null) == jax.tree.map(jnp.shape, model):
        both = jax.tree.map(lambda *x: jnp.stack(x), null, model)
        return _ratio(*lax.map(lambda x: x.solve(values).loglik, both), len(values))
    return _ratio(null.solve(values).loglik, model.solve(values).loglik, len(values))
