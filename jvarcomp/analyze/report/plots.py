"""Plots. A panel takes its data and then the axes, so `functools.partial` makes it a `Panel`."""

import functools
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report import files, fonts
from jvarcomp.analyze.report.description import Panel
from jvarcomp.analyze.report.render import printable
from jvarcomp.analyze.report.residuals import standardised

_MOST_POINTS, _MOST_LINES, _MOST_LABELS = 2000, 200, 10
_MOST_EFFECTS, _MOST_TICKS, _MOST_SLOPES = 500, 26, 3


def plain(text: object) -> str:
    """A user's text for matplotlib: short, and never read as mathematics or as a hidden label."""
    text = printable(text)
    text = (text if len(text) <= 32 else f"{text[:19]}...{text[-10:]}").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def check_target(path: str | os.PathLike | None, inputs: Iterable[Any] = ()) -> None:
    """Refuse a plot that could not be made or saved, or that would replace one of the `inputs`."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'jvarcomp[plot]'") from None
    if path is None:
        return
    if Path(path).suffix[1:].lower() not in set(FigureCanvasBase.filetypes) - {"pgf"}:
        raise InputError(f"Cannot tell the format of {str(path)!r}. End it in .png, .pdf or .svg.")
    files.check_writable(path, "plot", inputs)


def figure(
    panels: Sequence[Callable[[Any], None]], title: str, path: str | os.PathLike | None
) -> Any:
    """The panels in a grid. A figure that is saved is not left open in pyplot."""
    check_target(path)
    if path is None:
        from matplotlib.pyplot import figure as new
    else:
        from matplotlib.figure import Figure as new  # type: ignore[assignment]
    columns = 2 if len(panels) == 4 else max(1, min(3, len(panels)))
    rows = max(1, math.ceil(len(panels) / columns))
    whole = new(figsize=(5.2 * columns, 4 * rows), layout="constrained")
    for index, panel in enumerate(panels):
        axes = whole.add_subplot(rows, columns, index + 1)
        axes.spines[["top", "right"]].set_visible(False)
        panel(axes)
    if title:
        whole.suptitle(printable(title).replace("$", r"\$"), fontweight="bold")
    fonts.cover(whole)
    if path is not None:
        with files.replacing(path, "plot") as draft:
            whole.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)
    return whole


def components(estimates: pd.DataFrame, slopes: Collection[str], level: float, axes: Any) -> None:
    """Standard deviations, or shares where several responses may have different units.

    Each of the labels in `slopes` has units of its own, and so an axis of its own.
    """
    shares = estimates[estimates.quantity == "share"]
    use_shares = shares.response.nunique() > 1
    rows = shares if use_shares else estimates[estimates.quantity == "variance"]
    shown = [x for x in rows.response.unique() if x not in slopes][:_MOST_LABELS]
    parts = {"share of the variance" if use_shares else "standard deviation": shown}
    for label in [x for x in rows.response.unique() if x in slopes][:_MOST_SLOPES]:
        parts[f"standard deviation of the slope on {plain(label)}"] = [label]
    tables = [rows[rows.response.isin(labels)] for labels in parts.values()]
    stack = _stacked(axes, [len(x) for x in tables])
    colours = {term: f"C{i}" for i, term in enumerate(rows.term.unique())}
    for own, table, xlabel in zip(stack, tables, parts, strict=True):
        values = table[["estimate", "lower", "upper"]].to_numpy().T
        estimate, lower, upper = values if use_shares else np.sqrt(values)
        places, shades = np.arange(len(table)), list(table.term.map(colours))
        own.hlines(places, lower, upper, shades)
        own.scatter(estimate, places, c=shades, zorder=3, clip_on=False)
        labels = [plain(term) for term in table.term]
        if table.term.duplicated().any():
            labels = [f"{a}: {plain(b)}" for a, b in zip(labels, table.response, strict=True)]
        own.set_yticks(places, labels)
        own.set(xlabel=xlabel, xlim=(0, 1 if use_shares else None), ylim=(len(table) - 0.5, -0.5))
    has_limits = bool(np.isfinite(rows.upper).any())
    stack[0].set_title("Components" + f", with {100 * level:g}% intervals" * has_limits)


def roots(observed: np.ndarray, null: Callable[[], np.ndarray], level: float, axes: Any) -> None:
    """Descending roots against the envelope of `null()`, draws of them (draws, roots)."""
    lower, middle, upper = np.nanquantile(null(), [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    places = np.arange(1, len(observed) + 1)
    label = f"no effects: median and {100 * level:g}% range"
    axes.bar(places, upper - lower, 0.5, lower, color="0.87", label=label)
    axes.hlines(middle, places - 0.25, places + 0.25, "0.5")
    axes.axhline(1, color="0.3", linestyle=":", linewidth=1)
    axes.plot(places, observed, "o-", label="observed")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(title="Roots", xlabel="root", ylabel="ratio of mean squares", yscale="log")
    axes.yaxis.set_major_formatter("{x:g}")
    # Room for the legend above the roots, and for the last one's range below them.
    low = max(min(lower.min(), observed.min()), 1e-3 * middle.min())
    high = max(upper.max(), observed.max())
    axes.set_ylim(low / 1.5, high * (high / low) ** 0.2)
    axes.set_xlim(0.25, len(places) + 0.75)
    _legend(axes, 2, loc="upper right")


def residual_quantiles(residuals: np.ndarray, labels: Sequence[str], axes: Any) -> None:
    """A normal quantile plot of `residuals` (..., labels), each column standardised."""
    for label, column in zip(labels, _standardised(residuals, labels), strict=True):
        column = np.sort(column[np.isfinite(column)])
        normal = special.ndtri((np.arange(len(column)) + 0.5) / len(column))
        shown = _thinned(column, extremes=200)
        axes.plot(normal[shown], column[shown], ".", alpha=0.7, label=plain(label))
    axes.axline((0, 0), slope=1, color="0.3", linewidth=1)
    axes.set(title="Normality of residuals", xlabel="normal quantile")
    axes.set_ylabel("standardised residual")
    _legend(axes, len(labels))


def residual_spread(
    fitted: np.ndarray, residuals: np.ndarray, labels: Sequence[str], axes: Any
) -> None:
    """Standardised `residuals` (..., labels) against `fitted` values that broadcast to them."""
    fitted = np.broadcast_to(fitted, np.shape(residuals)).reshape(-1, len(labels))
    several = len(labels) > 1
    across = _standardised(fitted - np.nanmean(fitted, 0), labels) if several else fitted.T
    for label, x, y in zip(labels, across, _standardised(residuals, labels), strict=True):
        shown = _thinned(y)
        axes.plot(x[shown], y[shown], ".", alpha=0.7, label=plain(label))
    axes.axhline(0, color="0.3", linewidth=1)
    axes.set(title="Spread of residuals", xlabel="standardised " * several + "fitted value")
    axes.set_ylabel("standardised residual")
    if 1 < len(labels) <= _MOST_LABELS:
        # The points fill the panel, so the legend gets a strip of its own.
        columns, (low, high) = 2 if max(map(len, labels)) > 10 else 4, axes.get_ylim()
        axes.set_ylim(low, high + 0.09 * (high - low) * math.ceil(len(labels) / columns))
        _legend(axes, len(labels), loc="upper center", ncols=columns, columnspacing=0.8)


def residual_panels(
    fitted: np.ndarray, residuals: np.ndarray, labels: Sequence[str]
) -> list[Panel]:
    """Both diagnostics of `residuals` (..., labels)."""
    return [
        functools.partial(residual_quantiles, residuals, labels),
        functools.partial(residual_spread, fitted, residuals, labels),
    ]


def groups(
    codes: np.ndarray, values: np.ndarray, fitted: Mapping[str, float], axes: Any, **names: str
) -> None:
    """One response's `values` in the groups that `codes` index, in order of their fitted means."""
    means = np.array(list(fitted.values()))
    order = np.argsort(means, kind="stable")
    places, shown = np.argsort(order), _thinned(values - np.nanmean(values))
    axes.plot(places[codes[shown]], values[shown], ".", alpha=0.5, label="observed")
    few = len(means) <= 3 * _MOST_LABELS
    style = {"marker": "_", "markersize": 14, "markeredgewidth": 2, "linestyle": ""} if few else {}
    axes.plot(means[order], color="C1", label="predicted mean", **style)
    _label_ticks(axes, np.arange(len(means) * few), np.array(list(fitted), object)[order], 30)
    axes.set(title="Groups", **{axis: plain(name) for axis, name in names.items()})
    _legend(axes, 2, loc="upper left")


def effects(
    term: str,
    labels: list[str],
    values: np.ndarray,
    errors: np.ndarray | None,
    responses: list[str],
    level: float,
    axes: Any,
) -> None:
    """The first response's predicted effects in order, with intervals if there are errors."""
    ranks = np.unique(np.linspace(0, len(labels) - 1, _MOST_EFFECTS).round().astype(int))
    order = np.argsort(values[:, 0], kind="stable")[ranks]
    centre, label = values[order, 0], plain(responses[0])
    axes.axvline(0, color="0.3", linewidth=1)
    if errors is not None:
        reach = special.ndtri((1 + level) / 2) * np.broadcast_to(errors, values.shape)[order, 0]
        axes.hlines(ranks + 1, centre - reach, centre + reach, "C0", alpha=0.5)
        label += f", with {100 * level:g}% intervals"
    axes.plot(centre, ranks + 1, "o", markersize=4 if len(labels) <= 100 else 2)
    if len(labels) <= _MOST_TICKS:
        axes.set_yticks(ranks + 1, [plain(labels[i]) for i in order], fontsize=8)
    else:
        axes.set_ylabel("levels, in order")
    axes.set_title(f"Predicted effects of {plain(term)}")
    axes.set_xlabel(label)


def curves(
    times: Sequence[Any],
    observed: np.ndarray,
    groups: np.ndarray,
    fitted: Mapping[str, np.ndarray],
    axes: Any,
    *,
    grid: np.ndarray | None = None,
    xlabel: str = "",
    ylabel: str = "",
) -> None:
    """Each subject's values (subjects, times), under each group's fitted curve or profile.

    `times` are numbers or labels, and `groups` has each subject's index into `fitted`. The
    fitted values are at `times`, or at a finer `grid`.
    """
    named = isinstance(times[0], str)
    places = np.arange(len(times)) if named else np.asarray(times)
    for subject in np.unique(np.linspace(0, len(observed) - 1, _MOST_LINES).astype(int)):
        seen = np.isfinite(observed[subject])
        style = {"color": f"C{groups[subject]}", "alpha": 0.3, "linewidth": 0.8, "markersize": 3}
        axes.plot(places[seen], observed[subject][seen], ".-", **style)
    for index, (label, values) in enumerate(fitted.items()):
        x, marker = (places, "o") if grid is None else (grid, "")
        axes.plot(x, values, color=f"C{index}", marker=marker, linewidth=2.5, label=plain(label))
    if named:
        _label_ticks(axes, places, times, _MOST_LABELS)
    axes.set(title="Fitted means over the data", xlabel=plain(xlabel), ylabel=plain(ylabel))
    _legend(axes, len(fitted))


def fitted_means(
    observed: pd.DataFrame, means: pd.DataFrame, level: float, axes: Any, **names: str
) -> None:
    """The data under each group's means, which are curves or, along a factor, points.

    Args:
        observed: columns x, y and group, and a `subject` if each one's values are to be joined.
        means: columns x, group, estimate, lower and upper. A factor's x is categorical.
        names: the `xlabel`, the `ylabel` and the legend's `title`.
    """
    groups, is_factor = list(means.group.unique()), means.x.dtype == "category"
    if "subject" in observed:
        observed = observed[observed.subject % (1 + observed.subject.max() // _MOST_LINES) == 0]
    observed = observed.iloc[_thinned(observed.y.to_numpy() - observed.y.mean())]
    for index, group in enumerate(groups):
        data, own = observed[observed.group == group], means[means.group == group]
        colour = f"C{index}"
        faint = {"color": colour, "alpha": 0.3, "linewidth": 0.8, "markersize": 4}
        bold = {"color": colour, "linewidth": 2.5, "label": plain(group), "zorder": 3}
        if is_factor:
            shift = 0.7 * ((index + 0.5) / len(groups) - 0.5)
            jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(data)) / len(groups)
            axes.plot(data.x.cat.codes + shift + jitter, data.y, ".", **faint)
            axes.vlines(own.x.cat.codes + shift, own.lower, own.upper, colour, linewidth=2)
            axes.plot(own.x.cat.codes + shift, own.estimate, "o", **bold)
            continue
        if "subject" in data:
            for _, line in data.sort_values("x").groupby("subject"):
                axes.plot(line.x, line.y, ".-", **faint)
        else:
            axes.plot(data.x, data.y, ".", **faint)
        axes.fill_between(own.x, own.lower, own.upper, color=colour, alpha=0.15, linewidth=0)
        axes.plot(own.x, own.estimate, **bold)
    if is_factor:
        levels = list(means.x.cat.categories)
        _label_ticks(axes, np.arange(len(levels)), levels, _MOST_TICKS)
    axes.set_title(f"Data and fitted means, with {100 * level:g}% intervals")
    axes.set(xlabel=plain(names["xlabel"]), ylabel=plain(names["ylabel"]))
    _legend(axes, len(groups), title=plain(names["title"]))


def _stacked(axes: Any, heights: Sequence[int]) -> list[Any]:
    """The panel parted into axes one above another, with heights in these proportions."""
    if len(heights) == 1:
        return [axes]
    places = axes.get_subplotspec().subgridspec(len(heights), 1, height_ratios=heights)
    axes.set_subplotspec(places[0])
    stack = [axes, *(axes.figure.add_subplot(places[i]) for i in range(1, len(heights)))]
    for own in stack:
        own.spines[["top", "right"]].set_visible(False)
    return stack


def _standardised(values: np.ndarray, labels: Sequence[str]) -> np.ndarray:
    return standardised(np.asarray(values, float).reshape(-1, len(labels))).T


def _thinned(values: np.ndarray, extremes: int = 20) -> np.ndarray:
    """The indices of evenly spaced values, and of the most extreme."""
    even = np.linspace(0, len(values) - 1, _MOST_POINTS).astype(int)
    return np.union1d(even, np.argsort(-np.abs(values))[:extremes])


def _label_ticks(axes: Any, places: np.ndarray, labels: Any, most: int) -> None:
    step = max(1, math.ceil(len(places) / most))
    ticks = [plain(label) for label in labels[: len(places) : step]]
    slant = {"rotation": 30 if len(ticks) <= _MOST_LABELS else 90, "ha": "right", "va": "center"}
    crowded = len(ticks) * (1 + max(map(len, ticks), default=0)) > 50
    axes.set_xticks(
        places[::step], ticks, **(slant | {"rotation_mode": "anchor"}) if crowded else {}
    )


def _legend(axes: Any, entries: int, **style: Any) -> None:
    if 1 < entries <= _MOST_LABELS:
        axes.legend(frameon=False, handletextpad=0.3, **style)
