"""Many responses on one design: the likelihood that suits them, under the same search."""

from jvarcomp.mixed.solvers.many.model import Many

__all__ = ["Many"]
