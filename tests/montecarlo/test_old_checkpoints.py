"""Checkpoints that 306dc01 wrote must still be recognised, however the models' fields change."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy

OBSERVED = np.arange(18).reshape(2, 9).T[..., None] // 3 != 3
LINE = np.vander([-1.0, 0, 1], 2, True)
TESTS = {
    "oneway": lambda: jv.OneWay(9, 3, 2).rank_test(),
    "multiway": lambda: jv.MultiWay({"a": 9, "b": 3}, "a", "b", method="reml").random_test("a"),
    "profile": lambda: jv.Profile((9, 3), 2).random_effect_test(),
    "growth": lambda: jv.GrowthCurve(np.ones((9, 1)), LINE, 1).random_terms_test(),
    "twoway": lambda: jv.TwoWay(2, 9, 2).row_test(),
    "relationship": lambda: jv.Relationship(3, 9).coefficient_test([[0.5]]),
    "incomplete": lambda: jv.Incomplete(jv.OneWay(9, 2), OBSERVED).rank_test(),
}


@pytest.mark.parametrize("name", TESTS)
def test_a_finished_study_is_read_back(name, tmp_path):
    def value(domain):
        return domain.constrain(np.linspace(0.1, 0.6, domain.size))[0].round(3)

    test, saved = TESTS[name](), Path(__file__).with_name("checkpoints-by-model") / f"{name}.json"
    with on_numpy():
        params = jax.tree.map(value, test.model.space())
    shutil.copy(saved, tmp_path / "checkpoint.json")
    laws = ("chi-square",) if name == "incomplete" else None
    options = {"draws": 2048, "laws": laws, "coverage": name == "profile", "checkpoint": tmp_path}
    table = jv.study(jax.random.key(1), lambda n: (test, params), {"n": [9]}, **options)
    count, total, *_ = json.loads(saved.read_text())["cells"]["0"]["sums"]
    assert table["value"][0] == total[0] / count[0]
