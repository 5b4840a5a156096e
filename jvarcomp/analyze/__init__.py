"""Tables in, reports out: a function for each model, with the command line's names and options."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jvarcomp.analyze.designs.each import each
    from jvarcomp.analyze.designs.growth import growth
    from jvarcomp.analyze.designs.mixed import mixed
    from jvarcomp.analyze.designs.mixed.result import compare
    from jvarcomp.analyze.designs.multiway import multiway
    from jvarcomp.analyze.designs.oneway import oneway
    from jvarcomp.analyze.designs.power import power
    from jvarcomp.analyze.designs.power.planned import design
    from jvarcomp.analyze.designs.profile import profile
    from jvarcomp.analyze.designs.relationship import relationship
    from jvarcomp.analyze.designs.twoway import twoway
    from jvarcomp.analyze.reading import InputError
    from jvarcomp.analyze.report.planning import plot_calibration, plot_power
    from jvarcomp.analyze.report.result import Result

__all__ = [
    "InputError",
    "Result",
    "compare",
    "design",
    "each",
    "growth",
    "mixed",
    "multiway",
    "oneway",
    "plot_calibration",
    "plot_power",
    "power",
    "profile",
    "relationship",
    "twoway",
]

# Names are loaded on first use, so that one command does not wait for the others' imports.
# A name that is not here is a command, and lives in `designs`.
_HOMES = {
    "InputError": "reading",
    "Result": "report.result",
    "compare": "designs.mixed.result",
    "design": "designs.power.planned",
    "plot_calibration": "report.planning",
    "plot_power": "report.planning",
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES.get(name, f"designs.{name}")
    return getattr(importlib.import_module(f"{__name__}.{home}"), name)


if not TYPE_CHECKING:  # A checker that saw it would accept any name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
