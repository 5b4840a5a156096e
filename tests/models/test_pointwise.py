"""Likelihoods as a Bayesian model needs them: by unit, and on designs too small to fit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jvarcomp as jv
from jvarcomp.backend.arrays import on_numpy
from jvarcomp.sampling import keys
from tests.cases import covariance, growth, multiway, oneway, profile, relationship, twoway

TREND = np.vander([0.0, 1, 2, 4, 7], 2, increasing=True)
BLOCKS = {"treatments": [0, 1, 2, 3, 0, 2, 1, 3, 0], "blocks": [0, 0, 0, 1, 1, 2, 2, 2, 2]}


def one_way(model):
    return oneway.case("", model, covariance(2, model.responses))


def of(module, model):
    return module.case("", model)


# A case, how many units it has, and where the second of them lies in the data.
UNITS = {
    "oneway": (one_way(jv.OneWay(7, 4, 3)), 7, np.s_[1]),
    "profile": (of(profile, jv.Profile((4, 3), 5, 2)), 7, np.s_[1]),
    "unstructured": (of(profile, jv.Profile((4, 3), 3, 2, errors="unstructured")), 7, np.s_[1]),
    "growth": (of(growth, jv.GrowthCurve(np.ones(6), TREND, 2, np.arange(6.0))), 6, np.s_[1]),
    "twoway": (of(twoway, jv.TwoWay(3, (2, 4, 3), 4)), 9, np.s_[1]),
    "relationship": (of(relationship, jv.Relationship(5, 3, 2)), 15, np.s_[1]),
    "blocks": (of(relationship, jv.Relationship(4, **BLOCKS)), 3, np.s_[3:5]),
    "direct": (of(relationship, jv.Relationship(4, analysis="direct", **BLOCKS)), 3, np.s_[3:5]),
    "nested": (
        of(multiway, jv.MultiWay({"b": 3, "a": 5, "r": 4}, "a + a:b", "b", responses=2)),
        5,
        np.s_[:, 1],
    ),
}


@pytest.mark.parametrize("name", UNITS)
def test_each_term_is_its_own_unit_s_part_of_the_dense_density(name):
    (_, model, params, dense, _), count, second = UNITS[name]
    with on_numpy():
        data = model.sample(keys.key(0), params)
        moved = data.copy()
        moved[second] += np.random.default_rng(0).normal(size=data[second].shape)
        terms, after = (model.pointwise_loglik(params, x) for x in (data, moved))
    change = dense(params, moved) - dense(params, data)
    assert_allclose(terms.sum(), dense(params, data), rtol=1e-11)
    assert_allclose(after - terms, change * np.eye(count)[1], atol=1e-10)
    assert_allclose(jax.vmap(model.pointwise_loglik, (None, 0))(params, data[None])[0], terms)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (one_way(jv.OneWay(7, 4, method="reml")), "as_ml"),
        (of(multiway, jv.MultiWay({"a": 4, "b": 3}, "a + b")), "crossed"),
        (of(relationship, jv.Relationship(4, point_cov=np.eye(4) + 1, error_df=3)), "correlated"),
    ],
)
def test_no_independent_units_no_terms(case, message):
    with on_numpy(), pytest.raises(ValueError, match=message):
        case.model.pointwise_loglik(case.params, case.model.sample(keys.key(0), case.params))


SMALL = {
    "one group": (one_way(jv.OneWay(1, 4, 2)), "at least 2 for a fit"),
    "five responses": (one_way(jv.OneWay(3, 2, 5)), "5 error degrees"),
    "one replicate": (one_way(jv.OneWay(4, 1, 3, rank=3)), "3 error degrees"),
    "one level": (of(multiway, jv.MultiWay({"a": 1, "r": 4}, "a")), "only one level"),
    "multiway": (of(multiway, jv.MultiWay({"a": 3, "r": 2}, "a", responses=5)), "has 3"),
    "profile": (of(profile, jv.Profile((1,), 3, 2)), "2 subjects"),
    "unstructured": (of(profile, jv.Profile((2, 1), 4, errors="unstructured")), "6 subjects"),
    "growth": (of(growth, jv.GrowthCurve(np.ones(1), TREND, 2)), "2 subjects"),
    "twoway": (of(twoway, jv.TwoWay(2, 1, 4)), "4 more subjects"),
    "relationship": (of(relationship, jv.Relationship(5, 1, 3)), "replicate the points"),
}


@pytest.mark.parametrize("name", SMALL)
def test_a_design_too_small_to_fit_has_a_likelihood(name):
    (_, model, params, dense, _), message = SMALL[name]
    with on_numpy():
        data = model.sample(keys.key(0), params)
        stats = model.reduce(data)
        assert np.isfinite(model.loglik(params, model.sample_stats(keys.key(1), params)))
        assert_allclose(model.pointwise_loglik(params, data).sum(), dense(params, data))
    assert_allclose(model.loglik(params, stats), dense(params, data), rtol=1e-11)
    with pytest.raises(ValueError, match=message):
        model.fit(stats)
    with pytest.raises(ValueError, match=message):
        jv.simulate(jax.random.key(0), model, params, model.fit, 10)


def test_another_option_can_make_a_design_large_enough():
    model = jv.OneWay(3, 2, 5)
    with pytest.raises(ValueError, match="spherical"):
        model.rank_test()
    assert model.replace(errors="spherical").rank_test().null.rank == 0
