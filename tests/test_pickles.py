"""Models, tests, fits and results reach another process, whatever they have cached."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.sampling import keys
from tests import test_released, test_released_mixed
from tests.cases import all_cases


def restored(value):
    return pickle.loads(pickle.dumps(value))


def assert_equal_trees(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(assert_array_equal, first, second)


MODELS = {case.name: (case.model, case.params) for case in all_cases()}
for name, build in test_released_mixed.MODELS.items():
    MODELS[name] = build(), test_released_mixed.truth(build())


@pytest.mark.parametrize("name", MODELS)
def test_a_used_model_with_its_statistics_and_fit(name):
    model, params = MODELS[name]
    with on_numpy():
        stats = model.sample_stats(keys.key(0), params)
        fit = model.fit(stats)
        other, other_stats, other_fit = restored((model, stats, fit))
        assert other == model
        assert_equal_trees(other_fit, fit)
        assert_allclose(other.fit(other_stats).loglik, fit.loglik, rtol=1e-12)


@pytest.mark.parametrize("name", test_released.MODELS)
def test_a_used_test_with_its_laws(name):
    model, params, test = test_released.MODELS[name]()
    with on_numpy():
        stats = model.sample_stats(keys.key(0), params)
        statistic = test.statistic(stats)
        other, laws = restored((test, test.laws()))
        assert_allclose(other.statistic(stats), statistic, rtol=1e-12)
    assert list(laws) == list(other.laws())


ANALYSES = test_released_mixed.REPORTS | {
    "each": lambda: jv.analyze.each(test_released_mixed.records(), "~ day + (1 | id)", ["y", "z"]),
    "oneway": lambda: jv.analyze.oneway("rootstock", ["girth4", "ext4"], "rootstock", draws=0),
    "incomplete": lambda: jv.analyze.oneway(test_released_mixed.records(), "y", "id", draws=0),
    "multiway": lambda: jv.analyze.multiway("penicillin", "diameter", ["plate", "sample"], draws=0),
    "profile": lambda: jv.analyze.profile("dental", "distance", "child", "age", "sex", draws=0),
    "growth": lambda: jv.analyze.growth("dental", "distance", "child", "age", group="sex", draws=0),
    "twoway": lambda: jv.analyze.twoway("citrate", "citrate", "patient", "level", "hour"),
    "relationship": lambda: jv.analyze.relationship(
        "rootstock", ["ext4", "girth4"], "rootstock", draws=0
    ),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_result(name):
    result = ANALYSES[name]()
    other = restored(result)
    assert (repr(other), other.to_json()) == (repr(result), result.to_json())
    if name == "slopes":
        assert other.means("sex").equals(result.means("sex"))
        assert_allclose(other.predict(), result.predict())


def test_the_results_of_the_engine():
    model, params, test = test_released.oneway()
    with on_numpy():
        key = keys.key(0)
        stats = model.sample_stats(key, params)
        results = [
            jv.pvalue(test, stats, law="limit"),
            jv.null_distribution(key, test, 100),
            jv.power(key, test, params, 100),
            jv.calibrate(key, test, 100),
            jv.bootstrap(key, model, stats, lambda fit: fit.loglik, 10),
            jv.information(model, params),
        ]
    assert repr(restored(results)) == repr(results)


def test_an_error_keeps_its_details():
    error = restored(jv.PatternError("too large", "size", terms=("site",)))
    assert (str(error), error.kind, error.terms) == ("too large", "size", ("site",))


def test_another_process_fits_a_pickled_model():
    model, params, _ = test_released.incomplete()
    with on_numpy():
        stats = model.sample_stats(keys.key(0), params)
    script = (
        "import jax, pickle, sys; jax.config.update('jax_enable_x64', True); "
        "model, stats = pickle.load(sys.stdin.buffer); print(model.fit(stats).loglik)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps((model, stats))
    )
    assert np.isclose(float(printed), model.fit(stats).loglik)
