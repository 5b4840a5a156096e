"""The table of models that the contract tests share: each module here adds its `CASES`."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg

from jvarcomp.backend.arrays import on_numpy
from jvarcomp.sampling import keys


class Case(NamedTuple):
    """A model, true parameters, and an independent route to its likelihood.

    `dense(params, data)` is the log-likelihood from the full covariance matrix, in NumPy.
    Every case meets the oracle; a `thorough` one also meets the tests that are slow to compile.
    """

    name: str
    model: Any
    params: Any
    dense: Callable[[Any, np.ndarray], float]
    thorough: bool = False


def all_cases():
    modules = [
        importlib.import_module(f"{__name__}.{x.name}") for x in pkgutil.iter_modules(__path__)
    ]
    return [case for module in modules for case in module.CASES]


def attempt(model):
    """Fit a model that could be built, for only a fit refuses a design that is too small."""
    with on_numpy():
        params = jax.tree.map(lambda domain: domain.standard(), model.space())
        model.fit(model.sample_stats(keys.key(0), params))


def covariance(seed, size, rank=None):
    """A seeded covariance matrix, well conditioned unless a rank is given."""
    factor = np.random.default_rng(seed).normal(size=(size, size if rank is None else rank))
    return factor @ factor.T / size + (0.5 * np.eye(size) if rank is None else 0)


def gaussian(values, mean, cov):
    """The Gaussian log density of a flat vector."""
    factor = linalg.cholesky(cov, lower=True)
    white = linalg.solve_triangular(factor, values - mean, lower=True)
    return -(len(values) * np.log(2 * np.pi) + white @ white) / 2 - np.log(np.diag(factor)).sum()


def restricted(values, design, cov):
    """The REML criterion, in lme4's convention, for a fixed-effects design of full rank."""
    weighted = np.linalg.solve(cov, design)
    precision = design.T @ weighted
    mean = design @ np.linalg.solve(precision, weighted.T @ values)
    penalty = np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    return gaussian(values, mean, cov) - penalty


def cast(params, dtype):
    """Not `dtype(x)`, which NumPy 2.0 makes a scalar where `x` has one element."""
    return jax.tree.map(lambda x: np.asarray(x, dtype), params)
