"""Patterns of observed cells that are refused, and patterns that must stay cheap."""

import jax
import jax.extend.core
import numpy as np
import pytest

import jvarcomp as jv

ONEWAY = jv.OneWay(6, 4, 3)
GROWTH = jv.GrowthCurve(np.repeat(np.eye(2), 4, 0), np.vander(range(5), 2, increasing=True), 2)
CROSSED = jv.MultiWay({"a": 5, "b": 4, "r": 3}, "a*b")


def without(shape, *places):
    observed = np.ones(shape, bool)
    for place in places:
        observed[place] = False
    return observed


def oneway(*places):
    return ONEWAY, without((6, 4, 3), *places)


S = np.s_
REFUSED = [
    (*oneway(S[..., 1]), "unobserved", "response 1 is never observed"),
    (*oneway(S[:, :2, 0], S[:, 2:, 2]), "apart", "response 0 and response 2 are never"),
    (*oneway(S[:, 1:]), "component", "effect_cov apart from error_cov"),
    (*oneway(S[:, 1:, 2]), "component", "effect_cov apart from error_cov for response 2"),
    (*oneway(S[1:]), "component", "identify effect_cov"),
    (*oneway(S[1:, :, 1]), "component", "identify effect_cov for response 0 with response 1"),
    (ONEWAY.replace(errors="spherical"), without((6, 4), S[:, 1:]), "component", "apart from"),
    (jv.OneWay(6, 4), without((6, 4), S[:, 1:]), "component", "effect_cov apart from error_cov"),
    (jv.Profile((3, 4), 3), without((7, 3), S[:, 1]), "unobserved", "occasion 1 is never"),
    (jv.Profile((3, 4), 3), without((7, 3), S[:3]), "fixed", r"shifts\[0,0\]"),
    (jv.TwoWay(2, 5, 3), without((10, 3), S[::2, 0], S[1::2, 1]), "apart", "column 0 and column 1"),
    (jv.TwoWay(2, 5, 3), without((10, 3), S[1:, 2]), "component", "error_cov for column 2"),
    (jv.TwoWay(2, 5, 3, "saturated"), without((10, 3), S[:5, 2]), "fixed", "row 0 in column 2"),
    (GROWTH, without((8, 5), S[:, 2:]), "component", "effect_cov apart from error_cov"),
    (GROWTH, without((8, 5), S[:, 1:]), "component", "only 1 of its 2 terms"),
    (GROWTH, without((8, 5), S[4:, 1:]), "fixed", r"coefficients\[1,1\]"),
    (CROSSED, without((5, 4, 3), S[..., 1:]), "component", "a:b apart from residual"),
    (CROSSED, np.eye(5, 4, dtype=bool), "component", "tell a apart from b"),
    (jv.MultiWay(CROSSED.factors, "a", "b"), np.eye(5, 4, dtype=bool), "component", "identify a"),
]


@pytest.mark.parametrize(("model", "observed", "kind", "message"), REFUSED)
def test_a_pattern_that_identifies_too_little_is_named(model, observed, kind, message):
    with pytest.raises(jv.PatternError, match=message) as caught:
        jv.Incomplete(model, observed)
    assert caught.value.kind == kind


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (np.ones((6, 4, 3)), "boolean mask"),
        (np.ones((6, 3), bool), r"shape \(6, 4, 3\)"),
        (np.zeros((6, 4), bool), "nothing is observed"),
        (([0, 1], [0]), "vectors of one length"),
        (([0.0, 1.0], [0, 1]), "must be integers"),
        (([0, -1], [0, 1]), "index -1, but there are 6 groups"),
        (([0, 1], [0, 4]), "index 4, but there are 4 replicates"),
        (([0, 2, 2], [0, 1, 1]), r"\(2, 1\) more than once"),
    ],
)
def test_a_malformed_pattern_is_named(observed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jv.Incomplete(ONEWAY, observed)


def test_misuse_is_named():
    model = jv.Incomplete(jv.Profile((3, 4), 3), without((7, 3), S[0, 0]))
    with pytest.raises(TypeError, match="not Incomplete"):
        jv.Incomplete(model, model.observed)
    with pytest.raises(TypeError, match="give a mask"):
        jax.jit(lambda x: jv.Incomplete(model.model, x))(np.nonzero(model.observed))
    with pytest.raises(TypeError, match="reduce"):
        model.fit(np.ones((7, 3, 1)))
    with pytest.raises(ValueError, match="needs complete data"):
        model.group_test("relaxed")
    with pytest.raises(AttributeError, match="row_test"):
        model.row_test()


def crossed(levels):
    pupil = np.arange(4 * levels)
    factors = {"first": levels, "second": levels, "pupil": len(pupil)}
    second = np.random.default_rng(0).permutation(pupil) % levels
    return jv.Incomplete(jv.MultiWay(factors, "first + second"), (pupil % levels, second, pupil))


def test_the_limit_on_crossed_levels():
    crossed(6000)
    with pytest.raises(jv.PatternError, match=r"6,001 levels .* limit is 6,000") as caught:
        crossed(6001)
    assert caught.value.kind == "size"


@pytest.mark.parametrize("responses", [1, 2])
def test_no_array_in_a_fit_grows_with_the_padding(responses):
    sizes = np.array([10_000] + [2] * 10_000)
    group = np.repeat(np.arange(len(sizes)), sizes)
    replicate = np.concatenate([np.arange(size) for size in sizes])
    model = jv.Incomplete(jv.OneWay(len(sizes), 10**6, responses), (group, replicate))
    program = jax.make_jaxpr(lambda x: model.fit(model.reduce(x)))(np.zeros(model.shape))

    def largest(jaxpr):
        sizes = [x.aval.size for equation in jaxpr.eqns for x in equation.outvars]
        return max([0, *sizes, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    # Each value has a derivative in each variance and covariance.
    entries = responses * (responses + 1)
    assert 30_000 <= largest(program.jaxpr) <= 30_000 * responses * (1 + entries)
