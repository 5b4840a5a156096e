"""Studies, power and the bootstrap need only the contract, so every model has them."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.core.checks import Refusal
from jvarcomp.inference import coordinates
from jvarcomp.sampling import keys
from tests.montecarlo.shared import KEY, compilations

pytestmark = pytest.mark.xdist_group("montecarlo-models")

SIZE, DRAWS = 16, 1000


def growth(size):
    between = np.ones((size, 1))
    return jv.GrowthCurve(between, np.vander([-1.0, 0, 1], 2, True), 1).random_terms_test(form="F")


def incomplete(size):
    observed = np.ones((size, 2, 1), bool)
    observed[:3, 1] = False
    return jv.Incomplete(jv.OneWay(size, 2), observed).rank_test()


TESTS = {
    "oneway": lambda size: jv.OneWay(size, size // 8).rank_test(),
    "multiway": lambda size: jv.MultiWay({"a": size, "b": 2}, "a", "b").random_test("a"),
    "profile": lambda size: jv.Profile((size, 3), 2).random_effect_test("F"),
    "growth": growth,
    "twoway": lambda size: jv.TwoWay(2, size, 2).row_test(),
    "relationship": lambda size: jv.Relationship(3, size).coefficient_test([[0.5]]),
    "incomplete": incomplete,
}


@pytest.mark.parametrize("name", TESTS)
def test_a_study_agrees_with_power_and_with_the_bootstrap(name, tmp_path):
    test = TESTS[name](SIZE)
    model = test.model
    stats = test.null.sample_stats(KEY, test.null_params())
    params = model.fit(stats).params
    law = list(test.laws())[-1]  # The last is never a bootstrap, which is slow to compile.

    def study():
        options = {"draws": DRAWS, "laws": (law,), "coverage": False, "checkpoint": tmp_path}
        return jv.study(KEY, lambda size: (TESTS[name](size), params), {"size": [SIZE]}, **options)

    table = study()
    assert study() == table
    assert not any(table["left_out"])

    def column(measure):
        return np.array(table["value"])[np.array(table["measure"]) == measure]

    assert_allclose(column("rejection"), jv.power(KEY, test, params, DRAWS, law=law).rate)
    # A study draws its data from the first half of its key.
    result = jv.bootstrap(
        jax.random.split(KEY)[0], model, stats, lambda x: coordinates.free(model, x.params), DRAWS
    )
    assert_allclose(column("bias"), result.bias, atol=1e-7)
    assert_allclose(column("boundary"), np.mean(result.status == jv.Status.BOUNDARY))
    assert (column("rmse") > 0).all()


@pytest.mark.parametrize("name", [x for x in TESTS if x != "incomplete"])
def test_another_size_compiles_nothing(name, compiling):
    def everything(size):
        test = TESTS[name](size)
        model, truth = test.model, test.null_params()
        stats = test.null.sample_stats(KEY, truth)
        params, law = model.fit(stats).params, list(test.laws())[-1]

        def free(fit):
            return coordinates.free(model, fit.params)

        options = {"draws": DRAWS, "laws": (law,), "coverage": False}
        jv.study(KEY, lambda size: (test, params), {"size": [size]}, **options)
        jv.bootstrap(KEY, model, stats, free, DRAWS)
        jv.power(KEY, test, params, DRAWS)
        jv.calibrate(KEY, test, DRAWS)
        jv.pvalue(test, stats, key=KEY, draws=DRAWS)
        jv.null_distribution(KEY, test, DRAWS)
        with contextlib.suppress(Refusal):  # Whether it reaches the power does not matter.
            jv.sample_size(KEY, TESTS[name], params, draws=DRAWS, largest=size)
        return test, params, jv.simulate(KEY, model, params, test.statistic, DRAWS)

    everything(SIZE)
    with compilations() as seen:
        test, params, values = everything(41)
    assert not seen
    # The shared code must have read the new sizes.
    with on_numpy():
        words = keys.key_words(KEY)
        each = [keys.replicate_key(words, np.array([0, i], np.uint32)) for i in range(5)]
        expected = [test.statistic(test.model.sample_stats(key, params)) for key in each]
    assert_allclose(values[:5], expected, rtol=1e-8, atol=1e-10)
