"""Gauge studies: how much of the variation is the measuring system's."""

import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jvarcomp.analyze.figures.variances import (
    BY_REML,
    Terms,
    Variances,
    deviation,
    ratio,
    transformed,
)
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.report.description import Section


def check_tolerance(tolerance: Any, responses: int, parts: bool) -> None:
    if not (isinstance(tolerance, numbers.Real) and 0 < float(tolerance) < np.inf):
        raise InputError(
            "The tolerance, the upper limit less the lower, must be a positive number, "
            f"not {tolerance!r}."
        )
    if not parts:
        raise InputError("A tolerance needs the factor of things measured. Name it (--part).")
    if responses > 1:
        raise InputError("A tolerance belongs to one response. Analyse each on its own.")


def gauge(
    found: Variances, terms: Terms, parts: frozenset[str], tolerance: float | None
) -> Section:
    system, everything = terms.within(parts), np.ones(len(terms.residual))
    sources = {
        "repeatability": terms.residual,
        "reproducibility": system & ~terms.residual,
        "gauge R&R": system,
        "part": ~system,
    }
    sources = {name: members for name, members in sources.items() if members.any()}
    rows = []
    if "part" in sources:
        shares = {
            name: found.rows(f"% study variation: {name}", functools.partial(ratio, x, everything))
            for name, x in sources.items()
        }
        rows += [transformed(share, lambda x: 100 * np.sqrt(x)) for share in shares.values()]
        categories = shares["part"].assign(quantity="distinct categories")
        rows.append(
            transformed(categories, lambda x: np.floor(1.41 * (x / (1 - x)) ** 0.5).clip(1))
        )
    for name, members in sources.items():
        if name != "part":
            spread = found.rows(f"std. dev.: {name}", functools.partial(deviation, members))
            if tolerance is not None:
                spread = spread.assign(quantity=f"% tolerance: {name}")
                spread = transformed(spread, lambda x: 100 * 6 * x / tolerance)
            rows.append(spread)
    note = "Percentages are of standard deviations, so they do not add to 100. "
    if tolerance is not None:
        note += f"Six standard deviations are set against the tolerance of {tolerance:g}. "
    note += BY_REML
    return Section("gauge", "Gauge study", pd.concat(rows, ignore_index=True), note)
