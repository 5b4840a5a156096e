"""Means and differences of a logged response, on the scale that it was measured on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jvarcomp.analyze.formula.syntax import Node

_BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}
_REMARKS = {
    "mean": "On the original scale, each is a geometric mean, which is also the median.",
    "difference": "A ratio is that of the two geometric means{shifted}.",
}


def on_original_scale(
    table: pd.DataFrame, responses: Sequence[Node], kind: str
) -> tuple[dict[str, np.ndarray], str]:
    """Further columns for a table whose rows are each a "mean" or a "difference", and a remark.

    There are none for another `kind` of row, or if no response is a logarithm.
    """
    bases, shifts = np.array([_logarithm(x) for x in responses]).T
    if kind not in _REMARKS or np.isnan(bases).all():
        return {}, ""
    logs = table[["estimate", "lower", "upper"]].to_numpy(float).T
    with np.errstate(over="ignore"):
        values = np.resize(bases, len(table)) ** logs
    values[:, np.isnan(np.resize(bases, len(table)))] = np.nan
    names = ["ratio", "ratio_lower", "ratio_upper"]
    if kind == "mean":
        names = ["original_estimate", "original_lower", "original_upper"]
        values -= np.resize(shifts, len(table))
    shifted = ", with the constant that was added before the logarithm" * bool(shifts.any())
    return dict(zip(names, values, strict=True)), _REMARKS[kind].format(shifted=shifted)


def _logarithm(response: Node) -> tuple[float, float]:
    """The base of `log(y + shift)`, and the shift. Any other response has the base NaN."""
    while response.is_call("I") or response.is_operator("("):
        response = response.operands[0]
    if not response.is_call(*_BASES):
        return np.nan, 0.0
    argument, *rest = response.operands
    base, shift = _BASES[response.value], float(response.value == "log1p")
    if rest:
        given = rest[0].operands[0] if rest[0].kind == "keyword" else rest[0]
        base = float(given.value) if given.kind == "number" else np.nan
    if argument.is_operator("+"):
        shift += sum(float(x.value) for x in argument.operands if x.kind == "number")
    # A base below 1 would swap the limits.
    return base if base > 1 else np.nan, shift
