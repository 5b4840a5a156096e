"""Finding the column to blame when data cannot be fitted."""

import itertools
from collections.abc import Sequence

import numpy as np

from jvarcomp.analyze.reading import InputError
from jvarcomp.analyze.reading.errors import listing, quote
from jvarcomp.core.contract import Fit, Status

_COLLINEAR = 1e-6
RANGE = 1e-100, 1e100


def require_values(values: np.ndarray, columns: Sequence[str]) -> None:
    """Refuse a column of `values` (..., columns) that is empty, or whose squares would not fit."""
    if not len(columns):
        raise InputError("No response is named. Name at least one column of measurements.")
    sizes = np.fmax.reduce(np.abs(values).reshape(-1, len(columns)), axis=0)
    for name, size in zip(columns, sizes, strict=True):
        if np.isnan(size):
            raise InputError(f"Column {quote(name)} has no values. Leave it out.")
        if size and not RANGE[0] < size < RANGE[1]:
            raise InputError(
                f"Column {quote(name)} has values of size {size:.0e}, outside {RANGE[0]:.0e} to "
                f"{RANGE[1]:.0e}. Change its units."
            )


def require_fit(fit: Fit, residuals: np.ndarray, columns: Sequence[str], where: str) -> None:
    """Refuse a degenerate fit, naming the constant or collinear column behind it.

    `residuals` (..., columns) are those from which the error covariance is estimated, and
    `where` says how they were formed, as in "within groups".
    """
    if int(fit.status) != Status.DEGENERATE:
        return
    rows = np.asarray(residuals, float).reshape(-1, len(columns))
    for name, spread in zip(columns, np.fmax.reduce(rows) - np.fmin.reduce(rows), strict=True):
        if spread == 0:
            raise InputError(
                f"Column {quote(name)} is constant {where}, so its error variance would be zero. "
                "Leave it out, or check that it is a measurement."
            )
    rows = (rows / np.fmax.reduce(np.abs(rows)))[np.isfinite(rows).all(1)]
    lengths = np.linalg.norm(rows, axis=0)
    triangle = np.eye(len(columns))
    if len(rows) > len(columns) and lengths.all():
        triangle = np.asarray(np.linalg.qr(rows / lengths, mode="r"))
    for index in np.flatnonzero(np.abs(triangle.diagonal()) < _COLLINEAR)[:1].tolist():
        weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
        others = listing(list(itertools.compress(columns, np.abs(weights) > _COLLINEAR**0.5)))
        raise InputError(
            f"Column {quote(columns[index])} is a linear combination of {others} {where}, so the "
            "error covariance would be singular. Leave out one of these columns."
        )
    raise InputError(
        f"Too little variation is left {where} in {listing(columns)} to estimate the error "
        "covariance. Use fewer responses, a simpler model or more data."
    )
