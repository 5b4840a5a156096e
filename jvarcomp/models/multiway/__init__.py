"""Balanced layouts of crossed and nested factors (Wansbeek and Kapteyn, 1983)."""

from jvarcomp.models.multiway.design import MultiWayParams, MultiWayStats
from jvarcomp.models.multiway.model import MultiWay

__all__ = ["MultiWay", "MultiWayParams", "MultiWayStats"]
