"""What a covariance matrix may be. Terms and errors use the same structures."""

from typing import Any

from jvarcomp.mixed.structures.base import Chart, Parameters, Structure
from jvarcomp.mixed.structures.free import Free
from jvarcomp.mixed.structures.patterned import (
    Autoregressive,
    CompoundSymmetry,
    Diagonal,
    Exponential,
    Known,
    Toeplitz,
)

__all__ = ["Chart", "Exponential", "Free", "Known", "Parameters", "Structure", "named"]

PATTERNS: dict[str, tuple[Any, bool]] = {
    "diag": (Diagonal, False),
    "homdiag": (Diagonal, True),
    "cs": (CompoundSymmetry, True),
    "csh": (CompoundSymmetry, False),
    "ar1": (Autoregressive, True),
    "ar1h": (Autoregressive, False),
    "toep": (Toeplitz, True),
    "toeph": (Toeplitz, False),
}
"""For each name, the pattern of its correlations, and whether its variances are equal."""


def named(name: str, size: int, groups: int = 1) -> Structure:
    """The structure of so many variables in each of some `groups`: "us", or one of `PATTERNS`."""
    if name == "us" or size == 1:
        return Free(size, groups)
    pattern, equal = PATTERNS[name]
    return pattern(size, equal, groups)
