"""Wald's test of a random term: least squares with every term taken as fixed effects.

Whatever the other variances are, the ratio is exactly F (or Wilks's) in any design. But it sees
only the part of a term that the others do not absorb, so it is used only where that is most of it.
"""

import functools
import math
from typing import Any

import numpy as np

from jvarcomp import laws
from jvarcomp.backend.arrays import Array, xp
from jvarcomp.backend.numpy_batch import Batch, on_stacks, unwrap
from jvarcomp.core.pytree import Pytree, leaf
from jvarcomp.mixed.inference.absorption import Blocks, Effects, Span, count, span
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.result import NullLaw, TestResult, f_test

# Below these shares the likelihood ratio has clearly more power: of the tested effects that the
# other terms must leave, and of the rows that must be left for the error.
_LEAST_LEFT, _LEAST_FOR_ERROR = 1 / 3, 1 / 4

# Slopes also show in how the variance changes along them, which only the likelihood ratio sees.
# So it wins even for an innermost term, if less than this share of the rows is left for the error.
_LEAST_FOR_ERROR_OF_SLOPES = 1 / 10

# So many effects, drawn at random, measure the first of those shares to a few percent.
_PROBED_EFFECTS = 1000


class WaldTest(Pytree):
    """The test of what the span of all terms, `whole`, has beyond the `reduced` one.

    The spans are over the observed `rows`, each multiplied by the root of its weight in `roots`.
    """

    rows: np.ndarray
    roots: Array = leaf()
    whole: Span = leaf()
    reduced: Span = leaf()
    df: Any
    error_df: Any

    def __call__(self, maximum: Maximum) -> TestResult:
        return maximum.map(self.test, maximum.stats.values)

    def test(self, values: Array) -> TestResult:
        """The result for one data set (rows, responses)."""
        df, error_df = self.df, self.error_df
        left = self.reduced.residuals(self.roots * values[self.rows])
        error = self.whole.residuals(left)
        above, below = (xp.einsum("ni,nj->ij", x, x) for x in (left - error, error))
        if len(above) == 1:
            return f_test(above[0, 0] / below[0, 0] * error_df / df, df, error_df)
        gain = xp.linalg.slogdet(above + below)[1] - xp.linalg.slogdet(below)[1]
        statistic = (df + error_df) * gain.clip(0)
        pvalue = laws.wilks(len(above), error_df, df, df + error_df).sf(statistic)
        return TestResult(statistic, pvalue, xp.asarray(NullLaw.EXACT))


class Regression:
    """A model's design as a weighted regression on the rows that are `observed`.

    Args:
        observed: a mask (rows, responses), or None for the model's own. For one response it may
            hold factors of the rows' weights, and be a NumPy batch.
    """

    def __init__(self, model: Any, observed: Any = None) -> None:
        seen = next((x for x in (observed, model.observed) if x is not None), True)
        if isinstance(seen, Batch):  # Each member's missing rows stay, with no weight.
            self.rows, self._is_complete, factors = np.arange(len(seen)), True, seen
        else:
            seen = np.broadcast_to(seen, (len(model.fixed), model.responses))
            self.rows = np.flatnonzero(seen.any(1))
            self._is_complete = bool(seen[self.rows].all())
            factors = seen[self.rows].max(1, keepdims=True)
        weights = model.design.weights
        weights = 1.0 if weights is None else np.asarray(weights)[self.rows, None]
        self._model, self._roots = model, np.sqrt(weights * factors)

    @functools.cached_property
    def basis(self) -> Array:
        """An orthonormal basis (rows, columns) of the fixed effects."""
        fixed = np.asarray(self._model.fixed)[self.rows]
        return on_stacks(np.linalg.qr, self._roots * fixed.reshape(len(fixed), fixed.shape[-1]))[0]

    @functools.cached_property
    def effects(self) -> dict[str, Effects]:
        """Each term's columns, by its name."""
        found = {}
        for term in self._model.terms:
            if term.rank != 0:
                codes = np.unique(np.asarray(term.levels)[self.rows], return_inverse=True)[1]
                found[term.name] = Effects(codes, self._roots * self._columns(term))
        return found

    def wald_test(self, term: str, slopes: tuple[int, ...]) -> WaldTest | None:
        """The test of a term, or of its `slopes`; or None if it would waste too much."""
        return self.appraise(term, slopes)[0]

    def appraise(self, term: str, slopes: tuple[int, ...]) -> tuple[WaldTest | None, Array]:
        """`wald_test`, and whether it suits each member of a batch. It is None if it suits none."""
        if (whole := self._whole) is None:
            return None, False
        own, others = self.effects[term], [x for y, x in self.effects.items() if y != term]
        tested = own
        if slopes:
            kept = np.delete(np.arange(own.design.shape[1]), slopes)
            tested = own._replace(design=own.design[:, list(slopes)])
            others.append(own._replace(design=own.design[:, kept]))
        if (reduced := span(self.basis, others)) is None:
            return None, False
        rows = count(self._roots > 0)
        df, error_df = whole.rank - reduced.rank, rows - whole.rank
        columns = self._columns(self._model.terms[self._model.names.index(term)])
        has_slopes = not np.allclose(columns, columns[0], rtol=1e-12, atol=0)
        is_suited = (df >= 1) & (error_df >= self._model.responses)
        is_suited = is_suited & (error_df >= has_slopes * _LEAST_FOR_ERROR_OF_SLOPES * rows)
        # From a term that lies within all the others, they take nothing.
        if not all(map(own.is_within, others)):
            levels = count(Blocks(own.codes, own.levels).sums(self._roots) > 0)
            is_ample = df >= _LEAST_LEFT * levels * tested.design.shape[1]
            is_suited = is_suited & is_ample & (error_df >= _LEAST_FOR_ERROR * rows)
            if unwrap(is_suited).any():
                alone = span(self.basis, [x for x in others if x.has_levels_of(own)])
                left = 0 if alone is None else least_share_left(tested, reduced, alone)
                is_suited = is_suited & (left >= _LEAST_LEFT)
        if not unwrap(is_suited).any():
            return None, False
        return WaldTest(self.rows, self._roots, whole, reduced, df, error_df), is_suited

    def _columns(self, term: Any) -> np.ndarray:
        """A term's design on the `rows`."""
        if term.design is None:
            return np.ones((len(self.rows), 1))
        return np.asarray(term.design)[self.rows]

    @functools.cached_property
    def _whole(self) -> Span | None:
        """None unless every response has the same rows and fixed design, and errors are plain."""
        if self._model.residual is not None:
            return None
        if not self._is_complete or math.prod(self._model.fixed.shape[1:-1]) > 1:
            return None
        return span(self.basis, list(self.effects.values()))


def least_share_left(tested: Effects, reduced: Span, alone: Span) -> Array:
    """The least share of its variation that any combination of a term's slopes keeps.

    That is its sum of squares outside the `reduced` span, over that outside the span `alone`,
    which has no other grouping factor. Classes within schools leave none of the schools'
    intercepts, however much they leave of the schools' slopes.
    """
    draws = math.ceil(_PROBED_EFFECTS / tested.levels)
    if draws >= tested.levels:
        effects = np.eye(tested.levels)
    else:
        effects = np.random.default_rng(0).choice([-1.0, 1.0], (draws, tested.levels))
    slopes = on_stacks(np.linalg.qr, tested.design)[0]
    left = whole = np.zeros((slopes.shape[1],) * 2)
    for effect in effects:
        columns = alone.residuals(slopes * effect[tested.codes, None])
        residuals = reduced.residuals(columns)
        left, whole = left + residuals.T @ residuals, whole + columns.T @ columns
    return on_stacks(
        lambda x, y: np.linalg.eigvals(np.linalg.pinv(x) @ y).real.min(-1), whole, left
    )
