"""The one place that chooses a solver."""

import numpy as np

from jvarcomp.backend.arrays import is_traced
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.solvers import strata
from jvarcomp.mixed.solvers.continuous import Continuous
from jvarcomp.mixed.solvers.crossproducts import CrossProducts
from jvarcomp.mixed.solvers.elimination.plan import crossed_effects
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.solvers.protocol import Solver
from jvarcomp.mixed.solvers.sparse import Sparse
from jvarcomp.mixed.solvers.visits import Visits
from jvarcomp.mixed.solvers.woodbury import Woodbury

# Seconds an evaluation, for the cube of a dense system's order: in the elimination for each
# variance and covariance, and for an eigendecomposition that some twenty evaluations share.
_ELIMINATION, _ROTATION = 4e-10, 1e-11
# Dense algebra that is quicker than this is kept, since its information has all its digits.
_BRIEF = 0.1
# As a term, the errors' variances cost the cube of their number for each row.
_MANY_VARIANCES = 12
# A batch of fits is quicker by cross-products, where those apply, with more or larger strata than
# these, or with a lone term of fewer levels.
_FEW_STRATA, _SMALL_STRATUM, _MANY_LEVELS = 10, 2, 300


def choose(
    design: MixedDesign,
    *,
    holes: bool = False,
    predicts: bool = False,
    many: bool = False,
    drawn: bool = False,
    traced: bool = False,
    small: bool = False,
) -> Solver:
    """The cheapest solver of a design, under ML. It refuses a design that is past every limit.

    Args:
        holes: it must take data that lack values which the design has.
        predicts: it must give the terms' effects.
        many: it will fit a large batch of responses on NumPy.
        drawn: that batch is simulated, and strata can draw it with no rows.
        traced: it will run under a JAX transformation.
        small: it will be compiled for single evaluations, so a small program saves the most.
    """
    rotates = is_one_related_term(design) and not holes
    has_equations, traced = Sparse.applies(design), traced or is_traced(design)
    if design.error_times is not None:
        return Continuous.of(design)
    if design.error_levels is not None:
        is_many = design.error_subjects is None and design.sizes[-1] > _MANY_VARIANCES
        if is_many and has_equations and not (traced or holes):
            return Sparse.of(design)
        # Subjects with the same visits are strata, which pay even for one fit.
        inner = None if holes or predicts else strata.find(design.with_visit_term, many=True)
        return Visits(
            inner or choose(design.with_visit_term, holes=holes, predicts=predicts, traced=traced)
        )
    if design.has_traced_levels or (predicts and design.has_counts):
        return Woodbury.of(design)
    if small and Woodbury.is_cheap(design):
        return Woodbury.of(design)
    found = None if holes or predicts else strata.find(design, many)
    if many and not predicts and not (found is not None and _has_few_strata(design, found, drawn)):
        solver = CrossProducts.of(design)
        if solver is not None and (solver.takes_holes or not holes):
            return solver
    if found is not None:
        return found
    if has_equations and not traced:
        # A batch shares one rotation, whatever that costs.
        seconds = 0 if rotates and many else _dense_seconds(design, rotates)
        if seconds > _BRIEF and (sparse := Sparse.of(design)).seconds < seconds:
            return sparse
    try:
        if rotates:
            return strata.RelatedStrata.rotating(design, predicts)
        return Elimination.of(design, predicts)
    except PatternError as error:
        if error.kind != "size" or not has_equations:
            raise
        if traced:
            raise PatternError(
                "only the sparse solver can hold a design so large, and it runs on the host: call "
                f"the model outside jit, vmap and grad. When it is traced, {error}",
                "size",
                terms=error.terms,
            ) from None
    return Sparse.of(design)


def _has_few_strata(design: MixedDesign, found: strata.Strata, drawn: bool) -> bool:
    """Whether a batch is quicker by these strata than by cross-products."""
    if len(design.terms) == 1:
        return design.columns.counts[0] > _MANY_LEVELS or (drawn and found.count <= _FEW_STRATA)
    largest = max(group.blocks.padding.shape[1] for group in found.layout.groups)
    return found.count <= _FEW_STRATA and largest <= _SMALL_STRATUM


def _dense_seconds(design: MixedDesign, rotates: bool) -> float:
    """The predicted time of the dense algebra in one evaluation, by rotation or by elimination."""
    columns, entries = design.columns, sum(x * (x + 1) // 2 for x in design.sizes)
    if rotates:  # Each hole in a row that has other values is one more unknown.
        seen = np.ones((1, 1), bool) if design.observed is None else design.observed
        holes = np.count_nonzero(~seen[seen.any(1)])
        return _ROTATION * columns.counts[0] ** 3 + _ELIMINATION * entries * len(seen) * holes**2
    free = [i for i, term in enumerate(design.terms) if term.relationship is None]
    return _ELIMINATION * entries * crossed_effects(columns.codes, design.sizes[:-1], free) ** 3


def is_one_related_term(design: MixedDesign) -> bool:
    """Whether the only term is an intercept of related levels, and nothing is traced."""
    if len(design.terms) != 1 or design.error_levels is not None or is_traced(design):
        return False
    return design.terms[0].relationship is not None and design.terms[0].design is None
