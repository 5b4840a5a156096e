"""The front end of the one-way model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np

from jvarcomp.analyze.designs.oneway import ranks
from jvarcomp.analyze.figures.heritability import relatedness
from jvarcomp.analyze.figures.study import Study
from jvarcomp.analyze.figures.variances import Terms
from jvarcomp.analyze.options import Common, Options, names
from jvarcomp.analyze.pipeline import analysis, missing, run
from jvarcomp.analyze.pipeline.classical import Classical
from jvarcomp.analyze.pipeline.columns import in_rows, labels_or_rows, measurements
from jvarcomp.analyze.pipeline.degenerate import require_fit
from jvarcomp.analyze.reading import Factor, InputError
from jvarcomp.analyze.reading.errors import quote, stacking_advice
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import (
    Component,
    Description,
    Fitted,
    Inference,
    Panel,
    Section,
    labelled,
    reliabilities,
)
from jvarcomp.analyze.report.residuals import Residuals
from jvarcomp.analyze.report.result import Result
from jvarcomp.core import checks
from jvarcomp.inference.intervals import Strata, independent_strata
from jvarcomp.models.oneway import OneWay, OneWayParams


class Rows(NamedTuple):
    """The rows that have a value, in order of their groups. `values` is (rows, responses)."""

    responses: list[str]
    groups: Factor
    values: np.ndarray
    absent: int
    notes: list[str]

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.groups.codes)


@analysis
def oneway(
    data: Any,
    response: str | Sequence[str],
    group: str | None = None,
    *,
    rank: int | None = None,
    errors: str = "free",
    mean_of: int | None = None,
    relatives: str | float | None = None,
    precision: bool = False,
    **common: Unpack[Common],
) -> Result:
    """Split the covariance of the responses between and within groups, and test its rank.

    Groups may differ in size, and values may be missing.

    Args:
        data: a data frame, a file's path or an example's name, with a row for each replicate.
        response: the column or columns of measurements.
        group: the column of labels. Without one each row is a group, which with spherical
            errors is probabilistic PCA.
        rank: a bound on the rank of the groups' covariance.
        errors: "free", or "spherical" for uncorrelated errors with one variance.
        mean_of: give the reliability of a mean of this many. By default, of an average group.
        relatives: what a group's members are, for the heritability: "half-sibs", "full-sibs",
            "clones", or their coefficient of relationship.
        precision: give a precision study's standard deviations and coefficients of variation.

    Returns:
        A `Result`. Print it for the report.

    Raises:
        InputError: if the table or an option is wrong. The message names the cure.

    Example:
        >>> import jvarcomp as jv
        >>> result = jv.analyze.oneway("rootstock", "girth15", "rootstock", method="reml")
        >>> result.estimates.query("quantity == 'share'").estimate.round(3).tolist()
        [0.578, 0.422]
    """
    options = Options(**common)
    if mean_of is not None:
        mean_of = checks.count("the size of the mean (mean_of)", mean_of, 1)
    rows = _read(data, names(response), group, options)
    if rows.sizes.max() == 1 and (errors != "spherical" or (group is not None and rank is None)):
        raise _no_replicates(rows, group)
    shape = len(rows.sizes), rows.sizes.max(), len(rows.responses)
    model = OneWay(*shape, rank=rank, errors=errors, method=options.method)
    name = rows.groups.name
    study = Study(
        Terms([name], [frozenset([name])]),
        precision=precision,
        family=[name],
        relationship=None if relatives is None else relatedness(relatives),
    )
    return run(OneWayDesign(rows, model, mean_of, study, options), options)


def _read(data: Any, response: list[str], group: str | None, options: Options) -> Rows:
    table = options.read(data, [*response, group])
    responses, values = measurements(table, response)
    for index in np.flatnonzero(np.nanmin(values, 0) == np.nanmax(values, 0)):
        raise InputError(f"Column {quote(responses[index])} is constant. Leave it out.")
    groups = labels_or_rows(table, group)
    kept = np.flatnonzero(~np.isnan(values).all(1))
    kept = kept[np.argsort(groups.codes[kept], kind="stable")]
    groups = in_rows(table, groups, kept)
    if len(groups.levels) < 2:
        raise InputError(
            f"All values have the same {quote(groups.name)}. Give at least two groups."
        )
    return Rows(responses, groups, values[kept], int(np.isnan(values).sum()), table.notes)


def _no_replicates(rows: Rows, group: str | None) -> InputError:
    problem = (
        "No column of groups is named. Name it (--group)."
        if group is None
        else f"Each {quote(rows.groups.name)} has one row, so its variance cannot be told apart "
        "from the residual. Name a column whose labels repeat."
    )
    if len(rows.responses) == 1:
        return InputError(problem)
    return InputError(
        f"{problem} {stacking_advice(rows.responses)} For probabilistic PCA, give spherical "
        "errors and a rank."
    )


class OneWayDesign(Classical):
    """Replicates in groups."""

    def __init__(
        self, rows: Rows, model: OneWay, mean_of: int | None, study: Study, options: Options
    ) -> None:
        self.study = study
        self.rows, self.model, self.mean_of, self.options = rows, model, mean_of, options
        self.responses, self.effects = rows.responses, ["mean"]
        sizes, seen = rows.sizes, ~np.isnan(rows.values)
        if sizes.min() == sizes.max() and seen.all():
            self.data = rows.values.reshape(model.groups, model.replicates, -1)
        else:
            # Indices, and not a mask: one large group must not pad all the others.
            row, response = np.nonzero(seen)
            group = rows.groups.codes[row]
            observed = group, row - (np.cumsum(sizes) - sizes)[group], response
            self.data = rows.values[seen]
            self.pattern = missing.Pattern(
                observed, rows.responses, {"effect_cov": rows.groups.name}
            )

    def check(self, fitted: Fitted) -> None:
        rows, repeated = self.rows, self.model.replicates > 1
        codes, values = rows.groups.codes * repeated, rows.values
        # Each group's origin is a complete row if it has one, so that linear relations survive.
        origins, seen = np.zeros((len(rows.sizes), values.shape[1])), ~np.isnan(values)
        origins[codes[seen.nonzero()[0]], seen.nonzero()[1]] = values[seen]
        origins[codes[seen.all(1)]] = values[seen.all(1)]
        where = "within groups" if repeated else "over the rows"
        require_fit(fitted.fit, values - origins[codes], rows.responses, where)

    def components(self, params: OneWayParams) -> list[Component]:
        return [
            Component(self.rows.groups.name, params.effect_cov, self.rows.responses),
            Component("residual", params.error_cov, self.rows.responses),
        ]

    def infer(self, fitted: Fitted) -> Inference:
        # With one replicate there is only one stratum, from which no component has an interval.
        found = super().infer(fitted)
        return found if self.model.replicates > 1 else found._replace(strata=None)

    def strata(self, fitted: Fitted) -> Strata:
        model, stats, (params, *_) = fitted
        between = stats.between, model.groups - 1
        if model.replicates == 1:
            return independent_strata(
                [between], lambda x: params._replace(effect_cov=0 * x, error_cov=x)
            )
        within, df, spherical = stats.within, model.error_df, model.errors == "spherical"

        def components(outer: np.ndarray, inner: np.ndarray) -> OneWayParams:
            noise = inner * np.eye(model.responses) if spherical else inner
            return params._replace(effect_cov=(outer - noise) / model.replicates, error_cov=noise)

        inner = (within.trace(), df * model.responses) if spherical else (within, df)
        return independent_strata([between, inner], components)

    def variances(self, params: OneWayParams) -> np.ndarray:
        _, effect_cov, error_cov = params
        return np.diagonal(effect_cov + error_cov / self.model.replicates) / self.model.groups

    def test(self, fitted: Fitted) -> Inference:
        return ranks.choose(self, self.rows.sizes.mean(), self.rows.groups.name)

    def figures(self, fitted: Fitted, inference: Inference) -> list[Section]:
        return self.study.figures(self, fitted, inference)

    def describe(self, fitted: Fitted) -> Description:
        model, rows, params, rank = self.model, self.rows, fitted.fit.params, int(fitted.fit.rank)
        responses, (group, _, levels), sizes = rows.responses, rows.groups, rows.sizes
        equal, observations = sizes.min() == sizes.max(), int(np.isfinite(rows.values).sum())
        design = {"responses": responses, "group": group, "groups": model.groups}
        design["replicates"] = model.replicates if equal else f"{sizes.min()} to {sizes.max()}"
        design |= {"errors": model.errors} if model.responses > 1 else {}
        design |= {} if model.rank is None else {"rank bound": model.rank}
        unequal = "Groups differ in size." * (not equal)
        effects = np.asarray(fitted.model.predict(params, self.data))
        means = params.mean + effects
        expected = means[rows.groups.codes]
        roots = np.asarray(model.roots(fitted.stats))[: model.groups - 1] if self.complete else None
        return Description(
            name="oneway",
            title="One-way variance components",
            design=design,
            observations=observations,
            components=self.fitted_components(fitted),
            derived=reliabilities(self.mean_of or round(sizes.mean()), responses)
            if self.mean_of or model.replicates > 1
            else [],
            predicted={group: labelled(effects, levels, responses, group)},
            sections=[ranks.relations(fitted, responses)] if 0 < rank < model.responses else [],
            notes=[*rows.notes, *missing.notes(rows.absent, observations, unequal)],
            panels=[self._panel(means, roots)],
            residuals=Residuals(rows.values - expected, expected, responses, [rows.groups]),
            extras={"rank": rank, "roots": roots},
        )

    def _panel(self, means: np.ndarray, roots: np.ndarray | None) -> Panel:
        responses, (group, codes, levels), values = self.rows[:3]
        if roots is not None and len(responses) > 1:
            null = functools.partial(ranks.null_roots, self.model, len(roots), self.options)
            return functools.partial(plots.roots, roots, null, self.options.confidence_level)
        data = codes, values[:, 0], dict(zip(levels, means[:, 0], strict=True))
        return functools.partial(plots.groups, *data, xlabel=group, ylabel=responses[0])
