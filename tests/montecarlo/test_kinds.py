"""A wrong kind of argument gets a message."""

import jax
import numpy as np
import pytest

import jvarcomp as jv
from tests.cases import all_cases
from tests.montecarlo.shared import KEY, MODEL, TEST, design, params, with_ratio

STATS = with_ratio(2)
CALLS = {
    "power": lambda key=KEY, test=TEST: jv.power(key, test, params(), 9),
    "calibrate": lambda key=KEY, test=TEST: jv.calibrate(key, test, 9),
    "null_distribution": lambda key=KEY, test=TEST: jv.null_distribution(key, test, 9),
    "pvalue": lambda key=KEY, test=TEST: jv.pvalue(test, STATS, key=key),
    "sample_size": lambda key=KEY, test=TEST: jv.sample_size(key, lambda n: test, params()),
    "simulate": lambda key=KEY, model=MODEL, function=MODEL.fit: jv.simulate(
        key, model, params(), function
    ),
    "bootstrap": lambda key=KEY, model=MODEL, function=None: jv.bootstrap(
        key, model, STATS, function
    ),
    "study": lambda key=KEY, function=None: jv.study(key, design, {"effect": [1]}, function),
}
WRONG = {
    "key": ([0, np.int64(1), np.random.default_rng(0), TEST], r"jax\.random\.key\(0\)"),
    "test": ([MODEL, MODEL.rank_test, "rank", None], "expected a test"),
    "model": ([TEST, jv.OneWay, None], "expected a model"),
    "function": ([1000], "must be a function"),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_simulations(name):
    for argument in CALLS[name].__code__.co_varnames:
        values, message = WRONG[argument]
        for value in values:
            with pytest.raises(TypeError, match=message):
                CALLS[name](**{argument: value})


def test_a_model_in_a_tests_place_is_told_its_tests():
    with pytest.raises(TypeError, match=r"rank_test\(\)"):
        jv.power(KEY, MODEL, params())


def test_a_seed_in_the_place_of_a_models_key():
    for case in {type(x.model): x for x in all_cases()}.values():
        for draw in (case.model.sample, case.model.sample_stats):
            with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
                jax.eval_shape(lambda: draw(0, case.params))  # noqa: B023
