"""`Mixed` on designs for which the sparse solver is chosen."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jvarcomp import Mixed, MixedParams, Pedigree, Residual, Status, Term
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.mixed import PatternError, descent
from jvarcomp.mixed.solvers import choice
from jvarcomp.mixed.solvers.sparse import Sparse, ordering, steps
from tests.mixed.test_pedigree import shuffled_pedigree

ROWS = 140


@pytest.fixture
def small(monkeypatch):
    """Makes the same small model with a pedigree, and with its matrix. Only the first is sparse."""
    monkeypatch.setattr(choice, "_ELIMINATION", 1.0)
    monkeypatch.setattr(ordering, "_DENSE", 1e-7)
    parents, matrix = shuffled_pedigree(60)
    rng = np.random.default_rng(0)
    animal, herd = rng.integers(0, 55, ROWS), rng.integers(0, 9, ROWS)
    fixed = np.c_[np.ones(ROWS), rng.normal(size=ROWS)]
    genes = rng.multivariate_normal(np.zeros(60), matrix, 2).T @ [[1, 0.6], [0, 0.7]]
    values = genes[animal] + rng.normal(size=(ROWS, 2))

    # The herds' means are all alike, so their variance is zero.
    values -= np.linalg.lstsq(np.eye(9)[herd], values)[0][herd]

    def make(responses=1, rank=None, columns=2, **options):
        models = [
            Mixed(
                fixed[:, :columns],
                [Term("animal", animal, None, rank, x), Term("herd", herd)],
                responses,
                **options,
            )
            for x in (Pedigree(*parents), matrix)
        ]
        with on_numpy():
            assert [isinstance(x.estimator.solver, Sparse) for x in models] == [True, False]
        return *models, values[:, :responses].copy()

    return make


def same(ours, theirs, tolerance=2e-5):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, tolerance, tolerance), ours, theirs)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "reml"},
        {"columns": 0},
        {"responses": 2, "method": "reml"},
        {"responses": 2, "rank": 1},
    ],
)
def test_fits_and_predictions_are_those_of_the_dense_matrix(small, options):
    ours, dense, values = small(**options)
    values[::9, 0] = np.nan
    stats = dense.reduce(values)
    fit, right = ours.fit(stats), dense.fit(stats)
    assert right.status == Status.BOUNDARY
    same(fit, right, 1e-4)
    assert fit.rank[1] or not fit.params.components["herd"].any()
    same(ours.loglik(right.params, stats), right.loglik, 1e-10)
    same(
        ours.expand(right.params, stats, False, True),
        dense.expand(right.params, stats, False, True),
        1e-3,
    )
    for method in Mixed.predict, Mixed.prediction_covariances:
        same(method(ours, right.params, values), method(dense, right.params, values), 1e-8)


def test_units_and_offsets_change_nothing(small):
    model, _, values = small(2, method="reml")
    units = np.array([1e-7, 1e6])
    fit, moved = (model.fit(model.reduce(x)) for x in (values, (values + 1e5) * units))
    scaled = {name: x / np.outer(units, units) for name, x in moved.params.components.items()}
    same(scaled, fit.params.components)


def test_batches_single_precision_and_bad_members(small):
    model, dense, values = small()
    batch = np.stack([values, values[::-1], 0 * values, values + np.inf]).astype(np.float32)
    with on_numpy():
        fits = vmap(lambda x: model.fit(model.reduce(x)))(batch)
    assert fits.loglik.dtype == np.float32
    same(fits.loglik[:2], np.array([dense.fit(dense.reduce(x)).loglik for x in batch[:2]]))
    assert (fits.status[2:] == Status.DEGENERATE).all()


def test_a_traced_call_takes_a_dense_solver(small):
    model, dense, values = small()
    stats = model.reduce(values)
    params = model.guess(stats)
    same(jax.jit(lambda x: model.loglik(x, stats))(params), dense.loglik(params, stats), 1e-10)


def test_each_factorisation_is_counted(small):
    model, _, values = small()
    counts = []
    with steps.counted_by(counts.append):
        model.fit(model.reduce(values))
    assert len(counts) > 3


def test_draws_by_descent_have_the_pedigrees_covariance(monkeypatch):
    monkeypatch.setattr(descent, "_MOST_DENSE", 0)
    parents, matrix = shuffled_pedigree(40)
    animal = np.arange(5, 30)
    model = Mixed(np.ones(25), [Term("animal", animal, relationship=Pedigree(*parents))])
    params = MixedParams(np.zeros((1, 1)), {"animal": np.eye(1) * 2, "residual": np.eye(1) / 2})
    draws = jax.vmap(lambda key: model.sample(key, params))(
        jax.random.split(jax.random.key(0), 40_000)
    )
    right = 2 * matrix[np.ix_(animal, animal)] + np.eye(25) / 2
    np.testing.assert_allclose(np.cov(draws[..., 0].T), right, atol=0.09)


def test_a_design_that_only_it_can_hold_says_so_when_traced():
    levels = np.arange(14_000)
    model = Mixed(np.ones(14_000), [Term("a", levels // 2), Term("b", (levels + 1) // 2)])
    stats = model.reduce(np.random.default_rng(0).normal(size=14_000))
    assert model.fit(stats).status in (Status.INTERIOR, Status.BOUNDARY)
    with pytest.raises(PatternError, match="only the sparse solver"):
        jax.jit(model.fit)(stats)


def test_too_much_fill_is_refused_with_its_memory(monkeypatch):
    monkeypatch.setattr(ordering, "MAX_PAIRS", 10**5)
    levels = np.random.default_rng(0).integers(0, 12_000, (2, 100_000))
    with pytest.raises(PatternError, match=r"one dense system.* GB"):
        Mixed(np.ones(100_000), [Term("a", levels[0]), Term("b", levels[1])])


def sites():
    """Fourteen small sites, of which one has its best error variance at zero."""
    rng = np.random.default_rng(4)
    site, variety = np.repeat(np.arange(14), 6), rng.integers(0, 20, 84)
    values = rng.normal(size=20)[variety] + rng.normal(size=84) * rng.uniform(0.2, 1.5, 14)[site]
    return site, variety, values


def test_a_sites_variance_reaches_zero():
    site, variety, values = sites()
    model = Mixed(np.ones(84), [Term("variety", variety)], residual=Residual("diag", site))
    fit = model.fit(model.reduce(values))
    best = np.concatenate([np.diag(fit.params.components[name]) for name in model.names])

    def loglik(variances):
        cov = variances[0] * (variety[:, None] == variety) + np.diag(variances[1:][site])
        return multivariate_normal(np.full(84, fit.params.coefficients[0, 0]), cov).logpdf(values)

    assert (fit.status, best.min()) == (Status.BOUNDARY, 0)
    assert fit.loglik == pytest.approx(loglik(best), abs=1e-6)
    for step in np.r_[np.eye(15), -np.eye(15)[best > 0]] * 1e-4:
        assert loglik(best + step) < loglik(best)


def test_a_site_that_is_fitted_exactly_is_degenerate():
    site, variety, values = sites()
    variety[:6], values[:6] = variety[0], values[0]
    model = Mixed(np.ones(84), [Term("variety", variety)], residual=Residual("diag", site))
    assert model.fit(model.reduce(values)).status == Status.DEGENERATE
