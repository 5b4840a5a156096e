"""The balanced multivariate one-way model (Anderson, Anderson and Olkin, 1986)."""

from jvarcomp.models.oneway.model import OneWay, OneWayParams, OneWayStats

__all__ = ["OneWay", "OneWayParams", "OneWayStats"]
