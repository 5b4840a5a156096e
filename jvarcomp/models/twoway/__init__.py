"""The two-way layout with any covariance across its columns (Olkin and Vaeth, 1980)."""

from jvarcomp.models.twoway.design import TwoWayParams, TwoWayStats
from jvarcomp.models.twoway.model import TwoWay

__all__ = ["TwoWay", "TwoWayParams", "TwoWayStats"]
