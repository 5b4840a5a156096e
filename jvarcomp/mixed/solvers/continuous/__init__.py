"""Errors whose correlation decays exponentially in time, by each independent unit's dense block.

The times need not repeat, so the data's covariance is not linear in any small matrix. The errors'
component has a block `v [[1, r], [r, 1]]` for each arm, and two of a subject's errors that are `d`
lags apart have the covariance `v r^d`.
"""

from jvarcomp.mixed.solvers.continuous.solver import Continuous

__all__ = ["Continuous"]
