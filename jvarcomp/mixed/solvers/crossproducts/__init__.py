"""The likelihood from a few cross-products, which suits large batches of single responses."""

from jvarcomp.mixed.solvers.crossproducts.solver import CrossProducts

__all__ = ["CrossProducts"]
