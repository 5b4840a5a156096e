"""Likelihood ratio tests on incomplete data."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jvarcomp.backend.arrays import Array, scan, uses_numpy, xp
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import compiled, direct
from jvarcomp.core.contract import Bootstrap, HypothesisTest, Simulated
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import ChiSquare
from jvarcomp.mixed import PatternError
from jvarcomp.models.incomplete.arrangement import Arrangement

_MOST_IN_FLOAT32 = 100_000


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

    @direct
    def statistic(self, stats: Any) -> Array:
        return _ratio(self.null.arrangement, self.model.arrangement, self.model.values_of(stats))

    def laws(self) -> dict[str, Any]:
        return {"bootstrap": Bootstrap(), "chi-square": ChiSquare(self.df)}

    def pivotal_law(self, params: Any = None) -> Simulated:
        null = self.null
        place = null.enter(self.null_params() if params is None else params)
        return Simulated(
            Partial(_replicate, null.arrangement, self.model.arrangement, *place, null.traced_mask)
        )


@compiled
def _ratio(null: Arrangement, model: Arrangement, values: Array) -> Array:
    dtype, narrow = values.dtype, values.dtype != np.float64 and not uses_numpy()
    # This is a difference of two log-likelihoods, whose rounding grows with the values.
    if narrow and len(values) > _MOST_IN_FLOAT32:
        raise Refusal(
            f"in float32 a compiled test of incomplete data is limited to {_MOST_IN_FLOAT32:,} "
            f'values, and this has {len(values):,}: call jax.config.update("jax_enable_x64", True) '
            "and give float64 data"
        )
    values = values if narrow else values.astype(np.float64)

    def maximum(each: Arrangement) -> Array:
        return each.estimator.fit(each.data(values)).loglik

    shapes = [(jax.tree.structure(x), [*map(np.shape, jax.tree.leaves(x))]) for x in (null, model)]
    if shapes[0] == shapes[1] and not uses_numpy():
        # One search is compiled, and runs twice.
        both = jax.tree.map(lambda *x: xp.stack(x), null, model)
        lower, upper = scan(lambda _, x: (None, maximum(x)), None, both)[1]
    else:
        lower, upper = maximum(null), maximum(model)
    # Two searches that end at one point differ by rounding, which must count as no gain.
    rounding = (
        (8 if narrow else 100) * float(np.finfo(lower.dtype).eps) * (abs(lower) + len(values))
    )
    return xp.where(upper - lower < rounding, 0, 2 * (upper - lower)).astype(dtype)


def _replicate(
    null: Arrangement, model: Arrangement, centre: Array, covs: list[Array], mask: Any, key: Array
) -> Array:
    values = null.draw(key, centre, covs)
    values = values if mask is None else xp.where(mask.reshape(-1), values, np.nan)
    return _ratio(null, model, values)
