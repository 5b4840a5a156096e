"""Exact, fast and differentiable likelihoods for Gaussian variance-component models.

Names are loaded on first use, so that the command line can answer without importing JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "core.contract": ("Fit", "HypothesisTest", "Model", "Status"),
    "models.oneway": ("OneWay", "OneWayParams", "OneWayStats"),
    "models.multiway.model": ("MultiWay", "MultiWayParams", "MultiWayStats"),
    "models.profile": ("Profile", "ProfileParams", "ProfileStats"),
    "models.growth": ("GrowthCurve", "GrowthCurveParams", "GrowthCurveStats"),
    "models.twoway": ("TwoWay", "TwoWayParams", "TwoWayStats"),
    "models.relationship": ("Relationship", "RelationshipParams", "RelationshipStats", "SetShape"),
    "models.incomplete": ("Incomplete", "IncompleteStats", "PatternError"),
    "inference.coordinates": ("constrain", "unconstrain"),
    "inference.information": ("information", "standard_errors"),
    "inference.verify": ("verify",),
    "montecarlo.null": ("null_distribution", "pvalue"),
    "montecarlo.rates": ("calibrate", "power"),
    "montecarlo.sample_size": ("sample_size",),
    "montecarlo.simulate": ("bootstrap", "simulate"),
    "montecarlo.study": ("study",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("analyze", "laws"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "analyze", "laws"]
