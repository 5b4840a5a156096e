"""Signs in a fit's residuals that its errors are not independent, or not of one variance."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from jvarcomp.analyze.designs.mixed.grid import Grid
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.formula.coding import Categories
from jvarcomp.analyze.reading.errors import option, quote

# A note needs a p-value below this, so that it is seldom a false alarm among several columns,
_FALSE_ALARM = 1e-4
# and a correlation, or a ratio of variances, that is large enough to matter.
_LEAST_CORRELATION, _LEAST_RATIO = 0.1, 2.0
# A variance is judged from at least so many rows, for at most so many levels.
_FEWEST_ROWS, _MOST_LEVELS = 10, 30
# Serial correlation is sought in so many columns, on the subjects that fill about so many rows.
_MOST_COLUMNS, _MOST_ROWS = 4, 20_000


def error_notes(matrices: Matrices, grid: Grid, residuals: np.ndarray) -> Iterator[str]:
    """Notes that name a `residual=`, from one response's weighted `residuals` (rows,)."""
    subject, correlated = None, []
    sizes = {x.name: len(residuals) / len(x.groups.used().levels) for x in matrices.random}
    if repeated := [x for x in matrices.random if sizes[x.name] > 1]:
        # Errors are correlated within the smallest groups that have several rows.
        term = min(repeated, key=lambda x: sizes[x.name])
        codes = term.groups.used().codes
        design = np.hstack([x.design for x in matrices.random if x.factor == term.factor])
        subject = term.factor
        rows = np.flatnonzero(np.cumsum(np.bincount(codes))[codes] <= _MOST_ROWS)
        for name, times in _times(grid, codes, rows):
            found = _serial_correlation(residuals[rows], codes[rows], times, design[rows])
            correlated.append((*found, name))
    if correlated:
        z, correlation, name = max(correlated)
        if special.ndtr(-z) < _FALSE_ALARM and correlation > _LEAST_CORRELATION:
            structure = "ar1" if name in grid.factors else "exp"
            cure = option("residual", f"{structure}({name} | {subject})")
            yield (
                f"Within {quote(subject)}, residuals that are neighbours in {quote(name)} are more "
                f"alike than the model allows (z = {z:.1f}), which can make p-values too small. If "
                f"the mean's shape is right, try {cure}."
            )
    for name, factor in grid.factors.items():
        if (ratio := _unequal_spread(residuals, factor)) is not None:
            is_visit = name in [x for *_, x in correlated]
            cure = f"us({name} | {subject})" if is_visit else f"diag({name})"
            yield (
                f"The residuals' variance is {ratio:.1f} times as large in one level of "
                f"{quote(name)} as in another, but the model gives them one. Try "
                f"{option('residual', cure)}{f' in place of the term of {subject}' * is_visit}."
            )


def _times(grid: Grid, subjects: np.ndarray, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The columns that put each subject's rows in an order, on these `rows`."""
    most = np.bincount(subjects[rows], minlength=1).max()
    if most < 3:
        return
    ordered = grid.covariates
    for name, factor in grid.factors.items():
        if len(factor.levels) >= most and all(re.search(r"\d", x) for x in factor.levels):
            ordered = {name: factor.codes} | ordered
    for name, column in list(ordered.items())[:_MOST_COLUMNS]:
        order = rows[np.lexsort((column[rows], subjects[rows]))]
        if ((np.diff(column[order]) != 0) | (np.diff(subjects[order]) != 0)).all():
            yield name, column[rows]


def _serial_correlation(
    residuals: np.ndarray, subjects: np.ndarray, times: np.ndarray, design: np.ndarray
) -> tuple[float, float]:
    """A z score for neighbours' residuals being alike, and the excess correlation.

    Each subject's own regression on the `design` is taken out. What is left of independent errors
    has the covariance `I - H`, for that regression's hat matrix `H`, whatever the terms' variances.
    """
    order = np.lexsort((times, subjects))
    left, subjects, basis = residuals[order], subjects[order], list[np.ndarray]()

    def without_basis(column: np.ndarray) -> np.ndarray:
        for unit in basis:
            column = column - unit * np.bincount(subjects, unit * column)[subjects]
        return column

    for column in design[order].T:
        rest = without_basis(column)
        length, whole = (np.sqrt(np.bincount(subjects, x**2))[subjects] for x in (rest, column))
        basis.append(rest / np.where(length > 1e-7 * whole, length, np.inf))
    left, is_pair = without_basis(left), np.diff(subjects) == 0
    df = len(left) - np.sum(np.square(basis))
    if df < _FEWEST_ROWS or not left.any():
        return 0.0, 0.0
    products = (left[1:] * left[:-1]) / (left @ left / df) + sum(x[1:] * x[:-1] for x in basis)
    # The pairs are worth fewer once the regressions are taken out. This many errs on the safe side.
    excess, spread = products[is_pair].sum(), np.sqrt(is_pair.sum()) * df / len(left)
    return excess / spread, excess / spread**2


def _unequal_spread(residuals: np.ndarray, factor: Categories) -> float | None:
    """The greatest ratio of two levels' variances, if it is large and Levene's test is clear."""
    counts = np.bincount(factor.codes)
    if not 1 < len(counts) <= _MOST_LEVELS or counts.min() < _FEWEST_ROWS:
        return None
    variances = np.bincount(factor.codes, residuals**2) / counts
    if not 0 < _LEAST_RATIO * variances.min() <= variances.max():
        return None
    sizes = abs(residuals)
    means = (np.bincount(factor.codes, sizes) / counts)[factor.codes]
    df = len(counts) - 1, len(sizes) - len(counts)
    ratio = np.sum((means - sizes.mean()) ** 2) / df[0] / (np.sum((sizes - means) ** 2) / df[1])
    return variances.max() / variances.min() if special.fdtrc(*df, ratio) < _FALSE_ALARM else None
