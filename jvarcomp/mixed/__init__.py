"""The general mixed model. It imports no other model.

A `Mixed` gives its `design` to one of the `solvers`, and has one of the `structures` for each
component. Together they are an `estimator`, which fits and expands the likelihood for `inference`.
"""

from jvarcomp.mixed.estimator import Expansion
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.model import Mixed, MixedParams, MixedStats
from jvarcomp.mixed.pedigree import Pedigree
from jvarcomp.mixed.residual import Residual
from jvarcomp.mixed.terms import Term

__all__ = [
    "Expansion",
    "Mixed",
    "MixedParams",
    "MixedStats",
    "PatternError",
    "Pedigree",
    "Residual",
    "Term",
]
