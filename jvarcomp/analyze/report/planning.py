"""Plots of rejection rates: the results of `calibrate`, `power` and `sample_size`."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from jvarcomp.analyze.report import plots

_ERRORS = 2


def plot_calibration(
    sizes: Mapping[Any, Any],
    path: str | os.PathLike | None = None,
    *,
    level: float = 0.05,
    xlabel: str = "",
) -> Any:
    """Plot each law's true size, with bars of two Monte Carlo errors.

    Args:
        sizes: a result of `jvarcomp.calibrate`, or a dict of them for a curve along its keys,
            such as numbers of groups.
        path: where to save the figure, if anywhere. Its ending sets the format.
        level: the nominal level, which is drawn as a line.
        xlabel: what the keys are.

    Returns:
        A matplotlib figure.
    """
    curves: dict[str, dict] = {}
    for place, found in _nested(sizes, "calibrate").items():
        for law, rate in found.items():
            line, at = ("", law) if place is None else (law, place)
            curves.setdefault(line, {})[at] = rate

    def panel(axes: Any) -> None:
        _draw(axes, curves, level, xlabel)
        axes.set(title="Calibration", ylabel="true size", ylim=(0, 1.1 * axes.get_ylim()[1]))

    return plots.figure([panel], "", path)


def plot_power(
    powers: Any, path: str | os.PathLike | None = None, *, level: float = 0.05, xlabel: str = ""
) -> Any:
    """Plot power curves, with bars of two Monte Carlo errors.

    Args:
        powers: a dict of results of `jvarcomp.power` along its keys, a dict of such curves by
            name, or a result of `jvarcomp.sample_size`.
        path: where to save the figure, if anywhere. Its ending sets the format.
        level: the tests' level, which is drawn as a line.
        xlabel: what the keys are.

    Returns:
        A matplotlib figure.
    """
    curves = _nested(getattr(powers, "tried", powers), "power")

    def panel(axes: Any) -> None:
        _draw(axes, curves, level, xlabel or "size" * hasattr(powers, "tried"))
        axes.set(title="Power", ylabel="power", ylim=(0, 1.02))

    return plots.figure([panel], "", path)


def _nested(rates: Any, source: str) -> Mapping[Any, Mapping[Any, Any]]:
    """A dict of dicts of rates. A plain dict of rates goes under None."""

    def is_flat(value: Any) -> bool:
        filled = isinstance(value, Mapping) and bool(value)
        return filled and all(hasattr(rate, "rate") for rate in value.values())

    if is_flat(rates):
        return {None: rates}
    if not (isinstance(rates, Mapping) and rates and all(map(is_flat, rates.values()))):
        raise TypeError(f"expected a dict of results of jvarcomp.{source}, keyed by what varies")
    return rates


def _draw(axes: Any, curves: Mapping[Any, Mapping[Any, Any]], level: float, xlabel: str) -> None:
    keys = list(dict.fromkeys(key for curve in curves.values() for key in curve))
    numeric = all(isinstance(key, numbers.Real) for key in keys)
    places = {key: float(key) if numeric else index for index, key in enumerate(keys)}
    for name, curve in curves.items():
        points = sorted((places[key], float(x.rate), float(x.error)) for key, x in curve.items())
        across, rate, error = np.transpose(points)
        label = plots.plain(name) if name else None
        style = "o-" if numeric or len(curves) > 1 else "o"
        axes.errorbar(across, rate, _ERRORS * error, fmt=style, markersize=4, label=label)
    axes.axhline(level, color="0.3", linestyle=":", linewidth=1, label=f"level {level:g}")
    if not numeric:
        axes.set_xticks(range(len(keys)), [plots.plain(key) for key in keys])
        axes.set_xlim(-0.5, len(keys) - 0.5)
    elif 0 < 10 * min(keys) <= max(keys):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.locator_params(axis="x", subs=(1, 2, 5) if max(keys) < 300 * min(keys) else (1,))
    axes.set_xlabel(plots.plain(xlabel))
    axes.figure.legend(frameon=False, loc="outside lower center", ncols=3)
