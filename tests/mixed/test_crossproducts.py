"""Cross-products against the elimination, in batches.

In `each` a fit that they fail is done again, which would hide a fault.
"""

import jax
import numpy as np
import pytest

from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.core.contract import Status
from jvarcomp.mixed import Mixed, MixedStats, Term
from jvarcomp.mixed.solvers.crossproducts import CrossProducts, likelihood

ROWS, COUNT = 37, 24


def study(kind, method):
    rng = np.random.default_rng(0)
    terms = [Term("a", rng.integers(0, 4, ROWS)), Term("b", rng.integers(0, 11, ROWS))]
    terms.append(Term("c", rng.integers(0, 5, ROWS), rng.normal(size=ROWS)))
    values = rng.normal(size=(COUNT, ROWS)) + rng.normal(size=(COUNT, 11))[:, terms[1].levels] / 2
    if kind == "related":
        markers = rng.normal(size=(11, 50))
        terms[1] = terms[1].replace(relationship=markers @ markers.T)
    seen = None
    if kind == "weights":
        seen = (rng.random((COUNT, ROWS, 1)) > 0.2) * rng.uniform(10, 90, (COUNT, ROWS, 1))
    fixed, weights = np.c_[np.ones(ROWS), rng.normal(9, 2, (ROWS, 2))], rng.uniform(1, 3, ROWS)
    model = Mixed(fixed, terms[1:2] if kind == "lone" else terms, 1, weights, method)
    return model, MixedStats(values[..., None], seen)


def fit_and_expand(model, stats, many):
    def one(stats):
        estimator, statistics = model.prepare(stats, many)
        assert isinstance(estimator.solver, CrossProducts) == many
        fit = estimator.fit(statistics)
        return fit, estimator.expand(fit.params[1], statistics, inflation=True)

    with on_numpy():
        return vmap(one)(stats)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("lone", "reml"), ("lone", "ml"), ("crossed", "reml"), ("weights", "ml"), ("related", "reml")],
)
def test_fits_and_expansions_are_those_of_the_other_solvers(kind, method, monkeypatch):
    monkeypatch.setattr(likelihood, "CACHED", 2000)
    model, stats = study(kind, method)
    ours, theirs = (fit_and_expand(model, stats, many) for many in (True, False))
    assert set(ours[0].status) == {Status.INTERIOR, Status.BOUNDARY}
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-8 * np.abs(y).max())


def test_a_fit_that_would_lose_digits_is_not_valid():
    model, stats = study("crossed", "reml")
    stats.values[0, :, 0] += 1e4 * np.sin(model.terms[0].levels)
    status = fit_and_expand(model, stats, True)[0].status
    assert status[0] == Status.DEGENERATE and Status.DEGENERATE not in status[1:]
