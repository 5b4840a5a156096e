"""Exact, fast and differentiable likelihoods for Gaussian variance-component models.

Names are loaded on first use, so that the command line can answer without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

# What editors and type checkers see. It lists the same names as `_EXPORTS`.
if TYPE_CHECKING:
    from jvarcomp import analyze as analyze, domains as domains, laws as laws
    from jvarcomp.core.contract import (
        Fit as Fit,
        HypothesisTest as HypothesisTest,
        Model as Model,
        Status as Status,
    )
    from jvarcomp.core.pytree import leaf as leaf
    from jvarcomp.inference.coordinates import constrain as constrain, unconstrain as unconstrain
    from jvarcomp.inference.information import (
        information as information,
        standard_errors as standard_errors,
    )
    from jvarcomp.inference.verify import verify as verify
    from jvarcomp.mixed import (
        Mixed as Mixed,
        MixedParams as MixedParams,
        MixedStats as MixedStats,
        Pedigree as Pedigree,
        Residual as Residual,
        Term as Term,
    )
    from jvarcomp.models.growth import (
        GrowthCurve as GrowthCurve,
        GrowthCurveParams as GrowthCurveParams,
        GrowthCurveStats as GrowthCurveStats,
    )
    from jvarcomp.models.incomplete import (
        Incomplete as Incomplete,
        IncompleteStats as IncompleteStats,
        PatternError as PatternError,
    )
    from jvarcomp.models.multiway.model import (
        MultiWay as MultiWay,
        MultiWayParams as MultiWayParams,
        MultiWayStats as MultiWayStats,
    )
    from jvarcomp.models.oneway import (
        OneWay as OneWay,
        OneWayParams as OneWayParams,
        OneWayStats as OneWayStats,
    )
    from jvarcomp.models.profile import (
        Profile as Profile,
        ProfileParams as ProfileParams,
        ProfileStats as ProfileStats,
    )
    from jvarcomp.models.relationship import (
        Relationship as Relationship,
        RelationshipParams as RelationshipParams,
        RelationshipStats as RelationshipStats,
        SetShape as SetShape,
    )
    from jvarcomp.models.twoway import (
        TwoWay as TwoWay,
        TwoWayParams as TwoWayParams,
        TwoWayStats as TwoWayStats,
    )
    from jvarcomp.montecarlo.null import null_distribution as null_distribution, pvalue as pvalue
    from jvarcomp.montecarlo.rates import calibrate as calibrate, power as power
    from jvarcomp.montecarlo.sample_size import sample_size as sample_size
    from jvarcomp.montecarlo.simulate import bootstrap as bootstrap, simulate as simulate
    from jvarcomp.montecarlo.study import study as study

__version__ = "0.1.0"

importlib.import_module("jvarcomp.montecarlo.forks")  # It must be there before the caller forks.

_EXPORTS = {
    "core.contract": ("Fit", "HypothesisTest", "Model", "Status"),
    "core.pytree": ("leaf",),
    "mixed": ("Mixed", "MixedParams", "MixedStats", "Pedigree", "Residual", "Term"),
    "models.oneway": ("OneWay", "OneWayParams", "OneWayStats"),
    "models.multiway": ("MultiWay", "MultiWayParams", "MultiWayStats"),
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
_MODULES = ("analyze", "domains", "laws")


def _load(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # A checker that saw these would accept any name, and export none.
    __getattr__, __all__ = _load, sorted(_HOMES)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])
