"""The result of `each`: its table, and a summary as text, HTML, JSON and plots."""

import functools
import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.each import output
from jvarcomp.analyze.designs.each.layout import STATUSES
from jvarcomp.analyze.designs.each.responses import Responses
from jvarcomp.analyze.designs.each.rows import Rows
from jvarcomp.analyze.formula.coding import INTERCEPT
from jvarcomp.analyze.reading.errors import counted, listing
from jvarcomp.analyze.report import plots, render
from jvarcomp.analyze.report.render import Block, Figure

_TOP, _MOST_SHOWN = 5, 6
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_TROUBLES = {
    "degenerate": "the terms leave no residual variance",
    "not converged": "the search had to stop",
    "empty": "there are no values",
    "constant": "all the values are the same",
    "out of range": "the values need other units, to lie between 1e-100 and 1e100",
    "unidentified": "the observed rows are too few for this model",
}
_APPROXIMATE = (
    "Some random terms have no F test in this design. Their p-values are from the law of the "
    "restricted likelihood ratio, which is approximate beside other terms or slopes."
)


class EachResult:
    """Many fits of one model. Print it, or show it in a notebook, for a summary.

    Attributes:
        table: a row for each response, with its status, estimates and tests.
        shares: for each random term and the residual, the distribution of its share.
        design, notes: the design as it was understood; what was skipped, missing or assumed.
        method: "ml" or "reml".
    """

    verification = None

    def __init__(
        self, table: pd.DataFrame, rows: Rows, responses: Responses, inputs: list[str]
    ) -> None:
        matrices, layout, options = rows.matrices, rows.settings.layout, rows.settings.options
        self.table, self.method = table, options.method
        self._options, self._inputs, self._is_approximate = options, inputs, rows.is_approximate
        self._terms, self._t_tests = list(layout.terms.values()), list(layout.t_tests)
        self._contrasts = self._t_tests[len(matrices.recipe.coefficients) :]
        self._f_tests = {name: len(rows) for name, rows in layout.f_tests.items()}
        self._total_shares = layout.total_shares
        self.design = {
            "formula": matrices.recipe.formula.text,
            "responses": len(table),
            "rows": len(matrices.rows),
            **{f"levels of {x.factor}": len(np.unique(x.groups.codes)) for x in matrices.random},
        }
        if matrices.residual is not None:
            self.design["residual"] = matrices.residual.formula.text
        if responses.row_weights is not None or responses.value_weights is not None:
            each = "row" if responses.value_weights is None else "value"
            self.design["weights"] = f"one for each {each}"
        self.notes = [*responses.table.notes, *self._remarks()]

    @functools.cached_property
    def shares(self) -> pd.DataFrame:
        return _distributions(self._shares())

    def __repr__(self) -> str:
        return render.as_text(list(self._blocks()))

    def to_html(self) -> str:
        """The summary as a fragment of HTML."""
        return render.as_html(list(self._blocks()))

    _repr_html_ = to_html

    def to_dict(self) -> dict[str, Any]:
        """The summary and the table, as plain lists, dicts, text and finite numbers or None."""
        whole = {
            "format": 1,
            "model": "each",
            "method": self.method,
            "design": self.design,
            "statuses": self._statuses(),
            "shares": self.shares,
            "table": self.table.rename(index=str).reset_index(),
            "confidence_level": self._options.confidence_level,
            "seed": self._options.seed,
            "notes": self.notes,
        }
        return render.as_json(whole)

    def to_json(self) -> str:
        """`to_dict` as strict JSON."""
        return json.dumps(self.to_dict(), allow_nan=False)

    def save(self, path: str | os.PathLike) -> None:
        """Write `table` as .csv, .tsv, .parquet or .xlsx. A failure leaves an old file whole."""
        output.write(self.table, path, self._inputs)

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """A matplotlib figure of the shares' distributions, and of each coefficient's p-values.

        It is also saved if a `path` is given, whose ending (.png, .pdf, .svg) sets the format.
        """
        panels = [functools.partial(_plot_shares, self._shares())] * bool(self._terms)
        for name in self._tested[:2]:
            panels.append(functools.partial(_plot_pvalues, name, self.table[f"pvalue: {name}"]))
        return plots.figure(panels, self._title, path)

    @property
    def _title(self) -> str:
        responses = counted(len(self.table), "response")
        return f"A linear mixed model for each of {responses}, fitted by {self.method.upper()}"

    @property
    def _tested(self) -> list[str]:
        """The contrasts, and then the coefficients. The intercept counts only if it is alone."""
        names = dict.fromkeys([*self._contrasts, *self._t_tests])
        return [x for x in names if x != INTERCEPT] or self._t_tests

    def _shares(self) -> dict[str, pd.Series]:
        return {x: self.table[f"share: {x}"].dropna() for x in (*self._terms, "residual")}

    def _statuses(self) -> dict[str, int]:
        counts = self.table["status"].value_counts()
        return {x: int(counts[x]) for x in STATUSES if x in counts}

    def _remarks(self) -> Iterator[str]:
        table = self.table
        is_fitted = table["loglik"].notna()
        if holed := int((is_fitted & (table["rows"] < self.design["rows"])).sum()):
            yield f"{counted(holed, 'response')} had missing values, and used the other rows."
        estimates = table[[f"estimate: {x}" for x in self._t_tests]]
        if len(names := table.index[is_fitted & estimates.isna().any(axis=1)]):
            yield (
                f"The observed rows leave a coefficient open in {counted(len(names), 'response')}"
                f", where it is empty: {listing(names.tolist(), _TOP)}."
            )
        for status, reason in _TROUBLES.items():
            if len(names := table.index[table["status"] == status]):
                yield f"{status.capitalize()}, as {reason}: {listing(names.tolist(), _TOP)}."

    def _blocks(self) -> Iterator[Block]:
        table, level = self.table, self._options.test_level
        facts = "; ".join(
            f"{x}: {y:,}" if isinstance(y, int) else f"{x}: {y}"
            for x, y in list(self.design.items())[2:]
        )
        statuses = ", ".join(f"{count:,} {x}" for x, count in self._statuses().items())
        lines = [f"Formula: {self.design['formula']}", f"R{facts[1:]}", f"Fits: {statuses}"]
        if "boundary" in statuses:
            lines.append("On the boundary some variance is estimated at zero: a valid fit.")
        yield Block(self._title, None, lines)
        if table["loglik"].notna().any():
            yield from self._summaries(level)
            yield from self._top_responses()
        if self.notes:
            yield Block("Notes", None, [f"- {note}" for note in self.notes])

    def _summaries(self, level: float) -> Iterator[Block]:
        table, below = self.table, f"below {level:.3g}"
        if self._terms:
            shares: dict[str, Any] = {"term": list(self.shares.index)}
            shares |= {x: _percentages(values) for x, values in self.shares.items()}
            counts = [_count(table[f"pvalue: {x}"], level) for x in self._terms]
            shares[f"p {below}"] = [*counts, Figure("")]
            remarks = [_APPROXIMATE] * self._is_approximate
            yield Block("Shares of the variance, over the responses", shares, remarks)
        if names := self._t_tests:
            fixed = {
                "term": names,
                "median estimate": [float(table[f"estimate: {x}"].median()) for x in names],
                "median df": [Figure(f"{table[f'df: {x}'].median():.1f}") for x in names],
                f"p {below}": [_count(table[f"pvalue: {x}"], level) for x in names],
                f"q {below}": [_count(table[f"qvalue: {x}"], level) for x in names],
            }
            remark = "A q-value is the false discovery rate, by Benjamini and Hochberg's method."
            yield Block("Fixed effects, over the responses", fixed, [remark])
        if names := [name for name, count in self._f_tests.items() if count > 1]:
            tests = {
                "term": names,
                "df": [Figure(str(self._f_tests[x])) for x in names],
                "median error df": [Figure(f"{table[f'F df: {x}'].median():.1f}") for x in names],
                f"p {below}": [_count(table[f"F pvalue: {x}"], level) for x in names],
                f"q {below}": [_count(table[f"F qvalue: {x}"], level) for x in names],
            }
            yield Block("F tests of several coefficients, over the responses", tests)
        if names := self._total_shares:
            totals = _distributions({x.removeprefix("total share: "): table[x] for x in names})
            shown: dict[str, Any] = {"term": list(totals.index)}
            shown |= {x: _percentages(totals[x]) for x in ("mean", *_QUANTILES)}
            yield Block("Shares of the total variance, with the fixed terms", shown)

    def _top_responses(self) -> Iterator[Block]:
        for name in self._terms[:_MOST_SHOWN]:
            top = self._top(-self.table[f"share: {name}"])
            shown = {"response": top.index.tolist()}
            for x in "share", "share lower", "share upper":
                if f"{x}: {name}" in top:
                    shown[x.split()[-1]] = _percentages(top[f"{x}: {name}"])
            shown["variance"] = top[f"variance: {name}"].tolist()
            shown["p-value"] = _pvalues(top[f"pvalue: {name}"])
            yield Block(f"Largest shares of {name}", shown)
        for name in self._tested[:_MOST_SHOWN]:
            if len(top := self._top(self.table[f"pvalue: {name}"])):
                shown = {"response": top.index.tolist()}
                shown |= {x: top[f"{x}: {name}"].to_numpy() for x in ("estimate", "error", "df")}
                shown |= {f"{x}-value": _pvalues(top[f"{x}value: {name}"]) for x in "pq"}
                yield Block(f"Strongest evidence for {name}", shown)

    def _top(self, scores: pd.Series) -> pd.DataFrame:
        return self.table.iloc[scores.reset_index(drop=True).dropna().nsmallest(_TOP).index]


def _distributions(shares: dict[str, pd.Series]) -> pd.DataFrame:
    """A row for each share: its mean and quantiles, and how often it is zero."""
    found = {}
    for name, values in shares.items():
        quantiles = values.quantile(list(_QUANTILES.values()))
        found[name] = [values.mean(), *quantiles, (values == 0).mean()]
    columns = ["mean", *_QUANTILES, "at zero"]
    return pd.DataFrame.from_dict(found, "index", columns=columns).rename_axis("term")


def _percentages(values: pd.Series) -> list[Figure]:
    return [Figure("" if np.isnan(x) else f"{x:.1%}") for x in values]


def _pvalues(values: pd.Series) -> list[Figure]:
    return [Figure("" if np.isnan(x) else f"{x:.3g}" if x else "<1e-300") for x in values]


def _count(pvalues: pd.Series, level: float) -> Figure:
    return Figure(f"{(pvalues < level).sum():,}")


def _plot_shares(shares: dict[str, pd.Series], axes: Any) -> None:
    """A histogram for each term, with its quartiles. Smoothing would hide the mass at zero."""
    edges = np.linspace(0, 1, 41)
    for place, values in enumerate(shares.values()):
        if not len(values):
            continue
        counts = np.histogram(values, edges)[0]
        heights = 0.42 * counts / counts.max()
        axes.stairs(place + heights, edges, baseline=place - heights, fill=True, color=f"C{place}")
        lower, middle, upper = values.quantile([0.25, 0.5, 0.75])
        axes.hlines(place, lower, upper, "black", linewidth=2)
        axes.plot(middle, place, "o", color="white", markeredgecolor="black", clip_on=False)
    axes.set_yticks(range(len(shares)), list(map(plots.plain, shares)))
    axes.xaxis.set_major_formatter("{x:.0%}")
    axes.set(title="Shares, with medians and quartiles", xlabel="share of a response's variance")
    axes.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))


def _plot_pvalues(name: str, pvalues: pd.Series, axes: Any) -> None:
    axes.hist(pvalues.dropna(), 20, (0, 1), color="0.6")
    axes.axhline(pvalues.count() / 20, color="black", linestyle=":", label="with no effects")
    axes.set(title=f"Tests of {plots.plain(name)}", xlabel="p-value", ylabel="responses")
    axes.legend(frameon=False)
