"""The result of `mixed`, which can also predict, and compare a factor's levels."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.formula import Recipe, marginal_means
from jvarcomp.analyze.options import Options, names
from jvarcomp.analyze.pipeline.general import T_COLUMNS, t_table
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report.description import Description, Fitted, Inference
from jvarcomp.analyze.report.result import Result
from jvarcomp.mixed.inference.fixed_effects import FixedEffects

_MOST_COMPARED = 100


class Margins(NamedTuple):
    """Marginal means and their differences. One that aliasing leaves open is NaN."""

    recipe: Recipe
    effects: FixedEffects
    level: float

    def means(self, factors: Sequence[str]) -> pd.DataFrame:
        cells, rows, offset = marginal_means(self.recipe, factors)
        taken = {"response", *T_COLUMNS}
        labels = pd.DataFrame(cells, columns=[f"{x} (level)" if x in taken else x for x in factors])
        table = self._table(rows, labels).drop(columns="pvalue")
        table[["estimate", "lower", "upper"]] += offset
        return table

    def contrasts(self, factors: Sequence[str]) -> pd.DataFrame:
        cells, rows, _ = marginal_means(self.recipe, factors)
        if len(cells) > _MOST_COMPARED:
            raise InputError(
                f"There are {len(cells):,} means, past the limit of {_MOST_COMPARED} for comparing "
                "all pairs. Name fewer factors."
            )
        pairs = pd.DataFrame(
            itertools.combinations(map(":".join, cells), 2), columns=["level", "minus"]
        )
        one, other = np.triu_indices(len(cells), 1)
        table = self._table(rows[one] - rows[other], pairs)
        holm = table.groupby("response").pvalue.transform(_holm)
        return table.assign(pvalue_holm=holm)[[*table.columns[:-1], "pvalue_holm", "method"]]

    def _table(self, rows: np.ndarray, labels: pd.DataFrame) -> pd.DataFrame:
        responses, aliasing = list(map(str, self.recipe.formula.responses)), self.recipe.aliasing
        with np.errstate(divide="ignore", invalid="ignore"):  # Two means may be the same one.
            contrasts = np.kron(rows[:, aliasing.kept], np.eye(len(responses)))
            table = t_table(self.effects.t_tests(contrasts, self.level), labels, responses)
        unknown = ~aliasing.is_estimable(rows).repeat(len(responses))
        table.loc[unknown, T_COLUMNS] = [np.nan] * (len(T_COLUMNS) - 1) + ["not estimable"]
        return table


class MixedResult(Result):
    """A `Result` that remembers its formula."""

    def __init__(
        self,
        fitted: Fitted,
        inference: Inference,
        description: Description,
        options: Options,
        margins: Margins,
        expected: tuple[np.ndarray, np.ndarray],
    ) -> None:
        super().__init__(fitted, inference, description, options)
        self._margins, self._expected = margins, expected

    def predict(self, new_data: Any = None, random: bool = True) -> np.ndarray:
        """The expected response on each row of a table: (rows,), or (rows, responses) for `cbind`.

        Args:
            new_data: a data frame or a file, with the predictors. A row that lacks one gives NaN.
                By default it is the fitted table, with NaN on each row that was left out.
            random: add the predicted effects of each row's groups, or zero for a new group.
                Without them, the table needs no grouping columns.
        """
        mean = self._expected[random].copy() if new_data is None else self._mean(new_data, random)
        return mean[:, 0] if mean.shape[1] == 1 else mean

    def _mean(self, new_data: Any, random: bool) -> np.ndarray:
        recipe = self._margins.recipe
        options = dataclasses.replace(self._options, as_is=True)  # every row is to be predicted
        table = options.read(new_data, [], hints=recipe.formula.predictors(random))
        design, offset = recipe.fixed(table)
        mean = design[:, recipe.aliasing.kept] @ self.fit.params.coefficients + offset[:, None]
        mean[~recipe.aliasing.is_estimable(design)] = np.nan
        for term in recipe.random(table) if random else ():
            fitted = self.predicted[term.name]
            codes = term.groups.with_levels(fitted.index).codes
            known = np.vstack([fitted.to_numpy(), np.zeros(fitted.shape[1])])
            mean += contribution(term.design, codes, known)
            mean[term.groups.missing] = np.nan
        return table.with_skipped_rows(mean)

    def means(self, factor: str | Sequence[str]) -> pd.DataFrame:
        """The marginal mean, with its interval, at each level of a factor or of several.

        The other factors' levels have equal weights, and numeric columns are at their means.
        """
        return self._margins.means(names(factor))

    def contrasts(self, factor: str | Sequence[str]) -> pd.DataFrame:
        """The difference between each two of those `means`, with its interval and p-value.

        `pvalue_holm` allows for the number of pairs. The intervals do not.
        """
        return self._margins.contrasts(names(factor))


def contribution(design: np.ndarray, codes: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """What `effects` (levels, slopes * responses) add to each row: (rows, responses)."""
    return np.einsum("ns,nsr->nr", design, effects[codes].reshape(*design.shape, -1))


def _holm(pvalues: pd.Series) -> pd.Series:
    ordered = pvalues.dropna().sort_values()
    return (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1).reindex(pvalues.index)
