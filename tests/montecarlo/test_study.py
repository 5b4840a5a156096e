import itertools
import json
import os
import shutil
import time

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats as exact

import jvarcomp as jv
from tests.montecarlo.shared import (
    DFS,
    GROUPS,
    KEY,
    MODEL,
    TEST,
    VERSION_1,
    compilations,
    exact_power,
    params,
    small_study,
)

pytestmark = pytest.mark.xdist_group("montecarlo")


def test_a_study_finds_the_exact_values_and_errors():
    def design(effect, mean):
        return TEST, params(effect, mean=mean)

    draws = 40_000
    frame = pd.DataFrame(jv.study(KEY, design, {"effect": [0.5, 1e6], "mean": [3.0]}, draws=draws))
    assert list(frame)[:4] == ["effect", "mean", "quantity", "measure"]
    table = frame.set_index(["effect", "quantity", "measure"])
    # The large effect is never estimated as zero, so the estimates are mean squares.
    z, df = exact.norm.isf(0.025), DFS[1]
    variance, reach = exact.chi2(df, scale=1 / df), z * (2 / df) ** 0.5
    expected = {
        (1e6, "error_cov[0,0]", "bias"): 0,
        (1e6, "error_cov[0,0]", "rmse"): variance.std(),
        (1e6, "error_cov[0,0]", "coverage"): np.diff(variance.cdf(1 / (1 + reach * np.r_[1, -1]))),
        (1e6, "mean[0]", "bias"): 0,
        (1e6, "mean[0]", "coverage"): 1 - 2 * exact.t(DFS[0]).sf(z),
        (0.5, "mean[0]", "rmse"): (2.5 / 3 / GROUPS) ** 0.5,
        (0.5, "simulated", "rejection"): exact_power(0.5),
        (0.5, "fit", "boundary"): exact.f(*DFS).cdf(1 / 2.5),
    }
    for row, value in expected.items():
        assert abs(table.value[row] - value) < 4 * table.error[row], row
    spread = table.value[0.5, "mean[0]", "rmse"] / draws**0.5
    assert_allclose(table.error[0.5, "mean[0]", "bias"], spread, rtol=0.01)
    assert_allclose(table.error[0.5, "mean[0]", "rmse"], spread / 2**0.5, rtol=0.03)
    boundary = round(table.value[0.5, "fit", "boundary"] * draws)
    assert table.left_out[0.5, "effect_cov[0,0]", "coverage"] == boundary
    assert table.left_out[0.5, "mean[0]", "coverage"] == 0
    assert (frame.draws + frame.left_out == draws).all()
    row = table.loc[0.5, "simulated", "rejection"]
    assert_allclose([row.value, row.error], jv.power(KEY, TEST, params(mean=3.0), draws)[:2])


def test_cells_share_a_compilation_and_do_not_depend_on_the_grid(compiling):
    first = small_study()
    with compilations() as seen:
        second = small_study(effects=[2, 0.1, 0.5])
    assert not seen
    assert first["value"][-10:] == second["value"][-10:] != first["value"][:10]


def test_quantities_of_ones_own_at_any_batch_size_and_their_checkpoint(tmp_path):
    def study(factor, **options):
        def function(params):
            return {"error": factor * params.error_cov[0], "mean": params.mean[0]}

        return small_study(function=function, **options)

    table, plain = study(3, batch_size=77, checkpoint=tmp_path), small_study()
    assert table["quantity"][:4:2] == ["error[0]", "mean"]
    assert_allclose(table["value"][:2], 3 * np.array(plain["value"][4:6]), rtol=1e-10)
    assert study(3, checkpoint=tmp_path) == table
    with pytest.raises(ValueError, match="other function"):
        study(4, checkpoint=tmp_path)


def test_a_generator_draws_the_data_and_its_checkpoint_notices_a_change(tmp_path):
    def contaminated(share):
        def sample(key, params):
            wild = jax.random.bernoulli(jax.random.fold_in(key, 1), share, (GROUPS, 3, 1))
            return MODEL.sample(key, params) + 3.0 * wild

        return sample

    table = small_study(sample=contaminated(0.1), checkpoint=tmp_path)
    assert table["quantity"][0] == "mean[0]"
    assert abs(table["value"][0] - 0.3) < 4 * table["error"][0]
    assert small_study(design=lambda effect: (TEST, params(effect), contaminated(0.1))) == table
    assert small_study(sample=contaminated(0.1), checkpoint=tmp_path) == table
    refused(tmp_path, "other sample", sample=contaminated(0.1005))
    refused(tmp_path, "other sample")
    refused(shutil.copytree(VERSION_1, tmp_path / "copy"), "other sample", sample=contaminated(0.1))


def test_a_rename_is_tried_again_while_the_file_is_held_open(tmp_path, monkeypatch):
    def held(*paths, replace=os.replace):
        if next(refusals, False):
            raise PermissionError("in use")
        replace(*paths)

    refusals = iter([True, True])
    monkeypatch.setattr(os, "replace", held)
    table = small_study(checkpoint=tmp_path)
    assert small_study(checkpoint=tmp_path) == table
    refusals = itertools.repeat(True)
    monkeypatch.setattr(time, "sleep", lambda _: None)
    with pytest.raises(PermissionError):
        small_study(checkpoint=tmp_path / "other")


def test_a_version_1_checkpoint_resumes(tmp_path):
    """Its first cell is finished, and its second is part done."""
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    cells = json.loads((folder / "checkpoint.json").read_text())["cells"]
    assert 0 < cells["1"]["done"] < cells["0"]["done"] == 20_000
    resumed, fresh = small_study(checkpoint=folder), small_study()
    assert resumed["value"][0] == cells["0"]["sums"][1][0] / 20_000
    assert resumed["draws"] == fresh["draws"]
    gaps = abs(np.subtract(resumed["value"], fresh["value"]))
    assert (gaps <= 5 * np.array(fresh["error"])).all()


def refused(folder, message, **options):
    before = {x: x.read_bytes() for x in folder.iterdir()}
    with pytest.raises(ValueError, match=message):
        small_study(checkpoint=folder, **options)
    assert {x: x.read_bytes() for x in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"key": jax.random.key(6)}, "key"),
        ({"draws": 20_001}, "draws"),
        ({"level": 0.1}, "level"),
        ({"effects": [0.0, 0.6]}, "grid"),
        ({"coverage": True}, "measures"),
        ({"laws": ("chi-square",)}, "measures"),
        ({"design": lambda effect: (TEST, params(effect, 1 + 1e-12))}, "params"),
        ({"design": lambda effect: (MODEL.as_ml().rank_test(), params(effect))}, "designs"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_untouched(tmp_path, options, what):
    refused(shutil.copytree(VERSION_1, tmp_path / "copy"), f"with other {what}", **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: b"", "damaged"),
        (lambda text: b"[1]", "damaged"),
        (lambda text: b"\xff" + text, "damaged"),
        (lambda text: text.replace(b"20000.0", b"20001.0", 1), "damaged"),
        (lambda text: text.replace(b'"format": 1', b'"format": 2'), "has format 2"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path, spoil, message):
    (tmp_path / "checkpoint.json").write_bytes(spoil((VERSION_1 / "checkpoint.json").read_bytes()))
    refused(tmp_path, message)


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space")

    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        small_study(checkpoint=folder)
    assert (folder / "checkpoint.json").read_text() == (VERSION_1 / "checkpoint.json").read_text()


def test_bad_arguments():
    calls = {
        "one or more values": lambda: small_study(effects=0.5),
        "its own column": lambda: jv.study(KEY, None, {"value": [1]}),
        "map names to values": lambda: jv.study(KEY, None, [1, 2]),
        "must return a model or a test": lambda: small_study(design=lambda effect: MODEL),
        "only a test has laws": lambda: small_study(design=lambda effect: (MODEL, params())),
        "no law 'best'": lambda: small_study(laws=("best",)),
        "needs a folder": lambda: small_study(checkpoint=__file__),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
