"""Inside `on_numpy()` the same replicates run with nothing compiled."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy, xp
from jvarcomp.core.contract import Simulated
from jvarcomp.montecarlo import routes
from jvarcomp.montecarlo.null import sequential_pvalue
from jvarcomp.montecarlo.uncompiled import Uncompiled
from jvarcomp.sampling import keys
from tests.montecarlo.shared import KEY, MODEL, compilations

pytestmark = pytest.mark.xdist_group("montecarlo")


def squares(key):
    return xp.sum(keys.normal(key, (3,), np.float64) ** 2)


class ChiSquareTest(jv.HypothesisTest):
    def statistic(self, stats):
        return xp.asarray(stats)

    def laws(self):
        return {"simulated": Simulated(Partial(squares))}


def results(key):
    test = ChiSquareTest(MODEL)
    null = jv.null_distribution(key, test, 20_001)
    return (
        null.statistics,
        null.sf(np.array([1.0, 6.0])),
        null.quantile(0.9),
        jv.null_distribution(key, test, 20_001, stream=True).quantile(0.9),
        jv.pvalue(test, 6.0, key=key, draws=20_001),
        sequential_pvalue(test, 6.0, key, lambda tail, error: error < 0.05 * tail),
    )


def test_both_routes_give_the_same_numbers_and_large_work_is_compiled(monkeypatch):
    expected = results(KEY)
    with on_numpy(), compilations() as seen:
        small = results(keys.key(5))
        assert not seen
        monkeypatch.setattr(routes, "COMPILE_SECONDS", -np.inf)
        monkeypatch.setattr(Uncompiled, "chunks", None)
        large = results(keys.key(5))
    for found in (small, large):
        assert not any(isinstance(x, jax.Array) for x in jax.tree.leaves(found))
        jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9), found, expected)
