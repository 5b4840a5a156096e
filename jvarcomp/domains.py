"""The sets that parameters live in, from which a model's `space()` is built.

`space()` returns the parameters' pytree with one of these in place of each array.

>>> import jvarcomp as jv
>>> space = {"mean": jv.domains.Real(3), "rho": jv.domains.Interval(-1, 1)}
>>> space["mean"].size, space["rho"].size
(3, 1)
"""

from jvarcomp.core.domains import Covariance, Domain, Interval, Multiple, Positive, Real

__all__ = ["Covariance", "Domain", "Interval", "Multiple", "Positive", "Real"]
