"""The plot of a formula's fit: which panels it has, and what each is drawn from."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.designs.mixed.prediction import Predictor
from jvarcomp.analyze.formula.terms import names
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report import plots
from jvarcomp.analyze.report.description import Panel

_MOST_TERMS, _MOST_COLOURS, _CURVE_POINTS = 2, 8, 60


def choose(predictor: Predictor, labels: Mapping[str, list[str]]) -> list[Panel]:
    """The data with the fit, and the predicted effects. Nothing is computed until it is drawn."""
    terms, panels = predictor.matrices.random, list[Panel]()
    if predictor.matrices.recipe.formula.fixed.variables:
        panels.append(functools.partial(_means, predictor))
    elif terms:
        panels.append(functools.partial(_groups, predictor))
    varied = [x.name for x in terms if predictor.effects[x.name][:, 0].any()][:_MOST_TERMS]
    return panels + [functools.partial(_effects, predictor, x, labels[x]) for x in varied]


def _axes(predictor: Predictor) -> tuple[str, str | None]:
    """The column along the x axis, and the factor that gives the colours, if there is one.

    They come from the highest interactions. A covariate with a random slope goes along the axis,
    or else any covariate, or else the factor with the most levels.
    """
    grid, formula = predictor.combinations.grid, predictor.matrices.recipe.formula
    terms = [[x for x in names(product) if x in grid.columns] for product in formula.fixed.products]
    order = max(map(len, terms))
    leading = list(dict.fromkeys(x for term in terms if len(term) == order for x in term))
    slopes = names(x for bar in formula.random for x in bar.effects.variables)

    def suitability(name: str) -> tuple[int, int]:
        if name in grid.factors:
            return 1, len(grid.factors[name].levels)
        is_binary = len(np.unique(grid.covariates[name])) <= 2
        return 0 if is_binary else 2, name in slopes

    along = max(leading, key=suitability)
    few = [x for x in (*leading, *grid.factors) if x in grid.factors and x != along]
    return along, next((x for x in few if len(grid.factors[x].levels) <= _MOST_COLOURS), None)


def _means(predictor: Predictor, axes: Any) -> None:
    """The first response, under its marginal means."""
    combinations, matrices = predictor.combinations, predictor.matrices
    grid, (along, colour) = combinations.grid, _axes(predictor)

    def column(name: str) -> Any:
        own = grid.columns[name]
        return own if isinstance(own, np.ndarray) else pd.Categorical.from_codes(*own[:2])

    group = "" if colour is None else column(colour)
    observed = pd.DataFrame({"x": column(along), "y": matrices.responses[:, 0], "group": group})
    at = {}
    if along in grid.covariates:
        at[along] = np.linspace(observed.x.min(), observed.x.max(), _CURVE_POINTS)
        # Readings are joined within the smallest groups that have their own slopes on it.
        sloped = [x.groups for x in matrices.random if along in x.owners]
        if sloped:
            observed["subject"] = max(sloped, key=lambda x: len(x.levels)).codes
    try:
        table = combinations.means(along, colour, at)
    except InputError:  # The formula has no value between the data, or the grid is too large.
        axes.plot(predictor.fitted_values(random=True)[:, 0], observed.y, ".", alpha=0.5)
        axes.set(title="Data against the fit", xlabel="fitted value", ylabel="observed value")
        return
    table = table[table.response == combinations.responses[0]]
    x = table.iloc[:, int(colour is not None)]
    means = table[["estimate", "lower", "upper"]].assign(
        x=x.astype(observed.x.dtype), group="" if colour is None else table.iloc[:, 0]
    )
    labels = {"xlabel": along, "ylabel": combinations.responses[0], "title": colour or ""}
    plots.fitted_means(observed.dropna(), means, combinations.level, axes, **labels)


def _groups(predictor: Predictor, axes: Any) -> None:
    """With no fixed term, the first response in the groups of the first random one."""
    term = predictor.matrices.random[0]
    groups, fitted = term.groups.used(), predictor.fitted_values(random=True)[:, 0]
    means = np.bincount(groups.codes, fitted) / np.bincount(groups.codes)
    values, response = predictor.matrices.responses[:, 0], predictor.combinations.responses[0]
    by_level = dict(zip(groups.levels, means, strict=True))
    plots.groups(groups.codes, values, by_level, axes, xlabel=term.factor, ylabel=response)


def _effects(predictor: Predictor, name: str, labels: list[str], axes: Any) -> None:
    (levels,) = (x.groups.levels for x in predictor.matrices.random if x.name == name)
    effects, errors = predictor.effects[name], predictor.effect_errors[name]
    plots.effects(name, list(levels), effects, errors, labels, predictor.combinations.level, axes)
