"""The likelihood by Woodbury's identity, in a short program that takes traced levels."""

from jvarcomp.mixed.solvers.woodbury.solver import Woodbury

__all__ = ["Woodbury"]
