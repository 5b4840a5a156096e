"""The tests of a mixed model, against RLRsim and dense least squares, alone and in a batch."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jvarcomp.analyze import mixed
from jvarcomp.backend.arrays import on_numpy, vmap
from jvarcomp.mixed import Mixed, MixedStats, Term
from jvarcomp.mixed.inference.fixed_effects import FixedEffects
from jvarcomp.mixed.inference.maximum import Maximum
from jvarcomp.mixed.inference.random_terms import TermTests

DATA = Path(__file__).parents[1] / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")


def test_the_spectrum_agrees_with_rlrsim():
    result = mixed(TRIAL, "z ~ x + (1 | h)")
    maximum = Maximum(result.model, result.stats, result.fit)
    found = TermTests(result.model, draws=100_000).ratio(maximum, "h")
    statistic, pvalue = json.loads((DATA / "lmertest.json").read_text())["spectrum"]
    assert found.statistic == pytest.approx(statistic, rel=1e-5)
    assert found.pvalue == pytest.approx(pvalue, abs=4 * np.sqrt(pvalue / 1e5))


def test_walds_ratio_is_that_of_weighted_least_squares():
    def fitted(*columns):
        roots = np.sqrt(TRIAL.w.to_numpy())
        design, y = np.column_stack(columns) * roots[:, None], TRIAL.y * roots
        return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2), np.linalg.matrix_rank(
            design
        )

    g, h = (pd.get_dummies(TRIAL[x]).to_numpy(float) for x in "gh")
    t = TRIAL.t.to_numpy()[:, None]
    (less, fewer), (error, rank) = fitted(t, g, h), fitted(t, g, h, g * t)
    df = rank - fewer, len(TRIAL) - rank
    tests = mixed(TRIAL, "y ~ t + (t | g) + (1 | h)", weights="w").tests.set_index("term")
    expected = stats.f.sf((less - error) / error * df[1] / df[0], *df)
    assert tests.pvalue["t | g"] == pytest.approx(expected, rel=1e-8)


def lost_plot(replicates, spread):
    """Three blocks that do not differ, whose whole plots differ by this spread."""
    rng, plot = np.random.default_rng(0), np.repeat(np.arange(9), 3)[1:]
    fixed = np.c_[np.eye(3)[plot % 3], rng.normal(size=len(plot))]
    model = Mixed(fixed, (Term("block", plot // 3), Term("plot", plot)), method="reml")
    values = spread * rng.normal(size=(replicates, 9))[:, plot] + rng.normal(size=(replicates, 26))
    data = MixedStats(values[..., None], None)
    with on_numpy():
        return Maximum(model, data, vmap(model.fit)(data))


def test_a_large_inner_term_leaves_the_outer_one_its_size():
    """With the residuals' degrees of freedom, the spectrum would reject 8% of the time."""
    maximum = lost_plot(1500, 3)
    assert 0.03 < np.mean(TermTests(maximum.model).best(maximum, "block").pvalue <= 0.05) < 0.065


def test_a_batch_gets_each_fits_own_answers():
    def answers(maximum):
        effects, tests = FixedEffects(maximum), TermTests(maximum.model, draws=2000)
        t, f = effects.t_tests(np.eye(4)), effects.f_test(np.eye(4)[:2] - np.eye(4)[2])
        random = [tests.best(maximum, term).pvalue for term in ("block", "plot")]
        return t.law, [t.error, t.df, t.upper, f.pvalue, *random]

    batch = lost_plot(5, 0.4)
    methods, numbers = answers(batch)
    assert set(methods.ravel()) == {"satterthwaite", "kenward-roger"}
    for index in range(5):
        data, fit = jax.tree.map(lambda x, index=index: x[index], (batch.stats, batch.fit))
        method, own = answers(Maximum(batch.model, data, fit))
        assert method.tolist() == methods[index].tolist()
        assert_allclose(np.hstack(own), np.hstack([x[index] for x in numbers]), rtol=1e-7)
