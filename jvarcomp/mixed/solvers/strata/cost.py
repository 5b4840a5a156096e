"""Whether a design's strata are worth finding. A design that has none learns it in a few passes."""

import numpy as np

from jvarcomp.backend.arrays import is_traced
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError, is_nested
from jvarcomp.mixed.solvers.elimination.plan import crossed_effects
from jvarcomp.mixed.solvers.strata import repetition
from jvarcomp.mixed.solvers.strata.solver import Strata

# With more entries than this in the components, the elimination is slow on any design.
_MANY_ENTRIES = 16
# With fewer rows than this, a nested slope is eliminated sooner than its strata are found.
_MANY_ROWS = 5000
# A batch of fits repays a search for the strata of one block of 200 rows, and nothing repays one
# in a block of 600, which belongs to the sparse solver.
_BATCH_WORK, _MOST_WORK = 200**3, 600**3


def find(design: MixedDesign, many: bool = False) -> Strata | None:
    """The strata solver, or None if the elimination is predicted to be cheaper.

    Args:
        many: there will be a batch of fits, beside which finding the strata costs nothing.
    """
    has_relatives = any(term.relationship is not None for term in design.terms)
    if is_traced(design) or has_relatives or design.error_levels is not None:
        return None
    if design.observed is not None and not design.observed.any(0).all():
        return None
    entries = sum(size * (size + 1) // 2 for size in design.sizes)
    responses, slopes = design.responses, [term.slopes for term in design.terms]
    crossed = crossed_effects(design.columns.codes, slopes, list(range(len(slopes))))
    if not many and (entries <= _MANY_ENTRIES or not design.terms):
        is_large = max(design.sizes) > (1 if len(design.fixed) >= _MANY_ROWS else 2)
        if not ((crossed or is_large) and _repeats(design)):
            return None

    # A rough cost of one evaluation, in units in which a block costs the cube of its size.
    elimination = entries * ((crossed * responses) ** 3 / 4 + 25 * len(design.fixed) * responses**2)
    pooling = repetition.pool_levels(design)
    rows, sizes = pooling.distinct_units
    affordable = max(elimination, _BATCH_WORK if many else 0)
    if (rows * sizes**2).sum() > _MOST_WORK or ((sizes * responses) ** 3).sum() > affordable:
        return None
    try:
        solver = Strata.pooled(design, pooling, by_kind=False)
    except PatternError:  # Its arrays are past the limit, and another solver's may not be.
        return None
    sizes = np.concatenate([(1 - x.blocks.padding).sum(1) for x in solver.layout.groups])
    return solver if (sizes**3).sum() <= elimination else None


def _repeats(design: MixedDesign) -> bool:
    """Whether half the levels of some term repeat others, by the sums of their rows' digests."""
    codes, rows = design.columns.codes, len(design.fixed)
    slopes = [x for term in design.terms if term.design is not None for x in term.design.T]
    weights = np.zeros(rows) if design.weights is None else design.weights
    for own in codes:
        others = [x for x in codes if not is_nested(x, own)]
        # Short digests add up exactly.
        digests = repetition.digest([weights, *slopes, *others]) >> np.uint64(40)
        totals = np.bincount(own, digests)
        if 2 * len(np.unique(totals)) <= len(totals):
            return True
    return False
