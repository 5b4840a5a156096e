"""Linear relations against reference values, exact laws and simulation."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats as distributions

import jvarcomp as jv
from jvarcomp.models.relationship.sets import _confidence_set
from tests.cases import attempt, covariance
from tests.cases.relationship import BLOCKS, dense

VALUES = json.loads((Path(__file__).parents[1] / "data/values.json").read_text())
CASES = {case["name"]: case for case in VALUES["functional"]["cases"]}
BLOCKED = [name for name, case in CASES.items() if "block" in case]


def load(name):
    """The model and raw data of a reference case."""
    case = CASES[name]
    data = np.array(case.get("t") or case["y"])
    options = {"responses": data.shape[1], "relations": case.get("relations", 1)}
    if "block" in case:
        options |= {"treatments": case["treatment"], "blocks": case["block"]}
        return jv.Relationship(len(case["omega"]), restriction=case["omega"], **options), data
    if "group" in case:
        sizes = np.bincount(case["group"])
        return jv.Relationship(
            len(sizes), sizes, intercept=not case["homogeneous"], **options
        ), data
    options["point_cov"] = None if case["K"] == "identity" else case["K"]
    if "Sigma" in case:
        return jv.Relationship(
            len(data), errors="known", error_shape=case["Sigma"], **options
        ), data
    errors = np.zeros((case["nu"], data.shape[1]))
    errors[: data.shape[1]] = np.linalg.cholesky(case["nu"] * np.array(case["S"])).T
    return jv.Relationship(len(data), error_df=case["nu"], **options), np.vstack([data, errors])


def fit_of(model, data):
    return model.fit(model.reduce(data))


def check_fit(fit, wanted):
    slopes, intercepts, positions, cov = fit.params
    found = {
        "B": np.hstack([-slopes, np.eye(len(slopes))]),
        "alpha": -intercepts,
        "tau": np.hstack([positions, intercepts + positions @ slopes.T]),
        "Sigma_ml": cov,
        "loglik": fit.loglik,
        "deming_slope": slopes[0, 0],
    }
    for key in set(wanted) - {"minus2logLR_vs_free_means"}:
        assert_allclose(found[key], wanted[key], atol=1e-7 if key == "loglik" else 2e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name not in BLOCKED])
def test_reference_fits(name):
    (model, data), wanted = load(name), CASES[name]["expected"]
    check_fit(jax.device_get(fit_of(model, data)), wanted)
    if "minus2logLR_vs_free_means" in wanted:
        statistic = model.relations_test().statistic(model.reduce(data))
        assert_allclose(statistic, wanted["minus2logLR_vs_free_means"], atol=2e-7)


@pytest.mark.parametrize("name", BLOCKED)
def test_reference_block_designs(name):
    (model, data), wanted = load(name), CASES[name]["expected"]
    stats = model.reduce(data)
    for analysis in ("two-stage", "direct"):
        fit = jax.device_get(model.replace(analysis=analysis).fit(stats))
        check_fit(fit, wanted[analysis.replace("-", "_")])
    assert model.design.error_df == wanted["nu"]
    assert_allclose(np.asarray(stats.within) / wanted["nu"], wanted["S"], rtol=1e-9)
    found = model.confidence_set(stats)
    assert_allclose(np.ravel(found[:3]), [0, *wanted["exact_95_slope_interval"]], rtol=1e-9)


def test_the_printed_divisor_under_a_restriction_fails():
    model, data = load("bibd_7_3_1")
    stats = model.reduce(data)
    params = jax.device_get(model.fit(stats).params)
    printed = params._replace(error_cov=params.error_cov * (7 - 1 + 8) / (7 + 8))
    assert_allclose(
        [params.error_cov[0, 0], printed.error_cov[0, 0]], [0.20753, 0.19369], atol=1e-5
    )
    assert dense(model, printed, data) < dense(model, params, data) - 0.03
    direct = model.replace(analysis="direct").fit(stats).params.error_cov
    ratio = np.asarray(direct) / params.error_cov
    assert_allclose(ratio, 1 - 1 / 3)
    assert (abs(ratio - (1 - 1 / 3 + 1 / 21)) > 0.04).all()


def test_the_printed_homogeneous_points_miss_their_relation():
    model, data = load("homogeneous")
    (points, within), fit = jax.device_get((model.reduce(data), fit_of(model, data)))
    normal = np.append(-fit.params.slopes, 1)
    across = within @ normal / (normal @ within @ normal)
    deviations = points - model.design.weights @ points / 14
    assert_allclose((points - np.outer(points @ normal, across))[:, :2], fit.params.positions)
    assert abs((points - np.outer(deviations @ normal, across)) @ normal).min() > 0.05


def test_standard_errors_and_the_f_test_follow_their_formulas():
    """Two relations, by the eigenvectors of the between and within matrices."""
    model, data = load("two_relations")
    stats = points, within = jax.device_get(model.reduce(data))
    weights, h, df = model.design.weights, 4, 9
    centre, pooled = weights @ points / 14, within / df
    between = (points - centre).T * weights @ (points - centre)
    white = np.linalg.inv(np.linalg.cholesky(pooled))
    roots, vectors = np.linalg.eigh(white @ between @ white.T)
    unit = vectors[:, :2].T @ white
    normals = np.linalg.solve(unit[:, 1:], unit)
    residual = normals @ pooled @ normals.T
    blur = (pooled - pooled @ normals.T @ np.linalg.solve(residual, normals @ pooled))[0, 0]
    spread = (between - pooled @ unit.T * roots[:2] @ unit @ pooled)[0, 0] - roots[:2].mean() * blur
    factor = 1 / spread + h * (1 + h / df) * blur / spread**2
    found = jax.device_get(model.coefficients(stats))
    assert_allclose(found.covariance[1::2, 1::2], residual * factor)
    assert_allclose(found.covariance[::2, ::2], residual * (1 / 14 + centre[0] ** 2 * factor))
    assert_allclose(found.error_cov, pooled)
    one, _ = load("unequal_replication")
    assert_allclose(one.relations_test().f_statistic(stats), (roots[0] / 2, 2, df, True))
    tail = distributions.f.sf(roots[0] / 2, 2, df)
    assert_allclose(jv.pvalue(one.relations_test(), stats).pvalue, tail)


def test_inverse_information_ignores_the_incidental_points():
    model = jv.Relationship(4, 2)
    params = jv.RelationshipParams([[1.5]], [1.0], np.array([[-1.0], [0], [2], [3]]), np.eye(2))
    found = jv.information(model, params)
    assert_allclose(np.asarray(found.covariance)[0, 0], (1 + 1.5**2) / (2 * 10))


@pytest.mark.parametrize(
    ("points", "shape"),
    [
        ([[0, 0], [3, 4.6], [6, 9]], jv.SetShape.INTERVAL),
        ([[0, 0], [0.5, 4], [0.2, 9]], jv.SetShape.TWO_RAYS),
        ([[0, 0], [0.3, 0.1], [0.1, 0.4]], jv.SetShape.WHOLE_LINE),
        ([[0, 0], [9, 1], [4, 9]], jv.SetShape.EMPTY),
        ([[0, 0], [np.nan, 1], [4, 9]], jv.SetShape.DEGENERATE),
    ],
)
def test_each_shape_of_the_set_is_what_the_f_test_accepts(points, shape):
    points, pooled = np.array(points, float), np.array([[1, 0.3], [0.3, 2]])
    found = jv.Relationship(3, 4).confidence_set(jv.RelationshipStats(points, 9 * pooled))
    assert np.asarray(found.shape).item() == shape
    slopes = np.tan(np.linspace(-1.57, 1.57, 999))
    normals = np.stack([-slopes, np.ones(999)])
    ratios = 4 * (points @ normals).var(0, ddof=1) / (normals * (pooled @ normals)).sum(0)
    assert (found.contains(slopes[None]) == (ratios <= distributions.f.ppf(0.95, 2, 9))).all()


def test_one_ray_lies_between_an_interval_and_two_rays():
    model = jv.Relationship(3, errors="known", error_shape=np.diag([2.0, 1]))
    stats = jv.RelationshipStats(np.array([[-1.0, -3], [0, 0], [1, 3]]), np.zeros((2, 2)))
    # The quadric is [[2 - 2 c, 6], [6, 18 - c]] for a critical value c.
    found = [jax.device_get(_confidence_set(model, stats, c)) for c in (1 - 1e-12, 1.0, 1 + 1e-12)]
    assert [x.shape.item() for x in found] == [0, jv.SetShape.ONE_RAY, jv.SetShape.TWO_RAYS]
    assert_allclose([found[0].lower, found[1].lower, found[2].upper], 17 / 12)
    assert found[1].upper == np.inf


def test_the_set_of_each_slope_is_the_shadow_of_the_joint_set():
    model, data = load("unequal_replication")
    stats = model.reduce(data)
    found = jax.device_get(model.confidence_set(stats, confidence_level=0.6))
    quadric = found.quadric[0]
    for end in (found.lower[0, 0], found.upper[0, 0]):
        other = (quadric[1, 2] - quadric[0, 1] * end) / quadric[1, 1]
        assert_allclose(jv.pvalue(model.coefficient_test([end, other]), stats).pvalue, 0.4)


def line(points, replicates, spread, responses=2, **options):
    """Points on a line with first slope 1.5, unit error variances and correlations of 0.3."""
    cov = 0.3 + 0.7 * np.eye(responses)
    shape = {"error_shape": cov} if "errors" in options else {}
    model = jv.Relationship(points, replicates, responses, responses - 1, **options, **shape)
    positions = np.linspace(-1, 1, points)[:, None]
    slopes = np.array([[1.5], [0.5]])[: responses - 1]
    positions = 1 + spread * positions / positions.std()
    return model, jv.RelationshipParams(slopes, np.ones(responses - 1), positions, cov)


@jax.jit
def inferences(model, batch):
    def one(stats):
        found = model.coefficients(stats)
        sets = model.confidence_set(stats)
        return found, sets.contains(1.5)[0, 0], model.fit(stats).params

    return jax.lax.map(one, batch)


def raw_stats(model, params, draws):
    """Statistics from raw data, drawn and reduced by NumPy."""
    shape = draws, model.points, model.replicates, model.responses
    errors = np.random.default_rng(0).normal(size=shape) @ np.linalg.cholesky(params.error_cov).T
    means = errors.mean(2)
    residuals = (errors - means[:, :, None]).reshape(draws, -1, model.responses)
    true = np.hstack([params.positions, params.intercepts + params.positions @ params.slopes.T])
    return jv.RelationshipStats(true + means, residuals.mT @ residuals)


@pytest.mark.parametrize(
    ("design", "options", "wanted"),
    [
        ((5, 50, 1), {}, (0.948, 0.950, 0.949)),
        ((20, 3, 1), {}, (0.922, 0.951, 0.951)),
        ((200, 2, 1), {}, (0.881, 0.954, 0.950)),
        ((200, 2, 0.5), {}, (0.660, 0.949, 0.952)),
        ((200, 1, 1), {"errors": "known"}, (0.851, 0.949, 0.950)),
        ((100, 2, 1, 3), {}, (0.878, 0.949, 0.950)),
        ((6, 2, 0.3), {}, (0.765, 0.903, 0.949)),
    ],
)
def test_the_coverage_table(design, options, wanted):
    (model, params), draws = line(*design, **options), 10_000
    found, exact, fits = jax.device_get(inferences(model, raw_stats(model, params, draws)))
    reach = distributions.t.ppf(0.975, found.df[0])
    misses = abs(found.slopes[:, 0, 0] - 1.5) / reach
    normal = np.column_stack([-found.slopes[:, 0, 0], np.ones(draws)])
    residual = np.einsum("ni,nij,nj->n", normal, found.error_cov[:, :2, :2], normal)
    naive = np.sqrt(residual / (model.replicates * model.points * fits.positions[..., 0].var(1)))
    coverage = [np.mean(x) for x in (misses < naive, misses < found.slope_errors[:, 0, 0], exact)]
    wanted = np.array(wanted)
    assert (abs(coverage - wanted) < 4 * np.sqrt(2 * wanted * (1 - wanted) / draws)).all()
    intercepts = abs(found.intercepts[:, 0] - 1) < reach * found.intercept_errors[:, 0]
    assert intercepts.mean() > (0.9 if design[2] == 0.3 else 0.94)
    if design == (200, 2, 1):  # the ML covariance is inconsistent, and the reported one is not
        assert fits.error_cov[:, 0, 0].mean() < 0.85
        assert_allclose(found.error_cov[:, 0, 0].mean(), 1, atol=0.005)


def test_deming_intervals_cover():
    model, params = line(12, 1, 2, errors="spherical")
    found, exact, _ = jax.device_get(inferences(model, raw_stats(model, params, 10_000)))
    reach = distributions.t.ppf(0.975, 10) * found.slope_errors
    assert_allclose([exact.mean(), np.mean(abs(found.slopes - 1.5) < reach)], 0.95, atol=0.009)
    assert_allclose(found.error_cov.mean(0), params.error_cov, rtol=0.02)


def test_the_size_of_the_test_of_the_relations():
    test = line(20, 3, 1)[0].relations_test()
    wide, usual, weak = (
        jv.calibrate(jax.random.key(0), test, 40_000, params=line(20, 3, spread)[1])
        for spread in (100, 1, 0.1)
    )
    assert abs(wide["wilks"].rate - 0.05) < 4 * wide["wilks"].error
    assert weak["wilks"].rate < 0.02 < 0.037 < usual["wilks"].rate < 0.052
    assert_allclose(usual["chi-square"].rate, 0.19, atol=0.008)


@pytest.mark.parametrize(
    ("design", "options", "joint"),
    [
        ((6, 2, 0.3, 3), {}, True),
        ((6, 3, 0.3), {"errors": "spherical"}, False),
        ((7, 1, 0.3, 3), {"errors": "spherical"}, True),
        ((6, 1, 0.3), {"errors": "known"}, True),
    ],
)
def test_the_coefficient_test_is_exact_for_close_points(design, options, joint):
    model, params = line(*design, **options)
    test = model.coefficient_test(params.slopes, params.intercepts if joint else None)
    statistics = jax.jit(lambda x: jax.lax.map(test.statistic, x))(raw_stats(model, params, 5000))
    assert distributions.kstest(test.laws()["exact"].sf(statistics), "uniform").pvalue > 0.001


def test_units_offsets_and_orders_change_nothing():
    model, data = load("unequal_replication")
    fit = jax.device_get(fit_of(model, data))
    scales, offsets, order = np.array([1e-40, 1, 1e50]), np.array([0, 1e6, -3e52]), [2, 0, 1]
    rows = np.r_[1, 0, 4, 2, 3, 5:14]
    moved = jax.device_get(fit_of(model, (data * scales + offsets)[rows][:, order]))
    assert_allclose(moved.loglik + 14 * np.log(scales).sum(), fit.loglik, atol=1e-7)
    points = (np.asarray(moved.params.points) - offsets[order]) / scales[order]
    assert_allclose(points, np.asarray(fit.params.points)[:, order], atol=1e-8)


def test_blocks_absorb_their_effects_and_the_restriction_moves_no_slope():
    model, data = load("unbalanced_blocks")
    shifts = 100 * np.random.default_rng(0).normal(size=(6, 2))[model.blocks]
    other = model.replace(restriction=None)
    one, two = model.fit(model.reduce(data)), other.fit(other.reduce(data + shifts))
    assert_allclose(two.params.slopes, one.params.slopes)
    assert_allclose(two.loglik, one.loglik)


@pytest.mark.parametrize("flaw", ["constant", "coincident", "missing"])
def test_flawed_data_is_degenerate(flaw):
    model, data = load("unequal_replication")
    if flaw == "coincident":
        data -= np.repeat(model.reduce(data).points, model.replicates, 0)
        data = np.round(data * 1024) / 1024
        data[np.cumsum(model.replicates) - 1] -= np.add.reduceat(data, [0, 2, 5, 9, 11])
    else:
        data[:, 1] = 3 if flaw == "constant" else np.nan
    assert fit_of(model, data).status == jv.Status.DEGENERATE


R, PAIRS = jv.Relationship, {"treatments": [0, 1, 0, 1, 2, 3, 2, 3], "errors": "known"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: R(4, blocks=[0, 0, 1, 1, 2, 2, 3, 3], **PAIRS),
            "disconnected.*point 0 to point 2",
        ),
        (lambda: R(4, blocks=[0, 1], **PAIRS), "one label for every unit"),
        (lambda: R(5, 2, **BLOCKS), "only one of"),
        (lambda: R(2, 5, 3), "too few points.*at least 3, and there are 2"),
        (lambda: R(9), "replicate the points"),
        (lambda: R(9, 2, 2, 2), "fewer relations than responses"),
        (lambda: R(9, 2, method="reml"), "no restricted likelihood"),
        (lambda: R(9, 2, error_shape=np.eye(2)), "needs errors="),
        (lambda: R(9, errors="known", error_shape=np.ones((2, 2))), "positive definite"),
        (lambda: R(3, point_cov=np.ones((3, 3)), error_df=4), "point_cov must be"),
        (lambda: R(3, point_cov=covariance(0, 3), restriction=[1, 1, 1]), "must be zero"),
        (lambda: R(5, restriction=[1, -1, 0, 0, 0], **BLOCKS), "sum is not zero"),
        (lambda: R(3000, point_cov=np.eye(2)), "between 1 and 2000"),
        (lambda: R(2, 5).relations_test(), "no degrees of freedom"),
        (lambda: R(9, errors="spherical").relations_test(), "cannot be tested"),
        (lambda: R(5, **BLOCKS).coefficient_test(1.0, 0.0), "no intercepts"),
        (lambda: R(5, 2).confidence_set(None, confidence_level=95), "between 0 and 1"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        attempt(build())
