"""Linear combinations of the coefficients: means, their differences, slopes and hypotheses."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jvarcomp.analyze.designs.mixed.grid import Cells, Grid, find_level, finite, unknown
from jvarcomp.analyze.designs.mixed.logarithm import on_original_scale
from jvarcomp.analyze.formula import Recipe
from jvarcomp.analyze.formula.aliasing import aliasing
from jvarcomp.analyze.options import names
from jvarcomp.analyze.pipeline import general
from jvarcomp.analyze.pipeline.general import T_COLUMNS
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.analyze.reading.spelling import spell
from jvarcomp.analyze.report.tables import noted

_MOST_COMPARED = 100
# A central difference over this share of a column's range is right to about eight digits.
_STEP = 1e-4
# Below so many degrees of freedom, a 95% interval is over 1e12 standard errors wide.
_LEAST_DF = 0.1
_NOT_ESTIMABLE = "not estimable"


class Combinations(NamedTuple):
    """The tables behind the methods of `MixedResult`, which describes them.

    `effects` has the `t_tests` and the `f_test` of `FixedEffects`.
    """

    grid: Grid
    effects: Any
    level: float

    @property
    def responses(self) -> list[str]:
        return list(map(str, self.grid.recipe.formula.responses))

    def coefficients(self) -> pd.DataFrame:
        """The table of fixed effects."""
        labels = self.grid.recipe.coefficients
        return self._tests(np.eye(len(labels)), pd.DataFrame({"term": labels}))

    def means(self, factor: Any, by: Any = None, at: Any = None) -> pd.DataFrame:
        varied, chosen = self._names(by) + self._named(factor), self.grid.read_at(at)
        cells = self.grid.cells(varied, chosen)
        table = self._table(cells, _joined(cells.labels), taken=())
        return self._noted(table, self.grid.describe(varied, chosen), "mean")

    def contrasts(
        self, factor: Any, by: Any = None, at: Any = None, versus: Any = None
    ) -> pd.DataFrame:
        outer, compared, chosen = self._names(by), self._named(factor), self.grid.read_at(at)
        labels, rows, offsets = self.grid.cells(outer + compared, chosen)
        levels, family = _joined(labels[compared]), pd.factorize(_joined(labels[outer]))[0]
        if versus is not None:
            control = ":".join(map(spell, versus)) if isinstance(versus, list | tuple) else versus
            versus = find_level(control, list(dict.fromkeys(levels)), ":".join(compared))
        one, other = _pairs(levels, family, versus)
        if not len(one):
            raise InputError(f"There are no two levels of {listing(compared)} to compare here.")
        pairs = labels.loc[one, outer].reset_index(drop=True)
        pairs = pairs.rename(columns={x: f"{x} (level)" for x in ("level", "minus")})
        pairs = pairs.assign(level=levels[one], minus=levels[other])
        differences = Cells(pairs, rows[one] - rows[other], offsets[one] - offsets[other])
        terms = levels[one] + " - " + levels[other]
        if outer:
            terms = terms + " | " + _joined(labels[outer])[one]
        table = self._table(differences, terms, taken=["pvalue_holm"])
        families = [family[one].repeat(len(self.responses)), table.response]
        holm = table.groupby(families).pvalue.transform(_holm)
        table.insert(list(table).index("method"), "pvalue_holm", holm)
        within = f" at each {':'.join(outer)}" * bool(outer)
        note = f"Holm's p-values allow for the number of differences{within}; the intervals do not."
        note = f"{self.grid.describe(outer + compared, chosen)} {note}"
        return self._noted(table, note, "difference")

    def trends(self, variable: str, by: Any = None) -> pd.DataFrame:
        varied, covariates = self._names(by), self.grid.covariates
        if variable in list(self.grid.factors):
            raise InputError(f"{quote(variable)} is a factor, and has no slope. Use contrasts.")
        if variable not in list(covariates):
            raise unknown(variable, "a numeric column of the fixed effects", covariates)
        centre, step = np.nanmean(covariates[variable]), _STEP * np.ptp(covariates[variable])
        low, high = centre - step, centre + step
        if low == high:
            raise InputError(f"{quote(variable)} does not vary, and so has no slope.")
        below, above = (self.grid.cells(varied, {variable: [x]}) for x in (low, high))
        rows, offsets = above.rows - below.rows, above.offsets - below.offsets
        slopes = Cells(above.labels, rows / (high - low), offsets / (high - low))
        terms = f"{variable} | " + _joined(above.labels) if varied else [variable]
        note = f"The slopes are for one unit of {variable}. {self.grid.describe(varied, {})}"
        return self._noted(self._table(slopes, terms, taken=()), note, "slope")

    def test(self, hypothesis: Any) -> pd.DataFrame:
        recipe = self.grid.recipe
        rows = read_hypothesis(recipe, hypothesis)
        if isinstance(hypothesis, Mapping):
            labels = pd.DataFrame({"term": [_written(hypothesis)]})
            return self.t_table(rows @ recipe.aliasing.relations, labels)
        labels = pd.DataFrame({"term": ["; ".join(map(_written, hypothesis))]})
        contrasts = np.kron(rows, np.eye(len(self.responses)))
        found = general.outcome("", self.effects.f_test(contrasts))
        if found.df is None or np.isnan(found.pvalue):
            raise InputError("The data leave too few degrees of freedom. Test fewer sums at once.")
        table = labels.assign(
            response=", ".join(self.responses), **dict.fromkeys(T_COLUMNS, np.nan)
        )
        return table.assign(
            df=found.df[1],
            pvalue=found.pvalue,
            method=found.law,
            statistic=found.statistic,
            numerator_df=found.df[0],
            denominator_df=found.df[1],
        )

    def t_table(self, rows: np.ndarray, labels: pd.DataFrame) -> pd.DataFrame:
        """The test of each row (k, coefficients), which has the aliased columns too."""
        aliased = self.grid.recipe.aliasing
        table = self._tests(rows[:, aliased.kept], labels)
        is_open = ~aliased.is_estimable(rows).repeat(len(self.responses))
        table.loc[is_open, T_COLUMNS] = [np.nan] * (len(T_COLUMNS) - 1) + [_NOT_ESTIMABLE]
        return table

    def _tests(self, rows: np.ndarray, labels: pd.DataFrame) -> pd.DataFrame:
        """The same for rows on the fitted coefficients. With no df there is no interval or test."""
        with np.errstate(divide="ignore", invalid="ignore"):  # A row may be zero.
            tests = self.effects.t_tests(np.kron(rows, np.eye(len(self.responses))), self.level)
            table = general.t_table(tests, labels, self.responses)
        if (is_void := table.df < _LEAST_DF).any():
            table.loc[is_void, ["lower", "upper", "pvalue"]] = np.nan
        return table

    def _table(self, cells: Cells, terms: Any, taken: Sequence[str]) -> pd.DataFrame:
        renamed = {name: f"{name} (level)" for name in ("response", *T_COLUMNS, *taken)}
        table = self.t_table(cells.rows, cells.labels.rename(columns=renamed))
        if cells.offsets.any():
            offsets = cells.offsets.repeat(len(self.responses))
            table[["estimate", "lower", "upper"]] += offsets[:, None]
            # The test is now of the shifted value, on the scale that its limits show.
            ratio = (table.lower + table.upper).abs() / (table.upper - table.lower)
            ratio *= special.stdtrit(table.df, (1 + self.level) / 2)
            table["pvalue"] = 2 * special.stdtr(table.df, -ratio)
        if "term" not in table:
            table["term"] = np.repeat(terms, len(self.responses))
        return table

    def _noted(self, table: pd.DataFrame, note: str, kind: str) -> pd.DataFrame:
        columns, remark = on_original_scale(table, self.grid.recipe.formula.responses, kind)
        for name, values in columns.items():
            table.insert(list(table).index("method"), name, values, allow_duplicates=True)
        if (table.method == _NOT_ESTIMABLE).any():
            remark += f" A {kind} that needs an empty cell, or aliased terms, is not estimable."
        return noted(table, " ".join(f"{note} {remark}".split()))

    def _names(self, given: Any) -> list[str]:
        """Columns, from a name, from "a:b", from "factor(a)" or from a list of those."""
        found = []
        for name in names(given):
            if name in self.grid.columns:
                found.append(name)
            else:
                found += [re.sub(r"^factor\((.*)\)$", r"\1", x.strip()) for x in name.split(":")]
        return found

    def _named(self, factor: Any) -> list[str]:
        if not (found := self._names(factor)):
            raise InputError(f"Name one or more factors among {listing(list(self.grid.factors))}.")
        return found


def read_hypothesis(recipe: Recipe, hypothesis: Any) -> np.ndarray:
    """Weights on named coefficients, or a list of such, as independent rows (k, coefficients)."""
    parts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    if not parts or not all(isinstance(x, Mapping) for x in parts):
        raise InputError(
            "A hypothesis gives some coefficients their weights, as in {'armb': 1, "
            "'armb:week': 4}. A list of them is tested jointly."
        )
    rows = np.array([_estimable_row(recipe, x) for x in parts])
    standard = np.linalg.solve(recipe.aliasing.triangle.T, rows.T)
    return rows[aliasing(standard, has_offsets=False).kept]


def _estimable_row(recipe: Recipe, weights: Mapping[str, Any]) -> np.ndarray:
    row, (kept, relations, _) = np.zeros(len(recipe.names)), recipe.aliasing
    for name, weight in weights.items():
        if name not in recipe.names:
            raise unknown(name, "a coefficient", recipe.names)
        row[recipe.names.index(name)] = finite(weight, f"The weight of {quote(name)}")
    if not row.any():
        raise InputError("A hypothesis needs a coefficient with a weight other than 0.")
    if not recipe.aliasing.is_estimable(row):
        gaps = abs(row - row[kept] @ relations)
        culprits = [recipe.names[i] for i in np.flatnonzero(gaps > 1e-6 * gaps.max())]
        raise InputError(
            f"{quote(_written(weights))} cannot be estimated, as the data cannot tell it from the "
            f"aliased {listing(culprits)}: a cell is empty, or terms overlap. Use means or "
            "contrasts, or fewer terms."
        )
    return row[kept]


def _written(weights: Mapping[str, Any]) -> str:
    """Such as "armb + 4 armb:week"."""
    parts = [
        f"{'-' if float(x) < 0 else '+'} {f'{abs(float(x)):g} ' * (abs(float(x)) != 1)}{name}"
        for name, x in weights.items()
    ]
    return " ".join(parts).removeprefix("+ ")


def _joined(labels: pd.DataFrame) -> np.ndarray:
    """Each row's labels, as "a:b"."""
    return np.array([":".join(map(spell, row)) for row in labels.to_numpy(object)], object)


def _pairs(levels: np.ndarray, family: np.ndarray, versus: str | None) -> np.ndarray:
    """(2, pairs): the rows to compare within each family, every two or each with `versus`."""
    found = [np.zeros((2, 0), int)]
    for members in np.split(np.arange(len(levels)), np.flatnonzero(np.diff(family)) + 1):
        if versus is not None:
            is_control = levels[members] == versus
            found.append(
                np.reshape(np.meshgrid(members[~is_control], members[is_control]), (2, -1))
            )
        elif len(members) <= _MOST_COMPARED:
            found.append(members[np.array(np.triu_indices(len(members), 1))])
        else:
            raise InputError(
                f"There are {len(members):,} means, past the limit of {_MOST_COMPARED} for "
                "comparing all pairs. Name fewer factors, or a control as versus."
            )
    return np.hstack(found)


def _holm(pvalues: pd.Series) -> pd.Series:
    ordered = pvalues.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(pvalues.index)
