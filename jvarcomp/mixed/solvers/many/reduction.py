"""Many responses on one design, each reduced to a few rows and a small matrix.

An orthogonal change of rows makes the leading term's covariance diagonal: its level sums do that,
and for relatives one eigendecomposition after them. The other terms' levels, the fixed effects
and the response are then the columns of a narrow dense matrix.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jvarcomp.backend.arrays import xp

# A column that keeps less of its squared length than this is determined by those before it.
_ALIASED = 1e-9
_CACHED = 2**16


class Reduced(NamedTuple):
    """Standardised responses. Each array has a first axis for them.

    Attributes:
        roots: (levels,), the eigenvalues of the leading term's covariance.
        between: (columns, levels), the columns along its eigenvectors. The response is the last.
        within: (columns, columns), the products of what those leave.
        rows: the number of observed values.
        origin, unit: the coefficients of least squares, and the size of what they leave.
        log_weight: the sum of the logarithms of the observed rows' weights.
    """

    roots: np.ndarray
    between: np.ndarray
    within: np.ndarray
    rows: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    log_weight: np.ndarray

    @property
    def is_shared(self) -> bool:
        """Whether all the responses have the same rows, and so the same design."""
        return not self.roots.strides[0]

    def take(self, members: Any) -> "Reduced":
        return Reduced(*(x[members] for x in self))


class Reduction:
    """What the responses of a `Mixed` share, if each of its terms has one variance.

    Attributes:
        lead: the place of the leading term: the one with relatives, or with most levels.
        members: (terms and residual, crossed levels), which of the dense columns are whose.
        sizes: for each term, what a unit of its variance adds to a level's sum.
        floor, flooring: the part of a related term that is counted with the errors, so that
            their own variance may be zero; and the matrix that adds it to them.
        back: maps the coefficients of the orthonormal fixed columns to the model's.
    """

    def __init__(self, model: Any) -> None:
        rows = len(model.fixed)
        weights = np.ones(rows) if model.weights is None else np.asarray(model.weights, float)
        self._scales, self._log_weights = np.sqrt(weights), np.log(weights)
        self._basis, forward = np.linalg.qr(self._scales[:, None] * model.fixed)
        self.back = np.linalg.inv(forward)

        self._terms = terms = [_indicators(term, self._scales) for term in model.terms]
        self.lead = _lead(model)
        self._sums = terms[self.lead]
        crossed = [x.toarray()[: x.shape[0] * (i != self.lead)] for i, x in enumerate(terms)]
        owners = np.repeat(np.arange(len(terms)), list(map(len, crossed)))
        self.members = (np.arange(len(terms) + 1)[:, None] == owners).astype(float)
        self._columns = np.vstack([*crossed, self._basis.T])
        self.sizes = np.array([(x * x).sum() / x.shape[0] for x in terms])

        self._turn, self.floor = None, 0.0
        self._design = self._reduce_design(np.ones((1, rows)))
        if relatives := (lead := model.terms[self.lead]).relatives:
            counts, between, within, lengths = self._design
            spectrum = relatives.spectrum(np.unique(lead.levels), np.sqrt(counts[0]))
            self.floor = spectrum.floor if len(terms) == 1 and counts.size == rows else 0.0
            roots, self._turn = spectrum.roots - self.floor, spectrum.vectors
            self._design = roots[None], between @ self._turn, within, lengths
            self.sizes[self.lead] = roots.mean()
        self.flooring = np.eye(len(terms) + 1)
        self.flooring[self.lead, -1] = self.floor

    def entries(self, has_holes: bool = False) -> int:
        """About how many numbers one response needs at a time."""
        (levels, rows), width = self._sums.shape, len(self._columns) + 1
        inflation = (len(self.members) * len(self.back)) ** 2
        return rows + width * (levels + 2 * width + rows * has_holes) + inflation

    @property
    def width(self) -> int:
        """How many responses' matrices stay in a processor's cache."""
        columns = len(self._columns) + 1
        return max(1, _CACHED // (columns * (columns + self._sums.shape[0])))

    @property
    def takes_holes(self) -> bool:
        """Whether responses may have missing values. Relatives need every row."""
        return self._turn is None

    def counts(self, term: int, observed: np.ndarray) -> np.ndarray:
        """How many values each response has in each of a term's levels."""
        return observed @ (self._terms[term] != 0).astype(float).T

    def scales(self, variances: np.ndarray) -> np.ndarray:
        """What each of the `variances` (responses, terms and residual) is measured against."""
        variances = variances @ self.flooring
        return variances + variances[:, -1:] * np.append(1 / self.sizes, 0)

    def reduce(self, values: np.ndarray, observed: np.ndarray | None = None) -> Reduced:
        """`values` (responses, rows), with zeros where they are not `observed`.

        A response whose rows leave a fixed effect open becomes NaN.
        """
        mask = np.ones((1, values.shape[1])) if observed is None else observed.astype(float)
        roots, between, within, lengths = (
            self._design if observed is None else self._reduce_design(mask)
        )
        count, values = mask.sum(1), values * self._scales
        origin = values @ self._basis
        if observed is not None:
            inverse, pivots = inverse_factor((self._basis.T * mask[:, None]) @ self._basis)
            inverse[~(pivots**2 > 1e3 * _ALIASED).all(1)] = np.nan
            origin = (inverse.mT @ (inverse @ origin[..., None]))[..., 0]
        size = np.abs(values).max(1)
        values = (values - origin @ self._basis.T) * mask
        unit = np.abs(values).sum(1) / count
        # What is left may be mostly rounding error.
        values /= np.where(unit > 1e-11 * size, unit, np.nan)[:, None]

        sums = (self._sums @ values.T).T / lengths
        # Subtracting the levels' means from the values themselves cancels fewer digits.
        values = (values - (sums / lengths) @ self._sums) * mask
        sums = sums if self._turn is None else sums @ self._turn
        total, width = len(values), len(self._columns)
        rows = np.empty((total, width + 1, sums.shape[1]))
        rows[:, :-1], rows[:, -1] = between, sums
        products = np.empty((total, width + 1, width + 1))
        products[:, :-1, :-1] = within
        products[:, -1, :-1] = values @ self._columns.T
        products[:, -1, -1] = np.vecdot(values, values)
        products[:, :, -1] = products[:, -1]
        roots, count, logs = (
            np.broadcast_to(x, (total, *x.shape[1:]))
            for x in (roots, count, mask @ self._log_weights)
        )
        return Reduced(roots, rows, products, count, origin, unit, logs)

    def absorb(self, reduced: Reduced, without: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The rank and the residual sum of squares with all the terms, or all but one, as fixed."""
        whole = reduced.within + reduced.between @ reduced.between.mT
        matrix = whole if without == self.lead else reduced.within
        kept = np.ones(matrix.shape[1], bool)
        if without is not None:
            kept[: self.members.shape[1]] = self.members[without] == 0
        floors = _ALIASED * whole.diagonal(0, 1, 2).T[kept]
        matrix = np.moveaxis(matrix, 0, -1)[np.ix_(kept, kept)]
        rank = (reduced.roots > 0).sum(1) * (without != self.lead)
        for floor in floors[:-1]:
            is_new = matrix[0, 0] > floor
            multiples = matrix[1:, :1] / np.where(is_new, matrix[0, 0], np.inf)
            matrix, rank = matrix[1:, 1:] - multiples * matrix[:1, 1:], rank + is_new
        return rank, matrix[0, 0]

    def _reduce_design(self, mask: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row of the `mask`: the levels' sizes, the design's two parts, and divisors."""
        counts = ((self._sums * self._sums) @ mask.T).T
        lengths = np.sqrt(np.where(counts > 0, counts, 1))
        columns = self._columns * mask[:, None]
        sums = (self._sums @ columns.reshape(-1, mask.shape[1]).T).T
        between = sums.reshape(*columns.shape[:2], counts.shape[1]) / lengths[:, None]
        return counts, between, columns @ self._columns.T - between @ between.mT, lengths


def dense_width(model: Any) -> int:
    """The fixed effects, and the levels of all the terms but the leading one."""
    counts = [len(np.unique(term.levels)) for term in model.terms]
    return model.fixed.shape[1] + sum(counts) - counts[_lead(model)]


def _lead(model: Any) -> int:
    """The place of the term that is made diagonal."""
    ranks = [(x.relationship is not None, len(np.unique(x.levels))) for x in model.terms]
    return ranks.index(max(ranks))


def inverse_factor(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of the Cholesky factors of a stack, and their pivots.

    For small matrices, a row at a time is several times as fast as LAPACK's inverse.
    """
    factor = xp.linalg.cholesky(matrices)
    pivots = factor.diagonal(0, 1, 2)
    inverse, multiples = np.zeros_like(factor), factor / -pivots[:, :, None]
    for i in range(factor.shape[1]):
        inverse[:, i, i] = 1 / pivots[:, i]
        inverse[:, i : i + 1, :i] = multiples[:, i : i + 1, :i] @ inverse[:, :i, :i]
    return inverse, pivots


def _indicators(term: Any, scales: np.ndarray) -> csr_array:
    """A term's columns, as the rows (levels, rows) of a sparse matrix."""
    codes = np.unique(term.levels, return_inverse=True)[1]
    column = scales if term.design is None else scales * np.asarray(term.design)[:, 0]
    return csr_array((column, (codes, np.arange(len(codes)))))
