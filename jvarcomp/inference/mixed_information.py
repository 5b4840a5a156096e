"""The expected information of a `Mixed`, from its solver. Tests hold it to autodiff."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

from jvarcomp.backend.arrays import (
    Array,
    engine_settings,
    on_jax,
    on_numpy,
    stop_gradient,
    suited_to,
    xp,
)
from jvarcomp.core.compilation import as_arrays, compiled
from jvarcomp.core.domains import Covariance, Domain
from jvarcomp.linalg import block_diagonal, solve_lower, stacked
from jvarcomp.mixed import Mixed, MixedParams
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.levels import PatternError
from jvarcomp.mixed.solvers.protocol import congruent


def expected_information(model: Mixed, params: MixedParams) -> Array:
    """(k, k), in the order of `coordinates.names`: the coefficients, and the components by name."""
    _, covs = model.unpack(params)
    zeros = np.zeros((len(model.fixed), model.responses), covs[-1].dtype)
    estimator = _with_expected_information(model)
    with suited_to(estimator):  # A traced program then has no rows, and serves every size.
        statistics = estimator.reduce((zeros, None))
    domains = [model.space().components[name] for name in model.names]
    directions = list(map(_directions, domains, covs))
    of_means, of_components = _information(estimator, covs, directions, statistics)
    starts = np.cumsum([0, *map(len, directions)])
    by_name = sorted(range(len(domains)), key=model.names.__getitem__)
    places = np.concatenate([starts[i] + np.arange(domains[i].size) for i in by_name])
    count = model.design.coefficients
    return block_diagonal(of_means[:count, :count], of_components[places][:, places])


def _with_expected_information(model: Mixed) -> Estimator:
    """The estimator that a trace would use, since the sparse solver has only an average."""
    try:
        with on_jax():
            return model.estimator
    except PatternError as error:
        raise PatternError(
            "only the sparse solver can hold a design so large, and it has no expected "
            "information: use coefficient_covariance, or the intervals of analyze.mixed",
            "size",
            terms=error.terms,
        ) from error


def _directions(domain: Domain, cov: Array) -> Array:
    """The matrix's derivative in each free parameter. If it has none, a solver still needs one."""
    if not domain.size:
        return np.eye(len(cov), dtype=cov.dtype)[None]
    if isinstance(domain, Covariance) and domain.rank == domain.dimension:
        with on_numpy():
            return np.stack([domain.build(x) for x in np.eye(domain.size, dtype=cov.dtype)])
    with on_jax():
        slopes = _slopes(domain, cov)
    return as_arrays(slopes)


@functools.partial(jax.jit, static_argnums=0)
@engine_settings()
def _slopes(domain: Domain, cov: Array) -> Array:
    return jax.jacfwd(domain.build)(domain.free(cov)).transpose(2, 0, 1)


@compiled
def _information(
    estimator: Estimator, covs: Sequence[Array], directions: Sequence[Array], statistics: Array
) -> tuple[Array, Array]:
    """The information of the coefficients, (p, p), and that along the directions, (k, k)."""
    problem = estimator.solver.problem(statistics, covs)
    units = problem.units
    found = problem.likelihood.differentiate(units.standardise(covs), units.standardise(directions))
    # The coefficients' covariance is inverted in standard units, where no offset costs it digits.
    vectors, triangle = xp.linalg.qr(stop_gradient(units.coefficient_map).T)
    (precision,), _ = stacked.invert_definite(congruent(vectors.T, found.profiled.covariance)[None])
    inverse = solve_lower(triangle.T, xp.eye(len(triangle), dtype=triangle.dtype)).T
    return congruent(inverse, precision), found.expected
