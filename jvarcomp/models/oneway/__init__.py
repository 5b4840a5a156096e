"""The balanced multivariate one-way model (Anderson, Anderson and Olkin, 1986)."""

from jvarcomp.models.oneway.design import OneWayParams, OneWayStats
from jvarcomp.models.oneway.model import OneWay

__all__ = ["OneWay", "OneWayParams", "OneWayStats"]
