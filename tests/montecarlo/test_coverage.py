"""A mean has a Wald interval when a variance is estimated at zero."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jvarcomp as jv
from jvarcomp.montecarlo import checkpoint
from tests.montecarlo.shared import DFS, GROUPS, KEY, MODEL, REPLICATES, compilations, params

pytestmark = pytest.mark.xdist_group("montecarlo")

DRAWS = 2000


def quantities(params):
    mean, effect = params.mean[0], params.effect_cov[0, 0]
    return {"mean": 3 * mean, "mixture": mean + effect**2, "variance": effect}


def coverages(**options):
    point = MODEL, params(0.02)
    table = jv.study(KEY, lambda n: point, {"n": [0, 1]}, quantities, DRAWS, **options)
    return pd.DataFrame(table).query("measure == 'coverage'").set_index(["n", "quantity"])


def test_boundary_fits_count_for_a_mean_and_for_nothing_else():
    fits = jv.simulate(jax.random.split(KEY)[0], MODEL, params(0.02), MODEL.fit, DRAWS)
    mean, effect, error = (np.ravel(x) for x in fits.params)
    reach = norm.isf(0.025) * np.sqrt((effect + error / REPLICATES) / GROUPS)
    table = coverages().loc[0]
    assert_allclose(table.value["mean"], np.mean(abs(mean) <= reach))
    assert list(table.left_out) == [0, *[np.sum(effect == 0)] * 2]
    assert np.mean(effect == 0) > 0.4


def test_a_checkpoint_that_left_them_out_finishes_in_the_same_way(tmp_path):
    fresh = coverages(checkpoint=tmp_path)
    path = tmp_path / "checkpoint.json"
    content = json.loads(path.read_text())

    def resumed(first):
        kept = {"format": 1, "study": content["study"], "cells": {"0": first}}
        path.write_text(json.dumps(kept | {"sha256": checkpoint._digest(kept)}))
        return coverages(checkpoint=tmp_path).loc[1].left_out

    first = content["cells"]["0"]
    assert resumed(first)["mean"] == 0
    as_released = {"done": first["done"], "sums": first["sums"]}
    assert set(resumed(as_released)) == {fresh.left_out[1, "variance"]}


def test_a_mixed_models_coefficients_with_nothing_compiled():
    """The same data, and so the same intervals, as the one-way model's."""
    levels = np.repeat(np.arange(GROUPS), REPLICATES)
    model = jv.Mixed(np.ones((len(levels), 1)), [jv.Term("group", levels)], method="reml")
    truth = jv.MixedParams([[0.0]], {"group": [[0.02]], "residual": [[1.0]]})
    with compilations() as seen:
        table = jv.study(KEY, lambda: (model, truth), {}, draws=300)
    assert not seen
    fits = jv.simulate(jax.random.split(KEY)[0], model, truth, model.fit, 300).params
    mean, effect, error = (np.ravel(x) for x in jax.tree.leaves(fits))
    z, inside = norm.isf(0.025), effect > 0
    table = pd.DataFrame(table).query("measure == 'coverage'")
    covers = abs(mean) <= z * np.sqrt((effect + error / REPLICATES) / GROUPS)
    error_covers = abs(error - 1) <= z * error * np.sqrt(2 / DFS[1])
    assert_allclose(table.value.iloc[[0, 2]], [covers.mean(), error_covers[inside].mean()])
    assert list(table.left_out) == [0, *[np.sum(~inside)] * 2]
