"""lme4's formulas: text to terms, and a table to the matrices of a mixed model."""

from jvarcomp.analyze.formula.hypotheses import type_three
from jvarcomp.analyze.formula.matrices import Matrices, RandomTerm, Recipe, build
from jvarcomp.analyze.formula.terms import Formula, read_formula

__all__ = [
    "Formula",
    "Matrices",
    "RandomTerm",
    "Recipe",
    "build",
    "read_formula",
    "type_three",
]
