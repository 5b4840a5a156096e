"""A chunk of responses to their rows of the table, by the fastest route that gives `mixed`'s.

Responses that share their rows and weights are one batch of one model. Those with holes or weights
of their own are one batch too, unless their rows may be balanced and so have exact tests.
"""

import functools

import numpy as np

from jvarcomp.analyze.designs.each.findings import Advance, Settings
from jvarcomp.analyze.designs.each.fits import Fits
from jvarcomp.analyze.designs.each.layout import STATUSES
from jvarcomp.analyze.formula import Matrices
from jvarcomp.analyze.pipeline.degenerate import RANGE
from jvarcomp.analyze.reading import InputError

# A chunk must be long enough to pay for each call of NumPy, and no longer. If responses take
# milliseconds each, short chunks share them better among the cores.
_LONGEST_CHUNK, _LONGEST_SLOW_CHUNK = 5000, 256
# So many responses with the same holes repay a model of their own, and so many models are kept.
_COMMON, _KEPT_DESIGNS = 64, 8


class Rows:
    """Maps values (responses, rows of the `matrices`) to numbers (responses, columns).

    Args:
        weights: for each of those rows the weight that all responses share, or None.

    Attributes:
        model: that of a response which has every row.
        is_approximate: whether a test of a random term has had no exact law.
    """

    def __init__(self, matrices: Matrices, weights: np.ndarray | None, settings: Settings) -> None:
        self.matrices, self.settings, self.is_approximate = matrices, settings, False
        self._weights = np.ones(len(matrices.rows)) if weights is None else weights
        self._whole = Fits(matrices, self._weights, settings)
        self.model = self._whole.model
        self._fits_of = functools.lru_cache(_KEPT_DESIGNS)(
            functools.partial(_fits_of, matrices, self._weights, settings)
        )

    @property
    def width(self) -> int:
        """The most responses in a chunk."""
        most = _LONGEST_SLOW_CHUNK if self.settings.is_slow else _LONGEST_CHUNK
        return min(self._whole.width, most)

    def __call__(
        self, values: np.ndarray, weights: np.ndarray | None, advance: Advance
    ) -> np.ndarray:
        """`values` are NaN where missing, and `weights` are the values' own or None."""
        values, whole = values - self.matrices.offset, self._whole
        seen, found = ~np.isnan(values), self.settings.layout.blank(len(values))
        counts, status = seen.sum(1), _screen(values)
        advance(np.count_nonzero(status))
        is_plain = (counts == values.shape[1]) & (weights is None)
        if len(plain := np.flatnonzero((status == 0) & is_plain)):
            found[plain] = whole.rows(values[plain], advance)

        factors = seen if weights is None else np.where(seen, weights, 0)
        patterns = _patterns(factors, np.flatnonzero((status == 0) & ~is_plain))
        rare = [x for members in patterns.values() if len(members) < _COMMON for x in members]
        if rare and whole.takes_weights:
            found[rare] = whole.weighted_rows(values[rare], factors[rare].astype(float))
            advance(np.count_nonzero(~np.isnan(found[rare, 0])))
        is_left = np.isnan(found[:, 0]).tolist()
        for pattern, members in patterns.items():
            if not (left := [x for x in members if is_left[x]]):
                continue
            if (fits := self._fits_of(pattern, factors.dtype)) is None:
                status[left] = STATUSES.index("unidentified")
                advance(len(left))
            else:
                found[left] = fits.rows(values[np.ix_(left, seen[left[0]])], advance)
                self.is_approximate |= fits.findings.is_approximate
        self.is_approximate |= whole.findings.is_approximate
        found[:, 0], found[:, -1] = np.where(status, status, found[:, 0]), counts
        return found


def _fits_of(
    matrices: Matrices, weights: np.ndarray, settings: Settings, pattern: bytes, dtype: np.dtype
) -> Fits | None:
    """Those whose weights have the factors in `pattern`, or None if its rows identify no model."""
    try:
        return Fits(matrices, weights * np.frombuffer(pattern, dtype), settings)
    except InputError:
        return None


def _screen(values: np.ndarray) -> np.ndarray:
    """The status of each response that is not worth fitting, and zero for the others."""
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    size = np.maximum(-low, high)
    faults = [np.isnan(low), low == high, ~((RANGE[0] < size) & (size < RANGE[1]))]
    return np.select(faults, [STATUSES.index(x) for x in ("empty", "constant", "out of range")])


def _patterns(factors: np.ndarray, responses: np.ndarray) -> dict[bytes, list[int]]:
    """These responses, by the bytes of their row of `factors`."""
    found: dict[bytes, list[int]] = {}
    for index in responses.tolist():
        found.setdefault(factors[index].tobytes(), []).append(index)
    return found
