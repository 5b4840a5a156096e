"""The row, column and interaction tests of the two-way layout."""

from typing import Any

from jax import Array

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import (
    in_blocks,
    shared,
)
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.linalg import cholesky, diagonal, log_pivots1p, matmul, total, whiten
from jvarcomp.models.shared.wilks import FStatistic, Wilks
from jvarcomp.models.twoway import design
from jvarcomp.models.twoway.design import TwoWayStats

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
        checks.require_fit(model)
        for side in ("row", "column"):
            size, terms = getattr(model, f"{side}s"), getattr(model, f"{side}_terms")
            if self.effect in (side, "interaction") and size == terms:
                raise Refusal(
                    f"the {self.effect} test has no degrees of freedom: it needs at least "
                    f"{terms + 1} {side}s{f', one more than {side}_design has terms' * (terms > 1)}"
                    f", and the layout has {size}"
                )

    @property
    def name(self) -> str:
        return "no interaction" if self.effect == "interaction" else f"no {self.effect} effect"

    @property
    def null(self) -> Any:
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

    @shared
    @in_blocks
    def statistic(self, stats: TwoWayStats) -> Array:
        """Minus twice the log likelihood ratio: a scalar, which is NaN if a fit is degenerate."""
        model = self.model
        means, within = design.check_stats(model, stats)
        # With the design's directions last, Cholesky's last pivots are conditional on the rest.
        rotation = xp.asarray(model.column_rotation[:, ::-1], means.dtype)
        across = model.columns - model.column_terms
        if self.effect != "row":
            rotation = rotation[:, :across]
        inside, outside = (
            design.scatter(model, x) for x in design.separate(model, matmul(means, rotation))
        )
        error, hypothesis = matmul(rotation.T, within, rotation), outside
        if self.effect == "column":
            error, hypothesis = error + outside, inside
        factor = cholesky(error)
        logs = log_pivots1p(whiten(factor, hypothesis))
        value = model.subjects * total(logs[-self.degrees[0] :])
        # Rotation turns a column with no variance into rounding error, which must not count.
        floor = 16 * model.columns * xp.finfo(means.dtype).eps
        noise = floor * diagonal(within) + design.rounding(model, means)
        noise = matmul(noise[None], rotation**2)[0]
        valid = total(xp.where(diagonal(factor) ** 2 > noise, 0, 1)) == 0
        return xp.where(valid, xp.maximum(value, 0), xp.nan)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, best first, as the class lists them."""
        approximate = self._wilks.law().laws()
        return {"exact": approximate.pop("exact"), "rao": self._wilks.f_law(), **approximate}

    def f_statistic(self, stats: TwoWayStats) -> FStatistic:
        """The statistic on the scale of F, with its degrees of freedom: the law "rao"."""
        return self._wilks.f_statistic(self.statistic(stats))

    @property
    def _wilks(self) -> Wilks:
        return Wilks(*self.degrees, self.model.subjects)
