"""The general mixed model. It imports no other model.

A `Mixed` and its `terms` become a `design`, with a `plan` for integrating the terms out. With
data that is a `problem` in standard units, whose `likelihood` comes from an `elimination` of
sparse `fronts`.
"""

from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.model import Mixed, MixedParams, MixedStats
from jvarcomp.mixed.solvers.elimination.design import Expansion
from jvarcomp.mixed.terms import Term

__all__ = ["Expansion", "Mixed", "MixedParams", "MixedStats", "PatternError", "Term"]
