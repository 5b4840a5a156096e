"""The exact likelihood of a model's observed cells.

Every wrapped model is put in one form (`adapters`, `description`), whose `problem` has fixed
effects (`means`) and one of two layouts: `subjects` for one term and one response, or `cells`
and their `elimination`. Its covariances are found by a `search` in whitened `charts`.
"""

from jvarcomp.models.incomplete.description import PatternError
from jvarcomp.models.incomplete.model import Incomplete, IncompleteStats

__all__ = ["Incomplete", "IncompleteStats", "PatternError"]
