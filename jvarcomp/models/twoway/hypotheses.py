"""The row, column and interaction tests of the two-way layout."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jvarcomp.core.compilation import compiled_in_blocks
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.linalg import cholesky, diagonal, log_product, matmul, total
from jvarcomp.models.shared.wilks import FStatistic, Wilks
from jvarcomp.models.twoway import canonical

if TYPE_CHECKING:
    from jvarcomp.models.twoway.model import TwoWay, TwoWayStats

_NULLS = {
    ("row", "additive"): "no_row",
    ("row", "no_column"): "neither",
    ("column", "additive"): "no_column",
    ("column", "no_row"): "neither",
    ("interaction", "saturated"): "additive",
}


class TwoWayTest(HypothesisTest):
    """The likelihood ratio test of an `effect`. Build it with `TwoWay.row_test` and its like.

    Laws: "exact" (Wilks's), "rao" (an F law), "box", "bartlett" and the paper's "chi-square".
    """

    effect: str

    def __post_init__(self) -> None:
        model = self.model
        for side in ("row", "column"):
            size, terms = getattr(model, f"{side}s"), getattr(model, f"{side}_terms")
            if self.effect in (side, "interaction") and size == terms:
                raise ValueError(
                    f"the {self.effect} test has no degrees of freedom: it needs at least "
                    f"{terms + 1} {side}s{f', one more than {side}_design has terms' * (terms > 1)}"
                    f", and the layout has {size}"
                )

    @property
    def name(self) -> str:
        return "no interaction" if self.effect == "interaction" else f"no {self.effect} effect"

    @property
    def null(self) -> TwoWay:
        return self.model.replace(mean=_NULLS[self.effect, self.model.mean])

    @property
    def degrees(self) -> tuple[int, int, int]:
        """The dimension, error and hypothesis degrees of freedom of Wilks's law."""
        model = self.model
        across, down = model.columns - model.column_terms, model.rows - model.row_terms
        return {
            "row": (model.column_terms, model.error_df - across, down),
            "column": (across, model.error_df + down, model.row_terms),
            "interaction": (across, model.error_df, down),
        }[self.effect]

    @compiled_in_blocks
    def statistic(self, stats: TwoWayStats) -> Array:
        model = self.model
        means, within = model._check_stats(stats)
        # With the design's directions last, Cholesky's last pivots are conditional on the rest.
        rotation = jnp.asarray(model.column_rotation[:, ::-1], means.dtype)
        across = model.columns - model.column_terms
        if self.effect != "row":
            rotation = rotation[:, :across]
        inside, outside = (
            canonical.scatter(model, x) for x in canonical.separate(model, matmul(means, rotation))
        )
        error, hypothesis = matmul(rotation.T, within, rotation), outside
        if self.effect == "column":
            error, hypothesis = error + outside, inside
        factor = cholesky(error)
        ratios = diagonal(cholesky(error + hypothesis)) / diagonal(factor)
        value = 2 * model.subjects * log_product(ratios[-self.degrees[0] :])
        # Rotation turns a column with no variance into rounding error, which must not count.
        floor = 16 * model.columns * jnp.finfo(means.dtype).eps
        noise = floor * diagonal(within) + canonical.rounding(model, means)
        noise = matmul(noise[None], rotation**2)[0]
        valid = total(jnp.where(diagonal(factor) ** 2 > noise, 0, 1)) == 0
        return jnp.where(valid, jnp.maximum(value, 0), jnp.nan)

    def laws(self) -> dict[str, Any]:
        approximate = self._wilks.law().laws()
        return {"exact": approximate.pop("exact"), "rao": self._wilks.f_law(), **approximate}

    def f_statistic(self, stats: TwoWayStats) -> FStatistic:
        """The statistic on the scale of F, with its degrees of freedom: the law "rao"."""
        return self._wilks.f_statistic(self.statistic(stats))

    @property
    def _wilks(self) -> Wilks:
        return Wilks(*self.degrees, self.model.subjects)
