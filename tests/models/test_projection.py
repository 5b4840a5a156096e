import jax
import numpy as np
from numpy.testing import assert_allclose

from jvarcomp.models.shared.projection import project
from tests.cases import covariance


def test_it_is_least_squares_on_whitened_rows():
    rng = np.random.default_rng(0)
    rows, design, metric = rng.normal(size=(3, 5)), rng.normal(size=(5, 2)), covariance(1, 5)
    result = jax.jit(project)(rows, design, np.linalg.cholesky(metric))
    white = np.linalg.cholesky(np.linalg.inv(metric)).T
    coefficients, squares, *_ = np.linalg.lstsq(white @ design, white @ rows.T)
    assert_allclose(result.coefficients, coefficients.T, rtol=1e-12)
    assert_allclose(result.fitted, (design @ coefficients).T, rtol=1e-12)
    assert_allclose(np.square(result.residuals).sum(1), squares, rtol=1e-12)
    precision = design.T @ np.linalg.solve(metric, design)
    assert_allclose(result.covariance, np.linalg.inv(precision), rtol=1e-12)
