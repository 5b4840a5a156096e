"""Standard errors, and what a report does and says where exact methods would cost too much."""

import sys

import numpy as np
import pandas as pd
import pytest

from jvarcomp import Pedigree
from jvarcomp.analyze import mixed
from jvarcomp.mixed.solvers import choice
from jvarcomp.mixed.solvers.sparse import problem, solver, steps
from jvarcomp.montecarlo import progress

FORMULA = "y ~ x + (1 | animal) + (1 | herd)"


@pytest.fixture(scope="module")
def herd():
    """Records of 150 young, their pedigree, and its matrix. Two later young have no records."""
    rng = np.random.default_rng(0)
    sire = np.r_[np.full(45, -1), np.repeat(np.arange(15), 10), 0, 195]
    dam = np.r_[np.full(45, -1), rng.integers(15, 45, 150), 100, -1]
    matrix, animal = np.asarray(Pedigree(sire, dam)), np.arange(45, 195)
    genes = rng.multivariate_normal(np.zeros(197), matrix, 2, method="cholesky").T[animal]
    table = pd.DataFrame({"animal": animal + 1, "herd": rng.integers(0, 8, 150)})
    table["x"], noise = rng.normal(size=150), rng.normal(size=(150, 2))
    table[["y", "z"]] = genes @ [[1, 0.4], [0, 1]] + noise + rng.normal(size=(8, 2))[table.herd]
    pedigree = pd.DataFrame({"animal": np.arange(197), "sire": sire, "dam": dam}) + 1
    return table, {"animal": pedigree}, matrix[np.ix_(animal, animal)]


@pytest.fixture
def by_sparse_equations(monkeypatch):
    monkeypatch.setattr(choice, "_ELIMINATION", 1.0)


def test_standard_errors_are_those_of_the_dense_average_information(herd):
    table, related, matrix = herd
    result = mixed(table, "cbind(y, z) ~ x + (1 | animal)", related=related, tests=False)
    assert result.status == "interior"
    genetic, errors = (x.to_numpy() for x in result.components.values())
    inverse = np.linalg.inv(np.kron(matrix, genetic) + np.kron(np.eye(150), errors))
    fixed = np.kron(np.c_[np.ones(150), table.x], np.eye(2))
    side = inverse @ fixed
    projection = inverse - side @ np.linalg.solve(fixed.T @ side, side.T)
    units = np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    left = projection @ table[["y", "z"]].to_numpy().ravel()
    variates = np.array([np.kron(x, y) @ left for x in (matrix, np.eye(150)) for y in units])
    covariance = 2 * np.linalg.inv(variates @ projection @ variates.T)
    (a, b, c), e = genetic[np.tril_indices(2)], errors[0, 0]
    gradients = {
        "variance": np.eye(6)[0],
        "heritability": np.array([e, 0, 0, -a, 0, 0]) / (a + e) ** 2,
        "correlation": np.array([-b / a / 2, 1, -b / c / 2, 0, 0, 0]) / (a * c) ** 0.5,
    }
    for name, gradient in gradients.items():
        found = result.estimates.set_index("quantity").error[[name]].iloc[0]
        assert found == pytest.approx((gradient @ covariance @ gradient) ** 0.5, 1e-6)
        assert f"{found:.4f}"[:5] in str(result)


def test_a_variance_of_zero_has_no_standard_error(herd):
    table = herd[0].assign(y=lambda x: x.y - x.groupby("herd").y.transform("mean"))
    errors = mixed(table, "y ~ (1 | herd)").estimates.query("quantity == 'variance'").error
    np.testing.assert_allclose(errors, [np.nan, table.y.var() * (2 / 149) ** 0.5])


def test_the_sparse_report_is_the_dense_one(herd, monkeypatch):
    dense = mixed(herd[0], FORMULA, related=herd[1])
    monkeypatch.setattr(choice, "_ELIMINATION", 1.0)
    counts = []
    monkeypatch.setattr(steps, "count_one", lambda: counts.append(1))
    sparse = mixed(herd[0], FORMULA, related=herd[1])
    assert counts
    for name in "estimates", "fixed", "tests":
        pd.testing.assert_frame_equal(getattr(sparse, name), getattr(dense, name), rtol=1e-3)
    pd.testing.assert_frame_equal(
        *(x.tables["accuracy: animal"] for x in (sparse, dense)), rtol=1e-4
    )


def test_the_next_best_methods_are_named(herd, by_sparse_equations, monkeypatch):
    exact = mixed(herd[0], FORMULA, related=herd[1], tests=False)
    for name in "_DEARER", "_SECONDS":
        monkeypatch.setattr(problem, name, 0)
    monkeypatch.setattr(solver, "_MOST_SECONDS", 0)
    result = mixed(herd[0], FORMULA, related=herd[1], tests=False)
    assert set(result.fixed.method) == {"satterthwaite"}
    for words in "average information stands in", "no recorded descendant":
        assert words in " ".join(str(result).split())
        assert words not in " ".join(str(exact).split())
    np.testing.assert_allclose(result.estimates.error, exact.estimates.error, 1e-6)
    found, right = (x.tables["accuracy: animal"]["accuracy: y"] for x in (result, exact))
    np.testing.assert_allclose(found[:195], right[:195], atol=1e-8)
    np.testing.assert_allclose(found["196"], np.hypot(right["1"], right["101"]) / 2)
    np.testing.assert_allclose(found["197"], found["196"] / 2)


def test_a_long_fit_shows_its_progress(herd, by_sparse_equations, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mixed(herd[0], FORMULA, related=herd[1], tests=False)
    assert "factorisations" in capsys.readouterr().err


def test_a_heritability_of_one_is_still_an_answer(herd, monkeypatch):
    table, related, matrix = herd
    # Variation along the closest relatives alone is more than any heritability can explain.
    values, vectors = np.linalg.eigh(matrix)
    table = table.assign(y=vectors @ (values * np.random.default_rng(1).normal(size=150)))
    right = mixed(table, "y ~ (1 | animal)", related=related, tests=False)
    monkeypatch.setattr(choice, "_ROTATION", 1.0)
    found = mixed(table, "y ~ (1 | animal)", related=related, tests=False)
    assert isinstance(found.model.terms[0].relationship, np.ndarray)
    assert found.components["residual"].iloc[0, 0] == 0
    assert found.loglik == pytest.approx(right.loglik, abs=1e-8)
