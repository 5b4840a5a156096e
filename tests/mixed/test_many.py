"""`Many` against `Mixed`. In `each` a fit that it fails is done again, which would hide a fault."""

import jax
import numpy as np
import pytest

from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.mixed import Mixed, MixedStats, Term
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.solvers.many import Many


@pytest.mark.parametrize(
    ("kind", "method"), [("lone", "reml"), ("crossed", "reml"), ("holes", "ml"), ("related", "ml")]
)
def test_fits_and_expansions_are_those_of_mixed(kind, method):
    rng, rows, count = np.random.default_rng(0), 37, 24
    terms = [Term("a", rng.integers(0, 4, rows)), Term("b", rng.integers(0, 11, rows))]
    terms.append(Term("c", rng.integers(0, 5, rows), rng.normal(size=rows)))
    values = rng.normal(size=(count, rows)) + rng.normal(size=(count, 11))[:, terms[1].levels] / 2
    if kind == "related":
        markers = rng.normal(size=(rows, 50))
        terms = [Term("a", np.arange(rows), relationship=markers @ markers.T)]
        values += rng.normal(size=(count, 50)) @ markers.T / 7
    seen = (rng.random((count, rows, 1)) > 0.2) * 1.0 if kind == "holes" else None
    stats = MixedStats(values[..., None] * (1 if seen is None else seen), seen)
    fixed, weights = np.c_[np.ones(rows), rng.normal(9, 2, (rows, 2))], rng.uniform(1, 3, rows)
    with on_numpy():
        model = Mixed(fixed, terms[1:2] if kind == "lone" else terms, 1, weights, method)
        many = Many.of(model)
        fit = vmap(model.fit)(stats)
        ours, theirs = (
            (vmap(x.fit)(stats), Maximum(x, stats, fit).expansion) for x in (many, model)
        )
        assert many.is_suited and many.is_accurate(fit).all() and set(fit.status) == {0, 1}
        if kind == "related":  # The coordinates are each one's own.
            ours, theirs = ((x, y.covariance) for x, y in (ours, theirs))
        for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-9)
