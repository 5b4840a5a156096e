"""The search reaches the highest of several maxima."""

from pathlib import Path

import numpy as np
import pytest

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy


def doses(seed, uncorrelated):
    """Subjects whose lines are the steeper, the narrower their range."""
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(14), 5)
    shares = rng.uniform(0.15, 1, 70)
    lines = np.c_[np.ones(70), rng.lognormal(1.8, 1.1, 14)[level] * shares]
    data = rng.normal(size=14)[level] + 2 * rng.lognormal(0, 0.7, 14)[level] * shares
    terms = [jv.Term("line", level, lines)]
    if uncorrelated:
        terms = [jv.Term("one", level), jv.Term("slope", level, lines[:, 1])]
    return jv.Mixed(lines, terms, method="reml"), data + rng.normal(size=70)


@pytest.mark.parametrize(("seed", "uncorrelated"), [(38, False), (40, False)])
def test_a_start_from_large_terms_finds_the_higher_maximum(seed, uncorrelated):
    (model, data), rng = doses(seed, uncorrelated), np.random.default_rng(0)
    with on_numpy():
        estimator, statistics = model.prepare(model.reduce(data))
        best = estimator.fit(statistics).loglik
        assert estimator.replace(uneven=False).fit(statistics).loglik < best - 0.01
        for _ in range(5):
            start = [np.diag(10 ** rng.uniform(-2, 2, x.slopes)) for x in model.terms]
            assert estimator.fit(statistics, [*start, np.eye(1)]).loglik < best + 1e-6


def test_one_steep_subject_gives_the_maximum_of_lme4():
    table = Path(__file__).parents[1] / "data/tables/local_maximum.csv"
    result = jv.analyze.mixed(table, "y ~ x + (x | id)")
    assert result.loglik == pytest.approx(-194.1896, abs=1e-4)
    assert result.fixed.estimate[1] == pytest.approx(0.421, abs=1e-3)


def test_an_ordinary_design_has_no_further_start():
    time = np.tile(np.arange(5.0), 9)[:-2]
    lines = np.c_[np.ones(43), time]
    assert not jv.Mixed(lines, [jv.Term("subject", np.arange(43) // 5, lines)]).estimator.uneven


def test_ranges_that_differ_fifteenfold_are_uneven():
    level = np.repeat(np.arange(8), 5)
    dose = np.array([5, 3, 1.5, 9, 2, 22.5, 6, 3])[level] * np.tile([0.2, 0.4, 0.6, 0.8, 1], 8)
    lines = np.c_[np.ones(40), dose]
    assert jv.Mixed(lines, [jv.Term("subject", level, lines)]).estimator.uneven
