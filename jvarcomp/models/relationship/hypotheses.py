"""Tests that linear relations exist, and that they have given coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jvarcomp.core import checks
from jvarcomp.core.compilation import compiled_in_blocks
from jvarcomp.core.contract import HypothesisTest
from jvarcomp.core.pytree import leaf
from jvarcomp.laws import ChiSquare, wilks
from jvarcomp.linalg import (
    cholesky,
    diagonal,
    gram,
    log_det,
    matmul,
    solve_lower,
    total,
)
from jvarcomp.models.relationship.flats import trace
from jvarcomp.models.relationship.values import RelationshipParams, RelationshipStats
from jvarcomp.models.shared import designs
from jvarcomp.models.shared.wilks import FStatistic, Wilks

if TYPE_CHECKING:
    from jvarcomp.models.relationship.model import Relationship


class RelationsTest(HypothesisTest):
    """That `relations` relations exist, against the unrestricted points of `model`.

    Laws: "wilks" (an F law for one relation) and the naive "chi-square", which is the only one
    for known errors. The first is exact for widely spread points, and conservative otherwise.
    """

    relations: int

    def __post_init__(self) -> None:
        null = self.null
        checks.count("relations", self.relations, 1, why="there is nothing to test")
        if null.misfit_df < 1:
            raise ValueError(
                f"the test of the relations has no degrees of freedom: any {null.points} points "
                f"obey them exactly, so it needs at least {null.points + 1 - null.misfit_df}"
            )
        if null.errors == "spherical" and not null.design.error_df:
            raise ValueError(
                "the relations cannot be tested, because the scatter about them is all that "
                "measures the errors: replicate the points, or give the errors' covariance"
            )

    @property
    def name(self) -> str:
        return f"{self.relations} relation{'s' * (self.relations > 1)} against none"

    @property
    def null(self) -> Relationship:
        return self.model._with_relations(self.relations)

    @compiled_in_blocks
    def statistic(self, stats: RelationshipStats) -> Array:
        null = self.null
        stats = null._check_stats(stats)
        flat = null._flat(stats)
        return jnp.where(flat.valid, _deviance(null, stats, gram(flat.distances())), jnp.nan)

    def laws(self) -> dict[str, Any]:
        naive = {"chi-square": ChiSquare(self.relations * self.null.misfit_df)}
        if self.model.errors == "known":
            return naive
        return {"wilks": _wilks(self.null, self.null.misfit_df).law(), **naive}

    def f_statistic(self, stats: RelationshipStats) -> FStatistic:
        """The statistic on the scale of F: exactly "wilks" for up to 2 relations, else Rao's."""
        if self.model.errors == "known":
            raise ValueError("with known errors the statistic is chi-square, and has no F form")
        return _wilks(self.null, self.null.misfit_df).f_statistic(self.statistic(stats))

    def null_params(self) -> RelationshipParams:
        """Widely spread points, which make the null hardest to keep."""
        return _spread_out(self.null, super().null_params())


class CoefficientTest(HypothesisTest):
    """That the true points obey these `slopes`, and these `intercepts` unless they are None.

    Its law, "exact", holds however close together the points are. Of `null`, only parameters
    with these coefficients belong to the hypothesis, as `null_params` do.
    """

    slopes: Any = leaf()
    intercepts: Any = leaf(default=None)

    def __post_init__(self) -> None:
        model = self.model
        checks.count("relations", model.relations, 1, why="there is nothing to test")
        if self.intercepts is not None and not model.has_intercept:
            raise ValueError("this model has no intercepts to test: give the slopes alone")
        shapes = {"slopes": (model.relations, model.dimension), "intercepts": (model.relations,)}
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is not None:
                value = designs.numpy_for(value).array(value, float, ndmin=len(shape))
                checks.array(name, value, shape)
                self._set(**{name: value})
        if self._unreplicated and model.misfit_df < model.relations:
            raise ValueError(
                f"without replicates this test needs at least "
                f"{model.points + model.relations - model.misfit_df} points, not {model.points}"
            )

    @property
    def name(self) -> str:
        return "given slopes" + " and intercepts" * (self.intercepts is not None)

    @property
    def null(self) -> Relationship:
        return self.model

    @compiled_in_blocks
    def statistic(self, stats: RelationshipStats) -> Array:
        model = self.model
        points, within = stats = model._check_stats(stats)
        slopes, identity = (
            jnp.asarray(x, points.dtype) for x in (self.slopes, np.eye(len(within)))
        )
        metric, centre = model._metric(within), model._centre(points)
        normals = jnp.concatenate([-slopes, identity[model.dimension :, model.dimension :]], 1)
        deviations = model.design.whiten(points - centre[None])
        residuals = matmul(deviations, normals.T)
        misfit = about_centre = gram(residuals)
        if self.intercepts is not None:
            gap = matmul(normals, centre[:, None])[:, 0] - jnp.asarray(
                self.intercepts, slopes.dtype
            )
            misfit += jnp.asarray(model.design.weights.sum(), gap.dtype) * jnp.outer(gap, gap)
        if not self._unreplicated:
            factor = cholesky(matmul(normals, metric, normals.T))
            return _deviance(model, stats, solve_lower(factor, solve_lower(factor, misfit).T))
        # The residuals are independent of the points' coordinates along the relations.
        factor = cholesky(metric)
        along = solve_lower(
            factor, jnp.concatenate([identity[: len(slopes.T), : len(slopes.T)], slopes])
        )
        positions = matmul(solve_lower(factor, deviations.T).T, along)
        explained = solve_lower(cholesky(gram(positions)), matmul(positions.T, residuals))
        ratio = log_det(cholesky(misfit)) - log_det(cholesky(about_centre - gram(explained)))
        return model.weight * jnp.maximum(ratio, 0)

    def laws(self) -> dict[str, Any]:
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
        return self.model.errors == "spherical" and not self.model.design.error_df


def _deviance(model: Relationship, stats: RelationshipStats, misfit: Array) -> Array:
    """Minus twice the log likelihood ratio, from the residuals' scatter in the errors' metric."""
    if model.errors == "free":
        identity = jnp.eye(len(misfit), dtype=misfit.dtype)
        return model.weight * log_det(cholesky(identity + misfit / model.design.error_df))
    if model.errors == "known":
        return total(diagonal(misfit))
    pure = trace(stats.within, cholesky(model._metric(stats.within)))
    return model.responses * model.weight * jnp.log1p(total(diagonal(misfit)) / pure)


def _wilks(model: Relationship, tested: int) -> Wilks:
    """The law of `_deviance` when each relation's residuals have `tested` degrees of freedom."""
    size, df = model.responses, model.design.error_df
    if model.errors == "free":
        return Wilks(model.relations, df, tested, model.weight)
    return Wilks(1, size * df, model.relations * tested, size * model.weight)


def _spread_out(model: Relationship, params: RelationshipParams) -> RelationshipParams:
    shape = model.spread_df + model.has_intercept, model.dimension
    scores = jnp.asarray(np.random.default_rng(0).normal(0, 100, shape), params.error_cov.dtype)
    scales = jnp.sqrt(diagonal(params.error_cov))[None, : model.dimension]
    return params._replace(positions=model.design.colour(scores * scales))
