"""The one place that chooses a solver."""

from jvarcomp.backend.arrays import is_traced
from jvarcomp.mixed.design import MixedDesign
from jvarcomp.mixed.solvers.crossproducts import CrossProducts
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.solvers.protocol import Solver
from jvarcomp.mixed.solvers.rotated import Rotated
from jvarcomp.mixed.solvers.visits import Visits


def choose(
    design: MixedDesign, *, holes: bool = False, predicts: bool = False, many: bool = False
) -> Solver:
    """The cheapest solver of a design, under ML. It refuses a design that is past every limit.

    Args:
        holes: it must take data that lack values which the design has.
        predicts: it must give the terms' effects.
        many: it will fit a large batch of responses on NumPy.
    """
    if design.error_levels is not None:
        return Visits(choose(design.with_visit_term, holes=holes, predicts=predicts))
    if many and not predicts:
        solver = CrossProducts.of(design)
        if solver is not None and (solver.takes_holes or not holes):
            return solver
    if is_one_related_term(design) and not holes:
        return Rotated.of(design, predicts)
    return Elimination.of(design, predicts)


def is_one_related_term(design: MixedDesign) -> bool:
    """Whether the only term is an intercept of related levels, and nothing is traced."""
    if len(design.terms) != 1 or design.error_levels is not None or is_traced(design):
        return False
    return design.terms[0].relationship is not None and design.terms[0].design is None
