"""The likelihood of a design with repetition, from its strata."""

from jvarcomp.mixed.solvers.strata.cost import find
from jvarcomp.mixed.solvers.strata.related import RelatedStrata
from jvarcomp.mixed.solvers.strata.solver import Strata

__all__ = ["RelatedStrata", "Strata", "find"]
