"""The result of `mixed`, which answers the questions that come after the fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.combinations import Combinations
from jvarcomp.analyze.designs.mixed.comparison import Candidate, likelihood_ratio
from jvarcomp.analyze.designs.mixed.prediction import INTERVALS, Predictor, placed
from jvarcomp.analyze.options import Options
from jvarcomp.analyze.pipeline import front_end
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report import render
from jvarcomp.analyze.report.description import Description, Inference
from jvarcomp.analyze.report.result import Result
from jvarcomp.core import checks

Names = str | Sequence[str]


class MixedResult(Result):
    """A `Result` that remembers its formula.

    `means`, `contrasts`, `trends` and `test` have the columns of `fixed`, and use its method. The
    first three print what they averaged and held, which is also in the table's `attrs["note"]`.

    >>> import jvarcomp as jv
    >>> result = jv.analyze.mixed("dental", "distance ~ age * sex + (age | child)")
    >>> result.contrasts("sex", at={"age": 14})[["term", "estimate", "df"]].round(2)
                term  estimate    df
    0  female - male     -3.24  25.0
    >>> result.test({"sexmale": 1, "age:sexmale": 14}).estimate.round(2).item()
    3.24
    """

    def __init__(
        self,
        inference: Inference,
        description: Description,
        options: Options,
        combinations: Combinations,
        predictor: Predictor,
    ) -> None:
        super().__init__(predictor.fitted, inference, description, options)
        self._predictor, self._combinations = predictor, combinations

    @front_end()
    def means(
        self, factor: Names, by: Names | None = None, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The marginal mean at each level of a factor, or of several, given as a list or as "a:b".

        Other factors' levels have equal weights, and numeric columns are at their means. The means
        of a logged response are also given on its original scale.

        Args:
            by: further factors, within whose levels the means are found.
            at: for some columns, the value to hold, or several to average over. A numeric column
                that has its values here may be `factor` or `by`, for a row at each.
        """
        return self._combinations.means(factor, by, at)

    @front_end()
    def contrasts(
        self,
        factor: Names,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        versus: Any = None,
    ) -> pd.DataFrame:
        """The difference between each two of those `means`, within each level of `by`.

        With `versus`, it is each other level minus that one. `pvalue_holm` allows for the number
        of differences within a level of `by`. The intervals do not.
        """
        return self._combinations.contrasts(factor, by, at, versus)

    @front_end()
    def trends(self, variable: str, by: Names | None = None) -> pd.DataFrame:
        """The slope of the marginal mean on a numeric column, at its mean, by each level."""
        return self._combinations.trends(variable, by)

    @front_end()
    def test(self, hypothesis: Mapping[str, float] | Sequence[Mapping[str, float]]) -> pd.DataFrame:
        """The t test that a sum of coefficients, with these weights by name, is zero.

        A list of sums is one F test, whose row also has `statistic` and the two df.
        """
        return self._combinations.test(hypothesis)

    @property
    @front_end()
    def covariance(self) -> pd.DataFrame:
        """That of the coefficients, as lme4's `vcov` gives it, or the robust one.

        It is without Kenward and Roger's adjustment, so the errors in `fixed` may be larger.
        """
        labels = self.fixed.term
        if self.model.responses > 1:
            labels = labels + ": " + self.fixed.response
        return pd.DataFrame(self._predictor.coefficient_covariance.copy(), [*labels], [*labels])

    @property
    @front_end()
    def predicted_errors(self) -> dict[str, pd.DataFrame]:
        """The standard errors of `predicted`, which allow for the coefficients being estimated."""
        errors = self._predictor.effect_errors
        return {
            name: pd.DataFrame(errors[name].copy(), frame.index, frame.columns)
            for name, frame in self.predicted.items()
        }

    def residuals(self) -> np.ndarray:
        """Each row's response less `predict()`, in its shape. They are not weighted."""
        predictor = self._predictor
        residuals = predictor.matrices.responses - predictor.fitted_values(random=True)
        return _squeezed(placed(residuals, predictor.places))

    @overload
    def predict(
        self, new_data: Any = None, random: bool = True, interval: None = None
    ) -> np.ndarray: ...
    @overload
    def predict(
        self, new_data: Any = None, random: bool = True, *, interval: str
    ) -> pd.DataFrame: ...
    def predict(
        self, new_data: Any = None, random: bool = True, interval: str | None = None
    ) -> np.ndarray | pd.DataFrame:
        """The expected response on each row of a table: (rows,), or (rows, responses) for `cbind`.

        Args:
            new_data: a data frame or a file, with the predictors. A row that lacks one gives NaN.
                By default it is the fitted table, with NaN on each row that was left out.
            random: add the predicted effects of each row's groups, or zero for a new group.
                Without them, the table needs no grouping columns.
            interval: "confidence", for the expected response, or "prediction", for one new value.
                The answer is then a data frame of `estimate`, `error`, `df`, `lower` and `upper`.
                A new group adds its variance to both. Without `random`, they are for the
                population's mean, and for a value from new groups.
        """
        predictor, random = self._predictor, bool(random)
        with front_end():
            if interval is not None:
                checks.choice("interval", interval, INTERVALS)
            if new_data is None:
                rows = predictor.fitted_rows(random)
            else:
                options = dataclasses.replace(self._options, as_is=True)  # Every row is wanted.
                hints = predictor.matrices.recipe.formula.predictors(random)
                table = options.read(new_data, [], hints=hints)
                rows = predictor.new_rows(table, random, interval == "prediction")
            if interval is None:
                return _squeezed(predictor.expected(rows))
            limits = predictor.intervals(rows, random, interval)
        if isinstance(new_data, pd.DataFrame) and len(new_data) == len(rows.places):
            limits.index = new_data.index.repeat(self.model.responses)
        return limits

    def to_dict(self) -> dict[str, Any]:
        """Everything in the report, as plain lists, dicts, text and finite numbers or None."""
        return super().to_dict() | {"predicted_errors": render.as_json(self.predicted_errors)}


@front_end()
def compare(smaller: MixedResult, larger: MixedResult) -> pd.DataFrame:
    """Test a result of `mixed` against a larger one that contains it, by the likelihood ratio.

    If their fixed effects differ, both are refitted by ML. If the larger has further variances,
    the p-value allows for the boundary. Fits of different rows, or not nested, are refused.

    Returns a row for each model. The last has the `statistic`, its `df` and the `pvalue`.

    >>> import jvarcomp as jv
    >>> fits = [jv.analyze.mixed("dental", f"distance ~ age + ({x} | child)") for x in ("1", "age")]
    >>> compare(*fits)[["statistic", "pvalue", "law"]].tail(1).round(3)
       statistic  pvalue      law
    1      4.366   0.075  mixture
    """
    for result in smaller, larger:
        if not isinstance(result, MixedResult):
            raise InputError(f"compare takes two results of mixed, not a {type(result).__name__}.")
    first, second = (
        Candidate(x._predictor.matrices, x._predictor.fitted) for x in (smaller, larger)
    )
    return likelihood_ratio(first, second)


def _squeezed(values: np.ndarray) -> np.ndarray:
    """(rows, responses), or (rows,) for one response."""
    return values[:, 0] if values.shape[1] == 1 else values
