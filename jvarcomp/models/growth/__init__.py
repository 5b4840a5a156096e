"""Growth curves with covariates and random coefficients (Yokoyama, 1994)."""

from jvarcomp.models.growth.design import GrowthCurveParams, GrowthCurveStats
from jvarcomp.models.growth.model import GrowthCurve

__all__ = ["GrowthCurve", "GrowthCurveParams", "GrowthCurveStats"]
