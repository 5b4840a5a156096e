"""The one-way model's estimates."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jvarcomp as jv
from tests.cases import attempt, covariance
from tests.cases.oneway import dense_cov

VALUES = json.loads((Path(__file__).parents[1] / "data/values.json").read_text())
REFERENCE = {case["name"]: case for case in VALUES["oneway"]["cases"]}
MODEL = jv.OneWay(7, 4, 3)
RNG = np.random.default_rng(5)
DATA = RNG.normal(size=(7, 4, 3)) + RNG.normal(size=(7, 1, 2)) @ RNG.normal(size=(2, 3))


def fitted(data, model=MODEL):
    return jax.device_get(model.fit(model.reduce(data)))


def reference_model(case, method):
    errors = "free" if case["error_model"] == "unrestricted" else "spherical"
    shape = np.shape(case["x"])
    return jv.OneWay(*shape, errors=errors, method=method.lower(), error_shape=case.get("Psi0"))


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_fits_and_statistics(name):
    case = REFERENCE[name]
    stats = reference_model(case, "ml").reduce(case["x"])
    for expected in case["fits"]:
        model = reference_model(case, expected["method"])
        fit = model.replace(rank=min(expected["max_rank"], model.largest_rank)).fit(stats)
        _, effect, error = jax.device_get(fit.params)
        assert_allclose(fit.loglik, expected["loglik"], atol=2e-7, rtol=0)
        assert fit.rank == expected.get("rank", model.largest_rank)
        for key, ours in {"Theta": effect, "Psi": error, "total_cov": effect + error}.items():
            assert_allclose(ours, expected.get(key, ours), atol=1e-6 * (effect + error).max())
    for expected in case["lr_tests"]:
        model = reference_model(case, expected["method"])
        if expected["m0"] == model.largest_rank:  # With one replicate, both ranks are one model.
            with pytest.raises(ValueError, match="null rank"):
                model.rank_test(expected["m0"], expected["m1"])
            continue
        statistic = model.rank_test(expected["m0"], expected["m1"]).statistic(stats)
        assert_allclose(statistic, expected["minus2logLR"], atol=4e-7, rtol=0)


def by_lapack(between, within, groups, replicates):
    df = groups * (replicates - 1)
    roots, vectors = linalg.eigh(between / groups, within / df)
    basis = within / df @ vectors
    inner = np.minimum(1, (groups * roots + df) / (groups + df))
    return basis * np.maximum(roots - 1, 0) @ basis.T / replicates, basis * inner @ basis.T


@pytest.mark.parametrize("size", [2, 4, 8, 11])
def test_batched_fits_agree_with_lapack_on_tied_and_ill_conditioned_cases(size):
    rng, model, steps = np.random.default_rng(size), jv.OneWay(20, 3, size), np.arange(size)
    spectra = [np.full(size, 2.0), np.ones(size), 3.0 * (steps < 1), np.logspace(4, -4, size)]
    spectra += [0.5 + steps // 2, 1 + 1e-9 * (steps - 1)]
    roots = np.concatenate([np.tile(spectra, (50, 1)), rng.exponential(1.5, (300, size))])
    left, right = np.linalg.qr(rng.normal(size=(2, len(roots), size, size)))[0]
    # Errors correlated to a condition number of 1e4, in units 1e12 apart.
    basis = np.logspace(-6, 6, size)[:, None] * (left * np.logspace(0, -2, size) @ right)
    between, within = 20 * basis * roots[:, None] @ basis.mT, 40 * basis @ basis.mT
    fits = jax.jit(jax.vmap(model.fit))(jv.OneWayStats(roots, between, within))
    expected = np.array([by_lapack(*pair, 20, 3) for pair in zip(between, within, strict=True)])
    spread = np.sqrt(np.einsum("nkii->ni", expected))
    scale = (spread[:, :, None] * spread[:, None])[:, None]
    assert_allclose(np.stack(fits.params[1:], 1) / scale, expected / scale, rtol=0, atol=1e-10)


def test_units_offsets_and_order_change_nothing():
    fit, mix = fitted(DATA), RNG.normal(size=(3, 3)) * np.array([1e-9, 1, 1e9])
    moved = fitted((DATA[::-1, [2, 0, 3, 1]] + 50) @ mix)
    assert_allclose(moved.params.mean, (fit.params.mean + 50) @ mix, rtol=1e-12)
    for ours, theirs in zip(moved.params[1:], fit.params[1:], strict=True):
        assert_allclose(ours, mix.T @ theirs @ mix, rtol=1e-9)
    assert_allclose(moved.loglik, fit.loglik - 28 * np.linalg.slogdet(mix)[1])
    assert (moved.rank, moved.status) == (fit.rank, fit.status) == (2, jv.Status.BOUNDARY)


def test_a_huge_offset_costs_no_digit_that_the_data_has():
    stored = DATA + (1e12 + 0.4)
    far, near = fitted(stored), fitted(stored - 1e12)  # This subtraction is exact.
    assert_allclose(far.params[1:], near.params[1:], rtol=1e-12)
    assert_allclose(far.params.mean - 1e12, near.params.mean, atol=np.spacing(1e12))


def test_bad_replicates_are_degenerate_and_leave_the_others_alone():
    batch = np.stack([DATA] * 5)
    batch[1, 2, 0, 1] = np.nan
    batch[2, ..., 1] = 0.1
    batch[3, ..., 2] = 0.3 * DATA[..., 0] - 1.7 * DATA[..., 1] + 5
    batch[4, 0, 0, 0] = np.inf
    fits = jax.device_get(jax.jit(jax.vmap(lambda x: MODEL.fit(MODEL.reduce(x))))(batch))
    assert list(fits.status) == [jv.Status.BOUNDARY, *[jv.Status.DEGENERATE] * 4]
    assert np.isnan(fits.params.effect_cov[1:]).all()
    assert_allclose(fits.loglik[0], fitted(DATA).loglik)
    assert [fitted(x).status for x in batch] == list(fits.status)


def test_predictions_are_conditional_means():
    params = jv.OneWayParams(np.arange(3.0), covariance(1, 3, 2), covariance(2, 3))
    cross = np.kron(np.kron(np.eye(7), np.ones(4)), params.effect_cov)
    expected = cross @ np.linalg.solve(dense_cov(MODEL, params), (DATA - params.mean).ravel())
    assert_allclose(MODEL.predict(params, DATA).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("errors", ["free", "spherical"])
def test_relations_span_the_null_space_of_the_effects(errors):
    model = MODEL.replace(rank=1, errors=errors)
    rows = np.asarray(model.relations(model.reduce(DATA)))
    assert np.linalg.matrix_rank(rows) == 2
    assert_allclose(rows @ fitted(DATA, model).params.effect_cov, 0, atol=1e-12)


def test_the_printed_relations_and_rank_fail():
    _, between, within = MODEL.reduce(DATA)
    roots, vectors = linalg.eigh(between / 7, within / 21)
    basis, effect = within / 21 @ vectors, fitted(DATA).params.effect_cov
    assert abs(np.linalg.inv(basis)[0] @ effect).max() < 1e-12
    assert abs(np.linalg.inv(basis.T)[0] @ effect).max() > 0.01
    # Keeping a root below 1, as the printed rank does, gives a negative variance.
    assert np.linalg.eigvalsh(basis * (roots - 1) @ basis.T)[0] < -0.01
    assert np.linalg.eigvalsh(effect)[0] > -1e-12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.OneWay(2, 2, 3), "at least 3 error degrees of freedom"),
        (lambda: jv.OneWay(9, 1, 3), "spherical"),
        (lambda: jv.OneWay(1, 4), "groups must be at least 2"),
        (lambda: jv.OneWay(7, 2.5), "whole number"),
        (lambda: jv.OneWay(7, 4, 3, rank=4), "between 0 and 3"),
        (lambda: jv.OneWay(9, 1, 3, rank=3, errors="spherical"), "with one replicate"),
        (lambda: jv.OneWay(7, 4, 3, method="REML"), "'ml', 'reml'"),
        (lambda: jv.OneWay(7, 4, 2, error_shape=np.eye(2)), 'errors="spherical"'),
        (lambda: jv.OneWay(7, 4, 2, None, "spherical", "ml", np.ones((2, 2))), "positive definite"),
        (lambda: MODEL.reduce(DATA[..., 0]), r"\(7, 4, 3\) \(groups, replicates, responses\)"),
        (lambda: MODEL.reduce(DATA[None]), "use jax.vmap"),
        (lambda: MODEL.fit(DATA), "reduce first"),
        (lambda: MODEL.rank_test(2, 2), "below the alternative rank"),
        (lambda: MODEL.rank_test(0, 4), "between 0 and 3"),
        (lambda: jv.OneWay(3, 5, 4).rank_test(2, 4), "below groups - 1"),
    ],
)
def test_impossible_requests_say_what_is_needed(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(build())
