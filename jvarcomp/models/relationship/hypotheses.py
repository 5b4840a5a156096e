"""Tests that linear relations exist, and that they have given coefficients."""

from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from jvarcomp.backend.arrays import xp
from jvarcomp.core import checks
from jvarcomp.core.checks import Refusal
from jvarcomp.core.compilation import (
    in_blocks,
    shared,
)
from jvarcomp.core.contract import Conditional, HypothesisTest
from jvarcomp.core.pytree import leaf, with_options
from jvarcomp.laws import ChiSquare, wilks
from jvarcomp.linalg import (
    cholesky,
    diagonal,
    gram,
    log1p,
    log_pivots1p,
    matmul,
    solve_lower,
    total,
    trace,
    whiten,
)
from jvarcomp.models.relationship.design import (
    RelationshipDesign,
    RelationshipParams,
    RelationshipStats,
    centroid,
    check_stats,
    error_metric,
    fitted_flat,
)
from jvarcomp.models.relationship.flats import metric_trace
from jvarcomp.models.shared import designs, strata
from jvarcomp.models.shared.wilks import FStatistic, Wilks


class RelationsTest(HypothesisTest):
    """That `relations` relations exist, against the unrestricted points of `model`.

    Laws: "wilks" (an F law for one relation) and the naive "chi-square", which is the only one
    for known errors. The first is exact for widely spread points, and conservative otherwise.
    With free errors there is also "conditional", which is "wilks" given the points' observed
    spread within the flat, and has far more power when that is small.
    """

    relations: int

    def __post_init__(self) -> None:
        null = self.null
        checks.require_fit(null)
        checks.count("relations", self.relations, 1, why="there is nothing to test")
        if null.misfit_df < 1:
            raise Refusal(
                f"the test of the relations has no degrees of freedom: any {null.points} points "
                f"obey them exactly, so it needs at least {null.points + 1 - null.misfit_df}"
            )
        if null.errors == "spherical" and not null.design.error_df:
            raise Refusal(
                "the relations cannot be tested, because the scatter about them is all that "
                "measures the errors: replicate the points, or give the errors' covariance"
            )

    @property
    def name(self) -> str:
        return f"{self.relations} relation{'s' * (self.relations > 1)} against none"

    @property
    def null(self) -> Any:
        return with_options(self.model, relations=self.relations)

    @shared
    @in_blocks
    def statistic(self, stats: RelationshipStats) -> Array:
        """Minus twice the log likelihood ratio: a scalar, which is NaN if a fit is degenerate."""
        null = self.null
        stats = check_stats(null, stats)
        flat = fitted_flat(null, stats)
        return xp.where(flat.valid, _deviance(null, stats, gram(flat.distances())), xp.nan)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, the default first, as the class lists them."""
        naive = {"chi-square": ChiSquare(self.relations * self.null.misfit_df)}
        if self.model.errors == "known":
            return naive
        laws = {"wilks": _wilks(self.null, self.null.misfit_df).law(), **naive}
        return laws | ({"conditional": law} if (law := self.conditional_law()) else {})

    def conditional_law(self) -> Conditional | None:
        null = self.null
        if null.errors != "free":
            return None
        maps = Partial(RelationsTest._roots, self), Partial(RelationsTest._from_roots, self)
        df = null.spread_df, null.design.error_df
        return Conditional(*maps, null.dimension, null.responses, df)

    def f_statistic(self, stats: RelationshipStats) -> FStatistic:
        """The statistic on the scale of F: exactly "wilks" for up to 2 relations, else Rao's."""
        if self.model.errors == "known":
            raise Refusal("with known errors the statistic is chi-square, and has no F form")
        return _wilks(self.null, self.null.misfit_df).f_statistic(self.statistic(stats))

    def null_params(self) -> RelationshipParams:
        """Widely spread points, which make the null hardest to keep."""
        return _spread_out(self.null, super().null_params())

    @shared
    @in_blocks
    def _roots(self, stats: RelationshipStats) -> Array:
        model = self.model
        points, within = check_stats(model, stats)
        between = gram(model.design.whiten(points - centroid(model, points)[None]))
        return strata.scatter_roots(between, within, model.spread_df, model.design.error_df)

    @shared
    def _from_roots(self, roots: Array) -> Array:
        return self.model.weight * total(log1p(roots))


class CoefficientTest(HypothesisTest):
    """That the true points obey these `slopes`, and these `intercepts` unless they are None.

    Its law, "exact", holds however close together the points are. Of `null`, only parameters
    with these coefficients belong to the hypothesis, as `null_params` do.
    """

    slopes: Any = leaf()
    intercepts: Any = leaf(default=None)

    def __post_init__(self) -> None:
        model = self.model
        checks.require_fit(model)
        checks.count("relations", model.relations, 1, why="there is nothing to test")
        if self.intercepts is not None and not model.has_intercept:
            raise Refusal("this model has no intercepts to test: give the slopes alone")
        shapes = {"slopes": (model.relations, model.dimension), "intercepts": (model.relations,)}
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is not None:
                value = designs.as_array(value, ndmin=len(shape))
                checks.array(name, value, shape)
                self._set(**{name: value})
        if self._unreplicated and model.misfit_df < model.relations:
            raise Refusal(
                f"without replicates this test needs at least "
                f"{model.points + model.relations - model.misfit_df} points, not {model.points}"
            )

    @property
    def name(self) -> str:
        return "given slopes" + " and intercepts" * (self.intercepts is not None)

    @property
    def null(self) -> Any:
        return self.model

    @shared
    @in_blocks
    def statistic(self, stats: RelationshipStats) -> Array:
        """Minus twice the log likelihood ratio: a scalar, which is NaN if a fit is degenerate."""
        model = self.model
        points, within = stats = check_stats(model, stats)
        slopes, identity = (xp.asarray(x, points.dtype) for x in (self.slopes, np.eye(len(within))))
        metric, centre = error_metric(model, within), centroid(model, points)
        normals = xp.concatenate([-slopes, identity[model.dimension :, model.dimension :]], 1)
        deviations = model.design.whiten(points - centre[None])
        residuals = matmul(deviations, normals.T)
        about_centre = gram(residuals)
        offset = xp.zeros_like(about_centre)
        if self.intercepts is not None:
            gap = matmul(normals, centre[:, None])[:, 0] - xp.asarray(self.intercepts, slopes.dtype)
            offset = xp.asarray(model.design.weights, gap.dtype).sum() * xp.outer(gap, gap)
        if not self._unreplicated:
            factor = cholesky(matmul(normals, metric, normals.T))
            return _deviance(model, stats, whiten(factor, about_centre + offset))
        # The residuals are independent of the points' coordinates along the relations.
        factor = cholesky(metric)
        along = solve_lower(
            factor, xp.concatenate([identity[: len(slopes.T), : len(slopes.T)], slopes])
        )
        positions = matmul(solve_lower(factor, deviations.T).T, along)
        explained = solve_lower(cholesky(gram(positions)), matmul(positions.T, residuals))
        factor = cholesky(about_centre - gram(explained))
        logs = log_pivots1p(whiten(factor, offset + gram(explained)))
        return model.weight * xp.maximum(total(logs), 0)

    def laws(self) -> dict[str, Any]:
        """The null laws by name, best first, as the class lists them."""
        model, extra = self.model, int(self.intercepts is not None)
        if model.errors == "known":
            return {"exact": ChiSquare(model.relations * (model.spread_df + extra))}
        if self._unreplicated:
            tested = model.dimension + extra
            return {"exact": wilks(model.relations, model.misfit_df, tested, model.weight)}
        return {"exact": _wilks(model, model.spread_df + extra).law()}

    def null_params(self) -> RelationshipParams:
        params = _spread_out(self.model, super().null_params())._replace(slopes=self.slopes)
        return params if self.intercepts is None else params._replace(intercepts=self.intercepts)

    @property
    def _unreplicated(self) -> bool:
        return self.model.errors == "spherical" and not self.model.design.has_pure_error


def _deviance(model: RelationshipDesign, stats: RelationshipStats, misfit: Array) -> Array:
    """Minus twice the log likelihood ratio, from the residuals' scatter in the errors' metric."""
    if model.errors == "free":
        return model.weight * total(log_pivots1p(misfit / model.design.error_df))
    if model.errors == "known":
        return trace(misfit)
    pure = metric_trace(stats.within, cholesky(error_metric(model, stats.within)))
    return model.responses * model.weight * xp.log1p(trace(misfit) / pure)


def _wilks(model: RelationshipDesign, tested: int) -> Wilks:
    """The law of `_deviance` when each relation's residuals have `tested` degrees of freedom."""
    size, df = model.responses, model.design.error_df
    if model.errors == "free":
        return Wilks(model.relations, df, tested, model.weight)
    return Wilks(1, size * df, model.relations * tested, size * model.weight)


def _spread_out(model: RelationshipDesign, params: RelationshipParams) -> RelationshipParams:
    shape = model.spread_df + model.has_intercept, model.dimension
    scores = xp.asarray(np.random.default_rng(0).normal(0, 100, shape), params.error_cov.dtype)
    scales = xp.sqrt(diagonal(params.error_cov))[None, : model.dimension]
    return params._replace(positions=model.design.colour(scores * scales))
