"""Tables in, reports out: a function for each model, with the command line's names and options."""

import importlib
import sys
import types
from typing import Any

# Each public name, and the module that defines it. They are loaded on first use.
_HOMES = {
    "InputError": "reading",
    "Result": "result",
    "plot_calibration": "planning",
    "plot_power": "planning",
    "oneway": "oneway",
    "multiway": "multiway",
    "profile": "profile",
    "growth": "growth",
    "twoway": "twoway",
    "relationship": "relationship",
}

__all__ = sorted(_HOMES)


class _Package(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `oneway` would otherwise hide the function `oneway`.
        if not (name in _HOMES and isinstance(value, types.ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return __all__


sys.modules[__name__].__class__ = _Package
