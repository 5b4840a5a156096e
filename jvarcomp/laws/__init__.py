"""Null laws and limiting power of likelihood-ratio statistics. Nothing here knows a model."""

from jvarcomp.laws.base import Law
from jvarcomp.laws.chi_square import BoxExpansion, ChiBarSquare, ChiSquare
from jvarcomp.laws.cone import MAX_CONE_DIMENSION, cone_weights
from jvarcomp.laws.gamma_ratio import FLaw, GammaRatio, gamma_terms, wilks
from jvarcomp.laws.local_power import boundary_power, chi_square_power, one_sided_power

__all__ = [
    "MAX_CONE_DIMENSION",
    "BoxExpansion",
    "ChiBarSquare",
    "ChiSquare",
    "FLaw",
    "GammaRatio",
    "Law",
    "boundary_power",
    "chi_square_power",
    "cone_weights",
    "gamma_terms",
    "one_sided_power",
    "wilks",
]
