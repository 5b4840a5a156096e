"""The multi-way model against reference values, dense matrices and brute force."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jvarcomp as jv
from tests.cases import attempt
from tests.cases.multiway import dense_cov, dense_design, dense_loglik, sharing, truth

VALUES = json.loads((Path(__file__).parents[1] / "data/values.json").read_text())
CASES = {case["name"]: case for case in VALUES["multiway"]["cases"]}
LME4 = [name for name, case in CASES.items() if "lme4" in case["route"] and "fits" in case]


def spell(mask):
    return ":".join(name for name, bit in zip("ABC", mask, strict=False) if bit == "1") or "1"


@functools.cache
def reference(name, method):
    case = CASES[name]
    masks = case["random_terms"]
    masks = list(masks.values() if isinstance(masks, dict) else masks)
    data = np.reshape(case["y"], (*case["shape"], -1)).astype(float)
    model = jv.MultiWay(
        dict(zip("ABC", case["shape"], strict=False)),
        [spell(mask) for mask in masks if "0" in mask],
        [spell(mask) for mask in case["fixed_terms"]],
        responses=data.shape[-1],
        method=method,
    )
    stats = model.reduce(data)
    return model, data, stats, jax.device_get(model.fit(stats))


def assert_variances(fit, expected):
    found = [fit.params.components[x.replace("Residual", "residual")].item() for x in expected]
    wanted = np.array(list(expected.values()))
    assert_allclose(found, wanted, atol=1e-6 * wanted.max())
    assert np.array_equal(np.equal(found, 0), wanted == 0)
    assert fit.status == (jv.Status.INTERIOR if wanted.all() else jv.Status.BOUNDARY)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", LME4)
def test_fits_match_lme4(name, method):
    model, _, _, fit = reference(name, method)
    expected = CASES[name]["fits"][method.upper()]
    assert_variances(fit, expected["variances"])
    assert_allclose(fit.loglik, expected["loglik"], rtol=1e-10)
    if "var_intercept" in expected:
        cov = dense_cov(model, fit.params.components)
        assert_allclose(1 / np.linalg.inv(cov).sum(), expected["var_intercept"], rtol=2e-6)


@pytest.mark.parametrize("name", LME4)
def test_predictions_match_lme4(name):
    model, data, _, fit = reference(name, "reml")
    expected = CASES[name]["fits"]["REML"]
    effects = jax.device_get(model.predict(fit.params, data))
    spreads = model.prediction_cov(fit.params, known_mean=True)
    for term, values in expected["blup"].items():
        assert_allclose(effects[term].ravel(), values, atol=5e-6)
        assert_allclose(spreads[term], expected["condvar"][term], rtol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_two_responses_reach_a_reduced_rank(method):
    model, _, _, fit = reference("bivariate_crossed", method)
    expected = CASES["bivariate_crossed"]["fits"][method.upper()]
    assert_allclose([fit.params.components[x] for x in model.terms], expected["Lambda"], atol=2e-6)
    assert_allclose(fit.loglik, expected["loglik"], rtol=1e-10)
    assert (list(fit.rank), fit.status) == ([2, 1, 2], jv.Status.BOUNDARY)
    assert abs(np.linalg.det(fit.params.components["B"])) < 1e-16


def test_the_better_of_two_maxima_is_found():
    model, data, _, fit = reference("two_reml_maxima", "reml")
    best, other = (CASES["two_reml_maxima"][x] for x in ("best_maximum", "other_local_maximum"))
    assert_variances(fit, best["variances"])
    assert_allclose(fit.loglik, best["loglik"], rtol=1e-10)
    worse = {x.replace("Res", "res"): np.array([[v]]) for x, v in other["variances"].items()}
    assert_allclose(
        dense_loglik(model, fit.params._replace(components=worse), data), other["loglik"]
    )


def test_the_search_is_not_beaten_on_small_hard_layouts():
    """The oracle is the multiplicative update from 30 random starts."""
    model = jv.MultiWay({"a": 2, "b": 2, "replicate": 2}, "a*b")
    rng, df = np.random.default_rng(0), np.ones(5) + 3 * (np.arange(5) == 4)
    table = np.array([[4, 4, 2, 1], [4, 0, 2, 1], [0, 4, 2, 1], [0, 0, 2, 1], [0, 0, 0, 1.0]])
    squares = 10 ** rng.uniform(-2, 2, (300, 4)) @ table.T * rng.chisquare(df, (300, 5))
    squares[:, 0] = 0
    fits = jax.vmap(model.fit)(jv.MultiWayStats(np.zeros((300, 1, 1)), squares[:, 1:, None, None]))
    points, squares = 10 ** rng.uniform(-3, 3, (300, 30, 4)), squares[:, None]
    for _ in range(300):
        spread = points @ table.T
        points *= np.sqrt((squares / spread**2 @ table) / (df / spread @ table))
    values = -(df * np.log(2 * np.pi * spread) + squares / spread).sum(2) / 2
    assert np.all(np.asarray(fits.loglik) > values.max(1) - 1e-9)
    assert np.sum(values.min(1) < values.max(1) - 0.1) > 3, "no case has several maxima"
    assert set(np.asarray(fits.status)) == {jv.Status.INTERIOR, jv.Status.BOUNDARY}


def test_the_derivative_on_the_boundary():
    model, data, _, _ = reference("crossed_boundary", "ml")
    direction = np.random.default_rng(0).normal(size=data.shape)

    def components(data):
        return model.fit(model.reduce(data)).params.components

    slopes = jax.jit(lambda x: jax.jvp(components, (x,), (direction,))[1])(data)
    above, below = (jax.device_get(components(data + h * direction)) for h in (1e-5, -1e-5))
    for term in model.terms:
        assert_allclose(slopes[term], (above[term] - below[term]) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("name", ["not_intersection_closed", "bivariate_crossed"])
def test_units_offsets_and_the_order_of_levels_change_nothing(name):
    model, data, _, fit = reference(name, "ml")
    for scale in (1e-30, 1e30):
        units = scale * np.array([1e6, 1e-3])[: model.responses]
        moved = model.fit(model.reduce(((data[::-1, ::-1] + 1e5) * units)[..., ::-1]))
        assert list(moved.rank) == list(fit.rank)
        for term, matrix in jax.device_get(moved.params.components).items():
            back = matrix[::-1, ::-1] / np.outer(units, units)
            assert_allclose(back, fit.params.components[term], rtol=1e-7)


def test_an_exact_fit_is_degenerate():
    model, data, _, _ = reference("Penicillin", "reml")
    additive = np.sqrt(data[:, :1]) + np.sqrt(data[:1])
    for values in (additive - additive.mean(), np.ones_like(data)):
        assert model.fit(model.reduce(values)).status == jv.Status.DEGENERATE


def test_anova_of_the_split_plot():
    """R: summary(aov(yield ~ Variety * factor(nitro) + Error(Block / Variety), nlme::Oats))."""
    model, data, _, _ = reference("Oats", "reml")
    model = model.replace(fixed="B*C")
    anova = model.anova(model.reduce(data))
    assert anova.sources == ("1", "B", "C", "B:C", "A", "A:B", "residual")
    assert anova.df == (1, 2, 3, 6, 5, 10, 45)
    squares = np.ravel(anova.mean_squares)[1:]
    assert_allclose(squares, [893.2, 6673.5, 53.6, 3175.1, 601.3, 177.1], atol=0.051)
    # Each line is a quadratic form in the data, whose expectation is a trace.
    forms = jax.vmap(lambda x: model.anova(model.reduce(x)).mean_squares)
    for term, multiples in zip(model.terms, np.transpose(anova.expected), strict=True):
        root = linalg.sqrtm(sharing(model, term) + 1e-13 * np.eye(72)).real
        traces = np.sum(forms(root.reshape(72, *model.shape)), 0)
        assert_allclose(traces.ravel(), multiples, atol=1e-9)


def test_predictions_of_two_responses_match_dense_algebra():
    model = jv.MultiWay({"a": 4, "b": 3, "c": 5}, ["a", "b:a"], "c", responses=2)
    params, data = truth(model), np.random.default_rng(0).normal(size=model.shape)
    design, precision = dense_design(model), np.linalg.inv(dense_cov(model, params.components))
    weighted = precision @ design
    left = precision - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    a, b, _ = np.indices(model.shape[:-1]).reshape(3, -1)
    effects, spreads = model.predict(params, data), model.prediction_cov(params)
    assert effects["b:a"].shape == (3, 4, 2)
    for term, level in {"a": a, "b:a": 4 * b + a}.items():
        across = np.kron(np.eye(level.max() + 1)[level].T, params.components[term])
        wanted = across @ precision @ (data.ravel() - design @ params.mean.ravel())
        assert_allclose(np.ravel(effects[term]), wanted, atol=1e-12)
        assert_allclose(spreads[term], params.components[term] - (across @ left @ across.T)[:2, :2])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a/b/c", "a a:b a:b:c"),
        ("a*b + c", "a b a:b c"),
        ("(a + b)/c", "a b a:b:c"),
        ("a/(b*c)", "a a:b a:c a:b:c"),
        ("b:a + a:b", "b:a"),
    ],
)
def test_terms_expand(formula, expected):
    assert jv.MultiWay(dict.fromkeys("abcr", 2), formula).random == tuple(expected.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random": "a*b"}, "a:b cannot be told apart from the residual"),
        ({"random": "a", "fixed": "a"}, "random term a lies inside the fixed term a"),
        ({"random": "a:x"}, "'x' is not one of the factors"),
        ({"random": "a//b"}, "cannot read the term"),
        ({"random": "a + a:c"}, "a cannot be told apart from a:c"),
        ({"random": "c"}, "c has only one level"),
        ({"fixed": "a*b"}, "nothing to estimate the residual from"),
        ({"random": "a + b", "responses": 7}, "needs as many degrees of freedom, and has 6"),
        ({"random": "a", "ranks": {"b": 0}}, "b is not one of the random terms"),
        ({"fixed": "a", "mean": "zero"}, "fixed terms need"),
        ({"factors": dict.fromkeys("abcdefghi", 2)}, "at most 8 factors"),
        ({"random": "*".join("abcdefghijklmnopqrstuvwxyz")}, "at most 8 factors"),
        ({"factors": {"a": 3000, "b": 2}, "fixed": "a"}, "the limit is 2048"),
    ],
)
def test_impossible_designs_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        attempt(jv.MultiWay(**{"factors": {"a": 4, "b": 3, "c": 1}} | arguments))
