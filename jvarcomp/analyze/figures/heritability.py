"""Families: the share of the variance that is additive genetic."""

import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jvarcomp.analyze.figures.variances import BY_REML, Terms, Variances, ratio, transformed
from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import listing
from jvarcomp.analyze.report.description import Section

# Each relationship's coefficient, and what its resemblance includes besides additive genes.
_RELATIVES = {
    "half-sibs": (0.25, ""),
    "full-sibs": (0.5, "It also includes dominance and any shared environment. "),
    "clones": (1.0, "It is in the broad sense, and includes any shared environment. "),
}


def relatedness(relatives: Any) -> float:
    """The additive relationship of two members of a group, given by name or as a number."""
    name = str(relatives).lower().replace("_", "-").replace(" ", "-").removesuffix("s") + "s"
    if name in _RELATIVES:
        return _RELATIVES[name][0]
    try:
        if isinstance(relatives, numbers.Real | str) and 0 < (value := float(relatives)) <= 1:
            return value
    except ValueError:
        pass
    raise InputError(
        f"relatives must be one of {listing(list(_RELATIVES))}, or a coefficient of relationship "
        f"above 0 and at most 1, not {relatives!r}."
    )


def heritability(
    found: Variances, terms: Terms, family: Sequence[str], coefficient: float
) -> Section:
    members = np.array([name in family for name in terms.names] + [False])
    share = found.rows("heritability", functools.partial(ratio, members, np.ones(len(members))))
    whose = " and ".join(family)
    note = f"This is {1 / coefficient:.3g} times the share of {whose} in all the variance. "
    note += dict(_RELATIVES.values()).get(coefficient, "")
    if (largest := share.estimate.max() / coefficient) > 1:
        note += f"It is cut off at 1 from {largest:.3g}: groups may share more than their genes. "
    rows = transformed(share, lambda x: (x / coefficient).clip(upper=1))
    return Section("heritability", "Heritability", rows, note + BY_REML)
