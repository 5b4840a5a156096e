"""The two-way layout against reference values, the paper's block form, and simulation."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats as distributions

import jvarcomp as jv
from tests.cases import attempt, covariance
from tests.cases.twoway import GENERAL, mean_design, truth

VALUES = json.loads((Path(__file__).parents[1] / "data/values.json").read_text())
CASES = {case["name"]: case for case in VALUES["twoway"]["cases"]}
KEY = jax.random.key(3)
SMALL = jv.TwoWay(2, 5, 3)


def hypotheses(model):
    return {
        "row": model.row_test(),
        "column": model.column_test(),
        "interaction": model.interaction_test(),
        "row_given_no_column": model.replace(mean="no_column").row_test(),
        "column_given_no_row": model.replace(mean="no_row").column_test(),
    }


def everything(model, data):
    stats = model.reduce(data)
    fits = {name: model.replace(mean=name).fit(stats) for name in CASES["plasma_citrate"]["models"]}
    return stats, fits, {name: test.statistic(stats) for name, test in hypotheses(model).items()}


def load(name):
    case = CASES[name]
    data = np.array(case["z"])
    model = jv.TwoWay(*data.shape, row_design=case["X2"], column_design=np.transpose(case["X1"]))
    return model, data.reshape(-1, model.columns)


@pytest.mark.parametrize("name", CASES)
def test_reference_fits_and_tests(name):
    case, (model, data) = CASES[name], load(name)
    stats, fits, statistics = jax.device_get(everything(model, data))
    assert_allclose(stats.means, case["cell_means"], atol=1e-9)
    assert_allclose(stats.within, case["C"], atol=1e-9)
    for mean, wanted in case["models"].items():
        for found, value in zip(fits[mean].params, (wanted["mean"], wanted["Sigma"]), strict=True):
            assert_allclose(found, value, atol=1e-6 * np.abs(value).max())
        assert_allclose(fits[mean].loglik, wanted["loglik"], atol=1e-7)
    for effect, test in hypotheses(model).items():
        wanted, statistic, laws = case["tests"][effect], statistics[effect], test.laws()
        assert list(test.degrees) == wanted["dim_errdf_hypdf"]
        assert_allclose(statistic, wanted["minus2logLR"], rtol=1e-8)
        assert_allclose(statistic, 2 * (fits[test.model.mean].loglik - fits[test.null.mean].loglik))
        assert_allclose(np.exp(-statistic / model.subjects), wanted["wilks"], rtol=1e-8)
        assert next(iter(laws)) == "exact"
        for law, key in {"exact": "p_exact", "rao": "p_exact", "chi-square": "p_chi2"}.items():
            assert_allclose(laws[law].sf(statistic), wanted[key], rtol=1e-7)


def test_the_citrate_example():
    model, data = load("plasma_citrate")
    stats = model.reduce(data)
    for test, printed, ratio in [
        (model.row_test(), (10.92, 0.0137), (11.8765, 1, 6, True)),
        (model.column_test(), (7.22, 0.0557), (4.2338, 2, 8, True)),
    ]:
        result = jv.pvalue(test, stats)
        assert (round(float(result.statistic), 2), round(float(result.pvalue), 4)) == printed
        assert_allclose(test.f_statistic(stats), ratio, atol=5e-5)


def test_raos_law_is_close_where_it_is_not_exact():
    laws = jv.TwoWay(4, 3, 4).interaction_test().laws()
    statistic = -12 * np.log(0.15)  # Wilks(3, 8, 3), whose exact tail there is 0.12548253635
    assert 1e-6 < abs(laws["rao"].sf(statistic) - 0.12548253635) < 1e-3


def test_unequal_groups_against_least_squares():
    """The row test is an analysis of covariance on the contrasts, and so is its interval."""
    model = jv.TwoWay(3, (4, 7, 2), 4)
    data = np.random.default_rng(0).normal(size=(13, 4)) @ covariance(0, 4)
    groups, stats = np.repeat(np.eye(3), model.sizes, 0), model.reduce(data)
    full, null = (np.hstack([x, np.diff(data)]) for x in (groups, np.ones((13, 1))))
    (effects, (left,), *_), (_, (more,), *_) = (
        np.linalg.lstsq(x, data[:, 0]) for x in (full, null)
    )
    assert_allclose(model.row_test().f_statistic(stats)[:3], ((more / left - 1) * 7 / 2, 2, 7))
    weights = np.array([-1.0, 1, 0, 0, 0, 0])
    scale = np.sqrt(left / 7 * weights @ np.linalg.solve(full.T @ full, weights))
    found = model.contrasts(stats, weights[:3], np.full(4, 0.25))
    assert_allclose(
        np.ravel([found.estimate, found.scale, found.df]), [effects @ weights, scale, 7]
    )


def test_coefficients_rebuild_the_mean_and_solve_the_normal_equations():
    data = np.random.default_rng(1).normal(size=(GENERAL.subjects, GENERAL.columns))
    stats = GENERAL.reduce(data)
    (mean, cov), (rows, columns) = GENERAL.fit(stats).params, GENERAL.coefficients(stats)
    built = rows.estimate @ GENERAL.column_design.T + GENERAL.row_design @ columns.estimate
    assert_allclose(built, mean, atol=1e-12)
    assert_allclose((GENERAL.row_design.T * GENERAL.sizes) @ rows.estimate, 0, atol=1e-11)
    score = np.linalg.solve(cov, (data - np.repeat(mean, GENERAL.sizes, 0)).T).T.ravel()
    assert_allclose(mean_design(GENERAL).T @ score, 0, atol=1e-10)


def test_information_is_the_block_form():
    model, params = GENERAL, truth(GENERAL)
    free, shaped, terms, size = *model.split, model.column_terms, model.columns
    turn = model.column_rotation
    cov = turn.T @ params.error_cov @ turn
    precision, lower = np.linalg.inv(cov), np.tril_indices(size)
    units = np.zeros((len(lower[0]), size, size))
    units[np.arange(len(units)), *lower] = units[np.arange(len(units)), *lower[::-1]] = 1
    duplication = units.reshape(len(units), -1).T
    blocks = linalg.block_diag(
        np.kron(np.eye(free), precision),
        np.kron(np.eye(shaped), precision[:terms, :terms]),
        model.subjects / 2 * duplication.T @ np.kron(cov, cov) @ duplication,
    )
    # The block form is in the rotated precision, and ours in the covariance.
    slopes = (-turn @ cov @ units @ cov @ turn.T)[:, *lower].T
    change = linalg.block_diag(np.eye(len(blocks) - len(units)), slopes)
    found = np.asarray(jv.information(model, params))
    assert_allclose(change.T @ found @ change, blocks, atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "replicates", "columns", "terms", "sizes"),
    [
        (2, 5, 3, 1, (0.144, 0.092, 0.123)),
        (6, 3, 3, 1, (0.223, 0.069, 0.221)),
        (6, 3, 4, 2, (0.345, 0.085, 0.221)),
    ],
)
def test_the_size_table(rows, replicates, columns, terms, sizes):
    row_design, column_design = (np.vander(np.arange(x), terms) for x in (rows, columns))
    model = jv.TwoWay(rows, replicates, columns, "additive", row_design, column_design)
    for test, size in zip(hypotheses(model).values(), sizes, strict=False):
        laws = "exact", "rao", "chi-square"
        found = jv.calibrate(KEY, test, 100_000, params=truth(test.null), laws=laws)
        for law in laws[:2]:
            assert abs(found[law].rate - 0.05) < 4 * found[law].error
        # The table has a Monte Carlo error of its own, and three decimals.
        assert abs(found["chi-square"].rate - size) < 5 * found["chi-square"].error + 5e-4


@pytest.mark.parametrize("mean", ["additive", "neither"])
def test_errors_and_covariance_are_unbiased_and_intervals_cover(mean):
    model = GENERAL.replace(mean=mean)
    params, draws = truth(model), 20_000
    data = np.random.default_rng(0).multivariate_normal(np.zeros(4), params.error_cov, (draws, 16))
    data += np.repeat(params.mean, model.sizes, 0)
    # The first contrast is outside the row design, the second within it, and the rest are mixed.
    inside = model.row_design.T * model.sizes
    rows = np.vstack([linalg.null_space(model.row_design.T).T[0], inside[0], np.eye(5)[:2]])

    def one(data):
        stats = model.reduce(data)
        return model.contrasts(stats, rows), model.unbiased_cov(stats)

    found, cov = jax.device_get(jax.jit(lambda x: jax.lax.map(one, x))(data))
    kept = slice(mean == "neither", None)
    estimate, error, scale, df = (x[:, kept] for x in found)
    misses = estimate - (rows @ params.mean)[kept]
    for excess in (cov - params.error_cov, misses, misses**2 - error**2):
        assert (abs(excess.mean(0)) < 4.5 * excess.std(0) / np.sqrt(draws)).all()
    coverage = (abs(misses) < scale * distributions.t.ppf(0.975, df)).mean(0)
    assert_allclose(coverage[: 2 - kept.start], 0.95, atol=0.006)
    assert_allclose(coverage, 0.95, atol=0.012)


def test_units_offsets_and_orders_change_nothing():
    model, data = load("plasma_citrate")
    _, fits, statistics = jax.device_get(everything(model, data))
    shuffled = data[np.r_[9:4:-1, 2, 0, 1, 4, 3]][:, [2, 0, 1]]
    for scale, offset in [(1e-60, 0), (1e60, 0), (1, 1e9)]:
        _, moved, again = jax.device_get(everything(model, scale * shuffled + offset))
        assert_allclose(list(again.values()), list(statistics.values()), rtol=1e-6)
        for name, fit in fits.items():
            assert_allclose(moved[name].loglik + 30 * np.log(scale), fit.loglik, rtol=1e-8)
            restored = (moved[name].params.mean - offset) / scale
            assert_allclose(restored, fit.params.mean[::-1][:, [2, 0, 1]], rtol=1e-7)


@pytest.mark.parametrize("flaw", ["constant", "collinear", "infinite"])
def test_flawed_data_is_degenerate(flaw):
    model, data = load("plasma_citrate")
    data[:, 2] = {"constant": 7.0, "collinear": data[:, :2] @ [0.3, 0.7], "infinite": np.inf}[flaw]
    _, fits, statistics = jax.device_get(everything(model, data))
    assert {int(fit.status) for fit in fits.values()} == {jv.Status.DEGENERATE}
    assert np.isnan(statistics["row"])


def test_many_rows_need_no_dense_matrix():
    model = jv.TwoWay(100_000, 2, 2)
    assert sum(x.size for x in jax.tree.leaves(model)) < 300_000
    with pytest.raises(ValueError, match="rows must be between 1 and 5000"):
        model.space()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.TwoWay(2, 2, 3), "add 1 more subject,"),
        (lambda: jv.TwoWay(2, (3, 4, 5), 3), "one for each row"),
        (lambda: jv.TwoWay(2, 5, 3, "linear"), "mean must be one of"),
        (lambda: jv.TwoWay(3, 5, 3, row_design=np.ones((3, 2))), "2 columns but rank 1"),
        (lambda: jv.TwoWay(2, 5, 3, column_design=np.ones((1, 3))), r"shape \(3, terms\)"),
        (lambda: jv.TwoWay(2, 5, 3, column_design=[1, np.nan, 2]), "finite"),
        (lambda: jv.TwoWay(1, 5, 3).row_test(), "at least 2 rows"),
        (lambda: jv.TwoWay(2, 5, 1).interaction_test(), "at least 2 columns"),
        (lambda: SMALL.replace(column_design=np.eye(3)).column_test(), "no degrees of freedom"),
        (lambda: jv.TwoWay(4, 1, 2, "no_row").row_test(), "error degrees of freedom"),
    ],
)
def test_bad_input_names_what_is_missing(build, message):
    with pytest.raises(ValueError, match=message):
        attempt(build())
