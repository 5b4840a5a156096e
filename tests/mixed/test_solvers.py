"""Every solver against the dense density on the same designs, and its derivatives by autodiff."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.mixed.estimator import Estimator
from jvarcomp.mixed.solvers.crossproducts import CrossProducts
from jvarcomp.mixed.solvers.elimination.solver import Elimination
from jvarcomp.mixed.solvers.sparse import Sparse
from jvarcomp.mixed.solvers.strata import Strata
from tests.cases.mixed import build, dense, dense_cov, observed_part, truth

SOLVERS = {
    "elimination": Elimination.of,
    "crossproducts": CrossProducts.of,
    "sparse": Sparse.of,
    "strata": Strata.of,
}
"""Each maps a design to a solver, or to None if it does not take that design."""


def planned(terms, rows, responses=1):
    """A design with repetition. `terms` has each one's levels, and whether it has a slope."""
    lines = np.c_[np.ones(len(rows)), rows % 2]
    own = [jv.Term(name, x, lines if slope else None) for name, (x, slope) in terms.items()]
    return jv.Mixed(np.c_[lines, np.sin(rows)], own, responses)


CELLS, VISITS = np.arange(70), np.flatnonzero(np.arange(48) % 4 <= np.arange(48) // 12)
MODELS = {
    "one": build([("a", 7, 1)], 31, 1),
    "crossed": build([("a", 9, 1), ("b", 5, 1)], 47, weighted=True),
    "slopes": build([("a", 8, 2), ("b", lambda x: x["a"] // 2, 1)], 53, 2, missing=0.1),
    "responses": build([("a", 7, 1), ("b", 4, 1)], 41, 3, 2, missing=0.15),
    "planned": planned({"s": (CELLS // 10, True), "i": (CELLS // 2 % 5, True)}, CELLS),
    "dropout": planned({"s": (VISITS // 4, True)}, VISITS, 2),
}
PAIRS = [(x, y) for x in SOLVERS for y in MODELS if SOLVERS[x](MODELS[y].design) is not None]


@functools.cache
def setup(solver, name, method):
    model = MODELS[name].replace(method=method)
    params, seen = truth(model), True if model.observed is None else model.observed
    data = 3 + 2 * np.random.default_rng(1).normal(size=(len(model.fixed), model.responses))
    estimator = Estimator(model.structures, SOLVERS[solver](model.design), model.estimator.bounds)
    estimator = estimator.restricting() if method == "reml" else estimator
    with on_numpy():
        statistics = estimator.reduce((np.where(seen, data, 0), None))
    covs = [params.components[x] for x in model.names]
    return model, params, np.where(seen, data, np.nan), estimator, statistics, covs


@functools.cache
def by_autodiff(name, method):
    """The dense profile likelihood and coefficients' covariance, differentiated in the entries."""
    model, params, data, *_ = setup("elimination", name, method)
    seen, values, design, cov = observed_part(model, params.components, data)
    changes = []
    for own, i, j in model.entries:
        unit = jax.tree.map(np.zeros_like, params.components)
        unit[own][i, j] = unit[own][j, i] = 1
        changes.append(dense_cov(model, unit)[np.ix_(seen, seen)])
    changes = np.array(changes)

    def profile(step):
        inverse = jnp.linalg.inv(cov + jnp.tensordot(step, changes, 1))
        spread = jnp.linalg.inv(design.T @ inverse @ design)
        left = values - design @ spread @ design.T @ inverse @ values
        logs = jnp.linalg.slogdet(inverse)[1] + (method == "reml") * jnp.linalg.slogdet(spread)[1]
        return (logs - left @ inverse @ left) / 2, spread

    @jax.jit
    def derivatives(step):
        return *jax.jacfwd(profile)(step), jax.hessian(lambda x: profile(x)[0])(step)

    score, slopes, hessian = jax.device_get(derivatives(np.zeros(len(changes))))
    inverse = np.linalg.inv(cov)
    estimate = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    turned = (inverse - (method == "reml") * inverse @ design @ estimate) @ changes
    expected = np.tensordot(turned, turned, ((1, 2), (2, 1))) / 2
    return score, np.moveaxis(slopes, -1, 0), expected, -hessian


every = pytest.mark.parametrize(("solver", "name"), PAIRS)
both_methods = pytest.mark.parametrize("method", ["ml", "reml"])


def test_every_solver_meets_some_designs():
    assert {solver for solver, _ in PAIRS} == set(SOLVERS)


@every
@both_methods
def test_loglik_is_the_dense_density(solver, name, method):
    model, params, data, estimator, statistics, covs = setup(solver, name, method)
    with on_numpy():
        found = estimator.loglik(params.coefficients.ravel(), covs, statistics)
    assert_allclose(found, dense(model, params, data), 1e-11)


@every
@both_methods
def test_the_derivatives_are_those_of_autodiff(solver, name, method):
    *_, estimator, statistics, covs = setup(solver, name, method)
    score, slopes, expected, observed = by_autodiff(name, method)
    with on_numpy():
        found = estimator.expand(covs, statistics)
    if estimator.solver.is_averaged:
        expected = observed = (expected + observed) / 2
    close = functools.partial(assert_allclose, rtol=1e-7, atol=1e-8)
    close(found.score, score)
    close(found.slopes, slopes)
    if solver == "sparse":  # Its information is a difference of exact traces.
        close = functools.partial(assert_allclose, rtol=0, atol=1e-4 * abs(expected).max())
    close(found.expected, expected)
    close(found.observed, observed)


@every
def test_the_fits_agree(solver, name):
    fits = []
    for own in (solver, "elimination"):
        *_, estimator, statistics, _ = setup(own, name, "reml")
        with on_numpy():
            fits.append(estimator.fit(statistics))
    model, _, data, *_ = setup(solver, name, "reml")
    params = jv.MixedParams(None, dict(zip(model.names, fits[0].params[1], strict=True)))
    assert_allclose(fits[0].loglik, dense(model, params, data), 1e-10)
    assert_allclose(fits[0].loglik, fits[1].loglik, 0, 1e-7)
    assert fits[0].rank.tolist() == fits[1].rank.tolist()
