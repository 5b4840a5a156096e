"""The result of `power`: one source for text, HTML, JSON and the plot of the curves."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.power.planner import Row
from jvarcomp.analyze.reading.errors import counted, quote
from jvarcomp.analyze.report import plots, render
from jvarcomp.analyze.report.render import Block, Figure

_SHARES = ("power", "error", "approximate", "boundary")
COLUMNS = ("analysis", "term", *_SHARES)
_MOST_IN_LEGEND, _ERRORS = 12, 2


class Settings(NamedTuple):
    """How a study was simulated, under the keys of its JSON. `dropout` has the shares by time."""

    formula: str
    analyses: dict[str, str]
    method: str
    df: str | None
    level: float
    draws: int
    seed: int
    target: float | None
    dropout: dict[str, Any] | None
    from_pilot: bool


class PowerResult:
    """The power of a planned study. Print it, or show it in a notebook, for the report.

    Attributes:
        table: a column for each of the sizes; the `analysis` and the `term`; the simulated `power`
            and its Monte Carlo `error`; the `approximate` power by the noncentral F law; and the
            share of fits on the `boundary`.
        smallest: with a target, the first test's row at each smallest size that reaches it.
        replicates: with `keep`, each replicate's test and estimates.
        coefficients, components: the truth from which the data were drawn.
        notes: what was skipped, assumed or left out.
    """

    def __init__(
        self,
        curves: Sequence[Sequence[Row]],
        coefficients: pd.Series,
        components: Mapping[str, pd.DataFrame],
        settings: Settings,
        notes: Sequence[str],
    ) -> None:
        rows = [row for curve in curves for row in curve]
        self.coefficients, self.components, self._settings = (
            coefficients,
            dict(components),
            settings,
        )
        self.table, self._factors = _table(rows), list(rows[0].sizes)
        self.smallest = None
        if settings.target is not None:
            ends = [next(x for x in curve if x.sizes == curve[-1].sizes) for curve in curves]
            self.smallest = _table(ends)
        self.replicates = _replicates(rows) if rows[0].replicates is not None else None
        self.notes = [*notes, *_troubles(rows)]

    def __repr__(self) -> str:
        return render.as_text(list(self._blocks()))

    def to_html(self) -> str:
        """The report as a fragment of HTML."""
        return render.as_html(list(self._blocks()))

    _repr_html_ = to_html

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain lists, dicts, text and finite numbers or None."""
        whole = {
            "format": 1,
            "model": "power",
            **self._settings._asdict(),
            "coefficients": self.coefficients.to_dict(),
            "components": {name: frame.to_numpy() for name, frame in self.components.items()},
            "labels": {name: list(frame) for name, frame in self.components.items()},
            "table": self.table,
            "smallest": self.smallest,
            "replicates": self.replicates,
            "notes": self.notes,
        }
        return render.as_json(whole)

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """A matplotlib figure of the power along the first factor whose size varies.

        It is also saved if a `path` is given, whose ending (.png, .pdf, .svg) sets the format.
        """
        terms = self.table.groupby("term", sort=False)
        panels = [lambda axes, rows=rows: self._draw(rows, axes) for _, rows in terms]
        return plots.figure(panels, "", path)

    def _blocks(self) -> Iterator[Block]:
        settings = self._settings
        how = f"{counted(settings.draws, 'replicate')} a row" if settings.draws else "no simulation"
        lines = [
            f"Formula: {settings.formula}",
            *(f"Analysis {name}: {x}" for name, x in settings.analyses.items() if name != x),
            f"Tests at level {settings.level:g}, by {settings.method.upper()}"
            + f" with df {settings.df}" * bool(settings.df)
            + f"; {how}",
        ]
        if dropout := settings.dropout:
            shares = ", ".join(f"{x:.0%} at {time}" for time, x in dropout["remaining"].items())
            lines.append(f"Share of {dropout['subject']} remaining by {dropout['time']}: {shares}")
        yield Block("Power of a planned study", None, lines)
        yield Block(
            "True coefficients",
            {"term": list(self.coefficients.index), "value": self.coefficients.to_numpy()},
        )
        yield Block("True variances", _variances(self.components))
        yield Block("Power", self._shown(self.table), self._key())
        if self.smallest is not None:
            title = f"Smallest size with a power of {settings.target:g}"
            yield Block(title, self._shown(self.smallest))
        if self.notes:
            yield Block("Notes", None, [f"- {note}" for note in self.notes])

    def _shown(self, table: pd.DataFrame) -> dict[str, Any]:
        """The columns that say something."""
        names = [*self._factors, *["analysis"] * (len(self._settings.analyses) > 1), "term"]
        shown: dict[str, Any] = {name: table[name].to_numpy() for name in names}
        for name in _SHARES:
            if table[name].notna().any():
                shown[name] = [Figure("" if np.isnan(x) else f"{x:.3f}") for x in table[name]]
        return shown

    def _key(self) -> list[str]:
        meanings = {
            "error": "error is the simulated power's Monte Carlo error",
            "approximate": "approximate is the true model's power by the noncentral F law",
            "boundary": "boundary is the share of fits with a zero or singular variance",
        }
        text = "; ".join(x for name, x in meanings.items() if self.table[name].notna().any())
        return [f"Here {text}."]

    def _draw(self, rows: pd.DataFrame, axes: Any) -> None:
        """Points with two Monte Carlo errors, and the approximation as a dashed line."""
        varied = [x for x in (*self._factors, "analysis") if rows[x].nunique() > 1]
        across, *apart = varied or [*self._factors, "analysis"][:1]
        curves = rows.groupby(apart, sort=False) if apart else [((), rows)]
        for index, (values, curve) in enumerate(curves):
            pairs = zip(apart, values, strict=True)
            label = ", ".join(
                plots.plain(y if x == "analysis" else f"{y} of {x}") for x, y in pairs
            )
            places = curve[across].map(plots.plain) if across == "analysis" else curve[across]
            style = {"color": f"C{index}", "markersize": 4, "label": label or "noncentral F"}
            if self._settings.draws:
                mark = "o" if across == "analysis" else "o-"
                simulated = style | {"label": label or "simulated"}
                axes.errorbar(places, curve.power, _ERRORS * curve.error, fmt=mark, **simulated)
                style["label"] = None if index else "noncentral F"
            if curve.approximate.notna().any():
                axes.plot(places, curve.approximate, "x--", linewidth=1, **style)
        for height in (self._settings.level, self._settings.target):
            if height is not None:
                axes.axhline(height, color="0.3", linestyle=":", linewidth=1)
        if across != "analysis":
            axes.locator_params(axis="x", integer=True)
        axes.set(title=plots.plain(rows.term.iloc[0]), ylabel="power", ylim=(0, 1.02))
        axes.set_xlabel(plots.plain(across if across == "analysis" else f"levels of {across}"))
        if 0 < len(axes.get_legend_handles_labels()[0]) <= _MOST_IN_LEGEND:
            axes.legend(frameon=False)


def _table(rows: Sequence[Row]) -> pd.DataFrame:
    return pd.DataFrame([row.sizes | {x: getattr(row, x) for x in COLUMNS} for row in rows])


def _replicates(rows: Sequence[Row]) -> pd.DataFrame:
    frames = []
    for row in rows:
        assert row.replicates is not None
        labels = row.sizes | {"analysis": row.analysis, "term": row.term}
        frames.append(pd.DataFrame(labels, row.replicates.index).join(row.replicates))
    return pd.concat(frames, ignore_index=True)


def _variances(components: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """A row for each effect, with its correlations with those before it."""
    rows = []
    for name, frame in components.items():
        matrix = frame.to_numpy()
        deviations = np.sqrt(matrix.diagonal())
        for i, effect in enumerate(frame):
            scales = deviations[i] * deviations[:i]
            correlations = matrix[i, :i] / np.where(scales > 0, scales, np.inf)
            text = " ".join(f"{x:5.2f}" for x in correlations)
            rows.append((name, effect, matrix[i, i], deviations[i], text))
    headings = "term", "effect", "variance", "deviation", "correlations"
    columns = dict(zip(headings, map(np.array, zip(*rows, strict=True)), strict=True))
    return {name: x for name, x in columns.items() if name != "correlations" or any(x)}


def _troubles(rows: Sequence[Row]) -> Iterator[str]:
    faults = {
        "degenerate": "had no test, as the rows could not be fitted, and were left out",
        "not_converged": "did not converge, and were kept",
    }
    for fault, text in faults.items():
        worst = max(rows, key=lambda row: getattr(row, fault))
        if most := getattr(worst, fault):
            where = "".join(f" with {n:,} of {quote(x)}" for x, n in worst.sizes.items())
            yield f"Some replicates {text}: at most {most:,} in a row of the table{where}."
