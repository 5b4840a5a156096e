"""The exact likelihood of a model's observed cells, by the general mixed model.

The `adapters` give each wrapped model's `description`, whose `arrangement` is a design of `mixed`.
"""

from jvarcomp.mixed import PatternError
from jvarcomp.models.incomplete.model import Incomplete, IncompleteStats

__all__ = ["Incomplete", "IncompleteStats", "PatternError"]
