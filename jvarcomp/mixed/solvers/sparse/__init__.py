"""Henderson's equations as a sparse matrix, for large crossed designs and pedigrees."""

from jvarcomp.mixed.solvers.sparse.solver import Sparse

__all__ = ["Sparse"]
