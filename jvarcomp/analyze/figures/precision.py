"""Precision studies: the spread of results as more of the conditions are allowed to change."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jvarcomp.analyze.figures.variances import BY_REML, Terms, Variances, deviation
from jvarcomp.analyze.report.description import Section


class Mean(NamedTuple):
    """Each response's overall mean, and half the width of its interval."""

    estimate: np.ndarray
    half: np.ndarray


def precision(found: Variances, terms: Terms, parts: frozenset[str], mean: Mean | None) -> Section:
    """`parts` are the things measured, whose variation is no imprecision."""
    total = terms.within(parts)
    conditions = {"repeatability": terms.residual}
    for name, factors in reversed(list(zip(*terms, strict=True))):
        members = terms.within(parts | factors)
        if 1 < members.sum() < total.sum() and not factors & parts:
            conditions[f"intermediate, within {name}"] = members
    conditions["total"] = total
    rows = {
        name: found.rows(f"std. dev.: {name}", functools.partial(deviation, members))
        for name, members in conditions.items()
    }
    tables, note = list(rows.values()), "The total lets every condition change. "
    if mean is None:
        note += "There is no coefficient of variation, as the results have no single mean. "
    elif (mean.estimate > 0).all():
        tables += [_variation(name, x, *mean) for name, x in rows.items()]
    else:
        note += "There is no coefficient of variation, as a mean is not positive. "
    return Section("precision", "Precision", pd.concat(tables, ignore_index=True), note + BY_REML)


def _variation(name: str, spread: pd.DataFrame, mean: np.ndarray, half: np.ndarray) -> pd.DataFrame:
    """A standard deviation in percent of the mean, which is independent of it and uncertain too.

    Each limit is the ratio r at which sd - r * mean is as far from zero as the two's own margins,
    added in quadrature, allow.
    """
    sd, steep = spread.estimate, mean**2 - half**2
    below, above = (sd - spread.lower).clip(0), (spread.upper - sd).clip(0)

    def root(margin: pd.Series) -> pd.Series:
        return np.sqrt((sd * half) ** 2 + steep * margin**2)

    with np.errstate(invalid="ignore"):
        lower = (sd**2 - below**2) / (sd * mean + root(below))
        upper = np.where(steep > 0, (sd * mean + root(above)) / steep, np.inf)
    return spread.assign(
        quantity=f"CV %: {name}",
        estimate=100 * sd / mean,
        lower=100 * lower,
        upper=100 * upper + 0 * above,
        interval=spread.interval.where(spread.interval == "", "approximate"),
    )
